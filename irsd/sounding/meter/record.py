"""A probing's raw readings, and what they show of each pattern through a given meter."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.probing import Answer, Observation, Probe, Probing

Entry = tuple[Ints, Observation]

SAME_MEMORY = 0.04  # of a step: a smaller change is not worth fitting anew
RECENT = 48  # readings, within which a scene changes little


class Shown(NamedTuple):
    """A pattern, an undone reading of it at the time when it was on, and that reading's noise."""

    states: Ints
    seen: Observation
    noise_db: float


class Record:
    """All readings of a pattern make one entry. Equal patterns are one array here.

    On a surface so small that a fit needs the same pattern in several rows, none `merges`.
    """

    def __init__(self) -> None:
        self.merges = True
        self.raw: list[tuple[Ints, Observation | None]] = []
        self.silenced: list[Ints] = []  # the patterns of the probes that found a device silent
        self._patterns: dict[bytes, Ints] = {}
        self._meter = Meter()
        self._merged: dict[tuple[int, ...], Entry] = {}

    @property
    def last(self) -> Observation | None:
        return next((seen for _, seen in reversed(self.raw) if seen is not None), None)

    def known(self, states: Ints) -> Ints:
        key = states.astype(np.int8).tobytes()
        return self._patterns.setdefault(key, states) if self.merges else states

    def take(self, probe: Probe, wait_s: float = 0.0) -> Probing[bool]:
        """Read once the pattern has been on for `wait_s`. Return whether readings were unsound."""
        states, (on, seen) = self.known(probe.states), self.raw[-1] if self.raw else (None, None)
        waited_s = seen.settled_s if on is states and seen is not None else 0.0
        answer: Answer = yield probe._replace(
            states=states, pause_s=max(probe.pause_s, wait_s - waited_s)
        )
        heard = (index for index in reversed(range(len(self.raw))) if self.raw[index][1])
        for index in itertools.islice(heard, answer.retracts):
            self.raw[index] = (self.raw[index][0], None)
        if answer.silence is not None:
            self.silenced.append(states)
        if probe.listen:
            self.raw.append((states, answer.seen))
        return bool(answer.retracts)

    def newest(self, meter: Meter) -> Shown | None:
        """Return what the last reading shows, and forget those that no later one can need."""
        if len(self.raw) > RECENT + (needed := meter.stale_readings + 2):
            self.raw = self.raw[-needed:]
            self._patterns = {states.astype(np.int8).tobytes(): states for states, _ in self.raw}
        if (index := next(self._showing(meter, len(self.raw) - 1), None)) is None:
            return None
        (states, asked), seen = self.raw[index - meter.delay_readings], self.raw[index][1]
        assert asked is not None and seen is not None
        recent, noise_db = self.raw[-meter.stale_readings - 1 :], meter.noise_db
        if len(recent) <= meter.stale_readings or any(on is not states for on, _ in recent):
            seen, noise_db = self.undone(meter, index), meter.error_db()
        return Shown(states, replace(seen, time_s=asked.time_s), noise_db)

    def pace_s(self, is_held: bool) -> float:
        """Return the time from one reading to the next: under one pattern, or with a change."""
        gaps = [
            later.time_s - seen.time_s
            for (on, seen), (states, later) in itertools.pairwise(self.raw)
            if (on is states) == is_held and seen and later
        ]
        return float(np.median(gaps or [0]))

    def probe_s(self) -> float:
        """Return the time that a new pattern and its reading take, less any wait between them."""
        gaps = [
            later.time_s - seen.time_s - later.settled_s
            for (on, seen), (states, later) in itertools.pairwise(self.raw)
            if on is not states and seen and later
        ]
        return max(float(np.median(gaps or [0])), 0.0)

    def entries(self, meter: Meter, whole: bool = True) -> list[Entry]:
        """An entry stays the same object while it holds. A `whole` one is owed no reading."""
        old, late = self._meter, meter.delay_readings
        is_near = abs(meter.memory - old.memory) <= SAME_MEMORY * (1 - meter.memory)
        if not is_near or (late, meter.scale) != (old.delay_readings, old.scale):
            self._meter, self._merged = meter, {}
        meter = replace(self._meter, delay_s=meter.delay_s, noise_db=meter.noise_db)
        groups: dict[int, list[int]] = {}
        for index in self._showing(meter, 0):
            groups.setdefault(id(self.raw[index - late][0]), []).append(index)
        for key in map(tuple, groups.values()):
            if key not in self._merged:
                readings = [self.undone(meter, index) for index in key]
                self._merged[key] = (self.raw[key[0] - late][0], meter.merged(readings))
        entries = [self._merged[tuple(own)] for own in groups.values()]
        awaited = self.raw[len(self.raw) - late :]
        return (
            entries[:-1]
            if whole and entries and awaited and awaited[0][0] is entries[-1][0]
            else entries
        )

    def levels(self, meter: Meter) -> list[tuple[Ints, float]]:
        """Return recent patterns, each with the mean dBm of its strongest device."""
        found: dict[int, tuple[Ints, list[float]]] = {}
        for index in self._showing(meter, len(self.raw) - RECENT):
            states = self.raw[index - meter.delay_readings][0]
            own = found.setdefault(id(states), (states, []))[1]
            own.append(self.undone(meter, index).power_dbm.max())
        return [(states, sum(own) / len(own)) for states, own in found.values()]

    def shown(self, places: range, meter: Meter) -> list[Observation]:
        """Return the undone readings among those that show the pattern of the last."""
        states, late = self.raw[places[-1]][0], meter.delay_readings
        showing = (index for index in self._showing(meter, places[0]) if index in places)
        return [self.undone(meter, i) for i in showing if self.raw[i - late][0] is states]

    def undone(self, meter: Meter, index: int) -> Observation:
        seen, before = self.raw[index][1], self.raw[index - bool(meter.memory)][1]
        assert seen is not None and before is not None
        return meter.undone(seen, before)

    def is_whole(self, first: int, last: int) -> bool:
        return first >= 0 and all(seen is not None for _, seen in self.raw[first : last + 1])

    def _showing(self, meter: Meter, first: int) -> Iterator[int]:
        """Yield the places of the readings that are known to show one pattern."""
        late, back = meter.delay_readings, max(meter.delay_readings, bool(meter.memory))
        for index in range(max(first, back), len(self.raw)):
            seen = self.raw[index - late][1]
            if seen is not None and meter.has_settled(seen) and self.is_whole(index - back, index):
                yield index
