"""The one compiled call of a solve. Importing this compiles it, or loads it from the cache."""

import math

import numpy as np
from numba import types

from irsd.model.values import Complexes, Floats, Ints
from irsd.solvers.fast.allocation import allocate
from irsd.solvers.fast.jit import allocating_kernel, compile_entry, inlined, now
from irsd.solvers.fast.objective import Objective, make_objective, power, scaled
from irsd.solvers.fast.rows import Links, make_rows
from irsd.solvers.fast.single_link import strongest_states
from irsd.solvers.fast.strategy import optimize
from irsd.solvers.fast.workspace import make_workspace

# States, reflection, detector, figures, latency, trace, and why it stopped.
Result = tuple[Ints, Complexes, Complexes, Floats, float, Floats, int]


@allocating_kernel
def _reflect(codebook: Complexes, states: Ints, phases: Complexes) -> Complexes:
    """Return the reflection of the states or, with no codebook, the phases at unit size."""
    reflection = np.empty(max(len(states), len(phases)), np.complex128)
    for n in range(len(reflection)):
        if codebook.size:
            reflection[n] = codebook[n if len(codebook) > 1 else 0, states[n]]
        else:
            size = math.sqrt(power(phases[n]))
            reflection[n] = scaled(phases[n], 1 / size) if size > 0 else 1
    return reflection


@inlined
def _solve_single_link(links: Links, peak: float, codebook: Complexes) -> tuple[Ints, Complexes]:
    # Over their order of size, so that no square underflows.
    scale = 1 / max(peak, abs(links.h_d[0, 0]), 1e-300)
    direct, cascade = scaled(links.h_d[0, 0], scale), np.empty(links.elements, np.complex128)
    for n in range(links.elements):
        entry = links.cascade[0, 0, n] if len(links.cascade) else links.G[0, n] * links.h_r[n, 0]
        cascade[n] = scaled(entry, scale)
    if codebook.size:
        return strongest_states(direct, cascade, codebook), cascade
    for n in range(links.elements):
        cascade[n] = cascade[n].conjugate() * (direct if power(direct) > 1e-100 else 1)
    return np.zeros(links.elements, np.int64), cascade


@inlined
def _search(
    links: Links,
    objective: Objective,
    peak: float,
    codebook: Complexes,
    counts: Ints,
    start: Ints,
    phases: Complexes,
    budget_s: float,
    effort: int,
    seed: int,
) -> tuple[Ints, Complexes, Floats, int]:
    if links.h_d.size == 1:
        states, aligned = _solve_single_link(links, peak, codebook)
        return states, aligned, np.empty(0), 0
    began = now()
    rows = make_rows(links, peak, codebook, counts)
    # What follows the search passes over the channel once more, as packing just did.
    stop_at = began + budget_s - (now() - began)
    best = optimize(make_workspace(rows, objective, stop_at), start, phases, effort, seed)
    return best.states, best.reflection, best.trace[: best.tally[0]], best.tally[1]


def _run(
    h_d: Complexes,
    cascade: Complexes,
    h_r: Complexes,
    G: Complexes,
    tasks: Floats,
    codebook: Complexes,
    counts: Ints,
    start: Ints,
    phases: Complexes,
    snr_scale: float,
    peak: float,
    bandwidth_hz: float,
    edge_hz: float,
    budget_s: float,
    effort: int,
    seed: int,
) -> Result:
    links = Links(h_d, cascade, h_r, G, max(cascade.shape[2], len(h_r)), snr_scale)
    objective = make_objective(tasks, bandwidth_hz, edge_hz)
    states, found, trace, stop = _search(
        links, objective, peak, codebook, counts, start, phases, budget_s, effort, seed
    )
    reflection = _reflect(codebook, states, found)
    detector, figures, latency_s = allocate(links, reflection, objective, tasks)
    # Single precision cannot tell a slight gain over the start from a slight loss.
    if len(start) + len(phases) and (len(trace) == 0 or trace[-1] > 0.99 * trace[0]):
        held = _reflect(codebook, start, phases)
        own = allocate(links, held, objective, tasks)
        if own[2] <= latency_s:
            return start, held, own[0], own[1], own[2], trace, stop
    return states, reflection, detector, figures, latency_s, trace, stop


def _given(dimensions: int) -> object:
    return types.Array(types.complex128, dimensions, "C", readonly=True)


_REAL, _WHOLE = types.float64, types.int64
_ARRAYS = (_given(2), _given(3), _given(2), _given(2), _REAL[:, ::1], _given(2), _WHOLE[::1])
run = compile_entry(
    _run, (*_ARRAYS, _WHOLE[::1], types.complex128[::1], *[_REAL] * 5, _WHOLE, _WHOLE)
)
