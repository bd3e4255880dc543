"""Finds a device's strongest plane wave from amplitudes, and says which probe would tell most.

It keeps a posterior over a grid of hypotheses. One axis is the wave across the surface: two
phase slopes and a curvature. The other is the *background*: a direct path with its amplitude and
phase, or the meter's noise floor. A probe is a beam with several arms, each a sample from the
posterior (Thompson sampling).
"""

import copy
from typing import Self

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.aperture import Aperture, Beam
from irsd.sounding.meter.model import USUAL_NOISE_DB
from irsd.sounding.plan import LEAST_SPARSE_READINGS

# Slopes for each cell of the surface, by the most groups that they are for: a limit on time.
OVERSAMPLING = {512: 2.5, 1500: 2.0, 6000: 1.5, np.inf: 1.0}
MAX_WAVES = 70_000  # on the grid: a limit on time
# In radians a cell squared: a 20 mm pitch at 5.5 GHz, with both ends 1 m away.
MAX_CURVATURE = 0.04
CURVATURE_STEP_RAD = 0.6  # RMS over the surface: half of it costs a beam 0.4 dB

# Backgrounds, over the RMS of what the wave gives under random patterns. Each is two or three
# times the one before.
FLOOR_POWERS = (0, 4, 12, 36)  # with no direct path
DIRECT_AMPLITUDES = (0.8, 2, 5, 12, 30)  # with no floor
DIRECT_PHASES = 6  # at which each amplitude is tried
_PHASORS = np.exp(2j * np.pi * np.arange(DIRECT_PHASES) / DIRECT_PHASES)
# Each background's direct path, and each one's floor.
DIRECTS = np.concatenate(
    [np.zeros(len(FLOOR_POWERS)), np.outer(DIRECT_AMPLITUDES, _PHASORS).ravel()]
)
FLOORS = np.pad(np.array(FLOOR_POWERS, np.float32), (0, len(DIRECTS) - len(FLOOR_POWERS)))
OTHER_WAVES = 1.0  # their power, over the strongest's; tuned

# Antennas mostly stand near the surface's height, so the slope down is likely within this RMS,
# in radians a cell.
LEVEL_SLOPE_RAD = 0.4
LEVEL_PRIOR = 0.55  # the prior's share for such a slope down
UPRIGHT_PRIOR = 0.1  # for such a slope across
ANYWHERE_PRIOR = 0.35  # for any slopes

ARMS = 5  # of a probe; tuned
COMPRESSION = 0.7  # the power of the amplitude that is fitted, so that no spike decides; tuned
NOISE_MISFIT = 0.004  # of the readings' energy: what 1 dB of noise leaves on that scale
SURE = 0.998  # the posterior probability at which a beam counts as found
NEAR_SLOPES = 2  # to either side on the grid, which is one beam's width


def curvatures(aperture: Aperture, most: int = MAX_WAVES) -> Floats:
    """Return the wavefront curvatures to try. All are ≤ 0, since near sources curve one way."""
    rms = aperture.basis_rms[2]
    count = int(np.clip(round(MAX_CURVATURE * rms / CURVATURE_STEP_RAD), 1, max(most, 1)))
    step = min(MAX_CURVATURE / count / 1.5, 1.3 * CURVATURE_STEP_RAD / rms)
    offset = 0.5 if count <= 2 else 0.0
    return np.asarray(-step * (np.arange(count) + offset))


class BeamSearch:
    """The posterior over [backgrounds, waves] after so many `readings` of one device.

    It never changes: `after` returns another.
    """

    def __init__(self, aperture: Aperture) -> None:
        self.readings = 0
        self._aperture = aperture
        oversampling = next(
            factor for most_groups, factor in OVERSAMPLING.items() if aperture.size <= most_groups
        )
        self._slopes = aperture.slope_grid(oversampling)
        plane_waves = self._slopes[0] * self._slopes[1]
        self._curvatures = curvatures(aperture, MAX_WAVES // plane_waves)
        self._curved_fronts = np.exp(1j * np.outer(self._curvatures, aperture.basis[2]))
        self._prior = np.tile(_slope_prior(self._slopes), len(self._curvatures))

        # Sums over the readings, of the compressed amplitudes that were seen, and of those that
        # each hypothesis expects. They are never changed in place, so two can share their zeros.
        zeros = np.zeros((len(DIRECTS), len(self._curvatures) * plane_waves), np.float32)
        self._correlation = zeros  # Σ seen · expected
        self._expected_energy = zeros  # Σ expected²
        self._seen_energy = 0.0  # Σ seen²
        self._unit = 0.0  # the first amplitude, by which all are divided
        self._least_misfit = 0.0
        self._cached_posterior: Floats | None = None

    def after(self, states: Ints, amplitude: float, noise_db: float) -> Self:
        """Return the search after one more reading, of an amplitude under the states [G]."""
        aperture = self._aperture
        curved = aperture.centred(states) * self._curved_fronts
        fields = aperture.spectrum(curved, self._slopes).ravel()
        directs = DIRECTS.astype(np.complex64)[:, None]
        expected = np.square(fields.real + directs.real)
        expected += np.square(fields.imag + directs.imag)
        expected += OTHER_WAVES + FLOORS[:, None]
        expected **= COMPRESSION / 2

        later = copy.copy(self)
        later.readings += 1
        later._unit = self._unit or amplitude or 1.0
        seen = min(amplitude / later._unit, 1e6) ** COMPRESSION
        later._correlation = self._correlation + np.float32(seen) * expected
        later._expected_energy = self._expected_energy + np.square(expected)
        later._seen_energy += seen**2
        later._least_misfit = NOISE_MISFIT * max(noise_db, USUAL_NOISE_DB) ** 2
        later._cached_posterior = None
        return later

    def probe_target(self, generator: np.random.Generator) -> Complexes:
        """Return a cascade [G] to quantize: the sum of some samples from the posterior."""
        weights = self._posterior()
        wave_cdf = np.cumsum(weights.sum(axis=0), dtype=float)
        waves = np.searchsorted(wave_cdf, wave_cdf[-1] * generator.random(ARMS))
        background_cdf = np.cumsum(weights[:, waves], axis=0)
        backgrounds = (background_cdf < background_cdf[-1] * generator.random(ARMS)).sum(axis=0)
        directs, steering = self._hypotheses(backgrounds, waves)
        # An arm is in phase with its direct path, or at a random phase if it has none.
        phases = np.where(directs, np.angle(directs), 2 * np.pi * generator.random(ARMS))
        return np.asarray(np.exp(-1j * phases) @ self._aperture.wave(steering))

    def best(self) -> Beam:
        """Return the likeliest hypothesis that agrees with `has_floor`, scaled to the readings."""
        is_allowed = (FLOORS > 0) == self.has_floor()
        weights = self._posterior() * is_allowed[:, None]
        peak = np.unravel_index(weights.argmax(), weights.shape)
        direct, steering = self._hypotheses(*np.array(peak))
        scale = self._correlation[peak].item() / max(self._expected_energy[peak].item(), 1e-30)
        gain = self._unit * scale ** (1 / COMPRESSION) or 1.0
        return Beam(complex(gain * direct), gain * self._aperture.wave(steering), steering)

    def has_floor(self) -> bool:
        """Tell whether a noise floor is more likely than none."""
        by_background = self._posterior().sum(axis=1)
        return bool(by_background[FLOORS > 0].sum() > by_background.sum() / 2)

    def is_sure(self) -> bool:
        """Tell whether one beam, with its mirror image, has nearly all the weight."""
        if self.readings < LEAST_SPARSE_READINGS:
            return False
        by_slopes = self._posterior().sum(axis=0).reshape(-1, *self._slopes).sum(axis=0)
        peak_down, peak_across = np.unravel_index(by_slopes.argmax(), self._slopes)
        offsets = np.arange(-NEAR_SLOPES, NEAR_SLOPES + 1)
        is_near = np.zeros(self._slopes, bool)
        for sign in (1, -1):
            down = (sign * peak_down + offsets) % self._slopes[0]
            across = (sign * peak_across + offsets) % self._slopes[1]
            is_near[np.ix_(down, across)] = True
        return bool(by_slopes[is_near].sum() > SURE * by_slopes.sum())

    def _posterior(self) -> Floats:
        """Return the weights [backgrounds, waves], which do not add up to 1.

        With the gain and the noise unknown, the likelihood of T readings is misfit^(−(T − 1) / 2),
        where the misfit is 1 less the squared cosine between what was seen and expected.
        """
        if self._cached_posterior is None:
            misfit = 1 - np.square(self._correlation) / (
                self._expected_energy * np.float32(self._seen_energy) + 1e-30
            )
            np.maximum(misfit, self._least_misfit or 1, out=misfit)
            exponent = -max(self.readings - 1, 0) / 2
            log_weights = np.log(misfit / float(misfit.min())) * exponent
            weights: Floats = np.exp(np.maximum(log_weights, -40))  # denormal numbers are slow
            weights *= self._prior
            self._cached_posterior = weights
        return self._cached_posterior

    def _hypotheses(self, backgrounds: Ints, waves: Ints) -> tuple[Complexes, Floats]:
        """Return the direct paths [...] and steering parameters [..., 3] at these grid indices."""
        curvature, *cell = np.unravel_index(waves, (len(self._curvatures), *self._slopes))
        slopes = 2 * np.pi * np.transpose(cell) / self._slopes
        # The spectrum's waves have phase 0 top left, and the aperture's in the middle.
        shift = np.exp(-1j * slopes @ (np.array(self._aperture.shape) - 1) / 2)
        steering = np.concatenate([slopes, self._curvatures[curvature, None]], axis=-1)
        return DIRECTS[backgrounds] * shift, steering


def _slope_prior(slopes: tuple[int, int]) -> Floats:
    """Return the prior weight of each pair of slopes, flattened, with a mean of 1."""
    down = _near_zero(slopes[0])
    across = _near_zero(slopes[1])
    level = LEVEL_PRIOR * down[:, None] / down.mean()
    upright = UPRIGHT_PRIOR * across / across.mean()
    return np.asarray((level + upright + ANYWHERE_PRIOR).ravel(), np.float32)


def _near_zero(count: int) -> Floats:
    """Return a Gaussian about slope 0, over so many slopes in the FFT's order."""
    slopes_rad = 2 * np.pi * np.fft.fftfreq(count)
    return np.asarray(np.exp(-((slopes_rad / LEVEL_SLOPE_RAD) ** 2) / 2))
