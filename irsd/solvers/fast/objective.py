"""The cost as a function of H alone, and its exact gradient.

H is scaled by √(p/σ²), and laid out [F·K, M]. The costs are those of `irsd.model.objectives`.
"""

import math
from typing import NamedTuple

import numpy as np

from irsd.model.objectives import MARGIN_WORTH
from irsd.model.values import Complexes, Floats
from irsd.solvers.fast.edge import Edge, fair_shares, make_edge, water_price
from irsd.solvers.fast.jit import allocating_kernel, kernel

BY_LATENCY, BY_RATE, BY_POWER, BY_WORST = range(4)


class Uplink(NamedTuple):
    """What `irsd.model.link` says of a cell in which every device sends."""

    bps_per_nat: float
    top_nats: float
    is_scheduled: bool
    round_trip_s: float


class Objective(NamedTuple):
    """The tasks, and room for the steps of one evaluation."""

    kind: int
    uplink: Uplink
    edge: Edge
    link_hz_per_nat: Floats  # [K]
    worth: Floats  # ϖ, and negative for a power to suppress
    floors: Floats  # added to each SNR, to make a null shallower
    enough: Floats  # the nats beyond which a device gains nothing
    factor: Complexes  # the inverse of the Cholesky factor of I + HᴴH, lower [F, K, K]
    inverse: Complexes  # A = (I + HᴴH)⁻¹
    mixed: Complexes  # A·diag(∂cost/∂A_kk)·A
    errors: Floats  # A_kk [F, K]
    nats: Floats  # by power, 1 + SNR
    slopes: Floats  # minus the cost's slope in each device's nats


@allocating_kernel
def make_objective(
    kind: int, tasks: Floats, uplink: Uplink, edge_hz: float, subcarriers: int
) -> Objective:
    devices = tasks.shape[1]
    edge = make_edge(tasks, uplink.round_trip_s, edge_hz, kind == BY_WORST)
    vectors = np.empty((5 + subcarriers, devices))
    matrices = np.empty((2 + subcarriers, devices, devices), np.complex128)
    for k in range(devices):
        vectors[0, k] = tasks[1, k] * uplink.bps_per_nat
        vectors[1, k] = 0
        vectors[2, k] = uplink.top_nats if edge.root_load[k] > 0 or kind == BY_RATE else 0.0
    return Objective(
        kind,
        uplink,
        edge,
        vectors[0],
        tasks[4 if kind == BY_POWER else 3],
        vectors[1],
        vectors[2],
        matrices[2:],
        matrices[0],
        matrices[1],
        vectors[5:],
        vectors[3],
        vectors[4],
    )


@kernel
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def scaled(value: complex, factor: float) -> complex:
    """Numba would make the factor complex, and multiply by its zero."""
    return complex(value.real * factor, value.imag * factor)


@kernel
def mmse_errors(h: Complexes, factor: Complexes, errors: Floats) -> None:
    """Fill `factor` and `errors` for H transposed [K, M], a row at a time."""
    devices, antennas = h.shape
    for i in range(np.uint64(devices)):
        row = factor[i]
        norm = 1.0
        for m in range(np.uint64(antennas)):
            norm += power(h[i, m])
        # Row i of the Cholesky factor is the inverse so far times column i of the Gram matrix.
        for j in range(i):
            total = 0j
            for m in range(np.uint64(antennas)):
                total += h[i, m].conjugate() * h[j, m]
            factor[j, i] = total
            row[j] = 0j
        pivot = norm
        for j in range(i):
            entry = 0j
            for k in range(j + np.uint64(1)):
                entry += factor[k, i] * factor[j, k].conjugate()
            pivot -= power(entry)
            for k in range(j + np.uint64(1)):
                row[k] -= entry * factor[j, k]
        # The true pivot is at least 1, and below this share of the norm it is rounding.
        scale = 1 / math.sqrt(max(pivot, 1.0, 1e-14 * norm))
        for j in range(i):
            row[j] = scaled(row[j], scale)
            errors[j] += power(row[j])
        row[i] = scale
        errors[i] = scale * scale


@kernel
def cost(objective: Objective, h: Complexes) -> float:
    """Return the cost. A latency is under the best detector, offloading and edge shares."""
    subcarriers, devices = objective.errors.shape
    nats, edge, total = objective.nats, objective.edge, 0.0
    for f in range(subcarriers):
        own = h[f * devices : (f + 1) * devices]
        if objective.kind != BY_POWER and not objective.uplink.is_scheduled:
            mmse_errors(own, objective.factor[f], objective.errors[f])
            continue
        for k in range(devices):
            snr = 0.0
            for m in range(h.shape[1]):
                snr += power(own[k, m])
            objective.errors[f, k] = snr if objective.kind == BY_POWER else 1 / (1 + snr)
    if objective.kind == BY_POWER:
        for k in range(devices):
            nats[k] = 1 + objective.floors[k]
            for f in range(subcarriers):
                nats[k] += objective.errors[f, k] / subcarriers
            total += objective.worth[k] * math.log(nats[k])
        return math.exp(-total)
    for k in range(devices):
        logs, product = 0.0, 1.0
        for f in range(subcarriers):  # one logarithm serves many errors
            product *= objective.errors[f, k]
            if product < 1e-200 or f == subcarriers - 1:
                logs, product = logs - math.log(product), 1.0
        nats[k] = max(logs / subcarriers, 1e-30)
        usable = min(nats[k], objective.uplink.top_nats)
        edge.link_hz[k] = objective.link_hz_per_nat[k] * usable
        total += objective.worth[k] * usable
    if objective.kind == BY_RATE:
        total = 1 / total
    elif objective.kind == BY_WORST:
        total = edge.fixed_s + fair_shares(edge)
    else:
        price, total = water_price(edge), edge.fixed_s
        for k in range(devices):
            root, local_hz, link_hz = edge.root_load[k], edge.local_hz[k], edge.link_hz[k]
            total += root * (root + link_hz * min(price, root / local_hz)) / (local_hz + link_hz)
    return total / (1 + MARGIN_WORTH * margin(objective))


@kernel
def margin(objective: Objective) -> float:
    """Return the harmonic mean of the nats to spare, or 0 if a device could use more."""
    total = 0.0
    for k in range(len(objective.worth)):
        if objective.worth[k] > 0:
            if objective.nats[k] <= objective.enough[k]:
                return 0.0
            total += objective.worth[k] / (objective.nats[k] - objective.enough[k])
    return 1 / total


@kernel
def _fill_slopes(objective: Objective, value: float, softness: float) -> None:
    """The cap and the largest latency each put a kink in the cost, which `softness` rounds off."""
    edge, slopes, kind = objective.edge, objective.slopes, objective.kind
    spared = margin(objective)
    price = water_price(edge) if kind == BY_LATENCY else 0.0
    worst_s, total = value * (1 + MARGIN_WORTH * spared) - edge.fixed_s, 1e-300
    for k in range(len(slopes)):
        local_hz, link_hz = edge.local_hz[k], edge.link_hz[k]
        if kind == BY_RATE:
            slopes[k] = objective.worth[k] * value * value
        elif kind == BY_LATENCY:
            urgency = max(edge.root_load[k] - price * local_hz, 0.0)
            slopes[k] = (urgency / (local_hz + link_hz)) ** 2 * objective.link_hz_per_nat[k]
        else:
            used = edge.shares[k] / (edge.shares[k] + link_hz)  # of the link
            strain = 1 / (link_hz / (edge.shares[k] + link_hz) + softness)
            slopes[k] = (worst_s * used * strain) ** 2 * objective.link_hz_per_nat[k]
            total += (edge.root_load[k] * strain) ** 2 * (used > 0)
    for k in range(len(slopes)):
        spare = objective.nats[k] - objective.enough[k]
        slopes[k] /= total if kind == BY_WORST else 1.0
        if spare > -20 * softness:
            slopes[k] /= 1 + math.exp(min(spare / max(softness, 1e-12), 200.0))
        if spared > 0 and objective.worth[k] > 0:
            gain = MARGIN_WORTH * objective.worth[k] * (spared / spare) ** 2
            slopes[k] += value * gain / (1 + MARGIN_WORTH * spared)


@kernel
def descent(
    objective: Objective, h: Complexes, value: float, softness: float, direction: Complexes
) -> float:
    """Fill `direction` with minus the gradient, after `cost(h)` gave `value`.

    Return how much the cost falls, on average, with the energy of a change to H.
    """
    subcarriers, devices = objective.errors.shape
    slopes, is_power = objective.slopes, objective.kind == BY_POWER
    if not is_power:
        _fill_slopes(objective, value, softness)
    for k in range(devices):
        slope = objective.worth[k] * value / objective.nats[k] if is_power else slopes[k]
        slopes[k] = slope / subcarriers
    credit = 0.0
    for f in range(subcarriers):
        own = slice(f * devices, (f + 1) * devices)
        if not (is_power or objective.uplink.is_scheduled):
            credit += _rate_descent(objective, f, h[own], direction[own])
            continue
        for k in range(devices):
            slope = slopes[k] if is_power else slopes[k] * objective.errors[f, k]
            credit += max(slope, 0.0)
            for m in range(h.shape[1]):
                direction[f * devices + k, m] = scaled(h[f * devices + k, m], 2 * slope)
    return credit / len(h)


@kernel
def _rate_descent(objective: Objective, f: int, h: Complexes, direction: Complexes) -> float:
    """On one subcarrier, that is 2·H·A·diag(g)·A. Return the trace of A·diag(g)·A."""
    factor, inverse, mixed = objective.factor[f], objective.inverse, objective.mixed
    devices, antennas = np.uint64(h.shape[0]), np.uint64(h.shape[1])
    for i in range(devices):
        for j in range(i + np.uint64(1)):
            total = 0j
            for k in range(i, devices):
                total += factor[k, i].conjugate() * factor[k, j]
            inverse[i, j], inverse[j, i] = total, total.conjugate()
            mixed[i, j] = 0j
    for k in range(devices):
        weight = objective.slopes[k] / objective.errors[f, k]
        for i in range(devices):
            left = scaled(inverse[i, k], weight)
            for j in range(i + np.uint64(1)):
                mixed[i, j] += left * inverse[k, j]
    trace = 0.0
    for k in range(devices):
        trace += mixed[k, k].real
        for m in range(antennas):
            total = 0j
            for j in range(k):
                total += h[j, m] * mixed[k, j].conjugate()
            for j in range(k, devices):
                total += h[j, m] * mixed[j, k]
            direction[k, m] = scaled(total, 2.0)
    return trace


@kernel
def element_share(objective: Objective, value: float, elements: int) -> float:
    """Return the order of what one element does to the cost: a unit for temperatures."""
    if objective.kind in (BY_RATE, BY_POWER):
        return value * min(abs(1 - value) if objective.kind == BY_POWER else value, 1.0) / elements
    edge, local_s = objective.edge, 1e-300
    for k in range(len(objective.worth)):
        own_s = edge.root_load[k] ** 2 / edge.local_hz[k]
        local_s = max(local_s, own_s) if objective.kind == BY_WORST else local_s + own_s
    left_s = max(value - edge.fixed_s, 0.0)
    return left_s * max(1 - left_s / local_s, 0.0) / elements
