"""A round of sounding among stored patterns, which finds the best one by measuring alone.

It searches, reads the leading patterns again, and compares the best with the one that was on.
A pattern's *place* is its index among the stored ones.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from irsd.model.cell import Device
from irsd.model.stored import StoredPatterns
from irsd.model.values import Floats, Ints
from irsd.sounding.meter.record import Entry
from irsd.sounding.plan import FEW_READINGS
from irsd.sounding.probing import Observation, Probing, ProbingFailed
from irsd.sounding.rounds import warm_start as warm
from irsd.sounding.rounds.comparison import Comparison, costs
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.rounds.round import Round
from irsd.sounding.rounds.verdict import FIRST_PROBES, POWER_CONTROL, NoDevice
from irsd.sounding.stored.likeness import Likeness, likeness_of
from irsd.sounding.stored.search import as_measured, most_promising, usual_reading

# All are tuned.
LEADERS_SHARE = 1 / 20  # of the readings, which are kept for reading the leaders again
LEADER_SIGMAS = 1.5  # standard errors: a leader is read again while it is so near the best
MOST_REPEATS = 8  # of one leader
# A later round's comparison may show no contrast, so readings are kept to test for a beam.
BEAM_TEST_READINGS = 8
SURE_RISE_DB = 8.0  # a reading so far above the first ones makes that test needless
COMPARED_SHARE = 1 / 6  # at most, of the readings beyond the fewest

# Readings, each with its pattern's place.
_Readings = list[tuple[int, Observation]]


class StoredRound(Round):
    """A round that fits no channel, and never probes the old pattern unless that is stored."""

    def run(self) -> Probing[Outcome]:
        """Go on as any round does."""
        self._probe_counts: Counter[int] = Counter()  # by place
        self._old_place = self._stored.place(self._before)
        return (yield from super().run())

    @property
    def _stored(self) -> StoredPatterns:
        assert self._plan.stored is not None
        return self._plan.stored

    @cached_property
    def _likeness(self) -> Likeness:
        """It takes a while, so the first use should be in a `Work`."""
        return likeness_of(self._stored, self._codebook, tuple(self._plan.panels))

    def _scout(self, entries: list[Entry], noise_db: float) -> Probing[Sequence[Ints]]:
        """Return the next stored pattern of a search, or none once all have been read."""
        measured = [(self._place(states), reading) for states, reading in entries]
        tried = {place for place, _ in measured}
        place: int | None
        if measured and self._stored.has_states:
            place = yield from self._most_promising(measured, tried, noise_db)
        else:
            shuffled = np.random.default_rng(self._seed).permutation(self._stored.distinct).tolist()
            old_place = self._stored.place(self._before)
            in_order = shuffled if old_place is None else [old_place, *shuffled]
            place = next((place for place in in_order if place not in tried), None)
        return [] if place is None else [self._stored.pattern(place)]

    def _most_promising(
        self, measured: _Readings, tried: set[int], noise_db: float
    ) -> Probing[int | None]:
        def choose() -> int | None:
            favoured = _favouring_one_device(measured, self._objective)
            return most_promising(self._likeness, favoured, tried, self._objective, noise_db)

        return self._timed(choose)

    def _run_cold(self) -> Probing[Outcome]:
        """Search among all patterns, from the old one if that is stored."""
        if self._old_place is not None and self._old_place not in self._searched(self._measured()):
            yield from self._probe_place(self._old_place)
        if self._stored.has_states:
            yield from self._search_by_likeness()
        else:
            yield from self._search_by_order()
        outcome = yield from self._finish()
        self.warm_start = warm.WarmStart(None, (), outcome.winner, outcome.others)
        return outcome

    def _run_warm(self, start: warm.WarmStart) -> Probing[Outcome | None]:
        """Try only the neighbours of a pattern that reads as it did. None: more has changed."""
        if self._old_place is None or not self._stored.has_states:
            return None
        if not np.array_equal(start.winner.states, self._before):
            return None
        yield from self._probe_place(self._old_place)
        yield from self.log.flush()
        measured = self._measured()
        within_db = warm.MAX_SHORTFALL_DB + 2 * self._noise_db
        if not measured or not start.is_near(measured[0][1].power_dbm, within_db):
            return None

        self.readings = min(warm.READINGS * self.log.hold, self.readings // 2)
        old_place = self._old_place
        neighbours = yield from self._timed(lambda: self._likeness.neighbours(old_place))
        far = self._stored.distinct[:: max(len(self._stored.distinct) // 4, 1)]
        yield from self._probe_in_turn([*neighbours, *far.tolist()])
        try:
            outcome = yield from self._finish()
        except NoDevice:
            return None
        gain_db = np.max(outcome.winner.power_dbm - start.winner.power_dbm)
        return outcome if gain_db < warm.FADED_DB else None

    @property
    def _comparison(self) -> Comparison:
        return Comparison(self.log, self._objective, 1, self.readings)

    def _readings_left(self) -> int:
        """Return the readings that are left, without those kept for the final comparison."""
        most_compared = 2 + int(COMPARED_SHARE * max(self._plan.readings - FEW_READINGS, 0))
        kept = min(self._comparison.needed, most_compared) + self.log.meter.delay_readings
        is_later_round = self._start is not None
        if is_later_round and self.readings >= 2 * FEW_READINGS and self._rise_db() < SURE_RISE_DB:
            kept += BEAM_TEST_READINGS * (self.log.hold + self.log.meter.delay_readings)
        return self.readings - kept - self.log.asked

    def _rise_db(self) -> float:
        """Return how far the strongest reading of any device is above its first ones."""
        levels_dbm = [reading.power_dbm for _, reading in self.log.record.raw if reading]
        if not levels_dbm:
            return 0.0
        rises_db = np.max(levels_dbm, axis=0) - np.median(levels_dbm[:FIRST_PROBES], axis=0)
        return float(rises_db.max())

    def _left_for_search(self) -> int:
        return self._readings_left() - int(LEADERS_SHARE * min(self.readings, 256)) * self.log.hold

    def _place(self, states: Ints) -> int:
        return self._stored.place(states) or 0

    def _measured(self) -> _Readings:
        return [(self._place(states), reading) for states, reading in self.log.entries_so_far]

    def _probe_place(self, place: int) -> Probing[None]:
        self._probe_counts[place] += 1
        yield from self._probe(self._stored.pattern(place), max(self._readings_left(), 1))

    def _searched(self, measured: _Readings) -> set[int]:
        """Return the places that the search need not probe.

        A pattern whose reading was lost, or came before the meter had settled, gets one more try.
        """
        read = {place for place, _ in measured}
        tried_twice = {place for place, count in self._probe_counts.items() if count > 1}
        latest = self.log.record.raw[-self.log.meter.delay_readings - 1 :]
        awaited = {self._place(states) for states, _ in latest}
        return read | tried_twice | awaited

    def _probe_in_turn(self, places: Iterable[int]) -> Probing[None]:
        """Probe those that have not been searched, for as long as readings are left."""
        searched = self._searched(self._measured())
        for place in places:
            if self._left_for_search() > 0 and place not in searched:
                searched.add(place)
                yield from self._probe_place(place)

    def _search_by_order(self) -> Probing[None]:
        """Search patterns that are known only by name: evenly, and then around the best."""
        distinct = self._stored.distinct
        probes = self._left_for_search() // self.log.hold
        count = min(max(probes - probes // 8, 1), len(distinct))
        evenly_spaced = distinct[np.arange(count) * len(distinct) // count]
        yield from self._probe_in_turn(evenly_spaced.tolist())
        best = self._ranked(self._measured(), 0.0)[0]
        nearest_first = sorted(distinct.tolist(), key=lambda place: abs(place - best))
        yield from self._probe_in_turn(nearest_first)

    def _search_by_likeness(self) -> Probing[None]:
        """Search patterns whose states are known: always the most promising one next."""
        if not self._probe_counts and not self._measured():
            first = np.random.default_rng(self._seed).choice(self._stored.distinct)
            yield from self._probe_place(int(first))
        while self._left_for_search() > 0:
            measured = self._measured()
            searched = self._searched(measured)
            place = yield from self._most_promising(measured, searched, self._noise_db)
            if place is None:
                break
            yield from self._probe_place(place)

    def _standard_errors_db(self, measured: _Readings) -> Floats:
        raw = self.log.record.raw
        counts = Counter(self._stored.place(states) for states, reading in raw if reading)
        holds = np.array([counts[place] for place, _ in measured]) / self.log.hold
        return np.asarray(self._noise_db / np.sqrt(np.maximum(holds, 1)))

    def _ranked(self, measured: _Readings, sigmas: float) -> list[int]:
        """Return the places, best first, if each were so many standard errors worse."""
        if not measured:
            raise ProbingFailed(f"none of {self.log.asked} probes got a usable reading")
        shifts_db = sigmas * self._standard_errors_db(measured)
        shifted_costs = costs([reading for _, reading in measured], self._objective, shifts_db)
        places = [place for place, _ in measured]
        return [places[index] for index in np.argsort(shifted_costs, kind="stable")]

    def _repeat_leaders(self) -> Probing[None]:
        """Read the best patterns again until one leads surely. One reading may be a spike."""
        counts = self._probe_counts
        while self._readings_left() > 0:
            yield from self.log.flush()
            measured = self._measured()
            surest = self._ranked(measured, LEADER_SIGMAS)[0]
            by_hope = self._ranked(measured, -LEADER_SIGMAS)
            leaders = by_hope[: by_hope.index(surest) + 2]
            is_decided = by_hope[0] == surest and counts[surest] > 2
            most_repeats = 3 if is_decided else MOST_REPEATS
            leaders = [place for place in leaders if counts[place] < most_repeats]
            if not leaders or self._readings_left() <= 0:
                return
            yield from self._probe_place(min(leaders[:2], key=lambda place: counts[place]))

    def _finish(self) -> Probing[Outcome]:
        """Compare the best pattern with the old one. Raise `NoDevice` if none stands out."""
        yield from self._repeat_leaders()
        yield from self.log.flush()
        self.stage = "comparing"
        measured = self._measured()
        ranked = self._ranked(measured, 1.0)
        readings = [reading for _, reading in measured]
        levels_dbm = {place: reading.power_dbm for place, reading in measured}

        def expected_dbm(states: Ints) -> Floats:
            return levels_dbm.get(self._place(states), readings[0].power_dbm)

        # If the old pattern is no rival, the weakest shows whether the best is a beam.
        rival_place = ranked[-1]
        old_is_rival = False
        if self._old_place is not None and self._old_place != ranked[0]:
            rival_place = self._old_place
            old_is_rival = True
        rival, best, has_won = yield from self._comparison.run(
            self._stored.pattern(rival_place), self._stored.pattern(ranked[0]), expected_dbm
        )
        improved = has_won or not old_is_rival
        winner = best if improved or rival is None else rival

        others = self.log.entries_so_far
        is_clear = len(others) <= 3 or rival is None or best.is_far_above(rival)
        if not is_clear and not (yield from self._stands_out(winner, others)):
            spread_db = np.std(list(levels_dbm.values()), axis=0).max()
            raise NoDevice(
                f"none of {len(readings)} stored patterns stands out: they differ by "
                f"{spread_db:.1f} dB RMS, and repeats of one by {self.log.meter.noise_db:.1f}. "
                f"{POWER_CONTROL}. `irsd calibrate` tells more"
            )

        reflection = self._codebook.reflection(winner.states)
        channel = as_measured(usual_reading(readings), winner.readings[-1], reflection)
        tried_only_neighbours = self.readings < self._plan.readings
        if tried_only_neighbours and self._start is not None:
            others += self._start.others
        old = None
        if self._old_place is not None:
            old = rival if old_is_rival else best
        return Outcome(None, channel, old, best, improved, self.meter, others)


def _favouring_one_device(measured: _Readings, objective: str) -> _Readings:
    """Give every other probe to one device's beam in turn, which a later demand may ask for.

    The search takes its aims from the last reading, so there only that device gets a task.
    """
    if len(measured) % 2 == 0:
        return measured
    last_place, last = measured[-1]
    if len(last.devices) == 1:
        return measured
    served = np.flatnonzero(~last.suppressed(objective)).tolist() or [0]
    favoured = served[len(measured) // 2 % len(served)]
    devices = [
        replace(device, task_bits=Device.task_bits if index == favoured else 0.0, weight=1.0)
        for index, device in enumerate(last.devices)
    ]
    return [*measured[:-1], (last_place, replace(last, devices=devices))]
