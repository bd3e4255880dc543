"""A quick test of a meter: after a step between two patterns, does it show the new one at once?

A strong and a weak pattern are read in an irregular order. With x_i = 1 under the strong one and 0
under the weak, the levels are fitted by least squares:

    y_i = a + b · x_i + c · x_(i−1) + noise

The step's height is b + c. A prompt meter has c = 0. One that is a reading late has b = 0, and one
that averages has some of both. A longer lag leaves a large residual.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from irsd.sounding.meter.motion import MOTION_DB

# Which pattern each reading has. No shift of up to 8 readings maps it onto itself.
ORDER = tuple(bit == "1" for bit in "1011000110100111001010001101110010110100")
# The test looks first after so many readings, which leave three degrees of freedom.
FEWEST_READINGS = 6
# A meter with more noise than this gets more readings, since three tell its noise poorly.
GOOD_NOISE_DB = 0.6
# So many, as does any verdict against a pair. Tuned.
MORE_READINGS = 12
# The probability that noise alone passes for a step at one look.
FALSE_ALARM = 1e-3
# A meter is prompt if |c| is surely under this share of the step. The least average has a quarter.
PROMPT_SHARE = 0.15
# It is late if c is surely over this share.
LATE_SHARE = 0.05
# "Surely" is by so many standard errors.
SIGMAS = 2.0
# A step of fewer times the noise is too low to learn from. Tuned.
LEAST_HEIGHT = 2.0
# The noise that rounding to whole dB adds. Few readings may not show it.
ROUNDING_DB = 12**-0.5


class Finding(Enum):
    """What the steps between two patterns have shown."""

    PROMPT = auto()  # the patterns differ, and the meter shows that at once
    DOUBTFUL = auto()  # they differ, but a reading shows some of the pattern before, or is restless
    FLAT = auto()  # they hardly differ
    ERRATIC = auto()  # the readings do not follow the patterns

    @property
    def has_contrast(self) -> bool:
        """Whether the patterns have proved to differ."""
        return self in (Finding.PROMPT, Finding.DOUBTFUL)


class StepFit(NamedTuple):
    """The fit of so many `readings`: b + c and c, their standard errors, and the noise."""

    readings: int
    height_db: float
    height_error_db: float
    leftover_db: float
    leftover_error_db: float
    noise_db: float

    def finding(self, is_last_look: bool) -> Finding | None:
        """Return what the steps show, or None if more are needed."""
        is_noise_known = self.noise_db < GOOD_NOISE_DB or self.readings >= MORE_READINGS
        if not is_noise_known and not is_last_look:
            return None

        is_restless = self.noise_db > MOTION_DB
        least_height_db = LEAST_HEIGHT * self.noise_db
        p_value = stdtr(self.readings - 3, -self.height_db / self.height_error_db)
        if p_value > FALSE_ALARM or self.height_db < least_height_db:
            may_yet_pass = self.height_db + self.height_error_db > least_height_db
            if may_yet_pass and not is_last_look:
                return None
            return Finding.ERRATIC if is_restless else Finding.FLAT
        if is_restless:  # it may be a device that moves, so the meter cannot pass yet
            return Finding.DOUBTFUL

        doubt_db = SIGMAS * self.leftover_error_db
        if abs(self.leftover_db) + doubt_db < PROMPT_SHARE * self.height_db:
            return Finding.PROMPT
        is_late = self.leftover_db - doubt_db > LATE_SHARE * self.height_db
        if is_late and (self.readings >= MORE_READINGS or is_last_look):
            return Finding.DOUBTFUL
        return Finding.PROMPT if is_last_look else None


def fit_steps(levels_dbm: Sequence[float], share_before: float) -> StepFit:
    """Fit levels that were read in `ORDER`. `share_before` is x of the pattern before the first."""
    count = len(levels_dbm)
    now = np.array(ORDER[:count], float)
    before = np.append(share_before, now[:-1])
    # In this form the second coefficient is the height b + c.
    design = np.column_stack([np.ones(count), now, before - now])
    inverse = np.linalg.inv(design.T @ design)
    coefficients = inverse @ design.T @ levels_dbm
    residuals_db = levels_dbm - design @ coefficients

    noise_db = math.sqrt(residuals_db @ residuals_db / (count - 3))
    is_rounded = all(level % 1 == 0 for level in levels_dbm)
    noise_db = max(noise_db, ROUNDING_DB if is_rounded else 1e-6)
    _, height_db, leftover_db = coefficients.tolist()
    _, height_error_db, leftover_error_db = (noise_db * np.sqrt(inverse.diagonal())).tolist()
    return StepFit(count, height_db, height_error_db, leftover_db, leftover_error_db, noise_db)
