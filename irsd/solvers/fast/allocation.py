"""The detector, rates, offloading and latencies for the chosen pattern, compiled.

This is `irsd.model.latency.allocate`, which in NumPy would take as long as the search. Everything
here is in double precision, and starts from the caller's own arrays.
"""

import math
from typing import NamedTuple

import numpy as np

from irsd.model.cell import BITS, CYCLES_PER_BIT, LOCAL_HZ, WEIGHT
from irsd.model.latency import LEAST_GAIN
from irsd.model.objectives import MARGIN_WORTH
from irsd.model.values import Complexes, Floats
from irsd.solvers.fast.arithmetic import abs2, scaled
from irsd.solvers.fast.edge import fair_shares, water_shares
from irsd.solvers.fast.jit import allocating_kernel, inlined, kernel
from irsd.solvers.fast.objective import BY_POWER, BY_RATE, BY_WORST, Objective, Uplink, margin
from irsd.solvers.fast.rows import Links

# The rows of `Allocated.figures`.
RATE = 0  # bits a second
OFFLOAD = 1  # bits
EDGE = 2  # cycles a second
LATENCY = 3  # seconds
POWER = 4  # dBm received


class Allocated(NamedTuple):
    """What a pattern achieves."""

    detector: Complexes  # [F, M, K]
    figures: Floats  # [5, K], with the rows named above
    latency_s: float  # the weighted mean
    cost: float


@inlined
def _receive(
    links: Links, reflection: Complexes, is_scheduled: bool, detector: Complexes, figures: Floats
) -> None:
    """Fill in the detector. Add each device's nats to row RATE, and its mean SNR to row POWER."""
    subcarriers, antennas, devices = links.h_d.shape
    h = np.empty((devices, antennas), np.complex128)
    leaving = np.empty(links.elements, np.complex128)
    basis = np.empty((devices, antennas + devices), np.complex128)
    for f in range(subcarriers):
        _combine(links, f, reflection, h, leaving)
        if not is_scheduled:
            basis.fill(0)
            _mmse_detector(h, basis, detector[f])
        for k in range(devices):
            snr = 0.0
            for m in range(antennas):
                snr += abs2(h[k, m])
            if is_scheduled:
                for m in range(antennas):
                    detector[f, m, k] = scaled(h[k, m], 1 / (1 + snr))
            sinr = snr if is_scheduled else _sinr(h, detector[f], k)
            figures[RATE, k] += math.log1p(sinr) / subcarriers
            figures[POWER, k] += snr / subcarriers


@allocating_kernel
def allocate(
    links: Links, reflection: Complexes, objective: Objective, tasks: Floats, tx_power_dbm: float
) -> Allocated:
    """Return the best allocation under a reflection [N], for a table of tasks [5, K]."""
    subcarriers, antennas, devices = links.h_d.shape
    uplink = objective.uplink
    edge = objective.edge
    detector = np.empty((subcarriers, antennas, devices), np.complex128)
    figures = np.empty((5, devices))
    detector.fill(0)
    figures.fill(0)
    _receive(links, reflection, uplink.is_scheduled, detector, figures)

    # From the scaled channel's units to the caller's: the detector, then nats and SNRs.
    over_noise = links.snr_scale / 10 ** ((tx_power_dbm - 30) / 20)
    for f in range(subcarriers):
        for m in range(antennas):
            for k in range(devices):
                detector[f, m, k] = scaled(detector[f, m, k], over_noise)
    mean_nats = mean_power_nats = 0.0
    for k in range(devices):
        nats = figures[RATE, k]
        usable_nats = min(nats, uplink.top_nats)
        objective.nats[k] = nats
        mean_nats += objective.weights[k] * usable_nats
        mean_power_nats += objective.weights[k] * math.log1p(figures[POWER, k])
        gain = figures[POWER, k] / links.snr_scale**2
        figures[POWER, k] = tx_power_dbm + 10 * math.log10(gain + LEAST_GAIN)
        edge.link_hz[k] = objective.link_hz_per_nat[k] * usable_nats
        figures[RATE, k] = uplink.bps_per_nat * usable_nats

    _share_edge(objective, figures[EDGE])
    mean_s = worst_s = 0.0
    for k in range(devices):
        figures[OFFLOAD, k], figures[LATENCY, k] = _offload(
            tasks[BITS, k],
            tasks[CYCLES_PER_BIT, k],
            tasks[LOCAL_HZ, k],
            edge.link_hz[k],
            figures[EDGE, k],
            uplink,
        )
        mean_s += tasks[WEIGHT, k] * figures[LATENCY, k]
        if tasks[WEIGHT, k] > 0:
            worst_s = max(worst_s, figures[LATENCY, k])

    if objective.kind == BY_POWER:
        return Allocated(detector, figures, mean_s, math.exp(-mean_power_nats))
    if objective.kind == BY_RATE:
        value = 1 / max(mean_nats, 1e-30)
    elif objective.kind == BY_WORST:
        value = worst_s
    else:
        value = mean_s
    return Allocated(detector, figures, mean_s, value / (1 + MARGIN_WORTH * margin(objective)))


@kernel
def _combine(links: Links, f: int, reflection: Complexes, h: Complexes, leaving: Complexes) -> None:
    """Fill H [K, M] for subcarrier f, scaled by √(p/σ²). `leaving` [N] is scratch."""
    has_cascade = len(links.cascade) > 0
    for k in range(h.shape[0]):
        for n in range(len(leaving)):
            leaving[n] = reflection[n] if has_cascade else reflection[n] * links.h_r[f, n, k]
        for m in range(h.shape[1]):
            row = links.cascade[f, m, k] if has_cascade else links.G[f, m]
            real = imag = 0.0
            for n in range(len(row)):
                real += row[n].real * leaving[n].real - row[n].imag * leaving[n].imag
                imag += row[n].real * leaving[n].imag + row[n].imag * leaving[n].real
            h[k, m] = scaled(links.h_d[f, m, k] + complex(real, imag), links.snr_scale)


@kernel
def _mmse_detector(h: Complexes, basis: Complexes, detector: Complexes) -> None:
    """Add H·(I + HᴴH)⁻¹ to `detector` [M, K]. `basis` [K, M + K] must be zero.

    With [H; I] = QR, that is Q's upper block times its lower block's adjoint. Q comes from
    Gram-Schmidt done twice, which keeps it orthogonal at high SNR.
    """
    devices, antennas = h.shape
    for k in range(devices):
        column = basis[k]
        for m in range(antennas):
            column[m] = h[k, m]
        column[antennas + k] = 1
        for _ in range(2):
            for j in range(k):
                overlap = 0j
                for i in range(antennas + j + 1):
                    overlap += basis[j, i].conjugate() * column[i]
                for i in range(antennas + j + 1):
                    column[i] -= overlap * basis[j, i]
        squared_norm = 0.0
        for entry in column:
            squared_norm += abs2(entry)
        for i in range(len(column)):
            column[i] = scaled(column[i], 1 / math.sqrt(squared_norm))
        for m in range(antennas):
            for j in range(k + 1):
                detector[m, j] += column[m] * column[antennas + j].conjugate()


@kernel
def _sinr(h: Complexes, detector: Complexes, device: int) -> float:
    """Return |wᴴh|² over ‖w‖² plus the other devices' |wᴴh|², for the device's detector w."""
    signal = disturbance = 0.0
    for m in range(h.shape[1]):
        disturbance += abs2(detector[m, device])
    for k in range(h.shape[0]):
        detected = 0j
        for m in range(h.shape[1]):
            detected += detector[m, device].conjugate() * h[k, m]
        if k == device:
            signal = abs2(detected)
        else:
            disturbance += abs2(detected)
    return signal / disturbance if disturbance > 0 else 0.0


@kernel
def _share_edge(objective: Objective, shares: Floats) -> None:
    """Fill `shares` [K] with each device's edge cycles a second."""
    edge = objective.edge
    if objective.kind == BY_WORST:
        fair_shares(edge)
    else:
        water_shares(edge)
    total = 0.0
    for share in edge.shares:
        total += share
    for k in range(len(shares)):  # rounding must not hand out more than there is
        shares[k] = edge.shares[k] * (edge.total_hz / total if total > edge.total_hz else 1.0)


@kernel
def _offload(
    bits: float,
    cycles_per_bit: float,
    local_hz: float,
    link_hz: float,
    edge_hz: float,
    uplink: Uplink,
) -> tuple[float, float]:
    """Return the whole bits to offload, and the latency then.

    Local and remote work finish together between two whole numbers. At the lower one the local
    work ends last, and at the higher one the remote work.
    """
    remote_hz = link_hz * edge_hz / (link_hz + edge_hz) if edge_hz > 0 else 0.0
    bits_left = max(bits - uplink.round_trip_s * local_hz / cycles_per_bit, 0.0)
    lower = np.floor(bits_left * remote_hz / (local_hz + remote_hz))
    local_s = (bits - lower) * cycles_per_bit / local_hz
    if remote_hz > 0:
        remote_s = uplink.round_trip_s + (lower + 1) * cycles_per_bit / remote_hz
        if lower + 1 <= bits and remote_s < local_s:
            return lower + 1, remote_s
    return lower, local_s
