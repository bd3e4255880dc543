"""The daemon's start: how soon it steers, and when the solver `fast` is compiled and in use."""

import os
import time
from collections.abc import Iterator

from irsd.config import load_config
from irsd.wire.header import Json
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import OPEN_SOURCE_RIS, DaemonProcess, temporary_config
from sim_hardware.world.scenario import Scenario

PAUSE_S = 0.2  # between estimates, once the first has been answered
GIVE_UP_S = 600.0  # on waiting for `fast`


def starts(seed: int) -> Iterator[Json]:
    """Yield a row for a start with the compiler's cache empty, and one with it filled."""
    channel, devices = Scenario.sized(5, 5, 256).draw(seed)
    with temporary_config(OPEN_SOURCE_RIS) as path, EmulatedSurface(load_config(path)):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(path.with_name("cache"))}
        for cache in ("empty", "filled"):
            began = time.monotonic()
            times_s: dict[str, float] = {}  # until each solver's first confirmed decision
            with DaemonProcess(path, environment) as daemon, daemon.client() as client:
                while "fast" not in times_s:
                    decision = client.send(channel, devices)
                    if decision["confirmed"]:
                        times_s.setdefault(decision["solver"]["name"], time.monotonic() - began)
                    if time.monotonic() > began + GIVE_UP_S:
                        raise OSError(f"fast did not take over:\n{daemon.log()}")
                    if times_s:
                        time.sleep(PAUSE_S)
            yield {
                "cache": cache,
                "first_confirmed_decision_s": min(times_s.values()),
                "first_by_fast_s": times_s["fast"],
            }
