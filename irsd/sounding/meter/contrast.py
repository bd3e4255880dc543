"""The one test for a beam: do readings under it exceed those under patterns that point away?"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr

FALSE_ALARM = 1e-4  # the probability that noise alone passes one look
LEAST_SCATTER = 0.03  # of an amplitude: whole dB hide that much
# It gives up on a difference under this many standard deviations, or after so many readings.
LEAST_EFFECT, MOST_READINGS = 1.0, 60
# No average of noise alone wanders so far, and a rise of so many standard errors is no noise.
CLEAR_RISE_DB, CLEAR_SIGMAS = 5.0, 4.0
OFF_QUANTILE = 0.3  # of a search's probes, many of which are near the beam


def is_beam(
    on_db: Sequence[float], off_db: Sequence[float], error_db: float | None = None
) -> bool | None:
    """A t-test on amplitudes. None asks for more readings, of each kind in turn.

    Readings that were not taken in turn come with `error_db`, the standard error of those `on`.
    A meter's average then makes neighbours alike, so they count for fewer.
    """
    if min(len(on_db), len(off_db)) < 1 + (error_db is None):
        return None
    on, off = (10 ** ((np.array(own) - off_db[0]) / 20) for own in (on_db, off_db))
    share = 1.0
    if error_db is not None:
        if np.mean(on_db) - np.quantile(off_db, OFF_QUANTILE) > max(
            CLEAR_RISE_DB, CLEAR_SIGMAS * error_db
        ):
            return True
        # Von Neumann's ratio, r = 2·(1 − ρ), leaves (1 − ρ) / (1 + ρ) of them.
        ratio = np.sum(np.diff(off) ** 2) / (len(off) * off.var() + 1e-300) if off.var() else 2
        share = min(ratio / (4 - ratio), 1.0)
    pooled = (len(on) * on.var() + len(off) * off.var()) / max(len(on) + len(off) - 2, 1)
    effect = (on.mean() - off.mean()) / max(math.sqrt(pooled), LEAST_SCATTER * off.mean(), 1e-300)
    ons, offs = (max(share * len(own), 1) for own in (on, off))
    if stdtr(max(ons + offs - 2, 1), -effect / math.sqrt(1 / ons + 1 / offs)) < FALSE_ALARM:
        return True
    return None if effect > LEAST_EFFECT and len(on) + len(off) < MOST_READINGS else False
