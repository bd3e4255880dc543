"""A short round that starts from an earlier one: some of its probes again, and a fit of the change.

Only six numbers may change for each device: the cascade's gain, its three steering parameters, and
the direct path's size and phase. They are fitted to the amplitudes by least squares, with Gaussian
priors.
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

# The budget of a warm start.
READINGS = 24
# It repeats at least so many probes, whatever the budget.
FEWEST_PROBES = 10
# A whole round follows if the earlier pattern has faded by more than this.
FADED_DB = 3.0
# One also follows if the result measures more than this under the earlier round's.
MAX_SHORTFALL_DB = 1.0

# A fit is worth starting from if it explains more than this share of the held-out variation.
GOOD_FIT_EXPLAINS = 0.6
# So is one whose held-out error is under so many times the noise.
GOOD_FIT_SIGMAS = 2.0

# The priors' standard deviations: the log of the gain, each steering parameter in radians RMS, and
# the direct path's log size and phase. Tuned.
PRIOR_SIGMAS = np.array([0.08, 0.15, 0.15, 0.05, 0.15, 1.0])
# The fit starts from each of these turns of the direct path, in radians.
START_PHASES = (0.0, 2.1, -2.1)
# The error that a fit leaves on its own probes, as a share of the amplitudes' RMS. Tuned.
MODEL_ERROR = 0.06
# With a larger RMS residual, in standard errors, more has changed than the six numbers.
MAX_RESIDUAL_SIGMAS = 2.0


def is_worth_keeping(fit: Fit, noise_db: float) -> bool:
    """Tell whether a fit is good enough for the next round to start from."""
    return fit.explained > GOOD_FIT_EXPLAINS or fit.held_out_error_db < GOOD_FIT_SIGMAS * noise_db


@dataclass(frozen=True)
class WarmStart:
    """What a whole round leaves for the next to start from."""

    fit: Fit | None  # None among stored patterns
    probes: Sequence[Ints]  # its last ones
    winner: Measured
    others: Sequence[Entry] = ()  # among stored patterns: all that it read

    def is_near(self, power_dbm: Floats, within_db: float) -> bool:
        """Tell whether each device reads less than `within_db` under its earlier power."""
        earlier_dbm = self.winner.power_dbm
        if len(power_dbm) != len(earlier_dbm):
            return False
        return bool((power_dbm > earlier_dbm - within_db).all())

    def has_faded(self, entries: Sequence[Entry], noise_db: float) -> bool:
        """Tell whether new entries show the winning pattern much weaker than it was."""
        for states, seen in entries:
            if np.array_equal(states, self.winner.states):
                return not self.is_near(seen.power_dbm, FADED_DB + noise_db)
        return False

    def adjusted(
        self, aperture: Aperture, leaders: Ints, entries: Sequence[Entry], noise_db: float
    ) -> Fit | None:
        """Return the fit for the new entries, or None if more than a little has changed.

        `leaders` [G] is the first element of each group.
        """
        assert self.fit is not None
        if len(entries) < FEWEST_PROBES - 2:
            return None
        _, first = entries[0]
        if first.values.shape != self.fit.shape:
            return None

        probes = aperture.centred(np.array([states[leaders] for states, _ in entries]))
        readings = np.stack([by_device(seen.values, seen.cell) for _, seen in entries], axis=1)
        fits = []
        for earlier, device_readings in zip(self.fit.devices, readings, strict=True):
            fit = _adjust_device(aperture, earlier, probes, sizes(device_readings), noise_db)
            if fit is None:
                return None
            fits.append(fit)
        return replace(self.fit, devices=fits)


def _adjust_device(
    aperture: Aperture, fit: DeviceFit, probes: Complexes, amplitudes: Floats, noise_db: float
) -> DeviceFit | None:
    """Adjust one device's fit to amplitudes [T], read under centred reflections `probes` [T, G].

    The unknown `change` [6] is in units of `PRIOR_SIGMAS`, so it is its own prior's residual.
    """
    count = len(amplitudes)
    direct, cascade = aperture.to_centred(fit.direct, fit.cascade)
    reflected_rms = np.sqrt(np.mean(np.linalg.norm(probes @ cascade, axis=1) ** 2))
    meter_errors = amplitudes * (10 ** (noise_db / 20) - 1)
    errors = np.hypot(meter_errors, MODEL_ERROR * reflected_rms) + 1e-300

    def paths_after(change: Floats) -> tuple[Complexes, Complexes]:
        log_gain, *steering, log_size, phase = change * PRIOR_SIGMAS
        wave = np.exp(log_gain) * aperture.wave(steering * aperture.per_rad)
        return direct * np.exp(log_gain + log_size + 1j * phase), cascade * wave[:, None]

    def residuals(change: Floats) -> Floats:
        new_direct, new_cascade = paths_after(change)
        predicted = np.linalg.norm(new_direct + probes @ new_cascade, axis=1)
        return np.concatenate([(predicted - amplitudes) / errors, change])

    starts = [np.array([0, 0, 0, 0, 0, phase / PRIOR_SIGMAS[-1]]) for phase in START_PHASES]
    solutions = [least_squares(residuals, start) for start in starts]
    best = min(solutions, key=lambda solution: solution.cost)
    if 2 * best.cost > MAX_RESIDUAL_SIGMAS**2 * count:  # the cost is half the sum of squares
        return None

    # The leave-one-out error of each reading is its residual over 1 less its leverage.
    orthonormal, _ = np.linalg.qr(np.array(best.jac))
    leverage = (orthonormal[:count] ** 2).sum(axis=1)
    held_out_errors = best.fun[:count] * errors / (1 - leverage)
    plain_direct, plain_cascade = aperture.to_reflections(*paths_after(best.x))
    return replace(
        fit,
        direct=plain_direct,
        cascade=plain_cascade,
        held_out=amplitudes[:, None] + 0j,
        predicted=(amplitudes + held_out_errors)[:, None] + 0j,
        explained=1 - float(np.mean(held_out_errors**2) / (amplitudes.var() + 1e-300)),
    )
