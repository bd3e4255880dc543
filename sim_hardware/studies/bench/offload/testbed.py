"""What the parts of the offloading benchmark share: the cell, the devices and the server."""

import contextlib
import multiprocessing
import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any, Self

import numpy as np

from irsd import Offloader
from irsd.config import load_config
from irsd.model.values import Floats
from sim_hardware import offloading
from sim_hardware.bench import EmulatedBench
from sim_hardware.studies.bench.offload.model import fallible, name_of
from sim_hardware.world.link import table_bps

# As measured on srsRAN 4G: an own beam gives 18 dB and the top rate of 9.3 Mbit/s, and a round trip
# takes 28 ms. At this bandwidth, the emulator's table of rates follows the stack's goodput.
CELL = """
[cell]
carrier_hz = 5.5e9
access = "scheduled"
bandwidth_hz = 2.8e6
efficiency = 0.55
max_bits_per_hz = 3.33
round_trip_s = 0.028
noise_dbm = -85

[[panels]]
driver = "open-source-ris"
port = "panel.tty"

[edge]
workers = 2
"""
READINGS_A_DEVICE = 128
FAULTS = ("freeze", "server dies", "worker dies", "raises", "hangs")


def config_text(devices: int, sounding: str = "") -> str:
    """Return the config for so many cameras. `sounding` is more lines for that section."""
    cameras = "".join(f'[[devices]]\nid = "camera{n}"\n' for n in range(1, devices + 1))
    readings = READINGS_A_DEVICE * devices
    return f'{CELL}{cameras}[sounding]\nmode = "power"\nreadings = {readings}\n{sounding}'


@contextlib.contextmanager
def steered_bench(devices: int, seed: int, adaptation: str = "srsran") -> Iterator[EmulatedBench]:
    """Yield a bench whose daemon has found its devices."""
    with EmulatedBench(config_text(devices), seed=seed, rate_adaptation=adaptation) as bench:
        bench.client.sound(wait=True)
        bench.client.resume()
        yield bench


def rates_bps(bench: EmulatedBench, power_dbm: Floats) -> Floats:
    """Return what the bench's uplink carries at those powers."""
    cell = load_config(bench.config_path).defaults.cell
    return np.array([table_bps(dbm - cell.noise_dbm, cell) for dbm in power_dbm])


def serving(
    bench: EmulatedBench, function: Callable[..., object], policy: str = "auto"
) -> contextlib.AbstractContextManager[Any]:
    """Run the bench's edge server for a `with` block, which gets its process."""
    flags = ("--function", name_of(function), "--policy", policy)
    return offloading.edge_server(bench.config_path, *flags, folder=bench.config_path.parent)


class FallibleEdge(contextlib.ExitStack):
    """A bench's edge server with the function `fallible`, which can be broken and repaired."""

    def __init__(self, bench: EmulatedBench) -> None:
        super().__init__()
        self._bench = bench
        self._fault_file = bench.config_path.with_name("fault")
        self.process = self.enter_context(serving(bench, fallible))

    def break_by(self, fault: str) -> None:
        if fault == "freeze":
            self._bench.freeze_uplink(1e6)
        elif fault == "server dies":
            self.process.kill()
            self.process.wait()
        else:
            self._fault_file.write_text(fault, "utf-8")

    def repair(self) -> None:
        """Return once the fault has ended: for a dead server, when the next one is ready."""
        self._bench.freeze_uplink(0)
        self._fault_file.unlink(missing_ok=True)
        if self.process.poll() is not None:
            self.process = self.enter_context(serving(self._bench, fallible))


class Device:
    """What a job is given, in its device's process."""

    def __init__(self, number: int, address: str) -> None:
        self.number = number  # from 0
        self.address = address
        self._offloader: Offloader | None = None

    @property
    def offloader(self) -> Offloader:
        if self._offloader is None:
            self._offloader = Offloader(self.address, f"camera{self.number + 1}")
        return self._offloader

    def close(self) -> None:
        """Close the Offloader, so that the next job gets one that has learnt nothing."""
        if self._offloader is not None:
            self._offloader.close()
        self._offloader = None


Job = Callable[[Device], Any]


class Fleet:
    """A process for each device. They run jobs, which are functions that can be pickled."""

    def __init__(self, addresses: Sequence[str]) -> None:
        self.processes: list[multiprocessing.process.BaseProcess] = []
        self._pipes: list[Connection] = []
        context = multiprocessing.get_context("spawn")
        for number, address in enumerate(addresses):
            ours, theirs = context.Pipe()
            process = context.Process(target=_be_device, args=(number, address, theirs))
            process.start()
            theirs.close()
            self.processes.append(process)
            self._pipes.append(ours)

    def __enter__(self) -> Self:
        self.run(Device.close)  # returns once all have started
        return self

    def __exit__(self, *_: object) -> None:
        for pipe in self._pipes:
            pipe.close()
        for process in self.processes:
            process.join()

    def start(self, job: Job, numbers: Sequence[int]) -> None:
        for number in numbers:
            self._pipes[number].send(job)

    def results(self, numbers: Sequence[int]) -> list[Any]:
        return [self._pipes[number].recv() for number in numbers]

    def run(self, job: Job, count: int | None = None, pause_s: float = 0.0) -> list[Any]:
        """After a pause, have the first so many devices run a job at once. Return its results."""
        numbers = range(len(self._pipes) if count is None else count)
        time.sleep(pause_s)
        self.start(job, numbers)
        return self.results(numbers)


def _be_device(number: int, address: str, pipe: Connection) -> None:
    with contextlib.closing(Device(number, address)) as device, contextlib.suppress(EOFError):
        while True:
            job = pipe.recv()
            pipe.send(job(device))
