"""Decides whether a fit's best pattern may be recommended over the best row of a log.

The row was measured, and the pattern's power is only predicted, so it must win by a margin.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irsd.model.cell import Cell
from irsd.model.codebook import Codebook
from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.dense.ridge import CHUNK
from irsd.sounding.from_log.fit import LoggedFit
from irsd.sounding.meter.outliers import MEDIAN_TO_SIGMA
from irsd.sounding.result import DeviceFit, Fit

# The parts of a prediction's uncertainty, tuned on made-up logs so that it holds 9 truths in 10.
LEAST_DB = 1.0  # what a linear model misses of a real board
UNEXPLAINED_DB = 4.0  # what it misses if nothing is explained
REFIT_FACTOR = 2.0  # on how far the fits stray that left rows out
BEYOND_ROWS_DB = 2.5  # more, where held-out rows vouch only for their like

MOST_LEVERAGE = 3.0  # rows that are random, and just enough for the dense fit, give 1
LUCK_SIGMAS = 4.0  # of the noise, by which the best of many rows may be too good
MODEL_DB = 0.5  # a good fit's held-out error with no noise: only the rest counts as noise
LEAST_SPREAD_DB = 1.5  # a surface that acts spreads random rows by more
STANDS_OUT_SIGMAS = 4.5  # or has a row that stands out further

# Reasons for which the best row outranks the fit's pattern.
NOT_FIXED = "such rows fit channels that differ elsewhere, so they fix no other pattern"
UNDER_ROW = "the fit cannot give so good a row, so it is wrong there"
NO_BETTER = "the fit predicts no pattern to be better"
NOT_SURELY_BETTER = "the rows do not fix the fit's pattern well enough for it to be surely better"


class Prediction(NamedTuple):
    """Each device's power [K] under a pattern, and how far that may be off."""

    power_dbm: Floats
    uncertainty_db: Floats


def is_fixed(logged: LoggedFit, reflection: Complexes) -> bool:
    """Tell whether the log's rows say anything of the pattern with this reflection [G]."""
    if logged.design is None:
        return logged.is_general
    return logged.design.leverage_at(reflection) < MOST_LEVERAGE


def predict(logged: LoggedFit, reflection: Complexes, cell: Cell) -> Prediction:
    """Predict each device's power under the pattern with this reflection [G]."""
    by_device = [_predict_gain(fit, reflection) for fit in logged.fit.devices]
    gains_db, uncertainty_db = np.transpose(by_device)
    if not logged.is_general:
        uncertainty_db = np.hypot(uncertainty_db, BEYOND_ROWS_DB)
    return Prediction(cell.tx_power_dbm + gains_db, uncertainty_db)


def _predict_gain(fit: DeviceFit, reflection: Complexes) -> tuple[float, float]:
    """Return one device's gain and its uncertainty, in dB."""

    def gain_db(direct: Complexes, cascade: Complexes) -> float:
        power = np.mean(np.abs(direct + reflection @ cascade) ** 2)
        return float(10 * np.log10(power + fit.floor**2 + 1e-40))

    predicted_db = gain_db(fit.direct, fit.cascade)
    # Fits that each left some rows out show how firmly the rows fix this pattern's power.
    strays_db = [abs(gain_db(direct, cascade) - predicted_db) for direct, cascade in fit.refits]
    stray_db = np.median(strays_db) if strays_db else 0.0
    unexplained = np.clip(1 - fit.explained, 0, 1)
    parts_db = [LEAST_DB, UNEXPLAINED_DB * unexplained**0.5, REFIT_FACTOR * stray_db]
    return predicted_db, float(np.linalg.norm(parts_db))


def why_row_wins(
    logged: LoggedFit,
    predicted: Prediction,
    row_dbm: Floats,
    cost: Callable[[Floats], Floats],
    signs: Ints,
) -> str | None:
    """Return why the best row outranks the fit's pattern, or None if it does not.

    `cost` ranks powers [K], lower being better. `signs` [K] is 1 for a device that should be
    strong, and −1 for one that should be nulled.
    """
    margin_db = predicted.uncertainty_db
    if logged.is_random:  # the best of many noisy rows owes that much to luck
        errors_db = np.array([_usual_error_db(fit) for fit in logged.fit.devices])
        margin_db = -LUCK_SIGMAS * np.maximum(errors_db - MODEL_DB, 0)
    if cost(predicted.power_dbm - signs * margin_db) < cost(row_dbm):
        return None
    if cost(predicted.power_dbm + signs * predicted.uncertainty_db) > cost(row_dbm):
        return UNDER_ROW
    if cost(predicted.power_dbm) >= cost(row_dbm):
        return NO_BETTER
    return NOT_SURELY_BETTER


def _usual_error_db(fit: DeviceFit) -> float:
    """Return a robust standard deviation of the errors on the stronger half of held-out rows."""
    amplitudes = np.linalg.norm(fit.predicted, axis=1)
    if not amplitudes.size:
        return 0.0
    errors_db = fit.errors_db[amplitudes >= np.median(amplitudes)]
    return float(MEDIAN_TO_SIGMA * np.median(np.abs(errors_db)))


def shows_nothing(logged: LoggedFit, power_dbm: Floats, fits_any_channel: bool) -> bool:
    """Tell whether powers [T, K] that no fit explains are noise, of which the best means nothing.

    `fits_any_channel` says that the rows are so many that any real channel would have been found.
    """
    spread_db = power_dbm.std(axis=0)
    if not spread_db.any():
        return True
    if not logged.is_general or logged.fit.kind == "pilots":
        return False
    peak_db = power_dbm.max(axis=0) - np.median(power_dbm, axis=0)
    stands_out = (peak_db > STANDS_OUT_SIGMAS * spread_db).any()
    is_flat = (spread_db < LEAST_SPREAD_DB).all() and not stands_out
    return bool(fits_any_channel or is_flat)


def channel_errors_db(
    fit: Fit, codebook: Codebook, states: Ints, power_dbm: Floats, cell: Cell
) -> tuple[float, float]:
    """Return the RMS by which the fit's channel misses the rows: alone, and with its floor."""
    channel = fit.channel
    cascade = channel.cascade.reshape(-1, channel.elements).T
    chunks = []
    for first in range(0, len(states), CHUNK):
        fields = channel.h_d.ravel() + codebook.reflection(states[first : first + CHUNK]) @ cascade
        powers = np.abs(fields.reshape(len(fields), -1, channel.antennas, channel.devices)) ** 2
        chunks.append(powers.sum(axis=2).mean(axis=1))  # over antennas, and then subcarriers
    gains = np.concatenate(chunks)  # [T, K]

    def rms_error_db(floors: Floats) -> float:
        errors_db = cell.tx_power_dbm + 10 * np.log10(gains + floors + 1e-40) - power_dbm
        return float(np.sqrt(np.mean(errors_db**2)))

    floors = np.array([device.floor**2 for device in fit.devices])
    return rms_error_db(np.zeros(channel.devices)), rms_error_db(floors)
