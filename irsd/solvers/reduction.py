"""Idle devices, and fixed and tied elements, taken out so that no solver has to know of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model.cell import Tasks
from irsd.model.codebook import check_states
from irsd.model.values import Ints, integer, numeric_array, quoted
from irsd.solvers.problem import Problem, Solution, Solver


def solve_for_counted(solver: Solver, problem: Problem) -> Solution:
    """Choose the pattern for the devices that send or are to be suppressed, if there are any."""
    tasks = problem.tasks
    if all(tasks.bits.tolist()):
        return solver(problem)
    counted = tasks.senders(problem.objective)
    counted |= (tasks.power_weights != 0) & (problem.objective == "power")
    own = problem
    if counted.any():
        table = np.ascontiguousarray(tasks.table[:, counted])
        own = replace(problem, channel=problem.channel.of_devices(counted), tasks=Tasks(table))
    solution = solver(own)
    return replace(solution, allocation=problem.allocate(solution.reflection))


def solve_reduced(
    solver: Solver, problem: Problem, fixed: Mapping[int, int] | None, groups: ArrayLike | None
) -> Solution:
    """Add fixed elements to the direct path, and solve for one element a group."""
    channel, codebook = problem.channel, problem.codebook
    if codebook is None:
        raise BadInput("fixed and groups are about states, so they need a codebook")
    held = held_states(fixed, channel.elements)
    free = np.flatnonzero(held < 0)
    states = check_states(
        "fixed", np.maximum(held, 0), codebook.state_counts(channel.elements), channel.elements
    )
    reflection = codebook.reflection(states)
    if free.size == 0:
        allocation = problem.allocate(reflection)
        return Solution(states, reflection, allocation, (allocation.latency_s,))

    labels = free if groups is None else _labels(groups, channel.elements)[free]
    _, first, group_of = np.unique(labels, return_index=True, return_inverse=True)
    leaders = free[first]
    own, leading = codebook.select(free), codebook.select(leaders[group_of])
    if not np.array_equal(own.reflections, leading.reflections):
        raise BadInput("groups ties elements whose codebooks differ")
    order = np.argsort(group_of, kind="stable")
    cascade = channel.cascade[..., free[order]]
    if len(leaders) < len(free):
        starts = np.searchsorted(group_of[order], np.arange(len(leaders)))
        cascade = np.add.reduceat(cascade, starts, axis=-1)

    solution = solver(
        replace(
            problem,
            channel=channel.like(
                h_d=channel.combined(np.where(held < 0, 0, reflection)), cascade=cascade
            ),
            codebook=codebook.select(leaders),
            start=None if problem.start is None else problem.start[leaders],
        )
    )
    assert solution.states is not None
    states[free] = solution.states[group_of]
    return replace(solution, states=states, reflection=codebook.reflection(states))


def held_states(fixed: Mapping[int, int] | None, elements: int) -> Ints:
    """Return each element's fixed state, or -1."""
    if not isinstance(fixed, Mapping | None):
        raise BadInput(f"fixed must map element indices to states, not {quoted(fixed)}")
    held = np.full(elements, -1)
    for index, state in (fixed or {}).items():
        held[integer("fixed: index", index, 0, elements - 1)] = integer(
            "fixed: state", state, 0, 255
        )
    return held


def _labels(groups: ArrayLike, elements: int) -> Ints:
    labels = numeric_array("groups", groups)
    if labels.shape != (elements,) or labels.dtype.kind not in "iu":
        raise BadInput(f"groups must be {elements} whole numbers, one an element")
    return labels
