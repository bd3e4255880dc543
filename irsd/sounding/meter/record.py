"""A probing's raw readings, and what they show of each pattern through a given meter.

A reading's *place* is its index among the raw ones. A late meter shows, at one place, the pattern
that was on at an earlier one.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.outliers import without_spikes
from irsd.sounding.probing import Answer, Observation, Probe, Probing, ProbingFailed

# A pattern, with the mean of its readings.
Entry: TypeAlias = tuple[Ints, Observation]
# The readings that were taken while one pattern stayed on.
Hold: TypeAlias = list[Observation]

# How often a pattern is tried. A board's reset can spoil two readings in a row.
ATTEMPTS = 3
# A tracker's record is cut back once it has so many readings that it no longer needs.
SPARE_READINGS = 48


class CutsOff(ProbingFailed):
    """A pattern cannot be held, since a phone drops its link under it."""


class Shown(NamedTuple):
    """A pattern, an undone reading of it at the time when it was on, and that reading's noise."""

    states: Ints
    seen: Observation
    noise_db: float


class Record:
    """Takes readings and keeps them. Equal patterns are one array here, so `is` compares them.

    On a surface so small that a fit needs the same pattern in several rows, it `merges` none.
    """

    def __init__(self, merges: bool = True) -> None:
        self.raw: list[tuple[Ints, Observation | None]] = []  # None for a reading that is lost
        self.silenced: list[Ints] = []  # the patterns of the probes that found a device silent
        self._merges = merges
        self._patterns: dict[bytes, Ints] = {}
        # By the meter and the readings' places. So an entry stays the same object while it holds.
        self._entries: dict[tuple[Meter, tuple[int, ...]], Entry] = {}

    @property
    def last(self) -> Observation | None:
        """The last reading that was not lost."""
        return next((seen for _, seen in reversed(self.raw) if seen is not None), None)

    def known(self, states: Ints) -> Ints:
        """Return the array that stands for that pattern here."""
        if not self._merges:
            return states
        return self._patterns.setdefault(_key(states), states)

    def take(self, probe: Probe, wait_s: float = 0.0) -> Probing[Answer]:
        """Read once the pattern has been on for `wait_s`."""
        states = self.known(probe.states)
        pause_s = max(probe.pause_s, wait_s - self._settled_s(states))
        answer: Answer = yield probe._replace(states=states, pause_s=pause_s)
        newest_first = reversed(range(len(self.raw)))
        heard = (place for place in newest_first if self.raw[place][1] is not None)
        self.forget(itertools.islice(heard, answer.retracts))
        if answer.silence is not None:
            self.silenced.append(states)
        if probe.listen:
            self.raw.append((states, answer.seen))
        return answer

    def hold(
        self, states: Ints, readings: int, wait_s: float = 0.0, seconds: float = 0.0
    ) -> Probing[Hold]:
        """Return so many sound readings in a row, and more until they span `seconds`.

        The first comes after a pause of `wait_s`, even if the pattern was on already.
        Raises ProbingFailed if a board resets in every attempt, and CutsOff if a device falls
        silent.
        """
        taken: Hold = []
        resets = 0
        while len(taken) < readings or taken[-1].time_s < taken[0].time_s + seconds:
            answer = yield from self.take(Probe(states, pause_s=0.0 if taken else wait_s))
            if answer.silence is not None:
                raise CutsOff("a device falls silent under a pattern that is held")
            if answer.retracts and taken:
                taken = []
                resets += 1
                if resets == ATTEMPTS:
                    raise ProbingFailed("a board does not keep its pattern")
            elif answer.seen is not None:
                taken.append(answer.seen)
        return taken

    def forget(self, places: Iterable[int]) -> None:
        """Count those readings as lost."""
        for place in places:
            states, _ = self.raw[place]
            self.raw[place] = (states, None)

    def interrupt(self) -> None:
        """Note that other probes came between, which a late meter would still show."""
        if self.raw:
            self.raw.append((self.raw[-1][0], None))

    def entries(self, meter: Meter, whole: bool = True) -> list[Entry]:
        """Return each pattern with its mean reading. A `whole` one is owed no further reading."""
        lag = meter.delay_readings
        entries = [self._entry(meter, tuple(places)) for places in self._by_pattern(meter)]
        if whole and lag and entries:
            next_shown, _ = self.raw[-lag]
            last_shown, _ = entries[-1]
            if next_shown is last_shown:
                entries.pop()
        return entries

    def repeat_scatter_db(self, meter: Meter) -> float:
        """Return the standard deviation among undone readings of the same patterns, or 0."""
        squares = 0.0
        degrees_of_freedom = 0
        for places in self._by_pattern(meter):
            if len(places) > 1:
                levels_dbm = [self._undone(meter, place).power_dbm.max() for place in places]
                kept_dbm = without_spikes(np.array(levels_dbm))
                squares += len(kept_dbm) * float(kept_dbm.var())
                degrees_of_freedom += len(kept_dbm) - 1
        return math.sqrt(squares / max(degrees_of_freedom, 1))

    def shown(self, places: range, meter: Meter) -> list[Observation]:
        """Return the undone readings at those places that show the pattern of the last."""
        states, _ = self.raw[places[-1]]
        return [
            self._undone(meter, place)
            for place in self._showing(meter, places[0])
            if place in places and self.raw[place - meter.delay_readings][0] is states
        ]

    def newest(self, meter: Meter) -> Shown | None:
        """Return what the last reading shows, and drop those that no later one can need."""
        needed = meter.stale_readings + 2
        if len(self.raw) > needed + SPARE_READINGS:
            self.raw = self.raw[-needed:]
            self._patterns = {_key(states): states for states, _ in self.raw}
        place = next(self._showing(meter, len(self.raw) - 1), None)
        if place is None:
            return None
        states, when_on = self.raw[place - meter.delay_readings]
        _, seen = self.raw[place]
        assert when_on is not None and seen is not None

        # An average that has settled needs no undoing, which would only add noise.
        recent = self.raw[-meter.stale_readings - 1 :]
        noise_db = meter.noise_db
        if len(recent) <= meter.stale_readings or any(on is not states for on, _ in recent):
            seen = self._undone(meter, place)
            noise_db = meter.error_db()
        return Shown(states, replace(seen, time_s=when_on.time_s), noise_db)

    def reading_s(self) -> float:
        """Return the usual time from one reading of a held pattern to the next."""
        gaps_s = [
            later.time_s - seen.time_s
            for (on, seen), (states, later) in itertools.pairwise(self.raw)
            if on is states and seen and later
        ]
        return float(np.median(gaps_s or [0]))

    def probe_s(self) -> float:
        """Return the time that a new pattern and its reading take, less any wait between them."""
        gaps_s = [
            later.time_s - seen.time_s - later.settled_s
            for (on, seen), (states, later) in itertools.pairwise(self.raw)
            if on is not states and seen and later
        ]
        return max(float(np.median(gaps_s or [0])), 0.0)

    def _settled_s(self, states: Ints) -> float:
        """Return for how long a pattern is known to have been on."""
        if not self.raw:
            return 0.0
        on, seen = self.raw[-1]
        return seen.settled_s if on is states and seen is not None else 0.0

    def _by_pattern(self, meter: Meter) -> list[list[int]]:
        """Return the places of the readings that show each pattern."""
        places_by_pattern: dict[int, list[int]] = {}
        for place in self._showing(meter, 0):
            states, _ = self.raw[place - meter.delay_readings]
            places_by_pattern.setdefault(id(states), []).append(place)
        return list(places_by_pattern.values())

    def _entry(self, meter: Meter, places: tuple[int, ...]) -> Entry:
        if (meter, places) not in self._entries:
            states, _ = self.raw[places[0] - meter.delay_readings]
            mean = meter.merged([self._undone(meter, place) for place in places])
            self._entries[meter, places] = (states, mean)
        return self._entries[meter, places]

    def _undone(self, meter: Meter, place: int) -> Observation:
        _, seen = self.raw[place]
        assert seen is not None
        if not meter.memory:
            return seen
        _, before = self.raw[place - 1]
        assert before is not None
        return meter.undone(seen, before)

    def _showing(self, meter: Meter, first: int) -> Iterator[int]:
        """Yield the places, from the `first` on, of the readings that are known to show a pattern.

        That takes every reading since the pattern was on, and for an average the one before.
        """
        lag = meter.delay_readings
        needed_before = max(lag, 1 if meter.memory else 0)
        for place in range(max(first, needed_before), len(self.raw)):
            _, when_on = self.raw[place - lag]
            if when_on is None or not meter.has_settled(when_on):
                continue
            if all(seen is not None for _, seen in self.raw[place - needed_before : place + 1]):
                yield place


def _key(states: Ints) -> bytes:
    return states.astype(np.int8).tobytes()
