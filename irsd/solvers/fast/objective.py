"""The cost as a function of H alone, and its exact gradient.

H is scaled by √(p/σ²), and laid out [F·K, M]. The costs are those of `irsd.model.objectives`.
"""

import math
from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats
from irsd.solvers.fast.jit import allocating_kernel, kernel

BY_LATENCY, BY_RATE, BY_POWER = range(3)


class Objective(NamedTuple):
    """The tasks, and room for the steps of one evaluation."""

    kind: int
    root_load: Floats  # √(ϖLc) [K]
    local_hz: Floats
    link_hz_per_nat: Floats  # cB / ln 2
    edge_hz: float
    worth: Floats  # ϖ, and negative for a power to suppress
    floors: Floats  # added to each SNR, to make a null shallower
    factor: Complexes  # the inverse of the Cholesky factor of I + HᴴH, lower [F, K, K]
    inverse: Complexes  # A = (I + HᴴH)⁻¹
    mixed: Complexes  # A·diag(∂cost/∂A_kk)·A
    errors: Floats  # A_kk [F, K]
    link_hz: Floats  # cR; by power, 1 + SNR
    slopes: Floats  # minus the cost's slope in each device's nats


@allocating_kernel
def make_objective(
    kind: int, tasks: Floats, bandwidth_hz: float, edge_hz: float, subcarriers: int
) -> Objective:
    devices = tasks.shape[1]
    vectors = np.empty((6 + subcarriers, devices))
    matrices = np.empty((2 + subcarriers, devices, devices), np.complex128)
    for k in range(devices):
        vectors[0, k] = math.sqrt(tasks[3, k] * tasks[0, k] * tasks[1, k])
        vectors[1, k] = tasks[1, k] * bandwidth_hz / math.log(2)
        vectors[2, k] = tasks[3, k] * (tasks[4, k] if kind == BY_POWER else 1)
        vectors[3, k] = 0
    return Objective(
        kind,
        vectors[0],
        tasks[2],
        vectors[1],
        edge_hz,
        vectors[2],
        vectors[3],
        matrices[2:],
        matrices[0],
        matrices[1],
        vectors[6:],
        vectors[4],
        vectors[5],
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
def water_price(objective: Objective) -> float:
    """Return √μ: device k gets `cR/(fˡ + cR) · max(√(ϖLc/μ) − fˡ, 0)` of the edge."""
    price, served = 0.0, -1
    for _ in range(len(objective.worth) + 1):
        slope, offset, count = 0.0, objective.edge_hz, 0
        for k in range(len(objective.worth)):
            local_hz, link_hz = objective.local_hz[k], objective.link_hz[k]
            if objective.root_load[k] > price * local_hz:
                share = link_hz / (local_hz + link_hz)
                slope += objective.root_load[k] * share
                offset += local_hz * share
                count += 1
        if count == served or offset == 0:
            break
        price, served = max(slope / offset, price), count
    return price


@kernel
def cost(objective: Objective, h: Complexes) -> float:
    """Return the cost. A latency is under the best detector, offloading and edge shares."""
    subcarriers, devices = objective.errors.shape
    sums, total = objective.link_hz, 0.0
    for k in range(devices):
        sums[k] = 0
    for f in range(subcarriers):
        own = h[f * devices : (f + 1) * devices]
        if objective.kind == BY_POWER:
            for k in range(devices):
                for m in range(h.shape[1]):
                    sums[k] += power(own[k, m]) / subcarriers
        else:
            mmse_errors(own, objective.factor[f], objective.errors[f])
    for k in range(devices):
        if objective.kind == BY_POWER:
            sums[k] += 1 + objective.floors[k]
            total += objective.worth[k] * math.log(sums[k])
            continue
        nats, product = 0.0, 1.0
        for f in range(subcarriers):  # one logarithm serves many errors
            product *= objective.errors[f, k]
            if product < 1e-200 or f == subcarriers - 1:
                nats, product = nats - math.log(product), 1.0
        nats = max(nats / subcarriers, 1e-30)
        sums[k] = objective.link_hz_per_nat[k] * nats
        total += objective.worth[k] * nats
    if objective.kind != BY_LATENCY:
        return 1 / total if objective.kind == BY_RATE else math.exp(-total)
    price, total = water_price(objective), 0.0
    for k in range(devices):
        root, local_hz = objective.root_load[k], objective.local_hz[k]
        total += root * (root + sums[k] * min(price, root / local_hz)) / (local_hz + sums[k])
    return total


@kernel
def descent(objective: Objective, h: Complexes, value: float, direction: Complexes) -> float:
    """Fill `direction` with minus the gradient, after `cost(h)` gave `value`.

    Return how much the cost falls, on average, with the energy of a change to H.
    """
    subcarriers, devices = objective.errors.shape
    price = water_price(objective) if objective.kind == BY_LATENCY else 0.0
    for k in range(devices):
        local_hz, slope = objective.local_hz[k], objective.worth[k] * value
        if objective.kind == BY_LATENCY:
            urgency = max(objective.root_load[k] - price * local_hz, 0.0)
            slope = (urgency / (local_hz + objective.link_hz[k])) ** 2 * objective.link_hz_per_nat[
                k
            ]
        else:
            slope *= value if objective.kind == BY_RATE else 1 / objective.link_hz[k]
        objective.slopes[k] = slope / subcarriers
    credit = 0.0
    for f in range(subcarriers):
        own = slice(f * devices, (f + 1) * devices)
        if objective.kind != BY_POWER:
            credit += _rate_descent(objective, f, h[own], direction[own])
            continue
        for k in range(devices):
            credit += max(objective.slopes[k], 0.0)
            for m in range(h.shape[1]):
                direction[f * devices + k, m] = scaled(
                    h[f * devices + k, m], 2 * objective.slopes[k]
                )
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
    if objective.kind != BY_LATENCY:
        return value * min(abs(1 - value) if objective.kind == BY_POWER else value, 1.0) / elements
    local_s = 1e-300
    for k in range(len(objective.worth)):
        local_s += objective.root_load[k] ** 2 / objective.local_hz[k]
    return value * max(1 - value / local_s, 0.0) / elements
