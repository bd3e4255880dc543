"""Measures a new pattern against the old one, to decide which of them serves.

The two are read in turn. With e the standard error of their difference, the new one wins if it
measures at least max(3·e − t, 0) dB better, where t is 1 dB or the meter's noise if that is more.
A close call is measured again.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from irsd.model.objectives import costs_of, costs_of_powers
from irsd.model.values import Floats, Ints
from irsd.sounding.meter.contrast import needs_no_test
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.model import Meter, raised
from irsd.sounding.meter.outliers import LEAP_DB
from irsd.sounding.probing import Observation, Probing, ProbingFailed

# A new pattern must be shown to lose no more than this, or than the meter's noise.
TOLERATED_LOSS_DB = 1.0
# That must hold by so many standard errors.
CONFIDENCE_SIGMAS = 3.0
# Both patterns are read in at most so many passes.
MAX_PASSES = 4
# One pass reads the two patterns for at most this share of a round's readings.
MAX_PASS_SHARE = 1 / 8
# So many time constants of a meter's average are waited out, since its memory is only estimated.
SETTLING_TIME_CONSTANTS = 1.0

# Returns the powers [K] in dBm that a fit expects under a pattern.
Predictor: TypeAlias = Callable[[Ints], Floats]


@dataclass(frozen=True)
class Measured:
    """A pattern, readings of it that agree, and the standard error of their mean."""

    states: Ints
    readings: Sequence[Observation]
    error_db: float

    @property
    def power_dbm(self) -> Floats:
        """Each device's mean power [K]."""
        return np.asarray(np.mean([seen.power_dbm for seen in self.readings], axis=0))

    @property
    def mean(self) -> Observation:
        """The last reading, scaled to the mean power of them all."""
        last = self.readings[-1]
        return raised(last, self.power_dbm - last.power_dbm)

    def is_far_above(self, other: "Measured") -> bool:
        """Tell whether some device reads so far above the other pattern that this is a beam."""
        rise_db = float(np.max(self.power_dbm - other.power_dbm))
        error_db = math.hypot(self.error_db, other.error_db)
        return needs_no_test(rise_db, error_db, is_in_turn=True)


class Compared(NamedTuple):
    """Both patterns as measured, and whether the new one has won."""

    old: Measured | None  # None if it cuts a device off
    new: Measured
    improved: bool


def costs(
    readings: Sequence[Observation], objective: str, worse_by_db: Floats | float = 0.0
) -> Floats:
    """Return the objective's cost [T] of each reading. Lower is better.

    `worse_by_db` is a handicap, for all readings or for each [T]. It lowers the powers of the
    served devices, and raises those of the suppressed.
    """
    last = readings[-1]
    worse_signs = np.where(last.suppressed(objective), 1, -1)
    shifts_db = np.outer(worse_by_db, worse_signs)
    if last.values.ndim == 1:
        power_dbm = np.array([seen.power_dbm for seen in readings]) + shifts_db
        return costs_of_powers(objective, power_dbm, last.tasks, last.cell)
    matrices = np.array([seen.values.reshape(-1, *seen.values.shape[-2:]) for seen in readings])
    shifted = matrices * 10 ** (shifts_db[:, None, None] / 20) + 0j
    return costs_of(objective, shifted, last.tasks, last.cell)


def is_better(new: Observation, old: Observation, objective: str, by_db: float = 0.0) -> bool:
    """Tell whether the new reading beats the old by more than `by_db`.

    A tie keeps the old: a saturated meter reads both alike, whichever is better.
    """
    new_cost, old_cost = costs([new, old], objective, np.array([by_db, 0]))
    return bool(new_cost < old_cost)


@dataclass(frozen=True)
class Comparison:
    """The comparison of two patterns, within a round's budget.

    A *block* is a run of readings of one pattern, as a range of places in the log's record.
    """

    log: Log
    objective: str
    checks: int  # the least readings of each pattern
    readings: int  # the budget of the whole round, of which the log has used some

    @property
    def needed(self) -> int:
        """The readings that a round should keep back for one pass."""
        meter = self.log.meter
        per_pattern = meter.delay_readings + _settling_readings(meter) + self._block_length(meter)
        affordable = min(per_pattern, self.readings // 5)
        return 2 * max(affordable, self.checks)

    def run(self, old: Ints, new: Ints, predict_dbm: Predictor | None = None) -> Probing[Compared]:
        """Measure both patterns. Raises ProbingFailed if one of them gets no usable reading."""
        log = self.log
        meter = log.meter
        # The record tells patterns apart by identity.
        old = log.record.known(old)
        new = log.record.known(new)
        blocks: list[range] = []
        for pass_number in range(MAX_PASSES):
            room = (self.readings - log.asked) // 2  # for each pattern
            silences = len(log.record.silenced)
            order = (new, old) if pass_number % 2 == 0 else (old, new)
            for states in order:
                block = yield from self._read_block(states, room)
                blocks.append(block)

            before = self._measured(old, blocks, meter, predict_dbm)
            after = self._measured(new, blocks, meter, predict_dbm)
            silenced = log.record.silenced[silences:]
            if before is None and after is not None and sum(p is old for p in silenced) > 1:
                return Compared(None, after, True)

            # A phone may have dropped for the pattern before, so such a pass is worth another.
            is_spent = self.readings - log.asked < self.needed and not silenced
            is_last = pass_number == MAX_PASSES - 1 or is_spent
            if before is not None and after is not None:
                improved = self._is_improved(before, after, meter)
                if improved is not None or is_last:
                    return Compared(before, after, bool(improved))
            if is_last:
                break
        raise ProbingFailed("no usable reading came to compare the new pattern with the old")

    def _is_improved(self, old: Measured, new: Measured, meter: Meter) -> bool | None:
        """Tell whether the new pattern wins. None is a close call."""
        if np.array_equal(old.states, new.states):
            return True
        error_db = math.hypot(old.error_db, new.error_db)
        tolerated_db = max(TOLERATED_LOSS_DB, meter.noise_db)
        margin_db = max(CONFIDENCE_SIGMAS * error_db - tolerated_db, 0)
        if is_better(new.mean, old.mean, self.objective, margin_db):
            return True
        if is_better(new.mean, old.mean, self.objective, -error_db):
            return None
        return False

    def _read_block(self, states: Ints, room: int) -> Probing[range]:
        """Hold a pattern for at most `room` readings. Return those after the meter has settled."""
        meter = self.log.meter
        usable = max(room - meter.delay_readings, 1)
        settling = _settling_readings(meter)
        # If room is short, settling gets no more than half of it.
        count = min(self._block_length(meter), max(usable - settling, (usable + 1) // 2))
        places = yield from self.log.hold_for(states, min(settling + count, usable))
        return places[-count:]

    def _block_length(self, meter: Meter) -> int:
        """Return the readings of each pattern after which one that is 1 dB better would win."""
        wanted_error_db = (1 + max(TOLERATED_LOSS_DB, meter.noise_db)) / CONFIDENCE_SIGMAS / 2**0.5
        most = MAX_PASS_SHARE * self.readings / 2
        count = self.checks
        while _standard_error_db(meter, count) > wanted_error_db and count < most:
            count += 1
        return count

    def _measured(
        self, states: Ints, blocks: list[range], meter: Meter, predict_dbm: Predictor | None
    ) -> Measured | None:
        """Return a pattern's readings in all blocks, less outliers, or None if it has none."""
        record = self.log.record
        readings: list[Observation] = []
        for block in blocks:
            probed, _ = record.raw[block[-1]]
            if probed is states:
                readings += record.shown(block, meter)
        if not readings:
            return None

        levels_dbm = np.array([seen.power_dbm.max() for seen in readings])
        votes_dbm = list(levels_dbm)
        if len(votes_dbm) % 2 == 0:  # the fit's prediction breaks a tie
            votes_dbm.append(levels_dbm[0] if predict_dbm is None else predict_dbm(states).max())
        middle_dbm = levels_dbm[np.abs(levels_dbm - np.median(votes_dbm)).argmin()]
        gaps_db = np.abs(levels_dbm - middle_dbm) - 3 * meter.error_db()
        agreeing = [seen for seen, gap in zip(readings, gaps_db, strict=True) if gap < LEAP_DB]
        return Measured(states, agreeing, self.log.reading_error_db() / math.sqrt(len(agreeing)))


def _standard_error_db(meter: Meter, readings: int) -> float:
    """Return the error of the mean of so many readings, taken as independent.

    Noise that enters after a meter's average would partly cancel. Noise that enters before it
    would not, and readings do not tell which it is.
    """
    return meter.error_db() / math.sqrt(readings)


def _settling_readings(meter: Meter) -> int:
    """Return the readings to skip while the meter's average forgets the pattern before."""
    return round(SETTLING_TIME_CONSTANTS * meter.memory / (1 - meter.memory))
