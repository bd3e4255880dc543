"""The end of a round: the radio judges the new pattern against the old."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from irsd.model.objectives import costs_of, costs_of_powers
from irsd.model.values import Floats, Ints
from irsd.sounding.meter.contrast import needs_no_test
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.model import Meter, raised
from irsd.sounding.meter.outliers import LEAP_DB
from irsd.sounding.probing import Observation, Probing, ProbingFailed

# A new pattern must be shown, by so many standard errors, to lose no more than this, or than
# the meter's noise.
SIGMAS, TOLERATED_DB = 3.0, 1.0
MOST_PASSES = 4
MOST_SHARE = 1 / 8  # of a round's readings, that one pattern is read for at first
FADING = 1.0  # time constants of an average that are waited out, since its memory is a guess

Predictor = Callable[[Ints], Floats]


@dataclass(frozen=True)
class Measured:
    """A pattern, readings of it that agree, and the standard error of their mean."""

    states: Ints
    readings: Sequence[Observation]
    error_db: float

    @property
    def power_dbm(self) -> Floats:
        return np.asarray(np.mean([seen.power_dbm for seen in self.readings], axis=0))

    @property
    def mean(self) -> Observation:
        """The last reading, at the mean power of them all."""
        return raised(self.readings[-1], self.power_dbm - self.readings[-1].power_dbm)

    def is_far_above(self, other: "Measured") -> bool:
        rise_db = float(np.max(self.power_dbm - other.power_dbm))
        return needs_no_test(rise_db, math.hypot(self.error_db, other.error_db), is_in_turn=True)


def costs(
    readings: Sequence[Observation], objective: str, worse_by_db: Floats | float = 0.0
) -> Floats:
    """Return each one's cost [T], if its devices' powers were that much less welcome."""
    last = readings[-1]
    shifts_db = np.outer(worse_by_db, np.where(last.suppressed(objective), 1, -1))
    if last.values.ndim == 1:
        power_dbm = np.array([seen.power_dbm for seen in readings]) + shifts_db
        return costs_of_powers(objective, power_dbm, last.tasks, last.cell)
    matrices = np.array([seen.values.reshape(-1, *seen.values.shape[-2:]) for seen in readings])
    shifted = matrices * 10 ** (shifts_db[:, None, None] / 20) + 0j
    return costs_of(objective, shifted, last.tasks, last.cell)


def is_better(new: Observation, old: Observation, objective: str, by_db: float = 0.0) -> bool:
    """A tie keeps the old: a saturated meter reads both alike, whichever is better."""
    own, other = costs([new, old], objective, np.array([by_db, 0]))
    return bool(own < other)


@dataclass(frozen=True)
class Comparison:
    """Each pattern is read at least `checks` times, in a round of so many `readings`."""

    log: Log
    objective: str
    checks: int
    readings: int

    @property
    def needed(self) -> int:
        """The readings to keep back for it."""
        meter = self.log.cautious
        block = meter.delay_readings + _fading(meter) + self._count(meter)
        return 2 * max(min(block, self.readings // 5), self.checks)

    def run(
        self, old: Ints, new: Ints, predict_dbm: Predictor | None = None
    ) -> Probing[tuple[Measured, Measured, bool]]:
        """Return both as measured, and whether the new one wins. A close call is measured again."""
        log, blocks = self.log, list[range]()
        patterns = [log.record.known(own) for own in (old, new)]
        for done in range(MOST_PASSES):
            room = (self.readings - log.asked) // 2
            for states in patterns[:: 1 if done % 2 else -1]:
                meter = self._affordable(room)
                left = max(room - meter.delay_readings, 1)
                count = min(self._count(meter), max(left - _fading(meter), (left + 1) // 2))
                places = yield from log.hold_for(states, min(_fading(meter) + count, left), meter)
                blocks.append(places[-count:])
            meter = self._affordable(room)
            before, after = (self._measured(own, blocks, meter, predict_dbm) for own in patterns)
            is_last = done == MOST_PASSES - 1 or self.readings - log.asked < self.needed
            if before and after:
                error_db = math.hypot(before.error_db, after.error_db)
                margin_db = max(SIGMAS * error_db - max(TOLERATED_DB, meter.noise_db), 0)
                beats = partial(is_better, after.mean, before.mean, self.objective)
                wins = np.array_equal(old, new) or beats(margin_db)
                if wins or is_last or not beats(-error_db):
                    return before, after, wins
            elif is_last:
                break
        raise ProbingFailed("no usable reading came to compare the new pattern with the old")

    def _affordable(self, room: int) -> Meter:
        return self.log.cautious if self.log.cautious.delay_readings < room else self.log.meter

    def _count(self, meter: Meter) -> int:
        """Read until a new pattern that is 1 dB better would win."""
        count, wanted_db = self.checks, (1 + max(TOLERATED_DB, meter.noise_db)) / SIGMAS / 2**0.5
        while _error_db(meter, count) > wanted_db and count < MOST_SHARE * self.readings / 2:
            count += 1
        return count

    def _measured(
        self, states: Ints, blocks: list[range], meter: Meter, predict_dbm: Predictor | None
    ) -> Measured | None:
        log = self.log
        own = [
            log.record.shown(places, meter)
            for places in blocks
            if log.record.raw[places[-1]][0] is states
        ]
        if not (readings := [seen for block in own for seen in block]):
            return None
        # Drop those that are a leap from the median. The fit's prediction breaks a tie.
        levels = np.array([seen.power_dbm.max() for seen in readings])
        tie_dbm = levels[0] if predict_dbm is None else predict_dbm(states).max()
        middle = np.median([*levels, tie_dbm][: len(levels) | 1])
        apart = np.abs(levels - levels[np.abs(levels - middle).argmin()]) - 3 * meter.error_db()
        agreeing = [seen for seen, gap in zip(readings, apart, strict=True) if gap < LEAP_DB]
        return Measured(states, agreeing, _error_db(meter, len(agreeing)))


def _error_db(meter: Meter, readings: int) -> float:
    """Noise that enters before an average does not cancel, and readings do not tell which it is."""
    return meter.error_db() / math.sqrt(readings)


def _fading(meter: Meter) -> int:
    return round(FADING * meter.memory / (1 - meter.memory))
