"""Solvers side by side on the same draws: time, latency over the best known, and memory."""

import importlib.util
import itertools
import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from irsd import Cell, Channel, Codebook, Device, solve
from irsd.cli.output.progress import with_progress
from irsd.model.cell import Tasks
from irsd.model.latency import allocate_for
from irsd.wire.header import Json
from irsd.wire.inbound import Estimate
from sim_hardware.studies.bench import peers
from sim_hardware.studies.bench.annealing import annealed_latency_s
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.scenario import Scenario


class Size(NamedTuple):
    """A problem's size: K, M, N, and the bits of an element."""

    devices: int
    antennas: int
    elements: int
    bits: int

    @property
    def label(self) -> str:
        return ", ".join(map(str, self))


# How many channels a full run draws of each size.
DRAWS = {
    Size(1, 1, 256, 1): 100,
    Size(5, 5, 40, 2): 100,
    Size(5, 5, 256, 1): 100,
    Size(8, 8, 1024, 1): 20,
    Size(8, 8, 1600, 1): 10,
    Size(8, 8, 4096, 1): 10,
    Size(8, 8, 16_000, 1): 4,
    Size(16, 32, 16_384, 1): 2,
}
# Each has 4,096 patterns, so all can be tried.
SMALL_SURFACES = (Size(1, 1, 12, 1), Size(1, 1, 6, 2), Size(3, 3, 12, 1), Size(3, 3, 6, 2))
SMALL_SURFACE_GAIN = 20.0  # or so few elements would barely move the latency
BCD_DEADLINE_S = 10.0  # for one solve by the paper's algorithm
DRAWS_IN_A_TURN = 10  # that one solver takes before the next has its turn
RESTARTS = 16  # of `fast`, in the search for the best known latency

Draw = tuple[Channel, Sequence[Device]]
# Takes a channel, its devices, the cell and a codebook, and returns the latency that it reaches.
Contender = Callable[..., float]


@dataclass(frozen=True)
class Case:
    """Problems of one kind, on which the solvers are compared."""

    name: str
    draws: Sequence[Draw]
    bits: int
    cell: Cell


def drawn_cases(share: float, max_elements: int, seed: int) -> Iterator[Case]:
    """Yield a case of the paper's scenario for each size, with a `share` of its draws."""
    for size, full_count in DRAWS.items():
        if size.elements > max_elements:
            continue
        scenario = Scenario.sized(size.devices, size.antennas, size.elements)
        count = max(round(share * full_count), 1)
        draws = [scenario.draw(seed, 1, draw) for draw in range(count)]
        yield Case(size.label, draws, size.bits, Cell())


def file_cases(name: str, estimates: Sequence[Estimate]) -> Iterator[Case]:
    """Yield a file's channels as a case with 1 bit, and as one with 2."""
    draws = [(estimate.channel, estimate.devices) for estimate in estimates]
    for bits in (1, 2):
        yield Case(f"{name}, {bits}", draws, bits, estimates[0].cell)


def contenders() -> dict[str, Contender]:
    """Return irsd's two solvers, and those of the libraries that are installed."""
    found: dict[str, Contender] = {
        "fast": _irsd_latency_s,
        "bcd": partial(_irsd_latency_s, solver="bcd", deadline_s=BCD_DEADLINE_S),
        "scipy": peers.scipy_lbfgs,
        "scipy-defaults": partial(peers.scipy_lbfgs, tuned=False),
    }
    if importlib.util.find_spec("pymanopt"):
        found["pymanopt"] = peers.pymanopt_cg
    return found


def _irsd_latency_s(*problem: Any, **options: Any) -> float:
    return solve(*problem, **options).latency_s


def compare(case: Case, pool: Workers) -> list[Json]:
    """Return a row for each solver.

    Solvers take turns, so that a change in the machine's speed falls on all alike.
    """
    codebook = Codebook.uniform(case.bits)
    solvers = contenders()
    times_s: dict[str, list[float]] = {name: [] for name in solvers}
    latencies_s: dict[str, list[float]] = {name: [] for name in solvers}
    turns = list(itertools.product(range(0, len(case.draws), DRAWS_IN_A_TURN), solvers))
    with threadpool_limits(1):
        peaks = {name: peak_bytes(solver, case, codebook) for name, solver in solvers.items()}
        for first, name in with_progress(turns, f"timing {case.name}", len(turns)):
            for channel, devices in case.draws[first : first + DRAWS_IN_A_TURN]:
                uncached = _without_caches(channel)
                began = time.perf_counter()
                latencies_s[name].append(solvers[name](uncached, devices, case.cell, codebook))
                times_s[name].append(time.perf_counter() - began)

    jobs = [(channel, devices, case.cell, codebook) for channel, devices in case.draws]
    searched_s = pool.map(f"annealing {case.name}", _long_search_latency_s, jobs)
    best_known_s = np.min([searched_s, *latencies_s.values()], axis=0)
    return [
        {
            "case": case.name,
            "solver": name,
            "draws": len(case.draws),
            "median_s": float(np.median(times_s[name])),
            "p99_s": float(np.percentile(times_s[name], 99)),
            "times_fast": float(np.median(times_s[name]) / np.median(times_s["fast"])),
            "latency_s": float(np.mean(latencies_s[name])),
            "over_best_known": float(np.mean(latencies_s[name] / best_known_s)),
            "peak_bytes": peaks[name],
        }
        for name in solvers
    ]


def _without_caches(channel: Channel) -> Channel:
    """Return the same channel anew, so that no solver gains from what another has computed."""
    return channel.like(**channel.arrays)


def peak_bytes(solver: Contender, case: Case, codebook: Codebook) -> int:
    """Return what a solve of the case's first draw allocates beyond its input."""
    solver(*Scenario(2, 2, 8).draw(0), case.cell, codebook)  # to warm up
    channel, devices = case.draws[0]
    uncached = _without_caches(channel)
    tracemalloc.start()
    try:
        solver(uncached, devices, case.cell, codebook)
        _, peak = tracemalloc.get_traced_memory()
        return peak
    finally:
        tracemalloc.stop()


def _long_search_latency_s(
    channel: Channel, devices: Sequence[Device], cell: Cell, codebook: Codebook
) -> float:
    """Return the better of many restarts and of annealing, which takes no subcarriers."""
    restarted_s = solve(channel, devices, cell, codebook, effort=RESTARTS).latency_s
    if channel.is_wideband:
        return restarted_s
    sweeps = int(np.clip(4e6 / channel.elements, 250, 2000))
    return min(annealed_latency_s(channel, devices, cell, codebook, sweeps), restarted_s)


def against_exhaustive(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield how far the latency of `fast` is above the true optimum, for each small surface."""
    for size in SMALL_SURFACES:
        jobs = [(size, seed, draw) for draw in range(count)]
        gaps = pool.map(f"enumerating {size.label}", _gap_to_exhaustive, jobs)
        yield {
            "case": size.label,
            "draws": len(gaps),
            "mean_gap": np.mean(gaps),
            "worst_gap": max(gaps),
        }


def _gap_to_exhaustive(size: Size, seed: int, draw: int) -> float:
    scenario = Scenario.sized(size.devices, size.antennas, size.elements)
    drawn, devices = scenario.draw(seed, 2, draw)
    channel = Channel(drawn.h_d, SMALL_SURFACE_GAIN * drawn.cascade)
    codebook = Codebook.uniform(size.bits)
    tasks = Tasks.of(devices, size.devices)
    cell = Cell()
    best_s = min(
        allocate_for(channel, np.array(reflection), tasks, cell).latency_s
        for reflection in itertools.product(codebook.reflections, repeat=size.elements)
    )
    return max(solve(channel, devices, cell, codebook).latency_s / best_s - 1, 0.0)
