"""What the readings so far say of one device, and so what to probe next."""

import copy
import math
from typing import Self

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.meter.model import USUAL_NOISE_DB
from irsd.sounding.meter.outliers import MOST_LEAPS
from irsd.sounding.plan import Mode, search_scale
from irsd.sounding.readings import align, align_together, main_directions, orthogonal_power, sizes
from irsd.sounding.result import CLEARLY_EXPLAINED, DeviceFit
from irsd.sounding.sparse.beam_search import BeamSearch
from irsd.sounding.sparse.multipath import Multipath

READINGS_A_SEARCH = 48  # nearly always enough for 256 groups in a room; tuned
FIT_BATCH = 10  # probes between refits: fewer cost time, and gain nothing
FRESH_STEPS, WARM_STEPS = 8, 4  # of a refit, from the search's wave or from the last fit; tuned
SAME_WAVE = 0.4  # correlation; a side lobe has 0.22
MAX_DIFFUSE_SHARE = 0.35  # of the cascade's power: about 0.1 in a room, and 0.5 with no waves
ALIGNMENTS = 3  # of each packet's phase and delay; tuned
MAX_SEARCHED = 256  # readings: by then the fit knows more than the search
# The floor is estimated anew after this many readings, each a third more than the last.
FLOOR_AFTER = (6, 9, 12, 16, 20, 26, 34, 44, 60, 90)
FLOOR_QUANTILE, FLOOR_SHARE = 0.1, 0.9  # a meter's floor is just under the weakest readings
OVER_GUESS, FEWEST_FORECASTS = 1.3, 6  # tuned on rounds of noise alone
SAME_FLOOR = 0.03  # a smaller change of its power is not worth searching again


class DeviceEstimator:
    """Readings are [T, F, M]. Probes follow one combination of outputs, which `fit` is of.

    It never changes: `after` and `refitted` return another. `patience` is the count of readings
    after which it should fit, even if the search is not sure.
    """

    def __init__(self, mode: Mode, aperture: Aperture, devices: int = 1) -> None:
        self.aperture, self.search, self._mode = aperture, BeamSearch(aperture), mode
        self.patience: float = READINGS_A_SEARCH * search_scale(aperture.size) * devices**0.5
        self.fit: Multipath | None = None
        self._noise_db = USUAL_NOISE_DB
        self._floor = 0.0  # a power: the meter's, or with several outputs `orthogonal_power`
        self._states: tuple[Ints, ...] = ()
        self._readings: tuple[Complexes, ...] = ()
        # By pattern, the amplitude that was predicted before any fit had seen its reading.
        self._forecasts: dict[bytes, float | None] = {}

    @property
    def count(self) -> int:
        return len(self._states)

    def after(self, states: Ints, reading: Complexes, noise_db: float = USUAL_NOISE_DB) -> Self:
        later, count = copy.copy(self), self.count + 1
        later._noise_db = noise_db
        later._states, later._readings = (*self._states, states), (*self._readings, reading)
        if self._mode == "unsynchronized" and reading.size > 1 and count in FLOOR_AFTER:
            floor = orthogonal_power(np.array(later._readings))
            if abs(floor - self._floor) > SAME_FLOOR * floor:
                later._floor, later.search = floor, BeamSearch(self.aperture)
        for index in range(
            later.search.readings, count if not self.fit else min(count, MAX_SEARCHED)
        ):
            own = later._readings[index][None]
            amplitude = float((later._over_floor if reading.size > 1 else sizes)(own)[0])
            later.search = later.search.after(later._states[index], amplitude, noise_db)
        forecast = (
            None
            if self.fit is None
            else math.hypot(abs(self.fit.predict(states)[0]), self._floor**0.5)
        )
        later._forecasts = {states.tobytes(): forecast} | self._forecasts
        return later

    def corrected(self, index: int, reading: Complexes) -> Self:
        """Take a better reading of an earlier probe. That is not worth searching again."""
        later = copy.copy(self)
        later._readings = (*self._readings[:index], reading, *self._readings[index + 1 :])
        return later

    def emptied(self) -> Self:
        """Return one for the same readings, read anew. A sound fit is where the next starts."""
        later = copy.copy(self)
        later.search, later._states, later._readings = BeamSearch(self.aperture), (), ()
        if not self.search.is_sure():
            later.fit, later._forecasts = None, {}
        return later

    def refitted(self, steps: int = WARM_STEPS) -> Self:
        """Go on from the last fit, and also start anew if the search now prefers another wave."""
        later, states, start = copy.copy(self), np.array(self._states), self.search.best()
        if self._mode != "coherent" and self._readings[0].size == 1:
            lowest = np.quantile(np.abs(self._readings), FLOOR_QUANTILE)
            later._floor = FLOOR_SHARE * float(lowest) ** 2 * self.search.has_floor()
        outputs = later._combined()[1]
        fits, is_known, meter = [], False, (self._noise_db, later._floor)
        if self.fit is not None:
            fits.append(self.fit.refitted(states, outputs, steps, *meter))
            wave, cascade = self.aperture.wave(start.steering), fits[0].cascade[:, 0]
            overlap = max(abs(wave @ cascade), abs(wave.conj() @ cascade))
            is_known = bool(overlap > SAME_WAVE * np.linalg.norm(wave) * np.linalg.norm(cascade))
        if not is_known:
            fresh = Multipath(self.aperture, start)
            # Amplitudes do not tell a wave from its mirror image, but phases do.
            sides = [fresh, fresh.mirrored()][: 1 + (self._mode == "coherent")]
            fits += [side.refitted(states, outputs, FRESH_STEPS, *meter) for side in sides]
        later.fit = min(fits, key=lambda fit: fit.misfit)
        return later

    def has_waves(self) -> bool:
        if self.fit is None:
            return False
        total = self.fit.diffuse + np.mean(np.abs(self.fit.cascade) ** 2)
        return bool(self.fit.diffuse < MAX_DIFFUSE_SHARE * total and self.search.is_sure())

    def probe_targets(self, count: int, generator: np.random.Generator) -> Complexes:
        """Return cascades [count, G] of norm 1, to quantize."""
        if self.fit is None:
            targets = np.array([self.search.probe_target(generator) for _ in range(count)])
        else:
            targets = self.fit.probe_targets(count, generator)
        return np.asarray(targets / (np.linalg.norm(targets, axis=1, keepdims=True) + 1e-30))

    def result(self) -> DeviceFit:
        """Return the fit, judged by the later half of its forecasts, when most was known."""
        assert self.fit is not None
        read = np.hypot(np.abs(self._combined()[1][:, 0]), self._floor**0.5)
        firsts = {own.tobytes(): at for at, own in reversed(list(enumerate(self._states)))}
        known = [
            (self._forecasts[key], read[at], read[at - 1])
            for key, at in sorted(firsts.items(), key=lambda item: item[1])
        ]
        known = [pair for pair in known if pair[0] is not None]
        rows = np.array(known[len(known) // 2 :] or [(read.mean(), read[-1], read[0])])
        pairs = rows[:, :2]
        kept = len(pairs) - int(MOST_LEAPS * len(pairs))
        error, *guessed = (
            np.sort((guess - pairs[:, 1]) ** 2)[:kept].mean()
            for guess in (pairs[:, 0], read.mean(), rows[:, 2])
        )
        # A few readings may lie near their mean by chance, and a meter's drift keeps each near the
        # one before. Neither is anything to explain.
        varied = min(np.var([*read, *pairs[:, 1]]), OVER_GUESS * min(guessed))
        is_judged = len(known) > 2 and varied > 1e-12 * pairs.max() ** 2
        explained = 1 - float(error / varied) if is_judged else 0.0
        predicted, held_out = pairs.T[:, :, None] + 0j
        direct, cascade = self._all_outputs(self.fit)
        significant = explained > CLEARLY_EXPLAINED and len(pairs) >= FEWEST_FORECASTS
        diffuse, curvature = self.fit.diffuse, float(self.fit.steering[2])
        floor = self._floor**0.5 * (self._readings[0].size == 1)
        return DeviceFit(
            direct, cascade, diffuse, held_out, predicted, explained, significant, curvature, floor
        )

    def _all_outputs(self, fit: Multipath) -> tuple[Complexes, Complexes]:
        """Return the direct path [F·M] and the cascade [G, F·M] of plain reflections."""
        states, readings = np.array(self._states), self._combined()[0]
        if readings[0].size == 1:
            return fit.linear()
        if self._mode == "coherent":
            return _fit_outputs(fit, states, readings)[1]
        if self._floor:  # no one delay aligns both paths, so they are kept apart
            order, few = np.argsort(sizes(readings)), FLOOR_AFTER[0]
            weak, strong = (
                align_together(readings[own])[1].ravel() for own in (order[:few], order[-few:])
            )
            beside = weak - strong * np.vdot(strong, weak)
            beside *= self._floor**0.5 / (np.linalg.norm(beside) + 1e-30)
            direct, cascade = fit.linear()
            return direct * strong + beside, cascade * strong
        phases, tried = np.exp(1j * np.angle(fit.predict(states)))[:, :, None], []
        for side, turn in ((fit, phases), (fit.mirrored(), phases.conj())):
            aligned = readings * turn
            for _ in range(ALIGNMENTS):
                side, linear, expected = _fit_outputs(side, states, aligned)
                aligned = align(readings, expected)
            tried.append((np.linalg.norm(aligned - expected), linear))
        return min(tried, key=lambda pair: pair[0])[1]

    def _over_floor(self, readings: Complexes) -> Floats:
        return np.asarray(np.maximum(sizes(readings) ** 2 - self._floor, 0.01 * self._floor) ** 0.5)

    def _combined(self) -> tuple[Complexes, Complexes | Floats]:
        """Return the readings, aligned if they need it, and their strongest combination [T, 1]."""
        readings = np.array(self._readings)
        if self._mode == "coherent":
            combiner = main_directions(readings)[0].reshape(readings.shape[1:])
        else:
            readings, combiner = align_together(readings)
        if self._floor:
            return readings, self._over_floor(readings)[:, None]
        outputs = np.tensordot(readings, combiner.conj(), 2)[:, None]
        return readings, outputs if self._mode == "coherent" else np.abs(outputs)


def _fit_outputs(
    start: Multipath, states: Ints, readings: Complexes
) -> tuple[Multipath, tuple[Complexes, Complexes], Complexes]:
    """Return a fit of all outputs, its linear form, and each reading as the others predict it."""
    directions, flat = main_directions(readings), readings.reshape(len(readings), -1)
    fit, mean = (
        start.refitted(states, flat @ directions.conj().T, WARM_STEPS // 2),
        flat.mean(axis=0),
    )
    beyond = mean - (mean @ directions.conj().T) @ directions
    direct, cascade = fit.linear()
    expected = (fit.left_out @ directions + beyond).reshape(readings.shape)
    return fit, (direct @ directions + beyond, cascade @ directions), expected
