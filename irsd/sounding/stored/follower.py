"""Tracking among stored patterns: try the neighbours of the one that serves, and step to a better.

The devices that are served count as one target, at their mean level.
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
    def __init__(self, plan: Plan, codebook: Codebook, seed: int, objective: str) -> None:
        assert plan.stored is not None
        self.stored, self.objective, self.generator = (
            plan.stored,
            objective,
            np.random.default_rng(seed),
        )
        self._plan, self._codebook = plan, codebook

    @property
    def likeness(self) -> Likeness:
        """A round has made it already."""
        return likeness_of(self.stored, self._codebook, tuple(self._plan.panels))

    def roles(self, seen: Observation) -> tuple[Bools, Bools]:
        return np.array([True]), np.array([False])

    def levels_db(self, seen: Observation) -> Floats:
        served = ~seen.suppressed(self.objective) & seen.counted
        own = seen.levels_db(self._plan.mode)[served if served.any() else ~served]
        return np.asarray(own.mean(keepdims=True))

    def followers(self, outcome: Outcome) -> list["Climber"]:
        return [
            Climber.at(self, self.stored.place(outcome.winner.states) or 0, outcome.channel.h_d)
        ]

    def search(self, target: int, last: Any, seen: Observation) -> "StoredSearch":
        """It begins near the last beam, and at random, so that no two are alike."""
        first = [
            *(last.neighbours if last else ()),
            int(self.generator.choice(self.stored.distinct)),
        ]
        if not self.stored.has_states:
            near = last.place if last else 0
            first = sorted(self.stored.distinct.tolist(), key=lambda place: abs(place - near))
        return StoredSearch(
            self, last.direct if last else None, tuple(first), max(SEARCH_READINGS, len(first))
        )

    def mix(self, wishes: Sequence[Wish], shares: Floats) -> Ints:
        return wishes[0]

    def best(
        self, followers: Sequence["Climber"], seen: Observation, time_s: float
    ) -> Probing[Ints]:
        yield from ()
        return followers[0].aim(time_s, None)

    def shares(self, followers: Sequence[object], states: Ints) -> Floats:
        return np.ones(1)

    def channel(self, followers: Sequence["Climber"], states: Ints, seen: Observation) -> Channel:
        return as_measured(followers[0].direct, seen, self._codebook.reflection(states))


@dataclass(frozen=True, eq=False)
class Climber:
    """`direct` stands for no IRS. `own` is the last reading of `place`.

    The first of `neighbours` is tried next, and `has_won` if it read better the last time.
    """

    patterns: AmongStored
    place: int
    direct: Complexes
    neighbours: tuple[int, ...]
    own: Observation | None = None
    rival: int | None = None
    has_moved: bool = False

    @classmethod
    def at(
        cls, patterns: AmongStored, place: int, direct: Complexes, came_from: int | None = None
    ) -> Self:
        """Neighbours that lead away from the last pattern come first."""
        likeness = patterns.likeness
        around = likeness.neighbours(place) or [place]
        if came_from is not None and patterns.stored.has_states:
            behind, ahead = (likeness.overlap(around, own) for own in (came_from, place))
            around = [around[n] for n in np.argsort(behind - ahead)]
        return cls(patterns, place, direct, tuple(around), has_moved=came_from is not None)

    def aim(self, time_s: float, dither: int | None) -> Wish:
        """No probe is tried that would spoil a null."""
        may_try = self.own is not None and not self.own.suppressed(self.patterns.objective).any()
        tries = may_try and dither is not None and dither % 2
        return self.patterns.stored.pattern(self.neighbours[0] if tries else self.place)

    def aim_away(self) -> Wish | None:
        others = np.setdiff1d(self.patterns.stored.distinct, self.place)
        far = np.setdiff1d(others, self.neighbours)
        choices = far if far.size else others
        return (
            self.patterns.stored.pattern(self.patterns.generator.choice(choices))
            if choices.size
            else None
        )

    def shortfall_db(self, states: Ints) -> float:
        return 0.0 if self.patterns.stored.place(states) == self.place else math.inf

    def apart_db(self, states: Ints) -> float:
        place = self.patterns.stored.place(states)
        if place is None or not self.patterns.stored.has_states:
            return NEXT_NAME_DB * abs(self.place - (place or 0))
        return -20 * math.log10(max(self.patterns.likeness.overlap([place], self.place)[0], 1e-9))

    def after(self, sample: Sample) -> Self:
        place, later = self.patterns.stored.place(sample.states), replace(self, has_moved=False)
        if place == self.place:
            return replace(later, own=sample.seen)
        if place is None or place not in self.neighbours or self.own is None:
            return later
        others = tuple(other for other in self.neighbours if other != place)
        margin_db = STEP_SIGMAS * sample.noise_db
        if not is_better(sample.seen, self.own, self.patterns.objective, margin_db):
            return replace(later, neighbours=(*others, place), rival=None)
        if place != self.rival:
            return replace(later, neighbours=(place, *others), rival=place)
        return replace(self.at(self.patterns, place, self.direct, self.place), own=sample.seen)

    def woken(self, time_s: float, gain_db: float = 0.0) -> Self:
        return replace(self, own=None, rival=None)

    def redirected(self, served: Ints) -> Self:
        place = self.patterns.stored.place(served)
        return (
            self if place in (None, self.place) else self.at(self.patterns, place or 0, self.direct)
        )


@dataclass(frozen=True, eq=False)
class StoredSearch:
    """It reads those `waiting`, and then the most promising, up to `most` patterns."""

    patterns: AmongStored
    direct: Complexes | None
    waiting: tuple[int, ...]
    most: int
    measured: Mapping[int, Observation] = field(default_factory=dict)

    @property
    def is_over(self) -> bool:
        return not self.waiting or len(self.measured) >= self.most

    def aim(self) -> Wish:
        return self.patterns.stored.pattern(self.waiting[0])

    def after(self, sample: Sample) -> Self:
        patterns = self.patterns
        measured = {**self.measured, patterns.stored.place(sample.states) or 0: sample.seen}
        waiting = tuple(place for place in self.waiting if place not in measured)
        if not waiting and patterns.stored.has_states:
            known = (list(measured.items()), set(measured), patterns.objective, sample.noise_db)
            place = most_promising(patterns.likeness, *known)
            waiting = () if place is None else (place,)
        return replace(self, waiting=waiting, measured=measured)

    def found(self, sample: Sample) -> Climber | None:
        """Until it is over, that can only be the pattern that was just read."""
        places, readings = list(self.measured), list(self.measured.values())
        best = int(costs(readings, self.patterns.objective).argmin())
        if self.is_over:
            return Climber.at(self.patterns, places[best], usual_reading(readings))
        if self.direct is not None and readings[best] is sample.seen:
            return Climber.at(self.patterns, places[best], self.direct)
        return None
