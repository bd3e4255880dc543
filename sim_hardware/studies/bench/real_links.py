"""The solver `fast` on links with a real radio's limits, beside local searches and SciPy.

The paper's link has Shannon's rate. These have a lower efficiency, a cap on the rate, a round trip,
and perhaps a scheduler. A gap is how far a latency is above that of the local searches.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from irsd import Cell, Channel, Codebook, Device, solve
from irsd.model.cell import Tasks
from irsd.model.latency import Allocation, allocate_for
from irsd.wire.header import Json
from sim_hardware.studies.bench import peers
from sim_hardware.studies.bench.solvers import Size
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.scenario import Scenario

REAL = Cell(efficiency=0.6, max_bits_per_hz=5.55, round_trip_s=0.02)
SCHEDULED = replace(REAL, access="scheduled")
SIZES = (Size(3, 1, 256, 1), Size(5, 5, 40, 2), Size(5, 5, 256, 1))
REPEATS = 5  # of a timing, of which the least counts


class _Problem(NamedTuple):
    channel: Channel
    devices: Sequence[Device]
    cell: Cell
    codebook: Codebook


class _Timed(NamedTuple):
    latency_s: float  # that the solver reached
    solve_s: float


def compare(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield a row for each size, link and objective, from `count` draws."""
    for size in SIZES:
        scenario = Scenario.sized(size.devices, size.antennas, size.elements)
        draws = [scenario.draw(seed, 3, draw) for draw in range(count)]
        codebook = Codebook.uniform(size.bits)
        for cell in (SCHEDULED, REAL):
            if not cell.is_scheduled and size.devices > size.antennas:
                continue  # one antenna cannot tell several devices apart
            usual = [_Problem(channel, devices, cell, codebook) for channel, devices in draws]
            capped = [_at_the_cap(problem) for problem in usual]
            for link, problems in ((cell.access, usual), (f"{cell.access}, at the cap", capped)):
                for objective in ("latency", "worst"):
                    yield {"case": size.label, "link": link} | _row(problems, objective, pool)


def _at_the_cap(problem: _Problem) -> _Problem:
    """Put the cap at the devices' mean rate without it, where it is hardest on a solver."""
    cell = problem.cell
    uncapped = solve(*problem._replace(cell=replace(cell, max_bits_per_hz=None)))
    airtime = 1 / len(problem.devices) if cell.is_scheduled else 1
    cap = float(uncapped.rate_bps.mean()) / cell.bandwidth_hz / airtime
    return problem._replace(cell=replace(cell, max_bits_per_hz=cap))


def _row(problems: Sequence[_Problem], objective: str, pool: Workers) -> Json:
    jobs = [(problem, objective) for problem in problems]
    searched_s = np.array(pool.map("searching", _searched_latency_s, jobs))

    solvers: dict[str, Callable[[_Problem], float]] = {
        "fast": lambda problem: _latency_s(solve(*problem, objective=objective), objective),
        "fast, on the paper's link": lambda problem: (
            solve(problem.channel, problem.devices, Cell(), problem.codebook).latency_s
        ),
    }
    if objective == "latency":  # the only one that SciPy is given a gradient for
        solvers["scipy"] = lambda problem: peers.scipy_lbfgs(*problem)
    runs: dict[str, list[_Timed]] = {name: [] for name in solvers}
    with threadpool_limits(1):
        for problem in problems:
            for name, solver in solvers.items():
                runs[name].append(_timed(solver, problem))

    ratios = {name: np.array([run.latency_s for run in runs[name]]) / searched_s for name in runs}
    median_s = {name: float(np.median([run.solve_s for run in runs[name]])) for name in runs}
    return {
        "objective": objective,
        "mean_gap": float(ratios["fast"].mean() - 1),
        "worst_gap": float(ratios["fast"].max() - 1),
        "fast_s": median_s["fast"],
        "times_papers": median_s["fast"] / median_s["fast, on the paper's link"],
        "scipy_gap": float(ratios["scipy"].mean() - 1) if "scipy" in runs else "",
        "scipy_s": median_s.get("scipy", ""),
    }


def _timed(solver: Callable[[_Problem], float], problem: _Problem) -> _Timed:
    times_s = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        latency_s = solver(problem)
        times_s.append(time.perf_counter() - began)
    return _Timed(latency_s, min(times_s))


def _searched_latency_s(problem: _Problem, objective: str) -> float:
    reflection = peers.local_searches(*problem, objective)
    tasks = Tasks.of(problem.devices, len(problem.devices))
    found = allocate_for(problem.channel, reflection, tasks, problem.cell, objective)
    return _latency_s(found, objective)


def _latency_s(found: Allocation, objective: str) -> float:
    """Return the latency that the objective counts: the slowest device's, or the weighted mean."""
    if objective == "worst":
        return float(found.device_latency_s.max())
    return found.latency_s
