"""The exact optimum for one device and one antenna, where the best pattern has the largest |h|.

In that pattern, each element takes the state that reflects most along some common direction. As
the direction turns once round, each element steps along the sides of the convex hull of its
states. So sorting all those steps by angle visits every candidate.
"""

import math

import numpy as np

from irsd.model.values import Complexes, Ints
from irsd.solvers.fast.arithmetic import abs2
from irsd.solvers.fast.jit import allocating_kernel, kernel


@allocating_kernel
def strongest_states(direct: complex, cascade: Complexes, codebook: Complexes) -> Ints:
    """Return the states [N] that maximize `|direct + cascade @ reflection|`.

    `codebook` is [N, S], or [1, S] for all elements alike.
    """
    elements = len(cascade)
    row_step = 1 if len(codebook) > 1 else 0
    corners = np.empty(codebook.shape[1] + 1, np.complex128)
    steps = np.empty(elements * codebook.shape[1], np.complex128)
    angles = np.empty(len(steps))

    # List each element's steps, and start it at the corner from which its first step leaves.
    h = direct
    step_count = 0
    sides = 0
    for n in range(elements):
        if n == 0 or row_step:
            sides = _convex_hull(codebook[n * row_step], corners)
        first_side = 0
        first_angle = math.inf
        for side in range(sides):
            step = cascade[n] * (corners[side + 1] - corners[side])
            steps[step_count] = step
            angles[step_count] = math.atan2(step.imag, step.real)
            if angles[step_count] < first_angle:
                first_side = side
                first_angle = angles[step_count]
            step_count += 1
        h += cascade[n] * corners[first_side]

    best_h = h
    for index in np.argsort(angles[:step_count]):
        h += steps[index]
        if abs2(h) > abs2(best_h):
            best_h = h

    # The best pattern is the one that is aligned with its own h.
    states = np.zeros(elements, np.int64)
    for n in range(elements):
        reflections = codebook[n * row_step]
        along_best = cascade[n] * best_h.conjugate()
        for s in range(len(reflections)):
            if ((reflections[s] - reflections[states[n]]) * along_best).real > 0:
                states[n] = s
    return states


@kernel
def _convex_hull(points: Complexes, corners: Complexes) -> int:
    """Fill `corners` anticlockwise, with the first again at the end. Return how many sides.

    This is gift wrapping. It starts at the point farthest from the first, which is a corner.
    """
    start = points[0]
    for point in points:
        if abs2(point - points[0]) > abs2(start - points[0]):
            start = point
    corners[0] = start
    for side in range(len(points)):
        here = following = corners[side]
        for point in points:
            turn = (point - here) * (following - here).conjugate()
            if abs(turn.imag) <= 1e-12 * abs(turn.real):  # in line: the farther one is the corner
                if abs2(point - here) > abs2(following - here):
                    following = point
            elif turn.imag < 0:
                following = point
        corners[side + 1] = following
        if following == start:
            return side + 1
    corners[len(points)] = start
    return len(points)
