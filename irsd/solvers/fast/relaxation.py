"""The global stage of the search: mean-field annealing with momentum.

Each element has a *field*, a complex number that scores each state by Re(field* · state). The
element reflects the mean of its states under a softmax of those scores: a point inside its
codebook's hull, where the cost is smooth. The field follows the downhill direction, whose strength
grows until the elements have settled on states. So the surface as a whole picks its direction
while it is still soft, and for the codebook that it has, where rounding would inherit a direction
that suits continuous phases.
"""

import math

import numpy as np

from irsd.model.values import Floats, Ints
from irsd.solvers.fast.jit import kernel, now
from irsd.solvers.fast.rows import clear, dot
from irsd.solvers.fast.workspace import Workspace, evaluate, find_downhill

# These four, and SOFTNESS, were found by a search over the paper's channels, low-rank ones and
# links at their top rate, for `strategy.RELAXATION_STEPS` and on other seeds than the benchmark's.
FIRST_STRENGTH = 0.2  # the RMS field that the first step aims at: an inverse temperature
LAST_STRENGTH = 5.2  # and the last step
STEP_SIZE = 0.87  # the share of the way to that aim which a step adds to the velocity
MOMENTUM = 0.96  # the share of the velocity that a step keeps

# Successive gradients with a smaller cosine show a stiff problem, which needs shorter steps.
LEAST_AGREEMENT = 0.6
BRAKE = 0.63  # shortens the step after such gradients
RELEASE = 1.05  # lengthens it after others, up to STEP_SIZE

# Nats over which the cost's kinks are rounded.
SOFTNESS = 0.3
# The share of the time before the deadline that this stage may take.
TIME_SHARE = 0.75
# Its multiples, modulo 1, spread evenly with no random draw.
GOLDEN_RATIO = 0.6180339887


@kernel
def relax(work: Workspace, steps: int, noise: float) -> bool:
    """Anneal from fields of width `noise`, and leave the final fields in `work.scratch[0]`.

    Return whether the deadline hurried the schedule.
    """
    field = work.scratch[0]
    velocity = work.scratch[1]
    previous_downhill = work.scratch[2]
    elements = work.rows.elements
    work.scratch.fill(0)
    for n in range(elements):
        # Never quite zero, where a blocked direct path would give no gradient at all.
        field[0, n] = 1e-3 * ((n * GOLDEN_RATIO) % 1 - 0.5)
        if noise > 0:
            field[0, n] = noise * (np.random.random() - 0.5)
            field[1, n] = noise * (np.random.random() - 0.5)

    began = now()
    damping = 1.0
    hurried = False
    for step in range(steps):
        time_used = (now() - began) / (TIME_SHARE * max(work.stop_at - began, 1e-12))
        if time_used >= 1 or work.stop_at <= began:
            return True
        progress = step / (steps - 1)
        if time_used > progress + 0.1:
            progress = time_used
            hurried = True
        soften(field, work.rows.table, work.phasors, work.scratch[3])
        find_downhill(work, evaluate(work), SOFTNESS)
        to_unit_rms = math.sqrt(elements / max(dot(work.downhill, work.downhill), 1e-36))
        is_stiff = (
            step > 0
            and to_unit_rms * dot(work.downhill, previous_downhill) < LEAST_AGREEMENT * elements
        )
        damping = damping * BRAKE if is_stiff else min(damping * RELEASE, 1.0)
        strength = FIRST_STRENGTH + (LAST_STRENGTH - FIRST_STRENGTH) * progress
        for part in range(2):
            _move_field(
                field[part],
                velocity[part],
                previous_downhill[part],
                work.downhill[part],
                to_unit_rms,
                strength,
                STEP_SIZE * damping,
            )
    return hurried


@kernel
def _move_field(
    field: Floats,
    velocity: Floats,
    previous_downhill: Floats,
    downhill: Floats,
    to_unit_rms: float,
    strength: float,
    step_size: float,
) -> None:
    """Take a momentum step toward `strength` times the normalized downhill, which is kept."""
    for n in range(len(field)):
        previous_downhill[n] = np.float32(to_unit_rms) * downhill[n]
        force = np.float32(strength) * previous_downhill[n] - field[n]
        velocity[n] = np.float32(MOMENTUM) * velocity[n] + np.float32(step_size) * force
        field[n] += velocity[n]


@kernel
def soften(field: Floats, table: Floats, phasors: Floats, scratch: Floats) -> None:
    """Fill `phasors` [2, P] with each element's mean state under its field [2, P].

    `table` [S, 3, P] has each state's real part, imaginary part and added score. An empty one
    means any phase. In the softmax, (1 + x/4)⁴ stands in for exp(x), which would not vectorize.
    """
    width = field.shape[1]
    one = np.float32(1)
    if len(table) == 0:
        for n in range(width):
            shrink = one / np.sqrt(np.float32(2) + field[0, n] ** 2 + field[1, n] ** 2)
            phasors[0, n], phasors[1, n] = shrink * field[0, n], shrink * field[1, n]
        return

    if len(table) == 2:  # as most boards have; one pass then does
        first, second = table[0], table[1]
        real, imag = phasors[0], phasors[1]
        for n in range(width):
            lead = field[0, n] * (first[0, n] - second[0, n])
            lead += field[1, n] * (first[1, n] - second[1, n])
            lead += first[2, n] - second[2, n]
            loser_weight = max(one - np.float32(0.25) * abs(lead), np.float32(0))
            loser_weight *= loser_weight
            loser_weight *= loser_weight
            first_share = (one if lead >= 0 else loser_weight) / (one + loser_weight)
            real[n] = second[0, n] + first_share * (first[0, n] - second[0, n])
            imag[n] = second[1, n] + first_share * (first[1, n] - second[1, n])
        return

    top_score = scratch[0]
    total_weight = scratch[1]
    for n in range(width):
        top_score[n] = -1e30
    clear(total_weight)
    clear(phasors[0])
    clear(phasors[1])
    for s in range(len(table)):
        state = table[s]
        for n in range(width):
            score = field[0, n] * state[0, n] + field[1, n] * state[1, n] + state[2, n]
            top_score[n] = max(top_score[n], score)
    for s in range(len(table)):
        state = table[s]
        for n in range(width):
            score = field[0, n] * state[0, n] + field[1, n] * state[1, n] + state[2, n]
            weight = max(one + np.float32(0.25) * (score - top_score[n]), np.float32(0))
            weight *= weight
            weight *= weight
            total_weight[n] += weight
            phasors[0, n] += weight * state[0, n]
            phasors[1, n] += weight * state[1, n]
    for n in range(width):
        normalizer = one / max(total_weight[n], np.float32(1e-6))
        phasors[0, n] *= normalizer
        phasors[1, n] *= normalizer


@kernel
def harden(field: Floats, table: Floats, states: Ints) -> None:
    """Give each element the state that lies most along its field."""
    for n in range(len(states)):
        top_score = -math.inf
        states[n] = 0
        for s in range(len(table)):
            score = field[0, n] * table[s, 0, n] + field[1, n] * table[s, 1, n] + table[s, 2, n]
            if score > top_score:
                top_score = score
                states[n] = s
