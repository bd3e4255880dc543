"""The local stages of the search, on the true objective.

With a codebook, `sweep` changes one element at a time. With continuous phases, `descend_phases`
follows the gradient.
"""

import math

import numpy as np

from irsd.model.values import Ints
from irsd.solvers.fast.arithmetic import scaled
from irsd.solvers.fast.jit import kernel, now
from irsd.solvers.fast.objective import cost
from irsd.solvers.fast.rows import dot, entry_of
from irsd.solvers.fast.workspace import Workspace, evaluate, find_downhill

# The share of the cost that a change must save to be worth making.
MIN_GAIN = 1e-6
# A change also adds its own energy to H, which the gradient does not see. This share of
# that gain is granted before a change is ruled out.
ENERGY_CREDIT = 0.5
# Nats over which the cost's kinks are rounded. From 0.005 to 0.05 it hardly matters.
SOFTNESS = 0.02

DESCENT_STEPS = 25  # in one call of `descend_phases`
DESCENT_MOMENTUM = 0.9  # the share of the last turn that a step keeps
FIRST_STEP_SIZE = 0.3  # about the radians that a typical element turns by
STEP_GROWTH = 1.15  # after a step that lowered the cost
STEP_SHRINKAGE = 0.3  # after one that did not


@kernel
def sweep(work: Workspace, states: Ints, temperature: float) -> float:
    """Offer each element its most promising other state, and return the cost then.

    `work.h` must be that of `states`, and stays so. The gradient predicts each change's gain, and
    only a change that may be accepted is evaluated. Above temperature 0, a change for the worse
    is accepted by Metropolis's rule.
    """
    rows = work.rows
    table = rows.table
    downhill = work.downhill
    current = cost(work.objective, work.h)
    unit, energy_gain = find_downhill(work, current, SOFTNESS)
    energy_gain *= ENERGY_CREDIT * rows.gain**2
    for n in range(rows.elements):
        allowed_rise = -MIN_GAIN * current
        if temperature > 0:
            allowed_rise = -temperature * math.log(1 - np.random.random())

        held = states[n]
        offered = 0
        predicted_gain = -math.inf
        change = 0j
        for s in range(len(table)):
            real = table[s, 0, n] - table[held, 0, n]
            imag = table[s, 1, n] - table[held, 1, n]
            gain = unit * (real * downhill[0, n] + imag * downhill[1, n])
            gain += energy_gain * rows.energy[n] * (real * real + imag * imag)
            # Row 2 of the table is 0 for the states that the element has.
            if gain > predicted_gain and s != held and table[s, 2, n] == 0:
                offered = s
                predicted_gain = gain
                change = complex(real, imag)

        if -predicted_gain < allowed_rise:
            changed_cost = _try_change(work, n, scaled(change, rows.gain), current + allowed_rise)
            if changed_cost < current + allowed_rise:
                states[n] = offered
                current = changed_cost
            if now() > work.stop_at:
                break
    return current


@kernel
def _try_change(work: Workspace, element: int, change: complex, cost_to_beat: float) -> float:
    """Return the cost with one phasor changed, and keep that H if it is under `cost_to_beat`."""
    h = work.h
    trial = work.trial
    h_rows, antennas = h.shape
    for k in range(h_rows):
        for m in range(antennas):
            trial[k, m] = h[k, m] + change * entry_of(work.rows, k, m, element)
    changed_cost = cost(work.objective, trial)
    if changed_cost < cost_to_beat:
        for k in range(h_rows):
            for m in range(antennas):
                h[k, m] = trial[k, m]
    return changed_cost


@kernel
def descend_phases(work: Workspace) -> float:
    """Turn continuous phases down the gradient, with momentum. Return the least cost reached.

    `work.phasors` is left at that point.
    """
    phasors = work.phasors
    downhill = work.downhill
    elements = work.rows.elements
    best = work.scratch[0]  # the phasors with the least cost
    velocity = work.scratch[1]  # row 0: the angle of the last step
    torque = work.scratch[2]  # row 0: the part of `downhill` that turns the phasor
    velocity.fill(0)
    best_cost = math.inf
    step_size = 0.0
    value = evaluate(work)
    for step in range(DESCENT_STEPS + 1):
        if value < best_cost:
            best_cost = value
            step_size = step_size * STEP_GROWTH
            find_downhill(work, value, SOFTNESS)
            scale = math.sqrt(elements / max(dot(downhill, downhill), 1e-36))
            for n in range(elements):
                best[0, n], best[1, n] = phasors[0, n], phasors[1, n]
                torque[0, n] = scale * (best[0, n] * downhill[1, n] - best[1, n] * downhill[0, n])
        else:
            step_size *= STEP_SHRINKAGE
            velocity.fill(0)
        if step == 0:
            step_size = FIRST_STEP_SIZE
        if step == DESCENT_STEPS or now() > work.stop_at:
            break
        for n in range(elements):
            angle = np.float32(DESCENT_MOMENTUM) * velocity[0, n]
            angle += np.float32(step_size) * torque[0, n]
            # Along the tangent, and then back onto the unit circle.
            real = best[0, n] - angle * best[1, n]
            imag = best[1, n] + angle * best[0, n]
            shrink = np.float32(1) / np.sqrt(real * real + imag * imag)
            new_real, new_imag = shrink * real, shrink * imag
            velocity[0, n] = angle
            phasors[0, n], phasors[1, n] = new_real, new_imag
        value = evaluate(work)
    for n in range(elements):
        phasors[0, n], phasors[1, n] = best[0, n], best[1, n]
    return best_cost
