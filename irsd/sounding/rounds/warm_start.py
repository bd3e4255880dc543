"""A round that starts from an earlier one: some of its probes again, and a fit of what changed.

What may change is little: the cascade's gain and steering, and the direct path's size and phase.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.meter.record import Entry
from irsd.sounding.readings import by_device, sizes
from irsd.sounding.result import DeviceFit, Fit
from irsd.sounding.rounds.comparison import Measured

READINGS, FEWEST_PROBES = 24, 10
# The earlier pattern may have faded by the first, and the result may be the second under it.
FADED_DB, SHORT_DB = 3.0, 1.0
# A fit is worth starting from if it explains that share, or misses by so many times the noise.
SOUND_FIT, OF_NOISE = 0.6, 2.0
# Priors: the log of the gain, each steering parameter in radians RMS, and the direct path's log
# size and phase. Tuned.
CHANGES = np.array([0.08, 0.15, 0.15, 0.05, 0.15, 1.0])
START_PHASES = (0.0, 2.1, -2.1)
MODEL_ERROR = 0.06  # of the amplitudes' RMS, that a fit leaves on its own probes; tuned
MOST_MISFIT = 2.0  # RMS, in standard errors


@dataclass(frozen=True)
class WarmStart:
    """A whole round's fit, its last probes, and the pattern that won."""

    fit: Fit | None
    probes: Sequence[Ints]
    winner: Measured
    others: Sequence[Entry] = ()  # among stored patterns: all that it read

    def is_near(self, power_dbm: Floats, within_db: float) -> bool:
        earlier = self.winner.power_dbm
        return len(power_dbm) == len(earlier) and bool((power_dbm > earlier - within_db).all())

    def adjusted(
        self, aperture: Aperture, leaders: Ints, entries: Sequence[Entry], noise_db: float
    ) -> Fit | None:
        """Return the fit for the new readings, or None if more than a little has changed."""
        assert self.fit is not None
        if len(entries) < FEWEST_PROBES - 2 or entries[0][1].values.shape != self.fit.shape:
            return None
        probes = aperture.centred(np.array([states[leaders] for states, _ in entries]))
        readings = np.stack([by_device(seen.values, seen.cell) for _, seen in entries], axis=1)
        fits = [
            _adjusted(aperture, fit, probes, sizes(own), noise_db)
            for fit, own in zip(self.fit.devices, readings, strict=True)
        ]
        sound = [fit for fit in fits if fit is not None]
        return replace(self.fit, devices=sound) if len(sound) == len(fits) else None


def _adjusted(
    aperture: Aperture, fit: DeviceFit, probes: Complexes, amplitudes: Floats, noise_db: float
) -> DeviceFit | None:
    direct, cascade = aperture.to_centred(fit.direct, fit.cascade)
    model_error = MODEL_ERROR * np.sqrt(np.mean(np.linalg.norm(probes @ cascade, axis=1) ** 2))
    errors = np.hypot(amplitudes * (10 ** (noise_db / 20) - 1), model_error) + 1e-300

    def changed(sigmas: Floats) -> tuple[Complexes, Complexes]:
        gain, *steering, size, phase = sigmas * CHANGES
        wave = np.exp(gain) * aperture.wave(steering * aperture.per_rad)
        return direct * np.exp(gain + size + 1j * phase), cascade * wave[:, None]

    def misfits(sigmas: Floats) -> Floats:
        own, turned = changed(sigmas)
        predicted = np.linalg.norm(own + probes @ turned, axis=1)
        return np.concatenate([(predicted - amplitudes) / errors, sigmas])

    starts = [np.array([0, 0, 0, 0, 0, phase / CHANGES[-1]]) for phase in START_PHASES]
    best = min((least_squares(misfits, start) for start in starts), key=lambda found: found.cost)
    if 2 * best.cost > MOST_MISFIT**2 * len(amplitudes):
        return None
    # Each reading as the others predict it.
    leverage = (np.linalg.qr(np.array(best.jac))[0][: len(amplitudes)] ** 2).sum(axis=1)
    missed = best.fun[: len(amplitudes)] * errors / (1 - leverage)
    direct, cascade = aperture.to_reflections(*changed(best.x))
    return replace(
        fit,
        direct=direct,
        cascade=cascade,
        held_out=amplitudes[:, None] + 0j,
        predicted=(amplitudes + missed)[:, None] + 0j,
        explained=1 - float(np.mean(missed**2) / (amplitudes.var() + 1e-300)),
    )
