"""Tracking among stored patterns: watch the one that serves, and step to a better neighbour.

From       When                                              To
still      its level changes, or a neighbour reads better    moving
moving     no neighbour has been better for a while          still
either     it collapses, or stays weak                       searching
searching  a pattern reads above others that point elsewhere moving
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

import numpy as np

from irsd.model.codebook import Codebook
from irsd.model.values import Complexes, Ints
from irsd.sounding.meter.contrast import is_stronger
from irsd.sounding.meter.model import Meter
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Observation, Probing, Work
from irsd.sounding.rounds.round import Outcome
from irsd.sounding.stored.likeness import Likeness, likeness_of
from irsd.sounding.stored.search import as_measured, measured_costs, most_promising, usual_reading
from irsd.sounding.sweep import hold
from irsd.sounding.tracking import device_track as rules
from irsd.sounding.tracking.tracker import DECIDE_EVERY_S, TOLERANCE_DB, Report, Reporter

# All are tuned. A still tracker reads so often, and tries one neighbour after so many readings.
WATCH_EVERY_S, TRY_EVERY = 0.025, 16
STEP_SIGMAS = 0.7  # by which a neighbour must read better, twice
# Under its peak: for a search to start, and to end early. Coarse beams overlap 4 dB down.
WEAK_DB, BACK_DB = 7.0, 4.0
SEARCH_READINGS, FEWEST_SEARCHED = 96, 8


class StoredTracker:
    def __init__(self, plan: Plan, codebook: Codebook, seed: int, objective: str) -> None:
        assert plan.stored is not None
        self.probes = self.losses = 0
        self.state = "searching"
        self._stored, self._codebook, self._objective = plan.stored, codebook, objective
        self._generator = np.random.default_rng(seed)
        self._panels = tuple(plan.panels)
        self._place: int | None = None  # that serves, or last did
        self._direct: Complexes | None = None
        self._peak_db = self._level_db = -math.inf
        self._on: int | None = None
        self._meter, self._reported_at = Meter(), -math.inf
        self._report: Reporter = lambda _: None

    @property
    def has_found_nothing(self) -> bool:
        return self._direct is None

    def adopt(self, outcome: Outcome) -> None:
        self._place, self._direct = self._stored.place(outcome.winner.states), outcome.channel.h_d
        self._peak_db = self._level_db = float(
            np.mean(list(map(self._level, outcome.winner.readings)))
        )
        self.state = "still"

    def redirect(self, served: Ints, expected: Observation) -> None:
        """Watch another pattern, which was chosen for other tasks."""
        if self._direct is not None and (place := self._stored.place(served)) != self._place:
            self._place, self.state = place, "still"
            self._peak_db = self._level_db = self._level(expected)

    def run(self, served: Ints, report: Reporter, meter: Meter) -> Probing[NoReturn]:
        self._report, self._meter, self._on = report, meter, None
        likeness: Likeness = yield Work(
            partial(likeness_of, self._stored, self._codebook, self._panels)
        )
        while True:
            if self.state == "searching":
                report(None)
                yield from self._search(likeness)
            else:
                yield from (self._watch if self.state == "still" else self._follow)(likeness)
                self.losses += self.state == "searching"

    def _level(self, seen: Observation) -> float:
        served = ~seen.suppressed(self._objective) & seen.counted
        return float(seen.power_dbm[served if served.any() else ~served].mean())

    def _read(self, place: int, pause_s: float = 0.0) -> Probing[Observation]:
        is_new, self._on, meter = place != self._on, place, self._meter
        count, pause_s = 1 + is_new * meter.stale_readings, max(pause_s, is_new * meter.delay_s)
        readings = yield from hold(self._stored.pattern(place), count, pause_s)
        self.probes += count
        return readings[-1]

    def _serve(self, pause_s: float = 0.0) -> Probing[Observation | None]:
        """Read the pattern that serves, and report it. Return None if the device is lost."""
        assert self._place is not None and self._direct is not None
        for again in range(rules.LOST_READINGS):
            seen = yield from self._read(self._place, 0.0 if again else pause_s)
            is_alike = seen.values.shape[-1] == self._direct.shape[-1]
            if is_alike and self._level(seen) > self._level_db - rules.LOST_DB:
                if seen.time_s >= self._reported_at + DECIDE_EVERY_S - WATCH_EVERY_S / 2:
                    self._reported_at, states = seen.time_s, self._stored.pattern(self._place)
                    channel = as_measured(self._direct, seen, self._codebook.reflection(states))
                    self._report(Report(channel, states, seen))
                return seen
        self.state = "searching"
        return None

    def _is_better(self, other: Observation, own: Observation) -> bool:
        if other.values.shape != own.values.shape:
            return False
        margin_db = np.array([STEP_SIGMAS * self._meter.noise_db, 0])
        costs = measured_costs([other, own], self._objective, margin_db)
        return bool(costs[0] < costs[1])

    def _watch(self, likeness: Likeness) -> Probing[None]:
        """A change shows as a CUSUM of the level. No probe is tried that would spoil a null."""
        assert self._place is not None
        neighbours, shifts_db = (
            itertools.cycle(likeness.neighbours(self._place) or [self._place]),
            np.zeros(2),
        )
        tolerance_db = max(TOLERANCE_DB, self._meter.noise_db)
        for count in itertools.count(1):
            if (seen := (yield from self._serve(WATCH_EVERY_S))) is None:
                return
            change_db = self._level(seen) - self._level_db
            self._level_db += change_db / (count + 1) * (count < rules.LEVEL_READINGS)
            shifts_db = np.maximum(shifts_db + change_db * np.array([1, -1]) - tolerance_db, 0)
            if shifts_db.max() > max(rules.FADED_DB, rules.FADED_SIGMAS * self._meter.noise_db):
                break
            is_due = count % (TRY_EVERY * (1 + self._meter.stale_readings)) == 0
            may_try = is_due and not seen.suppressed(self._objective).any()
            if may_try and (yield from self._step(next(neighbours), seen)):
                break
        self.state = "moving" if self.state == "still" else self.state

    def _step(self, place: int, own: Observation) -> Probing[bool]:
        """Move to a pattern that reads better than the present one, and then does so again."""
        if not self._is_better((yield from self._read(place)), own):
            return False
        again, other = (yield from self._serve()), (yield from self._read(place))
        if again is None or self._is_better(other, again):
            self._place, self._reported_at, self.state = place, -math.inf, "moving"
        return self._place == place

    def _follow(self, likeness: Likeness) -> Probing[None]:
        """Neighbours are tried in turn: first those that lead away from the last pattern."""
        assert self._place is not None
        came_from, moved_at, waiting, passes = self._place, None, list[int](), 0
        while (seen := (yield from self._serve())) is not None:
            self._level_db += (self._level(seen) - self._level_db) / 4
            self._peak_db = max(self._peak_db, self._level_db)
            moved_at = seen.time_s if moved_at is None else moved_at
            if not waiting:
                if passes and self._level_db < self._peak_db - WEAK_DB:
                    self.state = "searching"
                    return
                if passes and seen.time_s > moved_at + rules.STILL_AFTER_S:
                    self.state = "still"
                    return
                waiting, passes = likeness.neighbours(self._place) or [self._place], passes + 1
                if came_from != self._place and self._stored.has_states:
                    behind, ahead = (likeness.overlap(waiting, n) for n in (came_from, self._place))
                    waiting = [waiting[n] for n in np.argsort(behind - ahead)]
            before = self._place
            if (yield from self._step(waiting.pop(0), seen)):
                self._peak_db -= rules.PEAK_FALL_DB_PER_S * min(seen.time_s - moved_at, 0.5)
                came_from, moved_at, waiting, passes = before, seen.time_s, [], 0

    def _search(self, likeness: Likeness) -> Probing[None]:
        """One pass, which ends early at a pattern that reads as high as the device did."""
        stored, last = self._stored, self._place
        measured, noise_db = dict[int, Observation](), self._meter.noise_db
        first = [int(self._generator.choice(stored.distinct))]  # so that no two passes are alike
        first += [] if last is None else likeness.neighbours(last)[::-1]
        if not stored.has_states:
            first = sorted(range(len(stored)), key=lambda place: -abs(place - (last or 0)))
        for count in range(max(SEARCH_READINGS, 2 * len(first))):
            if last is not None and count % rules.LAST_BEAM_EVERY == 0:
                place: int | None = last
            elif first or not stored.has_states:
                place = first.pop() if first else None
            else:
                known = (list(measured.items()), set(measured), self._objective, noise_db)
                place = yield Work(partial(most_promising, likeness, *known))
            if place is None:
                break
            seen = yield from self._read(place)
            measured = {
                n: own for n, own in measured.items() if own.values.shape == seen.values.shape
            }
            measured[place] = seen
            is_back = self._level(seen) > self._peak_db - BACK_DB > -math.inf
            if is_back and len(measured) >= FEWEST_SEARCHED:
                break
        places, readings = list(measured), list(measured.values())
        order = np.argsort(measured_costs(readings, self._objective))
        best, others = places[order[0]], [places[n] for n in order[len(order) // 2 :]]
        if (level_db := (yield from self._verified(best, others))) is not None:
            self._place, self._direct, self.state = best, usual_reading(readings), "moving"
            # A weak one may be a side lobe. Each search lowers the peak, so that they end.
            short_db = max(self._peak_db - level_db, 0)
            self._peak_db, self._level_db = (
                level_db + (1 - rules.GIVE_UP_SHARE) * short_db,
                level_db,
            )
            self._reported_at = -math.inf

    def _verified(self, place: int, others: Sequence[int]) -> Probing[float | None]:
        """Return a pattern's level, if it reads above the others."""
        on, off, verdict = list[float](), list[float](), True if others == [place] else None
        for other in itertools.cycle(others):
            for levels, own in ((on, place), (off, other)):
                levels.append(10 ** (self._level((yield from self._read(own))) / 20))
            if (verdict := verdict or is_stronger(on, off)) is not None:
                break
        return float(20 * np.log10(np.median(on))) if verdict else None
