"""Follows one device's beam from amplitudes: a bank of extended Kalman filters.

A filter's state is the shift of the three steering parameters, the rate of the slope across, the
log of the beam's gain, and the direct path over the beam. Filter 0 stands. The others walk, and
each lets the direct path turn at a rate of its own. docs/methods.md has the equations.

The constants are tuned, in radians and seconds. A slope is from one element to the next.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.aperture import Aperture, Beam
from irsd.sounding.readings import DB_PER_NEPER

STEERING, ACROSS, RATE, GAIN, DIRECT, SIZE = slice(3), 1, 3, 4, slice(5, 7), 7
# At 5.5 GHz, a walk at 1 m/s turns the direct path against the beam by up to 230 rad a second.
SPINS = np.array([0, *np.linspace(-340, 340, 32)])
WALKS = SPINS != 0
STANDS, TURNS_PER_S = 0.12, 0.6  # the prior of filter 0, and how often a device changes its course
PRIOR = np.where(WALKS, (1 - STANDS) / WALKS.sum(), STANDS)
SPEED, FIRST_SPEED = 0.4, 1.0  # RMS rates of the slope across: after a turn, and after a rest
WANDER = np.array([0.02, 0.05, 0.002, 0.13, 0.15])  # of the first five states, in a second
FADE_PER_S = 6.0  # of what is known of the direct path
CALM = 0.02  # the share of those two that a device has while it stands
PACES = np.where(WALKS, 1, CALM)
# At a start from a fit, and from anything less: the errors of the steering parameters, RMS over
# the surface, of the gain, and of the direct path over its size.
FITTED = np.array([0.05, 0.05, 0.05, 0, 0.14, 0.2, 0.2])
ROUGH = np.array([0.15, 0.4, 0.1, 0, 0.2, 0.7, 0.7])
# The least that the template misses, of the beam's amplitude. More is learnt over so many readings,
# which covers a meter that is noisier than was known.
MISFIT, MISFIT_READINGS = 0.065, 20
USUAL_SURPRISE, MOST_SURPRISE = (
    1.2,
    4.0,
)  # a squared error over its variance; above the first it grows
WILD_SIGMAS = 4.0  # a reading further off moves a filter no more than one so far off
LEAST_DIRECT, DIRECT_READINGS = 0.03, 200  # its size is a running mean over so many
LONGEST_STEP_S = 1.5  # after a longer gap, a speed says nothing
TICK_S, TURN_EVERY_S = 2e-4, 0.03  # limits on time: steps are whole ticks, and turns are lumped
SQUINT, WIDEST_SQUINT_RAD, DITHER_RAD = 0.85, 1.0, 0.35  # the first is in standard deviations
# After a shift of this RMS the weaker waves have changed, but for the access point's own share.
STALE_RAD, LASTING_SHARE = 0.4, 0.3


@dataclass(frozen=True, eq=False)
class Bank:
    """`template` [G] is a cascade whose beam has the amplitude 1, around the wave `origin`.

    It `is_stale` if its weaker waves are unknown, or were fitted at another place.
    `direct_power` is the mean square of the direct path over the beam. A change of course was last
    allowed for at `turned_s`.
    """

    aperture: Aperture
    template: Complexes
    origin: Floats
    is_stale: bool
    direct_power: float
    misfit: float
    weights: Floats
    means: Floats
    covariances: Floats
    time_s: float
    turned_s: float

    @classmethod
    def of(cls, aperture: Aperture, beam: Beam, time_s: float, is_stale: bool = False) -> Self:
        peak = float(np.abs(aperture.centred(aperture.quantize(beam.cascade)) @ beam.cascade)) or 1
        direct, count = beam.direct / peak, len(SPINS)
        power = max(abs(direct), LEAST_DIRECT) ** 2
        means = np.tile([0, 0, 0, 0, np.log(peak), direct.real, direct.imag], (count, 1))
        known = (aperture, beam.cascade / peak, beam.steering, is_stale, power, MISFIT)
        bank = cls(*known, PRIOR, means, np.zeros((count, SIZE, SIZE)), time_s, time_s)
        return bank.restarted(time_s, errors=ROUGH if is_stale else FITTED)

    def restarted(self, time_s: float, gain_db: float = 0.0, errors: Floats = ROUGH) -> Self:
        """Return one for a device that may have set off, and is that much stronger."""
        means, covariances = self.means.copy(), self.covariances.copy()
        means[:, GAIN] += gain_db / DB_PER_NEPER
        units = np.array([*self.aperture.per_rad, 0, 1, *[self.direct_power**0.5] * 2])
        covariances += np.diag((errors * units) ** 2)
        widened = replace(self, means=means, covariances=covariances, time_s=time_s)
        return widened._turned(1.0, time_s, FIRST_SPEED)

    @cached_property
    def mean(self) -> Floats:
        return np.asarray(self.weights @ self.means)

    @property
    def shift(self) -> Floats:
        return self.mean[STEERING]

    @property
    def direct(self) -> complex:
        """Over the beam. It is smaller as far as its phase is unknown."""
        return complex(*self.mean[DIRECT].tolist())

    @cached_property
    def cascade(self) -> Complexes:
        return self.template * _phasors(self.shift @ self.aperture.basis)

    def beam(self) -> Beam:
        """Return the posterior mean, with the direct path at its usual size."""
        gain = math.exp(self.mean[GAIN])
        direct = self.direct_power**0.5 * np.exp(1j * np.angle(self.direct))
        return Beam(gain * direct, gain * self.cascade, self.origin + self.shift)

    def aim(self, time_s: float, dither: int | None) -> Complexes:
        """Return a cascade [G] to quantize for that time. Dithers squint to each side in turn."""
        means = _moved(_motion(self._ticks(time_s))[0], self.means)
        mean = self.weights @ means
        shift, phase = mean[STEERING], math.atan2(mean[-1], mean[-2])
        if dither is not None:
            across, down, curved = (1 - 2 * (dither >> bit & 1) for bit in range(3))
            own = self.covariances.diagonal(axis1=1, axis2=2) + (means - mean) ** 2
            widths = SQUINT * np.sqrt(self.weights @ own[:, STEERING])
            widths /= max(math.hypot(*(widths * self.aperture.basis_rms)) / WIDEST_SQUINT_RAD, 1)
            shift = shift + widths * (down, across, curved)
            phase -= across * down * DITHER_RAD
        return np.asarray(self.template * _phasors(shift @ self.aperture.basis - phase))

    def after(self, states: Ints, amplitude: float, time_s: float, noise_db: float) -> Self:
        bank = self
        if (straight_s := min(time_s - self.turned_s, LONGEST_STEP_S)) > TURN_EVERY_S:
            bank = self._turned(-math.expm1(-TURNS_PER_S * straight_s), time_s, SPEED)
        bank = bank._weighed(states, amplitude, time_s, noise_db)
        if bank.is_stale or math.hypot(*(bank.shift * self.aperture.basis_rms)) < STALE_RAD:
            return bank
        wave = self.aperture.wave(self.origin)
        strongest = wave * np.vdot(wave, self.template) / len(wave)
        template = np.asarray(strongest + LASTING_SHARE * (self.template - strongest), complex)
        return replace(bank, template=template, is_stale=True)

    def _ticks(self, time_s: float) -> int:
        return round(min(max(time_s - self.time_s, 0.0), LONGEST_STEP_S) / TICK_S)

    def _turned(self, probability: float, time_s: float, speed: float) -> Self:
        """So likely, the device has changed its course, and any filter goes on from all of them."""
        mean = self.weights @ self.means
        apart = self.means - mean
        covariance = np.tensordot(self.weights, self.covariances + _outer(apart), 1)
        mean[RATE] = covariance[RATE] = covariance[:, RATE] = 0
        weights = (1 - probability) * self.weights + probability * PRIOR
        fresh, gaps = probability * PRIOR / (weights + 1e-300), mean - self.means
        share = fresh[:, None, None]
        covariances = (1 - share) * (self.covariances + share * _outer(gaps)) + share * covariance
        covariances[:, RATE, RATE] += fresh * WALKS * (speed * self.aperture.scales[ACROSS]) ** 2
        means = self.means + fresh[:, None] * gaps
        return replace(self, weights=weights, means=means, covariances=covariances, turned_s=time_s)

    def _predicted(self, time_s: float) -> tuple[Floats, Floats]:
        """Return the filters' means and covariances at that time."""
        (motion, transposed, wander), scales = _motion(self._ticks(time_s)), self.aperture.scales
        covariances, direct = motion @ self.covariances @ transposed, self.direct_power**0.5
        units = np.array([*scales, scales[ACROSS], 1, direct, direct])
        covariances.reshape(len(SPINS), -1)[:, :: SIZE + 1] += wander * units**2
        return _moved(motion, self.means), covariances

    def _weighed(self, states: Ints, amplitude: float, time_s: float, noise_db: float) -> Self:
        aperture, (means, covariances) = self.aperture, self._predicted(time_s)
        lit = aperture.laid_out(aperture.centred(states) * self.template)
        # A wave is one along the rows times one along the columns, which is far quicker.
        waves = _phasors(means[:, STEERING] @ aperture.axes)
        down, across = waves[:, : len(lit)], waves[:, len(lit) :]
        by_line = waves * np.concatenate([across @ lit.T, down @ lit], axis=1)
        field = by_line[:, : len(lit)].sum(axis=1) + means[:, DIRECT] @ (1, 1j)
        size = np.abs(field)
        along, gradients = field / (size + 1e-300), np.zeros(means.shape)
        gradients[:, STEERING] = (along[:, None] * by_line.conj()).imag @ aperture.axes.T
        gradients[:, GAIN], gradients[:, DIRECT] = size, along.view(float).reshape(-1, 2)

        seen = amplitude * np.exp(-means[:, GAIN])
        errors, moves = seen - size, _moved(covariances, gradients)
        noise = (seen * (noise_db / DB_PER_NEPER)) ** 2 + self.misfit**2
        spreads = np.maximum((gradients * moves).sum(axis=1) + noise, (errors / WILD_SIGMAS) ** 2)
        surprises = errors**2 / spreads
        logs = -(surprises + np.log(spreads)) / 2 - means[:, GAIN]
        weights = self.weights * np.exp(logs - logs.max())
        weights /= weights.sum()
        gains = moves / spreads[:, None]
        means += gains * errors[:, None]
        covariances -= gains[:, :, None] * moves[:, None]

        squares = means[:, DIRECT] ** 2 + covariances.diagonal(axis1=1, axis2=2)[:, DIRECT]
        power = self.direct_power + (sum(weights @ squares) - self.direct_power) / DIRECT_READINGS
        growth = (min(weights @ surprises, MOST_SURPRISE) - USUAL_SURPRISE) / MISFIT_READINGS
        learnt = max(float(power), LEAST_DIRECT**2), max(self.misfit * math.exp(growth), MISFIT)
        known = (aperture, self.template, self.origin, self.is_stale, *learnt)
        return type(self)(*known, weights, means, covariances, time_s, self.turned_s)


@lru_cache(maxsize=512)
def _motion(ticks: int) -> tuple[Floats, Floats, Floats]:
    """Return each filter's transition, its transpose, and the variances that the step adds."""
    step_s, motion = ticks * TICK_S, np.tile(np.eye(SIZE), (len(SPINS), 1, 1))
    motion[:, ACROSS, RATE] = step_s * WALKS
    turns = np.exp(step_s * (1j * SPINS - FADE_PER_S * PACES))
    motion[:, DIRECT, DIRECT] = np.transpose(
        [[turns.real, turns.imag], [-turns.imag, turns.real]], (2, 1, 0)
    )
    faded = np.outer(1 - np.abs(turns) ** 2, (0.5, 0.5))
    wander = np.column_stack([np.outer(step_s * PACES, WANDER**2), faded])
    return motion, motion.transpose(0, 2, 1).copy(), wander


def _phasors(phases: Floats) -> Complexes:
    """Return exp(j·phases) in single precision, which is three times as quick."""
    single, found = phases.astype(np.float32), np.empty(phases.shape, complex)
    found.real, found.imag = np.cos(single), np.sin(single)
    return found


def _moved(matrices: Floats, rows: Floats) -> Floats:
    return np.asarray((matrices @ rows[:, :, None])[:, :, 0])


def _outer(rows: Floats) -> Floats:
    return np.asarray(rows[:, :, None] * rows[:, None])
