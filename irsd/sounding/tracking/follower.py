"""The interfaces between the tracker and a way to steer the surface.

There are two ways: with any pattern (free.py), or among stored ones (stored/follower.py). Each
implements three protocols:

    Follower   knows where one target's beam is, and refines that with each reading
    Search     looks for a target whose beam is lost
    Patterns   makes followers and searches, and joins their wishes into one pattern

A *target* is a device, or among stored patterns all the served devices together. Followers and
searches are immutable: an event returns a new one.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol, TypeAlias

from numpy.typing import NDArray

from irsd.model.channel import Channel
from irsd.model.values import Bools, Floats, Ints
from irsd.sounding.probing import Observation, Probing
from irsd.sounding.rounds.outcome import Outcome

# What one target wants on the surface: a cascade to quantize, or a stored pattern.
Wish: TypeAlias = NDArray[Any]


class Purpose(Enum):
    """What a probe is to one target."""

    BEAM = auto()  # aimed at it, or just beside it
    OFF_BEAM = auto()  # aimed elsewhere
    SEARCH = auto()  # chosen by its search


class Sample(NamedTuple):
    """A reading as one target sees it, with the meter's lag and averaging undone."""

    purpose: Purpose
    states: Ints  # [N] the pattern that was on
    seen: Observation
    level_db: float  # this target's level in the reading
    noise_db: float  # the standard error of that level


class Follower(Protocol):
    """An estimate of where one target's beam is."""

    @property
    def has_moved(self) -> bool:
        """Whether its last reading has shown that another pattern is clearly better."""

    def aim(self, time_s: float, dither: int | None) -> Wish:
        """Return a probe near the beam at that time.

        `dither` counts the probes, and picks the side. None gives the best beam itself.
        """

    def aim_away(self) -> Wish | None:
        """Return a probe that misses the target, or None if there is no such pattern."""

    def shortfall_db(self, states: Ints) -> float:
        """Return how far a pattern should read under the best beam, or infinity if unknown."""

    def apart_db(self, states: Ints) -> float:
        """Return how much of the beam a pattern lacks, by their directions alone."""

    def after(self, sample: Sample) -> "Follower":
        """Return the follower after a reading."""

    def woken(self, time_s: float, gain_db: float = 0.0) -> "Follower":
        """Return the follower for a target that may have set off, and has gained `gain_db`."""

    def redirected(self, served: Ints) -> "Follower":
        """Return a follower that takes that pattern as its beam, or itself if nothing changes."""


class Search(Protocol):
    """A search for the beam of one target."""

    @property
    def is_over(self) -> bool:
        """Whether it has used all of its readings."""

    def aim(self) -> Wish:
        """Return the next probe."""

    def after(self, sample: Sample) -> "Search":
        """Return the search after a reading of one of its probes."""

    def found(self, sample: Sample) -> Follower | None:
        """Return a follower of its best beam, once it is sure of that, or is over."""


class Patterns(Protocol):
    """A way to steer the surface. Sequences and arrays have an entry for each target.

    Where a follower is typed `Any`, it is one that this object made, or None for a target that
    has never been found.
    """

    def roles(self, seen: Observation) -> tuple[Bools, Bools]:
        """Return which targets are served, and which are idle. The rest are suppressed."""

    def levels_db(self, seen: Observation) -> Floats:
        """Return each target's level in a reading."""

    def followers(self, outcome: Outcome) -> Sequence[Follower]:
        """Return followers that start from the result of a round."""

    def search(self, target: int, last: Any, seen: Observation) -> Search:
        """Return a new search for a target, whose follower was `last`."""

    def mix(self, wishes: Sequence[Wish], shares: Floats) -> Ints:
        """Return one pattern [N] that gives each wish its share of the surface."""

    def best(self, followers: Sequence[Any], seen: Observation, time_s: float) -> Probing[Ints]:
        """Return the pattern [N] that serves the targets best at that time."""

    def kept(self, followers: Sequence[Any], states: Ints, seen: Observation) -> Ints:
        """Return a pattern near that one, which cuts no idle target off."""

    def shares(self, followers: Sequence[Any], states: Ints) -> Floats:
        """Return how much of each target's beam a pattern has, as a ratio of amplitudes."""

    def channel(self, followers: Sequence[Any], states: Ints, seen: Observation) -> Channel:
        """Return the channel as the followers believe it to be. `seen` was read under `states`."""

    def direct_is_known(self, followers: Sequence[Any], seen: Observation) -> Bools:
        """Tell for each device [K] whether that channel's direct path is right within 3 dB."""
