"""The cascade in single precision, as real and imaginary rows that vectorize over elements."""

from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.solvers.fast.jit import allocating_kernel, kernel
from irsd.solvers.fast.objective import power, scaled

LANES = 16
NO_STATE = -1e9


class Links(NamedTuple):
    """A channel in either form, in double precision. The other form's arrays are empty."""

    h_d: Complexes
    cascade: Complexes
    h_r: Complexes
    G: Complexes
    elements: int
    snr_scale: float


class Rows(NamedTuple):
    """`H = direct + gain · cascade @ phasors`, transposed [K, M], and scaled by √(p/σ²).

    Phasors [2, P] are reflections over the codebook's radius. P is N, padded with zeros.
    `table` [S, 3, P] has each state's phasor, and NO_STATE where an element lacks it.
    """

    direct: Complexes
    cascade: Floats  # [K·M, 2, P]
    gain: float
    energy: Floats  # of each element's cascade [P]
    table: Floats
    elements: int


@allocating_kernel
def make_rows(links: Links, peak: float, codebook: Complexes, counts: Ints) -> Rows:
    """`peak` is the order of the cascade's largest entry, which float32 may not hold."""
    antennas, devices = links.h_d.shape
    width = -(-links.elements // LANES) * LANES
    # Rows a multiple of 4 KiB apart would all compete for the same lines of cache.
    width += LANES * (width % 512 == 0)
    direct = np.empty((devices, antennas), np.complex128)
    cascade = _aligned(devices * antennas, 2, width)
    energy = np.zeros(width, np.float32)
    table = _aligned(codebook.shape[1], 3, width)
    for k in range(devices):
        for m in range(antennas):
            direct[k, m] = scaled(links.h_d[m, k], links.snr_scale)
    peak = peak if peak > 1e-300 else 1.0
    _fill_cascade(links, 1 / peak, cascade, energy, np.empty(links.elements, np.complex128))
    radius = _fill_table(codebook, counts, links.elements, table)
    gain = peak * radius * links.snr_scale
    return Rows(direct, cascade, gain, energy, table, links.elements)


@allocating_kernel
def _aligned(count: int, parts: int, width: int) -> Floats:
    """Return float32 that starts on a line of cache."""
    size = count * parts * width
    block = np.empty(size + LANES, np.float32)
    skip = np.int64(-block.ctypes.data % np.uint64(4 * LANES)) // 4
    return block[skip : skip + size].reshape(count, parts, width)


@allocating_kernel
def planes(rows: Rows, count: int) -> Floats:
    """Return `count` arrays of zero phasors."""
    made = _aligned(count, 2, len(rows.energy))
    made.fill(0)
    return made


@kernel
def _fill_cascade(
    links: Links, scale: float, cascade: Floats, energy: Floats, incident: Complexes
) -> None:
    antennas, devices = links.h_d.shape
    for k in range(devices):
        for n in range(len(links.h_r)):
            incident[n] = scaled(links.h_r[n, k], scale)
        for m in range(antennas):
            real, imag = cascade[k * antennas + m, 0], cascade[k * antennas + m, 1]
            if len(links.cascade):
                source = links.cascade[m, k]
                for n in range(len(source)):
                    real[n], imag[n] = source[n].real * scale, source[n].imag * scale
            else:
                source = links.G[m]
                for n in range(len(source)):
                    entry = source[n] * incident[n]
                    real[n], imag[n] = entry.real, entry.imag
            for n in range(links.elements, len(real)):
                real[n] = imag[n] = 0
            for n in range(len(real)):
                energy[n] += real[n] * real[n] + imag[n] * imag[n]


@kernel
def _fill_table(codebook: Complexes, counts: Ints, elements: int, table: Floats) -> float:
    """Return the codebook's radius: half the farthest that a state is from its state 0."""
    span = 0.0
    for n in range(len(codebook)):
        for s in range(codebook.shape[1]):
            span = max(span, power(codebook[n, s] - codebook[n, 0]))
    radius = span**0.5 / 2 if span > 1e-24 else 1.0
    table.fill(0)
    step = int(len(codebook) > 1)
    for s in range(len(table)):
        for n in range(elements):
            phasor = scaled(codebook[n * step, s], 1 / radius)
            table[s, 0, n], table[s, 1, n] = phasor.real, phasor.imag
            table[s, 2, n] = 0 if s < counts[n * step] else NO_STATE
    return radius


@kernel
def phasors_of(rows: Rows, states: Ints, phasors: Floats) -> None:
    for n in range(rows.elements):
        phasors[0, n], phasors[1, n] = rows.table[states[n], 0, n], rows.table[states[n], 1, n]


@kernel
def combine(rows: Rows, phasors: Floats, h: Complexes) -> None:
    """Fill H [K, M]."""
    cascade, antennas = rows.cascade, h.shape[1]
    for k in range(len(h)):
        for m in range(antennas):
            row = cascade[k * antennas + m]
            real = imag = np.float32(0)
            for n in range(phasors.shape[1]):
                real += row[0, n] * phasors[0, n] - row[1, n] * phasors[1, n]
                imag += row[0, n] * phasors[1, n] + row[1, n] * phasors[0, n]
            h[k, m] = rows.direct[k, m] + scaled(complex(real, imag), rows.gain)


@kernel
def pull_back(rows: Rows, direction: Complexes, pull: Floats) -> float:
    """Turn a direction of H into one of the phasors [2, P], and return the unit of that.

    Moving phasor n by δ lowers the latency by `unit · Re(δ* · pull[n])`, to first order.
    """
    cascade, antennas = rows.cascade, direction.shape[1]
    size = 1e-300
    for k in range(len(direction)):
        for m in range(antennas):
            size = max(size, abs(direction[k, m].real), abs(direction[k, m].imag))
    pull.fill(0)
    # Backwards, so as to start with the rows that `combine` left in the cache.
    for k in range(len(direction) - 1, -1, -1):
        for m in range(antennas - 1, -1, -1):
            row = cascade[k * antennas + m]
            real = np.float32(direction[k, m].real / size)
            imag = np.float32(direction[k, m].imag / size)
            for n in range(pull.shape[1]):
                along = row[0, n] * real + row[1, n] * imag
                across = row[0, n] * imag - row[1, n] * real
                pull[0, n] += along
                pull[1, n] += across
    return size * rows.gain


@kernel
def dot(first: Floats, second: Floats) -> float:
    total = np.float32(0)
    for n in range(first.shape[1]):
        total += first[0, n] * second[0, n] + first[1, n] * second[1, n]
    return float(np.float64(total))
