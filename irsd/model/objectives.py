"""What a pattern is chosen for. Each objective is a cost: positive, and better when lower.

latency  the weighted mean latency, in seconds
worst    the largest latency
rate     1 over the weighted mean of the nats that the link can use
power    1 over the weighted geometric mean of 1 + SNR

A device's *nats* are its mean of ln(1 + SINR) over the subcarriers. H is the combined channel,
of F subcarriers, M antennas and K devices, and P counts patterns.
"""

import numpy as np

from irsd.errors import BadInput
from irsd.model.cell import Cell, Tasks, snr_scale
from irsd.model.latency import allocate, least_latencies
from irsd.model.link import best_nats, mmse, rates_of, top_nats
from irsd.model.values import Complexes, Floats, quoted

# The compiled solver knows them by their index here.
OBJECTIVES = ("latency", "rate", "power", "worst")
# Those whose cost is a latency.
BY_TIME = ("latency", "worst")
# The share of the cost that a nat of margin takes off. Once all devices are at the link's top
# rate no pattern is better, so any value keeps the order. This one stands well above single
# precision's noise.
MARGIN_WORTH = 0.01


def check_objective(name: str) -> str:
    """Return the name of an objective, or refuse an unknown one."""
    if not isinstance(name, str) or name not in OBJECTIVES:
        raise BadInput(f"objective {quoted(name)} is unknown: choose from {', '.join(OBJECTIVES)}")
    return name


def cost_of(objective: str, combined: Complexes, tasks: Tasks, cell: Cell) -> float:
    """Return the cost of H [M, K] or [F, M, K]. A latency is that with whole bits."""
    batch = combined.reshape(1, -1, *combined.shape[-2:])
    if objective not in BY_TIME:
        return float(costs_of(objective, batch, tasks, cell)[0])
    latencies_s = allocate(combined, tasks, cell, objective).device_latency_s
    discount = _discount(objective, _nats(objective, batch, tasks, cell), tasks, cell)[0]
    return float(_overall(objective, latencies_s, tasks) * discount)


def costs_of(objective: str, combined: Complexes, tasks: Tasks, cell: Cell) -> Floats:
    """Return the costs [P] of many H [P, F, M, K], with offloaded bits not rounded."""
    return costs_of_nats(objective, _nats(objective, combined, tasks, cell), tasks, cell)


def costs_of_powers(objective: str, power_dbm: Floats, tasks: Tasks, cell: Cell) -> Floats:
    """Return the costs [P] of many received powers [P, K], for devices that do not interfere."""
    nats = np.log1p(10 ** ((power_dbm - cell.noise_dbm) / 10))
    return costs_of_nats(objective, nats, tasks, cell)


def costs_of_nats(objective: str, nats: Floats, tasks: Tasks, cell: Cell) -> Floats:
    """Return the costs [P] of many ln(1 + SINR) [P, K], or for "power" of ln(1 + SNR)."""
    if objective == "power":
        return np.asarray(np.exp(-nats @ tasks.power_weights))
    costs: Floats
    if objective == "rate":
        usable_nats = np.minimum(nats, top_nats(cell))
        costs = 1 / np.maximum(usable_nats @ tasks.weights, 1e-30)
    else:
        rate_bps = rates_of(nats, cell, int(tasks.senders(objective).sum()))
        costs = _overall(objective, least_latencies(objective, tasks, rate_bps, cell), tasks)
    return np.asarray(costs * _discount(objective, nats, tasks, cell))


def _nats(objective: str, combined: Complexes, tasks: Tasks, cell: Cell) -> Floats:
    """Return the nats [P, K] of many H [P, F, M, K], each under its best detector."""
    scaled = combined * (snr_scale(cell) * tasks.boosts(cell))
    if objective == "power":
        snr = (scaled.real**2 + scaled.imag**2).sum(axis=2).mean(axis=1)
        return np.asarray(np.log1p(snr))
    if cell.is_scheduled:
        return best_nats(np.moveaxis(scaled, 0, -1), cell).T
    _, errors = mmse(scaled * tasks.senders(objective))
    return np.asarray(-np.log(errors).mean(axis=1))


def _overall(objective: str, latencies_s: Floats, tasks: Tasks) -> Floats:
    """Return the largest, or the weighted mean, of the devices' latencies [..., K]."""
    if objective == "worst":
        return np.asarray(latencies_s[..., tasks.weights > 0].max(axis=-1))
    return np.asarray(latencies_s @ tasks.weights)


def _discount(objective: str, nats: Floats, tasks: Tasks, cell: Cell) -> Floats:
    """Return what each cost [P] is multiplied by: under 1 where more rate would help nobody.

    The margin is the weighted harmonic mean of the nats that the devices have to spare, which
    favours the one with least. A task that ends within a round trip needs none.
    """
    counted = tasks.weights > 0
    needs_rate = (tasks.beyond(cell.round_trip_s).bits > 0) | (objective == "rate")
    enough_nats = np.where(needs_rate, top_nats(cell), 0.0)
    spare = (nats - enough_nats)[:, counted]
    margin = 1 / ((1 / np.maximum(spare, 1e-100)) @ tasks.weights[counted])
    return np.asarray(1 / (1 + MARGIN_WORTH * margin))
