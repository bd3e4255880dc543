"""What faults cost an offloading device, how fast an unpaced link is, and a long run of tasks."""

import contextlib
import multiprocessing
import os
import random
import re
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from irsd import Offloader
from irsd.cli.commands.write import Shipped, shipped_text
from irsd.cli.output.progress import with_progress
from irsd.config import load_config
from irsd.wire.header import Json
from sim_hardware import offloading
from sim_hardware.bench import EmulatedBench
from sim_hardware.studies.bench.offloading import ITEM_S, ITEMS, PAUSE_S, at_once, devices

FAULTS = ("freeze", "server dies", "worker dies", "raises", "hangs")
BROKEN_TASKS, INTO_TASK_S = 3, 0.15
LARGE_ITEMS, LARGE_BYTES, SMALL_ITEMS = 600, 100_000, 5000
SOAK_FAULT_EVERY, SOAK_FAULT_S = 250, 0.3


def checksum(item: bytes) -> bytes:
    return b"%d" % zlib.crc32(item)


def fallible(item: bytes) -> bytes:
    """The server's function. A file in the server's folder says how it is broken."""
    with contextlib.suppress(FileNotFoundError):
        match Path("fault").read_text("utf-8"):
            case "raises":
                raise ArithmeticError("it is broken")
            case "hangs":
                time.sleep(1e6)
            case "worker dies":
                os._exit(1)
    return checksum(item)


def taking(seconds: float, item: bytes) -> bytes:
    time.sleep(seconds)
    return checksum(item)


class FallibleEdge(contextlib.ExitStack):
    """A bench's edge server, which can be broken and repaired."""

    def __init__(self, bench: EmulatedBench) -> None:
        super().__init__()
        self._bench, self._folder = bench, bench.config_path.parent
        self._start()

    def _start(self) -> None:
        flags = ("--function", f"{__name__}:fallible")
        server = offloading.edge_server(self._bench.config_path, *flags, folder=self._folder)
        self.process = self.enter_context(server)

    def break_by(self, fault: str) -> None:
        if fault == "freeze":
            self._bench.freeze_uplink(1e6)
        elif fault == "server dies":
            self.process.kill()
            self.process.wait()
        else:
            (self._folder / "fault").write_text(fault, "utf-8")

    def repair(self) -> None:
        self._bench.freeze_uplink(0)
        (self._folder / "fault").unlink(missing_ok=True)
        if self.process.poll() is not None:
            self._start()


@contextlib.contextmanager
def _steered_bench(seed: int) -> Iterator[EmulatedBench]:
    with EmulatedBench(shipped_text(Shipped.OFFLOAD), seed=1000 * seed + 400) as bench:
        bench.client.sound(wait=True)
        bench.client.resume()
        yield bench


def _task(edge: Offloader, items: list[bytes], item_s: float, share: float | None = None) -> Json:
    if edge.map(partial(taking, item_s), items, share=share) != list(map(checksum, items)):
        raise ArithmeticError("a result is lost, wrong or out of order")
    return edge.last


def faults(count: int, seed: int) -> Iterator[Json]:
    with _steered_bench(seed) as bench, FallibleEdge(bench) as server:
        run = partial(_task, bench.offloader(), ITEMS, ITEM_S)
        local_s = run(0.0)["latency_s"]
        for fault in with_progress(FAULTS, "faults", len(FAULTS)):
            slowest_s, back_s = np.max([_outage(server, fault, run) for _ in range(count)], axis=0)
            yield {
                "fault": fault,
                "runs": count,
                "over local": slowest_s / local_s,
                "back_s": back_s,
            }


def _outage(server: FallibleEdge, fault: str, run: Callable[[], Json]) -> tuple[float, float]:
    """Return the slowest task, and the time from the repair to the end of one that offloads."""
    run()
    (timer := threading.Timer(INTO_TASK_S, server.break_by, [fault])).start()
    slowest_s = max(run()["latency_s"] for _ in range(BROKEN_TASKS))
    timer.join()
    server.repair()
    repaired_at = time.monotonic()
    while not run()["offloaded"]:
        pass
    return slowest_s, time.monotonic() - repaired_at


def vanishing(count: int, seed: int) -> Iterator[Json]:
    """The others lose what they then take beyond having started at that moment's turn."""
    with _steered_bench(seed) as bench:
        bench.offloader().close()
        ids, delays_s = bench.client.status()["devices"], []
        for _ in with_progress(range(count), "vanishing", count):
            with devices(bench.uplink_addresses, ids) as (first, *others):
                usual = [at_once(others, [None] * 2) for _ in range(4)][-1]
                first.send(None)
                time.sleep(PAUSE_S)
                next(p for p in multiprocessing.active_children() if p.name == ids[0]).kill()
                for pipe in others:
                    pipe.send(None)
                took_s = [
                    [own["latency_s"] for own in each]
                    for each in (usual, [p.recv() for p in others])
                ]
                delays_s.append(np.max(np.diff(np.sort(took_s), axis=0)))
    yield {"runs": count, "the others lose_s": np.mean(delays_s), "at most_s": max(delays_s)}


def unpaced(count: int, seed: int) -> Iterator[Json]:
    """Straight to the server, whose function takes next to no time, from a slow device."""
    generator = random.Random(seed)
    with _steered_bench(seed) as bench, FallibleEdge(bench):
        address = load_config(bench.config_path).edge.listen
        for size, number in ((LARGE_BYTES, LARGE_ITEMS), (100, SMALL_ITEMS)):
            items = [generator.randbytes(size) for _ in range(number)]
            with Offloader(address, "camera1") as edge:
                done = [_task(edge, items, 0.02) for _ in range(count + 1)][1:]
            item_s = float(np.median([own["latency_s"] / own["offloaded"] for own in done]))
            yield {"item": f"{size} bytes", "each_s": item_s, "Mbit/s": round(8e-6 * size / item_s)}


def soak(tasks: int, seed: int) -> Iterator[Json]:
    """Small tasks, with a fault in turn every few hundred. A wrong result ends the run."""
    generator, offloaded, rows = random.Random(seed), 0, []
    with _steered_bench(seed) as bench, FallibleEdge(bench) as server:
        address, repair_at = load_config(bench.config_path).edge.listen, None
        with Offloader(address, "camera1") as direct:
            edges = [direct, bench.offloader(1)]  # only the second feels a freeze
            for number in with_progress(range(1, tasks + 1), "tasks", tasks):
                if repair_at is not None and time.monotonic() > repair_at:
                    server.repair()
                    repair_at = None
                elif number % SOAK_FAULT_EVERY == SOAK_FAULT_EVERY // 2 and repair_at is None:
                    # The last half has one server, whose memory is then seen to be flat.
                    server.break_by(
                        generator.choice(
                            [f for f in FAULTS if f != "server dies" or 2 * number < tasks]
                        )
                    )
                    repair_at = time.monotonic() + SOAK_FAULT_S
                items = [generator.randbytes(generator.randrange(2000)) for _ in range(12)]
                offloaded += _task(edges[number % 10 == 0], items, 0.003)["offloaded"]
                if number % max(tasks // 4, 1) == 0:
                    rows.append(
                        {
                            "tasks": number,
                            "items offloaded": offloaded,
                            "device_bytes": _resident_bytes(os.getpid()),
                            "server_bytes": _resident_bytes(server.process.pid),
                        }
                    )
    yield from rows


def _resident_bytes(process: int) -> int:
    with contextlib.suppress(OSError):
        if found := re.search(
            r"VmRSS:\s*(\d+)", Path(f"/proc/{process}/status").read_text("utf-8")
        ):
            return 1024 * int(found[1])
    return 0
