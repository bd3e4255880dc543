"""One target under tracking: the supervisor's state machine, with no I/O.

    From       When                                            To
    Resting    its level changes                               Following
    Following  all targets stand, and the tracker says so      Resting
               its level collapses, leaps, or stays weak       Searching
    Searching  the last beam or a new one reads high           Verifying
    Verifying  the beam reads above patterns that point away   Following
               it does not                                     Searching

So a lost device is found only by readings that depend on the pattern. A *strength* is a level as
it would be with the whole surface aimed at the target. All constants are tuned.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from irsd.model.values import Ints
from irsd.sounding.meter.contrast import is_beam
from irsd.sounding.probing import Observation
from irsd.sounding.tracking.follower import Follower, Purpose, Sample, Search, Wish

# A rest ends when changes beyond a tolerance add up to this, or to so many times the noise (a
# CUSUM test). One reading adds no more than a share of it. The first so many refine the level.
FADED_DB, FADED_SIGMAS, MOST_OF_FADE, LEVEL_READINGS = 2.0, 4.5, 0.6, 16
TOLERANCE_DB, WIDE_TOLERANCE_DB = 0.5, 3.0  # the second is off the beam, and beside a null
LOST_READINGS, LOST_DB = 4, 8.0  # in a row, so far from the usual strength
# Weak is a usual strength, which is a running mean of so many readings, so far under its peak.
# The peak falls with each beam that it leaves. A search that ends lower closes a share of the gap.
USUAL_READINGS, WEAK_DB, FALL_DB, GIVE_UP_SHARE = 30, 4.2, 2.5, 0.35
# A target stands after so long with no move. A slow reading counts as a usual one. It walks
# once it has left so many beams, each by so many dB.
STILL_AFTER_S, USUAL_READING_S, WALKED_BEAMS, LEFT_DB = 0.8, 0.02, 2, 8.0
BACK_DB = 1.5  # above weak, at which the last beam is taken up again
EXCUSED_DB = 8.0  # the most that is added to a level to make a strength
LAST_BEAM_EVERY, OFF_BEAM_EVERY = 6, 3  # probes: of a search, and of a verification


@dataclass(frozen=True)
class Resting:
    """`level_db` is worth so many `readings`, and `noise_db` comes from the steps between them."""

    level_db: float = 0.0
    readings: int = 0
    change_db: float = 0.0
    last_db: float | None = None
    noise_db: float = 0.0

    def after(self, sample: Sample, has_nulls: bool) -> Self | None:
        """Return None if the level has changed. On the beam, only a fade counts."""
        level_db, noise_db = sample.level_db, max(sample.noise_db, self.noise_db)
        if self.last_db is not None:
            step_db = min(abs(level_db - self.last_db) / 2**0.5, 3 * noise_db)
            noise_db = (noise_db**2 + (step_db**2 - noise_db**2) / LEVEL_READINGS) ** 0.5
        usual_db = self.level_db if self.readings else level_db
        is_on, under_db = sample.purpose is Purpose.BEAM, usual_db - level_db
        tolerance_db = max(TOLERANCE_DB if is_on and not has_nulls else WIDE_TOLERANCE_DB, noise_db)
        bar_db = max(FADED_DB, FADED_SIGMAS * noise_db)
        added_db = min((under_db if is_on else abs(under_db)) - tolerance_db, MOST_OF_FADE * bar_db)
        if (change_db := max(self.change_db + added_db, 0.0)) > bar_db:
            return None
        if self.readings < LEVEL_READINGS:
            usual_db -= min(max(under_db, -bar_db), bar_db) / (self.readings + 1)
        return type(self)(usual_db, self.readings + 1, change_db, level_db, noise_db)


@dataclass(frozen=True)
class Following:
    """`strays` counts readings in a row that were far too weak, or upward far too strong.

    Since it last stood it has left so many `beams` behind, and is now near the pattern `near`.
    """

    follower: Follower
    time_s: float
    still_s: float = 0.0
    strays: int = 0
    beams: int = 0
    near: Ints | None = None


@dataclass(frozen=True)
class Searching:
    search: Search | None = None  # begun at the next reading


@dataclass(frozen=True)
class Verifying:
    """`on` and `off` are levels. The last of those on the beam had that `strength_db`."""

    follower: Follower
    otherwise: Searching
    on: tuple[float, ...] = ()
    off: tuple[float, ...] = ()
    strength_db: float = -math.inf


@dataclass(frozen=True)
class Track:
    """`last` is the last follower that read as it should. It does not age while that is lost."""

    phase: Resting | Following | Searching | Verifying
    new_search: Callable[[Follower | None, Observation], Search]
    last: Follower | None = None
    usual_db: float = -math.inf
    peak_db: float = -math.inf

    @property
    def follower(self) -> Follower | None:
        return self.phase.follower if isinstance(self.phase, Following | Verifying) else self.last

    @property
    def is_lost(self) -> bool:
        return isinstance(self.phase, Searching | Verifying)

    @property
    def is_resting(self) -> bool:
        return isinstance(self.phase, Resting)

    @property
    def is_still(self) -> bool:
        is_following = isinstance(self.phase, Following) and self.phase.still_s > STILL_AFTER_S
        return is_following or self.is_resting

    @property
    def walks(self) -> bool:
        return isinstance(self.phase, Following) and self.phase.beams >= WALKED_BEAMS

    @property
    def may_be_lost(self) -> bool:
        """Whether its last reading was far off, so that no decision should rest on it."""
        if isinstance(self.phase, Resting):
            return (self.phase.last_db or math.inf) < self.phase.level_db - LOST_DB
        return not isinstance(self.phase, Following) or self.phase.strays != 0

    @property
    def is_slow(self) -> bool:
        """Whether `after` may take milliseconds."""
        return isinstance(self.phase, Searching)

    def probe(self, time_s: float, dither: int, seen: Observation) -> tuple[Purpose, Wish]:
        phase, follower = self.phase, self.follower
        if isinstance(phase, Searching):
            if follower is not None and dither % LAST_BEAM_EVERY == 0:
                return Purpose.BEAM, follower.aim(time_s, None)
            return Purpose.SEARCH, (phase.search or self.new_search(follower, seen)).aim()
        assert follower is not None
        if isinstance(phase, Following):
            return Purpose.BEAM, follower.aim(time_s, dither)
        if dither % OFF_BEAM_EVERY == 0 and (away := follower.aim_away()) is not None:
            return Purpose.OFF_BEAM, away
        return Purpose.BEAM, follower.aim(time_s, None)

    def rested(self, rest: Resting | None = None) -> Self:
        return self if self.is_lost else replace(self, phase=rest or Resting(), last=self.follower)

    def woken(self, time_s: float) -> Self:
        if not self.is_resting or self.last is None:
            return self
        return replace(self, phase=Following(self.last.woken(time_s), time_s))

    def redirected(self, served: Ints, level_db: float | None) -> Self:
        """Another pattern serves, which should give that level if it is aimed at this target."""
        rest = Resting() if level_db is None else Resting(level_db, readings=1)
        old = self.follower
        if level_db is not None and old is not None and (new := old.redirected(served)) is not old:
            return replace(self, phase=rest, last=new, usual_db=level_db, peak_db=level_db)
        return self.rested(rest) if self.is_resting else self

    def after(self, sample: Sample, has_nulls: bool = False) -> Self:
        match phase := self.phase:
            case Resting():
                rest = phase.after(sample, has_nulls)
                return replace(self, phase=rest) if rest else self.woken(sample.seen.time_s)
            case Following():
                return self._follow(phase, sample)
            case Searching():
                return self._search(phase, sample)
            case Verifying():
                return self._verify(phase, sample)

    def _follow(self, phase: Following, sample: Sample) -> Self:
        follower, now_s = phase.follower.after(sample), sample.seen.time_s
        still_s = phase.still_s + min(now_s - phase.time_s, USUAL_READING_S)
        beams, near = phase.beams, phase.near
        if near is None or still_s > STILL_AFTER_S:
            beams, near = 0, sample.states
        last, usual_db, peak_db, strays = self.last, self.usual_db, self.peak_db, phase.strays
        if follower.has_moved:
            still_s = 0.0
            if follower.apart_db(near) > LEFT_DB:
                beams, near, peak_db = beams + 1, sample.states, peak_db - FALL_DB
        if (strength_db := _strength_db(phase.follower, sample)) is not None:
            change_db = strength_db - usual_db
            side = int(change_db > LOST_DB) - int(change_db < -LOST_DB)
            strays = side + strays * (side * strays > 0)
            usual_db += min(max(change_db, -LOST_DB), LOST_DB) / USUAL_READINGS
            last, peak_db = follower if abs(change_db) < WEAK_DB else last, max(peak_db, usual_db)
        if abs(strays) >= LOST_READINGS or usual_db < peak_db - WEAK_DB:
            return replace(self, phase=Searching())
        later = Following(follower, now_s, still_s, strays, beams, near)
        return replace(self, phase=later, last=last, usual_db=usual_db, peak_db=peak_db)

    def _search(self, phase: Searching, sample: Sample) -> Self:
        """A beam that reads nearly as high as the peak ends it early: the device may be moving."""
        search = phase.search or self.new_search(self.last, sample.seen)
        if sample.purpose is Purpose.SEARCH:  # the last beam may be a reflection, and would lure it
            search = search.after(sample)
        going_on, bar_db = Searching(None if search.is_over else search), self.peak_db - WEAK_DB
        if (
            self.last
            and (strength_db := _strength_db(self.last, sample))
            and strength_db > bar_db + BACK_DB
        ):
            again = self.last.woken(sample.seen.time_s, strength_db - self.usual_db)
            return replace(self, phase=Verifying(again, going_on))
        found = search.found(sample) if sample.purpose is Purpose.SEARCH else None
        if found is not None and (
            search.is_over
            or sample.level_db + min(found.shortfall_db(sample.states), EXCUSED_DB) > bar_db
        ):
            return replace(self, phase=Verifying(found, Searching()))
        return replace(self, phase=going_on)

    def _verify(self, phase: Verifying, sample: Sample) -> Self:
        follower = phase.follower.after(sample)
        if (strength_db := _strength_db(phase.follower, sample)) is not None:
            phase = replace(phase, on=(*phase.on, sample.level_db), strength_db=strength_db)
        elif sample.purpose is Purpose.OFF_BEAM:
            phase = replace(phase, off=(*phase.off, sample.level_db))
        is_alone = bool(phase.on) and not phase.off and follower.aim_away() is None
        if not (is_found := is_alone or is_beam(phase.on, phase.off)):
            is_open = is_found is None
            return replace(
                self, phase=replace(phase, follower=follower) if is_open else phase.otherwise
            )
        usual_db = phase.strength_db
        peak_db = usual_db + (1 - GIVE_UP_SHARE) * max(self.peak_db - usual_db, 0)
        later = Following(follower, sample.seen.time_s)
        return replace(self, phase=later, last=follower, usual_db=usual_db, peak_db=peak_db)


def _strength_db(follower: Follower, sample: Sample) -> float | None:
    """A follower that is astray squints widely, which must not excuse any reading."""
    if sample.purpose is not Purpose.BEAM:
        return None
    shortfall_db = follower.shortfall_db(sample.states)
    return sample.level_db + min(shortfall_db, EXCUSED_DB) if math.isfinite(shortfall_db) else None
