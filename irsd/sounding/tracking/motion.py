"""The state vector of the tracking filters, and how it changes with time: their motion model.

A state has 7 real entries:

    0-2   the shift of the beam's steering parameters: slope down, slope across, and curvature
    3     the rate of the slope across, per second
    4     the natural log of the beam's gain
    5-6   the direct path d over the beam's amplitude: real and imaginary part

A slope is the phase step from one element to the next, in radians. In a step of τ seconds,

    slope across += τ · rate
    d ← d · exp((jΩ − λ) · τ)

and each entry gains process noise. Ω is the Doppler rate of the direct path against the reflected
one, and λ is how fast d decorrelates. There are 33 filters, each with a fixed Ω. Filter 0 takes the
device to stand, and the others take it to walk. All constants are tuned.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from irsd.model.values import Floats

# Places in the state vector.
STEERING = slice(3)
SLOPE_ACROSS = 1
SLOPE_RATE = 3
LOG_GAIN = 4
DIRECT = slice(5, 7)
STATE_SIZE = 7

# Each filter's Ω, in rad/s. At 5.5 GHz, a walk at 1 m/s gives up to 230.
DOPPLER_RATES = np.array([0, *np.linspace(-340, 340, 32)])
FILTER_COUNT = len(DOPPLER_RATES)
IS_WALKING = DOPPLER_RATES != 0

# The standard deviation that process noise adds in one second to each of the first five entries.
PROCESS_NOISE = np.array([0.02, 0.05, 0.002, 0.13, 0.15])
# λ, for a device that walks.
DECORRELATION_PER_S = 6.0
# A device that stands has this share of the process noise's variance, and of λ.
STANDING_ACTIVITY = 0.02
ACTIVITY = np.where(IS_WALKING, 1, STANDING_ACTIVITY)

# Steps are whole multiples of this, so that their matrices can be cached.
TICK_S = 2e-4
# A longer gap counts as this long, since a speed says nothing beyond it.
LONGEST_STEP_S = 1.5


class MotionStep(NamedTuple):
    """One step in time, for all filters."""

    transition: Floats  # [filters, 7, 7]
    transposed: Floats  # the transition's transpose, contiguous for speed
    process_variances: Floats  # [filters, 7]; slopes are per element, and d has a mean square of 1


def motion_step(elapsed_s: float) -> MotionStep:
    """Return the step over that time. Its arrays are shared, and must not be changed."""
    step_s = min(max(elapsed_s, 0.0), LONGEST_STEP_S)
    return _step_of_ticks(round(step_s / TICK_S))


@lru_cache(maxsize=512)
def _step_of_ticks(ticks: int) -> MotionStep:
    step_s = ticks * TICK_S
    transition = np.tile(np.eye(STATE_SIZE), (FILTER_COUNT, 1, 1))
    transition[:, SLOPE_ACROSS, SLOPE_RATE] = np.where(IS_WALKING, step_s, 0.0)

    # The complex factor on d, as a real 2 × 2 matrix for each filter.
    factors = np.exp(step_s * (1j * DOPPLER_RATES - DECORRELATION_PER_S * ACTIVITY))
    rotations = [[factors.real, factors.imag], [-factors.imag, factors.real]]
    transition[:, DIRECT, DIRECT] = np.transpose(rotations, (2, 1, 0))

    beam_variances = np.outer(step_s * ACTIVITY, PROCESS_NOISE**2)
    # Noise makes up for the power that d loses, half in each of its parts.
    direct_variances = np.outer(1 - np.abs(factors) ** 2, (0.5, 0.5))
    return MotionStep(
        transition=transition,
        transposed=transition.transpose(0, 2, 1).copy(),
        process_variances=np.column_stack([beam_variances, direct_variances]),
    )
