"""What the supervisor asks of a way to steer: with free patterns, or among stored ones.

A *target* is what one follower follows: a device, or among stored patterns all that are served.
Followers and searches never change: an event returns another.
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

    BEAM = auto()
    OFF_BEAM = auto()
    SEARCH = auto()


class Sample(NamedTuple):
    """A reading with the meter's lag and average undone, and one target's level in it."""

    purpose: Purpose
    states: Ints
    seen: Observation
    level_db: float
    noise_db: float


class Follower(Protocol):
    @property
    def has_moved(self) -> bool:
        """Whether its last reading has shown that another pattern is now clearly better."""

    def aim(self, time_s: float, dither: int | None) -> Wish:
        """With no `dither`, it is the best beam for that time."""

    def aim_away(self) -> Wish | None: ...

    def shortfall_db(self, states: Ints) -> float:
        """Return how far a pattern should read under the best beam, or infinity if unknown."""

    def apart_db(self, states: Ints) -> float:
        """Return how much of its beam a pattern lacks, by their directions alone."""

    def after(self, sample: Sample) -> "Follower": ...

    def woken(self, time_s: float, gain_db: float = 0.0) -> "Follower":
        """The device may have set off, and is that much stronger."""

    def redirected(self, served: Ints) -> "Follower":
        """Return itself, unless that pattern is now its beam."""


class Search(Protocol):
    @property
    def is_over(self) -> bool: ...

    def aim(self) -> Wish: ...

    def after(self, sample: Sample) -> "Search": ...

    def found(self, sample: Sample) -> Follower | None:
        """Return a follower of its best beam, once it is sure of that, or is over."""


class Patterns(Protocol):
    """Sequences and arrays have an entry for each target."""

    def roles(self, seen: Observation) -> tuple[Bools, Bools]:
        """Return which targets are served, and which are idle. The rest are suppressed."""

    def levels_db(self, seen: Observation) -> Floats: ...

    def followers(self, outcome: Outcome) -> Sequence[Follower]: ...

    def search(self, target: int, last: Any, seen: Observation) -> Search: ...

    def mix(self, wishes: Sequence[Wish], shares: Floats) -> Ints: ...

    def best(self, followers: Sequence[Any], seen: Observation, time_s: float) -> Probing[Ints]: ...

    def shares(self, followers: Sequence[Any], states: Ints) -> Floats:
        """Return how much of each one's beam a pattern has."""

    def channel(self, followers: Sequence[Any], states: Ints, seen: Observation) -> Channel: ...
