"""`irsd.solve`: check the input, run a solver, and return its decision."""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec

import numpy as np
from numpy.typing import ArrayLike

from irsd.errors import BadInput, missing_extra
from irsd.model.cell import Cell, Device, Tasks, with_papers_link
from irsd.model.channel import Channel
from irsd.model.codebook import Codebook, check_states
from irsd.model.latency import Allocation, check_snr, received_dbm
from irsd.model.objectives import check_objective
from irsd.model.stored import StoredPatterns
from irsd.model.values import (
    Complexes,
    Floats,
    Ints,
    frozen_complex,
    integer,
    number,
    numeric_array,
    quoted,
)
from irsd.solvers.problem import Problem, Solver, StopReason
from irsd.solvers.reduction import solve_for_counted, solve_reduced
from irsd.solvers.stored import best_stored
from irsd.throttle import warn_once

log = logging.getLogger(__name__)

# Each solver's module and function. It is imported when used, as `fast` brings in Numba.
SOLVERS = {
    "fast": ("irsd.solvers.fast", "fast"),
    "bcd": ("irsd.solvers.bcd", "bcd"),
    "greedy": ("irsd.solvers.plain", "greedy"),
    "random-phase": ("irsd.solvers.baselines", "random_phase"),
    "no-irs": ("irsd.solvers.baselines", "no_irs"),
}
DEFAULT_SOLVER = "fast"
# `fast` needs Numba, which an install leaves out on systems for which it has no wheel.
HAS_NUMBA = find_spec("numba") is not None
# The solver that a decision names when it was chosen from a list of patterns.
STORED = "stored"
# The most restarts that may be asked for.
MAX_EFFORT = 10_000
# The objectives that a solver cannot optimize.
_CANNOT_SERVE = {"bcd": ("rate", "power", "worst")}


@dataclass(slots=True, eq=False)
class Decision(Allocation):
    """A pattern, what to do with it, and how the solver came to it.

    states                [N] ints; None with continuous phases
    reflection            [N]
    detector              [M, K], or [F, M, K]; device k's symbol is `detector[:, k]ᴴ y`
    offload_bits          [K] ints
    edge_hz, rate_bps     [K]
    device_latency_s      [K]
    latency_s             their weighted mean, among the devices with a task
    power_dbm             [K], received; `no_irs_power_dbm` is that with no surface
    trace                 the objective's cost (for latency, seconds) before and after each step
    stop_reason           "converged", "iteration-limit" or "deadline"
    continuous_latency_s  the latency before rounding, from a solver that rounds
    """

    states: Ints | None
    reflection: Complexes
    solver: str
    trace: tuple[float, ...]
    stop_reason: StopReason
    continuous_latency_s: float | None
    _find_no_irs_dbm: Callable[[], Floats] = field(
        kw_only=True, repr=False, default=partial(np.empty, 0)
    )

    @property
    def no_irs_power_dbm(self) -> Floats:
        """The power [K] that would be received with no surface. It is computed when asked for."""
        return self._find_no_irs_dbm()

    @property
    def iterations(self) -> int:
        """How many steps the solver took."""
        return len(self.trace) - 1

    @property
    def converged(self) -> bool:
        """Whether the solver finished, with no deadline or limit cutting it short."""
        return self.stop_reason == "converged"


def solve(
    channel: Channel,
    devices: Sequence[Device],
    cell: Cell,
    codebook: Codebook | None = None,
    solver: str = DEFAULT_SOLVER,
    *,
    start: ArrayLike | None = None,
    deadline_s: float | None = None,
    effort: int = 0,
    seed: int = 0,
    fixed: Mapping[int, int] | None = None,
    groups: ArrayLike | None = None,
    objective: str = "latency",
    patterns: ArrayLike | StoredPatterns | None = None,
) -> Decision:
    """Choose the pattern, detector, offloading and edge shares with the least latency.

    codebook    None means continuous phases
    solver      "fast", "bcd", "greedy", "random-phase" or "no-irs"
    start       states [N] (reflections, with no codebook) to start from; the result is no worse
    deadline_s  return the best so far once this much time has passed
    effort      how many restarts with annealing `fast` adds
    seed        for whatever a solver draws; the same input gives the same output
    fixed       {index from 0: state} for elements that may not change
    groups      a label [N] for each element; those with the same label get the same state
    objective   what the pattern is chosen for: "latency", "worst", "rate" or "power"
    patterns    states [P, N], of which the best is taken, whatever `solver` and `start` are
    """
    if objective != "latency" or solver != DEFAULT_SOLVER:
        check_serves(solver, objective)
    _check_parts(channel, cell, codebook)
    if patterns is None:
        solver = installed_solver(solver, objective, cell)
    # Loaded before the clock starts, as that may compile. Stored patterns need no solver.
    run = load_solver(solver) if patterns is None or solver == "no-irs" else None
    stop_at = math.inf
    if deadline_s is not None:
        stop_at = time.perf_counter() + number("deadline_s", deadline_s, 0, math.inf)
    tasks = Tasks.of(devices, channel.devices)
    if tasks.tx_power_dbm is not None:
        channel = _boosted(channel, tasks.boosts(cell))
        tasks = Tasks(tasks.table)
        check_snr(channel.peak_gain, cell)
    problem = Problem(
        channel,
        tasks,
        cell,
        codebook,
        None if start is None else _checked_start(start, codebook, channel.elements),
        stop_at,
        integer("effort", effort, 0, MAX_EFFORT),
        integer("seed", seed, 0, 2**63 - 1),
        objective,
    )
    if run is None:
        assert patterns is not None
        if groups is not None:
            raise BadInput("groups and patterns exclude each other")
        stored = patterns if isinstance(patterns, StoredPatterns) else StoredPatterns(patterns)
        run = partial(best_stored, stored=stored, fixed=fixed)
        solver = STORED
    elif (fixed not in (None, {}) or groups is not None) and solver != "no-irs":
        run = partial(solve_reduced, run, fixed=fixed, groups=groups)

    solution = solve_for_counted(run, problem)
    allocation = solution.allocation
    return Decision(
        allocation.detector,
        allocation.rate_bps,
        allocation.offload_bits,
        allocation.edge_hz,
        allocation.device_latency_s,
        allocation.latency_s,
        solution.states,
        solution.reflection,
        solver,
        solution.trace,
        solution.stop_reason,
        solution.continuous_latency_s,
        power_dbm=allocation.power_dbm,
        _find_no_irs_dbm=partial(received_dbm, channel.h_d, cell),
    )


def _boosted(channel: Channel, boosts: Floats | float) -> Channel:
    """Fold the devices' own transmit powers into their gains, so that no solver need know."""
    factors = {"h_d": boosts, "h_r": boosts, "G": 1.0, "cascade": np.reshape(boosts, (-1, 1))}
    return channel.like(**{name: array * factors[name] for name, array in channel.arrays.items()})


def check_serves(solver: str, objective: str) -> None:
    """Refuse an unknown solver or objective, or a solver that cannot optimize that objective."""
    check_objective(objective)
    check_solver_name(solver)
    if objective in _CANNOT_SERVE.get(solver, ()):
        raise BadInput(f"solver {solver!r} cannot serve the objective {objective!r}: use 'fast'")


def check_solver_name(name: str) -> str:
    """Return the name of a solver, or refuse an unknown one."""
    if not isinstance(name, str) or name not in SOLVERS:
        raise BadInput(f"solver {quoted(name)} is unknown: choose from {', '.join(SOLVERS)}")
    return name


def stand_in(objective: str, cell: Cell) -> str:
    """Return the solver that serves in the place of `fast`, and needs no compiler."""
    suits_bcd = objective == "latency" and cell == with_papers_link(cell)
    return "bcd" if suits_bcd else "greedy"


def installed_solver(name: str, objective: str, cell: Cell) -> str:
    """Return that solver's name, or the stand-in's if it is `fast` and there is no Numba."""
    if HAS_NUMBA or name != DEFAULT_SOLVER:
        return name
    substitute = stand_in(objective, cell)
    warn_once(log, f"{name} needs Numba, of the extra irsd[fast], so {substitute} solves instead")
    return substitute


def load_solver(name: str) -> Solver:
    """Return a solver that is ready to run: compiled, if it needs that."""
    return _import_solver(check_solver_name(name))


@cache
def _import_solver(name: str) -> Solver:
    if name == DEFAULT_SOLVER and not HAS_NUMBA:
        raise missing_extra("Numba", "fast")
    module, function = SOLVERS[name]
    solver: Solver = getattr(import_module(module), function)
    return solver


def _check_parts(channel: Channel, cell: Cell, codebook: Codebook | None) -> None:
    """Refuse arguments of the wrong type, and ones that do not fit together."""
    if not isinstance(channel, Channel):
        raise BadInput(f"channel must be an irsd.Channel, not {quoted(channel)}")
    if not isinstance(cell, Cell):
        raise BadInput(f"cell must be an irsd.Cell, not {quoted(cell)}")
    check_snr(channel.peak_gain, cell)
    if codebook is None:
        return
    if not isinstance(codebook, Codebook):
        raise BadInput(f"codebook must be an irsd.Codebook or None, not {quoted(codebook)}")
    table = codebook.reflections
    if table.ndim == 2 and len(table) != channel.elements:
        raise BadInput(
            f"codebook has {len(table)} elements, but the channel has N={channel.elements}"
        )


def _checked_start(start: ArrayLike, codebook: Codebook | None, elements: int) -> Ints | Complexes:
    """Return the start as states [N] or, with no codebook, as unit reflections [N]."""
    if codebook is not None:
        table = codebook.reflections
        counts = len(table) if table.ndim == 1 else codebook.state_counts(elements)
        return check_states("start", start, counts, elements)
    reflection = numeric_array("start", start)
    if reflection.shape != (elements,):
        raise BadInput(f"start has shape {list(reflection.shape)}, expected [N={elements}]")
    finite, _ = frozen_complex("start", reflection, 1e300)
    phases: Complexes = np.exp(1j * np.angle(finite))
    return phases
