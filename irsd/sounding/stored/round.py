"""A round among stored patterns: search, repeat the leaders, and compare the best with the old."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from irsd.model.cell import Device
from irsd.model.values import Floats
from irsd.sounding.plan import FEW_READINGS
from irsd.sounding.probing import Observation, Probing, ProbingFailed
from irsd.sounding.rounds import warm_start as warm
from irsd.sounding.rounds.comparison import Comparison, costs
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.rounds.round import FIRST_PROBES, Round
from irsd.sounding.rounds.verdict import POWER_CONTROL, NoDevice
from irsd.sounding.stored.likeness import Likeness, likeness_of
from irsd.sounding.stored.search import as_measured, most_promising, usual_reading

# All are tuned. Leaders get that share of the readings, and are repeated while they are within
# so many standard errors of the best.
LEADERS_SHARE, LEADER_SIGMAS, MOST_REPEATS = 1 / 20, 1.5, 8
# A meter is tested only on such a step, since ripple on a floor is not worth a search's readings.
TEST_CONTRAST_DB = 5.0
# A later round's comparison may show no contrast. So unless a reading is so far above the first
# ones, it keeps so many for the test for a beam.
SURE_RISE_DB, BEAM_TEST_READINGS = 8.0, 8
COMPARED_SHARE = 1 / 6  # at most, of the readings beyond the fewest


class StoredRound(Round):
    """It fits no channel, and never probes the old pattern unless that is a stored one."""

    def run(self) -> Probing[Outcome]:
        assert self._plan.stored is not None
        stored = self._stored = self._plan.stored
        self._likeness: Likeness = yield from self._timed(
            partial(likeness_of, stored, self._codebook, tuple(self._plan.panels))
        )
        self.log.least_contrast_db, self._tried = TEST_CONTRAST_DB, Counter[int]()
        self._old = stored.place(self._before)
        if self._old is not None:
            yield from self._probe(self._old)
        return (yield from super().run())

    def _whole(self) -> Probing[Outcome]:
        if self._old is None and self._stored.has_states:
            first = np.random.default_rng(self._seed).choice(self._stored.distinct)
            yield from self._probe(int(first))
        yield from self._search()
        outcome = yield from self._finish()
        self.warm_start = warm.WarmStart(None, (), outcome.winner, outcome.others)
        return outcome

    @property
    def _comparison(self) -> Comparison:
        return Comparison(self.log, self._objective, 1, self.readings)

    def _left(self) -> int:
        most = 2 + int(COMPARED_SHARE * max(self._plan.readings - FEW_READINGS, 0))
        kept = min(self._comparison.needed, most) + self.log.meter.delay_readings
        levels_dbm = [seen.power_dbm for _, seen in self.log.record.raw if seen] or [np.zeros(1)]
        rises_db = np.max(levels_dbm, axis=0) - np.median(levels_dbm[:FIRST_PROBES], axis=0)
        if rises_db.max() < SURE_RISE_DB and self._start and self.readings >= 2 * FEW_READINGS:
            kept += BEAM_TEST_READINGS * (self.log.hold + self.log.meter.delay_readings)
        return self.readings - kept - self.log.asked

    def _searchable(self) -> int:
        return self._left() - int(LEADERS_SHARE * min(self.readings, 256)) * self.log.hold

    def _measured(self) -> list[tuple[int, Observation]]:
        return [(self._stored.place(states) or 0, seen) for states, seen in self.log.entries_so_far]

    def _probe(self, place: int) -> Probing[None]:
        self._tried[place] += 1
        yield from self.log.probe(self._stored.pattern(place), max(self._left(), 1))

    def _done(self, measured: list[tuple[int, Observation]]) -> set[int]:
        """A pattern whose reading was lost, or came before the meter had settled, gets one more."""
        owed = self.log.record.raw[-self.log.meter.delay_readings - 1 :]
        done = {place for place, count in self._tried.items() if count > 1}
        return (
            done
            | {place for place, _ in measured}
            | {self._stored.place(states) or 0 for states, _ in owed}
        )

    def _in_turn(self, places: Iterable[int]) -> Probing[None]:
        done = self._done(self._measured())
        for place in places:
            if self._searchable() > 0 and place not in done:
                done.add(place)
                yield from self._probe(place)

    def _warm(self, start: warm.WarmStart) -> Probing[Outcome | None]:
        """Try only the neighbours of a pattern that reads as it did. None: more has changed."""
        is_same = np.array_equal(start.winner.states, self._before) and self._stored.has_states
        if (old := self._old) is None or not is_same:
            return None
        yield from self.log.flush()
        measured, within_db = self._measured(), warm.SHORT_DB + 2 * self._noise_db
        if not measured or not start.is_near(measured[0][1].power_dbm, within_db):
            return None
        self.readings = min(warm.READINGS * self.log.hold, self.readings // 2)
        far = self._stored.distinct[:: max(len(self._stored.distinct) // 4, 1)]
        yield from self._in_turn([*self._likeness.neighbours(old), *far.tolist()])
        try:
            outcome = yield from self._finish()
        except NoDevice:
            return None
        gain_db = np.max(outcome.winner.power_dbm - start.winner.power_dbm)
        return outcome if gain_db < warm.FADED_DB else None

    def _search(self) -> Probing[None]:
        distinct = self._stored.distinct
        room = self._searchable() // self.log.hold
        if not self._stored.has_states:
            count = min(max(room - room // 8, 1), len(distinct))
            yield from self._in_turn(distinct[np.arange(count) * len(distinct) // count].tolist())
            best = self._ranked(self._measured(), 0.0)[0]
            yield from self._in_turn(sorted(distinct.tolist(), key=lambda n: abs(n - best)))
        while self._stored.has_states and self._searchable() > 0:
            measured = self._measured()
            aimed = _for_one_in_turn(measured, self._objective)
            known = (aimed, self._done(measured), self._objective, self._noise_db)
            place = yield from self._timed(partial(most_promising, self._likeness, *known))
            if place is None:
                break
            yield from self._probe(place)

    def _errors_db(self, measured: list[tuple[int, Observation]]) -> Floats:
        counts = Counter(self._stored.place(states) for states, seen in self.log.record.raw if seen)
        own = np.array([counts[place] for place, _ in measured])
        return np.asarray(self._noise_db / np.sqrt(np.maximum(own / self.log.hold, 1)))

    def _ranked(self, measured: list[tuple[int, Observation]], sigmas: float) -> list[int]:
        """Return the places, best first, if each were so many standard errors worse."""
        if not measured:
            raise ProbingFailed(f"none of {self.log.asked} probes got a usable reading")
        shifts_db = sigmas * self._errors_db(measured)
        own = costs([seen for _, seen in measured], self._objective, shifts_db)
        return [measured[n][0] for n in np.argsort(own, kind="stable")]

    def _repeat_leaders(self) -> Probing[None]:
        """A leader that was read once may be a spike, so it is read again too."""
        while self._left() > 0:
            yield from self.log.flush()
            measured = self._measured()
            surest, hopeful = (self._ranked(measured, s * LEADER_SIGMAS) for s in (1, -1))
            rivals = hopeful[: hopeful.index(surest[0]) + 2]
            if hopeful[0] == surest[0] and self._tried[surest[0]] > 2:
                rivals = [place for place in rivals if self._tried[place] < 3]
            rivals = [place for place in rivals if self._tried[place] < MOST_REPEATS]
            if not rivals or self._left() <= 0:
                return
            yield from self._probe(min(rivals[:2], key=self._tried.__getitem__))

    def _finish(self) -> Probing[Outcome]:
        yield from self._repeat_leaders()
        yield from self.log.flush()
        self.stage, measured, old = "comparing", self._measured(), self._old
        ranked, readings = self._ranked(measured, 1.0), [seen for _, seen in measured]
        levels_dbm = {place: seen.power_dbm for place, seen in measured}
        has_rival = old not in (None, ranked[0])  # or the weakest shows whether the best is a beam
        rival = old if old is not None and has_rival else ranked[-1]
        first, second = map(self._stored.pattern, (rival, ranked[0]))
        before, after, improved = yield from self._comparison.run(
            first,
            second,
            lambda states: levels_dbm.get(self._stored.place(states) or 0, readings[0].power_dbm),
        )
        winner = after if (improved := improved or not has_rival) else before
        others, spread_db = self.log.entries_so_far, np.std(list(levels_dbm.values()), axis=0).max()
        is_clear = len(others) <= 3 or after.is_far_above(before)
        if not is_clear and not (yield from self._stands_out(winner, others)):
            raise NoDevice(
                f"none of {len(readings)} stored patterns stands out: they differ by "
                f"{spread_db:.1f} dB RMS, and repeats of one by {self.log.meter.noise_db:.1f}. "
                f"{POWER_CONTROL}. `irsd calibrate` tells more"
            )
        reflection = self._codebook.reflection(winner.states)
        channel = as_measured(usual_reading(readings), winner.readings[-1], reflection)
        if self.readings < self._plan.readings:  # it has tried only the neighbours
            others += self._start.others if self._start else []
        former = None if old is None else before if has_rival else after
        return Outcome(None, channel, former, after, improved, self.meter, others)


def _for_one_in_turn(
    measured: list[tuple[int, Observation]], objective: str
) -> list[tuple[int, Observation]]:
    """Give every other probe to one device's own beam, which a later demand may ask for."""
    if len(measured) % 2 == 0 or len((last := measured[-1][1]).devices) == 1:
        return measured
    served = np.flatnonzero(~last.suppressed(objective)).tolist() or [0]
    own = served[len(measured) // 2 % len(served)]
    devices = [
        replace(device, task_bits=Device.task_bits * (k == own), weight=1.0)
        for k, device in enumerate(last.devices)
    ]
    return [*measured[:-1], (measured[-1][0], replace(last, devices=devices))]
