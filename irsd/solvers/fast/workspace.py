"""The arrays that all stages of one solve share, and the cost and gradient at their point."""

from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats
from irsd.solvers.fast.gradient import descent
from irsd.solvers.fast.jit import allocating_kernel, kernel
from irsd.solvers.fast.objective import Objective, cost
from irsd.solvers.fast.rows import Rows, combine, pull_back, zero_phasors


class Workspace(NamedTuple):
    """One solve's problem and its current point. An array [2, P] is complex, one an element."""

    rows: Rows
    objective: Objective
    h: Complexes  # [F·K, M]: the combined channel at the current point
    trial: Complexes  # scratch, shaped as `h`
    phasors: Floats  # [2, P]: the reflections at the current point
    downhill: Floats  # [2, P]: along minus the cost's gradient in the phasors
    scratch: Floats  # [4, 2, P]
    stop_at: float  # the deadline, on the clock of `jit.now`


@allocating_kernel
def make_workspace(rows: Rows, objective: Objective, stop_at: float) -> Workspace:
    """Return a Workspace with zero phasors, and `h` not yet set."""
    h_rows, antennas = rows.direct.shape
    matrices = np.empty((2, h_rows, antennas), np.complex128)
    vectors = zero_phasors(rows, 6)
    return Workspace(
        rows=rows,
        objective=objective,
        h=matrices[0],
        trial=matrices[1],
        phasors=vectors[0],
        downhill=vectors[1],
        scratch=vectors[2:],
        stop_at=stop_at,
    )


@kernel
def evaluate(work: Workspace) -> float:
    """Set `h` for `phasors`, and return its cost."""
    combine(work.rows, work.phasors, work.h)
    return cost(work.objective, work.h)


@kernel
def find_downhill(work: Workspace, value: float, softness: float) -> tuple[float, float]:
    """Set `downhill` for `h`, whose cost `value` must be the last one computed.

    Return the factor that makes it minus the gradient, and how much the cost falls for each unit
    of energy in a change to H.
    """
    energy_gain = descent(work.objective, work.h, value, softness, work.trial)
    unit = pull_back(work.rows, work.trial, work.downhill)
    return unit, energy_gain
