"""All that the tracker knows, as one immutable value.

So a reading can be taken back, and work that is aborted leaves no trace.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np

from irsd.model.values import Bools, Floats, Ints
from irsd.sounding.probing import Observation
from irsd.sounding.tracking.follower import Follower
from irsd.sounding.tracking.track import Track

StateName: TypeAlias = Literal["searching", "still", "moving"]


@dataclass(frozen=True, eq=False)
class State:
    """The pattern that serves, and each target's track and role.

    A target is *served* if it has a share of the surface, *suppressed* if it is to get a null, and
    else *idle*. `tracks`, `shares` and `suppressed` have an entry for each.
    """

    best: Ints  # [N] the pattern that serves
    seen: Observation | None = None  # the last reading
    tracks: tuple[Track, ...] = ()
    shares: Floats = field(default_factory=lambda: np.empty(0))  # of a probe; the largest is 1
    suppressed: Bools = field(default_factory=lambda: np.empty(0, bool))
    last_rest: "State | None" = None  # the state before the last rest ended

    @property
    def followers(self) -> list[Follower | None]:
        return [track.follower for track in self.tracks]

    @cached_property
    def served(self) -> list[int]:
        """The targets that have a share of every probe."""
        return [target for target, share in enumerate(self.shares.tolist()) if share]

    @cached_property
    def idle(self) -> list[int]:
        """The targets that take turns at an extra beam, so that they are followed too.

        One that is lost is searched for only when it has work. Beside a null, none has a turn.
        """
        if self.suppressed.any():
            return []
        return [
            target
            for target, share in enumerate(self.shares)
            if not share and not self.tracks[target].is_lost
        ]

    @cached_property
    def watched(self) -> list[Track]:
        """The tracks of the served targets and of the idle ones."""
        return [self.tracks[target] for target in (*self.served, *self.idle)]

    @cached_property
    def name(self) -> StateName:
        """What the tracker is doing, as the status shows it."""
        if not self.tracks or any(self.tracks[target].is_lost for target in self.served):
            return "searching"
        if all(track.is_still for track in self.watched):
            return "still"
        return "moving"

    @cached_property
    def is_resting(self) -> bool:
        """Whether all watched targets rest, so that the pattern stays as it is."""
        return bool(self.tracks) and all(track.is_resting for track in self.watched)

    def with_tracks(
        self, change: Callable[[int, Track], Track], seen: Observation | None = None
    ) -> Self:
        """Return the state with `change(target, track)` applied to all but the suppressed."""
        tracks = tuple(
            track if self.suppressed[target] else change(target, track)
            for target, track in enumerate(self.tracks)
        )
        # The constructor is quicker than `replace`, and this runs for every reading.
        return type(self)(
            self.best, seen or self.seen, tracks, self.shares, self.suppressed, self.last_rest
        )

    def woken(self) -> Self:
        """Return the state in which no target rests."""
        if self.seen is None:
            return self
        time_s = self.seen.time_s
        return self.with_tracks(lambda _, track: track.woken(time_s))

    def woken_unless_all_rest(self) -> Self:
        """Wake all targets if one is awake: its probes change the pattern for all."""
        return self if self.is_resting else self.woken()
