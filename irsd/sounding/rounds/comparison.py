"""The end of a round: the radio judges the new pattern against the old."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from irsd.model.objectives import cost_of
from irsd.model.values import Floats, Ints
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.model import Meter, raised
from irsd.sounding.meter.outliers import LEAP_DB
from irsd.sounding.probing import Observation, Probing, ProbingFailed
from irsd.sounding.readings import as_channel_matrix

# A new pattern must be shown, by so many standard errors, to lose no more than this, or than
# the meter's noise.
SIGMAS, TOLERATED_DB = 3.0, 1.0
MOST_PASSES = 4
MOST_SHARE = 1 / 8  # of a round's readings, that one pattern is read for at first
FADING = 1.0  # time constants of an average that are waited out, since its memory is a guess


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

    def cost(self, objective: str, worse_by_db: float = 0.0) -> float:
        last = self.readings[-1]
        aim_dbm = self.power_dbm + np.where(last.suppressed(objective), worse_by_db, -worse_by_db)
        levelled = [raised(seen, aim_dbm - seen.power_dbm).values for seen in self.readings]
        matrices = [as_channel_matrix(values, last.cell) for values in levelled]
        return float(np.mean([cost_of(objective, h, last.tasks, last.cell) for h in matrices]))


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
        self, old: Ints, new: Ints, predict_dbm: Callable[[Ints], Floats]
    ) -> Probing[tuple[Measured, Measured, bool]]:
        """Return both as measured, and whether the new one wins. A close call is measured again."""
        log, patterns, blocks = self.log, [old.copy(), new.copy()], list[range]()
        for done in range(MOST_PASSES):
            room = (self.readings - log.asked) // 2
            for states in patterns[:: 1 if done % 2 else -1]:
                meter = self._affordable(room)
                left = max(room - meter.delay_readings, 1)
                count = min(self._count(meter), max(left - _fading(meter), (left + 1) // 2))
                places = yield from log.hold_for(states, min(_fading(meter) + count, left), meter)
                blocks.append(places[-count:])
            meter = self._affordable(room)
            before, after = (self._measured(s, blocks, meter, predict_dbm(s)) for s in patterns)
            is_last = done == MOST_PASSES - 1 or self.readings - log.asked < self.needed
            if before and after:
                error_db = math.hypot(before.error_db, after.error_db)
                margin_db = max(SIGMAS * error_db - max(TOLERATED_DB, meter.noise_db), 0)
                bar = before.cost(self.objective)
                # A tie keeps the old: a saturated meter reads both alike, whichever is better.
                wins = np.array_equal(old, new) or after.cost(self.objective, margin_db) < bar
                if wins or is_last or after.cost(self.objective, -error_db) > bar:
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
        self, states: Ints, blocks: list[range], meter: Meter, predicted_dbm: Floats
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
        middle = np.median([*levels, predicted_dbm.max()][: len(levels) | 1])
        apart = np.abs(levels - levels[np.abs(levels - middle).argmin()]) - 3 * meter.error_db()
        agreeing = [seen for seen, gap in zip(readings, apart, strict=True) if gap < LEAP_DB]
        return Measured(states, agreeing, _error_db(meter, len(agreeing)))


def _error_db(meter: Meter, readings: int) -> float:
    """Noise that enters before an average does not cancel, and readings do not tell which it is."""
    return meter.error_db() / math.sqrt(readings)


def _fading(meter: Meter) -> int:
    return round(FADING * meter.memory / (1 - meter.memory))
