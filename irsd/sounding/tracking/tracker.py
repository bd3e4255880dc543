"""The tracker: it probes close to the best pattern, so that the link serves while it learns.

Each turn of its loop goes like this:

    1. Each target's track asks for a probe, and the requests are mixed into one pattern.
    2. The radio reads. A late meter shows that pattern only some readings afterwards.
    3. Each track takes the reading in.

About ten times a second the probe is the best pattern itself. That stays on until the meter has
shown it, and is then reported: a *decision*. While all targets rest, every probe is that pattern.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from irsd.model.channel import Channel
from irsd.model.values import Bools, Ints
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.record import Record, Shown
from irsd.sounding.probing import Observation, Probe, Probing, Work
from irsd.sounding.rounds.comparison import Comparison
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.tracking.follower import Patterns, Purpose, Sample
from irsd.sounding.tracking.phases import Resting, Searching
from irsd.sounding.tracking.state import State, StateName
from irsd.sounding.tracking.track import Track

# The time from one decision to the next.
DECIDE_EVERY_S = 0.1
# The least probes for each decision. At rest it takes no more.
PROBES_PER_DECISION = 4
# The weight of the newest value in the running mean of a reading's time.
READING_TIME_SMOOTHING = 0.2
# A slower reading counts as this long in that mean.
LONGEST_READING_S = 1.0

# A target with less than this share of the best served target's beam counts as idle.
LEAST_SERVED_SHARE = 0.3
# The share of the extra beam that idle targets get in turn. It costs the others 0.8 dB, and has a
# third of a whole beam.
IDLE_SHARE = 0.6

# Before a new rest, the last one's pattern is measured again if it should have lost under this.
STILL_GOOD_DB = 2.0
# The budget of that comparison.
COMPARISON_READINGS = 48
# How often it reads each of the two patterns, at least.
COMPARISON_CHECKS = 3

# How long `catch` tracks: enough for a walker to show itself.
CATCH_S = 3.0
# After so many readings with no device it gives up: enough for two searches.
CATCH_READINGS = 140


class Report(NamedTuple):
    """A decision: the channel as it is believed to be, the best pattern, and a reading under it."""

    channel: Channel
    states: Ints
    seen: Observation
    direct_is_known: Bools  # [K] whether the readings fix the power with no surface


# Takes each decision, or None when the last one no longer holds. It may return True to end the run.
Reporter: TypeAlias = Callable[[Report | None], bool | None]
# What one probe is to each target that it tells of.
Purposes: TypeAlias = dict[int, Purpose]


@dataclass
class _Run:
    """The bookkeeping of one call of `Tracker.run`."""

    meter: Meter
    report: Reporter
    seconds: float  # how long it is to last, from its first reading
    now_s: float  # the time of the last reading
    checkpoint: State  # the state to go back to if the last reading proves unsound
    pending: deque[Purposes]  # of the last probes; the meter shows the oldest next
    record: Record = field(default_factory=Record)
    end_s: float = math.inf
    decided_at_s: float = -math.inf
    probes_since_decision: int = PROBES_PER_DECISION
    held_probes: int = 0  # for how many the best pattern has been on, to be read for a decision


class Tracker:
    """Shares the surface among the targets' tracks, and paces their probes and the decisions.

    `now` is only ever replaced, so any thread may read it.
    """

    def __init__(self, patterns: Patterns, resting: Ints, objective: str) -> None:
        self.probes = 0
        self.losses = 0  # how often it has lost a served target
        self.now = State(resting)
        self._patterns = patterns
        self._objective = objective
        self._reading_s = 0.0  # the running mean of the time that a reading takes

    @property
    def state(self) -> StateName:
        """What it is doing, as the status shows it."""
        return self.now.name

    @property
    def has_found_nothing(self) -> bool:
        """Whether it has never known the beam of any target."""
        return all(track.last_good is None for track in self.now.tracks)

    @property
    def walks(self) -> bool:
        """Whether it follows a device that is on the move, and has no null to keep."""
        now = self.now
        if now.name != "moving" or now.suppressed.any():
            return False
        return any(now.tracks[target].walks for target in now.served)

    def adopt(self, outcome: Outcome) -> None:
        """Rest on the pattern that won a round."""
        states = outcome.winner.states
        seen = outcome.winner.mean
        followers = self._patterns.followers(outcome)
        levels_db = self._patterns.levels_db(seen)
        blank = self._blank_state(states, seen)
        tracks = []
        for track, follower, level_db in zip(blank.tracks, followers, levels_db, strict=True):
            strength_db = level_db + follower.shortfall_db(states)
            rest = Resting(level_db, readings=2)
            tracks.append(
                Track(rest, track.new_search, follower, usual_db=strength_db, peak_db=strength_db)
            )
        self.now = self._with_shares(replace(blank, tracks=tuple(tracks)))

    def redirect(self, served: Ints, expected: Observation) -> None:
        """Take up a pattern that was chosen for other tasks. It should read as `expected`."""
        now = self.now
        if now.seen is None or len(expected.devices) != len(now.seen.devices):
            return
        if expected.counted.sum() == 1 and (expected.counted == now.seen.counted).all():
            # It serves the same one device. A new start at each task would hide that it walks off.
            return
        seen = replace(now.seen, devices=expected.devices)
        levels_db = self._patterns.levels_db(expected)
        aimed = self._with_shares(replace(now, best=served, seen=seen, last_rest=None))

        def redirected(target: int, track: Track) -> Track:
            level_db = levels_db[target] if aimed.shares[target] else None
            return track.redirected(served, level_db)

        self.now = aimed.with_tracks(redirected).woken_unless_all_rest()

    def catch(self, served: Ints, meter: Meter) -> Probing[Report | None]:
        """Track for a short while, to learn whether the device moves.

        It ends once the device walks or stands, or is not found. Return the last decision, if that
        still holds.
        """
        latest: Report | None = None
        readings_while_lost = 0

        def take(report: Report | None) -> bool:
            nonlocal latest, readings_while_lost
            latest = report
            if report is None:
                readings_while_lost += 1
            return self.walks or self.state == "still" or readings_while_lost >= CATCH_READINGS

        self.now = self.now.woken()
        yield from self.run(served, take, meter, CATCH_S)
        return latest

    def run(
        self, served: Ints, report: Reporter, meter: Meter, seconds: float = math.inf
    ) -> Probing[None]:
        """Track from the pattern that is `served`, for so long or until `report` returns True.

        Probes go on while a late meter still owes readings, so a lag costs none.
        """
        self.now = replace(self.now, best=served)
        run = _Run(
            meter,
            report,
            seconds,
            now_s=self.now.seen.time_s if self.now.seen else 0.0,
            checkpoint=self.now,
            pending=deque(maxlen=meter.delay_readings + 1),
        )
        while run.now_s < run.end_s or run.held_probes:
            was_searching = self.state == "searching"
            next_s = run.now_s + self._reading_s
            if run.held_probes:
                run.held_probes += 1
            elif not was_searching and self._is_decision_due(run, next_s):
                yield from self._begin_decision(run, next_s)

            states, purposes = self._next_probe(next_s, is_for_decision=run.held_probes > 0)
            shown = yield from self._read(run, states, purposes)
            if shown is None:
                continue
            yield from self._update_tracks(shown, run.pending[0])

            should_stop: bool | None = False
            if self.state == "searching":
                if not was_searching:
                    self.losses += 1
                run.held_probes = 0
                should_stop = report(None)
            elif run.held_probes > meter.delay_readings:
                should_stop = self._end_decision(run, states, shown.seen)
            if should_stop:
                return

    def _is_decision_due(self, run: _Run, next_s: float) -> bool:
        """Tell whether the next probe, to be read at `next_s`, should be the best pattern."""
        if run.probes_since_decision + 1 < PROBES_PER_DECISION:
            return False
        if self.now.is_resting:
            return True
        return next_s + self._reading_s / 2 >= run.decided_at_s + DECIDE_EVERY_S

    def _begin_decision(self, run: _Run, time_s: float) -> Probing[None]:
        """Choose the best pattern for that time, and hold it. Once all targets stand, rest."""
        run.held_probes = 1
        now = self.now
        if now.is_resting or now.seen is None:
            return
        best = yield from self._patterns.best(now.followers, now.seen, time_s)
        best = self._patterns.kept(now.followers, best, now.seen)
        now = self._with_shares(replace(now, best=best))
        self.now = now
        if not all(track.is_still for track in now.watched):
            return

        last_rest = now.last_rest
        if last_rest is None or not _is_still_good(last_rest, now):
            self._rest_on(now)
            return
        # The fade that ended the last rest may have been a passer-by, which no other pattern mends.
        is_better = yield from self._measures_better(best, last_rest.best, run.meter)
        self._rest_on(now if is_better else last_rest)
        # The comparison's readings came between, so the meter owes none of the earlier probes.
        run.record = Record()
        run.checkpoint = self.now

    def _end_decision(self, run: _Run, states: Ints, seen: Observation) -> bool | None:
        """Report the pattern that was held, unless its reading is suspect. True ends the run."""
        run.decided_at_s = seen.time_s
        run.probes_since_decision = 0
        run.held_probes = 0
        now = self.now
        if any(now.tracks[target].may_be_lost for target in now.served):
            return False
        channel = self._patterns.channel(now.followers, states, seen)
        direct_is_known = self._patterns.direct_is_known(now.followers, seen)
        return run.report(Report(channel, states, seen, direct_is_known))

    def _measures_better(self, new: Ints, old: Ints, meter: Meter) -> Probing[bool]:
        log = Log(meter, COMPARISON_READINGS)
        comparison = Comparison(log, self._objective, COMPARISON_CHECKS, COMPARISON_READINGS)
        compared = yield from comparison.run(old, new)
        self.probes += log.asked
        return compared.improved

    def _rest_on(self, state: State) -> None:
        self.now = replace(state.with_tracks(lambda _, track: track.rested()), last_rest=None)

    def _next_probe(self, time_s: float, is_for_decision: bool) -> tuple[Ints, Purposes]:
        """Return the next pattern, and what it is to each target that it tells of."""
        now = self.now
        if is_for_decision or now.is_resting or now.seen is None:
            purposes = dict.fromkeys(now.served, Purpose.BEAM)
            if now.is_resting:
                purposes.update(dict.fromkeys(now.idle, Purpose.OFF_BEAM))
            return now.best, purposes

        requests = {
            target: now.tracks[target].request(time_s, self.probes, now.seen)
            for target in now.served
        }
        shares = now.shares[now.served]
        if now.idle:
            dither, turn = divmod(self.probes, len(now.idle))
            target = now.idle[turn]
            requests[target] = now.tracks[target].request(time_s, dither, now.seen)
            shares = np.append(shares, IDLE_SHARE)
        states = self._patterns.mix([request.wish for request in requests.values()], shares)
        if all(requests[target].purpose is Purpose.BEAM for target in now.served):
            states = self._patterns.kept(now.followers, states, now.seen)
        return states, {target: request.purpose for target, request in requests.items()}

    def _read(self, run: _Run, states: Ints, purposes: Purposes) -> Probing[Shown | None]:
        """Probe a pattern. Return what the reading shows, which may be an earlier probe."""
        pause_s = 0.0
        if self.now.is_resting:
            pause_s = max(DECIDE_EVERY_S / PROBES_PER_DECISION - self._reading_s, 0.0)
        run.pending.append(purposes)
        answer = yield from run.record.take(Probe(states, pause_s=pause_s), run.meter.delay_s)
        if answer.retracts:
            self.now = run.checkpoint
            run.report(None)
        run.checkpoint = self.now
        run.probes_since_decision += 1
        self.probes += 1

        seen = answer.seen
        if seen is None:
            return None
        if len(run.record.raw) > 1:
            took_s = min(max(seen.time_s - run.now_s - pause_s, 0.0), LONGEST_READING_S)
            self._reading_s += READING_TIME_SMOOTHING * (took_s - self._reading_s)
        run.now_s = seen.time_s
        run.end_s = min(run.end_s, seen.time_s + run.seconds)
        return run.record.newest(run.meter)

    def _update_tracks(self, shown: Shown, purposes: Purposes) -> Probing[None]:
        """Give a reading to each track that its probe tells of."""
        now = self.now
        states, seen, noise_db = shown
        if self._have_targets_changed(seen):
            self.now = self._blank_state(now.best, seen)
            return
        levels_db = self._patterns.levels_db(seen).tolist()
        has_nulls = self._objective == "power" and any(device.suppress for device in seen.devices)

        def advance(target: int, track: Track) -> Track:
            if target not in purposes:
                return track
            sample = Sample(purposes[target], states, seen, levels_db[target], noise_db)
            return track.after(sample, has_nulls)

        updated: State
        if any(now.tracks[target].is_slow for target in purposes):
            updated = yield Work(partial(now.with_tracks, advance, seen))
        else:
            updated = now.with_tracks(advance, seen)
        if now.is_resting and not updated.is_resting:
            updated = replace(updated, last_rest=now).woken()
        self.now = updated

    def _have_targets_changed(self, seen: Observation) -> bool:
        """Tell whether a reading has another shape than the last, or other targets to suppress."""
        now = self.now
        if now.seen is None or seen.values.shape != now.seen.values.shape:
            return True
        served, idle = self._patterns.roles(seen)
        wanted = served | idle
        return bool((now.suppressed == wanted).any())

    def _blank_state(self, states: Ints, seen: Observation) -> State:
        """Return a state that knows no beam, with a search for each target of a reading."""
        served, idle = self._patterns.roles(seen)
        tracks = tuple(
            Track(Searching(), partial(self._patterns.search, target))
            for target in range(len(served))
        )
        return State(states, seen, tracks, shares=served.astype(float), suppressed=~(served | idle))

    def _with_shares(self, state: State) -> State:
        """Give each served target the share of the probes that it has of the best pattern."""
        assert state.seen is not None
        served, _ = self._patterns.roles(state.seen)
        # The small term keeps a target served even if the pattern has none of its beam.
        shares = np.where(served, self._patterns.shares(state.followers, state.best) + 1e-9, 0.0)
        shares /= shares.max() or 1
        return replace(state, shares=np.where(shares > LEAST_SERVED_SHARE, shares, 0.0))


def _is_still_good(last_rest: State, now: State) -> bool:
    """Tell whether the last rest's pattern should serve each target nearly as well as it did."""
    for target in now.served:
        follower = now.tracks[target].follower
        former = last_rest.tracks[target].follower
        if follower is None or former is None:
            return False
        limit_db = former.shortfall_db(last_rest.best) + STILL_GOOD_DB
        if follower.shortfall_db(last_rest.best) >= limit_db:
            return False
    return True
