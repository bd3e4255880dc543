"""The state machine of one target under tracking. No I/O.

    From       When                                            To
    Resting    its level changes                               Following
    Following  all targets stand, and the tracker says so      Resting
               its level collapses, leaps, or stays weak       Searching
    Searching  the last beam or a new one reads high           Verifying
    Verifying  the beam reads above patterns that point away   Following
               it does not                                     Searching
    any        a new decision aims the surface at it afresh    Resting

So a lost device is found only by readings that depend on the pattern.

A *level* is what the radio read. A *strength* is the level as it would be with the whole surface
aimed at the target: the level, plus what the probe was expected to lose by pointing a little
aside (its *squint*) and by sharing the surface with other targets. All constants are tuned.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from irsd.model.values import Ints
from irsd.sounding.meter.contrast import is_beam
from irsd.sounding.probing import Observation
from irsd.sounding.tracking.follower import Follower, Purpose, Sample, Search, Wish
from irsd.sounding.tracking.phases import Following, Phase, Resting, Searching, Verifying

# A reading is an outlier if its strength is this far from the usual one, either way.
OUTLIER_DB = 8.0
# After so many outliers in a row on one side, the target is lost.
LOST_AFTER_OUTLIERS = 4
# The usual strength is a running mean over so many readings.
USUAL_READINGS = 30
# The target is also lost once its usual strength is this far under its peak.
WEAK_DB = 4.2
# The peak falls by this with each beam that the target crosses, so a walker may weaken by degrees.
PEAK_FALL_DB = 2.5
# A target that is found again under its peak lowers the peak by this share of the gap.
PEAK_LOWERING_SHARE = 0.35
# A search takes up the last beam again if that reads this far above weak.
RESUME_MARGIN_DB = 1.5
# The most that is added to a level to make a strength. A follower that is astray squints widely,
# which must not excuse just any reading.
MAX_SHORTFALL_DB = 8.0

# A target stands once its beam has not moved for this long.
STILL_AFTER_S = 0.8
# Toward that time, a slower reading counts as one that took this long.
USUAL_READING_S = 0.02
# A target has crossed a beam once that beam would lose this much.
CROSSED_BEAM_DB = 8.0
# A target walks once it has crossed so many beams.
WALKS_AFTER_BEAMS = 2

# In a search, one probe in so many tries the last beam.
LAST_BEAM_EVERY = 6
# In a verification, one probe in so many points away.
OFF_BEAM_EVERY = 3


class Request(NamedTuple):
    """What a target wants of the next probe, and why."""

    purpose: Purpose
    wish: Wish


@dataclass(frozen=True)
class Track:
    """One target's phase, and what it remembers across phases. An event returns a new track."""

    phase: Phase
    new_search: Callable[[Follower | None, Observation], Search]
    # The last follower that read as it should. It does not age while the target is lost.
    last_good: Follower | None = None
    usual_db: float = -math.inf  # the running mean of the strength
    peak_db: float = -math.inf  # the usual strength that it has reached, and is held to

    @property
    def follower(self) -> Follower | None:
        """The best estimate of the beam, or None if the target has never been found."""
        if isinstance(self.phase, Following | Verifying):
            return self.phase.follower
        return self.last_good

    @property
    def is_lost(self) -> bool:
        return isinstance(self.phase, Searching | Verifying)

    @property
    def is_resting(self) -> bool:
        return isinstance(self.phase, Resting)

    @property
    def is_still(self) -> bool:
        """Whether it rests, or has not moved for so long that it could."""
        if isinstance(self.phase, Following):
            return self.phase.still_s > STILL_AFTER_S
        return self.is_resting

    @property
    def walks(self) -> bool:
        """Whether it has moved through several beams since it last stood."""
        return isinstance(self.phase, Following) and self.phase.beams_crossed >= WALKS_AFTER_BEAMS

    @property
    def may_be_lost(self) -> bool:
        """Whether it is lost, or its last reading was an outlier. No decision is then made."""
        if isinstance(self.phase, Resting):
            last_db = self.phase.last_db
            return last_db is not None and last_db < self.phase.level_db - OUTLIER_DB
        if isinstance(self.phase, Following):
            return self.phase.outlier_run != 0
        return True

    @property
    def is_slow(self) -> bool:
        """Whether `after` may take milliseconds."""
        return isinstance(self.phase, Searching)

    def request(self, time_s: float, dither: int, seen: Observation) -> Request:
        """Return what it wants probed at that time. `dither` counts its probes."""
        phase = self.phase
        follower = self.follower
        if isinstance(phase, Searching):
            if follower is not None and dither % LAST_BEAM_EVERY == 0:
                return Request(Purpose.BEAM, follower.aim(time_s, None))
            search = phase.search or self.new_search(follower, seen)
            return Request(Purpose.SEARCH, search.aim())

        assert follower is not None
        if isinstance(phase, Following):
            return Request(Purpose.BEAM, follower.aim(time_s, dither))
        if dither % OFF_BEAM_EVERY == 0:
            away = follower.aim_away()
            if away is not None:
                return Request(Purpose.OFF_BEAM, away)
        return Request(Purpose.BEAM, follower.aim(time_s, None))

    def rested(self, rest: Resting | None = None) -> Self:
        """Return the track at rest, unless it is lost."""
        if self.is_lost:
            return self
        return replace(self, phase=rest or Resting(), last_good=self.follower)

    def woken(self, time_s: float) -> Self:
        """Return the track as following, if it rests."""
        if not self.is_resting or self.last_good is None:
            return self
        return replace(self, phase=Following(self.last_good.woken(time_s), time_s))

    def redirected(self, served: Ints, level_db: float | None) -> Self:
        """Return the track after a new decision has put on the pattern `served`.

        `level_db` is what that pattern should read, or None if it is not aimed at this target.
        If the follower has to take over that pattern's beam, the track starts afresh from there.
        Otherwise only a resting target is touched: it rests at the new level.
        """
        if level_db is None:
            rest = Resting()
        else:
            rest = Resting(level_db, readings=1)
            if self.follower is not None:
                follower = self.follower.redirected(served)
                has_new_beam = follower is not self.follower
                if has_new_beam:
                    return replace(
                        self, phase=rest, last_good=follower, usual_db=level_db, peak_db=level_db
                    )
        return self.rested(rest) if self.is_resting else self

    def after(self, sample: Sample, has_nulls: bool = False) -> Self:
        """Return the track after a reading.

        If the pattern `has_nulls`, levels swing widely in them, so it takes more to end a rest.
        """
        phase = self.phase
        match phase:
            case Resting():
                return self._rest(phase, sample, has_nulls)
            case Following():
                return self._follow(phase, sample)
            case Searching():
                return self._search(phase, sample)
            case Verifying():
                return self._verify(phase, sample)

    def _rest(self, phase: Resting, sample: Sample, has_nulls: bool) -> Self:
        rest = phase.after(sample, has_nulls)
        if rest is None:
            return self.woken(sample.seen.time_s)
        return replace(self, phase=rest)

    def _follow(self, phase: Following, sample: Sample) -> Self:
        follower = phase.follower.after(sample)
        now_s = sample.seen.time_s
        peak_db = self.peak_db

        # How the beam moves.
        still_s = phase.still_s + min(now_s - phase.time_s, USUAL_READING_S)
        beams_crossed = phase.beams_crossed
        landmark = phase.landmark  # the pattern from which the beam's movement is measured
        if landmark is None or still_s > STILL_AFTER_S:
            beams_crossed = 0
            landmark = sample.states
        if follower.has_moved:
            still_s = 0.0
            if follower.apart_db(landmark) > CROSSED_BEAM_DB:
                beams_crossed += 1
                landmark = sample.states
                peak_db -= PEAK_FALL_DB

        # How strong it reads.
        last_good = self.last_good
        usual_db = self.usual_db
        outlier_run = phase.outlier_run
        strength_db = _strength_db(phase.follower, sample)
        if strength_db is not None:
            change_db = strength_db - usual_db
            outlier_run = _next_outlier_run(outlier_run, change_db)
            usual_db += min(max(change_db, -OUTLIER_DB), OUTLIER_DB) / USUAL_READINGS
            peak_db = max(peak_db, usual_db)
            if abs(change_db) < WEAK_DB:
                last_good = follower

        if abs(outlier_run) >= LOST_AFTER_OUTLIERS or usual_db < peak_db - WEAK_DB:
            return replace(self, phase=Searching())
        following = Following(follower, now_s, still_s, outlier_run, beams_crossed, landmark)
        return replace(
            self, phase=following, last_good=last_good, usual_db=usual_db, peak_db=peak_db
        )

    def _search(self, phase: Searching, sample: Sample) -> Self:
        """Take a reading of a search, and go on to verify any beam that reads high enough.

        The search need not run to its end for that, since the device may be moving meanwhile.
        """
        search = phase.search or self.new_search(self.last_good, sample.seen)
        # A search learns only from its own probes. The last beam may be a reflection, and lure it.
        is_search_probe = sample.purpose is Purpose.SEARCH
        if is_search_probe:
            search = search.after(sample)
        searching = Searching(None if search.is_over else search)
        weak_db = self.peak_db - WEAK_DB

        if self.last_good is not None:
            strength_db = _strength_db(self.last_good, sample)
            if strength_db is not None and strength_db > weak_db + RESUME_MARGIN_DB:
                resumed = self.last_good.woken(sample.seen.time_s, strength_db - self.usual_db)
                return replace(self, phase=Verifying(resumed, on_failure=searching))

        found = search.found(sample) if is_search_probe else None
        if found is None:
            return replace(self, phase=searching)
        shortfall_db = min(found.shortfall_db(sample.states), MAX_SHORTFALL_DB)
        if search.is_over or sample.level_db + shortfall_db > weak_db:
            return replace(self, phase=Verifying(found, on_failure=Searching()))
        return replace(self, phase=searching)

    def _verify(self, phase: Verifying, sample: Sample) -> Self:
        follower = phase.follower.after(sample)
        strength_db = _strength_db(phase.follower, sample)
        if strength_db is not None:
            on_beam_db = (*phase.on_beam_db, sample.level_db)
            phase = replace(phase, on_beam_db=on_beam_db, strength_db=strength_db)
        elif sample.purpose is Purpose.OFF_BEAM:
            phase = replace(phase, off_beam_db=(*phase.off_beam_db, sample.level_db))

        if phase.on_beam_db and not phase.off_beam_db and follower.aim_away() is None:
            return self._found(follower, phase.strength_db, sample)  # no other pattern exists
        verdict = is_beam(phase.on_beam_db, phase.off_beam_db)
        if verdict is None:
            return replace(self, phase=replace(phase, follower=follower))
        if verdict:
            return self._found(follower, phase.strength_db, sample)
        return replace(self, phase=phase.on_failure)

    def _found(self, follower: Follower, strength_db: float, sample: Sample) -> Self:
        """Return the track that follows a verified beam."""
        gap_db = max(self.peak_db - strength_db, 0)
        return replace(
            self,
            phase=Following(follower, sample.seen.time_s),
            last_good=follower,
            usual_db=strength_db,
            peak_db=strength_db + (1 - PEAK_LOWERING_SHARE) * gap_db,
        )


def _next_outlier_run(run: int, change_db: float) -> int:
    """Count outliers in a row: upward if they are too strong, and downward if too weak."""
    if change_db > OUTLIER_DB:
        return max(run, 0) + 1
    if change_db < -OUTLIER_DB:
        return min(run, 0) - 1
    return 0


def _strength_db(follower: Follower, sample: Sample) -> float | None:
    """Return the strength that a reading shows, or None if its probe says nothing of that."""
    if sample.purpose is not Purpose.BEAM:
        return None
    shortfall_db = follower.shortfall_db(sample.states)
    if not math.isfinite(shortfall_db):
        return None
    return sample.level_db + min(shortfall_db, MAX_SHORTFALL_DB)
