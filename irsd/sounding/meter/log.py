"""Takes a probing's readings, and between them tests the meter: a pattern is read again."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from irsd.model.values import Ints
from irsd.sounding.meter.belief import Belief
from irsd.sounding.meter.model import USUAL_NOISE_DB, Meter
from irsd.sounding.meter.record import Entry, Record
from irsd.sounding.meter.settling import WAITS_S, Settling
from irsd.sounding.plan import Mode
from irsd.sounding.probing import Observation, Probe, Probing

# All are tuned. While the meter is in doubt, a test follows every so many probes. A meter with a
# flaw is tested now and then all along. Tests take no more than that share of the readings.
TEST_EVERY, RETEST_EVERY, TEST_SHARE = 2, 8, 0.2
# A test is of the pattern that has read most unlike the last, if they are so many times the
# noise apart, or so many dB.
LEAST_CONTRAST, AMPLE_CONTRAST_DB = 4.0, 5.0
FIRST_HELD_TEST, HELD_READINGS = 3, 3
LEAST_SCATTER = 1.5  # of the patterns, over the noise
FIRST_SHARE, GOOD_NOISE_DB = 0.1, 0.5  # that share of the readings tests as if the noise were so
# A wait is given up after so many probes with no contrast, or so many tests that prove nothing.
FLAT_PROBES, FRUITLESS_TESTS = 5, 6
# A long lag shows as a start at which readings step by no more than this, and the longest as
# readings that later spread by that much more.
QUIET_DB, SPREAD_DB = 2.0, 4.0
REFUTED_NOISE = 2.0  # times those steps
# A probe is held until its undone reading is this good, if that leaves so many probes.
GOOD_ERROR_DB, FEWEST_PROBES = 1.5, 64
# The noise that a flaw may leave. Tuned on failed rounds: a true average under a quiet meter left
# at most 0.9 dB, and the one that a walker passed for 1.4 or more. Other seeds have come closer.
EXPLAINED_NOISE_DB = 1.2
RESTLESS_DB = 2.5  # more than the noisiest meter that a round allows for


class _Test(NamedTuple):
    place: int
    expected_dbm: float
    wait_s: float


class Log:
    """`readings` is the budget, of which up to `spare` may go on tests.

    It takes over what an `earlier` log knows of the meter. A test needs `least_contrast_db`.
    """

    def __init__(
        self, mode: Mode, readings: int, spare: float = math.inf, earlier: "Log | None" = None
    ) -> None:
        self.record, self.tests, self.least_contrast_db = Record(), 0, 0.0
        self._mode, self._readings = mode, readings
        self._most = min(spare, TEST_SHARE * readings)
        self._spare, self._ever_spare = self._most, spare
        self._earlier: Belief | None = earlier.belief if earlier else None
        self._settling: Settling = Settling(earlier._settling if earlier else None)
        self.belief: Belief = self._believe()
        self._doubted = {self._settling.is_needed} if self.meter.delay_readings else set()
        self._gap = self._tests_of_wait = 0
        self._tests_of_lag = np.zeros(len(self.belief.lags))
        self._awaited: list[_Test] = []

    @classmethod
    def of_meter(cls, mode: Mode, meter: Meter) -> Self:
        """Return an empty log for another to take over that meter from."""
        log = cls(mode, 0)
        log._settling.assume(meter.delay_s)
        log.belief.assume(meter)
        return log

    @property
    def asked(self) -> int:
        return len(self.record.raw)

    @property
    def meter(self) -> Meter:
        return self.belief.meter

    @property
    def is_guessing(self) -> bool:
        """Whether `meter` has a flaw only because readings do not repeat, as a walker's do not."""
        return self.meter.is_flawed and self.is_restless

    @property
    def is_restless(self) -> bool:
        """Whether readings do not repeat, and no meter is known that explains it."""
        return self.meter.noise_db > (RESTLESS_DB if self.belief.is_sure else EXPLAINED_NOISE_DB)

    @property
    def is_steady(self) -> bool:
        """Whether readings are known to repeat well, as those of a device that stands do."""
        return self.belief.is_sure and self.meter.noise_db <= EXPLAINED_NOISE_DB

    @property
    def cautious(self) -> Meter:
        """The meter with the longest lag that is still plausible."""
        wait_s = max(self._settling.wait_s, 0 if self._settling.is_proven else WAITS_S[1])
        return replace(self.meter, delay_readings=self.belief.longest_lag, delay_s=wait_s)

    @property
    def entries(self) -> list[Entry]:
        return self.record.entries(self._read_through)

    @property
    def entries_so_far(self) -> list[Entry]:
        return self.record.entries(self._read_through, whole=False)

    @property
    def _read_through(self) -> Meter:
        """Readings after a shorter wait count, until that is shown to be too short."""
        return self.meter if self._settling.is_needed else replace(self.meter, delay_s=0)

    @property
    def hold(self) -> int:
        """The readings that each probe gets."""
        meter, hold, most = self.meter, 1, self._readings // FEWEST_PROBES
        while hold < most and meter.error_db(hold) > max(GOOD_ERROR_DB, meter.noise_db):
            hold += 1
        return hold

    @property
    def is_testing(self) -> bool:
        return self._spare >= 1 and (not self.belief.is_sure or self._settling.trial_s is not None)

    def take(self, probe: Probe, wait_s: float = 0.0) -> Probing[None]:
        if (yield from self.record.take(probe, wait_s)):
            self.belief = self._believe()
        elif probe.listen:
            states, seen = self.record.raw[-1]
            self.belief.add(seen, id(states))

    def probe(self, states: Ints, most: int) -> Probing[None]:
        """Measure a pattern with up to so many readings. A late meter shows it in later ones."""
        end, meter = self.asked + most, self.meter
        yield from self._hold(states, min(self.hold, most), meter.delay_s)
        self._gap += 1
        is_flawed = self._spare >= 1 and meter.is_flawed
        every = (1 if meter.delay_s else TEST_EVERY) if self.is_testing else RETEST_EVERY
        if (self.is_testing or is_flawed) and self._gap >= every and self.asked < end:
            yield from self._test(end - self.asked)
        self._review()

    def hold_for(self, states: Ints, count: int, meter: Meter) -> Probing[range]:
        """Wait out that meter's lag, and return the places in the record of so many readings."""
        yield from self._hold(states, meter.delay_readings + count, meter.delay_s)
        return range(self.asked - count, self.asked)

    def flush(self) -> Probing[None]:
        """Take the readings that a late meter still owes."""
        if self.record.raw:
            yield from self.hold_for(self.record.raw[-1][0], 0, self.meter)

    def read(self, states: Ints) -> Probing[Observation | None]:
        """Measure a pattern, and wait for the answer."""
        places = yield from self.hold_for(states, self.hold, self.meter)
        readings = self.record.shown(places, self.meter)
        return self.meter.merged(readings) if readings else None

    def _believe(self) -> Belief:
        belief = Belief(self._mode, self._settling.wait_s, self._earlier)
        for states, seen in self.record.raw:
            belief.add(seen, id(states))
        return belief

    def _hold(self, states: Ints, readings: int, wait_s: float) -> Probing[None]:
        for _ in range(readings):
            yield from self.take(Probe(states), wait_s)

    def _test(self, most: int) -> Probing[None]:
        """Each lag has its turn at choosing the pattern, the likelier ones more often."""
        meter, last, on = self.meter, self.record.last, self.record.raw[-1][0]
        lag = int(np.argmax(self.belief.lags / (1 + self._tests_of_lag) ** 2))
        lag = meter.delay_readings if self.belief.knows_lag else lag
        known = [
            e for e in self.record.levels(replace(meter, delay_readings=lag)) if e[0] is not on
        ]
        if last is None or not known:
            return
        levels_dbm = np.array([level_dbm for _, level_dbm in known])
        apart_db, noise_db = np.abs(levels_dbm - last.power_dbm.max()), self._noise_db()
        if self.tests < FIRST_SHARE * self._readings:  # a flaw that is not known looks like noise
            noise_db = min(noise_db, GOOD_NOISE_DB)
        # Among many readings of noise alone, some are far apart.
        is_noise = len(known) > FLAT_PROBES and levels_dbm.std() < LEAST_SCATTER * noise_db
        least_db = max(min(LEAST_CONTRAST * noise_db, AMPLE_CONTRAST_DB), self.least_contrast_db)
        if is_noise or apart_db.max() <= least_db:
            return
        # An average shows best in a pattern that stays on, so every other test holds its own.
        holds = not self.belief.is_sure and self.tests % 2 and self.tests >= FIRST_HELD_TEST
        states, trial_s = known[apart_db.argmax()][0], None if holds else self._settling.trial_s
        self._tests_of_lag[lag] += 1
        readings = (
            min(max(round(1 / (1 - meter.memory)), HELD_READINGS * holds), most)
            if trial_s is None
            else 1
        )
        wait_s = meter.delay_s if trial_s is None else trial_s
        if self._settling.is_proven and meter.delay_s:
            self._awaited.append(_Test(self.asked, levels_dbm[apart_db.argmax()], wait_s))
        self._gap, self._spare = 0, self._spare - readings
        self._ever_spare -= readings
        self.tests, self._tests_of_wait = self.tests + 1, self._tests_of_wait + 1
        yield from self._hold(states, readings, wait_s)

    def _review(self) -> None:
        settling, meter = self._settling, self.meter
        while self._awaited and self._awaited[0].place + meter.delay_readings < self.asked:
            self._judge(self._awaited.pop(0))
        # A lag in readings may be one in time: all the more if some wait has proved to be needed.
        if meter.delay_readings and settling.is_needed not in self._doubted and self._spare >= 1:
            self._doubted.add(settling.is_needed)
            settling.doubt((meter.delay_readings + 2) * self.record.pace_s(is_held=False))
        elif self._ever_spare >= 1 and (self._is_fruitless() or self._is_refuted()):
            # A lag of a few readings' time would have shown in so many tests.
            shortest_s = WAITS_S[self._tests_of_wait >= FRUITLESS_TESTS]
            settling.climb(shortest_s, self._longest_wait_s(), self._is_refuted())
            self._spare = min(self._most, self._ever_spare)
        elif self.belief.knows_lag:
            settling.is_proven = True
        if settling.wait_s != meter.delay_s:
            self.belief, self._tests_of_wait = self._believe(), 0
            self._gap *= settling.is_proven

    def _is_fruitless(self) -> bool:
        if self._settling.is_proven or self.belief.knows_lag or not self._settling.ladder_s:
            return False
        patience = 1 + self.belief.is_promising
        is_flat = self._gap >= patience * FLAT_PROBES + self.meter.delay_readings
        return is_flat or self._tests_of_wait >= patience * FRUITLESS_TESTS

    def _is_refuted(self) -> bool:
        """Whether no meter explains the tests of a wait that was just climbed to."""
        is_new = (
            0 < self._settling.wait_s in WAITS_S[:-1] and self._tests_of_wait < 2 * FRUITLESS_TESTS
        )
        bar_db = REFUTED_NOISE * max(self._start_db(), USUAL_NOISE_DB)
        return (
            is_new
            and self.belief.least_noise_db > bar_db
            and self._longest_wait_s() > self._settling.wait_s
        )

    def _noise_db(self) -> float:
        """A new wait has few tests of its own to tell the noise, and the start may tell more."""
        start_db = self._start_db() if self.meter.delay_s else 0.0
        return max(self.meter.noise_db, start_db if start_db <= QUIET_DB else 0.0)

    def _start_db(self) -> float:
        """Return the usual step between the first readings. Under a long lag it is the noise."""
        levels_dbm = [seen.power_dbm.max() for _, seen in self.record.raw[:FLAT_PROBES] if seen]
        return float(np.median(np.abs(np.diff(levels_dbm)))) if len(levels_dbm) > 1 else math.inf

    def _longest_wait_s(self) -> float:
        """A device that moves, or is not heard, does not repeat however long one waits."""
        levels_dbm = [seen.power_dbm.max() for _, seen in self.record.raw if seen] or [0]
        start_db = self._start_db()
        is_spread = np.ptp(levels_dbm) > SPREAD_DB * (1 + start_db)
        return WAITS_S[(start_db <= QUIET_DB) * (1 + int(is_spread))]

    def _judge(self, test: _Test) -> None:
        """A test's reading has settled if it has come most of the way from the one before."""
        meter, record = self.meter, self.record
        place = test.place + meter.delay_readings
        if record.is_whole(place - 2, place):
            before, now = (record.undone(meter, at).power_dbm.max() for at in (place - 1, place))
            step_db, is_trial = test.expected_dbm - before, test.wait_s < meter.delay_s
            if abs(step_db) > LEAST_CONTRAST * max(meter.error_db(), self._noise_db()):
                self._settling.tested(test.wait_s, (now - before) / step_db > (0.25, 0.6)[is_trial])
