"""The `fast` solver's Python side: from a Problem to the compiled call, and back to a Solution."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsd.model.cell import Cell, Device, Tasks, snr_scale
from irsd.model.channel import Channel
from irsd.model.codebook import Codebook, state_table
from irsd.model.latency import Allocation
from irsd.model.link import bps_per_nat, top_nats
from irsd.model.objectives import OBJECTIVES
from irsd.model.values import Complexes, Ints
from irsd.solvers.fast.allocation import EDGE, LATENCY, OFFLOAD, POWER, RATE
from irsd.solvers.fast.entry import run
from irsd.solvers.plain import can_enumerate, exhaustive
from irsd.solvers.problem import Problem, Solution, StopReason
from irsd.solvers.subcarriers import strides

# By the codes of `strategy`.
STOP_REASONS: tuple[StopReason, ...] = ("converged", "iteration-limit", "deadline")

# The compiled call has one signature, so an array that does not apply is passed empty.
_NO_STATES: Ints = np.empty(0, np.int64)
_NO_PHASES: Complexes = np.empty(0, complex)
_NO_MATRIX: Complexes = np.empty((0, 0), complex)
_NO_LINK: Complexes = np.empty((0, 0, 0), complex)
_NO_CASCADE: Complexes = np.empty((0, 0, 0, 0), complex)
for _empty in (_NO_MATRIX, _NO_LINK, _NO_CASCADE):
    _empty.flags.writeable = False  # as a channel's are, or Numba takes its slow way in


def fast(problem: Problem) -> Solution:
    """Solve by annealing a relaxation of the pattern, and then searching locally."""
    channel = problem.channel
    cell = problem.cell
    codebook = problem.codebook
    if problem.objective == "power" and can_enumerate(problem) and problem.tasks.signs.min() < 0:
        return exhaustive(problem)

    if channel.is_wideband:
        arrays = channel.arrays
        coarse_stride, fine_stride = strides(channel)
    else:
        arrays = {name: array[None] for name, array in channel.arrays.items()}
        coarse_stride = fine_stride = 1

    start_states: NDArray[Any] = _NO_STATES
    start_phases: NDArray[Any] = _NO_PHASES
    if problem.start is not None:
        if codebook is None:
            start_phases = problem.start
        else:
            start_states = problem.start

    states, reflection, detector, figures, latency_s, trace, stop = run(
        arrays["h_d"],
        arrays.get("cascade", _NO_CASCADE),
        arrays.get("h_r", _NO_LINK),
        arrays.get("G", _NO_LINK),
        problem.tasks.table,
        _NO_MATRIX if codebook is None else state_table(codebook),
        _NO_STATES if codebook is None else codebook._counts,
        start_states,
        start_phases,
        snr_scale(cell),
        channel.peak_element_gain,
        cell.tx_power_dbm,
        bps_per_nat(cell, channel.devices),
        top_nats(cell),
        cell.round_trip_s,
        cell.edge_hz,
        problem.stop_at - time.perf_counter(),
        problem.effort,
        problem.seed,
        OBJECTIVES.index(problem.objective),
        int(cell.is_scheduled),
        coarse_stride,
        fine_stride,
    )
    allocation = Allocation(
        detector if channel.is_wideband else detector[0],
        figures[RATE],
        figures[OFFLOAD].astype(np.int64),
        figures[EDGE],
        figures[LATENCY],
        latency_s,
        power_dbm=figures[POWER],
    )
    costs = tuple(trace.tolist())
    if not costs:  # a single link is solved with no search
        costs = (latency_s if problem.objective == "latency" else problem.cost(reflection),)
    return Solution(
        None if codebook is None else states, reflection, allocation, costs, STOP_REASONS[stop]
    )


def _warm_up() -> None:
    """Solve a tiny problem. Numba sets up much on a first call, which no estimate should await."""
    fast(
        Problem(
            channel=Channel(np.ones((2, 1)), np.ones((2, 1, 1))),
            tasks=Tasks.of([Device()], 1),
            cell=Cell(),
            codebook=Codebook.uniform(1),
            start=None,
            stop_at=math.inf,
            effort=0,
            seed=0,
        )
    )


_warm_up()
