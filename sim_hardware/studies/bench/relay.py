"""The share of a core that `irsd-sim run --iq` takes, with stand-ins for the stack's programs."""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from irsd.cli.commands.write import Shipped, shipped_text
from irsd.wire.header import Json
from sim_hardware.daemon_process import stop_process
from sim_hardware.iq.air import Samples
from sim_hardware.iq.ends import phone_ports, station_ports
from sim_hardware.iq.peers import Peer, exchange

FIRST_PORT = 21_000
SUBFRAME = 5760  # samples
STATION_AHEAD = 4 * SUBFRAME
TONE = np.full(2 * STATION_AHEAD, 0.1, np.complex64)


def _tone(_first: int, count: int) -> Samples:
    return TONE[:count]


def _cpu_s(process: subprocess.Popen[bytes]) -> float:
    """Return the processor time of all of a process's threads so far. It needs Linux."""
    threads = Path(f"/proc/{process.pid}/task").glob("*/schedstat")
    return sum(int(path.read_text("ascii").split()[0]) for path in threads) / 1e9


def cost(seconds: int) -> Iterator[Json]:
    for phone_count in (1, 2):
        with contextlib.ExitStack() as stack:
            config = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "irsd.toml"
            config.write_text(shipped_text(Shipped.LTE), "utf-8")
            command = ["run", str(config), "--iq", "--iq-port", str(FIRST_PORT)]
            process = subprocess.Popen(
                [sys.executable, "-m", "sim_hardware", *command],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
            stack.callback(stop_process, process)
            station = stack.enter_context(Peer(station_ports(FIRST_PORT), _tone, STATION_AHEAD))
            phones = [
                stack.enter_context(Peer(phone_ports(FIRST_PORT, number), _tone))
                for number in range(phone_count)
            ]
            # A phone that started after the station would wait for samples that it has missed.
            assert process.stdout is not None
            for phone in phones:
                phone.send(SUBFRAME)
                next(line for line in process.stdout if b"is on the air" in line)
            for _ in range(500):
                exchange(phones, station, SUBFRAME)

            began = time.monotonic()
            earlier_cpu_s = _cpu_s(process)
            for _ in range(1000 * seconds):
                exchange(phones, station, SUBFRAME)
            took_s = time.monotonic() - began
            cores = (_cpu_s(process) - earlier_cpu_s) / took_s
        yield {"phones": phone_count, "of real time": f"{seconds / took_s:.0%}", "cores": cores}
