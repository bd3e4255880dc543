"""The one compiled call of a solve. Importing this compiles it, or loads it from the cache."""

import math

import numpy as np
from numba import types

from irsd.model.values import Complexes, Floats, Ints
from irsd.solvers.fast.allocation import allocate
from irsd.solvers.fast.jit import allocating_kernel, compile_entry, inlined, now
from irsd.solvers.fast.objective import BY_POWER, Uplink, make_objective, power, scaled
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
    scale = 1 / max(peak, abs(links.h_d[0, 0, 0]), 1e-300)
    direct, cascade = scaled(links.h_d[0, 0, 0], scale), np.empty(links.elements, np.complex128)
    for n in range(links.elements):
        entry = (
            links.cascade[0, 0, 0, n]
            if len(links.cascade)
            else links.G[0, 0, n] * links.h_r[0, n, 0]
        )
        cascade[n] = scaled(entry, scale)
    if codebook.size:
        return strongest_states(direct, cascade, codebook), cascade
    for n in range(links.elements):
        cascade[n] = cascade[n].conjugate() * (direct if power(direct) > 1e-100 else 1)
    return np.zeros(links.elements, np.int64), cascade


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
    tx_power_dbm: float,
    bps_per_nat: float,
    top_nats: float,
    round_trip_s: float,
    edge_hz: float,
    budget_s: float,
    effort: int,
    seed: int,
    kind: int,
    is_scheduled: int,
    coarse: int,
    fine: int,
) -> Result:
    """Search on every `coarse`th subcarrier, and then refine on every `fine`th."""
    links = Links(h_d, cascade, h_r, G, max(cascade.shape[3], h_r.shape[1]), snr_scale)
    uplink = Uplink(bps_per_nat, top_nats, is_scheduled > 0, round_trip_s)
    trace: Floats = np.empty(0)
    states, found, stop, end_at = start, phases, 0, now() + budget_s
    exact = h_d.size == 1 and not (kind == BY_POWER and tasks[4, 0] < 0)
    if exact:
        states, found = _solve_single_link(links, peak, codebook)
    for stage in range(0 if exact else 1 + (fine < coarse)):
        began, stride = now(), fine if stage else coarse
        rows = make_rows(links, peak, codebook, counts, stride)
        objective = make_objective(kind, tasks, uplink, edge_hz, len(rows.direct) // rows.devices)
        # What follows the search passes over the whole channel, as packing just did over a part.
        work = make_workspace(rows, objective, end_at - stride * (now() - began))
        best = optimize(work, states, found, effort, seed, stage == 0)
        states, found = best.states, best.reflection
        trace, stop = best.trace[: best.tally[0]], max(stop, best.tally[1])
    objective = make_objective(kind, tasks, uplink, edge_hz, len(h_d))
    reflection = _reflect(codebook, states, found)
    detector, figures, latency_s, value = allocate(
        links, reflection, objective, tasks, tx_power_dbm
    )
    # Neither single precision nor a sample of subcarriers can tell a slight gain from a loss.
    if len(start) + len(phases) and (len(trace) == 0 or trace[-1] > 0.99 * trace[0] or coarse > 1):
        held = _reflect(codebook, start, phases)
        own = allocate(links, held, objective, tasks, tx_power_dbm)
        if own[3] <= value:
            return start, held, own[0], own[1], own[2], trace, stop
    return states, reflection, detector, figures, latency_s, trace, stop


def _given(dimensions: int) -> object:
    return types.Array(types.complex128, dimensions, "C", readonly=True)


_REAL, _WHOLE = types.float64, types.int64
_ARRAYS = (_given(3), _given(4), _given(3), _given(3), _REAL[:, ::1], _given(2), _WHOLE[::1])
run = compile_entry(
    _run, (*_ARRAYS, _WHOLE[::1], types.complex128[::1], *[_REAL] * 8, *[_WHOLE] * 6)
)
