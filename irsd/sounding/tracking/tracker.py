"""Tracking: probes that stay close to the best pattern, so that the link serves meanwhile."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from irsd.model.channel import Channel
from irsd.model.codebook import Codebook
from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.pipeline import Pipeline, Shown
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Chooser, Observation, Probe, Probing, Work
from irsd.sounding.readings import by_device, decibels, sizes
from irsd.sounding.result import as_channel
from irsd.sounding.rounds.round import Outcome
from irsd.sounding.sparse.device_estimator import DeviceEstimator
from irsd.sounding.tracking import device_track as machine
from irsd.sounding.tracking import lock as locks
from irsd.sounding.tracking.device_track import Purpose, Sample, Track
from irsd.sounding.tracking.home import Home
from irsd.sounding.tracking.particle_filter import MAX_STEP_S

DECIDE_EVERY_S = 0.1
USUAL_READING_S = 0.02  # a slower radio needs longer to tell that a device stands, or is weak
# Probes between two decisions: all that a still device gets, and the least for a moving one.
STILL_PROBES, MOVING_PROBES = 3, 4
# A rest ends at a fade of more than this. Any probe would spoil a null, so that is held longer.
TOLERANCE_DB, NULL_TOLERANCE_DB = 0.5, 3.0
SOUND_FIT = 0.4  # explained; with less, the device most likely moved during the round. Tuned
FOLLOWED_SHARE = 0.3  # of the best served device's beam: with less, readings say little
# An off-beam probe is turned by slopes between these, down and across. That is out of line with
# walls and floor, and still coarse down the columns, where a real board is least linear.
OFF_BEAM_SLOPES, OFF_BEAM_CHOICES = ((0.6, 2.4), (0.9, 3.9)), 4


class Report(NamedTuple):
    """A reading under the best pattern, and the channel as it is believed to be."""

    channel: Channel
    states: Ints
    seen: Observation


# Told None when the last report no longer holds.
Reporter = Callable[[Report | None], None]


class Tracker:
    """It shares the surface among the devices' tracks, and paces their probes."""

    def __init__(
        self, plan: Plan, codebook: Codebook, choose: Chooser, seed: int, objective: str = "latency"
    ) -> None:
        self.probes = self.losses = 0
        self.tracks: Sequence[Track] = ()
        self._plan, self._aperture = plan, Aperture(plan, codebook)
        self._choose, self._objective = choose, objective
        self._generator = np.random.default_rng(seed)
        self._best = plan.resting  # the pattern that serves
        self._shares: Floats = np.empty(0)  # of the surface, for each device
        self._seen: Observation | None = None
        self._home: Home | None = None
        self._reading_s, self._dithers = 0.0, 0

    @property
    def state(self) -> str:
        followed = self._followed()
        if not self.tracks or any(track.is_lost for track in followed):
            return "searching"
        is_still = all(track.still_for_s > machine.STILL_AFTER_S for track in followed)
        return "still" if is_still else "moving"

    @property
    def has_found_nothing(self) -> bool:
        return all(track.served is None for track in self.tracks)

    def adopt(self, outcome: Outcome) -> None:
        """Rest on the pattern that won a round. A fit whose pattern lost is not steered by."""
        winner, fit, aperture = outcome.winner, outcome.fit, self._aperture
        assert fit is not None
        self._best, seen = winner.states, winner.readings[-1]
        is_sound = fit.kind == "dense" or fit.explained >= SOUND_FIT
        readings = np.stack([by_device(r.values, r.cell) for r in winner.readings], axis=1)
        self.tracks = tracks = self._begin(seen)
        for k, (own, heard) in enumerate(zip(fit.devices, readings, strict=True)):
            if isinstance(tracks[k].state, machine.Suppressed):
                tracks[k] = replace(tracks[k], state=machine.Suppressed(own))
                continue
            level, direct = float(sizes(heard).mean()), float(np.linalg.norm(own.direct))
            if outcome.fit_holds:
                lock = locks.of_fit(aperture, own, decibels(level), self._generator)
            else:
                beam = locks.beam_of_pattern(
                    aperture, self._best[self._plan.leaders], level, direct
                )
                lock = locks.of_beam(aperture, beam, heard[-1], self._generator)
            is_trusted = self._has_nulls() or (is_sound and outcome.fit_holds)
            lock = lock if is_trusted else replace(lock, is_tentative=True)
            state: machine.State = machine.Verifying(lock)
            if is_trusted or outcome.is_beam:
                state = machine.Resting(
                    lock, self._tolerance_db(), own if outcome.fit_holds else None
                )
            tracks[k] = replace(tracks[k], state=state, served=lock, peak_db=lock.level_db)
        self._weigh()

    def redirect(self, served: Ints, expected: Observation) -> None:
        """Rest on another pattern, which was chosen for other tasks from what the tracks know."""
        if self._seen is None or len(expected.devices) != len(self.tracks):
            return
        if expected.counted.sum() == 1 and (expected.counted == self._seen.counted).all():
            return  # it goes on as it was, or frequent tasks would hide that the device walks off
        self._best, self._seen = served, replace(self._seen, devices=expected.devices)
        last = self._seen
        levels_db = np.array(list(map(decibels, sizes(by_device(last.values, last.cell)))))
        levels_db += expected.power_dbm - last.power_dbm
        self.tracks = [
            track.redirected(level_db, self._tolerance_db())
            for track, level_db in zip(self.tracks, levels_db, strict=True)
        ]
        self._weigh()

    def run(self, served: Ints, report: Reporter, meter: Meter) -> Probing[NoReturn]:
        self._best, before, decided_at, since = served, self.tracks, -np.inf, np.inf
        pipeline, serving = Pipeline[tuple[dict[int, Purpose], bool]](meter), 0
        self._home = None
        while True:
            if not serving and (yield from self._try_home(meter)):
                pipeline, before, since = Pipeline(meter), self.tracks, np.inf
            was_lost, now = self.state == "searching", self._seen.time_s if self._seen else 0.0
            if not (serving or was_lost) and self._is_due(since, now - decided_at):
                # A decision is for the pattern that is on, so that stays until it has been read.
                serving = 1 + meter.delay_readings
                if not self._is_resting():
                    yield from self._choose_best()
            states, purposes = self._next_probe(serving > 0)
            pause_s, is_first = self._pause_s(serving == 1), serving > meter.delay_readings
            probe = Probe(states, pause_s=pause_s)
            shown, retracts = yield from pipeline.take(probe, (purposes, is_first))
            self.probes, since, serving = self.probes + 1, since + 1, max(serving - 1, 0)
            if retracts:
                self.tracks = before
                report(None)
            before = self.tracks
            if shown is None:
                continue
            purposes, decides = shown.note
            yield from self._take(shown, purposes, pause_s)
            if self.state == "searching":
                self.losses, serving = self.losses + (not was_lost), 0
                report(None)
            elif decides and shown.states is states:
                decided_at, since = shown.seen.time_s, 0
                report(Report(self._channel(), states, shown.seen))
                if all(track.may_rest for track in self._followed()):
                    self.tracks = [track.rested(self._tolerance_db()) for track in self.tracks]

    def _try_home(self, meter: Meter) -> Probing[bool]:
        """Once woken devices stand, go back to the old pattern unless the new one measures higher.

        Return whether that took any readings.
        """
        home, followed = self._home, self._followed_devices()
        if home is None or not home.is_decided(self.tracks, followed):
            return False
        self._home = None
        if len(home.tracks) != len(self.tracks) or not home.is_near(self.tracks, followed):
            return False
        yield from self._choose_best()
        if (yield from home.holds(self._best, followed, meter)):
            self._best, self.tracks = home.states, [track.rested_again() for track in home.tracks]
        return True

    def _is_due(self, probes: float, elapsed_s: float) -> bool:
        if self.state == "still":
            return probes >= STILL_PROBES
        return probes >= MOVING_PROBES and elapsed_s + 1.5 * self._reading_s >= DECIDE_EVERY_S

    def _followed_devices(self) -> list[int]:
        least = FOLLOWED_SHARE * self._shares.max(initial=0)
        return [k for k, share in enumerate(self._shares) if share > least]

    def _followed(self) -> list[Track]:
        return [self.tracks[k] for k in self._followed_devices()]

    def _is_resting(self) -> bool:
        states = [track.state for track in self._followed()]
        return bool(self.tracks) and all(isinstance(state, machine.Resting) for state in states)

    def _has_nulls(self) -> bool:
        return any(isinstance(track.state, machine.Suppressed) for track in self.tracks)

    def _tolerance_db(self) -> float:
        return NULL_TOLERANCE_DB if self._has_nulls() else TOLERANCE_DB

    def _pause_s(self, serves: bool) -> float:
        """A still device is probed less. At rest, readings are spread so that a fade shows soon."""
        if self._is_resting():
            return max(DECIDE_EVERY_S / (STILL_PROBES + 1) - self._reading_s, 0.0)
        spare_s = DECIDE_EVERY_S - (STILL_PROBES + 1) * self._reading_s
        return max(spare_s, 0.0) if serves and self.state == "still" else 0.0

    def _begin(self, seen: Observation) -> list[Track]:
        self._seen, suppressed = seen, seen.suppressed(self._objective)
        self._shares = (1.0 - suppressed) * seen.counted
        blank = DeviceEstimator(self._plan.mode, self._aperture, len(suppressed))
        states = [machine.Suppressed() if own else machine.Searching(blank) for own in suppressed]
        return [Track(state, blank, self._generator, len(states) == 1) for state in states]

    def _choose_best(self) -> Probing[None]:
        """Let the solver weigh several devices, and give the dithers the same weights."""
        if len(self.tracks) == 1:
            self._best = self._plan.spread(self._aperture.quantize(self.tracks[0].probe(None)[1]))
        elif self._seen is not None:
            self._best = yield Work(partial(self._choose, self._channel(), self._seen))
            self._weigh()

    def _weigh(self) -> None:
        centred = self._aperture.centred(self._best[self._plan.leaders])
        locks = [track.lock for track in self.tracks]
        cascades = [None if lock is None else lock.filter.beam().cascade for lock in locks]
        self._shares = np.array(
            [0 if c is None else abs(centred @ c) / np.linalg.norm(c) + 1e-9 for c in cascades]
        )
        if self._seen is not None:
            self._shares *= self._seen.counted

    def _next_probe(self, serves: bool) -> tuple[Ints, dict[int, Purpose]]:
        """Return the pattern, and what it is to each device that is followed."""
        aperture, followed = self._aperture, self._followed_devices()
        if serves or self._is_resting() or not self.tracks:
            return self._best, dict.fromkeys(followed, Purpose.BEAM)
        self._dithers += 1
        wishes = [self.tracks[k].probe(self._dithers) for k in followed]
        purposes, targets = zip(*wishes, strict=True)
        unit = np.array(targets) / (np.linalg.norm(targets, axis=1, keepdims=True) + 1e-300)
        if Purpose.OFF_BEAM in purposes:
            return self._off_beam(unit), dict.fromkeys(followed, Purpose.OFF_BEAM)
        states = aperture.quantize(self._shares[followed] @ unit)
        return self._plan.spread(states), dict(zip(followed, purposes, strict=True))

    def _off_beam(self, targets: Complexes) -> Ints:
        """Return a pattern whose beams go far from the devices'."""
        aperture = self._aperture
        slopes = self._generator.uniform(*OFF_BEAM_SLOPES, (OFF_BEAM_CHOICES, 2))
        slopes[::2] *= -1
        choices = aperture.quantize(
            np.exp(1j * (slopes @ aperture.basis[:2])) * targets.sum(axis=0)
        )
        leaks = np.abs(aperture.centred(choices) @ targets.T).max(axis=1)
        return self._plan.spread(choices[leaks.argmin()])

    def _take(
        self, shown: Shown[Any], purposes: dict[int, Purpose], pause_s: float
    ) -> Probing[None]:
        states, _, seen, noise_db = shown
        last, self._seen = self._seen, seen
        if (
            last is None
            or seen.values.shape != last.values.shape
            or (seen.suppressed(self._objective) != last.suppressed(self._objective)).any()
        ):
            self.tracks = self._begin(seen)
            return
        took_s = min(max(seen.time_s - last.time_s - pause_s, 0), MAX_STEP_S)
        self._reading_s += 0.2 * (took_s - self._reading_s)
        tracks, leading = self.tracks, states[self._plan.leaders]
        readings, was_resting = by_device(seen.values, seen.cell), self._is_resting()

        slowness = max(self._reading_s / USUAL_READING_S, 1)

        def advance() -> list[Track]:
            return [
                track.after(
                    Sample(purposes[k], leading, readings[k], seen.time_s, noise_db, slowness)
                )
                if k in purposes
                else track
                for k, track in enumerate(tracks)
            ]

        self.tracks = (yield Work(advance)) if any(t.is_slow for t in tracks) else advance()
        if was_resting and not self._is_resting():  # the pattern is about to change for all
            self.tracks = [
                track.woken() if counts else track
                for track, counts in zip(self.tracks, seen.counted, strict=True)
            ]
            self._home = Home(self._best, tracks)

    def _channel(self) -> Channel:
        assert self._seen is not None
        readings = by_device(self._seen.values, self._seen.cell)
        parts = [track.linear(own) for track, own in zip(self.tracks, readings, strict=True)]
        return self._plan.expand(as_channel(parts, self._seen.values.shape))
