"""Judges a round whose fit explains little: is its pattern a beam, and if not, what is the cause?

An *entry* is a probed pattern with the mean of its readings.
"""

from collections.abc import Sequence

import numpy as np

from irsd.model.values import Floats, Ints
from irsd.sounding.meter.contrast import is_beam, needs_no_test
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.record import Entry
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Probing, ProbingFailed
from irsd.sounding.result import Fit
from irsd.sounding.rounds.comparison import Measured

# The probes that a search takes before it has any idea, so that they mostly miss the beam.
FIRST_PROBES = 24
# A beam and its rival are each read at least so often, since one reading may be wild.
LEAST_TURNS = 2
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


def least_readings(log: Log) -> int:
    """Return the readings that `stands_out` needs, if a pattern is far above its rival."""
    return 2 * LEAST_TURNS * (log.hold + log.meter.delay_readings)


def stands_out(
    winner: Measured,
    entries: Sequence[Entry],
    expected: Sequence[tuple[Ints, Floats]],
    log: Log,
    objective: str,
    budget: int,
) -> Probing[bool]:
    """Tell whether a pattern reads clearly above the probes, for some device.

    If that is not plain, it is read in turn with a rival, until that decides or the log has used
    its `budget`. The rival is the weakest of the probes, and of some patterns whose powers are
    `expected`: beside a strong direct path, only a beam that cancels it reads much lower.
    """
    probes = [(states, seen) for states, seen in entries if states is not winner.states]
    signs = np.where(winner.mean.suppressed(objective), -1, 1)  # a null stands out below
    probes_db = signs * np.array([seen.power_dbm for _, seen in probes])  # [T, K]
    off_beam_db = np.minimum(
        np.quantile(probes_db, OFF_BEAM_QUANTILE, axis=0),
        np.quantile(probes_db[:FIRST_PROBES], OFF_BEAM_QUANTILE, axis=0),
    )
    rises_db = signs * winner.power_dbm - off_beam_db
    device = rises_db.argmax()
    if needs_no_test(rises_db[device], winner.error_db, is_in_turn=False):
        return True

    rivals = [(states, seen.power_dbm) for states, seen in probes] + list(expected)
    rival, _ = min(rivals, key=lambda each: (signs * each[1])[device])
    winner_db: list[float] = []
    rival_db: list[float] = []
    last_start = budget - 2 * (log.hold + log.meter.delay_readings)
    while log.asked <= last_start:
        for states, levels_db in ((winner.states, winner_db), (rival, rival_db)):
            seen = yield from log.read(states)
            if seen is not None:
                levels_db.append((signs * seen.power_dbm)[device])
        turns = min(len(winner_db), len(rival_db))
        if turns >= LEAST_TURNS:
            rise_db = np.median(winner_db) - np.sort(rival_db)[turns // 2]
            error_db = log.reading_error_db() * (2 / turns / log.hold) ** 0.5
            if needs_no_test(rise_db, error_db, is_in_turn=True):
                return True
        verdict = is_beam(winner_db, rival_db)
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
    return ProbingFailed(
        f"only {count} of {log.asked} probes got a usable reading, and the fit needs {needed}"
    )


def explains_nothing(fit: Fit, log: Log, plan: Plan, moves: bool, is_tracked: bool) -> NoDevice:
    """Return the failure of a round whose fit explains nothing, with the likeliest cause.

    `moves` says that a held pattern did not read steadily, and `is_tracked` that a tracker is on.
    """
    entries = log.entries
    noise_db = log.reading_error_db()
    scatter_db = float(np.std([seen.power_dbm for _, seen in entries], axis=0).max())
    figures = f"Patterns differ by {scatter_db:.1f} dB RMS, and repeats of one by {noise_db:.1f}"
    for_motion = "keep it still" if is_tracked else "keep it still or set track = true"
    if moves:
        cause = (
            f"{figures}: the device moves, is not heard, or the meter is too noisy. "
            f"If it moves, {for_motion}"
        )
    elif plan.shortage:
        return NoDevice(f"{_describe(fit)}. {figures}. {plan.shortage}")
    elif scatter_db < LEAST_CONTRAST * noise_db:
        cause = (
            f"{figures}, so the surface adds too little here for {len(entries)} probes to find. "
            "Raise readings, or weaken the direct path"
        )
    else:
        cause = (
            f"{figures}, so the surface acts. If the device moves, {for_motion}. "
            "Otherwise raise readings, or check the wiring"
        )
    return NoDevice(f"{_describe(fit)}. {cause}. {POWER_CONTROL}. `irsd calibrate` tells more")


def _describe(fit: Fit) -> str:
    return f"the fit explains nothing ({max(fit.explained, 0):.0%} of held-out variation)"
