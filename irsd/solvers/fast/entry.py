"""The one compiled call of a solve. Importing this compiles it, or loads it from the cache."""

import math

import numpy as np
from numba import types

from irsd.model.cell import POWER_WEIGHT
from irsd.model.values import Complexes, Floats, Ints
from irsd.solvers.fast.allocation import allocate
from irsd.solvers.fast.arithmetic import abs2, scaled
from irsd.solvers.fast.jit import allocating_kernel, compile_entry, inlined, now
from irsd.solvers.fast.objective import BY_POWER, Uplink, make_objective
from irsd.solvers.fast.rows import Links, make_rows
from irsd.solvers.fast.single_link import strongest_states
from irsd.solvers.fast.strategy import CONVERGED, optimize
from irsd.solvers.fast.workspace import make_workspace

# A search that ends above this share of the start's cost is checked in double precision.
CLEAR_GAIN = 0.99

# States, reflection, detector, figures, latency, trace, and why it stopped.
Result = tuple[Ints, Complexes, Complexes, Floats, float, Floats, int]


@allocating_kernel
def _reflection_of(codebook: Complexes, states: Ints, phases: Complexes) -> Complexes:
    """Return the reflection [N] of the states or, with no codebook, the phases at unit size."""
    reflection = np.empty(max(len(states), len(phases)), np.complex128)
    for n in range(len(reflection)):
        if codebook.size:
            reflection[n] = codebook[n if len(codebook) > 1 else 0, states[n]]
        else:
            size = math.sqrt(abs2(phases[n]))
            reflection[n] = scaled(phases[n], 1 / size) if size > 0 else 1
    return reflection


@inlined
def _solve_single_link(links: Links, peak: float, codebook: Complexes) -> tuple[Ints, Complexes]:
    """Return the states and the phases with the largest |h|. The codebook says which count."""
    # Over their order of size, so that no square underflows.
    scale = 1 / max(peak, abs(links.h_d[0, 0, 0]), 1e-300)
    direct = scaled(links.h_d[0, 0, 0], scale)
    cascade = np.empty(links.elements, np.complex128)
    for n in range(links.elements):
        if len(links.cascade):
            entry = links.cascade[0, 0, 0, n]
        else:
            entry = links.G[0, 0, n] * links.h_r[0, n, 0]
        cascade[n] = scaled(entry, scale)
    if codebook.size:
        return strongest_states(direct, cascade, codebook), cascade
    # Continuous phases turn each element's path onto the direct one.
    phases = cascade
    for n in range(links.elements):
        phases[n] = cascade[n].conjugate() * (direct if abs2(direct) > 1e-100 else 1)
    return np.zeros(links.elements, np.int64), phases


def _run(
    h_d: Complexes,
    cascade: Complexes,
    h_r: Complexes,
    G: Complexes,
    tasks: Floats,
    codebook: Complexes,
    state_counts: Ints,
    start_states: Ints,
    start_phases: Complexes,
    snr_scale: float,
    peak_element_gain: float,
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
    coarse_stride: int,
    fine_stride: int,
) -> Result:
    """Choose a pattern and allocate for it. An array that does not apply is empty.

    It searches on every `coarse_stride`th subcarrier, and refines on every `fine_stride`th.
    """
    elements = max(cascade.shape[3], h_r.shape[1])
    links = Links(h_d, cascade, h_r, G, elements, snr_scale)
    uplink = Uplink(bps_per_nat, top_nats, is_scheduled > 0, round_trip_s)
    trace: Floats = np.empty(0)
    states = start_states
    phases = start_phases
    stop_reason = CONVERGED
    end_at = now() + budget_s

    seeks_null = kind == BY_POWER and tasks[POWER_WEIGHT, 0] < 0
    if h_d.size == 1 and not seeks_null:
        states, phases = _solve_single_link(links, peak_element_gain, codebook)
    else:
        stages = 2 if fine_stride < coarse_stride else 1
        for stage in range(stages):
            began = now()
            stride = coarse_stride if stage == 0 else fine_stride
            rows = make_rows(links, peak_element_gain, codebook, state_counts, stride)
            subcarriers = len(rows.direct) // rows.devices
            objective = make_objective(kind, tasks, uplink, edge_hz, subcarriers)
            # `allocate` will pass over the whole channel, as packing just did over a part.
            reserve_s = stride * (now() - began)
            work = make_workspace(rows, objective, end_at - reserve_s)
            best = optimize(work, states, phases, effort, seed, stage == 0)
            states = best.states
            phases = best.reflection
            trace = best.trace[: best.trace_length[0]]
            stop_reason = max(stop_reason, best.stop_reason[0])

    objective = make_objective(kind, tasks, uplink, edge_hz, len(h_d))
    reflection = _reflection_of(codebook, states, phases)
    result = allocate(links, reflection, objective, tasks, tx_power_dbm)

    # Neither single precision nor a sample of subcarriers can tell a slight gain from a loss.
    has_start = len(start_states) + len(start_phases) > 0
    is_gain_unsure = len(trace) == 0 or trace[-1] > CLEAR_GAIN * trace[0] or coarse_stride > 1
    if has_start and is_gain_unsure:
        start_reflection = _reflection_of(codebook, start_states, start_phases)
        at_start = allocate(links, start_reflection, objective, tasks, tx_power_dbm)
        if at_start.cost <= result.cost:
            states = start_states
            reflection = start_reflection
            result = at_start
    return states, reflection, result.detector, result.figures, result.latency_s, trace, stop_reason


def _read_only_complex(dimensions: int) -> object:
    return types.Array(types.complex128, dimensions, "C", readonly=True)


_SIGNATURE = (
    _read_only_complex(3),  # h_d
    _read_only_complex(4),  # cascade
    _read_only_complex(3),  # h_r
    _read_only_complex(3),  # G
    types.float64[:, ::1],  # tasks
    _read_only_complex(2),  # codebook
    types.int64[::1],  # state_counts
    types.int64[::1],  # start_states
    types.complex128[::1],  # start_phases
    *[types.float64] * 8,  # snr_scale to budget_s
    *[types.int64] * 6,  # effort to fine_stride
)
run = compile_entry(_run, _SIGNATURE)
