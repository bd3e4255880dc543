"""`fast` on links that are not the paper's, beside plain local searches and SciPy."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from irsd import Cell, Channel, Codebook, Device, solve
from irsd.model.cell import Tasks
from irsd.model.latency import Allocation, allocate_for
from irsd.wire.header import Json
from sim_hardware.studies.bench import peers
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.scenario import Scenario

REAL = Cell(efficiency=0.6, max_bits_per_hz=5.55, round_trip_s=0.02)
SCHEDULED = replace(REAL, access="scheduled")
SIZES = ((3, 1, 256, 1), (5, 5, 40, 2), (5, 5, 256, 1))  # K, M, N, bits
REPEATS = 5  # of a timing, of which the least counts

Draw = tuple[Channel, Sequence[Device]]


def compare(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    for *size, bits in SIZES:
        draws = [Scenario.sized(*size).draw(seed, 3, draw) for draw in range(count)]
        for cell, at_cap in ((SCHEDULED, False), (SCHEDULED, True), (REAL, False), (REAL, True)):
            if not cell.is_scheduled and size[0] > size[1]:
                continue  # one antenna cannot tell several devices apart
            for objective in ("latency", "worst"):
                case = ", ".join(map(str, (*size, bits)))
                row = {"case": case, "link": cell.access + ", at the cap" * at_cap}
                cells = [_capped(draw, cell, bits) if at_cap else cell for draw in draws]
                yield row | _row(draws, cells, Codebook.uniform(bits), objective, pool)


def _capped(draw: Draw, cell: Cell, bits: int) -> Cell:
    """Put the cap at the devices' mean rate without it, where it is hardest on a solver."""
    free = solve(*draw, replace(cell, max_bits_per_hz=None), Codebook.uniform(bits))
    share = 1 / len(draw[1]) if cell.is_scheduled else 1
    return replace(cell, max_bits_per_hz=float(free.rate_bps.mean()) / cell.bandwidth_hz / share)


def _row(
    draws: Sequence[Draw], cells: Sequence[Cell], codebook: Codebook, objective: str, pool: Workers
) -> Json:
    jobs = [(*draw, cell, codebook) for draw, cell in zip(draws, cells, strict=True)]
    searched = np.array(pool.map("searching", _searched, [(*job, objective) for job in jobs]))
    runs = {
        "fast": lambda *job: _time_s(solve(*job, objective=objective), objective),
        "papers": lambda channel, devices, *_: solve(channel, devices, Cell(), codebook).latency_s,
    } | ({"scipy": peers.scipy_lbfgs} if objective == "latency" else {})
    with threadpool_limits(1):
        timed = np.array([[_timed(partial(run, *job)) for run in runs.values()] for job in jobs])
    ratios, times_s = timed[:, :, 0] / searched[:, None], np.median(timed[:, :, 1], axis=0)
    return {
        "objective": objective,
        "mean_gap": float(ratios[:, 0].mean() - 1),
        "worst_gap": float(ratios[:, 0].max() - 1),
        "fast_s": float(times_s[0]),
        "times_papers": float(times_s[0] / times_s[1]),
        "scipy_gap": float(ratios[:, 2].mean() - 1) if "scipy" in runs else "",
        "scipy_s": float(times_s[2]) if "scipy" in runs else "",
    }


def _timed(run: "partial[float]") -> tuple[float, float]:
    times_s = []
    for _ in range(REPEATS):
        began, result = time.perf_counter(), run()
        times_s.append(time.perf_counter() - began)
    return result, min(times_s)


def _searched(
    channel: Channel, devices: Sequence[Device], cell: Cell, codebook: Codebook, objective: str
) -> float:
    reflection = peers.local_searches(channel, devices, cell, codebook, objective)
    tasks = Tasks.of(devices, len(devices))
    return _time_s(allocate_for(channel, reflection, tasks, cell, objective), objective)


def _time_s(found: Allocation, objective: str) -> float:
    return float(found.device_latency_s.max()) if objective == "worst" else found.latency_s
