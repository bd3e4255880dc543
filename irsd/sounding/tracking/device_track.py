"""One device under tracking: a state machine with no I/O.

    From         When                                       To
    Resting      its power fades                            Following
    Following    it stands, and its channel is known        Resting
                 it stands at a new place                   Refining
                 it stands on a tentative lock, or is weak  Reacquiring
                 its power collapses                        Searching
                 its power leaps, or no beam reads as high  Verifying
    Refining     it is done, or the device moves            Following
    Searching    the last beam or a new one reads high      Verifying
    Reacquiring  its fit is done                            Verifying
    Verifying    the beam reads above no beam               Following
                 it does not                                Searching
    Suppressed   never

So a lost device is found only by readings that depend on the pattern. A track never changes:
an event returns another, so a reading can be taken back, and aborted work leaves no trace.
All constants are tuned.
"""

import statistics
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.meter.contrast import is_stronger
from irsd.sounding.meter.model import USUAL_NOISE_DB
from irsd.sounding.readings import decibels
from irsd.sounding.result import DeviceFit
from irsd.sounding.sparse.device_estimator import FIT_BATCH, DeviceEstimator
from irsd.sounding.tracking import lock as locks
from irsd.sounding.tracking.lock import Lock
from irsd.sounding.tracking.particle_filter import MAX_STEP_S, ParticleFilter
from irsd.sounding.tracking.refinement import Refinement

# A rest ends when the shortfalls beyond a tolerance add up to this (a CUSUM test). One reading
# adds no more than a share of it, and the first so many also refine the level.
FADED_DB, MOST_OF_FADE, LEVEL_READINGS = 2.0, 0.6, 16
FADED_SIGMAS = 4.5  # of a noisy meter, whose noise is then also the tolerance
# Lost is this many readings in a row, so far under a level that may sink so fast.
LOST_READINGS, LOST_DB, LEVEL_FALL_DB_PER_S = 4, 8.0, 3.0
# Weak is so far under the peak for so long. The peak sinks as the device moves.
WEAK_DB, WEAK_FOR_S, PEAK_FALL_DB_PER_S = 4.5, 0.5, 1.5
GIVE_UP_SHARE = 0.25  # of the gap, by which each search lowers the peak, so that they end
SAME_LEVEL_DB = 2.0  # two beams that read so alike are as good
STILL_RAD, STILL_AFTER_S, REST_AFTER_S = 0.4, 0.5, 1.5  # the first is RMS over the surface
FIT_SEARCHES = 1.4  # the readings of a search and its fit, over those of a search alone
LAST_BEAM_EVERY, VERIFY_OFF_EVERY, FIRST_OFF_BEAM, OFF_BEAM_EVERY = 6, 3, 60, 200  # probes
# Readings off the beam give the direct path. One scatters by 4.4 dB in the emulator's room.
ENOUGH_DIRECT_READINGS, DIRECT_READINGS = 7, 9


class Purpose(Enum):
    BEAM = auto()
    OFF_BEAM = auto()  # sends the surface's reflection elsewhere, which leaves the direct path
    FIT = auto()


class Sample(NamedTuple):
    """A reading [F, M] under the groups' states [G]. `slowness` stretches the track's timers."""

    purpose: Purpose
    states: Ints
    reading: Complexes
    time_s: float
    noise_db: float = USUAL_NOISE_DB
    slowness: float = 1.0

    @property
    def amplitude(self) -> float:
        return float(np.linalg.norm(self.reading))


@dataclass(frozen=True)
class Suppressed:
    fit: DeviceFit | None = None


@dataclass(frozen=True)
class Resting:
    """A measured pattern stays on. `fit` is the round's, if its own pattern measured well."""

    lock: Lock
    tolerance_db: float
    fit: DeviceFit | None = None
    readings: int = 2
    shortfall_db: float = 0.0
    last_db: float | None = None
    noise_db: float = 0.0  # from the steps between readings, since a round has few repeats


@dataclass(frozen=True)
class Following:
    """`place` are the steering parameters since `moved_at`."""

    lock: Lock
    place: Floats
    moved_at: float
    strong_at: float
    levels_db: tuple[float, ...] = ()
    probes: int = 0  # since the last one off the beam


@dataclass(frozen=True)
class Refining:
    following: Following
    refinement: Refinement


@dataclass(frozen=True)
class Searching:
    """It takes the first strong beam that it is sure of, since the device may be moving."""

    estimator: DeviceEstimator


@dataclass(frozen=True)
class Reacquiring:
    """It searches and fits as a round does. `lock` is the one to beat."""

    lock: Lock
    estimator: DeviceEstimator


@dataclass(frozen=True)
class Verifying:
    lock: Lock
    otherwise: "Searching | Verifying | None" = None
    on: tuple[float, ...] = ()
    off: tuple[float, ...] = ()


State: TypeAlias = Suppressed | Resting | Following | Refining | Searching | Reacquiring | Verifying


@dataclass(frozen=True)
class Track:
    """`served` is the last lock that served the device, and `peak_db` the best level of late.

    Neither ages while it is lost. `directs` are recent amplitudes of the direct path alone, and
    `blank` is an estimator with no readings.
    """

    state: State
    blank: DeviceEstimator
    generator: np.random.Generator
    may_refine: bool
    served: Lock | None = None
    peak_db: float = -np.inf
    directs: tuple[float, ...] = ()
    time_s: float = 0.0
    slowness: float = 1.0

    @property
    def is_lost(self) -> bool:
        return isinstance(self.state, Searching | Reacquiring | Verifying)

    @property
    def is_slow(self) -> bool:
        """Whether `after` may take milliseconds."""
        return isinstance(self.state, Searching | Reacquiring | Refining) or self._should_refine()

    @property
    def still_for_s(self) -> float:
        match self.state:
            case Following(moved_at=moved_at) | Refining(Following(moved_at=moved_at)):
                return (self.time_s - moved_at) / self.slowness
        return 0.0 if self.is_lost else np.inf

    @property
    def may_rest(self) -> bool:
        is_done = isinstance(self.state, Following) and not self._should_refine()
        return is_done and self.still_for_s > REST_AFTER_S

    @property
    def lock(self) -> Lock | None:
        match self.state:
            case Resting(lock) | Following(lock) | Verifying(lock) | Refining(Following(lock)):
                return lock
        return self.served

    def linear(self, reading: Complexes) -> tuple[Complexes, Complexes]:
        """Return the direct path [F·M] and the cascade [G, F·M]. With no model, all is direct."""
        aperture = self.blank.aperture
        if isinstance(self.state, Suppressed | Resting) and (fit := self.state.fit) is not None:
            return fit.direct, fit.cascade
        if (lock := self.lock) is None:
            return reading.ravel(), np.zeros((aperture.size, reading.size), complex)
        known, cascade, _ = lock.filter.beam()
        direct, cascade = aperture.to_reflections(np.array([known]), cascade[:, None])
        # The filter has only the direct path's phase, and loses even that as the device moves.
        sizes = np.sort([lock.filter.direct_size, *self.directs][-DIRECT_READINGS:])
        size = sizes[: len(sizes) - len(sizes) // 4].mean()  # a side lobe may have lit the top
        return size * np.exp(1j * np.angle(direct)) * lock.combiner, cascade * lock.combiner

    def probe(self, dither: int | None) -> tuple[Purpose, Complexes]:
        """Return a cascade [G] to quantize. With no `dither`, it is the one that serves best."""
        state, lock, is_off = self.state, self.lock, False
        match state:
            case Searching() if lock and (dither or 0) % LAST_BEAM_EVERY == 0:
                dither = None
            case Searching(estimator=estimator) | Reacquiring(estimator=estimator):
                return Purpose.FIT, estimator.probe_targets(1, self.generator)[0]
            case Refining(refinement=refinement) if dither is not None:
                return Purpose.FIT, refinement.targets[dither % len(refinement.targets)]
            case Verifying():
                is_off = len(state.on) >= (VERIFY_OFF_EVERY - 1) * (len(state.off) + 1)
            case Following(probes=probes) if dither is not None:
                is_known = len(self.directs) >= ENOUGH_DIRECT_READINGS
                is_off = probes >= (OFF_BEAM_EVERY if is_known else FIRST_OFF_BEAM)
        assert lock is not None
        return Purpose.OFF_BEAM if is_off else Purpose.BEAM, lock.filter.probe_target(dither)

    def rested(self, tolerance_db: float) -> "Track":
        """The pattern of the last reading stays on."""
        if not isinstance(state := self.state, Following):
            return self
        return self._to(Resting(state.lock, tolerance_db, readings=0))

    def rested_again(self) -> "Track":
        """A rest goes on after a fade that could not be mended, at the level that is left."""
        if not isinstance(state := self.state, Resting):
            return self
        return self._to(replace(state, readings=0, shortfall_db=0.0, last_db=None))

    def redirected(self, level_db: float, tolerance_db: float) -> "Track":
        """Another pattern serves, which should give about that level."""
        state, track = self.state, replace(self, peak_db=level_db)
        if self.is_lost or (lock := self.lock) is None:
            return track
        lock = replace(lock, level_db=level_db)
        if isinstance(state, Resting):
            return track._to(Resting(lock, tolerance_db, state.fit, readings=0))
        return track._following(lock)

    def woken(self) -> "Track":
        if not isinstance(state := self.state, Resting):
            return self
        return self._following(replace(state.lock, filter=state.lock.filter.restarted()))

    def after(self, sample: Sample) -> "Track":
        elapsed_s = min(max(sample.time_s - self.time_s, 0.0), MAX_STEP_S)
        track = replace(self, time_s=sample.time_s, slowness=sample.slowness)
        match state := self.state:
            case Resting():
                return track._rest(state, decibels(sample.amplitude), sample.noise_db)
            case Following() if self._should_refine() and sample.purpose is Purpose.BEAM:
                beam, output = state.lock.filter.beam(), state.lock.output(sample.reading)
                begun = Refinement.begin(
                    self.blank.aperture, beam, sample.states, output, self.generator
                )
                return track._to(Refining(state, begun))
            case Following():
                return track._follow(state, sample, elapsed_s)
            case Refining():
                return track._refine(state, sample, elapsed_s)
            case Searching() | Reacquiring():
                return track._search(state, sample)
            case Verifying():
                return track._verify(state, sample, elapsed_s)
        return track

    def _to(self, state: State) -> "Track":
        return replace(self, state=state)

    def _following(self, lock: Lock) -> "Track":
        return self._to(Following(lock, lock.filter.beam().steering, self.time_s, self.time_s))

    def _should_refine(self) -> bool:
        lock = self.state.lock if isinstance(self.state, Following) else None
        is_stale = lock is not None and lock.filter.is_stale and not lock.is_tentative
        return self.may_refine and is_stale and self.still_for_s > STILL_AFTER_S

    def _rest(self, state: Resting, level_db: float, noise_db: float) -> "Track":
        lock, readings, noise_db = state.lock, state.readings, max(noise_db, state.noise_db)
        if state.last_db is not None:
            step_db = min(abs(level_db - state.last_db) / 2**0.5, 3 * noise_db)
            noise_db = (noise_db**2 + (step_db**2 - noise_db**2) / LEVEL_READINGS) ** 0.5
        state = replace(state, last_db=level_db, noise_db=noise_db)
        under_db = (lock.level_db - level_db) * bool(readings)
        faded_db = max(FADED_DB, FADED_SIGMAS * noise_db)
        added_db = min(under_db - max(state.tolerance_db, noise_db), MOST_OF_FADE * faded_db)
        if (shortfall_db := max(state.shortfall_db + added_db, 0.0)) > faded_db:
            # What is left may be an echo.
            is_tentative = lock.is_tentative or under_db > WEAK_DB + noise_db
            return self._to(replace(state, lock=replace(lock, is_tentative=is_tentative))).woken()
        if readings < LEVEL_READINGS and abs(under_db) < max(SAME_LEVEL_DB, 3 * noise_db):
            readings += 1
            lock = replace(lock, level_db=lock.level_db + (level_db - lock.level_db) / readings)
        state = replace(state, lock=lock, readings=readings, shortfall_db=shortfall_db)
        return replace(self, state=state, served=lock)

    def _follow(self, state: Following, sample: Sample, elapsed_s: float) -> "Track":
        lock, level_db, now = state.lock, decibels(sample.amplitude), self.time_s
        if sample.purpose is Purpose.OFF_BEAM:
            if level_db >= statistics.median(state.levels_db or [lock.level_db]):
                return self._to(Verifying(lock))
            directs = (*self.directs, sample.amplitude)[-DIRECT_READINGS:]
            return replace(self, state=replace(state, probes=0), directs=directs)
        lock = lock.after(sample.states, sample.reading, elapsed_s, sample.noise_db)
        levels_db = (*state.levels_db, level_db)[-LOST_READINGS:]
        usual_db = lock.level_db - LEVEL_FALL_DB_PER_S * elapsed_s
        peak_db, strong_at = self.peak_db - PEAK_FALL_DB_PER_S * elapsed_s, state.strong_at
        if len(levels_db) == LOST_READINGS:
            if max(levels_db) < usual_db - LOST_DB:
                return self._to(Searching(self.blank))
            if (leap_db := min(levels_db) - usual_db) > LOST_DB:
                return self._to(Verifying(replace(lock, filter=lock.filter.restarted(leap_db))))
            usual_db, peak_db = max(usual_db, sorted(levels_db)[1]), max(peak_db, min(levels_db))
        lock = replace(lock, level_db=usual_db)
        place, moved_at, steering = state.place, state.moved_at, lock.filter.beam().steering
        if np.linalg.norm((steering - place) * self.blank.aperture.basis_rms) > STILL_RAD:
            place, moved_at = steering, now
        served = self.served
        if level_db > peak_db - WEAK_DB:
            served, strong_at = lock, now
        is_weak = now > strong_at + WEAK_FOR_S * self.slowness or (
            lock.is_tentative and usual_db < peak_db - WEAK_DB
        )
        if is_weak and len(levels_db) == LOST_READINGS:
            lower_db = peak_db - GIVE_UP_SHARE * (peak_db - usual_db)
            return replace(self, state=Reacquiring(lock, self.blank), peak_db=lower_db)
        if lock.is_tentative and now > moved_at + STILL_AFTER_S * self.slowness:
            if usual_db < peak_db - SAME_LEVEL_DB:
                return self._to(Reacquiring(lock, self.blank))
            lock = replace(lock, is_tentative=False)
        state = Following(lock, place, moved_at, strong_at, levels_db, state.probes + 1)
        return replace(self, state=state, served=served, peak_db=peak_db)

    def _refine(self, state: Refining, sample: Sample, elapsed_s: float) -> "Track":
        track, refinement = self._follow(state.following, sample, elapsed_s), state.refinement
        if not isinstance(following := track.state, Following) or not track.still_for_s:
            return track
        if sample.purpose is Purpose.FIT:
            output = following.lock.output(sample.reading)
            refinement = refinement.after(sample.states, output, sample.noise_db, self.generator)
        if not refinement.is_done:
            return track._to(Refining(following, refinement))
        refined = ParticleFilter(self.blank.aperture, refinement.fit.beam(), self.generator)
        return track._to(replace(following, lock=replace(following.lock, filter=refined)))

    def _search(self, state: Searching | Reacquiring, sample: Sample) -> "Track":
        estimator, aperture = (
            state.estimator.after(sample.states, sample.reading, sample.noise_db),
            self.blank.aperture,
        )
        state, level_db = replace(state, estimator=estimator), decibels(sample.amplitude)
        is_sure, count, served = estimator.search.is_sure(), estimator.count, self.served
        if isinstance(state, Searching):
            if sample.purpose is Purpose.BEAM and served and level_db > served.level_db - WEAK_DB:
                is_same = level_db > served.level_db - SAME_LEVEL_DB
                lock = replace(served, is_tentative=served.is_tentative or not is_same)
                return self._to(Verifying(lock, state, (sample.amplitude,)))
            if is_sure and level_db > self.peak_db - WEAK_DB - SAME_LEVEL_DB:
                beam = estimator.search.best()
                return self._to(
                    Verifying(locks.of_beam(aperture, beam, sample.reading, self.generator))
                )
        if count < FIT_SEARCHES * estimator.patience:
            is_due = (
                count % FIT_BATCH == 0 if estimator.fit else is_sure or count >= estimator.patience
            )
            return self._to(replace(state, estimator=estimator.refitted()) if is_due else state)
        fit = estimator.refitted().result()
        otherwise = (
            Searching(self.blank)
            if isinstance(state, Searching)
            else Verifying(replace(state.lock, is_tentative=False))
        )
        if not (fit.significant or is_sure):
            return self._to(otherwise)
        lock = locks.of_fit(aperture, fit, level_db, self.generator)
        return self._to(
            Verifying(
                replace(lock, is_tentative=not fit.significant and isinstance(state, Searching)),
                otherwise,
            )
        )

    def _verify(self, state: Verifying, sample: Sample, elapsed_s: float) -> "Track":
        if sample.purpose is Purpose.OFF_BEAM:
            state = replace(state, off=(*state.off, sample.amplitude))
        elif sample.purpose is Purpose.BEAM:
            lock = state.lock.after(sample.states, sample.reading, elapsed_s, sample.noise_db)
            state = replace(state, lock=lock, on=(*state.on, sample.amplitude))
        if (is_found := is_stronger(state.on, state.off)) is None:
            return self._to(state)
        level_db, otherwise = decibels(statistics.median(state.on)), state.otherwise
        if isinstance(otherwise, Verifying):
            is_found &= level_db > otherwise.lock.level_db - SAME_LEVEL_DB
        if not is_found:
            return self._to(otherwise or Searching(self.blank))
        found = self._following(replace(state.lock, level_db=level_db))
        return replace(found, directs=(*self.directs, *state.off)[-DIRECT_READINGS:])
