"""How the edge server's cycles are shared among the devices, compiled.

These are `edge_shares` and `fair_edge_shares` of `irsd.model.latency`, which derives them. For
one device, ϖ is its weight, fˡ its own cycles a second, c its cycles a bit and R its rate. W is
the cycles that are left of its task after a round trip's time of local work.
"""

import math
from typing import NamedTuple

import numpy as np

from irsd.model.cell import BITS, CYCLES_PER_BIT, LOCAL_HZ, WEIGHT
from irsd.model.latency import LEAST_LINK_HZ, MAX_NEWTON_STEPS, NEWTON_TOLERANCE
from irsd.model.values import Floats
from irsd.solvers.fast.jit import allocating_kernel, kernel


class Edge(NamedTuple):
    """The edge server and the devices that share it. Each array is [K]."""

    root_load: Floats  # √(ϖW); for fair shares, any weight above 0 counts as 1
    local_hz: Floats  # fˡ
    total_hz: float  # the server's cycles a second
    fixed_s: float  # the part of the cost that the round trip takes, whatever the rates
    link_hz: Floats  # cR: the cycles a second that the uplink can feed. The caller fills it in
    shares: Floats  # the result, in cycles a second
    limits: Floats  # scratch for `fair_shares`


@allocating_kernel
def make_edge(tasks: Floats, round_trip_s: float, total_hz: float, is_fair: bool) -> Edge:
    """Return the Edge for a table of tasks [5, K], with `link_hz` still to be filled in."""
    vectors = np.empty((4, tasks.shape[1]))
    fixed_s = 0.0
    for k in range(tasks.shape[1]):
        weight = 1.0 if is_fair and tasks[WEIGHT, k] > 0 else tasks[WEIGHT, k]
        cycles = tasks[BITS, k] * tasks[CYCLES_PER_BIT, k]
        cycles_left = max(cycles - round_trip_s * tasks[LOCAL_HZ, k], 0.0)
        vectors[0, k] = math.sqrt(weight * cycles_left)
        device_fixed_s = weight * min(round_trip_s, cycles / tasks[LOCAL_HZ, k])
        fixed_s = max(fixed_s, device_fixed_s) if is_fair else fixed_s + device_fixed_s
    return Edge(
        root_load=vectors[0],
        local_hz=tasks[LOCAL_HZ],
        total_hz=total_hz,
        fixed_s=fixed_s,
        link_hz=vectors[1],
        shares=vectors[2],
        limits=vectors[3],
    )


@kernel
def water_price(edge: Edge) -> float:
    """Return √μ, where μ is the Lagrange multiplier of the server's capacity.

    Device k gets `cR/(fˡ + cR) · max(√(ϖW/μ) − fˡ, 0)` of the edge. Each pass solves for the
    price at which the served devices use it all, and drops those that then get nothing.
    """
    price = 0.0
    served_before = -1
    for _ in range(len(edge.shares) + 1):
        slope = 0.0
        offset = edge.total_hz
        served = 0
        for k in range(len(edge.shares)):
            local_hz = edge.local_hz[k]
            link_hz = edge.link_hz[k]
            if edge.root_load[k] > price * local_hz:
                link_share = link_hz / (local_hz + link_hz)
                slope += edge.root_load[k] * link_share
                offset += local_hz * link_share
                served += 1
        if served == served_before or offset == 0:
            break
        price = max(slope / offset, price)
        served_before = served
    return price


@kernel
def water_shares(edge: Edge) -> None:
    """Fill in the shares with the least mean latency, by water-filling."""
    price = water_price(edge)
    for k in range(len(edge.shares)):
        local_hz = edge.local_hz[k]
        link_hz = edge.link_hz[k]
        wanted_hz = max(edge.root_load[k] / price - local_hz, 0.0) if price > 0 else 0.0
        edge.shares[k] = wanted_hz * link_hz / (local_hz + link_hz) if link_hz > 0 else 0.0


@kernel
def fair_shares(edge: Edge) -> float:
    """Fill in the shares with the least worst latency. Return that, less the round trip.

    A device's *limit* is the tasks a second that it would do with an infinite share. All do
    `lowest_limit − shortfall` tasks a second, and Newton's method finds the shortfall at which
    their shares add up to the server's capacity.
    """
    devices = len(edge.shares)
    lowest_limit = math.inf
    shortfall = 0.0
    for k in range(devices):
        edge.shares[k] = 0.0
        edge.limits[k] = math.inf  # marks a device that is not served
        if edge.root_load[k] > 0 and edge.link_hz[k] > LEAST_LINK_HZ:
            edge.limits[k] = (edge.local_hz[k] + edge.link_hz[k]) / edge.root_load[k] ** 2
            lowest_limit = min(lowest_limit, edge.limits[k])
    if lowest_limit == math.inf:
        return 0.0

    # Start from the largest shortfall that any device has with the whole server to itself.
    for k in range(devices):
        if edge.limits[k] < math.inf:
            alone = (edge.link_hz[k] / edge.root_load[k]) ** 2 / (edge.link_hz[k] + edge.total_hz)
            edge.limits[k] = edge.limits[k] - lowest_limit
            shortfall = max(shortfall, alone - edge.limits[k])

    for _ in range(MAX_NEWTON_STEPS):
        excess_hz = -edge.total_hz
        slope = 1e-300
        for k in range(devices):
            if edge.limits[k] < math.inf:
                inverse_slack = 1 / (edge.limits[k] + shortfall)
                needed_hz = (edge.link_hz[k] / edge.root_load[k]) ** 2 * inverse_slack
                edge.shares[k] = max(needed_hz - edge.link_hz[k], 0.0)
                excess_hz += edge.shares[k]
                is_served = 1.0 if edge.shares[k] > 0 else 0.0
                slope += needed_hz * inverse_slack * is_served
        if excess_hz <= NEWTON_TOLERANCE * shortfall * slope:
            break
        shortfall += excess_hz / slope
    return 1 / (lowest_limit - shortfall)
