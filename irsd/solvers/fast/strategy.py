"""The course of one search: which stages run, from which starts, and which point is kept.

1. The caller's start is refined, if it is near an optimum.
2. A cold attempt relaxes from (nearly) zero fields, rounds and refines. It draws nothing.
3. Each restart relaxes from random fields, rounds, anneals and refines.

The deadline can end any of them, and the best point so far is then the result.
"""

import math
from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.solvers.fast.arithmetic import abs2
from irsd.solvers.fast.jit import inlined, kernel, now
from irsd.solvers.fast.objective import cost, element_share
from irsd.solvers.fast.relaxation import harden, relax
from irsd.solvers.fast.rows import entry_of, phasors_of
from irsd.solvers.fast.search import MIN_GAIN, SOFTNESS, descend_phases, sweep
from irsd.solvers.fast.workspace import Workspace, evaluate, find_downhill

RELAXATION_STEPS = 22  # of the cold attempt. 36 take a quarter longer, and gain under 0.1%
MAX_PASSES = 100  # of one refinement
DESCENT_TOLERANCE = 1e-5  # continuous phases have converged once a pass saves less of the cost
# A start is worth refining if the gradient points this well along it; at an optimum, 1.
WARM_ALIGNMENT = 0.7

RESTART_STEPS = 120  # of the relaxation, in a restart that `effort` asks for
RESTART_NOISE = 4.0  # the width of a restart's random fields
ANNEALING_SWEEPS = 30  # in each restart
HOT = 0.2  # the first temperature, in an element's share of what offloading gains
COLD = 0.02  # the last

# So few elements are too coarse for a mean field, and cheap to try again, hotter.
FEW_ELEMENTS = 24
FEW_RESTARTS = 8  # the restarts that such a surface always gets

# A null is so steep that it would hide all else, so its SNR starts with a floor, which then sinks.
FIRST_FLOOR = 1 / 16  # of a beam's power
FLOOR_STEP = 0.4  # what each step multiplies the floor by
FLOOR_STEPS = 14  # after these it is 0

# Attempts above these two are restarts.
WARM_ATTEMPT = -1
COLD_ATTEMPT = 0

# Why the search stopped. Of two reasons, the larger is reported.
CONVERGED = 0
ITERATION_LIMIT = 1
DEADLINE = 2


class Best(NamedTuple):
    """The best point so far. The counters are arrays [1], as a tuple's numbers cannot change."""

    states: Ints
    reflection: Complexes  # with continuous phases
    trace: Floats  # the least cost after each pass
    trace_length: Ints
    stop_reason: Ints


@inlined
def optimize(
    work: Workspace, start: Ints, phases: Complexes, effort: int, seed: int, afresh: bool
) -> Best:
    """Return the best point found. Unless `afresh`, only refine the start.

    The start is the states `start`, or the continuous `phases`. With none, both are empty.
    """
    elements = work.rows.elements
    has_codebook = len(work.rows.table) > 0
    restarts = effort + FEW_RESTARTS if elements <= FEW_ELEMENTS else effort
    states = np.zeros(elements, np.int64)
    counters = np.zeros(2, np.int64)
    best = Best(
        states=np.zeros(elements, np.int64),
        reflection=np.ones(elements, np.complex128),
        trace=np.empty(2 * (MAX_PASSES + 1) + restarts + 1),
        trace_length=counters[:1],
        stop_reason=counters[1:],
    )
    for n in range(len(start)):
        states[n] = start[n]
    for n in range(elements):
        work.scratch[0, 0, n] = phases[n].real if len(phases) else 1
        work.scratch[0, 1, n] = phases[n].imag if len(phases) else 0
    value = _move_to(work, states)
    _keep_if_best(work, states, value, best, best.trace_length[0])

    has_start = len(start) + len(phases) > 0
    is_warm = not afresh or (has_start and _is_near_an_optimum(work, value))
    first_attempt = WARM_ATTEMPT if is_warm else COLD_ATTEMPT
    last_attempt = restarts if afresh else WARM_ATTEMPT
    if restarts:
        np.random.seed(seed % 2**32)
    for attempt in range(first_attempt, last_attempt + 1):
        if now() > work.stop_at:
            best.stop_reason[0] = DEADLINE
            break
        is_restart = attempt > COLD_ATTEMPT
        if attempt != WARM_ATTEMPT:
            steps = RESTART_STEPS if is_restart and attempt <= effort else RELAXATION_STEPS
            has_nulls = _raise_floors(work)
            was_hurried = relax(work, steps, RESTART_NOISE if is_restart else 0.0)
            if was_hurried:
                best.stop_reason[0] = DEADLINE
            harden(work.scratch[0], work.rows.table, states)
            if has_nulls:
                _lower_floors(work, states)
            # Lowering the floors has already put continuous phases in place.
            value = evaluate(work) if has_nulls and not has_codebook else _move_to(work, states)
            _keep_if_best(work, states, value, best, best.trace_length[0])
            if is_restart and has_codebook:
                _anneal(work, states, value)
        _refine(work, states, best, is_restart)
    return best


@kernel
def _move_to(work: Workspace, states: Ints) -> float:
    """Move to the states or, with no codebook, to the fields' phases. Return the cost there."""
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
def _keep_if_best(work: Workspace, states: Ints, value: float, best: Best, entry: int) -> None:
    """Keep the current point if it is the best, and end the trace at index `entry`."""
    least_cost = best.trace[best.trace_length[0] - 1] if entry else math.inf
    if value < least_cost * (1 - MIN_GAIN) or entry == 0:
        least_cost = value
        for n in range(len(states)):
            best.states[n] = states[n]
            best.reflection[n] = complex(work.phasors[0, n], work.phasors[1, n])
    best.trace_length[0] = entry + 1
    best.trace[entry] = least_cost


@kernel
def _is_near_an_optimum(work: Workspace, value: float) -> bool:
    """Tell whether the phasors lie well along the downhill direction.

    That is measured from the worst-aligned pattern, at 0, to the best-aligned one, at 1.
    """
    find_downhill(work, value, SOFTNESS)
    table = work.rows.table
    downhill = work.downhill
    reached = reachable = 0.0
    for n in range(work.rows.elements):
        high = -math.inf if len(table) else math.hypot(downhill[0, n], downhill[1, n])
        low = -high
        for s in range(len(table)):
            score = downhill[0, n] * table[s, 0, n] + downhill[1, n] * table[s, 1, n]
            high = max(high, score)
            low = min(low, score)
        reached += downhill[0, n] * work.phasors[0, n] + downhill[1, n] * work.phasors[1, n] - low
        reachable += high - low
    return reached >= WARM_ALIGNMENT * reachable


@inlined
def _refine(work: Workspace, states: Ints, best: Best, is_restart: bool) -> None:
    """Descend from the current point to a local optimum."""
    has_codebook = len(work.rows.table) > 0
    tolerance = MIN_GAIN / 2 if has_codebook else DESCENT_TOLERANCE
    previous = cost(work.objective, work.h)
    for _ in range(MAX_PASSES):
        if now() > work.stop_at:
            best.stop_reason[0] = DEADLINE
            return
        value = sweep(work, states, 0.0) if has_codebook else descend_phases(work)
        # All passes of a restart share one entry of the trace.
        entry = best.trace_length[0] - 1 if is_restart else best.trace_length[0]
        _keep_if_best(work, states, value, best, entry)
        if value >= previous * (1 - tolerance):
            if now() > work.stop_at:
                best.stop_reason[0] = DEADLINE
            return
        previous = value
    best.stop_reason[0] = max(best.stop_reason[0], ITERATION_LIMIT)


@inlined
def _anneal(work: Workspace, states: Ints, value: float) -> None:
    """Sweep at temperatures that fall geometrically."""
    unit = element_share(work.objective, value, work.rows.elements)
    hot = HOT + FEW_ELEMENTS / work.rows.elements
    for index in range(ANNEALING_SWEEPS):
        if now() <= work.stop_at:
            sweep(work, states, unit * hot * (COLD / hot) ** (index / (ANNEALING_SWEEPS - 1)))


@kernel
def _raise_floors(work: Workspace) -> bool:
    """Put a floor under the SNR of each device to suppress. Return whether there is any."""
    rows = work.rows
    objective = work.objective
    has_nulls = False
    for k in range(rows.devices):
        if objective.weights[k] < 0:
            has_nulls = True
            energy = 0.0
            for row in range(k, len(work.h), rows.devices):
                for m in range(work.h.shape[1]):
                    for n in range(rows.elements):
                        energy += abs2(entry_of(rows, row, m, n))
            objective.snr_floors[k] = (
                FIRST_FLOOR * rows.elements * rows.gain**2 * energy / len(objective.errors)
            )
    return has_nulls


@inlined
def _lower_floors(work: Workspace, states: Ints) -> None:
    """Take the floors to 0 step by step, with one local pass at each."""
    _move_to(work, states)
    for step in range(FLOOR_STEPS + 1):
        if now() <= work.stop_at:
            if len(work.rows.table):
                sweep(work, states, 0.0)
            else:
                descend_phases(work)
        factor = FLOOR_STEP if step < FLOOR_STEPS else 0.0
        for k in range(work.rows.devices):
            work.objective.snr_floors[k] *= factor
