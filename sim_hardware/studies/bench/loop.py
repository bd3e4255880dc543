"""The time from sending an estimate to receiving its decision, against a bare serial exchange."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import serial

from irsd.cli.output.progress import with_progress
from irsd.config import load_config
from irsd.wire.header import Json
from sim_hardware.boards.board import EmulatedBoard
from sim_hardware.boards.firmware import firmware_for
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import OPEN_SOURCE_RIS, DaemonProcess, temporary_config
from sim_hardware.studies.parallel import in_another_process
from sim_hardware.world.scenario import Scenario

EXCHANGES_IN_A_TURN = 25  # of one kind in a row
BOARD_COUNTS = (1, 4)
PAUSES_S = (0.0, 0.02)  # before each estimate, in which the processor goes to sleep


def time_loops(turns: int, seed: int) -> Iterator[Json]:
    """Yield a row for each number of boards and each pause."""
    for panels in BOARD_COUNTS:
        for pause_s in PAUSES_S:
            yield time_loop(panels, pause_s, turns, seed)


def time_loop(panels: int, pause_s: float, turns: int, seed: int) -> Json:
    """Time the daemon and the bare exchange in alternating turns, and return their row.

    Every estimate is a new draw, so each one is pushed. A spare board takes the bare writes.
    """
    body = "".join(OPEN_SOURCE_RIS.replace("panel.tty", f"{n}.tty") for n in range(panels))
    scenario = Scenario.sized(5, 5, 256 * panels)
    loop_s = []
    bare_s = []
    with contextlib.ExitStack() as stack:
        path = stack.enter_context(temporary_config(body))
        spare = str(path.with_name("bare.tty"))
        stack.enter_context(in_another_process(_emulate_boards, path, spare))
        port = stack.enter_context(serial.Serial(spare, 115_200, timeout=5))
        daemon = stack.enter_context(DaemonProcess(path))
        client = stack.enter_context(daemon.client())
        draws = [scenario.draw(seed, 3, draw) for draw in range(EXCHANGES_IN_A_TURN)]

        def through_daemon(index: int) -> bool:
            return client.send(*draws[index])["confirmed"]

        def bare(index: int) -> bool:
            port.write(b"!0x%064x\n" % index)
            return port.read(4) == b"#OK\n"

        _time_turn(through_daemon, 0)  # to warm up
        for _ in with_progress(range(turns), "timing the loop", turns):
            loop_s += _time_turn(through_daemon, pause_s)
            bare_s += _time_turn(bare, pause_s)
    return {
        "boards": panels,
        "pause_s": pause_s,
        "estimates": len(loop_s),
        "median_s": np.median(loop_s),
        "p99_s": np.percentile(loop_s, 99),
        "bare_median_s": np.median(bare_s),
        "over_bare": np.median(loop_s) / np.median(bare_s),
    }


@contextlib.contextmanager
def _emulate_boards(path: Path, spare: str) -> Iterator[None]:
    config = load_config(path)
    with EmulatedSurface(config), EmulatedBoard(firmware_for(config, 0), spare):
        yield


def _time_turn(exchange: Callable[[int], bool], pause_s: float) -> list[float]:
    """Return the time of each exchange. `exchange` tells whether the board confirmed it."""
    times_s = []
    for index in range(EXCHANGES_IN_A_TURN):
        if pause_s:
            time.sleep(pause_s)
        began = time.perf_counter()
        if not exchange(index):
            raise OSError("an emulated board did not answer in time")
        times_s.append(time.perf_counter() - began)
    return times_s
