"""The two rules for a wild reading: a leap where there is no model yet, and else a misfit."""

import numpy as np

from irsd.model.values import Bools, Floats

# Among 16 Rayleigh powers, the strongest stands this far above the next once in 5,000.
LEAP_DB = 8.0
# At most this share of the readings are leaps. More are a level of their own.
MOST_LEAPS = 1 / 8
# An error of so many standard deviations is a misfit, by the usual bound.
MISFIT_SIGMAS = 3.0
# A normal error's standard deviation, over the median of its size.
MEDIAN_TO_SIGMA = 1.4826


def leaps(levels_db: Floats) -> Bools:
    """Mark the few levels that stand LEAP_DB above all the others."""
    most = max(int(MOST_LEAPS * len(levels_db)), 1)
    highest_db = np.sort(levels_db)[-most - 1 :]
    under_a_gap_db = highest_db[:-1][np.diff(highest_db) > LEAP_DB]
    return np.asarray(levels_db > under_a_gap_db.min(initial=np.inf))


def misfits(errors: Floats, expected: Floats | float) -> Bools:
    """Mark the errors that are far larger both than `expected`, and than most of the others."""
    sigma = np.maximum(expected, MEDIAN_TO_SIGMA * np.median(np.abs(errors)))
    return np.asarray(np.abs(errors) > MISFIT_SIGMAS * sigma)


def without_spikes(levels_db: Floats) -> Floats:
    """Return those of one pattern's levels that are within LEAP_DB of their median."""
    median_db = np.sort(levels_db)[len(levels_db) // 2]  # one of them, so that one is kept
    return np.asarray(levels_db[np.abs(levels_db - median_db) < LEAP_DB])
