"""Estimates one device's channel from few readings, and says what to probe next.

A `BeamSearch` first finds the strongest wave, and a `Multipath` fit then adds the weaker ones.
Shapes: T readings, G groups, F subcarriers, M antennas. An output is one antenna at one subcarrier.
"""

import copy
import math
from typing import NamedTuple, Self

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.aperture import Aperture, Beam
from irsd.sounding.meter.model import USUAL_NOISE_DB
from irsd.sounding.meter.outliers import MOST_LEAPS
from irsd.sounding.plan import Mode, search_scale
from irsd.sounding.readings import align, align_together, main_directions, orthogonal_power, sizes
from irsd.sounding.result import CLEARLY_EXPLAINED, DeviceFit
from irsd.sounding.sparse.beam_search import BeamSearch
from irsd.sounding.sparse.multipath import Multipath

READINGS_A_SEARCH = 48  # nearly always enough for 256 groups in a room; tuned
BLIND_PROBES = 12  # the first of a search, which mostly miss the beam
MAX_SEARCHED = 256  # readings: by then the fit knows more than the search
FIT_BATCH = 10  # probes between refits: fewer cost time, and gain nothing
FRESH_STEPS = 8  # of a refit that starts from the search's wave; tuned
WARM_STEPS = 4  # of one that starts from the last fit; tuned
SAME_WAVE = 0.4  # correlation; a side lobe has 0.22
MAX_DIFFUSE_SHARE = 0.1  # of the cascade's power: 0.03 in a room, and 0.2 with no waves
ALIGNMENTS = 3  # of each packet's phase and delay; tuned

# The floor is estimated anew after this many readings, each a third more than the last.
FLOOR_AFTER = (6, 9, 12, 16, 20, 26, 34, 44, 60, 90)
FLOOR_QUANTILE = 0.1  # of the amplitudes: a meter's floor is just under the weakest readings
FLOOR_SHARE = 0.9  # of that quantile's power
# A base station's SNR is that of signal plus noise. It is taken to be such a one if the weakest
# readings stop between these multiples of the noise. srsRAN 4G's stop at 1.2.
NEAR_NOISE = (0.8, 2.0)
SAME_FLOOR = 0.03  # a smaller change of its power is not worth searching again

# These two are tuned on rounds of noise alone.
OVER_GUESS = 1.3  # times a naive guess's error: the most variation that there is to explain
FEWEST_FORECASTS = 6  # by which a fit can count as significant


class _Score(NamedTuple):
    """Amplitudes [H] as they were forecast and then measured, and the share that is explained."""

    forecast: Floats
    measured: Floats
    explained: float


class _OutputsFit(NamedTuple):
    """A fit of all outputs, its linear form, and each reading as the others predict it."""

    fit: Multipath
    direct: Complexes
    cascade: Complexes
    left_out: Complexes


class DeviceEstimator:
    """One device's readings [T, F, M] so far, with the `search` and the `fit` made of them.

    Both are of one combination of outputs. `patience` is the count of readings after which the
    caller should fit, even if the search is not sure. `noise_power` is the cell's noise, as the
    square of a reading.

    It never changes: `after` and `refitted` return another.
    """

    def __init__(
        self, mode: Mode, aperture: Aperture, devices: int = 1, noise_power: float = 0.0
    ) -> None:
        self.aperture = aperture
        self.search = BeamSearch(aperture)
        self.fit: Multipath | None = None
        self.patience: float = READINGS_A_SEARCH * search_scale(aperture.size) * devices**0.5

        self._mode = mode
        self._noise_power = noise_power
        self._noise_db = USUAL_NOISE_DB
        self._floor = 0.0  # a power: the meter's, or with several outputs `orthogonal_power`
        self._states: tuple[Ints, ...] = ()
        self._readings: tuple[Complexes, ...] = ()
        # By pattern, the amplitude that was predicted before any fit had seen its reading.
        self._forecasts: dict[bytes, float | None] = {}

    @property
    def count(self) -> int:
        """The number of readings so far."""
        return len(self._states)

    @property
    def _has_one_output(self) -> bool:
        return self._readings[0].size == 1

    def after(self, states: Ints, reading: Complexes, noise_db: float = USUAL_NOISE_DB) -> Self:
        """Return the estimator after one more reading [F, M]. Only the search takes it in."""
        later = copy.copy(self)
        later._noise_db = noise_db
        later._states = (*self._states, states)
        later._readings = (*self._readings, reading)
        if self._mode == "unsynchronized" and reading.size > 1 and later.count in FLOOR_AFTER:
            floor = orthogonal_power(np.array(later._readings))
            if abs(floor - self._floor) > SAME_FLOOR * floor:
                later._floor = floor
                later.search = BeamSearch(self.aperture)
        later._update_search()

        forecast = None
        if self.fit is not None:
            forecast = math.hypot(abs(self.fit.predict(states)[0]), self._floor**0.5)
        later._forecasts = {states.tobytes(): forecast} | self._forecasts  # the first one stays
        return later

    def _update_search(self) -> None:
        """Give the search the readings that it has not seen."""
        end = self.count if self.fit is None else min(self.count, MAX_SEARCHED)
        for index in range(self.search.readings, end):
            reading = self._readings[index][None]
            amplitudes = sizes(reading) if reading.size == 1 else self._over_floor(reading)
            self.search = self.search.after(
                self._states[index], float(amplitudes[0]), self._noise_db
            )

    def corrected(self, index: int, reading: Complexes) -> Self:
        """Take a better reading of an earlier probe. That is not worth searching again."""
        later = copy.copy(self)
        later._readings = (*self._readings[:index], reading, *self._readings[index + 1 :])
        return later

    def emptied(self) -> Self:
        """Return one with no readings, to be given them anew. A sound fit stays, as a start."""
        later = copy.copy(self)
        later.search = BeamSearch(self.aperture)
        later._states = ()
        later._readings = ()
        if not self.search.is_sure():
            later.fit = None
            later._forecasts = {}
        return later

    def refitted(self, steps: int = WARM_STEPS) -> Self:
        """Go on from the last fit, and also start anew if the search prefers another wave."""
        later = copy.copy(self)
        if self._mode != "coherent" and self._has_one_output:
            later._floor = self._meter_floor()
        states = np.array(self._states)
        _, combined = later._combined()
        beam = self.search.best()

        fits = []
        if self.fit is not None:
            fits.append(self.fit.refitted(states, combined, steps, self._noise_db, later._floor))
        if not fits or not _holds_wave(fits[0], beam):
            starts = [Multipath(self.aperture, beam)]
            # Amplitudes do not tell a wave from its mirror image, but phases do.
            if self._mode == "coherent":
                starts.append(starts[0].mirrored())
            for start in starts:
                fits.append(
                    start.refitted(states, combined, FRESH_STEPS, self._noise_db, later._floor)
                )
        later.fit = min(fits, key=lambda fit: fit.misfit)
        return later

    def _meter_floor(self) -> float:
        """Return the power of the meter's noise floor, or 0 if there seems to be none."""
        second_lowest = float(np.sort(np.abs(self._readings), axis=None)[:2].max()) ** 2
        if NEAR_NOISE[0] * self._noise_power < second_lowest < NEAR_NOISE[1] * self._noise_power:
            return FLOOR_SHARE * second_lowest
        if not self.search.has_floor():
            return 0.0
        return FLOOR_SHARE * float(np.quantile(np.abs(self._readings), FLOOR_QUANTILE)) ** 2

    def has_waves(self) -> bool:
        """Tell whether a few waves explain most of the channel, so that this fit suits it."""
        if self.fit is None:
            return False
        total_power = self.fit.diffuse + np.mean(np.abs(self.fit.cascade) ** 2)
        return bool(self.fit.diffuse < MAX_DIFFUSE_SHARE * total_power and self.search.is_sure())

    def probe_targets(self, count: int, generator: np.random.Generator) -> Complexes:
        """Return the next probes, as cascades [count, G] of norm 1 to quantize."""
        if self.fit is None:
            targets = np.array([self.search.probe_target(generator) for _ in range(count)])
        else:
            targets = self.fit.probe_targets(count, generator)
        return np.asarray(targets / (np.linalg.norm(targets, axis=1, keepdims=True) + 1e-30))

    def beam(self) -> Complexes:
        """Return the fit's own beam, as a cascade [G] of norm 1 to quantize."""
        assert self.fit is not None
        target = self.fit.best_target()
        return np.asarray(target / (np.linalg.norm(target) + 1e-30))

    def result(self) -> DeviceFit:
        """Return the fit of all outputs, judged by how well readings were forecast."""
        assert self.fit is not None
        score = self._score_forecasts()
        direct, cascade = self._all_outputs(self.fit)
        has_enough_forecasts = len(score.measured) >= FEWEST_FORECASTS
        return DeviceFit(
            direct,
            cascade,
            shrinkage=self.fit.diffuse,
            held_out=score.measured[:, None] + 0j,
            predicted=score.forecast[:, None] + 0j,
            explained=score.explained,
            significant=score.explained > CLEARLY_EXPLAINED and has_enough_forecasts,
            curvature=float(self.fit.steering[2]),
            floor=self._floor**0.5 if self._has_one_output else 0.0,
            blind_amplitude=float(np.median(sizes(np.array(self._readings[:BLIND_PROBES])))),
        )

    def _score_forecasts(self) -> _Score:
        """Score the later half of the forecasts, which were made when most was known."""
        _, combined = self._combined()
        amplitudes = np.hypot(np.abs(combined[:, 0]), self._floor**0.5)
        first_readings: dict[bytes, int] = {}
        for index, states in enumerate(self._states):
            first_readings.setdefault(states.tobytes(), index)
        rows = [
            (self._forecasts[pattern], amplitudes[index], amplitudes[index - 1])
            for pattern, index in first_readings.items()
            if self._forecasts[pattern] is not None
        ]
        later_half = rows[len(rows) // 2 :]
        if not later_half:
            later_half = [(amplitudes.mean(), amplitudes[-1], amplitudes[0])]
        forecast, measured, previous = np.array(later_half).T

        # A few readings may lie near their mean by chance, and a meter's drift keeps each near the
        # one before. Neither is anything to explain.
        guess_error = min(
            trimmed_error(amplitudes.mean(), measured), trimmed_error(previous, measured)
        )
        variation = min(float(np.var([*amplitudes, *measured])), OVER_GUESS * guess_error)
        explained = 0.0
        if len(rows) > 2 and variation > 1e-12 * max(forecast.max(), measured.max()) ** 2:
            explained = 1 - trimmed_error(forecast, measured) / variation
        return _Score(forecast, measured, explained)

    def _all_outputs(self, fit: Multipath) -> tuple[Complexes, Complexes]:
        """Return the direct path [F·M] and the cascade [G, F·M] of plain reflections."""
        if self._has_one_output:
            return fit.linear()
        states = np.array(self._states)
        readings, _ = self._combined()
        if self._mode == "coherent":
            outputs = _fit_outputs(fit, states, readings)
        elif self._floor:
            return _with_separate_direct_path(fit, readings, self._floor)
        else:
            outputs = _fit_unsynchronized_outputs(fit, states, readings)
        return outputs.direct, outputs.cascade

    def _over_floor(self, readings: Complexes) -> Floats:
        """Return the amplitudes [T] with the floor's power taken off."""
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
        combined = np.tensordot(readings, combiner.conj(), 2)[:, None]
        if self._mode == "coherent":
            return readings, combined
        return readings, np.abs(combined)


def trimmed_error(predicted: Floats | float, measured: Floats) -> float:
    """Return the mean squared error [H] without the worst few, which may be a meter's spikes."""
    kept = len(measured) - int(MOST_LEAPS * len(measured))
    return float(np.sort((predicted - measured) ** 2)[:kept].mean())


def _holds_wave(fit: Multipath, beam: Beam) -> bool:
    """Tell whether a fit's cascade is largely the beam's wave, or its mirror image."""
    wave = fit.aperture.wave(beam.steering)
    cascade = fit.cascade[:, 0]
    overlap = max(abs(wave @ cascade), abs(wave.conj() @ cascade))
    return bool(overlap > SAME_WAVE * np.linalg.norm(wave) * np.linalg.norm(cascade))


def _fit_outputs(start: Multipath, states: Ints, readings: Complexes) -> _OutputsFit:
    """Fit coherent readings [T, F, M] along the few directions in which they vary."""
    directions = main_directions(readings)
    flat = readings.reshape(len(readings), -1)
    fit = start.refitted(states, flat @ directions.conj().T, WARM_STEPS // 2)
    mean = flat.mean(axis=0)
    constant_rest = mean - (mean @ directions.conj().T) @ directions
    direct, cascade = fit.linear()
    left_out = (fit.left_out @ directions + constant_rest).reshape(readings.shape)
    return _OutputsFit(fit, direct @ directions + constant_rest, cascade @ directions, left_out)


def _fit_unsynchronized_outputs(fit: Multipath, states: Ints, readings: Complexes) -> _OutputsFit:
    """Align each packet to the fit and refit, in turn. Keep the fit or its mirror image."""
    phases = np.exp(1j * np.angle(fit.predict(states)))[:, :, None]
    candidates = []
    errors = []
    for side, side_phases in ((fit, phases), (fit.mirrored(), phases.conj())):
        aligned = readings * side_phases
        for _ in range(ALIGNMENTS):
            outputs = _fit_outputs(side, states, aligned)
            side = outputs.fit
            aligned = align(readings, outputs.left_out)
        candidates.append(outputs)
        errors.append(np.linalg.norm(aligned - outputs.left_out))
    return candidates[1] if errors[1] < errors[0] else candidates[0]


def _with_separate_direct_path(
    fit: Multipath, readings: Complexes, direct_power: float
) -> tuple[Complexes, Complexes]:
    """Return the direct path and cascade, where no one delay aligns both paths.

    The strongest readings show the surface's path, and the weakest the direct one.
    """
    order = np.argsort(sizes(readings))
    few = FLOOR_AFTER[0]
    weak = align_together(readings[order[:few]])[1].ravel()
    strong = align_together(readings[order[-few:]])[1].ravel()
    orthogonal = weak - strong * np.vdot(strong, weak)
    orthogonal *= direct_power**0.5 / (np.linalg.norm(orthogonal) + 1e-30)
    direct, cascade = fit.linear()
    return direct * strong + orthogonal, cascade * strong
