"""One solve's data and scratch arrays, and the evaluations that every stage shares."""

from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats
from irsd.solvers.fast.jit import allocating_kernel, kernel
from irsd.solvers.fast.objective import Objective, cost, descent
from irsd.solvers.fast.rows import Rows, combine, planes, pull_back


class Workspace(NamedTuple):
    rows: Rows
    objective: Objective
    h: Complexes  # [F·K, M], for the current point
    trial: Complexes
    phasors: Floats  # [2, P]
    pull: Floats
    scratch: Floats  # [4, 2, P]
    stop_at: float


@allocating_kernel
def make_workspace(rows: Rows, objective: Objective, stop_at: float) -> Workspace:
    devices, antennas = rows.direct.shape
    matrices, made = np.empty((2, devices, antennas), np.complex128), planes(rows, 6)
    return Workspace(rows, objective, matrices[0], matrices[1], made[0], made[1], made[2:], stop_at)


@kernel
def evaluate(work: Workspace) -> float:
    """Set `h` for `phasors`, and return its cost."""
    combine(work.rows, work.phasors, work.h)
    return cost(work.objective, work.h)


@kernel
def find_pull(work: Workspace, value: float, softness: float) -> tuple[float, float]:
    """Set `pull` for `h`, whose cost must be the last one computed. Return its unit and credit."""
    credit = descent(work.objective, work.h, value, softness, work.trial)
    return pull_back(work.rows, work.trial, work.pull), credit
