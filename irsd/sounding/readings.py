"""A radio's readings in the forms that fits need: by device, aligned, and with few outputs.

One device's readings are [T, F, M]. An output is one antenna at one subcarrier.
"""

import numpy as np
import scipy.fft

from irsd.model.cell import Cell
from irsd.model.values import Complexes, Floats

DELAY_OVERSAMPLING = 8  # with a parabola through the peak, 1% of error remains
DB_PER_NEPER = 20 / np.log(10)
MAX_OUTPUTS = 8  # a limit on the time of a fit


def amplitudes(power_dbm: Floats, cell: Cell) -> Floats:
    return 10 ** ((power_dbm - cell.tx_power_dbm) / 20)


def decibels(amplitude: float) -> float:
    return float(20 * np.log10(amplitude + 1e-30))


def as_channel_matrix(values: Complexes | Floats, cell: Cell) -> Complexes:
    """Return one reading as H. Powers show no interference, so each gets an antenna of its own."""
    matrix = np.diag(amplitudes(values.real, cell)) if values.ndim == 1 else values
    return matrix.astype(complex)


def by_device(values: Complexes | Floats, cell: Cell) -> Complexes:
    """Return one reading, of any kind, as [K, F, M]."""
    matrix = amplitudes(values.real, cell)[None] if values.ndim == 1 else values
    return np.moveaxis(matrix.reshape(-1, *matrix.shape[-2:]), 2, 0).astype(complex)


def sizes(readings: Complexes) -> Floats:
    """Return each reading's amplitude [T], over all its outputs."""
    return np.asarray(np.linalg.norm(readings, axis=(1, 2)))


def align(readings: Complexes, expected: Complexes) -> Complexes:
    """Give each reading the phase and the delay that bring it closest to what is expected."""
    overlap = (readings * expected.conj()).sum(axis=2)
    count = overlap.shape[1]
    ramp = np.ones_like(overlap)
    if count > 1:
        delays = np.abs(scipy.fft.fft(overlap, DELAY_OVERSAMPLING * count))
        peak, rows = delays.argmax(axis=1), np.arange(len(delays))
        before, at, after = (delays[rows, (peak + step) % delays.shape[1]] for step in (-1, 0, 1))
        between = (after - before) / (2 * (2 * at - before - after) + 1e-300)
        ramp = np.exp(-2j * np.pi * np.outer((peak + between) / delays.shape[1], np.arange(count)))
    phase = np.exp(-1j * np.angle((overlap * ramp).sum(axis=1, keepdims=True)))
    return np.asarray(readings * (phase * ramp)[:, :, None])


def align_together(readings: Complexes) -> tuple[Complexes, Complexes]:
    """Return the readings, aligned to what the strong ones share, and that [F, M] at norm 1."""
    norms = sizes(readings)
    weights = np.minimum(norms / (np.quantile(norms, 0.9) + 1e-300), 1) ** 3
    common = readings[np.argsort(norms)[-min(2, len(norms))]]  # the strongest may be wild
    for _ in range(3):
        aligned = align(readings, common)
        common = np.tensordot(weights, aligned, 1)
        common = common / (np.linalg.norm(common) + 1e-300)
    return aligned, common


def main_directions(readings: Complexes) -> Complexes:
    """Return orthonormal rows [D, F·M] along which the readings vary most, the most first."""
    flat = readings.reshape(len(readings), -1)
    return np.asarray(np.linalg.svd(flat - flat.mean(axis=0), full_matrices=False)[2][:MAX_OUTPUTS])


def orthogonal_power(readings: Complexes) -> float:
    """Return the power of a direct path that comes at another delay or angle than the surface's.

    It adds to each reading's power, and hardly interferes. If all are along one line, it is 0.
    """
    powers = sizes(readings) ** 2
    _, weak = align_together(readings[np.argsort(powers)[: len(powers) // 2]])
    beside = powers - np.abs(np.tensordot(align(readings, weak), weak.conj(), 2)) ** 2
    # Just under the weakest readings, if a fifth of the variation is off their line (tuned).
    return 0.9 * float(np.quantile(powers, 0.05)) if beside.std() > 0.2 * powers.std() else 0.0
