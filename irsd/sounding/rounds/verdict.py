"""Why a round found no pattern that stands out, or only a doubtful one."""

from collections.abc import Sequence

import numpy as np

from irsd.model.values import Ints
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.record import Entry
from irsd.sounding.plan import Plan
from irsd.sounding.probing import ProbingFailed
from irsd.sounding.result import Fit
from irsd.sounding.rounds.comparison import Measured

CONTRAST = 1.5  # of patterns' scatter to the noise, from which they truly differ
# Under power control half to two thirds of the probes read as high as the best: within so many
# times the noise, and 1 dB. On the worse benches, a true beam leaves at most 0.4 of them there.
LEVEL_SHARE, LEVEL_SIGMAS = 0.45, 2.5
NOTHING_EXPLAINED = 0.1
POWER_CONTROL = (
    "A phone's power control, or a receiver's gain control, may cancel what the surface adds: "
    "for srsRAN, give headroom in [[radios]]"
)


class NoDevice(ProbingFailed):
    """The readings came, but do not depend on the pattern in any way that a fit finds.

    A pattern may still have measured clearly `better` than the old one.
    """

    better: Ints | None = None


def is_levelled(new: Measured, entries: Sequence[Entry], noise_db: float) -> bool:
    """Whether readings stop rising at a level that half the probes reach, and hide the beam."""
    probed_dbm = np.array([seen.power_dbm for _, seen in entries])
    as_high = probed_dbm > new.power_dbm - min(LEVEL_SIGMAS * noise_db, 1.0)
    return bool((as_high.mean(axis=0) > LEVEL_SHARE)[new.readings[-1].counted].all())


def doubt_about(fit: Fit | None, plan: Plan) -> str | None:
    """For a round whose pattern measured better than the old."""
    if fit is None or fit.explained >= NOTHING_EXPLAINED:
        return None
    remedy = plan.shortage or f"Raise readings, and keep the device still. {POWER_CONTROL}"
    return (
        f"the new pattern measured better, and is on, but {_explains(fit)}, so it may be far from "
        f"the best. {remedy}"
    )


def _explains(fit: Fit) -> str:
    return f"the fit explains nothing ({max(fit.explained, 0):.0%} of held-out variation)"


def explains_nothing(fit: Fit, log: Log, plan: Plan) -> NoDevice:
    entries, noise_db = log.entries, log.meter.noise_db
    scatter_db = float(np.std([seen.power_dbm for _, seen in entries], axis=0).max())
    figures = f"Patterns differ by {scatter_db:.1f} dB RMS, and repeats of one by {noise_db:.1f}"
    if log.is_restless:
        cause = f"{figures}: the device moves, is not heard, or the meter is too noisy"
    elif plan.shortage:
        return NoDevice(f"{_explains(fit)}. {figures}. {plan.shortage}")
    elif scatter_db < CONTRAST * noise_db:
        cause = (
            f"{figures}, so the surface adds too little here for {len(entries)} probes to find. "
            "Raise readings, or weaken the direct path"
        )
    else:
        cause = (
            f"{figures}, so the surface acts. If the device moves, keep it still or set "
            "track = true. Otherwise raise readings, or check the wiring"
        )
    return NoDevice(f"{_explains(fit)}. {cause}. {POWER_CONTROL}. `irsd calibrate` tells more")
