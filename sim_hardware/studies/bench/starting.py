"""A first start: how soon the daemon steers, and when `fast` has compiled and takes over."""

import os
import time
from collections.abc import Iterator

from irsd.config import load_config
from irsd.wire.header import Json
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import OPEN_SOURCE_RIS, DaemonProcess, temporary_config
from sim_hardware.world.scenario import Scenario

PAUSE_S, GIVE_UP_S = 0.2, 600.0


def starts(seed: int) -> Iterator[Json]:
    problem = Scenario.sized(5, 5, 256).draw(seed)
    with temporary_config(OPEN_SOURCE_RIS) as path, EmulatedSurface(load_config(path)):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(path.with_name("cache"))}
        for cache in ("empty", "filled"):
            began, times_s = time.monotonic(), dict[str, float]()
            with DaemonProcess(path, environment) as daemon, daemon.client() as client:
                while "fast" not in times_s:
                    if (decision := client.send(*problem))["confirmed"]:
                        times_s.setdefault(decision["solver"]["name"], time.monotonic() - began)
                    if time.monotonic() > began + GIVE_UP_S:
                        raise OSError(f"fast did not take over:\n{daemon.log()}")
                    time.sleep(PAUSE_S * bool(times_s))
            yield {
                "cache": cache,
                "first_confirmed_decision_s": min(times_s.values()),
                "first_by_fast_s": times_s["fast"],
            }
