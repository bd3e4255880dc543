"""Tracking among stored patterns: try the neighbours of the one that serves, and step to a better.

The devices that are served count as one target, at their mean level. A pattern's *place* is its
index. The classes here implement the protocols of `tracking/follower.py`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from irsd.model.channel import Channel
from irsd.model.codebook import Codebook
from irsd.model.values import Bools, Complexes, Floats, Ints
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Observation, Probing
from irsd.sounding.rounds.comparison import costs, is_better
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.stored.likeness import Likeness, likeness_of
from irsd.sounding.stored.search import as_measured, most_promising, usual_reading
from irsd.sounding.tracking.follower import Sample, Wish

STEP_SIGMAS = 0.7  # by which a neighbour must read better, twice; tuned
SEARCH_READINGS = 96  # tuned
NEXT_NAME_DB = 3.0  # by which beams that are known only by their order are taken to overlap


class AmongStored:
    """The tracker's way to steer among stored patterns: its `Patterns`."""

    def __init__(self, plan: Plan, codebook: Codebook, seed: int, objective: str) -> None:
        assert plan.stored is not None
        self.stored = plan.stored
        self.objective = objective
        self.generator = np.random.default_rng(seed)
        self._plan = plan
        self._codebook = codebook

    @property
    def likeness(self) -> Likeness:
        """How alike the patterns are. It is quick to get, since a round has made it already."""
        return likeness_of(self.stored, self._codebook, tuple(self._plan.panels))

    def roles(self, seen: Observation) -> tuple[Bools, Bools]:
        """Return that the one target is served, and not idle."""
        return np.array([True]), np.array([False])

    def levels_db(self, seen: Observation) -> Floats:
        """Return the mean level [1] of the served devices, or of all if none is served."""
        is_served = ~seen.suppressed(self.objective) & seen.counted
        levels_db = seen.levels_db(self._plan.mode)
        if is_served.any():
            levels_db = levels_db[is_served]
        return np.asarray(levels_db.mean(keepdims=True))

    def followers(self, outcome: Outcome) -> list["Climber"]:
        """Return the one follower, at the pattern that won a round."""
        place = self.stored.place(outcome.winner.states) or 0
        return [Climber.at(self, place, outcome.channel.h_d)]

    def search(self, target: int, last: Any, seen: Observation) -> "StoredSearch":
        """Return a search for a lost target, whose `last` follower is a `Climber` or None.

        It begins near the last beam, and at random, so that no two searches are alike.
        """
        random_place = int(self.generator.choice(self.stored.distinct))
        if not self.stored.has_states:
            last_place = last.place if last else 0
            first = sorted(self.stored.distinct.tolist(), key=lambda place: abs(place - last_place))
        elif last:
            first = [*last.neighbours, random_place]
        else:
            first = [random_place]
        direct = last.direct if last else None
        return StoredSearch(self, direct, tuple(first), max(SEARCH_READINGS, len(first)))

    def mix(self, wishes: Sequence[Wish], shares: Floats) -> Ints:
        """Return the one target's pattern, since stored ones cannot be mixed."""
        return wishes[0]

    def best(
        self, followers: Sequence["Climber"], seen: Observation, time_s: float
    ) -> Probing[Ints]:
        """Return the pattern that the follower is at."""
        yield from ()  # a probing that needs no probe
        return followers[0].aim(time_s, None)

    def kept(self, followers: Sequence[object], states: Ints, seen: Observation) -> Ints:
        """Return the pattern itself, since nothing predicts an idle device under another beam."""
        return states

    def shares(self, followers: Sequence[object], states: Ints) -> Floats:
        """Return that the one target has the whole beam."""
        return np.ones(1)

    def channel(self, followers: Sequence["Climber"], states: Ints, seen: Observation) -> Channel:
        """Return a channel that gives this reading under these states."""
        return as_measured(followers[0].direct, seen, self._codebook.reflection(states))

    def direct_is_known(self, followers: Sequence["Climber"], seen: Observation) -> Bools:
        """Return that it never is, since every stored beam adds something to the direct path."""
        return np.zeros(len(seen.devices), bool)


@dataclass(frozen=True, eq=False)
class Climber:
    """Follows the target by hill climbing: it moves to a neighbour that reads better twice."""

    patterns: AmongStored
    place: int  # of the pattern that serves
    direct: Complexes  # H that stands for no IRS
    neighbours: tuple[int, ...]  # the first is tried next
    last_reading: Observation | None = None  # of `place`
    rival: int | None = None  # the neighbour that has read better once
    has_moved: bool = False

    @classmethod
    def at(
        cls, patterns: AmongStored, place: int, direct: Complexes, came_from: int | None = None
    ) -> Self:
        """Return one at a pattern. Neighbours that lead away from the last pattern come first."""
        likeness = patterns.likeness
        neighbours = likeness.neighbours(place) or [place]
        if came_from is not None and patterns.stored.has_states:
            backward = likeness.overlap(neighbours, came_from) - likeness.overlap(neighbours, place)
            neighbours = [neighbours[index] for index in np.argsort(backward)]
        return cls(patterns, place, direct, tuple(neighbours), has_moved=came_from is not None)

    def aim(self, time_s: float, dither: int | None) -> Wish:
        """Return the next neighbour at every odd `dither`, and else the pattern that serves."""
        stored = self.patterns.stored
        if dither is None or dither % 2 == 0 or self.last_reading is None:
            return stored.pattern(self.place)
        if self.last_reading.suppressed(self.patterns.objective).any():
            return stored.pattern(self.place)  # a probe would spoil the null
        return stored.pattern(self.neighbours[0])

    def aim_away(self) -> Wish | None:
        """Return a random other pattern, if there is one: no neighbour, if that can be."""
        others = np.setdiff1d(self.patterns.stored.distinct, self.place)
        if not others.size:
            return None
        far = np.setdiff1d(others, self.neighbours)
        place = self.patterns.generator.choice(far if far.size else others)
        return self.patterns.stored.pattern(place)

    def shortfall_db(self, states: Ints) -> float:
        """Return 0 for the pattern that serves. What any other should read is unknown."""
        return 0.0 if self.patterns.stored.place(states) == self.place else math.inf

    def apart_db(self, states: Ints) -> float:
        """Return how much of the serving beam a pattern lacks."""
        place = self.patterns.stored.place(states)
        if place is None or not self.patterns.stored.has_states:
            return NEXT_NAME_DB * abs(self.place - (place or 0))
        overlap = self.patterns.likeness.overlap([place], self.place)[0]
        return -20 * math.log10(max(overlap, 1e-9))

    def after(self, sample: Sample) -> Self:
        """Return the follower after one more reading."""
        place = self.patterns.stored.place(sample.states)
        later = replace(self, has_moved=False)
        if place == self.place:
            return replace(later, last_reading=sample.seen)
        if place is None or place not in self.neighbours or self.last_reading is None:
            return later

        others = tuple(other for other in self.neighbours if other != place)
        margin_db = STEP_SIGMAS * sample.noise_db
        if not is_better(sample.seen, self.last_reading, self.patterns.objective, margin_db):
            return replace(later, neighbours=(*others, place), rival=None)
        if place != self.rival:
            return replace(later, neighbours=(place, *others), rival=place)
        moved = self.at(self.patterns, place, self.direct, came_from=self.place)
        return replace(moved, last_reading=sample.seen)

    def woken(self, time_s: float, gain_db: float = 0.0) -> Self:
        """Forget the readings, since the device may have set off."""
        return replace(self, last_reading=None, rival=None)

    def redirected(self, served: Ints) -> Self:
        """Return a follower at that pattern, if it is another stored one."""
        place = self.patterns.stored.place(served)
        if place is None or place == self.place:
            return self
        return self.at(self.patterns, place, self.direct)


@dataclass(frozen=True, eq=False)
class StoredSearch:
    """Looks for a lost target: among the patterns `waiting`, and then the most promising."""

    patterns: AmongStored
    direct: Complexes | None  # H that stands for no IRS, if the last follower knew it
    waiting: tuple[int, ...]
    most_patterns: int
    measured: Mapping[int, Observation] = field(default_factory=dict)  # by place

    @property
    def is_over(self) -> bool:
        """Whether it has read all the patterns that it may."""
        return not self.waiting or len(self.measured) >= self.most_patterns

    def aim(self) -> Wish:
        """Return the pattern to read next."""
        return self.patterns.stored.pattern(self.waiting[0])

    def after(self, sample: Sample) -> Self:
        """Return the search after one more reading."""
        patterns = self.patterns
        measured = {**self.measured, patterns.stored.place(sample.states) or 0: sample.seen}
        waiting = tuple(place for place in self.waiting if place not in measured)
        if not waiting and patterns.stored.has_states:
            place = most_promising(
                patterns.likeness,
                measured=list(measured.items()),
                tried=set(measured),
                objective=patterns.objective,
                noise_db=sample.noise_db,
            )
            waiting = () if place is None else (place,)
        return replace(self, waiting=waiting, measured=measured)

    def found(self, sample: Sample) -> Climber | None:
        """Return a follower at the best pattern: before the end, only if that was just read."""
        places = list(self.measured)
        readings = list(self.measured.values())
        best = int(costs(readings, self.patterns.objective).argmin())
        if self.is_over:
            return Climber.at(self.patterns, places[best], usual_reading(readings))
        if self.direct is not None and readings[best] is sample.seen:
            return Climber.at(self.patterns, places[best], self.direct)
        return None
