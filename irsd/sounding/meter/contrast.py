"""The one test for a beam: do readings under it exceed those under patterns that point away?"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr

# The probability that noise alone passes one look.
FALSE_ALARM = 1e-4
# The least scatter, as a share of an amplitude. Rounding to whole dB hides that much.
LEAST_SCATTER = 0.03
# The test gives up on a difference under so many standard deviations.
LEAST_EFFECT = 1.0
# It also gives up after so many readings.
MOST_READINGS = 60

# No average of noise alone was seen to wander so far within a round.
CLEAR_RISE_DB = 5.5
# Nor so far between two patterns that are read in turn.
CLEAR_RISE_IN_TURN_DB = 4.0
# A rise of so many standard errors is no noise.
CLEAR_SIGMAS = 4.0


def is_beam(on_db: Sequence[float], off_db: Sequence[float]) -> bool | None:
    """Run Student's t-test on amplitudes that were read in turn. None asks for more of each."""
    if min(len(on_db), len(off_db)) < 2:
        return None
    on = 10 ** ((np.array(on_db) - off_db[0]) / 20)
    off = 10 ** ((np.array(off_db) - off_db[0]) / 20)
    degrees_of_freedom = len(on) + len(off) - 2
    pooled_variance = (len(on) * on.var() + len(off) * off.var()) / degrees_of_freedom
    scatter = max(math.sqrt(pooled_variance), LEAST_SCATTER * off.mean(), 1e-300)
    effect = (on.mean() - off.mean()) / scatter
    t_value = effect / math.sqrt(1 / len(on) + 1 / len(off))
    if stdtr(degrees_of_freedom, -t_value) < FALSE_ALARM:
        return True
    if effect > LEAST_EFFECT and len(on) + len(off) < MOST_READINGS:
        return None
    return False


def needs_no_test(rise_db: float, error_db: float, is_in_turn: bool) -> bool:
    """Tell whether a rise is more than noise or a meter's drift could make."""
    clear_rise_db = CLEAR_RISE_IN_TURN_DB if is_in_turn else CLEAR_RISE_DB
    return rise_db > max(clear_rise_db, CLEAR_SIGMAS * error_db)
