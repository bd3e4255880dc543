"""The latency as a function of H alone, and its exact gradient. H is scaled by √(p/σ²)."""

import math
from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats
from irsd.solvers.fast.jit import allocating_kernel, kernel


class Objective(NamedTuple):
    """The tasks, and room for the steps of one evaluation."""

    root_load: Floats  # √(ϖLc) [K]
    local_hz: Floats
    link_hz_per_nat: Floats  # cB / ln 2
    edge_hz: float
    factor: Complexes  # the inverse of the Cholesky factor of I + HᴴH, lower [K, K]
    inverse: Complexes  # A = (I + HᴴH)⁻¹
    mixed: Complexes  # A·diag(∂latency/∂A_kk)·A
    errors: Floats  # A_kk
    link_hz: Floats  # cR


@allocating_kernel
def make_objective(tasks: Floats, bandwidth_hz: float, edge_hz: float) -> Objective:
    devices = tasks.shape[1]
    vectors = np.empty((4, devices))
    matrices = np.empty((3, devices, devices), np.complex128)
    for k in range(devices):
        vectors[0, k] = math.sqrt(tasks[3, k] * tasks[0, k] * tasks[1, k])
        vectors[1, k] = tasks[1, k] * bandwidth_hz / math.log(2)
    return Objective(
        vectors[0],
        tasks[2],
        vectors[1],
        edge_hz,
        matrices[0],
        matrices[1],
        matrices[2],
        vectors[2],
        vectors[3],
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
    for _ in range(len(objective.errors) + 1):
        slope, offset, count = 0.0, objective.edge_hz, 0
        for k in range(len(objective.errors)):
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
def latency(objective: Objective, h: Complexes) -> float:
    """Return the weighted mean latency under the best detector, offloading and edge shares."""
    mmse_errors(h, objective.factor, objective.errors)
    for k in range(len(h)):
        nats = max(-math.log(objective.errors[k]), 1e-30)
        objective.link_hz[k] = objective.link_hz_per_nat[k] * nats
    price, total = water_price(objective), 0.0
    for k in range(len(h)):
        root, local_hz, link_hz = (
            objective.root_load[k],
            objective.local_hz[k],
            objective.link_hz[k],
        )
        total += root * (root + link_hz * min(price, root / local_hz)) / (local_hz + link_hz)
    return total


@kernel
def descent(objective: Objective, h: Complexes, direction: Complexes) -> None:
    """Fill `direction` [K, M] with minus the gradient, 2·H·A·diag(g)·A, after `latency(h)`."""
    factor, inverse, mixed = objective.factor, objective.inverse, objective.mixed
    devices, antennas = np.uint64(h.shape[0]), np.uint64(h.shape[1])
    for i in range(devices):
        for j in range(i + np.uint64(1)):
            total = 0j
            for k in range(i, devices):
                total += factor[k, i].conjugate() * factor[k, j]
            inverse[i, j], inverse[j, i] = total, total.conjugate()
            mixed[i, j] = 0j
    price = water_price(objective)
    for k in range(devices):
        local_hz = objective.local_hz[k]
        urgency = max(objective.root_load[k] - price * local_hz, 0.0) / (
            local_hz + objective.link_hz[k]
        )
        weight = urgency * urgency * objective.link_hz_per_nat[k] / objective.errors[k]
        for i in range(devices):
            left = scaled(inverse[i, k], weight)
            for j in range(i + np.uint64(1)):
                mixed[i, j] += left * inverse[k, j]
    for k in range(devices):
        for m in range(antennas):
            total = 0j
            for j in range(k):
                total += h[j, m] * mixed[k, j].conjugate()
            for j in range(k, devices):
                total += h[j, m] * mixed[j, k]
            direction[k, m] = scaled(total, 2.0)


@kernel
def element_share(objective: Objective, latency_s: float, elements: int) -> float:
    """Return the order of what one element does to the latency: a unit for temperatures."""
    local_s = 1e-300
    for k in range(len(objective.errors)):
        local_s += objective.root_load[k] ** 2 / objective.local_hz[k]
    return latency_s * max(1 - latency_s / local_s, 0.0) / elements
