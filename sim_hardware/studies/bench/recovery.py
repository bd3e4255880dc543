"""How long the daemon takes to notice each fault of a board, and to mend it."""

import random
import time
from collections.abc import Callable, Iterator

from irsd import Client
from irsd.cli.output.progress import with_progress
from irsd.config import load_config
from irsd.wire.header import Json
from irsd.wire.messages import DecisionMessage, Status
from sim_hardware.boards.faults import FAULTS
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import OPEN_SOURCE_RIS, DaemonProcess, temporary_config
from sim_hardware.world.scenario import Scenario

_BOARD = '[[panels]]\nport = "panel.tty"\nrows = 16\ncols = 16\nbits = 1\n'
# A config for each driver.
PANELS = {
    "open-source-ris": OPEN_SOURCE_RIS,
    "irsp": _BOARD + 'driver = "irsp"\n',
    "text": _BOARD + 'driver = "text"\ncommand = "S{hex}\\n"\nack = "OK"\nread_command = "G\\n"\n',
}
GIVE_UP_S = 20.0  # on waiting for the daemon to notice or mend a fault
POLL_S = 0.005


def recovery_times(repeats: int, seed: int) -> Iterator[Json]:
    """Yield the worst times of each driver."""
    for driver, body in PANELS.items():
        worst_s: dict[str, float] = {}
        with (
            temporary_config(body) as path,
            EmulatedSurface(load_config(path), seed) as surface,
            DaemonProcess(path) as daemon,
            daemon.client() as client,
        ):
            generator = random.Random(seed)
            for _ in with_progress(range(repeats), f"faults of {driver}", repeats):
                for column, seconds in _time_each_fault(client, surface, generator):
                    worst_s[column] = max(seconds, worst_s.get(column, 0.0))
        yield {"driver": driver, "repeats": repeats, **worst_s}


def _time_each_fault(
    client: Client, surface: EmulatedSurface, generator: random.Random
) -> Iterator[tuple[str, float]]:
    """Cause each fault once. Yield the column that each time belongs in, and the time."""
    board = surface.boards[0]
    scenario = Scenario.sized(2, 3, 256)

    def send_new_channel() -> DecisionMessage:
        return client.send(*scenario.draw(generator.getrandbits(32)))

    def is_latched(told: DecisionMessage | Status) -> bool:
        """Tell whether the daemon has confirmed a pattern, and the board truly shows it."""
        return told["confirmed"] and told["states"] == surface.states().tolist()

    _seconds_until(lambda: is_latched(send_new_channel()))
    for fault in FAULTS.values():
        if fault.end is None:  # it is no outage
            continue
        fault.begin(board, generator)
        yield "unconfirmed_decision_s", _seconds_until(lambda: not send_new_channel()["confirmed"])
        time.sleep(generator.random())
        fault.end(board)
        yield "back_up_s", _seconds_until(lambda: is_latched(client.status()))

    time.sleep(generator.random())
    board.reset()
    yield "idle_reset_mended_s", _seconds_until(lambda: is_latched(client.status()))

    board.latch_wrongly()
    yield "wrong_latch_mended_s", _seconds_until(lambda: is_latched(client.send(*scenario.draw(0))))


def _seconds_until(condition: Callable[[], bool]) -> float:
    began = time.monotonic()
    while not condition():
        if time.monotonic() - began > GIVE_UP_S:
            raise OSError(f"the daemon did not recover within {GIVE_UP_S:g} s")
        time.sleep(POLL_S)
    return time.monotonic() - began
