"""The cascade in single precision, as real and imaginary rows that vectorize over elements."""

from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.solvers.fast.jit import allocating_kernel, kernel
from irsd.solvers.fast.objective import power, scaled

LANES = 16
BLOCK = 512  # elements that are worked on together, so that they stay in the first cache
NO_STATE = -1e9


class Links(NamedTuple):
    """A channel in either form, with a leading F. The other form's arrays are empty."""

    h_d: Complexes
    cascade: Complexes
    h_r: Complexes
    G: Complexes
    elements: int
    snr_scale: float


class Rows(NamedTuple):
    """`H = direct + gain · cascade @ phasors`, laid out [F·K, M], and scaled by √(p/σ²).

    Phasors [2, P] are reflections over the codebook's radius. P is N, padded with zeros.
    `table` [S, 3, P] has each state's phasor, and NO_STATE where an element lacks it.
    From the links, the cascade is never multiplied out: `cascade` holds G, and `incident`
    h_r. That is as much arithmetic, on a fraction of the memory.
    """

    direct: Complexes
    cascade: Floats  # [F·K·M, 2, P] or [F·M, 2, P]
    incident: Floats  # empty, or [F·K, 2, P]
    lit: Floats  # scratch [2, BLOCK]
    gain: float
    energy: Floats  # of each element's cascade [P]
    table: Floats
    elements: int
    devices: int


@allocating_kernel
def make_rows(links: Links, peak: float, codebook: Complexes, counts: Ints, stride: int) -> Rows:
    """Take every `stride`th subcarrier.

    `peak` is the order of the cascade's largest entry, which float32 may not hold.
    """
    _, antennas, devices = links.h_d.shape
    count = len(range(stride // 2, len(links.h_d), stride))
    width = -(-links.elements // LANES) * LANES
    # Rows a multiple of 4 KiB apart would all compete for the same lines of cache.
    width += LANES * (width % 512 == 0)
    direct = np.empty((count * devices, antennas), np.complex128)
    factored = len(links.cascade) == 0
    cascade = _aligned(count * antennas * (1 if factored else devices), 2, width)
    incident = _aligned(count * devices * factored, 2, width)
    energy, column = _aligned(1, 3, width)[0], np.empty(links.elements, np.complex128)
    energy.fill(0)
    table = _aligned(codebook.shape[1], 3, width)
    peak = peak if peak > 1e-300 else 1.0
    for index in range(count):
        f, first = stride // 2 + index * stride, index * devices
        for k in range(devices):
            for m in range(antennas):
                direct[first + k, m] = scaled(links.h_d[f, m, k], links.snr_scale)
                if not factored:
                    _split(
                        links.cascade[f, m, k],
                        1 / peak,
                        cascade[(first + k) * antennas + m],
                        energy[0],
                    )
        if factored:
            _split_links(
                links, f, peak, cascade[index * antennas :], incident[first:], energy, column
            )
    gain = peak * _fill_table(codebook, counts, links.elements, table) * links.snr_scale
    lit = _aligned(1, 2, BLOCK)[0]
    return Rows(direct, cascade, incident, lit, gain, energy[0], table, links.elements, devices)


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
def _split(source: Complexes, scale: float, row: Floats, energy: Floats) -> None:
    real, imag = row[0], row[1]
    for n in range(len(source)):
        real[n], imag[n] = source[n].real * scale, source[n].imag * scale
    for n in range(len(source), len(real)):
        real[n] = imag[n] = 0
    for n in range(len(real)):
        energy[n] += real[n] * real[n] + imag[n] * imag[n]


@kernel
def _split_links(
    links: Links,
    f: int,
    peak: float,
    onward: Floats,
    incident: Floats,
    energy: Floats,
    column: Complexes,
) -> None:
    size, h_r = 1e-300, links.h_r[f]
    for n in range(links.elements):
        energy[1, n] = energy[2, n] = 0
        for entry in h_r[n]:
            size = max(size, abs(entry.real), abs(entry.imag))
    for k in range(h_r.shape[1]):
        for n in range(links.elements):
            column[n] = h_r[n, k]
        _split(column, 1 / size, incident[k], energy[1])
    for m in range(links.G.shape[1]):
        _split(links.G[f, m], size / peak, onward[m], energy[2])
    for n in range(links.elements):
        energy[0, n] += energy[1, n] * energy[2, n]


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
def entry_of(rows: Rows, k: int, m: int, n: int) -> complex:
    """Return one entry of the cascade."""
    if len(rows.incident):
        row = np.uint32(k) // np.uint32(rows.devices) * rows.direct.shape[1] + m
        onward = complex(rows.cascade[row, 0, n], rows.cascade[row, 1, n])
        return onward * complex(rows.incident[k, 0, n], rows.incident[k, 1, n])
    own = k * rows.direct.shape[1] + m
    return complex(rows.cascade[own, 0, n], rows.cascade[own, 1, n])


@kernel
def combine(rows: Rows, phasors: Floats, h: Complexes) -> None:
    """Fill H [F·K, M]."""
    devices, antennas = h.shape
    factored = len(rows.incident) > 0
    for k in range(devices):
        for m in range(antennas):
            h[k, m] = rows.direct[k, m]
    for first in range(0, phasors.shape[1], BLOCK):
        block = slice(first, first + BLOCK)
        for k in range(devices):
            x, y = phasors[0, block], phasors[1, block]
            if factored:
                a, b = rows.incident[k, 0, block], rows.incident[k, 1, block]
                for n in range(len(a)):
                    lit_x, lit_y = a[n] * x[n] - b[n] * y[n], a[n] * y[n] + b[n] * x[n]
                    rows.lit[0, n], rows.lit[1, n] = lit_x, lit_y
                x, y = rows.lit[0], rows.lit[1]
            shared = np.int64(np.uint32(k) // np.uint32(rows.devices)) if factored else k
            for m in range(antennas):
                row = shared * antennas + m
                a, b = rows.cascade[row, 0, block], rows.cascade[row, 1, block]
                real = imag = np.float32(0)
                for n in range(len(a)):
                    real += a[n] * x[n] - b[n] * y[n]
                    imag += a[n] * y[n] + b[n] * x[n]
                h[k, m] += scaled(complex(real, imag), rows.gain)


@kernel
def pull_back(rows: Rows, direction: Complexes, pull: Floats) -> float:
    """Turn a direction of H into one of the phasors [2, P], and return the unit of that.

    Moving phasor n by δ lowers the cost by `unit · Re(δ* · pull[n])`, to first order.
    """
    devices, antennas = direction.shape
    factored, size = len(rows.incident) > 0, 1e-300
    for k in range(devices):
        for m in range(antennas):
            size = max(size, abs(direction[k, m].real), abs(direction[k, m].imag))
    clear(pull[0])
    clear(pull[1])
    # Backwards, so as to start with the blocks that `combine` left in the cache.
    for first in range((pull.shape[1] - 1) // BLOCK * BLOCK, -1, -BLOCK):
        block = slice(first, first + BLOCK)
        pull_x, pull_y = pull[0, block], pull[1, block]
        for k in range(devices):
            x, y = pull_x, pull_y
            if factored:
                x, y = rows.lit[0, : len(x)], rows.lit[1, : len(x)]
                clear(x)
                clear(y)
            shared = np.int64(np.uint32(k) // np.uint32(rows.devices)) if factored else k
            for m in range(antennas):
                row = shared * antennas + m
                a, b = rows.cascade[row, 0, block], rows.cascade[row, 1, block]
                weight = scaled(direction[k, m], 1 / size)
                real, imag = np.float32(weight.real), np.float32(weight.imag)
                for n in range(len(a)):
                    along, across = a[n] * real + b[n] * imag, a[n] * imag - b[n] * real
                    x[n] += along
                    y[n] += across
            if factored:
                a, b = rows.incident[k, 0, block], rows.incident[k, 1, block]
                for n in range(len(a)):
                    along, across = a[n] * x[n] + b[n] * y[n], a[n] * y[n] - b[n] * x[n]
                    pull_x[n] += along
                    pull_y[n] += across
    return size * rows.gain


@kernel
def dot(first: Floats, second: Floats) -> float:
    total = np.float32(0)
    for n in range(first.shape[1]):
        total += first[0, n] * second[0, n] + first[1, n] * second[1, n]
    return float(np.float64(total))


@kernel
def clear(row: Floats) -> None:
    """Numba's own `fill` does not vectorize."""
    for n in range(len(row)):
        row[n] = 0
