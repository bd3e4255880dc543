"""The dense fit for readings that share one phase reference: a ridge regression."""

import numpy as np
from scipy.special import fdtrc

from irsd.model.values import Complexes, Floats
from irsd.sounding.dense.ridge import Ridge
from irsd.sounding.result import CLEARLY_EXPLAINED, DeviceFit

SHRINKAGES = np.geomspace(1e-9, 1e3, 97)  # eight a decade, from no noise to nothing else
FALSE_ALARM = 1e-3  # the probability that noise alone passes the F-test


def fit_coherent(ridge: Ridge, readings: Complexes) -> DeviceFit:
    """Fit one device's T readings at M outputs, and judge the fit by leave-one-out errors.

    Those have a closed form: a reading's residual over 1 − its leverage.
    """
    count, outputs = readings.shape
    centred = readings - readings.mean(axis=0)
    total_power = float(np.mean(np.abs(centred) ** 2))
    # The power along each direction that the probes span, and the power outside all of them.
    powers = np.mean(np.abs(ridge.scores(centred)) ** 2, axis=1)
    residual_power = max(total_power - powers.sum(), 1e-14 * total_power, 1e-300)
    shrinkage = _likeliest_shrinkage(ridge, powers, residual_power, count)

    errors = readings - ridge.smooth(readings, shrinkage)
    errors /= np.maximum(1 - ridge.leverage(shrinkage), 1e-12)[:, None]

    explained = 0.0
    significant = False
    if total_power > 1e-20 * np.mean(np.abs(readings) ** 2):  # they vary by more than rounding
        explained = 1 - float(np.mean(np.abs(errors) ** 2)) / total_power
        passes_f_test = _passes_f_test(powers, residual_power, count, outputs)
        significant = explained > CLEARLY_EXPLAINED or passes_f_test

    direct, cascade = ridge.solve(readings, shrinkage)
    return DeviceFit(
        direct,
        cascade,
        shrinkage,
        held_out=readings,
        predicted=readings - errors,
        explained=explained,
        significant=significant,
    )


def _likeliest_shrinkage(ridge: Ridge, powers: Floats, residual_power: float, count: int) -> float:
    """Return the shrinkage with the highest marginal likelihood.

    Probes that are nearly orthogonal say little about a left-out one, so the leave-one-out error
    would ask for too much shrinkage. The marginal likelihood has no such bias.
    """
    variances = 1 + ridge.spectrum / SHRINKAGES[:, None]  # of each direction, over the noise's
    data_term = -(count - 1) * np.log((powers / variances).sum(axis=1) + residual_power)
    log_likelihoods = data_term - np.log(variances).sum(axis=1)
    return float(SHRINKAGES[np.argmax(log_likelihoods)])


def _passes_f_test(powers: Floats, residual_power: float, count: int, outputs: int) -> bool:
    """Tell whether the probes' directions hold more power than noise alone would put there."""
    spare_readings = count - 1 - len(powers)
    if spare_readings <= 0 or not powers.any():
        return False
    ratio = powers.mean() / (residual_power / spare_readings)
    p_value = fdtrc(2 * outputs * len(powers), 2 * outputs * spare_readings, ratio)
    return bool(p_value < FALSE_ALARM)
