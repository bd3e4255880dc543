"""The fit for few readings: a cascade is one strong wave, a few weak ones, and a diffuse rest.

It is sparse Bayesian regression on plane waves around the strongest. Amplitudes become linear
about the phases that the fit predicts for them. Gains are in units of the strongest wave's.
"""

import copy
from typing import Self

import numpy as np

from irsd.model.values import Bools, Complexes, Floats, Ints
from irsd.sounding.aperture import Aperture, Beam
from irsd.sounding.meter.model import USUAL_NOISE_DB
from irsd.sounding.meter.outliers import misfits
from irsd.sounding.sparse.regression import Regression

# The prior, tuned. A wave's power is one of these: absent, or at −21, −12 or −5 dB.
LEVELS = np.array([1e-6, 0.008, 0.06, 0.3], np.float32)
# How many of each of the last three there are. A floor or a wall changes only one slope, so
# most are in the strongest wave's row or column of slopes.
IN_LINE, ELSEWHERE = np.array([8, 3.5, 0.25]), np.array([6, 1, 0.1])
LEAST_DIFFUSE = 0.04  # power: elements that differ by 10% and 0.17 rad
# Variances of the strongest wave's gain, of 1 rad RMS of each steering parameter, and of each
# panel's own gain. Tuned.
GAIN_VARIANCE, STEERING_VARIANCE, PANEL_VARIANCE = 2.0, 0.05, 0.5
LEAST_NOISE_DB = 0.3  # however good the meter, the model is no better
NEAR_FLOOR = (
    2.0  # within so many times its noise of the floor, an amplitude is only known to be small
)
COUPLING_VARIANCE = 0.1  # of what an element reflects more if its neighbours differ; tuned
ADDED_NOISE = 0.03  # power: what a real board adds to the model; tuned
BEAM_SHARE = 0.45  # of a probe, so that its amplitude has a phase to be measured along; tuned
NOISY_BEAM_POWER = 0.7  # by which that share falls with the noise, which it amplifies; tuned
STRONG_DIRECT = 6.0  # amplitude, from which the direct path alone gives that phase; tuned
MAX_SHIFT_RAD = 0.4  # RMS, within which a change of steering is linear
MAX_COLUMNS = 8192  # a limit on time
STEPS_A_BASIS = 4  # refits before the waves are centred anew
COMMON_PHASES = 16  # that are tried; more gain nothing
LOSS_SAMPLES = 8


class Multipath:
    """One device's fit, with D outputs. A reading is `gain · (direct + drive @ cascade)`.

    The drive is the centred reflection, and `coupling` [2] times the shares of unlike neighbours.
    `cascade` is [G, D]. It never changes: `refitted` returns another.
    """

    def __init__(self, aperture: Aperture, start: Beam) -> None:
        self.aperture, self.steering = aperture, start.steering
        wave = aperture.wave(start.steering)
        size = complex(np.vdot(wave, start.cascade) / aperture.size) or 1.0
        self.gain, self.cascade = abs(size), wave[:, None]
        self.direct: Complexes = np.array([start.direct / size])
        self.diffuse, self.misfit, self._noise = LEAST_DIFFUSE, np.inf, 1.0
        self._noise_db, self.coupling = USUAL_NOISE_DB, np.zeros(2, complex)
        self._slopes = aperture.slope_grid(2 if 4 * aperture.size <= MAX_COLUMNS else 1.25)
        prior = _wave_prior(self._slopes)
        self._log_prior, self._variances = np.log(prior).astype(np.float32), LEVELS @ prior

    def mirrored(self) -> Self:
        """Return the image that gives the same amplitudes under two opposite states."""
        image = copy.copy(self)
        image.steering, image.coupling = -self.steering, self.coupling.conj()
        image.direct, image.cascade = self.direct.conj(), self.cascade.conj()
        flipped = self._variances.reshape(self._slopes)[::-1, ::-1]
        image._variances = np.roll(flipped, 1, (0, 1)).ravel()
        return image

    def linear(self) -> tuple[Complexes, Complexes]:
        """Return the direct path [D] and the cascade [G, D] of plain reflections.

        The coupling under the best pattern counts as direct, so they are exact there.
        """
        aperture = self.aperture
        felt = self.coupling @ aperture.unlike(aperture.quantize(self._best_target()))
        direct = self.direct + felt @ self.cascade
        return aperture.to_reflections(self.gain * direct, self.gain * self.cascade)

    def predict(self, states: Ints) -> Complexes:
        """Return the readings [..., D] under states [..., G]."""
        drive = self.aperture.centred(states) + np.tensordot(
            self.coupling, self.aperture.unlike(states), 1
        )
        return np.asarray(self.gain * (self.direct + drive @ self.cascade))

    def refitted(
        self,
        states: Ints,
        readings: Complexes | Floats,
        steps: int,
        noise_db: float = USUAL_NOISE_DB,
        floor: float = 0.0,
    ) -> Self:
        """Fit amplitudes [T, 1], which are real, or coherent readings [T, D].

        The noise is of the amplitudes as they were before the power `floor` was taken off.
        """
        later = copy.copy(self)
        later._noise_db = max(noise_db, LEAST_NOISE_DB)
        relative = 10 ** (later._noise_db / 20) - 1
        later._refit(states, readings, steps, relative, floor / self.gain**2)
        return later

    def _refit(
        self, states: Ints, readings: Complexes | Floats, steps: int, relative: float, floor: float
    ) -> None:
        aperture, seen = self.aperture, readings / self.gain
        centred, unlike = aperture.centred(states), aperture.unlike(states)
        powers = np.mean(np.abs(seen) ** 2, axis=1)
        is_coherent, clipped = np.iscomplexobj(seen), _at_ceiling(powers)
        read = powers + floor
        scatter = relative**2 * read**2 / np.maximum(powers, NEAR_FLOOR * relative * floor + 1e-30)
        noise = ADDED_NOISE + (1 if is_coherent else 2) * scatter
        expected: Complexes = self.predict(states)[:, :1] / self.gain
        discount = np.zeros(len(seen))
        for step in range(steps):
            if step % STEPS_A_BASIS == 0:
                self._recentre()
                applied = self.coupling
                probes = (centred + np.tensordot(applied, unlike, 1)).astype(np.complex64)
                self._probes, overlaps = probes, probes @ probes.conj().T
                smooth, smooth_variances = self._smooth_shapes()
                waves = aperture.spectrum(probes * smooth[0], self._slopes)
            # The coupling multiplies the cascade, so the two are fitted in turn, for one output.
            felt = (unlike @ self.cascade[:, 0]).T * (seen.shape[1] == 1)
            columns = np.column_stack([waves, probes @ smooth.T, felt]).astype(np.complex64)
            variances = np.concatenate([self._variances, smooth_variances, [COUPLING_VARIANCE] * 2])
            count, known = waves.shape[1], (felt @ applied)[:, None]
            turn = np.exp(-1j * np.angle(expected[:, 0]) * (not is_coherent))
            diffuse, total = self.diffuse * overlaps, self._noise * noise + discount
            targets = seen + (known if is_coherent else (turn[:, None] * known).real)
            fit = self._regression = Regression(
                columns, variances, diffuse, turn, total, targets, self.direct[0]
            )
            gains, self.direct = variances[:, None] * fit.scores, fit.intercept
            self.cascade = (
                smooth[0][:, None] * aperture.superpose(gains[:count].T, self._slopes).T
                + smooth.T @ gains[count:-2]
                + self.diffuse * ((probes * turn[:, None]).conj().T @ fit.dual)
            )
            self.coupling = gains[-2:, 0] if seen.shape[1] == 1 else applied
            self._learn_waves(fit, count)
            self.diffuse = max(self.diffuse * fit.diffuse_factor(), LEAST_DIFFUSE)
            self._noise *= fit.noise_factor(self._noise * noise)

            expected, (errors, usual) = fit.left_out() - known, fit.left_out_errors()
            wild = misfits(np.sqrt(errors), np.sqrt(np.abs(usual - discount)))
            wild |= clipped & (np.mean(np.abs(expected) ** 2, axis=1) > powers)
            discount = np.where(wild & (step > 0), errors, 0)
        self.misfit = float(np.mean(np.minimum(errors, np.quantile(errors, 0.9)))) * self.gain**2
        self.left_out = self.gain * expected

    def posterior_samples(self, count: int, generator: np.random.Generator) -> Complexes:
        """Draw cascades [count, G] from the posterior of the first output, less its mean."""
        aperture, fit = self.aperture, self._regression
        (smooth, smooth_variances), probes = self._smooth_shapes(), self._probes * fit.turn[:, None]

        def cascades(waves: Complexes, shapes: Complexes, rest: Complexes) -> Complexes:
            planes = aperture.superpose(waves, self._slopes)
            return np.asarray(smooth[0] * planes + shapes @ smooth + rest)

        def draw(variances: Floats) -> Complexes:
            parts = generator.standard_normal((2, count, len(variances)))
            return np.asarray((parts[0] + 1j * parts[1]) * np.sqrt(variances / 2))

        # Matheron's rule: a draw from the prior, less what the fit would make of its readings.
        rest = np.full(aperture.size, self.diffuse)
        drawn = cascades(draw(self._variances), draw(smooth_variances), draw(rest))
        outputs = drawn @ probes.T + draw(fit.noise)
        back = ((outputs.real if fit.is_real else outputs) @ fit.inverse.T) @ probes.conj()
        return drawn - cascades(
            self._variances * aperture.spectrum(back.conj() * smooth[0], self._slopes).conj(),
            smooth_variances * (back @ smooth.conj().T),
            self.diffuse * back,
        )

    def probe_targets(self, count: int, generator: np.random.Generator) -> Complexes:
        """Return cascades [count, G] to quantize: samples of what is uncertain, and some beam."""
        samples = self.posterior_samples(count, generator)
        samples /= np.linalg.norm(samples, axis=1, keepdims=True) + 1e-30
        beam = self._best_target()
        size = np.linalg.norm(beam) + 1e-30
        direct = abs(self.direct[0]) * self.aperture.size**0.5 / size
        beam_share = BEAM_SHARE * np.clip(1 - direct / STRONG_DIRECT, 0.2, 1)
        beam_share *= min(USUAL_NOISE_DB / self._noise_db, 1) ** NOISY_BEAM_POWER
        return np.asarray(samples + beam_share * beam / size)

    def expected_loss_db(self, generator: np.random.Generator) -> float:
        """Return how far the best pattern by this fit is likely to be from the true best."""
        aperture, beam = self.aperture, self._best_target()
        truths = beam + self.posterior_samples(LOSS_SAMPLES, generator)
        ours, theirs = (
            abs(self.direct[0])
            + (aperture.centred(aperture.quantize(by)) * truths).real.sum(axis=1).mean()
            for by in (beam, truths)
        )
        return float(20 * np.log10(max(theirs, 1e-30) / max(ours, 1e-30)))

    def _best_target(self) -> Complexes:
        return self.aperture.best_target(self.direct[0], self.cascade[:, 0], COMMON_PHASES)

    def _smooth_shapes(self) -> tuple[Complexes, Floats]:
        """Return the strongest wave, its derivatives, and each panel's part of it."""
        aperture = self.aperture
        panels = np.unique(aperture.panel)[:, None] == aperture.panel
        shapes = [np.ones(aperture.size), *(aperture.basis / aperture.basis_rms[:, None])]
        shapes += list(panels) if len(panels) > 1 else []
        variances = [GAIN_VARIANCE, *[STEERING_VARIANCE] * 3, *[PANEL_VARIANCE] * len(shapes[4:])]
        return np.array(shapes) * aperture.wave(self.steering), np.array(variances)

    def _recentre(self) -> None:
        """Move the strongest wave to where the fitted cascade has it."""
        aperture = self.aperture
        flat = self.cascade[:, 0] * aperture.wave(self.steering).conj()
        if abs(mean := flat.mean()) > 0.2:  # or it is not there at all
            shift = aperture.basis @ (flat / mean).imag / aperture.size / aperture.basis_rms
            shift = np.clip(shift, -MAX_SHIFT_RAD, MAX_SHIFT_RAD)
            self.steering = self.steering + shift / aperture.basis_rms

    def _learn_waves(self, fit: Regression, count: int) -> None:
        """Move each wave's variance toward its expected power, given what the others leave."""
        precision, scores = fit.precisions()[:count], fit.scores[:count]
        spread = np.maximum(1 / precision - self._variances, 0.01 / precision)
        found = np.mean(np.abs(scores) ** 2, axis=1) / precision**2
        totals = LEVELS[:, None] + spread
        # Outputs are far from independent, so they count for two at most.
        odds = self._log_prior - min(scores.shape[1], 2) * (np.log(totals) + found / totals)
        weights, kept = np.exp(odds - odds.max(axis=0)), LEVELS[:, None] / totals
        powers = (weights * (kept**2 * found + kept * spread)).sum(axis=0) / weights.sum(axis=0)
        self._variances = np.sqrt(self._variances * powers)


def _wave_prior(slopes: tuple[int, int]) -> Floats:
    """Return the probability [levels, waves] of each level, for slopes from the strongest's."""
    down, across = (np.minimum(np.arange(n), n - np.arange(n)) for n in slopes)
    in_line = np.maximum(*np.meshgrid(np.exp(-(across**2.0)), np.exp(-(down**2.0)))).ravel()
    shares = np.outer(IN_LINE, in_line / in_line.sum()) + ELSEWHERE[:, None] / len(in_line)
    shares /= np.maximum(2 * shares.sum(axis=0), 1)  # on a small grid, half are still absent
    return np.vstack([1 - shares.sum(axis=0), shares])


def _at_ceiling(powers: Floats) -> Bools:
    """A receiver that is saturated gives its highest reading again and again."""
    highest = powers > 0.999 * powers.max()
    return np.asarray(highest & (highest.sum() > 2))
