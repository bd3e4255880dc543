"""The fit for readings whose common phase is unknown. A power is one with one antenna.

It alternates between each reading's phase and a ridge fit, from several starts.
Held-out readings choose the shrinkage.
"""

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.device_fit import DeviceFit
from irsd.sounding.ridge import Ridge

SHRINKAGES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-6)
FOLDS = 8
ENOUGH_HELD_OUT = 120
RANDOM_STARTS = 4
SEARCH_SHRINKAGE = 0.01
SEARCH_STEPS = 150
SEARCH_RELAXATION = 0.92
SETTLE_STEPS = 40
MOMENTUM = 0.8
# A fit to noise explains about 0 ± 2/√H of H held-out readings, and mostly less.
SIGNIFICANCE = 2.0


def fit_phaseless(reflections: Complexes, readings: Complexes, noise_in_db: bool) -> DeviceFit:
    """Fit readings [T, M]. With `noise_in_db`, strong readings are the less exact ones."""
    count = len(readings)
    powers = (np.abs(readings) ** 2).sum(axis=1)
    if not powers.any():
        nothing = np.zeros((reflections.shape[1], readings.shape[1]), complex)
        return DeviceFit(nothing[0], nothing, SHRINKAGES[0], readings, readings, 0.0, False)
    weights = 1 / (powers / powers.mean() + 0.3) if noise_in_db else np.ones(count)
    generator = np.random.default_rng(0)
    folds = np.array_split(generator.permutation(count), min(FOLDS, count))
    folds = folds[: -(-ENOUGH_HELD_OUT // len(folds[0]))]

    trials = [_try_fold(reflections, readings, weights, fold, generator) for fold in folds]
    held = np.concatenate(folds)
    predictions = np.concatenate(
        [everywhere[fold] for everywhere, fold in zip(trials, folds, strict=True)]
    )
    errors = weights[held] @ _misfit(readings[held], predictions)
    best = int(errors.argmin())
    baseline = weights[held] @ _misfit(readings[held], _constant(readings, weights)[held])[:, 0]
    explained = float(1 - errors[best] / baseline) if baseline > 1e-20 * powers.sum() else 0.0

    ridge = Ridge(reflections, weights)
    starts = np.concatenate(
        [_search(ridge, readings, generator), *(trial[:, best, None] for trial in trials)], axis=1
    )
    fitted = _best_settled(ridge, readings, weights, starts, SHRINKAGES[best])
    fitted = _settle(ridge, readings, fitted, SHRINKAGES[best], 4 * SETTLE_STEPS)
    direct, cascade = ridge.solve(_align(readings, fitted)[:, 0], SHRINKAGES[best])
    significant = explained > min(SIGNIFICANCE / np.sqrt(len(held)), 0.5)
    aligned = _align(readings[held], predictions[:, best, None])[:, 0]
    return DeviceFit(
        direct, cascade, SHRINKAGES[best], aligned, predictions[:, best], explained, significant
    )


def _try_fold(
    reflections: Complexes,
    readings: Complexes,
    weights: Floats,
    fold: Ints,
    generator: np.random.Generator,
) -> Complexes:
    """Fit without a fold, and return the predictions [T, shrinkages, M] of all readings."""
    used = np.setdiff1d(np.arange(len(readings)), fold)
    ridge, known = Ridge(reflections[used], weights[used]), readings[used]
    found = _best_settled(
        ridge, known, weights[used], _search(ridge, known, generator), SEARCH_SHRINKAGE
    )
    # Under a strong direct path, the search overfits and the gradual way in does better.
    gradual = _constant(known, weights[used])
    predictions = []
    for shrinkage in SHRINKAGES:
        starts = np.concatenate([found, gradual], axis=1)
        gradual = _best_settled(ridge, known, weights[used], starts, shrinkage)
        direct, cascade = ridge.solve(_align(known, gradual)[:, 0], shrinkage)
        predictions.append(direct + reflections @ cascade)
    return np.stack(predictions, axis=1)


def _search(ridge: Ridge, readings: Complexes, generator: np.random.Generator) -> Complexes:
    """Return candidates [T, starts, M] by relaxed averaged alternating reflections.

    Plain alternation stalls where there is no direct path to take the phase from.
    """
    phases = np.exp(2j * np.pi * generator.random((len(readings), RANDOM_STARTS, 1)))
    point = readings[:, None] * phases
    for _ in range(SEARCH_STEPS):
        aligned = _align(readings, point)
        reflected = _smooth(ridge, 2 * aligned - point, SEARCH_SHRINKAGE)
        point = SEARCH_RELAXATION * (point + reflected) + (1 - 2 * SEARCH_RELAXATION) * aligned
    return _smooth(ridge, _align(readings, point), SEARCH_SHRINKAGE)


def _settle(
    ridge: Ridge, readings: Complexes, fitted: Complexes, shrinkage: float, steps: int
) -> Complexes:
    """Alternate phases and ridge fit, with momentum."""
    previous = fitted
    for _ in range(steps):
        ahead = fitted + MOMENTUM * (fitted - previous)
        previous, fitted = fitted, _smooth(ridge, _align(readings, ahead), shrinkage)
    return fitted


def _best_settled(
    ridge: Ridge, readings: Complexes, weights: Floats, starts: Complexes, shrinkage: float
) -> Complexes:
    """Settle each start [T, starts, M], and return the one [T, 1, M] of least penalized misfit."""
    aligned = _align(readings, _settle(ridge, readings, starts, shrinkage, SETTLE_STEPS))
    fitted = _smooth(ridge, aligned, shrinkage)
    # At a ridge solution, misfit and penalty add up to ‖y‖² − Re⟨y, fit⟩.
    agreement = weights @ (aligned.conj() * fitted).real.sum(axis=2)
    return fitted[:, int(agreement.argmax()), None]


def _constant(readings: Complexes, weights: Floats) -> Complexes:
    """Return the best fit [T, 1, M] by a surface that does nothing."""
    direction = np.linalg.eigh((readings.T * weights) @ readings.conj())[1][:, -1]
    size = np.average(np.abs(readings @ direction.conj()), weights=weights)
    return np.broadcast_to(size * direction, (len(readings), 1, len(direction)))


def _align(readings: Complexes, fitted: Complexes) -> Complexes:
    """Turn each reading to the phase of each candidate's [T, starts, M] value for it."""
    overlap = fitted @ readings.conj()[:, :, None]
    size = np.abs(overlap)
    turn = np.divide(overlap, size, out=np.ones_like(overlap), where=size > 0)
    aligned: Complexes = turn * readings[:, None]
    return aligned


def _misfit(readings: Complexes, fitted: Complexes) -> Floats:
    misfit: Floats = (np.abs(_align(readings, fitted) - fitted) ** 2).sum(axis=2)
    return misfit


def _smooth(ridge: Ridge, targets: Complexes, shrinkage: float) -> Complexes:
    return ridge.smooth(targets.reshape(len(targets), -1), shrinkage).reshape(targets.shape)
