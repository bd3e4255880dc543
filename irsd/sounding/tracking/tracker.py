"""Tracking: probes that stay close to the best pattern, so that the link serves meanwhile."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from irsd.model.channel import Channel
from irsd.model.values import Bools, Floats, Ints
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.record import Record, Shown
from irsd.sounding.plan import Mode
from irsd.sounding.probing import Observation, Probe, Probing, Work
from irsd.sounding.rounds.comparison import Comparison
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.tracking.follower import Follower, Patterns, Purpose, Sample
from irsd.sounding.tracking.track import Resting, Searching, Track

DECIDE_EVERY_S, LEAST_PROBES = 0.1, 4  # for each decision. At rest it takes no more
# Of the best served device's beam: one with less is left to the arm that idle devices get in
# turn, which has the second share. That costs the others 0.8 dB, and has a third of a beam.
SERVED_SHARE, ARM_SHARE = 0.3, 0.6
HOME_DB, HOME_READINGS = 2.0, 48  # an old pattern that should be within that is measured again
CATCH_S, CATCH_READINGS = 3.0, 140  # for a walker to show itself, and for two searches
PACE_GAIN = 0.2  # of the running mean of a reading's time


class Report(NamedTuple):
    """A reading under the best pattern, and the channel as it is believed to be."""

    channel: Channel
    states: Ints
    seen: Observation


# Told None when the last report no longer holds. It may return True, to end the run.
Reporter = Callable[[Report | None], bool | None]


@dataclass(frozen=True, eq=False)
class State:
    """All that the tracker knows. `best` is the pattern that serves, and `seen` the last reading.

    For each target there is a track, its share of the surface, and whether it is suppressed.
    `home` is the state before the last rest ended.
    """

    best: Ints
    seen: Observation | None = None
    tracks: tuple[Track, ...] = ()
    shares: Floats = field(default_factory=lambda: np.empty(0))
    suppressed: Bools = field(default_factory=lambda: np.empty(0, bool))
    home: "State | None" = None

    @property
    def followers(self) -> list[Follower | None]:
        return [track.follower for track in self.tracks]

    @cached_property
    def served(self) -> list[int]:
        return [k for k, share in enumerate(self.shares.tolist()) if share]

    @cached_property
    def idle(self) -> list[int]:
        """One that is lost is searched for only when it has work. A null goes before all."""
        spare = [k for k, share in enumerate(self.shares) if not (share or self.tracks[k].is_lost)]
        return [] if self.suppressed.any() else spare

    @cached_property
    def watched(self) -> list[Track]:
        return [self.tracks[k] for k in (*self.served, *self.idle)]

    @cached_property
    def name(self) -> str:
        if not self.tracks or any(self.tracks[k].is_lost for k in self.served):
            return "searching"
        return "still" if all(track.is_still for track in self.watched) else "moving"

    @cached_property
    def is_resting(self) -> bool:
        return bool(self.tracks) and all(track.is_resting for track in self.watched)

    def with_tracks(
        self, change: Callable[[int, Track], Track], seen: Observation | None = None
    ) -> Self:
        """Only the suppressed are left as they are."""
        pairs = enumerate(self.tracks)
        tracks = tuple(track if self.suppressed[k] else change(k, track) for k, track in pairs)
        return type(self)(
            self.best, seen or self.seen, tracks, self.shares, self.suppressed, self.home
        )

    def woken(self, at_rest_too: bool = False) -> Self:
        """Unless all rest, the pattern changes for all."""
        if self.seen is None or (self.is_resting and not at_rest_too):
            return self
        time_s = self.seen.time_s
        return self.with_tracks(lambda _, track: track.woken(time_s))


class Tracker:
    """It shares the surface among the targets' tracks, and paces their probes.

    `now` is only ever replaced, so any thread may read it.
    """

    def __init__(self, patterns: Patterns, resting: Ints, mode: Mode, objective: str) -> None:
        self.probes = self.losses = 0
        self.now = State(resting)
        self._patterns, self._mode, self._objective = patterns, mode, objective
        self._reading_s = 0.0

    @property
    def state(self) -> str:
        return self.now.name

    @property
    def has_found_nothing(self) -> bool:
        return not any(track.last for track in self.now.tracks)

    @property
    def walks(self) -> bool:
        """Whether it follows a device that is on the move, and has no null to keep."""
        now = self.now
        is_sure = now.name == "moving" and not now.suppressed.any()
        return is_sure and any(now.tracks[k].walks for k in now.served)

    def adopt(self, outcome: Outcome) -> None:
        """Rest on the pattern that won a round."""
        states, seen = outcome.winner.states, outcome.winner.mean
        followers, levels_db = self._patterns.followers(outcome), self._patterns.levels_db(seen)
        blank, tracks = self._blank(states, seen), []
        for track, follower, level_db in zip(blank.tracks, followers, levels_db, strict=True):
            usual_db = level_db + follower.shortfall_db(states)
            rest = Resting(level_db, readings=2)
            tracks.append(Track(rest, track.new_search, follower, usual_db, usual_db))
        self.now = self._weighed(replace(blank, tracks=tuple(tracks)))

    def redirect(self, served: Ints, expected: Observation) -> None:
        """Take up another pattern, which was chosen for other tasks from what the tracks know."""
        now = self.now
        if now.seen is None or len(expected.devices) != len(now.seen.devices):
            return
        if expected.counted.sum() == 1 and (expected.counted == now.seen.counted).all():
            return  # it goes on as it was, or frequent tasks would hide that the device walks off
        seen, levels_db = (
            replace(now.seen, devices=expected.devices),
            self._patterns.levels_db(expected),
        )
        aimed = self._weighed(replace(now, best=served, seen=seen, home=None))
        self.now = aimed.with_tracks(
            lambda k, track: track.redirected(served, levels_db[k] if aimed.shares[k] else None)
        ).woken()

    def catch(self, served: Ints, meter: Meter) -> Probing[Report | None]:
        """Track for a short while. It ends once the device walks or stands, or is not found."""
        reports: list[Report | None] = [None]

        def take(report: Report | None) -> bool:
            reports.append(report)
            return (
                self.walks
                or self.state == "still"
                or sum(not own for own in reports) > CATCH_READINGS
            )

        self.now = self.now.woken(at_rest_too=True)
        yield from self.run(served, take, meter, CATCH_S)
        return reports[-1]

    def run(
        self, served: Ints, report: Reporter, meter: Meter, seconds: float = math.inf
    ) -> Probing[None]:
        """Probes go on while a late meter still owes readings, so a lag costs none."""
        self.now = before = replace(self.now, best=served)
        record, purposes = Record(), deque[dict[int, Purpose]](maxlen=meter.delay_readings + 1)
        now_s, end_s = self.now.seen.time_s if self.now.seen else 0.0, math.inf
        decided_s, since, held = -math.inf, LEAST_PROBES, 0
        while now_s < end_s or held:
            was_lost, next_s = self.state == "searching", now_s + self._reading_s
            is_due = (
                self.now.is_resting or next_s + self._reading_s / 2 >= decided_s + DECIDE_EVERY_S
            )
            if held or (is_due and since + 1 >= LEAST_PROBES and not was_lost):
                if not held and (yield from self._choose(next_s, meter)):
                    record, before = Record(), self.now
                held += 1  # a decision is for the pattern that is on, which stays until it is read
            states, purpose = self._next_probe(next_s, held > 0)
            pause_s = max(DECIDE_EVERY_S / LEAST_PROBES - self._reading_s, 0) * self.now.is_resting
            purposes.append(purpose)
            if (yield from record.take(Probe(states, pause_s=pause_s), meter.delay_s)):
                self.now = before
                report(None)
            self.probes, since, before = self.probes + 1, since + 1, self.now
            if (seen := record.raw[-1][1]) is None:
                continue
            if len(record.raw) > 1:
                took_s = min(max(seen.time_s - now_s - pause_s, 0.0), 1.0)
                self._reading_s += PACE_GAIN * (took_s - self._reading_s)
            now_s, end_s = seen.time_s, min(end_s, seen.time_s + seconds)
            if (shown := record.newest(meter)) is None:
                continue
            yield from self._take(shown, purposes[0])
            if self.state == "searching":
                self.losses, held = self.losses + (not was_lost), 0
                if report(None):
                    return
            elif held > meter.delay_readings:
                decided_s, since, held = shown.seen.time_s, 0, 0
                if any(self.now.tracks[k].may_be_lost for k in self.now.served):
                    continue
                channel = self._patterns.channel(self.now.followers, states, shown.seen)
                if report(Report(channel, states, shown.seen)):
                    return

    def _blank(self, states: Ints, seen: Observation) -> State:
        served, idle = self._patterns.roles(seen)
        tracks = (Track(Searching(), partial(self._patterns.search, k)) for k in range(len(served)))
        return State(states, seen, tuple(tracks), 1.0 * served, ~(served | idle))

    def _weighed(self, state: State) -> State:
        """Give the probes the shares that the best pattern has."""
        assert state.seen is not None
        served = self._patterns.roles(state.seen)[0]
        shares = served * (self._patterns.shares(state.followers, state.best) + 1e-9)
        shares /= shares.max() or 1
        return replace(state, shares=shares * (shares > SERVED_SHARE))

    def _choose(self, time_s: float, meter: Meter) -> Probing[bool]:
        """Once all targets stand, rest on the new pattern, or on the old if that measures higher.

        A fade may be a passer-by, which no other pattern mends. Return whether it took readings.
        """
        now, home = self.now, self.now.home
        if now.is_resting or now.seen is None:
            return False
        best = yield from self._patterns.best(now.followers, now.seen, time_s)
        self.now = now = self._weighed(replace(now, best=best))
        if not all(track.is_still for track in now.watched):
            return False
        is_near = home is not None and all(
            new and old and new.shortfall_db(home.best) < old.shortfall_db(home.best) + HOME_DB
            for new, old in ((now.followers[k], home.followers[k]) for k in now.served)
        )
        if home is not None and is_near:
            log = Log(self._mode, HOME_READINGS, 0, Log.of_meter(self._mode, meter))
            *_, is_new_better = yield from Comparison(log, self._objective, 3, HOME_READINGS).run(
                home.best, best
            )
            now, self.probes = now if is_new_better else home, self.probes + log.asked
        self.now = replace(now.with_tracks(lambda _, track: track.rested()), home=None)
        return is_near

    def _next_probe(self, time_s: float, serves: bool) -> tuple[Ints, dict[int, Purpose]]:
        """Return the pattern, and what it is to each target that it tells of."""
        now = self.now
        served, idle = now.served, now.idle
        if serves or now.is_resting or now.seen is None:
            aside = dict.fromkeys(idle if now.is_resting else (), Purpose.OFF_BEAM)
            return now.best, aside | dict.fromkeys(served, Purpose.BEAM)
        wishes = {k: now.tracks[k].probe(time_s, self.probes, now.seen) for k in served}
        shares = now.shares[served]
        if idle:
            dither, turn = divmod(self.probes, len(idle))
            wishes[idle[turn]] = now.tracks[idle[turn]].probe(time_s, dither, now.seen)
            shares = np.append(shares, ARM_SHARE)
        states = self._patterns.mix([wish for _, wish in wishes.values()], shares)
        return states, {k: purpose for k, (purpose, _) in wishes.items()}

    def _take(self, shown: Shown, purposes: dict[int, Purpose]) -> Probing[None]:
        now, (states, seen, noise_db) = self.now, shown
        served, idle = self._patterns.roles(seen)
        is_alike = now.seen is not None and seen.values.shape == now.seen.values.shape
        if not is_alike or (now.suppressed == (served | idle)).any():
            self.now = self._blank(now.best, seen)
            return
        levels_db = self._patterns.levels_db(seen).tolist()
        has_nulls = self._objective == "power" and any(own.suppress for own in seen.devices)

        def advance(k: int, track: Track) -> Track:
            if k not in purposes:
                return track
            return track.after(Sample(purposes[k], states, seen, levels_db[k], noise_db), has_nulls)

        work = partial(now.with_tracks, advance, seen)
        later: State = (
            (yield Work(work)) if any(now.tracks[k].is_slow for k in purposes) else work()
        )
        if now.is_resting and not later.is_resting:
            later = replace(later, home=now).woken()
        self.now = later
