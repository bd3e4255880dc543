"""The cost as a function of the combined channel H alone, compiled.

The costs are those of `irsd.model.objectives`. H is scaled by √(p/σ²), and laid out [F·K, M]: a
row for each subcarrier and device. A device's *nats* are its mean of ln(1 + SINR) over the
subcarriers. Under the MMSE detector, 1 + SINR = 1/A_kk, where A = (I + HᴴH)⁻¹.
"""

import math
from typing import NamedTuple

import numpy as np

from irsd.model.cell import CYCLES_PER_BIT, POWER_WEIGHT, WEIGHT
from irsd.model.objectives import MARGIN_WORTH
from irsd.model.values import Complexes, Floats
from irsd.solvers.fast.arithmetic import abs2, scaled
from irsd.solvers.fast.edge import Edge, fair_shares, make_edge, water_price
from irsd.solvers.fast.jit import allocating_kernel, inlined, kernel

# The kinds of objective, by their index in `irsd.model.objectives.OBJECTIVES`.
BY_LATENCY = 0
BY_RATE = 1
BY_POWER = 2
BY_WORST = 3


class Uplink(NamedTuple):
    """The link of a cell in which every device sends."""

    bps_per_nat: float
    top_nats: float  # where the link reaches its highest modulation and coding
    is_scheduled: bool  # the devices take turns, and so do not interfere
    round_trip_s: float


class Objective(NamedTuple):
    """What is minimized, and the intermediate results of the last evaluation."""

    kind: int
    uplink: Uplink
    edge: Edge
    link_hz_per_nat: Floats  # [K]: the cycles a second that a nat of uplink can feed
    weights: Floats  # [K]: ϖ, and negative for a power to suppress
    snr_floors: Floats  # [K]: added to each SNR, to make a null shallower
    enough_nats: Floats  # [K]: beyond these a device gains nothing

    # Written by `cost`:
    factor: Complexes  # [F, K, K]: the inverse of the Cholesky factor of I + HᴴH, lower
    errors: Floats  # [F, K]: the mean squared errors A_kk; by power, the SNRs
    nats: Floats  # [K]; by power, 1 + SNR

    # Written by `gradient.descent`:
    inverse: Complexes  # [K, K]: A
    weighted_square: Complexes  # [K, K]: A·diag(∂cost/∂A_kk)·A
    slopes: Floats  # [K]: minus the cost's slope in each device's nats


@allocating_kernel
def make_objective(
    kind: int, tasks: Floats, uplink: Uplink, edge_hz: float, subcarriers: int
) -> Objective:
    """Return the Objective of one kind for a table of tasks [5, K]."""
    devices = tasks.shape[1]
    edge = make_edge(tasks, uplink.round_trip_s, edge_hz, kind == BY_WORST)
    vectors = np.empty((5 + subcarriers, devices))
    matrices = np.empty((2 + subcarriers, devices, devices), np.complex128)
    objective = Objective(
        kind=kind,
        uplink=uplink,
        edge=edge,
        link_hz_per_nat=vectors[0],
        weights=tasks[POWER_WEIGHT if kind == BY_POWER else WEIGHT],
        snr_floors=vectors[1],
        enough_nats=vectors[2],
        factor=matrices[2:],
        errors=vectors[5:],
        nats=vectors[3],
        inverse=matrices[0],
        weighted_square=matrices[1],
        slopes=vectors[4],
    )
    for k in range(devices):
        objective.link_hz_per_nat[k] = tasks[CYCLES_PER_BIT, k] * uplink.bps_per_nat
        objective.snr_floors[k] = 0
        needs_rate = edge.root_load[k] > 0 or kind == BY_RATE
        objective.enough_nats[k] = uplink.top_nats if needs_rate else 0.0
    return objective


@kernel
def mmse_errors(h: Complexes, factor: Complexes, errors: Floats) -> None:
    """Fill in the MMSE errors [K] of one subcarrier's H [K, M].

    With I + HᴴH = LLᴴ, `factor` [K, K] becomes L⁻¹, a row at a time, and error k is the squared
    norm of its column k. Indices are unsigned, so that Numba does not test them for a sign.
    """
    devices, antennas = h.shape
    for i in range(np.uint64(devices)):
        row = factor[i]
        diagonal = 1.0
        for m in range(np.uint64(antennas)):
            diagonal += abs2(h[i, m])
        # The unused upper triangle holds the Gram matrix.
        for j in range(i):
            gram = 0j
            for m in range(np.uint64(antennas)):
                gram += h[i, m].conjugate() * h[j, m]
            factor[j, i] = gram
            row[j] = 0j
        # Row i of L is the inverse so far times column i of the Gram matrix.
        pivot = diagonal
        for j in range(i):
            entry = 0j
            for k in range(j + np.uint64(1)):
                entry += factor[k, i] * factor[j, k].conjugate()
            pivot -= abs2(entry)
            for k in range(j + np.uint64(1)):
                row[k] -= entry * factor[j, k]
        # The true pivot is at least 1, and below this share of the diagonal it is rounding.
        scale = 1 / math.sqrt(max(pivot, 1.0, 1e-14 * diagonal))
        for j in range(i):
            row[j] = scaled(row[j], scale)
            errors[j] += abs2(row[j])
        row[i] = scale
        errors[i] = scale * scale


@inlined
def _fill_errors(objective: Objective, h: Complexes) -> None:
    subcarriers, devices = objective.errors.shape
    for f in range(subcarriers):
        h_f = h[f * devices : (f + 1) * devices]
        if objective.kind != BY_POWER and not objective.uplink.is_scheduled:
            mmse_errors(h_f, objective.factor[f], objective.errors[f])
            continue
        for k in range(devices):
            snr = 0.0
            for m in range(h.shape[1]):
                snr += abs2(h_f[k, m])
            objective.errors[f, k] = snr if objective.kind == BY_POWER else 1 / (1 + snr)


@inlined
def _power_cost(objective: Objective) -> float:
    """Return 1 over the weighted geometric mean of 1 + SNR."""
    subcarriers, devices = objective.errors.shape
    one_plus_snr = objective.nats
    mean_log = 0.0
    for k in range(devices):
        one_plus_snr[k] = 1 + objective.snr_floors[k]
        for f in range(subcarriers):
            one_plus_snr[k] += objective.errors[f, k] / subcarriers
        mean_log += objective.weights[k] * math.log(one_plus_snr[k])
    return math.exp(-mean_log)


@inlined
def _fill_rates(objective: Objective) -> float:
    """Fill in `nats` and the edge's `link_hz`. Return the mean nats that the link can use."""
    subcarriers, devices = objective.errors.shape
    mean_nats = 0.0
    for k in range(devices):
        total_nats = 0.0
        product = 1.0
        for f in range(subcarriers):
            # One logarithm serves as many errors as can be multiplied without underflow.
            product *= objective.errors[f, k]
            if product < 1e-200 or f == subcarriers - 1:
                total_nats = total_nats - math.log(product)
                product = 1.0
        objective.nats[k] = max(total_nats / subcarriers, 1e-30)
        usable_nats = min(objective.nats[k], objective.uplink.top_nats)
        objective.edge.link_hz[k] = objective.link_hz_per_nat[k] * usable_nats
        mean_nats += objective.weights[k] * usable_nats
    return mean_nats


@kernel
def cost(objective: Objective, h: Complexes) -> float:
    """Return the cost of H. A latency is that under the best detector, offloading and shares."""
    _fill_errors(objective, h)
    if objective.kind == BY_POWER:
        return _power_cost(objective)
    mean_nats = _fill_rates(objective)
    edge = objective.edge
    if objective.kind == BY_RATE:
        total = 1 / mean_nats
    elif objective.kind == BY_WORST:
        total = edge.fixed_s + fair_shares(edge)
    else:
        # With its share put in, ϖ times a device's latency is √(ϖW)·(√(ϖW) + cR·√μ)/(fˡ + cR).
        price = water_price(edge)
        total = edge.fixed_s
        for k in range(objective.errors.shape[1]):
            root = edge.root_load[k]
            local_hz = edge.local_hz[k]
            link_hz = edge.link_hz[k]
            total += root * (root + link_hz * min(price, root / local_hz)) / (local_hz + link_hz)
    return total / (1 + MARGIN_WORTH * margin(objective))


@kernel
def margin(objective: Objective) -> float:
    """Return the weighted harmonic mean of the nats to spare, or 0 if a device could use more."""
    total = 0.0
    for k in range(len(objective.weights)):
        if objective.weights[k] > 0:
            if objective.nats[k] <= objective.enough_nats[k]:
                return 0.0
            total += objective.weights[k] / (objective.nats[k] - objective.enough_nats[k])
    return 1 / total


@kernel
def element_share(objective: Objective, value: float, elements: int) -> float:
    """Return roughly how much one element moves a cost of `value`: a unit for temperatures."""
    if objective.kind in (BY_RATE, BY_POWER):
        sensitivity = abs(1 - value) if objective.kind == BY_POWER else value
        return value * min(sensitivity, 1.0) / elements
    edge = objective.edge
    all_local_s = 1e-300  # the cost with no offloading
    for k in range(len(objective.weights)):
        local_s = edge.root_load[k] ** 2 / edge.local_hz[k]
        if objective.kind == BY_WORST:
            all_local_s = max(all_local_s, local_s)
        else:
            all_local_s = all_local_s + local_s
    variable_s = max(value - edge.fixed_s, 0.0)
    return variable_s * max(1 - variable_s / all_local_s, 0.0) / elements
