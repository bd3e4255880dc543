"""Converts a radio's readings to the forms that fits need: by device, aligned, with few outputs.

One device's readings are [T, F, M]: T readings, of F subcarriers at M antennas. An *output* is one
antenna at one subcarrier. K counts the devices.
"""

import numpy as np
import scipy.fft

from irsd.model.cell import Cell
from irsd.model.values import Complexes, Floats

# The dB in a change of 1 in an amplitude's natural log.
DB_PER_NEPER = 20 / np.log(10)
# The zero padding of the FFT that finds a delay. With a parabola through the peak, 1% of error
# remains.
DELAY_OVERSAMPLING = 8
# The most mixes of outputs that are fitted: a limit on the time of a fit.
MAX_OUTPUTS = 8
# A second path is taken to exist if this share of the powers' variation is off the weak readings'
# direction. Tuned.
ORTHOGONAL_SHARE = 0.2


def amplitudes(power_dbm: Floats, cell: Cell) -> Floats:
    """Return the channel's magnitudes |h| for received powers."""
    return 10 ** ((power_dbm - cell.tx_power_dbm) / 20)


def decibels(amplitude: float) -> float:
    """Return 20·log10(amplitude), which stays finite at 0."""
    return float(20 * np.log10(amplitude + 1e-30))


def as_channel_matrix(values: Complexes | Floats, cell: Cell) -> Complexes:
    """Return one reading as H. Powers show no interference, so each gets an antenna of its own."""
    if values.ndim == 1:
        return np.diag(amplitudes(values.real, cell)).astype(complex)
    return values.astype(complex)


def by_device(values: Complexes | Floats, cell: Cell) -> Complexes:
    """Return one reading, be it powers [K] or H of [M, K] or [F, M, K], as [K, F, M]."""
    matrix = amplitudes(values.real, cell)[None] if values.ndim == 1 else values
    wideband = matrix.reshape(-1, *matrix.shape[-2:])
    return np.moveaxis(wideband, 2, 0).astype(complex)


def sizes(readings: Complexes) -> Floats:
    """Return each reading's amplitude [T]: its norm over all outputs."""
    return np.asarray(np.linalg.norm(readings, axis=(1, 2)))


def align(readings: Complexes, expected: Complexes) -> Complexes:
    """Give each reading [T, F, M] the phase and the delay that bring it closest to `expected`.

    That is [F, M], or one for each reading.
    """
    correlations = (readings * expected.conj()).sum(axis=2)  # [T, F]
    ramps = _delay_ramps(correlations)
    phases = np.exp(-1j * np.angle((correlations * ramps).sum(axis=1, keepdims=True)))
    return np.asarray(readings * (phases * ramps)[:, :, None])


def _delay_ramps(correlations: Complexes) -> Complexes:
    """Return the phase ramps [T, F] over the subcarriers that undo each row's delay."""
    count, subcarriers = correlations.shape
    if subcarriers == 1:
        return np.ones_like(correlations)
    bins = DELAY_OVERSAMPLING * subcarriers
    profiles = np.abs(scipy.fft.fft(correlations, bins))
    peaks = profiles.argmax(axis=1)

    # The vertex of a parabola through the peak and its two neighbours.
    rows = np.arange(count)
    before = profiles[rows, (peaks - 1) % bins]
    at_peak = profiles[rows, peaks]
    after = profiles[rows, (peaks + 1) % bins]
    offsets = (after - before) / (2 * (2 * at_peak - before - after) + 1e-300)
    cycles_per_subcarrier = (peaks + offsets) / bins
    return np.asarray(np.exp(-2j * np.pi * np.outer(cycles_per_subcarrier, np.arange(subcarriers))))


def align_together(readings: Complexes) -> tuple[Complexes, Complexes]:
    """Align readings [T, F, M] to the response that the strong ones share.

    Return the aligned readings, and that response [F, M] at norm 1.
    """
    norms = sizes(readings)
    weights = np.minimum(norms / (np.quantile(norms, 0.9) + 1e-300), 1) ** 3
    # Start from the second strongest, since the strongest may be an outlier.
    common = readings[np.argsort(norms)[-min(2, len(norms))]]
    for _ in range(3):
        aligned = align(readings, common)
        common = np.tensordot(weights, aligned, 1)
        common = common / (np.linalg.norm(common) + 1e-300)
    return aligned, common


def main_directions(readings: Complexes) -> Complexes:
    """Return the readings' principal components: orthonormal rows [D, F·M], the largest first."""
    flat = readings.reshape(len(readings), -1)
    _, _, directions = np.linalg.svd(flat - flat.mean(axis=0), full_matrices=False)
    return np.asarray(directions[:MAX_OUTPUTS])


def orthogonal_power(readings: Complexes) -> float:
    """Return the power of a direct path that comes at another delay or angle than the surface's.

    It adds to each reading's power, and hardly interferes. If all readings are multiples of one
    response, it is 0.
    """
    powers = sizes(readings) ** 2
    weaker_half = readings[np.argsort(powers)[: len(powers) // 2]]
    _, weak_response = align_together(weaker_half)
    projections = np.tensordot(align(readings, weak_response), weak_response.conj(), 2)
    other_powers = powers - np.abs(projections) ** 2
    if other_powers.std() > ORTHOGONAL_SHARE * powers.std():
        return 0.9 * float(np.quantile(powers, 0.05))  # just under the weakest readings; tuned
    return 0.0
