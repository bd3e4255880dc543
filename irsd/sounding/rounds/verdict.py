"""Whether a pattern stands out from a round's probes, and why a round found none that does."""

from collections.abc import Sequence

import numpy as np

from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.record import Entry
from irsd.sounding.probing import ProbingFailed
from irsd.sounding.result import Fit
from irsd.sounding.rounds.comparison import Measured

# A beam stands this far above most probes, or their scatter if that is less, and so many
# standard errors above their median. Among readings of noise alone, none does.
CLEAR_GAIN_DB, SIGMAS = 2.0, 4.0
FIRST_PROBES = 24  # that a search takes before it has any idea
CONTRAST = 1.5  # of patterns' scatter to the noise, from which they truly differ
RESTLESS_DB = 2.5
# Under power control half to two thirds of the probes read as high as the best, within so many
# times the noise. On the worse benches, a pattern that was found leaves at most 0.4 of them there.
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


def stands_out(measured: Measured, entries: Sequence[Entry]) -> bool:
    probed = np.array([seen.power_dbm for _, seen in entries])
    low, middle, high = np.quantile(probed, [0.3, 0.5, 0.7], axis=0)
    gain_db = np.minimum(probed.std(axis=0), CLEAR_GAIN_DB)
    bar_dbm = np.minimum(high + gain_db, low + 2 * gain_db)
    return bool(
        (measured.power_dbm > np.maximum(bar_dbm, middle + SIGMAS * measured.error_db)).any()
    )


def is_found(new: Measured, old: Measured, entries: Sequence[Entry]) -> bool:
    """Under a strong direct path most probes are near the beam. The first and the old are not."""
    probed_dbm = np.median([seen.power_dbm for _, seen in entries], axis=0)
    bar_dbm = old.power_dbm + SIGMAS * np.hypot(new.error_db, old.error_db)
    beats_old = (new.power_dbm > np.maximum(bar_dbm, probed_dbm + new.error_db)).any()
    return bool(beats_old) or stands_out(new, entries) or stands_out(new, entries[:FIRST_PROBES])


def is_levelled(new: Measured, entries: Sequence[Entry], noise_db: float) -> bool:
    """Whether readings stop rising at a level that half the probes reach, and hide the beam."""
    probed_dbm = np.array([seen.power_dbm for _, seen in entries])
    as_high = probed_dbm > new.power_dbm - min(LEVEL_SIGMAS * noise_db, CLEAR_GAIN_DB / 2)
    return bool((as_high.mean(axis=0) > LEVEL_SHARE)[new.readings[-1].counted].all())


def doubt_about(fit: Fit | None) -> str | None:
    """For a round whose pattern measured better than the old."""
    if fit is None or fit.explained >= NOTHING_EXPLAINED:
        return None
    return (
        f"the new pattern measured better, and is on, but {_explains(fit)}, so it may be far from "
        f"the best. Raise readings, and keep the device still. {POWER_CONTROL}"
    )


def _explains(fit: Fit) -> str:
    return f"the fit explains nothing ({max(fit.explained, 0):.0%} of held-out variation)"


def explains_nothing(fit: Fit, entries: Sequence[Entry], meter: Meter) -> NoDevice:
    scatter_db = float(np.std([seen.power_dbm for _, seen in entries], axis=0).max())
    figures = (
        f"Patterns differ by {scatter_db:.1f} dB RMS, and repeats of one by {meter.noise_db:.1f}"
    )
    if meter.noise_db > RESTLESS_DB:
        cause = f"{figures}: the device moves, is not heard, or the meter is too noisy"
    elif scatter_db < CONTRAST * meter.error_db():
        cause = (
            f"{figures}, so the surface adds too little here for {len(entries)} probes to find. "
            "Raise readings, or weaken the direct path"
        )
    else:
        cause = f"{figures}, so the surface acts. Raise readings, or check the wiring"
    return NoDevice(f"{_explains(fit)}. {cause}. {POWER_CONTROL}. `irsd calibrate` tells more")
