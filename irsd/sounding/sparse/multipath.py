"""The fit for few readings: a cascade is one strong wave, a few weak ones, and a diffuse rest.

It is sparse Bayesian regression on plane waves around the strongest. Amplitudes become linear
about the phases that the fit predicts for them. Gains are in units of the strongest wave's.
Shapes: T readings, G groups, D outputs, W plane waves.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from irsd.model.values import Bools, Complexes, Floats, Ints
from irsd.sounding.aperture import Aperture, Beam
from irsd.sounding.meter.model import USUAL_NOISE_DB
from irsd.sounding.meter.outliers import misfits
from irsd.sounding.sparse.regression import Regression

# The prior, tuned. A wave's power is one of these: absent, or at −21, −12 or −5 dB.
LEVELS = np.array([1e-6, 0.008, 0.06, 0.3], np.float32)
# How many waves there are at each of the last three levels. A floor or a wall changes only one
# slope, so most are in line: in the strongest wave's row or column of slopes.
WAVES_IN_LINE = np.array([8, 3.5, 0.25])
WAVES_ELSEWHERE = np.array([6, 1, 0.1])
# A bare room has so many more at each level, for each unit of power outside the strongest wave.
# They lie where the rows and the columns of the waves that are known cross.
WAVES_OF_REFLECTIONS = np.array([20, 6, 0.5])
# The prior's weight in each step of a wave's variance. With none, more steps overfit. Tuned.
PRIOR_WEIGHT = 0.3
LEAST_DIFFUSE = 0.04  # power: elements that differ by 10% and 0.17 rad
GAIN_VARIANCE = 2.0  # of the strongest wave's gain; tuned
STEERING_VARIANCE = 0.05  # of 1 rad RMS of each steering parameter; tuned
PANEL_VARIANCE = 0.5  # of each panel's gain; tuned
COUPLING_VARIANCE = 0.1  # of what an element reflects more if its neighbours differ; tuned

LEAST_NOISE_DB = 0.3  # however good the meter, the model is no better
# Within so many times its noise of the floor, an amplitude is only known to be small.
NEAR_FLOOR = 2.0
ADDED_NOISE = 0.03  # power: what a real board adds to the model; tuned

BEAM_SHARE = 0.6  # of a probe, so that its amplitude has a phase to be measured along; tuned
SAMPLES_PER_PROBE = 10  # from the posterior, to find where it is least sure; tuned
MAX_SAMPLES = 160  # for one batch of probes: a limit on time
NOISY_BEAM_POWER = 0.7  # by which that share falls with the noise, which it amplifies; tuned
STRONG_DIRECT = 6.0  # amplitude, from which the direct path alone gives that phase; tuned

MAX_SHIFT_RAD = 0.4  # RMS, within which a change of steering is linear
MAX_COLUMNS = 8192  # plane waves: a limit on time
STEPS_A_BASIS = 4  # steps of a refit before the waves are centred anew
COMMON_PHASES = 16  # that are tried for the best pattern; more gain nothing
LOSS_SAMPLES = 8  # from the posterior, over which the expected loss is averaged


class _Basis(NamedTuple):
    """What the regression's columns are made of. It serves for a few steps."""

    coupling: Complexes  # [2], which `probes` include
    probes: Complexes  # [T, G], the drive of each reading
    overlaps: Complexes  # [T, T], of each two probes
    shapes: Complexes  # [S, G], the strongest wave and its smooth variations
    shape_variances: Floats  # [S]
    waves: Complexes  # [T, W], what each plane wave gives under each probe


class Multipath:
    """One device's channel as a sum of waves. A reading is `gain · (direct + drive @ cascade)`.

    The drive [G] is the centred reflection, plus mutual `coupling` [2] times the shares of
    neighbours in another state, down and across. `direct` is [D] and `cascade` [G, D].
    `diffuse` is the power that no wave explains. After a refit, `left_out` [T, D] is each reading
    as the others predict it, and `misfit` the mean squared error of that, with the worst clipped.

    It never changes: `refitted` returns another.
    """

    def __init__(self, aperture: Aperture, start: Beam) -> None:
        self.aperture = aperture
        self.steering = start.steering
        wave = aperture.wave(start.steering)
        wave_gain = complex(np.vdot(wave, start.cascade) / aperture.size) or 1.0
        self.gain = abs(wave_gain)
        self.direct: Complexes = np.array([start.direct / wave_gain])
        self.cascade = wave[:, None]
        self.coupling: Complexes = np.zeros(2, complex)
        self.diffuse = LEAST_DIFFUSE
        self.misfit = np.inf

        self._noise_db = USUAL_NOISE_DB
        self._noise_scale = 1.0  # learnt: the noise's variance over what `_noise_db` implies
        self._slopes = aperture.slope_grid(2 if 4 * aperture.size <= MAX_COLUMNS else 1.25)
        self._usual_waves = _usual_waves(self._slopes)
        self._wave_variances: Floats = LEVELS @ _as_probabilities(self._usual_waves)

    def mirrored(self) -> Self:
        """Return the conjugate image, which gives the same amplitudes under two opposite states."""
        image = copy.copy(self)
        image.steering = -self.steering
        image.coupling = self.coupling.conj()
        image.direct = self.direct.conj()
        image.cascade = self.cascade.conj()
        flipped = self._wave_variances.reshape(self._slopes)[::-1, ::-1]
        image._wave_variances = np.roll(flipped, 1, (0, 1)).ravel()
        return image

    def linear(self) -> tuple[Complexes, Complexes]:
        """Return the direct path [D] and the cascade [G, D] of plain reflections.

        The coupling under the best pattern counts as direct, so they are exact there.
        """
        aperture = self.aperture
        coupled = self.coupling @ aperture.unlike(aperture.quantize(self.best_target()))
        direct = self.direct + coupled @ self.cascade
        return aperture.to_reflections(self.gain * direct, self.gain * self.cascade)

    def predict(self, states: Ints) -> Complexes:
        """Return the readings [..., D] under states [..., G]."""
        coupled = np.tensordot(self.coupling, self.aperture.unlike(states), 1)
        drive = self.aperture.centred(states) + coupled
        return np.asarray(self.gain * (self.direct + drive @ self.cascade))

    def refitted(
        self,
        states: Ints,
        readings: Complexes | Floats,
        steps: int,
        noise_db: float = USUAL_NOISE_DB,
        floor: float = 0.0,
    ) -> Self:
        """Return the fit of amplitudes [T, 1], which are real, or of coherent readings [T, D].

        The noise is of the amplitudes as they were before the power `floor` was taken off.
        """
        later = copy.copy(self)
        later._noise_db = max(noise_db, LEAST_NOISE_DB)
        later._refit(states, readings / self.gain, steps, floor / self.gain**2)
        return later

    def _refit(self, states: Ints, seen: Complexes | Floats, steps: int, floor: float) -> None:
        """Alternate between the regression and its variances. Arguments are in units of `gain`."""
        centred = self.aperture.centred(states)
        unlike = self.aperture.unlike(states)
        powers = np.mean(np.abs(seen) ** 2, axis=1)
        is_saturated = _at_ceiling(powers)
        noise = _noise_variances(powers, floor, self._noise_db, np.iscomplexobj(seen))
        expected: Complexes = self.predict(states)[:, :1] / self.gain
        outlier_noise = np.zeros(len(seen))  # added to an outlier's, so that it weighs little

        for step in range(steps):
            if step % STEPS_A_BASIS == 0:
                self._recentre()
                basis = self._make_basis(centred, unlike)
            total_noise = self._noise_scale * noise + outlier_noise
            expected = self._regress(basis, unlike, seen, expected, total_noise)
            self._learn_variances(noise)

            errors, usual_errors = self._regression.left_out_errors()
            if step > 0:
                is_outlier = misfits(np.sqrt(errors), np.sqrt(np.abs(usual_errors - outlier_noise)))
                is_outlier |= is_saturated & (np.mean(np.abs(expected) ** 2, axis=1) > powers)
                outlier_noise = np.where(is_outlier, errors, 0)

        self._probes = basis.probes
        self.misfit = float(np.mean(np.minimum(errors, np.quantile(errors, 0.9)))) * self.gain**2
        self.left_out = self.gain * expected

    def _make_basis(self, centred: Complexes, unlike: Floats) -> _Basis:
        probes = (centred + np.tensordot(self.coupling, unlike, 1)).astype(np.complex64)
        overlaps = probes @ probes.conj().T
        shapes, shape_variances = self._smooth_shapes()
        waves = self.aperture.spectrum(probes * shapes[0], self._slopes)
        return _Basis(self.coupling, probes, overlaps, shapes, shape_variances, waves)

    def _regress(
        self,
        basis: _Basis,
        unlike: Floats,
        seen: Complexes | Floats,
        expected: Complexes,
        noise: Floats,
    ) -> Complexes:
        """Fit the channel with the variances held. Return each reading as the others predict it.

        The columns are the plane waves, then the smooth shapes, and then two for the coupling.
        """
        # The coupling multiplies the cascade, so the two are fitted in turn, for one output only.
        fits_coupling = seen.shape[1] == 1
        coupling_columns = (unlike @ self.cascade[:, 0]).T
        if not fits_coupling:
            coupling_columns = np.zeros_like(coupling_columns)
        columns = np.column_stack([basis.waves, basis.probes @ basis.shapes.T, coupling_columns])
        variances = np.concatenate(
            [self._wave_variances, basis.shape_variances, [COUPLING_VARIANCE] * 2]
        )

        # The probes hold the last coupling already, so the model counts that part twice.
        counted_twice = (coupling_columns @ basis.coupling)[:, None]
        if np.iscomplexobj(seen):
            turn = np.ones(len(seen), complex)
            targets = seen + counted_twice
        else:  # an amplitude is the real part of its field, rotated to phase 0
            turn = np.exp(-1j * np.angle(expected[:, 0]))
            targets = seen + (turn[:, None] * counted_twice).real

        fit = Regression(
            columns.astype(np.complex64),
            variances,
            self.diffuse * basis.overlaps,
            turn,
            noise,
            targets,
            self.direct[0],
        )
        gains = variances[:, None] * fit.scores
        wave_gains, shape_gains, coupling_gains = np.split(gains, [basis.waves.shape[1], -2])
        self._regression = fit
        self.direct = fit.intercept
        self.cascade = (
            basis.shapes[0][:, None] * self.aperture.superpose(wave_gains.T, self._slopes).T
            + basis.shapes.T @ shape_gains
            + self.diffuse * ((basis.probes * turn[:, None]).conj().T @ fit.dual)
        )
        if fits_coupling:
            self.coupling = coupling_gains[:, 0]
        return np.asarray(fit.left_out() - counted_twice)

    def _learn_variances(self, noise: Floats) -> None:
        """Update the variances of the waves, the diffuse rest and the noise from the regression."""
        fit = self._regression
        self._wave_variances = _learnt_wave_variances(fit, self._wave_variances, self._wave_prior())
        self.diffuse = max(self.diffuse * fit.diffuse_factor(), LEAST_DIFFUSE)
        self._noise_scale *= fit.noise_factor(self._noise_scale * noise)

    def _wave_prior(self) -> Floats:
        """Return the probability [levels, W] of each level, given how rich the room has proved."""
        powers = self._wave_variances.reshape(self._slopes)
        crossings = np.outer(powers.sum(axis=1), powers.sum(axis=0)).ravel() / powers.sum() ** 2
        richness = powers.sum() + self.diffuse
        reflections = richness * np.outer(WAVES_OF_REFLECTIONS, crossings)
        return _as_probabilities(self._usual_waves + reflections)

    def posterior_samples(self, count: int, generator: np.random.Generator) -> Complexes:
        """Draw cascades [count, G] from the posterior of the first output, less its mean.

        By Matheron's rule, that is a draw from the prior, less what the fit would make of the
        readings that this draw would give.
        """
        aperture = self.aperture
        fit = self._regression
        shapes, shape_variances = self._smooth_shapes()
        probes = self._probes * fit.turn[:, None]

        def cascades(wave_gains: Complexes, shape_gains: Complexes, rest: Complexes) -> Complexes:
            planes = aperture.superpose(wave_gains, self._slopes)
            return np.asarray(shapes[0] * planes + shape_gains @ shapes + rest)

        def draw(variances: Floats) -> Complexes:
            parts = generator.standard_normal((2, count, len(variances)))
            return np.asarray((parts[0] + 1j * parts[1]) * np.sqrt(variances / 2))

        rest_variances = np.full(aperture.size, self.diffuse)
        drawn = cascades(draw(self._wave_variances), draw(shape_variances), draw(rest_variances))
        fields = drawn @ probes.T + draw(fit.noise)
        readings = fields.real if fit.is_real else fields
        back_projected = (readings @ fit.inverse.T) @ probes.conj()
        wave_scores = aperture.spectrum(back_projected.conj() * shapes[0], self._slopes).conj()
        return drawn - cascades(
            self._wave_variances * wave_scores,
            shape_variances * (back_projected @ shapes.conj().T),
            self.diffuse * back_projected,
        )

    def probe_targets(self, count: int, generator: np.random.Generator) -> Complexes:
        """Return cascades [count, G] to quantize: what is least certain, and some beam.

        The least certain directions are the principal components of samples from the posterior.
        """
        sample_count = max(min(SAMPLES_PER_PROBE * count, MAX_SAMPLES), count)
        samples = self.posterior_samples(sample_count, generator).astype(np.complex64)
        _, components = np.linalg.eigh(samples @ samples.conj().T)  # the largest come last
        directions = components[:, -count:].conj().T @ samples
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-30
        beam = self.best_target()
        beam_norm = np.linalg.norm(beam) + 1e-30
        relative_direct = abs(self.direct[0]) * self.aperture.size**0.5 / beam_norm
        beam_share = BEAM_SHARE * np.clip(1 - relative_direct / STRONG_DIRECT, 0.2, 1)
        beam_share *= min(USUAL_NOISE_DB / self._noise_db, 1) ** NOISY_BEAM_POWER
        return np.asarray(directions + beam_share * beam / beam_norm)

    def expected_loss_db(self, generator: np.random.Generator) -> float:
        """Return how far the best pattern by this fit is likely to be from the true best."""
        aperture = self.aperture
        beam = self.best_target()
        truths = beam + self.posterior_samples(LOSS_SAMPLES, generator)

        def mean_amplitude(target: Complexes) -> float:
            fields = aperture.centred(aperture.quantize(target)) * truths
            return float(abs(self.direct[0]) + fields.real.sum(axis=1).mean())

        achieved = mean_amplitude(beam)
        possible = mean_amplitude(truths)
        return float(20 * np.log10(max(possible, 1e-30) / max(achieved, 1e-30)))

    def best_target(self) -> Complexes:
        """Return the cascade [G] that is quantized to the best pattern."""
        return self.aperture.best_target(self.direct[0], self.cascade[:, 0], COMMON_PHASES)

    def _smooth_shapes(self) -> tuple[Complexes, Floats]:
        """Return shapes [S, G] and variances: the strongest wave, its derivatives, its panels."""
        aperture = self.aperture
        shapes = [np.ones(aperture.size), *(aperture.basis / aperture.basis_rms[:, None])]
        variances = [GAIN_VARIANCE, STEERING_VARIANCE, STEERING_VARIANCE, STEERING_VARIANCE]
        panel_masks = np.unique(aperture.panel)[:, None] == aperture.panel
        if len(panel_masks) > 1:
            shapes += list(panel_masks)
            variances += [PANEL_VARIANCE] * len(panel_masks)
        return np.array(shapes) * aperture.wave(self.steering), np.array(variances)

    def _recentre(self) -> None:
        """Move the strongest wave to where the fitted cascade has it."""
        aperture = self.aperture
        flattened = self.cascade[:, 0] * aperture.wave(self.steering).conj()
        mean = flattened.mean()
        if abs(mean) > 0.2:  # or the wave is not there at all
            shift = aperture.basis @ (flattened / mean).imag / aperture.size / aperture.basis_rms
            shift = np.clip(shift, -MAX_SHIFT_RAD, MAX_SHIFT_RAD)
            self.steering = self.steering + shift / aperture.basis_rms


def _noise_variances(powers: Floats, floor: float, noise_db: float, is_coherent: bool) -> Floats:
    """Return the noise's variance [T] in readings of these powers, with the `floor` taken off."""
    relative_error = 10 ** (noise_db / 20) - 1
    least_power = NEAR_FLOOR * relative_error * floor + 1e-30
    scatter = relative_error**2 * (powers + floor) ** 2 / np.maximum(powers, least_power)
    return np.asarray(ADDED_NOISE + (1 if is_coherent else 2) * scatter)


def _learnt_wave_variances(fit: Regression, variances: Floats, prior: Floats) -> Floats:
    """Move each wave's variance toward its expected power, given what the others leave."""
    precisions = fit.precisions()[: len(variances)]
    scores = fit.scores[: len(variances)]
    # Each wave's least-squares gain: its power, and the variance of its error.
    found = np.mean(np.abs(scores) ** 2, axis=1) / precisions**2
    errors = np.maximum(1 / precisions - variances, 0.01 / precisions)

    totals = LEVELS[:, None] + errors  # [levels, W]
    outputs = min(scores.shape[1], 2)  # they are far from independent
    log_odds = np.log(prior, dtype=np.float32) - outputs * (np.log(totals) + found / totals)
    weights = np.exp(log_odds - log_odds.max(axis=0))
    wiener_gains = LEVELS[:, None] / totals
    powers_by_level = wiener_gains**2 * found + wiener_gains * errors
    powers = (weights * powers_by_level).sum(axis=0) / weights.sum(axis=0)
    learnt = np.sqrt(variances * powers)
    return np.asarray(learnt ** (1 - PRIOR_WEIGHT) * (LEVELS @ prior) ** PRIOR_WEIGHT)


def _usual_waves(slopes: tuple[int, int]) -> Floats:
    """Return how many waves [3, W] any room has at each level, by slopes from the strongest's."""
    down, across = (np.minimum(np.arange(count), count - np.arange(count)) for count in slopes)
    in_line = np.maximum(*np.meshgrid(np.exp(-(across**2.0)), np.exp(-(down**2.0)))).ravel()
    present = np.outer(WAVES_IN_LINE, in_line / in_line.sum())
    return np.asarray(present + WAVES_ELSEWHERE[:, None] / len(in_line))


def _as_probabilities(waves: Floats) -> Floats:
    """Turn expected counts [3, W] into the probability [4, W] of each level, absence first."""
    present = waves / np.maximum(2 * waves.sum(axis=0), 1)  # on a small grid, half are still absent
    return np.vstack([1 - present.sum(axis=0), present])


def _at_ceiling(powers: Floats) -> Bools:
    """Return which readings are saturated: such a receiver repeats its highest reading."""
    is_highest = powers > 0.999 * powers.max()
    return np.asarray(is_highest & (is_highest.sum() > 2))
