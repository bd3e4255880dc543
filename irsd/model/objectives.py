"""What a pattern is chosen for. Each objective is a cost: positive, and better when lower."""

import numpy as np

from irsd.errors import BadInput
from irsd.model.cell import Cell, Tasks, snr_scale
from irsd.model.latency import allocate, least_latencies
from irsd.model.link import best_nats, mmse, rates_of, top_nats
from irsd.model.values import Complexes, Floats, quoted

OBJECTIVES = ("latency", "rate", "power", "worst")
BY_TIME = ("latency", "worst")
# The share of the cost that a nat of margin takes off. Once all are at the cap no pattern is
# better, so any value keeps the order. This one stands well above single precision's noise.
MARGIN_WORTH = 0.01


def check_objective(name: str) -> str:
    if not isinstance(name, str) or name not in OBJECTIVES:
        raise BadInput(f"objective {quoted(name)} is unknown: choose from {', '.join(OBJECTIVES)}")
    return name


def cost_of(objective: str, combined: Complexes, tasks: Tasks, cell: Cell) -> float:
    """Return the cost of H [M, K] or [F, M, K]. A latency is that with whole bits."""
    one = combined.reshape(1, -1, *combined.shape[-2:])
    if objective not in BY_TIME:
        return float(costs_of(objective, one, tasks, cell)[0])
    latencies_s = allocate(combined, tasks, cell, objective).device_latency_s
    discount = _discount(objective, _nats(objective, one, tasks, cell), tasks, cell)[0]
    return float(_overall(objective, latencies_s, tasks) * discount)


def costs_of(objective: str, combined: Complexes, tasks: Tasks, cell: Cell) -> Floats:
    """For many H [P, F, M, K]."""
    return costs_of_nats(objective, _nats(objective, combined, tasks, cell), tasks, cell)


def costs_of_powers(objective: str, power_dbm: Floats, tasks: Tasks, cell: Cell) -> Floats:
    """For many powers [P, K] of devices that do not interfere."""
    nats = np.log1p(10 ** ((power_dbm - cell.noise_dbm) / 10))
    return costs_of_nats(objective, nats, tasks, cell)


def costs_of_nats(objective: str, nats: Floats, tasks: Tasks, cell: Cell) -> Floats:
    """For many ln(1 + SINR) [P, K], or for "power" ln(1 + SNR).

    The costs are the mean or the largest latency, 1 over the mean nats that the link can use,
    and 1 over the geometric mean of 1 + SNR.
    """
    if objective == "power":
        return np.asarray(np.exp(-nats @ tasks.power_weights))
    costs: Floats
    if objective == "rate":
        costs = 1 / np.maximum(np.minimum(nats, top_nats(cell)) @ tasks.weights, 1e-30)
    else:
        rate_bps = rates_of(nats, cell, int(tasks.senders(objective).sum()))
        costs = _overall(objective, least_latencies(objective, tasks, rate_bps, cell), tasks)
    return np.asarray(costs * _discount(objective, nats, tasks, cell))


def _nats(objective: str, combined: Complexes, tasks: Tasks, cell: Cell) -> Floats:
    scaled = combined * (snr_scale(cell) * tasks.boosts(cell))
    if objective == "power":
        return np.asarray(np.log1p((scaled.real**2 + scaled.imag**2).sum(axis=2).mean(axis=1)))
    if cell.is_scheduled:
        return best_nats(np.moveaxis(scaled, 0, -1), cell).T
    return np.asarray(-np.log(mmse(scaled * tasks.senders(objective))[1]).mean(axis=1))


def _overall(objective: str, latencies_s: Floats, tasks: Tasks) -> Floats:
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
    spare = (nats - np.where(needs_rate, top_nats(cell), 0.0))[:, counted]
    margin = 1 / ((1 / np.maximum(spare, 1e-100)) @ tasks.weights[counted])
    return np.asarray(1 / (1 + MARGIN_WORTH * margin))
