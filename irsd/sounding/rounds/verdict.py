"""Judges a round whose fit explains little: is its pattern a beam, and if not, what is the cause?

An *entry* is a probed pattern with the mean of its readings.
"""

from collections.abc import Sequence

import numpy as np

from irsd.model.values import Ints
from irsd.sounding.meter.contrast import is_beam, needs_no_test
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.record import Entry
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Probing, ProbingFailed
from irsd.sounding.result import Fit
from irsd.sounding.rounds.comparison import Measured

# The level off the beam is this quantile of the probes. It is low, since some are near the beam.
OFF_BEAM_QUANTILE = 0.3
# Patterns truly differ once their levels scatter by so many times the noise.
LEAST_CONTRAST = 1.5
# Readings are levelled if more than this share of the probes read as high as the best. Under power
# control half to two thirds do. On the worse benches, a true beam leaves at most 0.4 of them there.
LEVELLED_SHARE = 0.45
# "As high" is within so many times the noise.
AS_HIGH_SIGMAS = 2.5
# However noisy the meter, it is also within this.
AS_HIGH_DB = 1.0
# A fit that predicts less than this share of the held-out variation explains nothing.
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


def stands_out(
    winner: Measured,
    entries: Sequence[Entry],
    log: Log,
    objective: str,
    budget: int,
    blind_probes: int,
) -> Probing[bool]:
    """Tell whether a pattern reads clearly above the probes, for some device.

    If that is not plain, it is read in turn with the weakest probe, until a t-test decides or the
    log has used its `budget`. The first `blind_probes` entries were aimed at nothing yet.
    """
    probes = [(states, seen) for states, seen in entries if states is not winner.states]
    signs = np.where(winner.mean.suppressed(objective), -1, 1)  # a null stands out below
    probes_db = signs * np.array([seen.power_dbm for _, seen in probes])  # [T, K]
    off_beam_db = np.minimum(
        np.quantile(probes_db, OFF_BEAM_QUANTILE, axis=0),
        np.quantile(probes_db[:blind_probes], OFF_BEAM_QUANTILE, axis=0),
    )
    rises_db = signs * winner.power_dbm - off_beam_db
    device = rises_db.argmax()
    if needs_no_test(rises_db[device], winner.error_db, is_in_turn=False):
        return True

    weakest, _ = probes[probes_db[:, device].argmin()]
    winner_db: list[float] = []
    weakest_db: list[float] = []
    last_start = budget - 2 * (log.hold + log.meter.delay_readings)
    while log.asked <= last_start:
        for states, levels_db in ((winner.states, winner_db), (weakest, weakest_db)):
            seen = yield from log.read(states)
            if seen is not None:
                levels_db.append((signs * seen.power_dbm)[device])
        verdict = is_beam(winner_db, weakest_db)
        if verdict is not None:
            return bool(verdict)
    return False


def is_saturated(new: Measured, entries: Sequence[Entry], noise_db: float) -> bool:
    """Tell whether readings stop rising at a level that half the probes reach.

    Power control does that, and it hides the beam.
    """
    probed_dbm = np.array([seen.power_dbm for _, seen in entries])
    is_as_high = probed_dbm > new.power_dbm - min(AS_HIGH_SIGMAS * noise_db, AS_HIGH_DB)
    shares = is_as_high.mean(axis=0)  # for each device
    counted = new.readings[-1].counted
    return bool((shares[counted] > LEVELLED_SHARE).all())


def weak_fit_warning(fit: Fit | None, plan: Plan) -> str | None:
    """Return a warning for a round whose pattern won, if its fit explains nothing."""
    if fit is None or fit.explained >= NOTHING_EXPLAINED:
        return None
    remedy = plan.shortage or f"Raise readings, and keep the device still. {POWER_CONTROL}"
    return (
        f"the new pattern measured better, and is on, but {_describe(fit)}, so it may be far from "
        f"the best. {remedy}"
    )


def too_few_entries(log: Log, count: int, needed: int) -> ProbingFailed:
    """Return the failure of a round that has `count` entries, where its fit needs more."""
    answered = sum(seen is not None for _, seen in log.record.raw)
    if log.meter.delay_s and 2 * answered > log.asked:
        return NoDevice(
            f"readings did not repeat, and only {count} were taken after a wait of "
            f"{log.meter.delay_s:.2g} s: the meter is late or noisy, or the device moves. "
            "`irsd calibrate` tells more"
        )
    return ProbingFailed(
        f"only {count} of {log.asked} probes got a usable reading, and the fit needs {needed}"
    )


def explains_nothing(fit: Fit, log: Log, plan: Plan) -> NoDevice:
    """Return the failure of a round whose fit explains nothing, with the likeliest cause."""
    entries = log.entries
    noise_db = log.meter.noise_db
    scatter_db = float(np.std([seen.power_dbm for _, seen in entries], axis=0).max())
    figures = f"Patterns differ by {scatter_db:.1f} dB RMS, and repeats of one by {noise_db:.1f}"
    if log.is_restless:
        cause = f"{figures}: the device moves, is not heard, or the meter is too noisy"
    elif plan.shortage:
        return NoDevice(f"{_describe(fit)}. {figures}. {plan.shortage}")
    elif scatter_db < LEAST_CONTRAST * noise_db:
        cause = (
            f"{figures}, so the surface adds too little here for {len(entries)} probes to find. "
            "Raise readings, or weaken the direct path"
        )
    else:
        cause = (
            f"{figures}, so the surface acts. If the device moves, keep it still or set "
            "track = true. Otherwise raise readings, or check the wiring"
        )
    return NoDevice(f"{_describe(fit)}. {cause}. {POWER_CONTROL}. `irsd calibrate` tells more")


def _describe(fit: Fit) -> str:
    return f"the fit explains nothing ({max(fit.explained, 0):.0%} of held-out variation)"
