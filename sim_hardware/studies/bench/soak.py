"""`irsd-sim soak`: a long run among faults, which looks for leaks in the daemon.

One daemon gets channel estimates, and a second one sounds and tracks by power readings. The memory,
descriptors and threads of each are sampled, and must stay flat.
"""

import itertools
import math
import statistics
import time
from dataclasses import replace
from pathlib import Path

from irsd import Refused
from irsd.cli.output.progress import with_progress
from irsd.config import load_config
from irsd.wire.header import Json
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import DaemonProcess, temporary_config
from sim_hardware.mischief import injecting
from sim_hardware.walk import Scene
from sim_hardware.world.scenario import Scenario

# A quick line, so that 100,000 pushes take minutes.
STEERING_CONFIG = """
[[panels]]
driver = "open-source-ris"
port = "1.tty"
baud = 921_600

[[panels]]
driver = "irsp"
port = "2.tty"
baud = 921_600
rows = 8
cols = 8
bits = 2
"""
PROBING_CONFIG = """
[[panels]]
driver = "open-source-ris"
port = "1.tty"
baud = 921_600
timeout_s = 0.15

[sounding]
timeout_s = 1
mode = "power"
readings = 64
track = true
interval_s = 4
"""
FAULT_EVERY_S = 2.0
BLOCKED_EVERY_S = 7.0  # the walker's path is blocked for the last second of each such period
SAMPLES = 10  # of each daemon's resources
LONGEST_READING_S = 0.04  # on average: a walker can make rounds wait seconds for each
MAX_GROWTH_BYTES = 4 * 2**20  # of the first daemon, over the whole run
MAX_PROBING_GROWTH_BYTES = 36 * 2**20  # 4 MiB a sample: with no leak, they scatter by 3
# One search may take 600 readings, while its fits grow to 200 MiB. That passes for a leak unless
# the samples are further apart.
LEAST_READINGS_FOR_MEMORY = 1000 * SAMPLES
# A cable that is out, a bad peer or a scrape in progress each move the counts a little.
MAX_EXTRA_HANDLES = 8


def soak(estimates: int, seed: int) -> Json:
    """Return the first daemon's report, with the second's under "probing", and "flat" for both."""
    steering = _soak_steering(estimates, seed)
    probing = _soak_probing(estimates, seed)
    is_judged = probing["samples"][-1]["readings"] >= LEAST_READINGS_FOR_MEMORY
    probing["memory_judged"] = is_judged
    probing_limit_bytes = MAX_PROBING_GROWTH_BYTES if is_judged else math.inf
    is_steering_flat = is_flat(steering["samples"], MAX_GROWTH_BYTES)
    is_probing_flat = is_flat(probing["samples"], probing_limit_bytes)
    return steering | {"probing": probing, "flat": is_steering_flat and is_probing_flat}


def _soak_steering(estimates: int, seed: int) -> Json:
    """Send estimates of many sizes to a daemon with two boards."""
    draws = [Scenario.sized(1 + n % 5, 2 + n % 4, 320).draw(seed, n) for n in range(64)]
    samples = []
    unconfirmed = 0
    unanswered = 0
    with (
        temporary_config(STEERING_CONFIG) as path,
        EmulatedSurface(load_config(path), seed) as surface,
        DaemonProcess(path) as daemon,
        daemon.client(timeout_s=2.0) as client,
        injecting(surface, ["all"], seed, FAULT_EVERY_S) as injector,
    ):
        for seq in with_progress(range(1, estimates + 1), "soaking", estimates):
            channel, devices = draws[seq % len(draws)]
            # An id that never returns, which a leak of metric series would show.
            visitor = replace(devices[0], id=f"visitor{seq}")
            try:
                decision = client.send(channel, [visitor, *devices[1:]])
                if not decision["confirmed"]:
                    unconfirmed += 1
            except (TimeoutError, Refused):  # a flood took its place
                unanswered += 1
                client.status()  # which raises if the daemon is gone
            if seq % max(estimates // SAMPLES, 1) == 0:
                samples.append({"estimates": seq, **_resources(daemon)})
        status = client.status()
        faults = injector.injected
        log_lines = len(daemon.log().splitlines())
    return {
        "samples": samples,
        "faults": faults,
        "unconfirmed": unconfirmed,
        "unanswered": unanswered,
        "counted": status["estimates"],
        "log_lines": log_lines,
        "seconds": status["uptime_s"],
    }


def _soak_probing(readings: int, seed: int) -> Json:
    """Sound and track a walker who is often blocked, among the same faults."""
    samples: list[Json] = []
    with (
        Scene(seed, config=PROBING_CONFIG) as scene,
        injecting(scene.surface, ["all"], seed, FAULT_EVERY_S) as injector,
    ):
        scene.room.walk(0, scene.radio.now_s(), 1.0)
        for sample in with_progress(range(1, SAMPLES + 1), "soaking rounds and tracking", SAMPLES):
            until = time.monotonic() + LONGEST_READING_S * readings / SAMPLES
            while scene.readings < sample * readings // SAMPLES and time.monotonic() < until:
                scene.blocked = scene.radio.now_s() % BLOCKED_EVERY_S > BLOCKED_EVERY_S - 1
                scene.client.status()  # which raises if the daemon is gone
                time.sleep(0.05)
            samples.append({"readings": scene.readings, **_resources(scene.daemon)})
        status = scene.client.status()
        sounding = status["sounding"]
        assert sounding is not None and sounding["tracking"] is not None
        return {
            "samples": samples,
            "faults": injector.injected,
            "rounds": sounding["round"],
            "losses": sounding["tracking"]["losses"],
            "log_lines": len(scene.daemon.log().splitlines()),
            "seconds": status["uptime_s"],
        }


def _resources(daemon: DaemonProcess) -> Json:
    return {
        "resident_bytes": int(daemon.metric("process_resident_memory_bytes") or 0),
        "descriptors": len(list(Path(f"/proc/{daemon.process.pid}/fd").iterdir())),
        "threads": len(list(Path(f"/proc/{daemon.process.pid}/task").iterdir())),
    }


def is_flat(samples: list[Json], growth_bytes: float) -> bool:
    """Tell whether no resource leaks, judged by the median step between samples.

    A leak adds to most samples. A large fit or a flood adds to one, and that may stay.
    """
    limits = {
        "resident_bytes": growth_bytes,
        "descriptors": MAX_EXTRA_HANDLES,
        "threads": MAX_EXTRA_HANDLES,
    }
    steps = list(itertools.pairwise(samples))
    if not steps:
        return True
    for resource, limit in limits.items():
        median_step = statistics.median(
            later[resource] - earlier[resource] for earlier, later in steps
        )
        if len(steps) * median_step > limit:
            return False
    return True
