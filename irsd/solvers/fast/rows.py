"""The combined channel H from a pattern, and a gradient in H back to the pattern.

These two products take most of a solve's time. So the cascade is packed in single precision, as
separate real and imaginary rows that vectorize over the elements. In an array [..., 2, P], row 0
is the real part and row 1 the imaginary part, and P is N padded with zeros.
"""

from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.solvers.fast.arithmetic import abs2, scaled
from irsd.solvers.fast.jit import allocating_kernel, kernel

# The float32 numbers in a cache line of 64 bytes. Rows are aligned and padded to it.
LANES = 16
# Elements that are worked on together, so that they stay in the first-level cache.
BLOCK = 512
# Added to the score of a state that an element lacks, so that it never wins.
NO_STATE = -1e9


class Links(NamedTuple):
    """A channel as the caller gave it: a cascade, or h_r and G. The other form is empty."""

    h_d: Complexes  # [F, M, K]
    cascade: Complexes  # [F, M, K, N]
    h_r: Complexes  # [F, N, K]
    G: Complexes  # [F, M, N]
    elements: int
    snr_scale: float  # √(p/σ²)


class Rows(NamedTuple):
    """A packed channel: `H = direct + gain · cascade @ phasors`, scaled by √(p/σ²).

    Phasors [2, P] are the reflections over the codebook's radius. A channel of h_r and G stays
    *factored*: `cascade` holds G, and `incident` holds h_r. That takes as much arithmetic as
    their product would, on a fraction of the memory.
    """

    direct: Complexes  # [F·K, M], as H is
    cascade: Floats  # [F·K·M, 2, P], or [F·M, 2, P] if factored
    incident: Floats  # empty, or [F·K, 2, P] if factored
    scratch: Floats  # [2, BLOCK]
    gain: float
    energy: Floats  # [P]: the squared norm of each element's cascade
    table: Floats  # [S, 3, P]: each state's phasor, then 0 or NO_STATE. Empty for any phase
    elements: int
    devices: int


@allocating_kernel
def make_rows(links: Links, peak: float, codebook: Complexes, counts: Ints, stride: int) -> Rows:
    """Pack every `stride`th subcarrier of a channel.

    `peak` is the order of the cascade's largest entry, which float32 may not hold. `codebook` is
    [1, S] or [N, S], and `counts` says how many states each of its rows really has.
    """
    _, antennas, devices = links.h_d.shape
    subcarriers = len(range(stride // 2, len(links.h_d), stride))
    width = -(-links.elements // LANES) * LANES
    if width % 512 == 0:
        # Rows a multiple of 4 KiB apart would all compete for the same lines of cache.
        width += LANES
    direct = np.empty((subcarriers * devices, antennas), np.complex128)
    factored = len(links.cascade) == 0
    cascade = _aligned(subcarriers * antennas * (1 if factored else devices), 2, width)
    incident = _aligned(subcarriers * devices if factored else 0, 2, width)
    energy = _aligned(1, 3, width)[0]  # the result, and two rows of scratch
    column = np.empty(links.elements, np.complex128)
    energy.fill(0)
    table = _aligned(codebook.shape[1], 3, width)
    peak = peak if peak > 1e-300 else 1.0
    for index in range(subcarriers):
        f = stride // 2 + index * stride
        first = index * devices
        for k in range(devices):
            for m in range(antennas):
                direct[first + k, m] = scaled(links.h_d[f, m, k], links.snr_scale)
                if not factored:
                    row = (first + k) * antennas + m
                    _pack(links.cascade[f, m, k], 1 / peak, cascade[row], energy[0])
        if factored:
            onward = cascade[index * antennas :]
            _pack_links(links, f, peak, onward, incident[first:], energy, column)
    radius = _fill_table(codebook, counts, links.elements, table)
    gain = peak * radius * links.snr_scale
    scratch = _aligned(1, 2, BLOCK)[0]
    return Rows(direct, cascade, incident, scratch, gain, energy[0], table, links.elements, devices)


@allocating_kernel
def _aligned(count: int, parts: int, width: int) -> Floats:
    """Return an empty float32 array [count, parts, width] that starts on a line of cache."""
    size = count * parts * width
    block = np.empty(size + LANES, np.float32)
    skip = np.int64(-block.ctypes.data % np.uint64(4 * LANES)) // 4
    return block[skip : skip + size].reshape(count, parts, width)


@allocating_kernel
def zero_phasors(rows: Rows, count: int) -> Floats:
    """Return zeros [count, 2, P]."""
    phasors = _aligned(count, 2, len(rows.energy))
    phasors.fill(0)
    return phasors


@kernel
def _pack(source: Complexes, scale: float, row: Floats, energy: Floats) -> None:
    """Write `source` [N] times `scale` into `row` [2, P], and add its squares to `energy` [P]."""
    real, imag = row[0], row[1]
    for n in range(len(source)):
        real[n], imag[n] = source[n].real * scale, source[n].imag * scale
    for n in range(len(source), len(real)):
        real[n] = imag[n] = 0
    for n in range(len(real)):
        energy[n] += real[n] * real[n] + imag[n] * imag[n]


@kernel
def _pack_links(
    links: Links,
    f: int,
    peak: float,
    onward: Floats,
    incident: Floats,
    energy: Floats,
    column: Complexes,
) -> None:
    """Pack subcarrier f's G into `onward` and its h_r into `incident`, each at about unit size.

    Add their product's energy to `energy[0]`. Its other two rows, and `column`, are scratch.
    """
    h_r = links.h_r[f]
    h_r_peak = 1e-300
    for n in range(links.elements):
        energy[1, n] = energy[2, n] = 0
        for entry in h_r[n]:
            h_r_peak = max(h_r_peak, abs(entry.real), abs(entry.imag))
    for k in range(h_r.shape[1]):
        for n in range(links.elements):
            column[n] = h_r[n, k]
        _pack(column, 1 / h_r_peak, incident[k], energy[1])
    for m in range(links.G.shape[1]):
        _pack(links.G[f, m], h_r_peak / peak, onward[m], energy[2])
    for n in range(links.elements):
        energy[0, n] += energy[1, n] * energy[2, n]


@kernel
def _fill_table(codebook: Complexes, counts: Ints, elements: int, table: Floats) -> float:
    """Fill `Rows.table`. Return the radius: half the farthest that a state is from state 0."""
    squared_span = 0.0
    for n in range(len(codebook)):
        for s in range(codebook.shape[1]):
            squared_span = max(squared_span, abs2(codebook[n, s] - codebook[n, 0]))
    radius = squared_span**0.5 / 2 if squared_span > 1e-24 else 1.0
    table.fill(0)
    row_step = 1 if len(codebook) > 1 else 0  # a single row serves all elements
    for s in range(len(table)):
        for n in range(elements):
            phasor = scaled(codebook[n * row_step, s], 1 / radius)
            table[s, 0, n], table[s, 1, n] = phasor.real, phasor.imag
            table[s, 2, n] = 0 if s < counts[n * row_step] else NO_STATE
    return radius


@kernel
def phasors_of(rows: Rows, states: Ints, phasors: Floats) -> None:
    """Fill `phasors` [2, P] with those of the states [N]."""
    for n in range(rows.elements):
        phasors[0, n], phasors[1, n] = rows.table[states[n], 0, n], rows.table[states[n], 1, n]


@kernel
def entry_of(rows: Rows, k: int, m: int, n: int) -> complex:
    """Return the packed cascade from element n to H[k, m]."""
    if len(rows.incident):
        subcarrier = np.uint32(k) // np.uint32(rows.devices)
        onward_row = subcarrier * rows.direct.shape[1] + m
        onward = complex(rows.cascade[onward_row, 0, n], rows.cascade[onward_row, 1, n])
        return onward * complex(rows.incident[k, 0, n], rows.incident[k, 1, n])
    row = k * rows.direct.shape[1] + m
    return complex(rows.cascade[row, 0, n], rows.cascade[row, 1, n])


@kernel
def combine(rows: Rows, phasors: Floats, h: Complexes) -> None:
    """Fill H [F·K, M] with `direct + gain · cascade @ phasors`.

    In the loops, a + jb is a row of the channel, and x + jy is what it is multiplied by.
    """
    h_rows, antennas = h.shape
    factored = len(rows.incident) > 0
    for k in range(h_rows):
        for m in range(antennas):
            h[k, m] = rows.direct[k, m]
    for first in range(0, phasors.shape[1], BLOCK):
        block = slice(first, first + BLOCK)
        for k in range(h_rows):
            x, y = phasors[0, block], phasors[1, block]
            if factored:  # first h_r · phasors: the wave that leaves each element
                a, b = rows.incident[k, 0, block], rows.incident[k, 1, block]
                for n in range(len(a)):
                    leaving_real = a[n] * x[n] - b[n] * y[n]
                    leaving_imag = a[n] * y[n] + b[n] * x[n]
                    rows.scratch[0, n], rows.scratch[1, n] = leaving_real, leaving_imag
                x, y = rows.scratch[0], rows.scratch[1]
            # The devices of a subcarrier share its rows of G.
            row_group = np.int64(np.uint32(k) // np.uint32(rows.devices)) if factored else k
            for m in range(antennas):
                row = row_group * antennas + m
                a, b = rows.cascade[row, 0, block], rows.cascade[row, 1, block]
                real = imag = np.float32(0)
                for n in range(len(a)):
                    real += a[n] * x[n] - b[n] * y[n]
                    imag += a[n] * y[n] + b[n] * x[n]
                h[k, m] += scaled(complex(real, imag), rows.gain)


@kernel
def pull_back(rows: Rows, direction: Complexes, downhill: Floats) -> float:
    """Fill `downhill` [2, P] with `cascadeᴴ @ direction`, over a unit which is returned.

    If `direction` is minus the gradient in H, then moving phasor n by δ lowers the cost by
    `unit · Re(δ* · downhill[n])`, to first order. In the loops, a + jb is a row of the channel,
    and x + jy is the sum so far.
    """
    h_rows, antennas = direction.shape
    factored = len(rows.incident) > 0
    peak = 1e-300
    for k in range(h_rows):
        for m in range(antennas):
            peak = max(peak, abs(direction[k, m].real), abs(direction[k, m].imag))
    clear(downhill[0])
    clear(downhill[1])
    # Backwards, so as to start with the blocks that `combine` left in the cache.
    for first in range((downhill.shape[1] - 1) // BLOCK * BLOCK, -1, -BLOCK):
        block = slice(first, first + BLOCK)
        downhill_real, downhill_imag = downhill[0, block], downhill[1, block]
        for k in range(h_rows):
            x, y = downhill_real, downhill_imag
            if factored:  # first back through G, into the scratch rows
                x, y = rows.scratch[0, : len(x)], rows.scratch[1, : len(x)]
                clear(x)
                clear(y)
            row_group = np.int64(np.uint32(k) // np.uint32(rows.devices)) if factored else k
            for m in range(antennas):
                row = row_group * antennas + m
                a, b = rows.cascade[row, 0, block], rows.cascade[row, 1, block]
                weight = scaled(direction[k, m], 1 / peak)
                real, imag = np.float32(weight.real), np.float32(weight.imag)
                for n in range(len(a)):
                    term_real = a[n] * real + b[n] * imag
                    term_imag = a[n] * imag - b[n] * real
                    x[n] += term_real
                    y[n] += term_imag
            if factored:  # then back through h_r
                a, b = rows.incident[k, 0, block], rows.incident[k, 1, block]
                for n in range(len(a)):
                    term_real = a[n] * x[n] + b[n] * y[n]
                    term_imag = a[n] * y[n] - b[n] * x[n]
                    downhill_real[n] += term_real
                    downhill_imag[n] += term_imag
    return peak * rows.gain


@kernel
def dot(first: Floats, second: Floats) -> float:
    """Return the real inner product of two arrays [2, P]."""
    total = np.float32(0)
    for n in range(first.shape[1]):
        total += first[0, n] * second[0, n] + first[1, n] * second[1, n]
    return float(np.float64(total))


@kernel
def clear(row: Floats) -> None:
    """Set a row to zero. Numba's `fill` does not vectorize."""
    for n in range(len(row)):
        row[n] = 0
