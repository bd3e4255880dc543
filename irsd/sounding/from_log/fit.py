"""Fits a channel to a log: readings that were taken beforehand, a row for each pattern.

The fit is dense or sparse, with a noise floor or without, whichever predicts held-out rows better.
Shapes: T rows, H of them held out, G groups, K devices, F subcarriers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from irsd.model.cell import Cell
from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding import plan
from irsd.sounding.aperture import Aperture
from irsd.sounding.dense.fit import fit_channel
from irsd.sounding.dense.ridge import Ridge, times
from irsd.sounding.from_log.design import MOST_EXAMINED, random_rows, tied_groups
from irsd.sounding.readings import amplitudes
from irsd.sounding.result import CLEARLY_EXPLAINED, DeviceFit, Fit
from irsd.sounding.sparse.device_estimator import DeviceEstimator, trimmed_error

READINGS_A_GROUP = 16  # the most rows that are fitted: more add nothing but time
PLENTY = 4000  # rows that are fitted however few the groups are
FOLDS = 8  # into which the sparse fit's cross-validation splits the rows
ENOUGH_HELD_OUT = 64  # rows, after which it stops
FEWEST_FOLDS = 3  # that it tries all the same
CLEAR_SIGMAS = 2.8  # of the correlation of held-out rows with their predictions
FEWEST_RANDOM_ROWS = 16  # for a sparse fit, and for them to vouch for any pattern
NEARLY_ALL = 0.8  # the share of random rows from which a log counts as random
SOUND_FIT = 0.6  # the share explained, from which a dense fit may make a sparse one needless

# These four are tuned.
FLOOR_QUANTILES = (0.03, 0.15, 0.35)  # of the powers: a floor is tried at each in turn
FLOOR_SHARE = 0.95  # of that quantile's power
BETTER = 0.97  # the factor by which each floor must lower the error
FADED_DB = 9.0  # with fades this far under the median, there is no floor


@dataclass(frozen=True)
class LoggedFit:
    """A log's fit, and which patterns its rows vouch for."""

    fit: Fit
    is_general: bool  # held-out rows vouch for any pattern, and not only for their like
    is_random: bool  # nearly all rows are random
    design: Ridge | None = None  # the rows' patterns, for a dense fit of rows that are not random


def rows_worth_fitting(groups: int) -> int:
    """Return the most rows that a fit of so many groups should be given."""
    return min(max(READINGS_A_GROUP * groups, PLENTY), plan.MAX_READINGS)


def dense_rows(states: Ints, mode: plan.Mode = "power") -> int:
    """Return the rows that the dense fit needs. Groups that always change together count once."""
    return plan.least_probes(mode, int(tied_groups(states).max()) + 1)


def fit_powers(aperture: Aperture, states: Ints, power_dbm: Floats, cell: Cell) -> LoggedFit | None:
    """Fit powers [T, K] under the groups' states [T, G]. Return None if they are too few."""
    rows, groups = states.shape
    least_dense_rows = dense_rows(states)
    random = random_rows(aperture, states)
    random_share = len(random) / min(rows, MOST_EXAMINED)
    is_random = random_share > NEARLY_ALL
    has_random_rows = len(random) >= FEWEST_RANDOM_ROWS
    is_small = groups < plan.FEWEST_SPARSE_GROUPS  # then no row looks random

    fits = []
    dense_suffices = False
    if groups <= plan.MAX_GROUPS and rows >= least_dense_rows:
        reflections = _reflections(aperture, states)
        dense = _fit_densely(reflections, power_dbm, cell)
        fits.append(
            LoggedFit(
                dense,
                is_general=is_small or random_share > 0.5,
                is_random=is_small or is_random,
                design=None if is_random else Ridge(reflections),
            )
        )
        sparse_has_no_edge = rows >= 2 * least_dense_rows or not has_random_rows
        dense_suffices = dense.explained > SOUND_FIT and sparse_has_no_edge
    if not is_small and rows >= FEWEST_RANDOM_ROWS and not dense_suffices:
        held = random if has_random_rows else np.arange(rows)
        sparse = _fit_sparsely(aperture, states, amplitudes(power_dbm, cell), held)
        fits.append(LoggedFit(sparse, is_general=has_random_rows, is_random=is_random))
    return min(fits, key=_preference, default=None)


def _preference(logged: LoggedFit) -> tuple[bool, bool, float]:
    """Sort first the fits that explain something, then the general ones, and then by error."""
    return not logged.fit.explains, not logged.is_general, logged.fit.held_out_error_db


def _reflections(aperture: Aperture, states: Ints) -> Complexes:
    """Return the reflections [T, G] in single precision, and real if they can be."""
    table = aperture.reflections
    table = table.astype(np.complex64) if table.imag.any() else table.real.astype(np.float32)
    return np.asarray(table[np.arange(states.shape[1]), states])


def _fit_densely(reflections: Complexes, power_dbm: Floats, cell: Cell) -> Fit:
    """Fit with no floor, and then with ever higher ones for as long as that does better."""
    best = fit_channel("power", reflections, power_dbm, cell)
    fades_db = np.median(power_dbm, axis=0) - np.quantile(power_dbm, FLOOR_QUANTILES[0], axis=0)
    may_have_floor = fades_db < FADED_DB  # [K]
    if not may_have_floor.any():
        return best

    def error_db(fit: Fit) -> float:
        """Count all rows too, since a fit that misses a lone beam takes it for outliers."""
        predicted = [
            np.hypot(abs(device.direct + times(reflections, device.cascade)), device.floor)
            for device in fit.devices
        ]
        errors_db = 20 * np.log10(np.hstack(predicted) / amplitudes(power_dbm, cell) + 1e-30)
        return float(np.hypot(fit.held_out_error_db, np.sqrt(np.mean(errors_db**2))))

    powers_mw = 10 ** (power_dbm / 10)
    for quantile in FLOOR_QUANTILES:
        floors_mw = np.where(
            may_have_floor, FLOOR_SHARE * np.quantile(powers_mw, quantile, axis=0), 0
        )
        above_dbm = 10 * np.log10(np.maximum(powers_mw - floors_mw, 0.01 * floors_mw))
        fit = fit_channel("power", reflections, above_dbm, cell)
        floor_amplitudes = np.sqrt(floors_mw) * amplitudes(np.zeros(1), cell)
        fit = replace(fit, devices=list(map(_with_floor, fit.devices, floor_amplitudes)))
        if not (fit.explains and error_db(fit) < BETTER * error_db(best)):
            break
        best = fit
    return best


def _with_floor(fit: DeviceFit, floor: float) -> DeviceFit:
    """Add a floor of that amplitude to a fit of what lies above it, and judge it again."""
    held_out = np.hypot(np.abs(fit.held_out), floor) + 0j
    predicted = np.hypot(np.abs(fit.predicted), floor) + 0j
    explained, is_significant = _judge(held_out.real, predicted.real, float(held_out.real.mean()))
    return replace(
        fit,
        held_out=held_out,
        predicted=predicted,
        floor=float(floor),
        explained=max(explained, fit.explained),
        significant=fit.significant or is_significant,
    )


def _judge(measured: Floats, predicted: Floats, guess: float) -> tuple[float, bool]:
    """Return what predictions [H, 1] explain beyond a constant guess, and if that beats noise."""
    error = trimmed_error(predicted[:, 0], measured[:, 0])
    variation = trimmed_error(guess, measured[:, 0])
    if min(variation, predicted.var()) <= 1e-12 * measured.max() ** 2:
        return 0.0, False
    explained = 1 - error / variation
    correlation = np.corrcoef(measured.T, predicted.T)[0, 1]
    is_correlated = bool(correlation > CLEAR_SIGMAS / len(measured) ** 0.5)
    return explained, explained > CLEARLY_EXPLAINED or is_correlated


def _fit_sparsely(aperture: Aperture, states: Ints, measured: Floats, held: Ints) -> Fit:
    """Fit a few waves to amplitudes [T, K]. Only the rows in `held` may be held out."""
    # Those rows go first, since the search reads no more than it needs.
    order = np.concatenate([held, np.setdiff1d(np.arange(len(states)), held)])
    order = order[: plan.MAX_SPARSE_READINGS]
    folds = np.array_split(np.arange(min(len(held), len(order))), FOLDS)
    folds = folds[: max(math.ceil(ENOUGH_HELD_OUT / len(folds[0])), FEWEST_FOLDS)]
    fits = [
        _cross_validated(aperture, states[order].astype(int), of_device[order], folds)
        for of_device in measured.T
    ]
    unchanged_groups = np.flatnonzero((states == states[0]).all(axis=0))
    return Fit("waves", fits, measured.shape[1:], unchanged_groups)


def _cross_validated(
    aperture: Aperture, states: Ints, measured: Floats, folds: Sequence[Ints]
) -> DeviceFit:
    """Fit one device's amplitudes [T], and judge that by the folds, which are the first rows."""

    def with_rows(estimator: DeviceEstimator, rows: Ints) -> DeviceEstimator:
        for row in rows:
            estimator = estimator.after(states[row], np.full((1, 1), measured[row], complex))
        return estimator

    held = np.concatenate(folds)
    never_held = with_rows(DeviceEstimator("power", aperture), np.arange(len(held), len(states)))

    def fit_with(rows: Ints) -> DeviceFit:
        return with_rows(never_held, rows).refitted().refitted().result()

    refits = []
    predictions = []
    for fold in folds:
        fit = fit_with(np.setdiff1d(held, fold))
        fields = fit.direct + aperture.codebook.reflection(states[fold]) @ fit.cascade
        refits.append((fit.direct, fit.cascade))
        predictions.append(np.hypot(np.abs(fields), fit.floor))
    held_out = measured[held, None]
    predicted = np.concatenate(predictions)
    explained, is_significant = _judge(held_out, predicted, float(measured.mean()))
    return replace(
        fit_with(held),
        held_out=held_out + 0j,
        predicted=predicted + 0j,
        explained=explained,
        significant=is_significant,
        refits=refits,
    )


def fit_gains(aperture: Aperture, states: Ints, gains: Complexes, cell: Cell) -> LoggedFit:
    """Fit one device's complex gains [T, F], which share a phase reference."""
    reflections = _reflections(aperture, states)
    subcarriers = gains.shape[1]
    shape = (1, 1) if subcarriers == 1 else (subcarriers, 1, 1)
    if len(states) >= dense_rows(states, "coherent"):
        fit = fit_channel("coherent", reflections, gains.reshape(-1, *shape), cell)
    else:
        fit = _fit_pilots(reflections, gains, shape)
    return LoggedFit(fit, is_general=True, is_random=False)


def _fit_pilots(reflections: Complexes, gains: Complexes, shape: tuple[int, ...]) -> Fit:
    """Solve for the channel from about as many pilots as elements, with no row to hold out."""
    ridge = Ridge(reflections)
    direct, cascade = ridge.solve(gains, 1e-9)
    signal_share = _least_signal_share(gains)
    # The fit with the noise's share taken out stands in for one that left rows out.
    shrunk_direct = direct + (1 - signal_share) * reflections.mean(axis=0) @ cascade
    no_rows = np.empty((0, gains.shape[1]), complex)
    fit = DeviceFit(
        direct,
        cascade,
        shrinkage=0.0,
        held_out=no_rows,
        predicted=no_rows,
        explained=signal_share,
        significant=signal_share > CLEARLY_EXPLAINED,
        refits=[(shrunk_direct, signal_share * cascade)],
    )
    return Fit("pilots", [fit], shape, ridge.unresolved())


def _least_signal_share(gains: Complexes) -> float:
    """Return the share of the variation in gains [T, F] that cannot be noise.

    The noise is bounded from above twice: by the median row, since most pilots miss a beam, and
    by the median singular value.
    """
    deviations = gains - np.median(gains.real, axis=0) - 1j * np.median(gains.imag, axis=0)
    by_rows = np.median(np.mean(np.abs(deviations) ** 2, axis=1))
    centred = gains - gains.mean(axis=0)
    by_singular_values = np.median(np.linalg.svd(centred, compute_uv=False) ** 2 / max(gains.shape))
    noise = 1.5 * min(by_rows, by_singular_values)  # a median is at least 2/3 of the mean here
    return float(np.clip(1 - noise / (np.mean(np.abs(centred) ** 2) + 1e-300), 0, 1))
