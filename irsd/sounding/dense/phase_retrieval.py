"""The dense fit for readings whose phase is unknown, such as a power meter's amplitudes.

    reading[t] ≈ exp(jφ[t]) · (direct + reflections[t] @ cascade)

It alternates between the phases φ and a ridge regression, from several starts. Cross-validation
chooses the shrinkage. Shapes: T readings, G groups, M outputs, S candidate solutions.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.dense.ridge import Ridge, Smoother, times
from irsd.sounding.result import CLEARLY_EXPLAINED, DeviceFit

SHRINKAGES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-6)  # from noise to none
FOLDS = 8  # into which cross-validation splits the readings
ENOUGH_HELD_OUT = 360  # readings times outputs, after which it stops: a limit on time
SIGNIFICANCE = 2.0  # standard errors

# These are tuned on Rayleigh links.
RANDOM_STARTS = 4  # of the search
SEARCH_STEPS = 300  # with one output; with M, they are divided by √M
SEARCH_SHRINKAGE = 0.01  # of the search's ridge regression
SEARCH_RELAXATION = 0.97  # the search's β
SETTLE_STEPS = 40  # of plain alternation, after the search
MOMENTUM = 0.8  # of that alternation
WEAK_POWER = 0.3  # over the mean power: a weaker reading weighs little more

# A large fit holds out one fold, searches once and tries fewer shrinkages: a limit on time.
LARGE_ENTRIES = 2**23  # T·G, above which a fit is large
LARGE_SHRINKAGES = (0.3, 3e-3)  # that it tries
CHECK_EVERY = 15  # steps between its search's looks at the misfit
FOUND_SHARE = 0.03  # of the first misfit, at which its search may end


class _Validation(NamedTuple):
    """The best shrinkage's index, the share of variation it explains, and if that beats noise."""

    best: int
    explained: float
    significant: bool


def retrieve_phase(reflections: Complexes, readings: Complexes, noise_in_db: bool) -> DeviceFit:
    """Fit a direct path and a cascade to readings [T, M], under reflections [T, G].

    With `noise_in_db`, strong readings are the less exact ones, and weigh less.
    """
    count, outputs = readings.shape
    powers = (np.abs(readings) ** 2).sum(axis=1)
    if not powers.any():
        zeros = np.zeros((reflections.shape[1], outputs), complex)
        return DeviceFit(zeros[0], zeros, SHRINKAGES[0], readings, readings, 0.0, False)
    weights = 1 / (powers / powers.mean() + WEAK_POWER) if noise_in_db else np.ones(count)
    rms = np.sqrt(powers.mean())
    readings = (readings / rms).astype(np.complex64)  # twice as fast, and finer than any radio
    generator = np.random.default_rng(0)
    is_large = reflections.size > LARGE_ENTRIES
    shrinkages = LARGE_SHRINKAGES if is_large else SHRINKAGES

    folds = _draw_folds(count, outputs, is_large, generator)
    trials = [
        _fit_without(fold, reflections, readings, weights, shrinkages, generator) for fold in folds
    ]
    held = np.concatenate(folds)
    predictions = np.concatenate([trial[fold] for trial, fold in zip(trials, folds, strict=True)])
    best, explained, significant = _validate(readings, weights, held, predictions)
    shrinkage = shrinkages[best]

    # The fit of all readings starts from each fold's solution.
    fold_solutions = [trial[:, best, None] for trial in trials]
    starts = fold_solutions
    if not is_large:
        starts = [_search(reflections, readings, generator), *fold_solutions]
    ridge = Ridge(reflections, weights)
    fitted = _best_settled(ridge, readings, weights, np.concatenate(starts, axis=1), shrinkage)
    if not is_large:
        fitted = _settle(ridge.smoother(shrinkage), readings, fitted, 4 * SETTLE_STEPS)
    targets = _align(readings, fitted)[:, 0]

    if ridge.is_real and outputs == 1:
        by_fold = [
            _with_real_mean(trial[:, best, 0])[fold]
            for trial, fold in zip(trials, folds, strict=True)
        ]
        trust = _quadrature_trust(np.abs(readings[held, 0]) ** 2, np.concatenate(by_fold))
        targets = _shrink_quadrature(targets, trust)

    direct, cascade = ridge.solve(targets, shrinkage)
    held_out = _align(readings[held], predictions[:, best, None])[:, 0]
    return DeviceFit(
        rms * direct,
        rms * cascade,
        shrinkage,
        held_out=rms * held_out,
        predicted=rms * predictions[:, best],
        explained=explained,
        significant=significant,
        refits=[ridge.solve(rms * solution[:, 0], SHRINKAGES[-1]) for solution in fold_solutions],
        unresolved=ridge.unresolved(),
    )


def _draw_folds(
    count: int, outputs: int, is_large: bool, generator: np.random.Generator
) -> Sequence[Ints]:
    """Return the sets of readings to hold out in turn: no more than are needed."""
    folds = np.array_split(generator.permutation(count), min(FOLDS, count))
    if is_large:
        return [folds[0][:ENOUGH_HELD_OUT]]
    needed = math.ceil(ENOUGH_HELD_OUT / (len(folds[0]) * outputs))
    return folds[: max(needed, 2)]


def _fit_without(
    fold: Ints,
    reflections: Complexes,
    readings: Complexes,
    weights: Floats,
    shrinkages: Sequence[float],
    generator: np.random.Generator,
) -> Complexes:
    """Fit without a fold, and return the predictions [T, shrinkages, M] of all readings."""
    used = np.setdiff1d(np.arange(len(readings)), fold)
    training = readings[used]
    candidates = _search(reflections[used], training, generator)
    ridge = Ridge(reflections[used], weights[used])
    searched = _best_settled(ridge, training, weights[used], candidates, SEARCH_SHRINKAGE)

    # Under a strong direct path the search overfits. It is then better to start from a constant,
    # and to lower the shrinkage step by step. So each shrinkage tries both starts.
    solution = _constant_fit(training, weights[used])
    predictions = []
    for shrinkage in shrinkages:
        starts = np.concatenate([searched, solution], axis=1)
        solution = _best_settled(ridge, training, weights[used], starts, shrinkage)
        direct, cascade = ridge.solve(_align(training, solution)[:, 0], shrinkage)
        predictions.append(direct + times(reflections, cascade))
    return np.stack(predictions, axis=1).astype(np.complex64)


def _validate(
    readings: Complexes, weights: Floats, held: Ints, predictions: Complexes
) -> _Validation:
    """Compare the predictions [H, shrinkages, M] of the `held` readings with a constant."""
    errors = weights[held, None] * _misfit(readings[held], predictions)
    best = int(errors.sum(axis=0).argmin())
    constant = _constant_fit(readings, weights)[held]
    baseline = weights[held] * _misfit(readings[held], constant)[:, 0]
    improvements = baseline - errors[:, best]

    explained = 0.0
    if baseline.sum() > 1e-12 * len(readings):
        explained = float(improvements.sum() / baseline.sum())
    is_clear = improvements.mean() > SIGNIFICANCE * improvements.std() / np.sqrt(len(held))
    significant = explained > CLEARLY_EXPLAINED or (explained > 0 and bool(is_clear))
    return _Validation(best, explained, significant)


def _with_real_mean(values: Complexes) -> Complexes:
    """Rotate values so that their mean, the direct path, is real."""
    rotated: Complexes = values * np.exp(-1j * np.angle(values.mean()))
    return rotated


def _quadrature_trust(powers: Floats, predicted: Complexes) -> float:
    """Return the share of the fit's quadrature part that held-out powers bear out.

    Under two-state probes and a strong direct path, the part of the cascade that is in
    quadrature to it barely shows, so the fit fills it with noise. That costs little on
    other probes, but the solver would steer toward it.

    It fits `power ≈ a·Im² + b·Re² + c`, and returns √a, lowered by a's standard error.
    """
    terms = np.column_stack([predicted.imag**2, predicted.real**2, np.ones(len(powers))])
    root_weights = 1 / (np.abs(predicted) ** 2 / powers.mean() + WEAK_POWER)
    terms = terms * root_weights[:, None]
    powers = powers * root_weights
    pseudoinverse = np.linalg.pinv(terms)
    slopes = pseudoinverse @ powers
    standard_error = np.linalg.norm(pseudoinverse[0] * (powers - terms @ slopes))
    if slopes[0] <= SIGNIFICANCE * standard_error:
        return 0.0
    return float(np.sqrt(min(slopes[0] - standard_error**2 / slopes[0], 1.0)))


def _shrink_quadrature(targets: Complexes, trust: float) -> Complexes:
    """Scale the part in quadrature to the direct path by `trust`, and keep each amplitude."""
    targets = _with_real_mean(targets)
    in_phase = np.sqrt(np.abs(targets) ** 2 - (trust * targets.imag) ** 2)
    shrunk: Complexes = np.copysign(in_phase, targets.real) + 1j * trust * targets.imag
    return shrunk


def _search(
    reflections: Complexes, readings: Complexes, generator: np.random.Generator
) -> Complexes:
    """Return candidates [T, S, M] by relaxed averaged alternating reflections (RAAR).

    Plain alternation stalls where there is no direct path to take the phase from. So does
    this search, if it is weighted.
    """
    phases = np.exp(2j * np.pi * generator.random((len(readings), RANDOM_STARTS, 1)))
    point = readings[:, None] * phases.astype(np.complex64)
    smooth = Ridge(reflections).smoother(SEARCH_SHRINKAGE)
    misfits = []
    for step in range(round(SEARCH_STEPS / readings.shape[1] ** 0.5)):
        aligned = _align(readings, point)
        if reflections.size > LARGE_ENTRIES and step % CHECK_EVERY == 0:
            misfits.append(np.sum(np.abs(smooth(aligned) - aligned) ** 2, axis=(0, 2)).min())
            if misfits[-1] < FOUND_SHARE * misfits[0]:
                break
        reflected = smooth(2 * aligned - point)
        point = SEARCH_RELAXATION * (point + reflected) + (1 - 2 * SEARCH_RELAXATION) * aligned
    return smooth(_align(readings, point))


def _settle(smooth: Smoother, readings: Complexes, fitted: Complexes, steps: int) -> Complexes:
    """Alternate between the phases and the ridge regression, with momentum."""
    previous = fitted
    for _ in range(steps):
        ahead = fitted + MOMENTUM * (fitted - previous)
        previous = fitted
        fitted = smooth(_align(readings, ahead))
    return fitted


def _best_settled(
    ridge: Ridge, readings: Complexes, weights: Floats, starts: Complexes, shrinkage: float
) -> Complexes:
    """Settle each start [T, S, M], and return the one [T, 1, M] of least penalized misfit."""
    smooth = ridge.smoother(shrinkage)
    aligned = _align(readings, _settle(smooth, readings, starts, SETTLE_STEPS))
    fitted = smooth(aligned)
    # At a ridge solution, misfit and penalty add up to ‖y‖² − Re⟨y, fit⟩.
    agreement = weights @ (aligned.conj() * fitted).real.sum(axis=2)
    return fitted[:, int(agreement.argmax()), None]


def _constant_fit(readings: Complexes, weights: Floats) -> Complexes:
    """Return the best fit [T, 1, M] by a surface that does nothing."""
    direction = np.linalg.eigh((readings.T * weights) @ readings.conj())[1][:, -1]
    amplitude = np.average(np.abs(readings @ direction.conj()), weights=weights)
    constant = (amplitude * direction).astype(np.complex64)
    return np.broadcast_to(constant, (len(readings), 1, len(direction)))


def _align(readings: Complexes, fitted: Complexes) -> Complexes:
    """Rotate each reading [T, M] to the phase of each candidate's value [T, S, M] for it."""
    overlap = np.einsum("tsm,tm->ts", fitted, readings.conj())[:, :, None]
    magnitude = np.abs(overlap)
    rotation = np.divide(overlap, magnitude, out=np.ones_like(overlap), where=magnitude > 0)
    aligned: Complexes = rotation * readings[:, None]
    return aligned


def _misfit(readings: Complexes, fitted: Complexes) -> Floats:
    """Return each candidate's squared error [T, S], at each reading's best phase."""
    misfit: Floats = (np.abs(_align(readings, fitted) - fitted) ** 2).sum(axis=2)
    return misfit
