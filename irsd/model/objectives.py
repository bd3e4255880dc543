"""What a pattern is chosen for. Each objective is a cost: positive, and better when lower."""

import numpy as np

from irsd.errors import BadInput
from irsd.model.cell import Cell, Tasks, snr_scale
from irsd.model.latency import allocate, mmse
from irsd.model.values import Complexes, Floats, quoted

OBJECTIVES = ("latency", "rate", "power")


def check_objective(name: str) -> str:
    if not isinstance(name, str) or name not in OBJECTIVES:
        raise BadInput(f"objective {quoted(name)} is unknown: choose from {', '.join(OBJECTIVES)}")
    return name


def cost_of(objective: str, combined: Complexes, tasks: Tasks, cell: Cell) -> float:
    """Return the cost of H [M, K] or [F, M, K]."""
    if objective == "latency":
        return allocate(combined, tasks, cell).latency_s
    return float(costs_of(objective, combined.reshape(1, -1, *combined.shape[-2:]), tasks, cell)[0])


def costs_of(objective: str, combined: Complexes, tasks: Tasks, cell: Cell) -> Floats:
    """For many H [P, F, M, K]: 1 over the mean nats, or over the geometric mean of 1 + SNR."""
    scaled = combined * (snr_scale(cell) * tasks.boosts(cell))
    if objective == "rate":
        nats = -np.log(mmse(scaled)[1]).mean(axis=1)
        return np.asarray(1 / np.maximum(nats @ tasks.weights, 1e-30))
    snr = (scaled.real**2 + scaled.imag**2).sum(axis=2).mean(axis=1)
    return np.asarray(np.exp(-np.log1p(snr) @ (tasks.weights * tasks.signs)))
