"""Solvers in plain NumPy, for where compiled code is not the way."""

import itertools
import math

import numpy as np

from irsd.errors import BadInput
from irsd.model.codebook import state_table
from irsd.model.objectives import costs_of
from irsd.model.values import Complexes, Floats, Ints
from irsd.solvers.problem import Problem, Solution
from irsd.solvers.subcarriers import thinned

MAX_ENUMERATED = 2**16
MAX_ENUMERATED_ENTRIES = 2**21
ALIGNMENTS, MAX_CHANGES, GREEDY_SUBCARRIERS = 12, 200, 8


def can_enumerate(problem: Problem) -> bool:
    if problem.codebook is None or problem.channel.elements > 16:
        return False
    count = math.prod(problem.codebook.state_counts(problem.channel.elements).tolist())
    return count <= MAX_ENUMERATED and count * problem.channel.h_d.size <= MAX_ENUMERATED_ENTRIES


def exhaustive(problem: Problem) -> Solution:
    """Try every pattern. On a few elements a null is a matter of luck, which no slope shows."""
    assert problem.codebook is not None
    channel = problem.channel
    patterns = np.array(
        list(itertools.product(*map(range, problem.codebook.state_counts(channel.elements))))
    )
    reflected = (
        problem.codebook.reflection(patterns) @ channel.cascade.reshape(-1, channel.elements).T
    )
    costs = _costs(problem, channel.h_d.ravel() + reflected)
    return _solution(problem, patterns[costs.argmin()], [float(costs.min())])


def greedy(problem: Problem) -> Solution:
    """Align to the served devices, then make the best single change again and again."""
    codebook, tasks = problem.codebook, problem.tasks
    if codebook is None:
        raise BadInput("solver 'greedy' needs a codebook")
    channel = thinned(problem.channel, -(-problem.channel.subcarriers // GREEDY_SUBCARRIERS))
    cascade = channel.cascade.reshape(-1, channel.elements)
    states: Ints = np.zeros(channel.elements, np.int64)
    weights = np.maximum(tasks.power_weights, 0) if problem.objective == "power" else tasks.weights
    for _ in range(ALIGNMENTS):
        h = channel.combined(codebook.reflection(states)).reshape(-1, channel.devices)
        worth = h.conj() * weights / ((np.abs(h) ** 2).sum(axis=0) + 1e-300)
        states = codebook.nearest((worth.ravel() @ cascade).conj())
    trace: list[float] = []
    while len(trace) < MAX_CHANGES and not problem.overdue():
        reflection = codebook.reflection(states)
        changes = (state_table(codebook) - reflection[:, None])[:, :, None] * cascade.T[:, None]
        costs = _costs(problem, channel.combined(reflection).ravel() + changes).reshape(
            len(states), -1
        )
        element, state = np.unravel_index(costs.argmin(), costs.shape)
        if costs[element, state] >= costs[0, states[0]] * (1 - 1e-9):
            break
        states[element] = state
        trace.append(float(costs[element, state]))
    start, cost = problem.start_pattern(), problem.cost(codebook.reflection(states))
    if start is not None and start[0] is not None and problem.cost(start[1]) <= cost:
        states = start[0]
    return _solution(problem, states, trace or [cost])


def _costs(problem: Problem, combined: Complexes) -> Floats:
    sizes = (problem.channel.antennas, problem.channel.devices)
    many = combined.reshape(-1, combined.shape[-1] // math.prod(sizes), *sizes)
    return costs_of(problem.objective, many, problem.tasks, problem.cell)


def _solution(problem: Problem, states: Ints, trace: list[float]) -> Solution:
    assert problem.codebook is not None
    reflection = problem.codebook.reflection(states)
    solution = Solution(states, reflection, problem.allocate(reflection), tuple(trace))
    solution.stop_reason = "deadline" if problem.overdue() else "converged"
    return solution
