"""The exact optimum for one device and one antenna, where the best pattern has the largest |h|.

That pattern is the best-aligned one for some common direction. As the direction turns,
each element steps round the hull of its states, so sort those steps and sweep them.
"""

import math

import numpy as np

from irsd.model.values import Complexes, Ints
from irsd.solvers.fast.jit import allocating_kernel, kernel
from irsd.solvers.fast.objective import power


@allocating_kernel
def strongest_states(direct: complex, cascade: Complexes, codebook: Complexes) -> Ints:
    """Return the states [N] that maximize `|direct + cascade @ reflection|`."""
    elements, stride = len(cascade), int(len(codebook) > 1)
    corners = np.empty(codebook.shape[1] + 1, np.complex128)
    steps = np.empty(elements * codebook.shape[1], np.complex128)
    angles = np.empty(len(steps))
    total, count, sides = direct, 0, 0
    for n in range(elements):
        if n == 0 or stride:
            sides = _hull(codebook[n * stride], corners)
        first, first_angle = 0, math.inf
        for side in range(sides):
            steps[count] = step = cascade[n] * (corners[side + 1] - corners[side])
            angles[count] = math.atan2(step.imag, step.real)
            if angles[count] < first_angle:
                first, first_angle = side, angles[count]
            count += 1
        total += cascade[n] * corners[first]
    best = total
    for index in np.argsort(angles[:count]):
        total += steps[index]
        if power(total) > power(best):
            best = total
    states = np.zeros(elements, np.int64)
    for n in range(elements):
        own, along = codebook[n * stride], cascade[n] * best.conjugate()
        for s in range(len(own)):
            if ((own[s] - own[states[n]]) * along).real > 0:
                states[n] = s
    return states


@kernel
def _hull(points: Complexes, corners: Complexes) -> int:
    """Fill `corners` anticlockwise, with the first again at the end. Return how many sides."""
    start = points[0]
    for point in points:
        if power(point - points[0]) > power(start - points[0]):
            start = point
    corners[0] = start
    for side in range(len(points)):
        here = following = corners[side]
        for point in points:
            turn = (point - here) * (following - here).conjugate()
            in_line = abs(turn.imag) <= 1e-12 * abs(turn.real)
            if power(point - here) > power(following - here) if in_line else turn.imag < 0:
                following = point
        corners[side + 1] = following
        if following == start:
            return side + 1
    corners[len(points)] = start
    return len(points)
