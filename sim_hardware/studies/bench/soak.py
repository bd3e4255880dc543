"""`irsd-sim soak`: estimates and readings among faults, while resources are watched."""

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
PANELS = """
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
PROBING = """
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
FAULT_EVERY_S, BLOCKED_EVERY_S = 2.0, 7.0
SAMPLES = 10
MAX_GROWTH_BYTES = 4 * 2**20
MAX_PROBING_GROWTH_BYTES = 12 * 2**20  # the first fits of each kind take about 10 MiB in all
# A cable that is out, a bad peer or a scrape in progress each move the counts a little.
MAX_EXTRA_HANDLES = 8


def soak(estimates: int, seed: int) -> Json:
    report, probing = _soak_steering(estimates, seed), _soak_probing(estimates, seed)
    flat = _is_flat(report["samples"]) and _is_flat(probing["samples"], MAX_PROBING_GROWTH_BYTES)
    return report | {"probing": probing, "flat": flat}


def _soak_steering(estimates: int, seed: int) -> Json:
    draws = [Scenario.sized(1 + n % 5, 2 + n % 4, 320).draw(seed, n) for n in range(64)]
    samples, unconfirmed, unanswered = [], 0, 0
    with (
        temporary_config(PANELS) as path,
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
                unconfirmed += not client.send(channel, [visitor, *devices[1:]])["confirmed"]
            except (TimeoutError, Refused):  # a flood took its place
                unanswered += 1
                client.status()  # which raises if the daemon is gone
            if seq % max(estimates // SAMPLES, 1) == 0:
                samples.append({"estimates": seq, **_resources(daemon)})
        status, faults = client.status(), injector.injected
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
    """Rounds and tracking of a walker who is often blocked, among the same faults."""
    samples: list[Json] = []
    with (
        Scene(seed, config=PROBING) as scene,
        injecting(scene.surface, ["all"], seed, FAULT_EVERY_S) as injector,
    ):
        scene.room.walk(0, scene.radio.now_s(), 1.0)
        for sample in with_progress(range(1, SAMPLES + 1), "soaking rounds and tracking", SAMPLES):
            while scene.readings < sample * readings // SAMPLES:
                scene.blocked = scene.radio.now_s() % BLOCKED_EVERY_S > BLOCKED_EVERY_S - 1
                scene.client.status()  # which raises if the daemon is gone
                time.sleep(0.05)
            samples.append({"readings": scene.readings, **_resources(scene.daemon)})
        status = scene.client.status()
        return {
            "samples": samples,
            "faults": injector.injected,
            "rounds": status["sounding"]["round"],
            "losses": status["sounding"]["tracking"]["losses"],
            "log_lines": len(scene.daemon.log().splitlines()),
            "seconds": status["uptime_s"],
        }


def _resources(daemon: DaemonProcess) -> Json:
    return {
        "resident_bytes": int(daemon.metric("process_resident_memory_bytes") or 0),
        "descriptors": len(list(Path(f"/proc/{daemon.process.pid}/fd").iterdir())),
        "threads": len(list(Path(f"/proc/{daemon.process.pid}/task").iterdir())),
    }


def _is_flat(samples: list[Json], growth_bytes: int = MAX_GROWTH_BYTES) -> bool:
    """Memory comes and goes with each fit, so late samples must all be above early ones."""
    limits = {
        "resident_bytes": growth_bytes,
        "descriptors": MAX_EXTRA_HANDLES,
        "threads": MAX_EXTRA_HANDLES,
    }
    early, late = samples[len(samples) // 5 :][:3], samples[-3:]
    return all(
        min(each[key] for each in late) - max(each[key] for each in early) <= limit
        for key, limit in limits.items()
    )
