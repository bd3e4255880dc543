"""The global stage: mean-field annealing with momentum.

Each element has a field, and reflects the mean of its states under a softmax of that
field: a point inside its codebook's hull, where the cost is smooth. The field chases
the gradient, whose strength grows until the elements have settled on states. So the
surface as a whole picks its direction while it is still soft, and for the codebook that
it has, where rounding would inherit a direction that suits continuous phases.
"""

import math

import numpy as np

from irsd.model.values import Floats, Ints
from irsd.solvers.fast.jit import kernel, now
from irsd.solvers.fast.rows import clear, dot
from irsd.solvers.fast.workspace import Workspace, evaluate, find_pull

# Found by a search over the paper's channels and low-rank ones, on other seeds than the
# benchmark's.
FIRST_STRENGTH, LAST_STRENGTH = 1.0, 7.0
RATE, MOMENTUM = 0.6, 0.93
# Gradients that agree less than this show a stiff problem, which needs shorter steps.
AGREEMENT, BRAKE, RELEASE = 0.6, 0.63, 1.05
SOFTNESS = 0.1  # nats: the best of 0 to 0.6, which halves the loss on the worst draws
TIME_SHARE = 0.75  # of what is left before the deadline


@kernel
def relax(work: Workspace, steps: int, noise: float) -> bool:
    """Leave the fields in `scratch[0]`, and tell whether the deadline hurried the schedule."""
    field, velocity, previous = work.scratch[0], work.scratch[1], work.scratch[2]
    work.scratch.fill(0)
    for n in range(work.rows.elements):
        # Never quite zero, where a blocked direct path would give no gradient at all.
        field[0, n] = 1e-3 * ((n * 0.6180339887) % 1 - 0.5)
        if noise > 0:
            field[0, n] = noise * (np.random.random() - 0.5)
            field[1, n] = noise * (np.random.random() - 0.5)
    began, damping, hurried = now(), 1.0, False
    for step in range(steps):
        elapsed = (now() - began) / (TIME_SHARE * max(work.stop_at - began, 1e-12))
        if elapsed >= 1 or work.stop_at <= began:
            return True
        progress = step / (steps - 1)
        if elapsed > progress + 0.1:
            progress, hurried = elapsed, True
        soften(field, work.rows.table, work.phasors, work.scratch[3])
        find_pull(work, evaluate(work), SOFTNESS)
        scale = math.sqrt(work.rows.elements / max(dot(work.pull, work.pull), 1e-36))
        stiff = step > 0 and scale * dot(work.pull, previous) < AGREEMENT * work.rows.elements
        damping = damping * BRAKE if stiff else min(damping * RELEASE, 1.0)
        strength = FIRST_STRENGTH + (LAST_STRENGTH - FIRST_STRENGTH) * progress * progress**0.5
        for part in range(2):
            _accelerate(
                field[part],
                velocity[part],
                previous[part],
                work.pull[part],
                scale,
                strength,
                RATE * damping,
            )
    return hurried


@kernel
def _accelerate(
    field: Floats,
    velocity: Floats,
    previous: Floats,
    pull: Floats,
    scale: float,
    strength: float,
    rate: float,
) -> None:
    for n in range(len(field)):
        previous[n] = np.float32(scale) * pull[n]
        force = np.float32(strength) * previous[n] - field[n]
        velocity[n] = np.float32(MOMENTUM) * velocity[n] + np.float32(rate) * force
        field[n] += velocity[n]


@kernel
def soften(field: Floats, table: Floats, phasors: Floats, scratch: Floats) -> None:
    """Fill `phasors` with each element's mean under its field. No table means any phase."""
    width, one = field.shape[1], np.float32(1)
    if len(table) == 0:
        for n in range(width):
            shrink = one / np.sqrt(np.float32(2) + field[0, n] ** 2 + field[1, n] ** 2)
            phasors[0, n], phasors[1, n] = shrink * field[0, n], shrink * field[1, n]
        return
    if len(table) == 2:  # as most boards have; one pass then does
        first, second = table[0], table[1]
        x, y = phasors[0], phasors[1]
        for n in range(width):
            lead = field[0, n] * (first[0, n] - second[0, n]) + field[1, n] * (
                first[1, n] - second[1, n]
            )
            lead += first[2, n] - second[2, n]
            weight = max(one - np.float32(0.25) * abs(lead), np.float32(0))
            weight *= weight
            weight *= weight
            share = (one if lead >= 0 else weight) / (one + weight)
            x[n] = second[0, n] + share * (first[0, n] - second[0, n])
            y[n] = second[1, n] + share * (first[1, n] - second[1, n])
        return
    top, total = scratch[0], scratch[1]
    for n in range(width):
        top[n] = -1e30
    clear(total)
    clear(phasors[0])
    clear(phasors[1])
    for s in range(len(table)):
        state = table[s]
        for n in range(width):
            score = field[0, n] * state[0, n] + field[1, n] * state[1, n] + state[2, n]
            top[n] = max(top[n], score)
    for s in range(len(table)):
        state = table[s]
        for n in range(width):
            score = field[0, n] * state[0, n] + field[1, n] * state[1, n] + state[2, n]
            # (1 + x/4)⁴ stands in for exp(x), which would not vectorize.
            weight = max(one + np.float32(0.25) * (score - top[n]), np.float32(0))
            weight *= weight
            weight *= weight
            total[n] += weight
            phasors[0, n] += weight * state[0, n]
            phasors[1, n] += weight * state[1, n]
    for n in range(width):
        share = one / max(total[n], np.float32(1e-6))
        phasors[0, n] *= share
        phasors[1, n] *= share


@kernel
def harden(field: Floats, table: Floats, states: Ints) -> None:
    """Give each element the state that lies most along its field."""
    for n in range(len(states)):
        top, states[n] = -math.inf, 0
        for s in range(len(table)):
            score = field[0, n] * table[s, 0, n] + field[1, n] * table[s, 1, n] + table[s, 2, n]
            if score > top:
                top, states[n] = score, s
