"""Batches over the emulated uplink: each way to offload, beside the fluid ideal."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from irsd.cli.output.progress import with_progress
from irsd.experiments.trials import results
from irsd.model.values import Floats
from irsd.offload import workload
from irsd.wire.header import Json
from sim_hardware.bench import EmulatedBench
from sim_hardware.offload_scene import run_offloading
from sim_hardware.studies.bench.offload import testbed
from sim_hardware.studies.bench.offload.model import Taking, checksum, detect

ITEM_S = 0.032  # on a device, so that a usual task takes it 1.9 s
ROUND_TRIP_S = 0.028
TASK_BITS = 8 * workload.ITEMS * workload.ITEM_BYTES
LEARNING_TASKS = 4
TASKS = 4
PAUSE_S = 0.1  # between tasks
WALKERS_TASKS = 10

# Each way's policy, and its fixed share. "paper" is the share in the daemon's decision.
WAYS: dict[str, tuple[str, float | str | None]] = {
    "auto": ("auto", None),
    "turns": ("turns", None),
    "together": ("together", None),
    "the paper's fixed split": ("together", "paper"),
    "offloading everything": ("turns", 1.0),
    "staying local": ("turns", 0.0),
}

# For the policies: a task's items, their size, and the device's time for one.
WORKLOADS = ((1, 25_000, 0.266), (4, 25_000, 0.266), (15, 16_000, 0.1), (60, 16_000, ITEM_S))
LONGEST_WORKLOAD = (240, 16_000, ITEM_S)
DEVICE_COUNTS = (1, 2, 3, 8, 16)

# For tasks of few items: their size, and the device's time for one.
FEW_ITEMS = ((30_000, 0.3), (30_000, 0.04), (200_000, 0.1))


def run_task(
    device: testbed.Device,
    count: int = workload.ITEMS,
    size: int = workload.ITEM_BYTES,
    item_s: float = ITEM_S,
    shares: Sequence[float | None] | None = None,
) -> Json:
    """Run one task, check its results, and return `Offloader.last`."""
    items = _items(count, size)
    share = None if shares is None else shares[device.number]
    if device.offloader.map(Taking(item_s, detect), items, share=share) != list(
        map(checksum, items)
    ):
        raise ArithmeticError("a result is lost, wrong or out of order")
    return device.offloader.last


@functools.cache
def _items(count: int, size: int) -> list[bytes]:
    return workload.drawn_items(count, size, 0)


def steady_tasks(
    fleet: testbed.Fleet, job: testbed.Job, devices: int, skipped: int, counted: int
) -> list[Json]:
    """Have so many devices start tasks together, and return those after the first few."""
    rounds = [fleet.run(job, devices, PAUSE_S) for _ in range(skipped + counted)]
    fleet.run(testbed.Device.close)
    return list(itertools.chain(*rounds[skipped:]))


def ideal_s(rates_bps: Floats, local_s: float) -> float:
    """Return the mean latency if each has the link in turn, in the best order, as a fluid."""
    means_s = []
    for order in itertools.permutations(TASK_BITS / rates_bps):
        free_at = 0.0
        ends = []
        for link_s in order:
            left = max(1 - (free_at + ROUND_TRIP_S) / local_s, 0)
            free_at += left / (1 / local_s + 1 / link_s)
            ends.append(min(free_at + ROUND_TRIP_S, local_s))
        means_s.append(np.mean(ends))
    return float(min(means_s))


def against_ideal(count: int, seed: int) -> Iterator[Json]:
    rooms = [_room(1000 * seed + 300 + n) for n in with_progress(range(count), "offloading", count)]
    for devices, way in rooms[0]:
        latency_s, best_s, missed = np.concatenate([room[devices, way] for room in rooms]).T
        by_room = [np.divide(*room[devices, way][:, :2].mean(axis=0)) for room in rooms]
        yield {
            "devices": devices,
            "way": way,
            "tasks": len(latency_s),
            "mean_s": latency_s.mean(),
            "over the ideal": latency_s.mean() / best_s.mean(),
            "worst room": max(by_room),
            "prediction_gap": "" if np.isnan(missed).any() else float(np.median(missed)),
        }


def _room(seed: int) -> dict[tuple[int, str], Floats]:
    """Return rows of a task's latency, the ideal, and the share by which its prediction missed."""
    found = {}
    with testbed.steered_bench(3, seed) as bench, testbed.Fleet(bench.uplink_addresses) as fleet:
        rates_bps = testbed.rates_bps(bench, bench.best_power_dbm())
        for devices, (way, (policy, share)) in itertools.product((1, 3), WAYS.items()):
            shares = _papers_shares(bench, devices) if isinstance(share, str) else [share] * devices
            skipped, counted = (LEARNING_TASKS, TASKS) if share is None else (1, 1)
            with testbed.serving(bench, detect, policy):
                job = partial(run_task, shares=shares)
                tasks = steady_tasks(fleet, job, devices, skipped, counted)
            best_s = ideal_s(rates_bps[:devices], ITEM_S * workload.ITEMS)
            rows = []
            for task in tasks:
                missed = abs((task["predicted_s"] or np.nan) / task["latency_s"] - 1)
                rows.append((task["latency_s"], best_s, missed))
            found[devices, way] = np.array(rows)
    return found


def _papers_shares(bench: EmulatedBench, devices: int) -> list[float | None]:
    """The daemon is told the true cycles: 5 ms an item on each of two workers."""
    status = bench.client.status()
    cycles = status["link"]["edge_hz"] * 0.0025 * workload.ITEMS
    task = {
        "task_bits": TASK_BITS,
        "cycles_per_bit": cycles / TASK_BITS,
        "local_hz": cycles / (ITEM_S * workload.ITEMS),
    }
    names = (status["devices"] or [])[:devices]
    decision = bench.client.demand([{"id": name, **task} for name in names])
    assert decision["type"] == "decision"
    return [each["offload_bits"] / TASK_BITS for each in decision["devices"][:devices]]


def policies(tasks: int, seed: int, device_counts: Sequence[int] = DEVICE_COUNTS) -> Iterator[Json]:
    """The mean latency under each policy, where all devices start their tasks together."""
    most = max(device_counts)
    with (
        testbed.steered_bench(most, 1000 * seed + 600) as bench,
        testbed.Fleet(bench.uplink_addresses) as fleet,
    ):
        cases = list(itertools.product(device_counts, (*WORKLOADS, LONGEST_WORKLOAD)))
        for devices, (count, size, item_s) in with_progress(cases, "policies", len(cases)):
            job = partial(run_task, count=count, size=size, item_s=item_s)
            counted = max(tasks * 15 // max(count, 15), 1)  # long tasks vary less
            means_s = {}
            for policy in ("turns", "together", "auto"):
                with testbed.serving(bench, detect, policy):
                    done = steady_tasks(fleet, job, devices, 3 if count < 60 else 2, counted)
                means_s[f"{policy}_s"] = float(np.mean([task["latency_s"] for task in done]))
            better_s = min(means_s["turns_s"], means_s["together_s"])
            ratio = {"auto over the better": means_s["auto_s"] / better_s}
            yield {"devices": devices, "items": count} | means_s | ratio


def few_items(tasks: int, seed: int) -> Iterator[Json]:
    """One device's tasks of one to four items, from the third task on, beside each side alone."""
    with (
        testbed.steered_bench(1, 1000 * seed + 700) as bench,
        testbed.Fleet(bench.uplink_addresses) as fleet,
        testbed.serving(bench, detect),
    ):
        for (size, item_s), count in itertools.product(FEW_ITEMS, (1, 2, 4)):
            job = partial(run_task, count=count, size=size, item_s=item_s)
            on_edge = steady_tasks(fleet, partial(job, shares=[1.0]), 1, 2, tasks)
            edge_s = float(np.median([task["latency_s"] for task in on_edge]))
            latencies_s = [task["latency_s"] for task in steady_tasks(fleet, job, 1, 2, tasks)]
            quicker_s = min(edge_s, count * item_s)
            yield {
                "items": count,
                "each": f"{size // 1000} kB",
                "device alone_s": count * item_s,
                "server alone_s": edge_s,
                "irsd_s": float(np.mean(latencies_s)),
                "slowest over the quicker": max(latencies_s) / quicker_s,
            }


class _Walk(EmulatedBench):
    def set_off(self, speed_m_per_s: float) -> None:
        self._room.roam(0, self._radio.now_s(), speed_m_per_s, (self._seed,))


def of_a_walker(count: int, seed: int) -> Iterator[Json]:
    for speed, tracks in ((0.0, True), (1.0, True), (1.0, False)):
        seeds = with_progress(range(1000 * seed + 400, 1000 * seed + 400 + count), "walker", count)
        latency_s, best_s = np.concatenate([_walk(each, speed, tracks) for each in seeds]).T
        yield {
            "m/s": speed,
            "surface": "tracks" if tracks else "stays as the round left it",
            "tasks": len(latency_s),
            "mean_s": latency_s.mean(),
            "over the ideal": latency_s.mean() / best_s.mean(),
        }


def _walk(seed: int, speed: float, tracks: bool) -> Floats:
    """Return rows of a task's latency, and the ideal for the best pattern at its end."""
    with _Walk(testbed.config_text(1, f"track = {str(tracks).lower()}\n"), seed=seed) as bench:
        bench.client.sound(wait=True)
        bench.client.resume()
        rows = []
        with testbed.serving(bench, detect), testbed.Fleet(bench.uplink_addresses) as fleet:
            for _ in range(LEARNING_TASKS):
                fleet.run(run_task, pause_s=PAUSE_S)
            bench.set_off(speed)
            for _ in range(WALKERS_TASKS):
                [task] = fleet.run(run_task, pause_s=PAUSE_S)
                rates_bps = testbed.rates_bps(bench, bench.best_power_dbm())
                rows.append((task["latency_s"], ideal_s(rates_bps, ITEM_S * workload.ITEMS)))
    return np.array(rows)


def savings(rooms: int, seed: int) -> Iterator[Json]:
    """The demo's comparison. Each cycle of each room counts alike, as in `irsd compare`."""
    trials = [
        trial._replace(cycle=trial.cycle * rooms + room)
        for room in range(rooms)
        for trial in run_offloading(0, 1000 * seed + room, None, lambda _: None)
    ]
    for result in results(trials):
        saving = "" if result.saving is None else "{:.0%} ({:.0%} to {:.0%})".format(*result.saving)
        yield {
            "surface": result.condition,
            "tasks": result.tasks,
            "mean_latency_s": result.mean_s.value,
            "95th_percentile_s": result.p95_s,
            "steering saves (95% interval)": saving,
        }
