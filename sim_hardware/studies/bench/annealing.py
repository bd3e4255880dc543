"""The best known: long annealing from a random pattern, with no gradient and no pruning."""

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

HOT, COLD = 1.5, 0.01


def annealed_latency_s(
    channel: Channel, devices: Sequence[Device], cell: Cell, codebook: Codebook, sweeps: int
) -> float:
    tasks, scale = Tasks.of(devices, channel.devices), snr_scale(cell)
    states = np.random.default_rng(0).integers(len(codebook.reflections), size=channel.elements)
    _anneal(
        np.ascontiguousarray(channel.combined(codebook.reflection(states)).T) * scale,
        np.ascontiguousarray(channel.cascade.T) * scale,
        codebook.reflections,
        states,
        tasks.table,
        Uplink(
            bps_per_nat(cell, len(devices)), top_nats(cell), cell.is_scheduled, cell.round_trip_s
        ),
        cell.edge_hz,
        sweeps,
    )
    return allocate_for(channel, codebook.reflection(states), tasks, cell).latency_s


@entry_kernel
def _anneal(
    h: Complexes,
    columns: Complexes,
    reflections: Complexes,
    states: Ints,
    tasks: Floats,
    uplink: Uplink,
    edge_hz: float,
    sweeps: int,
) -> None:
    np.random.seed(0)
    objective, trial = make_objective(BY_LATENCY, tasks, uplink, edge_hz, 1), h.copy()
    current = cost(objective, h)
    for index in range(sweeps + 3):
        unit = element_share(objective, current, len(states))
        temperature = unit * HOT * (COLD / HOT) ** (index / sweeps) if index < sweeps else 0.0
        for n in range(len(states)):
            other = (states[n] + np.random.randint(1, len(reflections))) % len(reflections)
            change = reflections[other] - reflections[states[n]]
            for k in range(h.shape[0]):
                for m in range(h.shape[1]):
                    trial[k, m] = h[k, m] + change * columns[n, k, m]
            moved = cost(objective, trial)
            if moved < current - temperature * math.log(1 - np.random.random()):
                h, trial, current, states[n] = trial, h, moved, other
