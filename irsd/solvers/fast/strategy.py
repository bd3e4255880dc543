"""Which stages run, from which starts, and which point is kept."""

import math
from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.solvers.fast.jit import inlined, kernel, now
from irsd.solvers.fast.objective import element_share, latency
from irsd.solvers.fast.relaxation import harden, relax
from irsd.solvers.fast.rows import phasors_of
from irsd.solvers.fast.search import MIN_GAIN, glide, sweep
from irsd.solvers.fast.workspace import Workspace, evaluate, find_pull

STEPS = 36
MAX_PASSES = 100
GLIDE_TOLERANCE = 1e-5
# A start is worth refining if the gradient points this well along it; at an optimum, 1.
WARM_ALIGNMENT = 0.7
RESTART_STEPS = 120
RESTART_NOISE = 4.0
ANNEALING_SWEEPS = 30
HOT, COLD = 0.2, 0.02  # in an element's share of what offloading gains
# So few elements are too coarse for a mean field, and cheap to try again, hotter.
FEW_ELEMENTS, FEW_RESTARTS = 24, 6

CONVERGED, ITERATION_LIMIT, DEADLINE = range(3)


class Best(NamedTuple):
    """The best point so far. `trace[: tally[0]]` is its latency after each pass."""

    states: Ints
    reflection: Complexes  # with continuous phases
    trace: Floats
    tally: Ints  # the length of the trace, and why the search stopped


@inlined
def optimize(work: Workspace, start: Ints, phases: Complexes, effort: int, seed: int) -> Best:
    """Refine the start, if there is one, and then look afresh. No start means empty arrays."""
    elements = work.rows.elements
    restarts = effort + FEW_RESTARTS * (elements <= FEW_ELEMENTS)
    states = np.zeros(elements, np.int64)
    best = Best(
        np.zeros(elements, np.int64),
        np.ones(elements, np.complex128),
        np.empty(2 * (MAX_PASSES + 1) + restarts + 1),
        np.zeros(2, np.int64),
    )
    for n in range(len(start)):
        states[n] = start[n]
    for n in range(elements):
        work.scratch[0, 0, n] = phases[n].real if len(phases) else 1
        work.scratch[0, 1, n] = phases[n].imag if len(phases) else 0
    _offer(work, states, _adopt(work, states), best, best.tally[0])
    is_warm = len(start) + len(phases) > 0 and _is_near_an_optimum(work)
    if restarts:
        np.random.seed(seed % 2**32)
    # Attempt -1 is the start's, and attempt 0 the one that draws nothing.
    for attempt in range(-1 if is_warm else 0, restarts + 1):
        if now() > work.stop_at:
            best.tally[1] = DEADLINE
            break
        if attempt >= 0:
            steps = RESTART_STEPS if 0 < attempt <= effort else STEPS
            if relax(work, steps, RESTART_NOISE * (attempt > 0)):
                best.tally[1] = DEADLINE
            harden(work.scratch[0], work.rows.table, states)
            latency_s = _adopt(work, states)
            _offer(work, states, latency_s, best, best.tally[0])
            if attempt > 0 and len(work.rows.table):
                _anneal(work, states, latency_s)
        _refine(work, states, best, attempt <= 0)
    return best


@kernel
def _adopt(work: Workspace, states: Ints) -> float:
    """Move to the states or, with continuous phases, to those of the fields."""
    if len(work.rows.table):
        phasors_of(work.rows, states, work.phasors)
    else:
        field = work.scratch[0]
        for n in range(work.rows.elements):
            size = math.hypot(field[0, n], field[1, n])
            work.phasors[0, n] = field[0, n] / size if size > 1e-30 else 1
            work.phasors[1, n] = field[1, n] / size if size > 1e-30 else 0
    return evaluate(work)


@kernel
def _offer(work: Workspace, states: Ints, latency_s: float, best: Best, entry: int) -> None:
    """Keep the current point if it is the best, and make `entry` the trace's last."""
    record = best.trace[best.tally[0] - 1] if entry else math.inf
    if latency_s < record * (1 - MIN_GAIN) or entry == 0:
        record = latency_s
        for n in range(len(states)):
            best.states[n] = states[n]
            best.reflection[n] = complex(work.phasors[0, n], work.phasors[1, n])
    best.tally[0], best.trace[entry] = entry + 1, record


@kernel
def _is_near_an_optimum(work: Workspace) -> bool:
    find_pull(work)
    table, pull = work.rows.table, work.pull
    reached = reachable = 0.0
    for n in range(work.rows.elements):
        high = -math.inf if len(table) else math.hypot(pull[0, n], pull[1, n])
        low = -high
        for s in range(len(table)):
            score = pull[0, n] * table[s, 0, n] + pull[1, n] * table[s, 1, n]
            high, low = max(high, score), min(low, score)
        reached += pull[0, n] * work.phasors[0, n] + pull[1, n] * work.phasors[1, n] - low
        reachable += high - low
    return reached >= WARM_ALIGNMENT * reachable


@inlined
def _refine(work: Workspace, states: Ints, best: Best, traced: bool) -> None:
    """Descend from the current point to a local optimum."""
    discrete = len(work.rows.table) > 0
    previous = latency(work.objective, work.h)
    for _ in range(MAX_PASSES):
        if now() > work.stop_at:
            best.tally[1] = DEADLINE
            return
        latency_s = sweep(work, states, 0.0) if discrete else glide(work)
        _offer(work, states, latency_s, best, best.tally[0] - (not traced))
        if latency_s >= previous * (1 - (MIN_GAIN / 2 if discrete else GLIDE_TOLERANCE)):
            best.tally[1] = DEADLINE if now() > work.stop_at else best.tally[1]
            return
        previous = latency_s
    best.tally[1] = max(best.tally[1], ITERATION_LIMIT)


@inlined
def _anneal(work: Workspace, states: Ints, latency_s: float) -> None:
    unit = element_share(work.objective, latency_s, work.rows.elements)
    hot = HOT + FEW_ELEMENTS / work.rows.elements
    for index in range(ANNEALING_SWEEPS):
        if now() <= work.stop_at:
            sweep(work, states, unit * hot * (COLD / hot) ** (index / (ANNEALING_SWEEPS - 1)))
