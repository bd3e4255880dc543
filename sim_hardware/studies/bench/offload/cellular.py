"""The emulated uplink beside a real stack's latencies, and `auto` under a slow rate adaptation."""

import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from irsd.wire.header import Json
from sim_hardware.studies.bench.offload import testbed
from sim_hardware.studies.bench.offload.batches import run_task, steady_tasks
from sim_hardware.studies.bench.offload.model import detect

ROOM = 24  # the seed of the room in the guide to srsRAN 4G
ITEM_S = 0.05  # on a device
LEARNING_TASKS = 4


class Case(NamedTuple):
    """Tasks of items of 16 kB, and their mean latency on srsRAN 4G behind an emulated surface."""

    devices: int
    items: int
    policy: str
    is_back_to_back: bool  # or else the devices start each task together
    real_s: float


CASES = (
    Case(1, 60, "turns", False, 0.695),
    Case(1, 15, "turns", False, 0.201),
    Case(2, 60, "turns", False, 1.038),
    Case(2, 60, "together", False, 1.204),
    Case(2, 15, "turns", False, 0.324),
    Case(2, 15, "together", False, 0.354),
    Case(2, 60, "turns", True, 1.185),
    Case(2, 60, "together", True, 1.163),
)


def back_to_back(device: testbed.Device, items: int, seconds: float) -> list[Json]:
    """Run one task after another for that long. The last is left out, as others may have ended."""
    ends_at = time.monotonic() + seconds
    tasks = []
    while time.monotonic() < ends_at:
        tasks.append(run_task(device, count=items, item_s=ITEM_S))
    return tasks[LEARNING_TASKS:-1]


def tasks_of(case: Case, fleet: testbed.Fleet, count: int) -> list[Json]:
    """Run about so many tasks of a case on each of its devices."""
    if not case.is_back_to_back:
        job = partial(run_task, count=case.items, item_s=ITEM_S)
        return steady_tasks(fleet, job, case.devices, LEARNING_TASKS, count)
    seconds = case.real_s * (LEARNING_TASKS + count + 2)
    by_device = fleet.run(partial(back_to_back, items=case.items, seconds=seconds), case.devices)
    fleet.run(testbed.Device.close)
    return [task for tasks in by_device for task in tasks]


def _mean_s(tasks: list[Json]) -> float:
    return float(np.mean([task["latency_s"] for task in tasks]))


def against_real_stack(count: int) -> Iterator[Json]:
    with testbed.steered_bench(2, ROOM) as bench, testbed.Fleet(bench.uplink_addresses) as fleet:
        for case in CASES:
            with testbed.serving(bench, detect, case.policy):
                tasks = tasks_of(case, fleet, count)
            gaps = [abs(task["predicted_s"] / task["latency_s"] - 1) for task in tasks]
            yield {
                "devices": case.devices,
                "items": case.items,
                "policy": case.policy,
                "start": "back to back" if case.is_back_to_back else "together",
                "real_s": case.real_s,
                "emulated_s": _mean_s(tasks),
                "off by": f"{_mean_s(tasks) / case.real_s - 1:+.1%}",
                "prediction_gap": float(np.median(gaps)),
            }


def slow_adaptation(count: int) -> Iterator[Json]:
    """Three devices start their tasks together, under each rate adaptation."""
    for adaptation in ("srsran", "oai"):
        with (
            testbed.steered_bench(3, ROOM, adaptation) as bench,
            testbed.Fleet(bench.uplink_addresses) as fleet,
        ):
            means_s = {}
            for policy in ("turns", "together", "auto"):
                with testbed.serving(bench, detect, policy):
                    tasks = tasks_of(Case(3, 60, policy, False, 0.0), fleet, count)
                means_s[f"{policy}_s"] = _mean_s(tasks)
        better_s = min(means_s["turns_s"], means_s["together_s"])
        ratio = {"auto over the better": means_s["auto_s"] / better_s}
        yield {"rate adaptation": adaptation} | means_s | ratio
