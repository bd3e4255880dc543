"""Simulated annealing, which gives the best known latency that the solvers are compared with.

It starts from a random pattern, runs for long, and uses no gradient and no pruning.
"""

import math
from collections.abc import Sequence

import numpy as np

from irsd import Cell, Channel, Codebook, Device
from irsd.model.cell import Tasks, snr_scale
from irsd.model.latency import allocate_for
from irsd.model.link import bps_per_nat, top_nats
from irsd.model.values import Complexes, Floats, Ints
from irsd.solvers.fast.jit import entry_kernel
from irsd.solvers.fast.objective import BY_LATENCY, Uplink, cost, element_share, make_objective

# The first and the last temperature, in units of one element's share of the cost.
HOT = 1.5
COLD = 0.01
# Sweeps at the end that take only improvements.
GREEDY_SWEEPS = 3


def annealed_latency_s(
    channel: Channel, devices: Sequence[Device], cell: Cell, codebook: Codebook, sweeps: int
) -> float:
    """Return the latency of the pattern that annealing finds. A sweep tries each element once."""
    tasks = Tasks.of(devices, channel.devices)
    scale = snr_scale(cell)
    states = np.random.default_rng(0).integers(len(codebook.reflections), size=channel.elements)
    h = np.ascontiguousarray(channel.combined(codebook.reflection(states)).T) * scale
    cascade = np.ascontiguousarray(channel.cascade.T) * scale
    uplink = Uplink(
        bps_per_nat(cell, len(devices)), top_nats(cell), cell.is_scheduled, cell.round_trip_s
    )
    _anneal(h, cascade, codebook.reflections, states, tasks.table, uplink, cell.edge_hz, sweeps)
    return allocate_for(channel, codebook.reflection(states), tasks, cell).latency_s


@entry_kernel
def _anneal(
    h: Complexes,
    cascade: Complexes,
    reflections: Complexes,
    states: Ints,
    tasks: Floats,
    uplink: Uplink,
    edge_hz: float,
    sweeps: int,
) -> None:
    """Change `states` [N] in place. `h` [K, M] is the channel under them, `cascade` [N, K, M]."""
    np.random.seed(0)
    objective = make_objective(BY_LATENCY, tasks, uplink, edge_hz, 1)
    trial = h.copy()
    current_cost = cost(objective, h)
    for sweep in range(sweeps + GREEDY_SWEEPS):
        unit = element_share(objective, current_cost, len(states))
        temperature = unit * HOT * (COLD / HOT) ** (sweep / sweeps) if sweep < sweeps else 0.0
        for n in range(len(states)):
            new_state = (states[n] + np.random.randint(1, len(reflections))) % len(reflections)
            change = reflections[new_state] - reflections[states[n]]
            for k in range(h.shape[0]):
                for m in range(h.shape[1]):
                    trial[k, m] = h[k, m] + change * cascade[n, k, m]
            trial_cost = cost(objective, trial)
            # Metropolis: a rise of the cost is taken with the probability exp(-rise / temperature).
            if trial_cost < current_cost - temperature * math.log(1 - np.random.random()):
                h, trial = trial, h
                current_cost = trial_cost
                states[n] = new_state
