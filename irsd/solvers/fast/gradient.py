"""The exact gradient of `objective.cost` in the combined channel H [F·K, M].

The chain rule has two links: the cost's slope in each device's nats, and the nats' gradient in H.
With A = (I + HᴴH)⁻¹ and g_k = ∂cost/∂A_kk, the gradient on one subcarrier is −2·H·A·diag(g)·A.
"""

import math

import numpy as np

from irsd.model.objectives import MARGIN_WORTH
from irsd.model.values import Complexes
from irsd.solvers.fast.arithmetic import scaled
from irsd.solvers.fast.edge import water_price
from irsd.solvers.fast.jit import kernel
from irsd.solvers.fast.objective import BY_LATENCY, BY_POWER, BY_RATE, BY_WORST, Objective, margin


@kernel
def descent(
    objective: Objective, h: Complexes, value: float, softness: float, direction: Complexes
) -> float:
    """Fill `direction` with minus the gradient. The last `cost` must be that of `h`: `value`.

    `softness`, in nats, rounds off the cost's kinks. Return how much the cost falls, on average,
    for each unit of energy in a change to H.
    """
    subcarriers, devices = objective.errors.shape
    slopes = objective.slopes
    is_power = objective.kind == BY_POWER
    if not is_power:
        _fill_slopes(objective, value, softness)
    for k in range(devices):
        slope = objective.weights[k] * value / objective.nats[k] if is_power else slopes[k]
        slopes[k] = slope / subcarriers

    energy_gain = 0.0
    for f in range(subcarriers):
        subcarrier = slice(f * devices, (f + 1) * devices)
        if not (is_power or objective.uplink.is_scheduled):
            energy_gain += _mmse_descent(objective, f, h[subcarrier], direction[subcarrier])
            continue
        # With no interference, each device's channel should just grow along itself.
        for k in range(devices):
            slope = slopes[k] if is_power else slopes[k] * objective.errors[f, k]
            energy_gain += max(slope, 0.0)
            for m in range(h.shape[1]):
                direction[f * devices + k, m] = scaled(h[f * devices + k, m], 2 * slope)
    return energy_gain / len(h)


@kernel
def _fill_slopes(objective: Objective, value: float, softness: float) -> None:
    """Fill `slopes` with minus the cost's slope in each device's nats.

    The link's top rate and the largest latency each put a kink in the cost, which `softness`
    rounds off.
    """
    edge = objective.edge
    slopes = objective.slopes
    kind = objective.kind
    margin_nats = margin(objective)
    price = water_price(edge) if kind == BY_LATENCY else 0.0
    worst_s = value * (1 + MARGIN_WORTH * margin_nats) - edge.fixed_s
    total_strain = 1e-300
    for k in range(len(slopes)):
        local_hz = edge.local_hz[k]
        link_hz = edge.link_hz[k]
        if kind == BY_RATE:
            slopes[k] = objective.weights[k] * value * value
        elif kind == BY_LATENCY:
            urgency = max(edge.root_load[k] - price * local_hz, 0.0)
            slopes[k] = (urgency / (local_hz + link_hz)) ** 2 * objective.link_hz_per_nat[k]
        else:
            # Implicit differentiation of "the fair shares add up to the server's capacity".
            link_used = edge.shares[k] / (edge.shares[k] + link_hz)
            strain = 1 / (link_hz / (edge.shares[k] + link_hz) + softness)  # 1/(1 − link_used)
            slopes[k] = (worst_s * link_used * strain) ** 2 * objective.link_hz_per_nat[k]
            weighted_strain = (edge.root_load[k] * strain) ** 2
            is_served = 1.0 if link_used > 0 else 0.0
            total_strain += weighted_strain * is_served

    for k in range(len(slopes)):
        spare_nats = objective.nats[k] - objective.enough_nats[k]
        slopes[k] /= total_strain if kind == BY_WORST else 1.0
        if spare_nats > -20 * softness:  # a logistic step takes the slope to 0 at the top rate
            slopes[k] /= 1 + math.exp(min(spare_nats / max(softness, 1e-12), 200.0))
        if margin_nats > 0 and objective.weights[k] > 0:
            margin_slope = MARGIN_WORTH * objective.weights[k] * (margin_nats / spare_nats) ** 2
            slopes[k] += value * margin_slope / (1 + MARGIN_WORTH * margin_nats)


@kernel
def _mmse_descent(objective: Objective, f: int, h: Complexes, direction: Complexes) -> float:
    """Fill `direction` [K, M] with 2·H·A·diag(g)·A on subcarrier f. Return tr(A·diag(g)·A)."""
    factor = objective.factor[f]
    inverse = objective.inverse
    square = objective.weighted_square
    devices = np.uint64(h.shape[0])
    antennas = np.uint64(h.shape[1])

    # A = factorᴴ·factor.
    for i in range(devices):
        for j in range(i + np.uint64(1)):
            total = 0j
            for k in range(i, devices):
                total += factor[k, i].conjugate() * factor[k, j]
            inverse[i, j] = total
            inverse[j, i] = total.conjugate()
            square[i, j] = 0j

    # A·diag(g)·A is Hermitian, so its lower triangle will do.
    for k in range(devices):
        g = objective.slopes[k] / objective.errors[f, k]
        for i in range(devices):
            left = scaled(inverse[i, k], g)
            for j in range(i + np.uint64(1)):
                square[i, j] += left * inverse[k, j]

    trace = 0.0
    for k in range(devices):
        trace += square[k, k].real
        for m in range(antennas):
            total = 0j
            for j in range(k):
                total += h[j, m] * square[k, j].conjugate()
            for j in range(k, devices):
                total += h[j, m] * square[j, k]
            direction[k, m] = scaled(total, 2.0)
    return trace
