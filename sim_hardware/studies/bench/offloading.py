"""Real tasks over the emulated uplink: each way to offload, beside the fluid ideal."""

import contextlib
import itertools
import multiprocessing
import time
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection

import numpy as np

from irsd import Offloader
from irsd.cli.commands.write import Shipped, shipped_text
from irsd.cli.output.progress import with_progress
from irsd.config import load_config
from irsd.model.values import Floats
from irsd.offload import workload
from irsd.offload.trials import results
from irsd.wire.header import Json
from sim_hardware import offloading
from sim_hardware.bench import EmulatedBench
from sim_hardware.offload_scene import run_offloading
from sim_hardware.world.uplink import table_bps

ITEMS = workload.drawn_items(workload.ITEMS, workload.ITEM_BYTES, 0)
TASK_BITS = 8 * sum(map(len, ITEMS))
ITEM_S = 0.032  # of the emulated device, so that staying local takes 1.9 s
LEARNING_TASKS, TASKS, WALKERS_TASKS, PAUSE_S = 4, 4, 10, 0.1
# A way's policy and its fixed share, where "paper" is that of the daemon's decision.
WAYS: dict[str, tuple[str, float | str | None]] = {
    "turns": ("turns", None),
    "together": ("together", None),
    "the paper's fixed split": ("together", "paper"),
    "offloading everything": ("turns", 1.0),
    "staying local": ("turns", 0.0),
}


def slow_digest(item: bytes) -> bytes:
    """The built-in workload at one steady pace, whatever else this machine does."""
    ends_at = time.perf_counter() + ITEM_S
    result = workload.digest(item)
    time.sleep(max(ends_at - time.perf_counter(), 0))
    return result


slow_digest.__wrapped__ = workload.digest  # type: ignore[attr-defined]


def against_ideal(count: int, seed: int) -> Iterator[Json]:
    rooms = [_room(1000 * seed + 300 + n) for n in with_progress(range(count), "offloading", count)]
    for devices, way in rooms[0]:
        latency_s, ideal_s, missed = np.concatenate([room[devices, way] for room in rooms]).T
        by_room = [np.divide(*room[devices, way][:, :2].mean(axis=0)) for room in rooms]
        yield {
            "devices": devices,
            "way": way,
            "tasks": len(latency_s),
            "mean_s": latency_s.mean(),
            "over the ideal": latency_s.mean() / ideal_s.mean(),
            "worst room": max(by_room),
            "prediction_gap": "" if np.isnan(missed).any() else float(np.median(missed)),
        }


def ideal_s(rates_bps: Floats, local_s: float, round_trip_s: float) -> float:
    """Return the mean latency if each has the link in turn, in the best order, as a fluid."""
    means_s = []
    for order in itertools.permutations(TASK_BITS / rates_bps):
        free_at, ends = 0.0, []
        for link_s in order:
            free_at += max(1 - (free_at + round_trip_s) / local_s, 0) / (1 / local_s + 1 / link_s)
            ends.append(min(free_at + round_trip_s, local_s))
        means_s.append(np.mean(ends))
    return float(min(means_s))


def _room(seed: int) -> dict[tuple[int, str], Floats]:
    """Return rows of a task's latency, the ideal, and the share by which its prediction missed."""
    found = {}
    with EmulatedBench(shipped_text(Shipped.OFFLOAD), seed=seed) as bench:
        bench.client.sound(wait=True)
        bench.client.resume()
        cell, ids = load_config(bench.config_path).defaults.cell, bench.client.status()["devices"]
        rates_bps = table_bps(bench.best_power_dbm() - cell.noise_dbm, cell.bandwidth_hz)
        for count, (way, (policy, share)) in itertools.product((1, 3), WAYS.items()):
            shares = _papers_shares(bench, ids[:count]) if share == "paper" else [share] * count
            flags, folder = ("--policy", policy), bench.config_path.parent
            with (
                offloading.edge_server(bench.config_path, *flags, folder=folder),
                devices(bench.uplink_addresses[:count], ids) as pipes,
            ):
                skipped, counted = (LEARNING_TASKS, TASKS) if share is None else (1, 1)
                done = [at_once(pipes, shares) for _ in range(skipped + counted)][skipped:]
            best_s = ideal_s(rates_bps[:count], ITEM_S * len(ITEMS), cell.round_trip_s)
            found[count, way] = np.array(
                [
                    (
                        took_s := own["latency_s"],
                        best_s,
                        abs((own["predicted_s"] or np.nan) / took_s - 1),
                    )
                    for own in itertools.chain(*done)
                ]
            )
    return found


class _Walk(EmulatedBench):
    def set_off(self, speed_m_per_s: float) -> None:
        self._room.roam(0, self._radio.now_s(), speed_m_per_s, (self._seed,))


def of_a_walker(count: int, seed: int) -> Iterator[Json]:
    for speed, tracks in ((0.0, True), (1.0, True), (1.0, False)):
        seeds = with_progress(
            range(1000 * seed + 400, 1000 * seed + 400 + count), "a walker", count
        )
        latency_s, best_s = np.concatenate([_walk(own, speed, tracks) for own in seeds]).T
        yield {
            "m/s": speed,
            "surface": "tracks" if tracks else "stays as the round left it",
            "tasks": len(latency_s),
            "mean_s": latency_s.mean(),
            "over the ideal": latency_s.mean() / best_s.mean(),
        }


def _walk(seed: int, speed: float, tracks: bool) -> Floats:
    """Return rows of a task's latency, and the ideal for the best pattern at its end."""
    text, _, rest = shipped_text(Shipped.OFFLOAD).partition('[[devices]]\nid = "camera2"')
    text = text.replace("readings = 384", f"readings = 64\ntrack = {str(tracks).lower()}")
    with _Walk(text + rest[rest.index("[edge]") :], seed=seed) as bench:
        bench.client.sound(wait=True)
        bench.client.resume()
        cell, ids = load_config(bench.config_path).defaults.cell, bench.client.status()["devices"]
        with (
            offloading.edge_server(bench.config_path, folder=bench.config_path.parent),
            devices(bench.uplink_addresses, ids) as pipes,
        ):
            for _ in range(LEARNING_TASKS):
                at_once(pipes, [None])
            bench.set_off(speed)
            done = [
                (at_once(pipes, [None])[0]["latency_s"], bench.best_power_dbm())
                for _ in range(WALKERS_TASKS)
            ]
    local_s = ITEM_S * len(ITEMS)
    rates_bps = [table_bps(dbm - cell.noise_dbm, cell.bandwidth_hz) for _, dbm in done]
    ideals_s = [ideal_s(own, local_s, cell.round_trip_s) for own in rates_bps]
    return np.column_stack([[took_s for took_s, _ in done], ideals_s])


def _papers_shares(bench: EmulatedBench, ids: Sequence[str]) -> list[float]:
    """The daemon is told the true cycles: 2 ms an item on each of two workers."""
    cycles = bench.client.status()["link"]["edge_hz"] * 0.001 * len(ITEMS)
    task = {"task_bits": TASK_BITS, "cycles_per_bit": cycles / TASK_BITS}
    task["local_hz"] = cycles / (ITEM_S * len(ITEMS))
    decision = bench.client.demand([{"id": name, **task} for name in ids])
    return [own["offload_bits"] / TASK_BITS for own in decision["devices"][: len(ids)]]


def at_once(pipes: Sequence[Connection], shares: Sequence[object]) -> list[Json]:
    time.sleep(PAUSE_S)
    for pipe, share in zip(pipes, shares, strict=True):
        pipe.send(share)
    return [pipe.recv() for pipe in pipes]


@contextlib.contextmanager
def devices(addresses: Sequence[str], ids: Sequence[str]) -> Iterator[list[Connection]]:
    """Each is a process, which runs a task for each share that it is sent."""
    context = multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as stack:
        pipes = []
        for address, name in zip(addresses, ids, strict=False):
            ours, theirs = context.Pipe()
            process = context.Process(target=_device, args=(address, name, theirs), name=name)
            process.start()
            stack.callback(process.join)
            pipes.append(stack.enter_context(ours))
        for pipe in pipes:
            pipe.recv()
        yield pipes


def _device(address: str, name: str, pipe: Connection) -> None:
    right = list(map(workload.digest, ITEMS))
    with Offloader(address, name) as edge, contextlib.suppress(EOFError):
        pipe.send("ready")
        while True:
            if edge.map(slow_digest, ITEMS, share=pipe.recv()) != right:
                raise ArithmeticError("a result is wrong")
            pipe.send(edge.last)


def savings(rooms: int, seed: int) -> Iterator[Json]:
    """The demo's comparison. Each cycle of each room counts alike, as in `irsd compare`."""
    trials = [
        trial._replace(cycle=trial.cycle * rooms + room)
        for room in range(rooms)
        for trial in run_offloading(0, 1000 * seed + room, None, lambda _: None)
    ]
    for own in results(trials):
        saving = own.saving and "{:.0%} ({:.0%} to {:.0%})".format(*own.saving)
        row = {"surface": own.condition, "tasks": own.tasks, "mean_latency_s": own.mean_s.value}
        yield row | {"95th_percentile_s": own.p95_s, "steering saves (95% interval)": saving or ""}
