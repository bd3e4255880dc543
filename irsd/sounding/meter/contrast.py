"""The one test for a beam: do readings under it exceed those under patterns that point away?"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr

FALSE_ALARM = 1e-4  # the probability that noise alone passes one look
LEAST_SCATTER = 0.03  # of an amplitude: whole dB hide that much
# It gives up on a difference under this many standard deviations, or after so many readings.
LEAST_EFFECT, MOST_READINGS = 1.0, 60
# No average of noise alone was seen to wander so far: within a round, and between two patterns that
# are read in turn. A rise of so many standard errors is no noise.
CLEAR_RISE_DB, CLEAR_SIGMAS = (5.5, 4.0), 4.0


def is_beam(on_db: Sequence[float], off_db: Sequence[float]) -> bool | None:
    """A t-test on amplitudes that were read in turn. None asks for more of each."""
    if min(len(on_db), len(off_db)) < 2:
        return None
    on, off = (10 ** ((np.array(own) - off_db[0]) / 20) for own in (on_db, off_db))
    spare = len(on) + len(off) - 2
    pooled = (len(on) * on.var() + len(off) * off.var()) / spare
    effect = (on.mean() - off.mean()) / max(math.sqrt(pooled), LEAST_SCATTER * off.mean(), 1e-300)
    if stdtr(spare, -effect / math.sqrt(1 / len(on) + 1 / len(off))) < FALSE_ALARM:
        return True
    return None if effect > LEAST_EFFECT and len(on) + len(off) < MOST_READINGS else False


def needs_no_test(rise_db: float, error_db: float, is_in_turn: bool) -> bool:
    """Tell whether a rise is more than noise or a meter's drift could make."""
    return rise_db > max(CLEAR_RISE_DB[is_in_turn], CLEAR_SIGMAS * error_db)
