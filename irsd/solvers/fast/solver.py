"""From a Problem to the compiled call, and back."""

import math
import time
from typing import Any

import numpy as np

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

STOP_REASONS: tuple[StopReason, ...] = ("converged", "iteration-limit", "deadline")

_NO_STATES: Ints = np.empty(0, np.int64)
_NO_PHASES: Complexes = np.empty(0, complex)
_NO_MATRIX: Complexes = np.empty((0, 0), complex)
_NO_LINK: Complexes = np.empty((0, 0, 0), complex)
_NO_CASCADE: Complexes = np.empty((0, 0, 0, 0), complex)
for _empty in (_NO_MATRIX, _NO_LINK, _NO_CASCADE):
    _empty.flags.writeable = False  # as a channel's are, or Numba takes its slow way in


def fast(problem: Problem) -> Solution:
    channel, cell, codebook = problem.channel, problem.cell, problem.codebook
    start: Any = problem.start  # states, or reflections
    if problem.objective == "power" and can_enumerate(problem) and problem.tasks.signs.min() < 0:
        return exhaustive(problem)
    arrays = (
        channel.arrays if channel.is_wideband else {k: v[None] for k, v in channel.arrays.items()}
    )
    coarse, fine = strides(channel) if channel.is_wideband else (1, 1)
    states, reflection, detector, figures, latency_s, trace, stop = run(
        arrays["h_d"],
        arrays.get("cascade", _NO_CASCADE),
        arrays.get("h_r", _NO_LINK),
        arrays.get("G", _NO_LINK),
        problem.tasks.table,
        _NO_MATRIX if codebook is None else state_table(codebook),
        _NO_STATES if codebook is None else codebook._counts,
        _NO_STATES if start is None or codebook is None else start,
        start if start is not None and codebook is None else _NO_PHASES,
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
        coarse,
        fine,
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
    return Solution(
        None if codebook is None else states,
        reflection,
        allocation,
        tuple(trace.tolist())
        or (latency_s if problem.objective == "latency" else problem.cost(reflection),),
        STOP_REASONS[stop],
    )


# Numba sets up much on a first call, which a first estimate should not have to wait for.
fast(
    Problem(
        Channel(np.ones((2, 1)), np.ones((2, 1, 1))),
        Tasks.of([Device()], 1),
        Cell(),
        Codebook.uniform(1),
        None,
        math.inf,
        0,
        0,
    )
)
