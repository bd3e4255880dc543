"""The four phases of a tracked target, and what is remembered in each.

track.py has the transitions between them. All constants are tuned.
"""

import math
from dataclasses import dataclass
from typing import Self, TypeAlias

from irsd.model.values import Ints
from irsd.sounding.tracking.follower import Follower, Purpose, Sample, Search

# A rest ends when changes of the level, each less a tolerance, add up to this: a CUSUM test.
CUSUM_THRESHOLD_DB = 2.0
# The threshold is at least so many times the noise.
CUSUM_THRESHOLD_SIGMAS = 4.5
# One reading adds at most this share of the threshold, so that a drop-out ends no rest.
MAX_SHARE_OF_THRESHOLD = 0.6
# The tolerance of a target that the pattern is aimed at.
TOLERANCE_DB = 0.5
# The tolerance off the beam, and while the pattern holds a null.
WIDE_TOLERANCE_DB = 3.0
# The reference level is the mean of the first so many readings, and the noise a running mean.
AVERAGED_READINGS = 16


@dataclass(frozen=True)
class Resting:
    """The target stands. The pattern stays on, and only its level is watched for a change."""

    level_db: float = 0.0  # the reference
    readings: int = 0  # how many the reference is worth
    cusum_db: float = 0.0
    last_db: float | None = None  # the level of the last reading
    noise_db: float = 0.0  # estimated from the steps between readings

    def after(self, sample: Sample, has_nulls: bool) -> Self | None:
        """Return the rest after a reading, or None if the level has changed."""
        noise_db = self._noise_after(sample)
        reference_db = self.level_db if self.readings else sample.level_db
        fade_db = reference_db - sample.level_db

        # On the beam only a fade counts. Off it, a rise also shows that the target has moved.
        is_on_beam = sample.purpose is Purpose.BEAM
        change_db = fade_db if is_on_beam else abs(fade_db)
        tolerance_db = TOLERANCE_DB if is_on_beam and not has_nulls else WIDE_TOLERANCE_DB
        excess_db = change_db - max(tolerance_db, noise_db)

        threshold_db = max(CUSUM_THRESHOLD_DB, CUSUM_THRESHOLD_SIGMAS * noise_db)
        added_db = min(excess_db, MAX_SHARE_OF_THRESHOLD * threshold_db)
        cusum_db = max(self.cusum_db + added_db, 0.0)
        if cusum_db > threshold_db:
            return None

        if self.readings < AVERAGED_READINGS:
            clipped_db = min(max(fade_db, -threshold_db), threshold_db)
            reference_db -= clipped_db / (self.readings + 1)
        return type(self)(reference_db, self.readings + 1, cusum_db, sample.level_db, noise_db)

    def _noise_after(self, sample: Sample) -> float:
        noise_db = max(sample.noise_db, self.noise_db)
        if self.last_db is None:
            return noise_db
        # A step has √2 times the noise of one reading. An outlier counts as 3σ.
        step_db = min(abs(sample.level_db - self.last_db) / 2**0.5, 3 * noise_db)
        variance = noise_db**2 + (step_db**2 - noise_db**2) / AVERAGED_READINGS
        return float(variance**0.5)


@dataclass(frozen=True)
class Following:
    """The target may be moving. Probes squint around its beam, to learn where it goes."""

    follower: Follower
    time_s: float  # of the last reading
    still_s: float = 0.0  # since the beam last moved
    outlier_run: int = 0  # readings in a row that were far too strong (> 0) or too weak (< 0)
    beams_crossed: int = 0  # how many beams it has moved out of since it last stood
    landmark: Ints | None = None  # the pattern that the next such move is measured from


@dataclass(frozen=True)
class Searching:
    """The target is lost. Probes look for it everywhere."""

    search: Search | None = None  # None: one begins at the next reading


@dataclass(frozen=True)
class Verifying:
    """A beam may have been found. It must read above patterns that point away."""

    follower: Follower
    on_failure: Searching
    on_beam_db: tuple[float, ...] = ()  # the levels so far
    off_beam_db: tuple[float, ...] = ()
    strength_db: float = -math.inf  # the last level on the beam, plus its probe's expected loss


Phase: TypeAlias = Resting | Following | Searching | Verifying
