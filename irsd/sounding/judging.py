"""Which of two patterns measured better, when a reading may be wild."""

from collections.abc import Sequence

import numpy as np

from irsd.model.cell import Tasks
from irsd.model.latency import received_dbm
from irsd.model.objectives import cost_of
from irsd.model.values import Floats
from irsd.sounding.fit import as_channel_matrix
from irsd.sounding.probing import Observation

DROP_OUT_DB = 6.0


def power_dbm(seen: Observation) -> Floats:
    """Return each device's power [K]."""
    return (
        seen.values.real
        if seen.values.ndim == 1
        else received_dbm(seen.values + 0j, seen.cell, Tasks.of(seen.devices, len(seen.devices)))
    )


def typical_dbm(readings: Sequence[Observation]) -> Floats:
    return np.asarray(np.mean([power_dbm(seen) for seen in _sound(readings)], axis=0))


def is_no_worse(new: Sequence[Observation], old: Sequence[Observation], objective: str) -> bool:
    return _cost(_sound(new), objective) <= _cost(_sound(old), objective)


def _sound(readings: Sequence[Observation]) -> list[Observation]:
    """Leave out those far from the median. Of two that disagree, the lower is the drop-out."""
    levels = np.array([power_dbm(seen).max() for seen in readings])
    middle = np.sort(levels)[len(levels) // 2]
    return [
        seen
        for seen, level in zip(readings, levels, strict=True)
        if abs(level - middle) < DROP_OUT_DB
    ]


def _cost(readings: Sequence[Observation], objective: str) -> float:
    costs = []
    for seen in readings:
        tasks = Tasks.of(seen.devices, len(seen.devices))
        costs.append(
            cost_of(objective, as_channel_matrix(seen.values, seen.cell), tasks, seen.cell)
        )
    return float(np.mean(costs))
