"""`irsd.model.latency.allocate`, compiled: in NumPy it would take as long as the search.

Everything here is in double precision, and starts from the caller's own arrays.
"""

import math

import numpy as np

from irsd.model.latency import LEAST_GAIN
from irsd.model.objectives import MARGIN_WORTH
from irsd.model.values import Complexes, Floats
from irsd.solvers.fast.edge import fair_shares, water_shares
from irsd.solvers.fast.jit import allocating_kernel, kernel
from irsd.solvers.fast.objective import (
    BY_POWER,
    BY_RATE,
    BY_WORST,
    Objective,
    Uplink,
    margin,
    power,
    scaled,
)
from irsd.solvers.fast.rows import Links

RATE, OFFLOAD, EDGE, LATENCY, POWER = range(5)


@allocating_kernel
def allocate(
    links: Links, reflection: Complexes, objective: Objective, tasks: Floats, tx_power_dbm: float
) -> tuple[Complexes, Floats, float, float]:
    """Return the detector [F, M, K], the figures [5, K] named above, latency and cost."""
    subcarriers, antennas, devices = links.h_d.shape
    uplink, edge = objective.uplink, objective.edge
    h, lit = np.empty((devices, antennas), np.complex128), np.empty(links.elements, np.complex128)
    basis = np.empty((devices, antennas + devices), np.complex128)
    detector = np.empty((subcarriers, antennas, devices), np.complex128)
    figures = np.empty((5, devices))
    detector.fill(0)
    figures.fill(0)
    for f in range(subcarriers):
        _combine(links, f, reflection, h, lit)
        if not uplink.is_scheduled:
            basis.fill(0)
            _detect(h, basis, detector[f])
        for k in range(devices):
            snr = 0.0
            for m in range(antennas):
                snr += power(h[k, m])
            for m in range(antennas * uplink.is_scheduled):
                detector[f, m, k] = scaled(h[k, m], 1 / (1 + snr))
            sinr = snr if uplink.is_scheduled else _sinr(h, detector[f], k)
            figures[RATE, k] += math.log1p(sinr) / subcarriers
            figures[POWER, k] += snr / subcarriers
    over_noise = links.snr_scale / 10 ** ((tx_power_dbm - 30) / 20)
    for f in range(subcarriers):
        for m in range(antennas):
            for k in range(devices):
                detector[f, m, k] = scaled(detector[f, m, k], over_noise)
    nats = power_nats = 0.0
    for k in range(devices):
        objective.nats[k], usable = figures[RATE, k], min(figures[RATE, k], uplink.top_nats)
        nats += objective.worth[k] * usable
        power_nats += objective.worth[k] * math.log1p(figures[POWER, k])
        figures[POWER, k] = tx_power_dbm + 10 * math.log10(
            figures[POWER, k] / links.snr_scale**2 + LEAST_GAIN
        )
        edge.link_hz[k] = objective.link_hz_per_nat[k] * usable
        figures[RATE, k] = uplink.bps_per_nat * usable
    _share_edge(objective, figures[EDGE])
    total = worst_s = 0.0
    for k in range(devices):
        figures[OFFLOAD, k], figures[LATENCY, k] = _offload(
            tasks[0, k], tasks[1, k], tasks[2, k], edge.link_hz[k], figures[EDGE, k], uplink
        )
        total += tasks[3, k] * figures[LATENCY, k]
        worst_s = max(worst_s, figures[LATENCY, k] * (tasks[3, k] > 0))
    if objective.kind == BY_POWER:
        return detector, figures, total, math.exp(-power_nats)
    value = worst_s if objective.kind == BY_WORST else total
    value = 1 / max(nats, 1e-30) if objective.kind == BY_RATE else value
    return detector, figures, total, value / (1 + MARGIN_WORTH * margin(objective))


@kernel
def _combine(links: Links, f: int, reflection: Complexes, h: Complexes, lit: Complexes) -> None:
    has_cascade = len(links.cascade) > 0
    for k in range(h.shape[0]):
        for n in range(len(lit)):
            lit[n] = reflection[n] if has_cascade else reflection[n] * links.h_r[f, n, k]
        for m in range(h.shape[1]):
            row = links.cascade[f, m, k] if has_cascade else links.G[f, m]
            real = imag = 0.0
            for n in range(len(row)):
                real += row[n].real * lit[n].real - row[n].imag * lit[n].imag
                imag += row[n].real * lit[n].imag + row[n].imag * lit[n].real
            h[k, m] = scaled(links.h_d[f, m, k] + complex(real, imag), links.snr_scale)


@kernel
def _detect(h: Complexes, basis: Complexes, detector: Complexes) -> None:
    """The MMSE detector from a QR of [H; I], by Gram-Schmidt done twice."""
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
        norm = 0.0
        for entry in column:
            norm += power(entry)
        for i in range(len(column)):
            column[i] = scaled(column[i], 1 / math.sqrt(norm))
        for m in range(antennas):
            for j in range(k + 1):
                detector[m, j] += column[m] * column[antennas + j].conjugate()


@kernel
def _sinr(h: Complexes, detector: Complexes, device: int) -> float:
    signal = disturbance = 0.0
    for m in range(h.shape[1]):
        disturbance += power(detector[m, device])
    for k in range(h.shape[0]):
        heard = 0j
        for m in range(h.shape[1]):
            heard += detector[m, device].conjugate() * h[k, m]
        if k == device:
            signal = power(heard)
        else:
            disturbance += power(heard)
    return signal / disturbance if disturbance > 0 else 0.0


@kernel
def _share_edge(objective: Objective, shares: Floats) -> None:
    edge, total = objective.edge, 0.0
    if objective.kind == BY_WORST:
        fair_shares(edge)
    else:
        water_shares(edge)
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
    """Return the whole bits to offload, and the latency then."""
    remote_hz = link_hz * edge_hz / (link_hz + edge_hz) if edge_hz > 0 else 0.0
    left = max(bits - uplink.round_trip_s * local_hz / cycles_per_bit, 0.0)
    fewer = np.floor(left * remote_hz / (local_hz + remote_hz))
    fewer_s = (bits - fewer) * cycles_per_bit / local_hz
    if remote_hz > 0:
        more_s = uplink.round_trip_s + (fewer + 1) * cycles_per_bit / remote_hz
        if fewer + 1 <= bits and more_s < fewer_s:
            return fewer + 1, more_s
    return fewer, fewer_s
