"""Takes idle devices, and fixed or tied elements, out of a problem, so no solver meets them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model.cell import Tasks
from irsd.model.codebook import check_states
from irsd.model.values import Ints, integer, numeric_array, quoted
from irsd.solvers.problem import Problem, Solution, Solver

# In place of a fixed state: the solver may choose.
FREE = -1


def solve_for_counted(solver: Solver, problem: Problem) -> Solution:
    """Choose the pattern for the devices that send or are to be suppressed, if there are any."""
    tasks = problem.tasks
    if all(tasks.bits.tolist()):
        return solver(problem)
    counted = tasks.senders(problem.objective)
    if problem.objective == "power":
        counted |= tasks.power_weights != 0
    reduced = problem
    if counted.any():
        table = np.ascontiguousarray(tasks.table[:, counted])
        reduced = replace(problem, channel=problem.channel.of_devices(counted), tasks=Tasks(table))
    solution = solver(reduced)
    return replace(solution, allocation=problem.allocate(solution.reflection))


def solve_reduced(
    solver: Solver, problem: Problem, fixed: Mapping[int, int] | None, groups: ArrayLike | None
) -> Solution:
    """Add the fixed elements to the direct path, and solve with each group as one element."""
    channel = problem.channel
    codebook = problem.codebook
    if codebook is None:
        raise BadInput("fixed and groups are about states, so they need a codebook")
    held = fixed_states(fixed, channel.elements)
    free = np.flatnonzero(held == FREE)
    state_counts = codebook.state_counts(channel.elements)
    states = check_states("fixed", np.maximum(held, 0), state_counts, channel.elements)
    reflection = codebook.reflection(states)
    if free.size == 0:
        allocation = problem.allocate(reflection)
        return Solution(states, reflection, allocation, (allocation.latency_s,))

    # A group's first free element is its leader, and stands for it.
    labels = free if groups is None else _labels(groups, channel.elements)[free]
    _, first, group_of = np.unique(labels, return_index=True, return_inverse=True)
    leaders = free[first]
    of_members = codebook.select(free)
    of_their_leaders = codebook.select(leaders[group_of])
    if not np.array_equal(of_members.reflections, of_their_leaders.reflections):
        raise BadInput("groups ties elements whose codebooks differ")

    # A group's cascade is the sum of its members'.
    order = np.argsort(group_of, kind="stable")
    cascade = channel.cascade[..., free[order]]
    if len(leaders) < len(free):
        starts = np.searchsorted(group_of[order], np.arange(len(leaders)))
        cascade = np.add.reduceat(cascade, starts, axis=-1)
    direct = channel.combined(np.where(held == FREE, 0, reflection))

    reduced = replace(
        problem,
        channel=channel.like(h_d=direct, cascade=cascade),
        codebook=codebook.select(leaders),
        start=None if problem.start is None else problem.start[leaders],
    )
    solution = solver(reduced)
    assert solution.states is not None
    states[free] = solution.states[group_of]
    return replace(solution, states=states, reflection=codebook.reflection(states))


def fixed_states(fixed: Mapping[int, int] | None, elements: int) -> Ints:
    """Return each element's fixed state [N], or FREE."""
    if not isinstance(fixed, Mapping | None):
        raise BadInput(f"fixed must map element indices to states, not {quoted(fixed)}")
    held = np.full(elements, FREE)
    for index, state in (fixed or {}).items():
        checked_state = integer("fixed: state", state, 0, 255)
        checked_index = integer("fixed: index", index, 0, elements - 1)
        held[checked_index] = checked_state
    return held


def _labels(groups: ArrayLike, elements: int) -> Ints:
    labels = numeric_array("groups", groups)
    if labels.shape != (elements,) or labels.dtype.kind not in "iu":
        raise BadInput(f"groups must be {elements} whole numbers, one an element")
    return labels
