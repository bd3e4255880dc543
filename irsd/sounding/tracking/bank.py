"""A bank of extended Kalman filters, which follows one device's beam from amplitudes alone.

Under a pattern whose centred reflection is x [G], each filter expects the amplitude

    a = exp(log gain) · |d + x · (template ⊙ wave(steering shift))|

where d is the direct path over the beam. A walk turns d too fast for one filter to find its Doppler
rate by small corrections. So each filter assumes a rate, and is weighted by the likelihood of the
readings under it. motion.py defines the state vector, and docs/methods.md has the equations.
All constants are tuned.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.aperture import Aperture, Beam
from irsd.sounding.readings import DB_PER_NEPER
from irsd.sounding.tracking.motion import (
    DIRECT,
    FILTER_COUNT,
    IS_WALKING,
    LOG_GAIN,
    LONGEST_STEP_S,
    SLOPE_ACROSS,
    SLOPE_RATE,
    STATE_SIZE,
    STEERING,
    motion_step,
)

# The prior weight of the filter for a device that stands. The others share the rest evenly.
STANDING_PRIOR = 0.12
PRIOR_WEIGHTS = np.where(IS_WALKING, (1 - STANDING_PRIOR) / IS_WALKING.sum(), STANDING_PRIOR)

# How often a device changes its course: a manoeuvre.
MANOEUVRES_PER_S = 0.6
# To save time, manoeuvres are allowed for no more often than this.
MIX_EVERY_S = 0.03
# The RMS rate of the slope across after a manoeuvre, in rad/s.
RATE_AFTER_MANOEUVRE = 0.4
# The same for a device that sets off after a rest.
RATE_AFTER_REST = 1.0

# The state's standard errors at a start from a fit. Those of the steering parameters are in radians
# RMS over the surface, and those of the direct path are relative to its size.
FITTED_ERRORS = np.array([0.05, 0.05, 0.05, 0, 0.14, 0.2, 0.2])
# The same at a start from anything less than a fit.
ROUGH_ERRORS = np.array([0.15, 0.4, 0.1, 0, 0.2, 0.7, 0.7])

# The least RMS error of the template, as a share of the beam's amplitude.
LEAST_MODEL_ERROR = 0.065
# A larger one is learnt over so many readings, which covers a meter that is noisier than was known.
MODEL_ERROR_READINGS = 20
# The model error grows while the normalized innovation squared (NIS) is above this.
USUAL_NIS = 1.2
# A larger NIS makes it grow no faster than this one.
MAX_NIS = 4.0
# A reading that is further off moves a filter no more than one that is so many σ off.
OUTLIER_SIGMAS = 4.0

# The least RMS size of the direct path, over the beam's amplitude.
LEAST_DIRECT = 0.03
# The direct path's power is a running mean over so many readings.
DIRECT_READINGS = 200

# A probe is aimed so many standard deviations of the steering beside the beam: its squint.
SQUINT_SIGMAS = 0.85
# The widest squint, RMS over the surface.
MAX_SQUINT_RAD = 1.0
# A probe's common phase is turned by this, each way in turn, to show the direct path's phase.
PHASE_DITHER_RAD = 0.35

# After a shift of this RMS over the surface, the template's weaker waves have changed.
STALE_SHIFT_RAD = 0.4
# The share of them that remains, which is the access point's part.
LASTING_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Bank:
    """The filters of one device at one time. It is immutable: a reading returns a new bank."""

    aperture: Aperture
    template: Complexes  # [G] a cascade, scaled so that its best beam has the amplitude 1
    origin: Floats  # [3] the steering parameters of the template's strongest wave
    is_stale: bool  # the template's weaker waves are unknown, or were fitted at another place
    direct_power: float  # the mean square of the direct path over the beam
    model_error: float  # the RMS amplitude that the template does not explain
    weights: Floats  # [filters] each filter's probability
    means: Floats  # [filters, 7]
    covariances: Floats  # [filters, 7, 7]
    time_s: float  # for which the means and covariances hold
    mixed_at_s: float  # when a manoeuvre was last allowed for

    @classmethod
    def of(cls, aperture: Aperture, beam: Beam, time_s: float, is_stale: bool = False) -> Self:
        """Return a bank that starts on a beam, which `is_stale` unless a fit gave it."""
        best_reflection = aperture.centred(aperture.quantize(beam.cascade))
        peak = float(np.abs(best_reflection @ beam.cascade)) or 1
        direct = beam.direct / peak
        state = [0, 0, 0, 0, np.log(peak), direct.real, direct.imag]
        exact = cls(
            aperture=aperture,
            template=beam.cascade / peak,
            origin=beam.steering,
            is_stale=is_stale,
            direct_power=max(abs(direct), LEAST_DIRECT) ** 2,
            model_error=LEAST_MODEL_ERROR,
            weights=PRIOR_WEIGHTS,
            means=np.tile(state, (FILTER_COUNT, 1)),
            covariances=np.zeros((FILTER_COUNT, STATE_SIZE, STATE_SIZE)),
            time_s=time_s,
            mixed_at_s=time_s,
        )
        return exact.restarted(time_s, errors=ROUGH_ERRORS if is_stale else FITTED_ERRORS)

    def restarted(self, time_s: float, gain_db: float = 0.0, errors: Floats = ROUGH_ERRORS) -> Self:
        """Return a less certain bank, for a device that may have set off and gained `gain_db`."""
        means = self.means.copy()
        means[:, LOG_GAIN] += gain_db / DB_PER_NEPER
        direct_rms = self.direct_power**0.5
        units = np.array([*self.aperture.per_rad, 0, 1, direct_rms, direct_rms])
        covariances = self.covariances + np.diag((errors * units) ** 2)
        widened = replace(self, means=means, covariances=covariances, time_s=time_s)
        return widened._mixed(1.0, time_s, RATE_AFTER_REST)

    @cached_property
    def mean(self) -> Floats:
        """The posterior mean [7] of the state, over all filters."""
        return np.asarray(self.weights @ self.means)

    @property
    def shift(self) -> Floats:
        """How far the steering parameters [3] have moved from `origin`."""
        return self.mean[STEERING]

    @property
    def direct(self) -> complex:
        """The mean of the direct path over the beam. It shrinks as far as its phase is unknown."""
        return complex(*self.mean[DIRECT].tolist())

    @cached_property
    def cascade(self) -> Complexes:
        """The template [G], steered to where the beam is believed to be."""
        return self.template * _phasors(self.shift @ self.aperture.basis)

    def beam(self) -> Beam:
        """Return the posterior mean as a beam, with the direct path at its usual size."""
        gain = math.exp(self.mean[LOG_GAIN])
        direct = self.direct_power**0.5 * np.exp(1j * np.angle(self.direct))
        return Beam(gain * direct, gain * self.cascade, self.origin + self.shift)

    def aim(self, time_s: float, dither: int | None) -> Complexes:
        """Return the cascade [G] to quantize for that time, in phase with the direct path.

        `dither` counts the probes, which squint to each side in turn. None gives the best beam.
        """
        means = _matvec(motion_step(time_s - self.time_s).transition, self.means)
        mean = self.weights @ means
        shift = mean[STEERING]
        direct_real, direct_imag = mean[DIRECT].tolist()
        phase = math.atan2(direct_imag, direct_real)
        if dither is not None:
            # Eight probes in a row take every combination of the three signs.
            across_sign = -1 if dither & 1 else 1
            down_sign = -1 if dither & 2 else 1
            curvature_sign = -1 if dither & 4 else 1
            shift = shift + self._squint(means, mean) * (down_sign, across_sign, curvature_sign)
            phase -= across_sign * down_sign * PHASE_DITHER_RAD
        return np.asarray(self.template * _phasors(shift @ self.aperture.basis - phase))

    def after(self, states: Ints, amplitude: float, time_s: float, noise_db: float) -> Self:
        """Return the bank after an amplitude was read under the groups' `states` [G]."""
        bank = self
        unmixed_s = min(time_s - self.mixed_at_s, LONGEST_STEP_S)
        if unmixed_s > MIX_EVERY_S:
            probability = -math.expm1(-MANOEUVRES_PER_S * unmixed_s)
            bank = self._mixed(probability, time_s, RATE_AFTER_MANOEUVRE)
        bank = bank._updated(states, amplitude, time_s, noise_db)
        if bank.is_stale or self.aperture.rms_rad(bank.shift) < STALE_SHIFT_RAD:
            return bank
        return bank._with_stale_template()

    def _squint(self, means: Floats, mean: Floats) -> Floats:
        """Return how far [3] beside the beam to probe, from the predicted states."""
        variances = self.covariances.diagonal(axis1=1, axis2=2) + (means - mean) ** 2
        squint: Floats = SQUINT_SIGMAS * np.sqrt(self.weights @ variances[:, STEERING])
        squint /= max(self.aperture.rms_rad(squint) / MAX_SQUINT_RAD, 1)
        return squint

    def _with_stale_template(self) -> Self:
        """Return a bank whose template keeps its strongest wave, and a share of the others."""
        wave = self.aperture.wave(self.origin)
        strongest = wave * np.vdot(wave, self.template) / len(wave)
        template = np.asarray(strongest + LASTING_SHARE * (self.template - strongest), complex)
        return replace(self, template=template, is_stale=True)

    def _mixed(self, probability: float, time_s: float, rate_rms: float) -> Self:
        """Return the bank after a manoeuvre that has this probability.

        After a manoeuvre, any filter goes on from the mixture of all, with an unknown slope rate.
        Each filter becomes the Gaussian with the mean and covariance of its two cases together.
        """
        mixture_mean = self.weights @ self.means
        second_moments = self.covariances + _outer(self.means - mixture_mean)
        mixture_covariance = np.tensordot(self.weights, second_moments, 1)
        mixture_mean[SLOPE_RATE] = 0
        mixture_covariance[SLOPE_RATE, :] = 0
        mixture_covariance[:, SLOPE_RATE] = 0

        weights = (1 - probability) * self.weights + probability * PRIOR_WEIGHTS
        # The share of each filter's new weight that comes from the manoeuvre.
        shares = probability * PRIOR_WEIGHTS / (weights + 1e-300)
        to_mixture = mixture_mean - self.means
        means = self.means + shares[:, None] * to_mixture

        share = shares[:, None, None]
        kept = (1 - share) * (self.covariances + share * _outer(to_mixture))
        covariances = kept + share * mixture_covariance
        rate_variance = (rate_rms * self.aperture.scales[SLOPE_ACROSS]) ** 2
        covariances[:, SLOPE_RATE, SLOPE_RATE] += np.where(IS_WALKING, shares, 0.0) * rate_variance
        return replace(
            self, weights=weights, means=means, covariances=covariances, mixed_at_s=time_s
        )

    def _predicted(self, time_s: float) -> tuple[Floats, Floats]:
        """Return the filters' means and covariances at that time: the Kalman prediction."""
        step = motion_step(time_s - self.time_s)
        covariances = step.transition @ self.covariances @ step.transposed
        scales = self.aperture.scales
        direct_rms = self.direct_power**0.5
        units = np.array([*scales, scales[SLOPE_ACROSS], 1, direct_rms, direct_rms])
        diagonals = covariances.reshape(FILTER_COUNT, -1)[:, :: STATE_SIZE + 1]  # a view
        diagonals += step.process_variances * units**2
        return _matvec(step.transition, self.means), covariances

    def _linearized(self, states: Ints, means: Floats) -> tuple[Floats, Floats]:
        """Return the amplitude [filters] that each filter expects, and its gradient [filters, 7].

        Both are in units of that filter's gain.
        """
        aperture = self.aperture
        terms = aperture.laid_out(aperture.centred(states) * self.template)  # [R, C]
        rows = len(terms)
        # A wave is one along the rows times one along the columns, which is far quicker.
        waves = _phasors(means[:, STEERING] @ aperture.axes)  # [filters, R + C]
        down = waves[:, :rows]
        across = waves[:, rows:]
        # What each row, and then each column, adds to the field.
        line_sums = waves * np.concatenate([across @ terms.T, down @ terms], axis=1)
        field = line_sums[:, :rows].sum(axis=1) + means[:, DIRECT] @ (1, 1j)
        amplitudes = np.abs(field)
        direction = field / (amplitudes + 1e-300)

        gradients = np.zeros(means.shape)
        gradients[:, STEERING] = (direction[:, None] * line_sums.conj()).imag @ aperture.axes.T
        gradients[:, LOG_GAIN] = amplitudes
        gradients[:, DIRECT] = direction.view(float).reshape(-1, 2)
        return amplitudes, gradients

    def _updated(self, states: Ints, amplitude: float, time_s: float, noise_db: float) -> Self:
        """Return the bank after each filter's Kalman update, with new weights.

        With P a filter's covariance and g its gradient, the innovation ν has the variance
        S = gᵀPg + noise. The mean gains Pg·ν/S, and the weight the factor N(ν; 0, S).
        """
        means, covariances = self._predicted(time_s)
        expected, gradients = self._linearized(states, means)

        measured = amplitude * np.exp(-means[:, LOG_GAIN])
        innovations = measured - expected
        cross_covariances = _matvec(covariances, gradients)
        noise_variances = (measured * (noise_db / DB_PER_NEPER)) ** 2 + self.model_error**2
        variances = (gradients * cross_covariances).sum(axis=1) + noise_variances
        variances = np.maximum(variances, (innovations / OUTLIER_SIGMAS) ** 2)
        nis = innovations**2 / variances

        # The last term undoes the division by the gain, which differs among the filters.
        log_likelihoods = -(nis + np.log(variances)) / 2 - means[:, LOG_GAIN]
        weights = self.weights * np.exp(log_likelihoods - log_likelihoods.max())
        weights /= weights.sum()

        kalman_gains = cross_covariances / variances[:, None]
        means += kalman_gains * innovations[:, None]
        covariances -= kalman_gains[:, :, None] * cross_covariances[:, None]

        # The constructor is quicker than `replace`, and this runs for every reading.
        return type(self)(
            aperture=self.aperture,
            template=self.template,
            origin=self.origin,
            is_stale=self.is_stale,
            direct_power=self._next_direct_power(weights, means, covariances),
            model_error=self._next_model_error(weights @ nis),
            weights=weights,
            means=means,
            covariances=covariances,
            time_s=time_s,
            mixed_at_s=self.mixed_at_s,
        )

    def _next_direct_power(self, weights: Floats, means: Floats, covariances: Floats) -> float:
        """Return the running mean of |d|², with this posterior taken in."""
        mean_squares = means[:, DIRECT] ** 2 + covariances.diagonal(axis1=1, axis2=2)[:, DIRECT]
        latest = sum(weights @ mean_squares)
        power = self.direct_power + (latest - self.direct_power) / DIRECT_READINGS
        return max(float(power), LEAST_DIRECT**2)

    def _next_model_error(self, nis: float) -> float:
        """Return the model error, which grows while innovations are larger than expected."""
        growth = (min(nis, MAX_NIS) - USUAL_NIS) / MODEL_ERROR_READINGS
        return max(self.model_error * math.exp(growth), LEAST_MODEL_ERROR)


def _phasors(phases: Floats) -> Complexes:
    """Return exp(j·phases) in single precision, which is three times as quick."""
    single = phases.astype(np.float32)
    phasors = np.empty(phases.shape, complex)
    phasors.real = np.cos(single)
    phasors.imag = np.sin(single)
    return phasors


def _matvec(matrices: Floats, vectors: Floats) -> Floats:
    """Return each filter's matrix [filters, 7, 7] times its vector [filters, 7]."""
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])


def _outer(vectors: Floats) -> Floats:
    """Return each filter's vector [filters, 7] times its own transpose."""
    return np.asarray(vectors[:, :, None] * vectors[:, None])
