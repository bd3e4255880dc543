"""The dense fit: from readings under known patterns to a channel, with one unknown a group.

Shapes: T readings, G groups of elements, K devices, F subcarriers, M antennas.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from irsd.model.cell import Cell
from irsd.model.values import Bools, Complexes, Floats
from irsd.sounding.dense.coherent import fit_coherent
from irsd.sounding.dense.phase_retrieval import LARGE_ENTRIES, retrieve_phase
from irsd.sounding.dense.ridge import Ridge, times
from irsd.sounding.meter.outliers import leaps, misfits
from irsd.sounding.plan import Mode, least_probes
from irsd.sounding.readings import MAX_OUTPUTS, align, align_together, by_device, sizes
from irsd.sounding.result import DeviceFit, Fit

REALIGNMENTS = 8  # of each packet's delay; tuned
# Of a reading's amplitude. Real boards are this far from linear, so it is no sign of an outlier.
MODEL_ERROR = 0.1
FEW_MISFITS = 0.02  # of the readings: too few for a large fit to be made again


def fit_channel(mode: Mode, reflections: Complexes, values: Complexes | Floats, cell: Cell) -> Fit:
    """Fit a channel to H [T, ..., M, K] or to powers in dBm [T, K], under reflections [T, G].

    Readings far from all others would swamp a first fit, so it is made without them. That fit
    then judges every reading, and is made again if it finds other outliers.
    """
    readings = np.stack([by_device(value, cell) for value in values], axis=1)  # [K, T, F, M]
    least_readings = least_probes(mode, reflections.shape[1])

    def without(outliers_by_device: list[Bools]) -> Bools:
        """Return which readings to keep: all of them, if too few would be left."""
        kept = np.asarray(~np.any(outliers_by_device, axis=0))
        if kept.sum() < least_readings:
            return np.ones_like(kept)
        return kept

    def fit_on(kept: Bools) -> Fit:
        rows = slice(None) if kept.all() else kept  # a slice spares a copy
        probes = reflections[rows]
        get_ridge = cache(partial(Ridge, probes))  # lazy, since a fit of powers makes its own
        fits = [_fit_device(mode, get_ridge, probes, device[rows]) for device in readings]
        unresolved = fits[0].unresolved
        if unresolved is None:
            unresolved = get_ridge().unresolved()
        return Fit("dense", fits, values.shape[1:], unresolved)

    kept_at_first = without([leaps(20 * np.log10(sizes(device) + 1e-300)) for device in readings])
    fit = fit_on(kept_at_first)
    kept_by_fit = without(
        [
            _outliers(mode, device_fit, device_readings, reflections)
            for device_fit, device_readings in zip(fit.devices, readings, strict=True)
        ]
    )
    tolerated_share = FEW_MISFITS if reflections.size > LARGE_ENTRIES else 0.0
    if np.mean(kept_at_first != kept_by_fit) > tolerated_share:
        return fit_on(kept_by_fit)
    return fit


def _outliers(mode: Mode, fit: DeviceFit, readings: Complexes, reflections: Complexes) -> Bools:
    """Return which of one device's readings [T, F, M] its fit misses by far."""
    expected = fit.direct + times(reflections, fit.cascade)
    expected = expected.reshape(readings.shape)
    aligned = readings if mode == "coherent" else align(readings, expected)
    usual_amplitudes = np.maximum(sizes(expected), np.median(sizes(expected)))
    return misfits(sizes(aligned - expected), MODEL_ERROR * usual_amplitudes)


def _fit_device(
    mode: Mode, get_ridge: Callable[[], Ridge], reflections: Complexes, readings: Complexes
) -> DeviceFit:
    """Fit one device's readings [T, F, M]."""
    if mode == "coherent":
        return fit_coherent(get_ridge(), readings.reshape(len(readings), -1))
    if readings.shape[1] == 1:
        return retrieve_phase(reflections, readings[:, 0], noise_in_db=mode == "power")
    return _fit_unsynchronized_wideband(get_ridge, reflections, readings)


def _fit_unsynchronized_wideband(
    get_ridge: Callable[[], Ridge], reflections: Complexes, readings: Complexes
) -> DeviceFit:
    """Fit packets [T, F, M] that each have an unknown phase and an unknown delay.

    Phase retrieval on the strongest few combinations of outputs gives a start. Then each packet
    is aligned to the fit, and the fit made again, in turn.
    """
    aligned = align_together(readings)[0].reshape(len(readings), -1)
    directions = np.linalg.svd(aligned, full_matrices=False)[2][:MAX_OUTPUTS]
    fit = retrieve_phase(reflections, aligned @ directions.conj().T, noise_in_db=False)
    direct = fit.direct @ directions
    cascade = fit.cascade @ directions
    for _ in range(REALIGNMENTS):
        expected = (direct + reflections @ cascade).reshape(readings.shape)
        realigned = align(readings, expected).reshape(aligned.shape)
        direct, cascade = get_ridge().solve(realigned, fit.shrinkage)
    return replace(fit, direct=direct, cascade=cascade)
