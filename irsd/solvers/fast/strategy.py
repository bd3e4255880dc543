"""Which stages run, from which starts, and which point is kept."""

import math
from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.solvers.fast.jit import inlined, kernel, now
from irsd.solvers.fast.objective import cost, element_share, power
from irsd.solvers.fast.relaxation import harden, relax
from irsd.solvers.fast.rows import entry_of, phasors_of
from irsd.solvers.fast.search import MIN_GAIN, SOFTNESS, glide, sweep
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

# A null is so steep that it would hide all else, so it starts with a floor, which then sinks.
FIRST_FLOOR, FLOOR_STEP, FLOOR_STEPS = 1 / 16, 0.4, 14  # of a beam's power

CONVERGED, ITERATION_LIMIT, DEADLINE = range(3)


class Best(NamedTuple):
    """The best point so far. `trace[: tally[0]]` is its cost after each pass."""

    states: Ints
    reflection: Complexes  # with continuous phases
    trace: Floats
    tally: Ints  # the length of the trace, and why the search stopped


@inlined
def optimize(
    work: Workspace, start: Ints, phases: Complexes, effort: int, seed: int, afresh: bool
) -> Best:
    """Refine the start, if there is one, and then look `afresh`. No start means empty arrays."""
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
    value = _adopt(work, states)
    _offer(work, states, value, best, best.tally[0])
    is_warm = not afresh or (len(start) + len(phases) > 0 and _is_near_an_optimum(work, value))
    if restarts:
        np.random.seed(seed % 2**32)
    # Attempt -1 is the start's, and attempt 0 the one that draws nothing.
    for attempt in range(-1 if is_warm else 0, (restarts + 1) * afresh):
        if now() > work.stop_at:
            best.tally[1] = DEADLINE
            break
        if attempt >= 0:
            steps = RESTART_STEPS if 0 < attempt <= effort else STEPS
            has_nulls = _raise_floors(work)
            if relax(work, steps, RESTART_NOISE * (attempt > 0)):
                best.tally[1] = DEADLINE
            harden(work.scratch[0], work.rows.table, states)
            if has_nulls:
                _lower_floors(work, states)
            value = (
                _adopt(work, states) if len(work.rows.table) or not has_nulls else evaluate(work)
            )
            _offer(work, states, value, best, best.tally[0])
            if attempt > 0 and len(work.rows.table):
                _anneal(work, states, value)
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
def _offer(work: Workspace, states: Ints, value: float, best: Best, entry: int) -> None:
    """Keep the current point if it is the best, and make `entry` the trace's last."""
    record = best.trace[best.tally[0] - 1] if entry else math.inf
    if value < record * (1 - MIN_GAIN) or entry == 0:
        record = value
        for n in range(len(states)):
            best.states[n] = states[n]
            best.reflection[n] = complex(work.phasors[0, n], work.phasors[1, n])
    best.tally[0], best.trace[entry] = entry + 1, record


@kernel
def _is_near_an_optimum(work: Workspace, value: float) -> bool:
    find_pull(work, value, SOFTNESS)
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
    previous = cost(work.objective, work.h)
    for _ in range(MAX_PASSES):
        if now() > work.stop_at:
            best.tally[1] = DEADLINE
            return
        value = sweep(work, states, 0.0) if discrete else glide(work)
        _offer(work, states, value, best, best.tally[0] - (not traced))
        if value >= previous * (1 - (MIN_GAIN / 2 if discrete else GLIDE_TOLERANCE)):
            best.tally[1] = DEADLINE if now() > work.stop_at else best.tally[1]
            return
        previous = value
    best.tally[1] = max(best.tally[1], ITERATION_LIMIT)


@inlined
def _anneal(work: Workspace, states: Ints, value: float) -> None:
    unit = element_share(work.objective, value, work.rows.elements)
    hot = HOT + FEW_ELEMENTS / work.rows.elements
    for index in range(ANNEALING_SWEEPS):
        if now() <= work.stop_at:
            sweep(work, states, unit * hot * (COLD / hot) ** (index / (ANNEALING_SWEEPS - 1)))


@kernel
def _raise_floors(work: Workspace) -> bool:
    """Tell whether any device is to be suppressed."""
    rows, objective, found = work.rows, work.objective, False
    for k in range(rows.devices):
        if objective.worth[k] < 0:
            found, total = True, 0.0
            for row in range(k, len(work.h), rows.devices):
                for m in range(work.h.shape[1]):
                    for n in range(rows.elements):
                        total += power(entry_of(rows, row, m, n))
            objective.floors[k] = (
                FIRST_FLOOR * rows.elements * rows.gain**2 * total / len(objective.errors)
            )
    return found


@inlined
def _lower_floors(work: Workspace, states: Ints) -> None:
    _adopt(work, states)
    for step in range(FLOOR_STEPS + 1):
        if now() <= work.stop_at:
            sweep(work, states, 0.0) if len(work.rows.table) else glide(work)
        for k in range(work.rows.devices):
            work.objective.floors[k] *= FLOOR_STEP * (step < FLOOR_STEPS)
