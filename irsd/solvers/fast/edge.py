"""`edge_shares` and `fair_edge_shares` of `irsd.model.latency`, compiled."""

import math
from typing import NamedTuple

import numpy as np

from irsd.model.latency import MAX_NEWTON_STEPS, NEWTON_TOLERANCE
from irsd.model.values import Floats
from irsd.solvers.fast.jit import allocating_kernel, kernel


class Edge(NamedTuple):
    """W is the cycles that are left of a task after a round trip, which takes `fixed_s` for all."""

    root_load: Floats  # √(ϖW) [K]; for fairness, any weight above 0 counts as 1
    local_hz: Floats
    total_hz: float
    fixed_s: float
    link_hz: Floats  # cR, which the caller fills in
    shares: Floats
    limits: Floats  # room for `fair_shares`


@allocating_kernel
def make_edge(tasks: Floats, round_trip_s: float, total_hz: float, is_fair: bool) -> Edge:
    vectors, fixed_s = np.empty((4, tasks.shape[1])), 0.0
    for k in range(tasks.shape[1]):
        weight = 1.0 if is_fair and tasks[3, k] > 0 else tasks[3, k]
        cycles = tasks[0, k] * tasks[1, k]
        vectors[0, k] = math.sqrt(weight * max(cycles - round_trip_s * tasks[2, k], 0.0))
        own_s = weight * min(round_trip_s, cycles / tasks[2, k])
        fixed_s = max(fixed_s, own_s) if is_fair else fixed_s + own_s
    return Edge(vectors[0], tasks[2], total_hz, fixed_s, vectors[1], vectors[2], vectors[3])


@kernel
def water_price(edge: Edge) -> float:
    """Return √μ: device k gets `cR/(fˡ + cR) · max(√(ϖW/μ) − fˡ, 0)` of the edge."""
    price, served = 0.0, -1
    for _ in range(len(edge.shares) + 1):
        slope, offset, count = 0.0, edge.total_hz, 0
        for k in range(len(edge.shares)):
            local_hz, link_hz = edge.local_hz[k], edge.link_hz[k]
            if edge.root_load[k] > price * local_hz:
                share = link_hz / (local_hz + link_hz)
                slope += edge.root_load[k] * share
                offset += local_hz * share
                count += 1
        if count == served or offset == 0:
            break
        price, served = max(slope / offset, price), count
    return price


@kernel
def water_shares(edge: Edge) -> None:
    price = water_price(edge)
    for k in range(len(edge.shares)):
        local_hz, link_hz = edge.local_hz[k], edge.link_hz[k]
        wanted = max(edge.root_load[k] / price - local_hz, 0.0) if price > 0 else 0.0
        edge.shares[k] = wanted * link_hz / (local_hz + link_hz) if link_hz > 0 else 0.0


@kernel
def fair_shares(edge: Edge) -> float:
    """Fill in the shares, and return the largest latency, less the round trip."""
    devices, lowest, short = len(edge.shares), math.inf, 0.0
    for k in range(devices):
        edge.shares[k], edge.limits[k] = 0.0, math.inf
        if edge.root_load[k] > 0 and edge.link_hz[k] > 1e-100:
            edge.limits[k] = (edge.local_hz[k] + edge.link_hz[k]) / edge.root_load[k] ** 2
            lowest = min(lowest, edge.limits[k])
    if lowest == math.inf:
        return 0.0
    for k in range(devices):
        if edge.limits[k] < math.inf:
            alone = (edge.link_hz[k] / edge.root_load[k]) ** 2 / (edge.link_hz[k] + edge.total_hz)
            edge.limits[k] = edge.limits[k] - lowest
            short = max(short, alone - edge.limits[k])
    for _ in range(MAX_NEWTON_STEPS):
        excess, slope = -edge.total_hz, 1e-300
        for k in range(devices):
            if edge.limits[k] < math.inf:
                inverse = 1 / (edge.limits[k] + short)
                needed = (edge.link_hz[k] / edge.root_load[k]) ** 2 * inverse
                edge.shares[k] = max(needed - edge.link_hz[k], 0.0)
                excess += edge.shares[k]
                slope += needed * inverse * (edge.shares[k] > 0)
        if excess <= NEWTON_TOLERANCE * short * slope:
            break
        short += excess / slope
    return 1 / (lowest - short)
