"""The local stages, on the true objective: one element at a time, or along the gradient."""

import math

import numpy as np

from irsd.model.values import Ints
from irsd.solvers.fast.jit import kernel, now
from irsd.solvers.fast.objective import cost, scaled
from irsd.solvers.fast.rows import dot, entry_of
from irsd.solvers.fast.workspace import Workspace, evaluate, find_pull

MIN_GAIN = 1e-6  # of the cost, for a change to be worth making
# A change also adds its own energy to H, which the gradient does not see. This share of
# that gain is granted before a change is ruled out.
ENERGY_CREDIT = 0.5
SOFTNESS = 0.02  # nats; from 0.005 to 0.05 it hardly matters
GLIDE_STEPS = 25
GLIDE_MOMENTUM = 0.9


@kernel
def sweep(work: Workspace, states: Ints, temperature: float) -> float:
    """Offer each element its most promising other state, and return the cost then.

    `h` must be that of `states`, and stays so. Above temperature 0, a change for the
    worse is accepted by Metropolis's rule.
    """
    rows, table = work.rows, work.rows.table
    current = cost(work.objective, work.h)
    unit, credit = find_pull(work, current, SOFTNESS)
    credit *= ENERGY_CREDIT * rows.gain**2
    for n in range(rows.elements):
        allowed = -MIN_GAIN * current
        if temperature > 0:
            allowed = -temperature * math.log(1 - np.random.random())
        held, offered, promise, change = states[n], 0, -math.inf, 0j
        for s in range(len(table)):
            real, imag = table[s, 0, n] - table[held, 0, n], table[s, 1, n] - table[held, 1, n]
            gain = unit * (real * work.pull[0, n] + imag * work.pull[1, n])
            gain += credit * rows.energy[n] * (real * real + imag * imag)
            if gain > promise and s != held and table[s, 2, n] == 0:
                offered, promise, change = s, gain, complex(real, imag)
        if -promise < allowed:
            moved = _try_change(work, n, scaled(change, rows.gain), current + allowed)
            if moved < current + allowed:
                states[n], current = offered, moved
            if now() > work.stop_at:
                break
    return current


@kernel
def _try_change(work: Workspace, element: int, change: complex, bar: float) -> float:
    """Return the cost with one phasor changed, and keep that H if it is under the bar."""
    h, trial = work.h, work.trial
    devices, antennas = h.shape
    for k in range(devices):
        for m in range(antennas):
            trial[k, m] = h[k, m] + change * entry_of(work.rows, k, m, element)
    moved = cost(work.objective, trial)
    if moved < bar:
        for k in range(devices):
            for m in range(antennas):
                h[k, m] = trial[k, m]
    return moved


@kernel
def glide(work: Workspace) -> float:
    """Take some steps down the gradient with continuous phases, and return the cost then."""
    phasors, kept, velocity, turn = work.phasors, work.scratch[0], work.scratch[1], work.scratch[2]
    velocity.fill(0)
    current, rate, moved = math.inf, 0.0, evaluate(work)
    for step in range(GLIDE_STEPS + 1):
        if moved < current:
            current, rate = moved, rate * 1.15
            find_pull(work, moved, SOFTNESS)
            scale = math.sqrt(work.rows.elements / max(dot(work.pull, work.pull), 1e-36))
            for n in range(work.rows.elements):
                kept[0, n], kept[1, n] = phasors[0, n], phasors[1, n]
                turn[0, n] = scale * (kept[0, n] * work.pull[1, n] - kept[1, n] * work.pull[0, n])
        else:
            rate *= 0.3
            velocity.fill(0)
        rate = 0.3 if step == 0 else rate
        if step == GLIDE_STEPS or now() > work.stop_at:
            break
        for n in range(work.rows.elements):
            angle = np.float32(GLIDE_MOMENTUM) * velocity[0, n] + np.float32(rate) * turn[0, n]
            real, imag = kept[0, n] - angle * kept[1, n], kept[1, n] + angle * kept[0, n]
            shrink = np.float32(1) / np.sqrt(real * real + imag * imag)
            velocity[0, n], phasors[0, n], phasors[1, n] = angle, shrink * real, shrink * imag
        moved = evaluate(work)
    for n in range(work.rows.elements):
        phasors[0, n], phasors[1, n] = kept[0, n], kept[1, n]
    return current
