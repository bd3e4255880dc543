"""Two simple searches in NumPy, which need no compiled code: exhaustive and greedy."""

import itertools
import math

import numpy as np

from irsd.errors import BadInput
from irsd.model.channel import Channel
from irsd.model.codebook import Codebook, state_table
from irsd.model.objectives import costs_of
from irsd.model.values import Complexes, Floats, Ints
from irsd.solvers.problem import Problem, Solution
from irsd.solvers.subcarriers import thinned

# The exhaustive search's limits.
MAX_ENUMERATED_ELEMENTS = 16
MAX_ENUMERATED = 2**16  # patterns
MAX_ENUMERATED_ENTRIES = 2**21  # of the combined channels of all those patterns

# The greedy search.
ALIGNMENTS = 12  # rounds of aligning the pattern, before the single changes
MAX_CHANGES = 200  # single changes
GREEDY_SUBCARRIERS = 8  # a wideband channel is thinned to at most so many


def can_enumerate(problem: Problem) -> bool:
    """Tell whether the problem is small enough for `exhaustive`."""
    if problem.codebook is None or problem.channel.elements > MAX_ENUMERATED_ELEMENTS:
        return False
    count = math.prod(problem.codebook.state_counts(problem.channel.elements).tolist())
    return count <= MAX_ENUMERATED and count * problem.channel.h_d.size <= MAX_ENUMERATED_ENTRIES


def exhaustive(problem: Problem) -> Solution:
    """Try every pattern. On a few elements a null is a matter of luck, which no gradient shows."""
    assert problem.codebook is not None
    channel = problem.channel
    choices = [range(count) for count in problem.codebook.state_counts(channel.elements)]
    patterns = np.array(list(itertools.product(*choices)))
    cascade = channel.cascade.reshape(-1, channel.elements)
    reflected = problem.codebook.reflection(patterns) @ cascade.T
    costs = _costs(problem, channel.h_d.ravel() + reflected)
    return _solution(problem, patterns[costs.argmin()], [float(costs.min())])


def greedy(problem: Problem) -> Solution:
    """Align to the served devices, then make the best single change again and again."""
    codebook = problem.codebook
    if codebook is None:
        raise BadInput("solver 'greedy' needs a codebook")
    stride = math.ceil(problem.channel.subcarriers / GREEDY_SUBCARRIERS)
    channel = thinned(problem.channel, stride)
    states = _aligned_states(problem, channel, codebook)
    trace = _make_best_changes(problem, channel, codebook, states)

    cost = problem.cost(codebook.reflection(states))
    start = problem.start_pattern()
    if start is not None and start.states is not None and problem.cost(start.reflection) <= cost:
        states = start.states
    return _solution(problem, states, trace or [cost])


def _aligned_states(problem: Problem, channel: Channel, codebook: Codebook) -> Ints:
    """Return states [N] that lie along the gradient of Σ ϖₖ·ln‖hₖ‖², for the served devices."""
    tasks = problem.tasks
    weights = np.maximum(tasks.power_weights, 0) if problem.objective == "power" else tasks.weights
    cascade = channel.cascade.reshape(-1, channel.elements)
    states: Ints = np.zeros(channel.elements, np.int64)
    for _ in range(ALIGNMENTS):
        h = channel.combined(codebook.reflection(states)).reshape(-1, channel.devices)
        powers = (np.abs(h) ** 2).sum(axis=0)
        combiner = h.conj() * weights / (powers + 1e-300)
        states = codebook.nearest((combiner.ravel() @ cascade).conj())
    return states


def _make_best_changes(
    problem: Problem, channel: Channel, codebook: Codebook, states: Ints
) -> list[float]:
    """Change `states` in place, an element at a time. Return the cost after each change."""
    cascade = channel.cascade.reshape(-1, channel.elements)
    trace: list[float] = []
    while len(trace) < MAX_CHANGES and not problem.overdue():
        reflection = codebook.reflection(states)
        reflection_changes = state_table(codebook) - reflection[:, None]  # [N, S]
        h_changes = reflection_changes[:, :, None] * cascade.T[:, None]  # [N, S, F·M·K]
        changed_h = channel.combined(reflection).ravel() + h_changes
        costs = _costs(problem, changed_h).reshape(len(states), -1)
        element, state = np.unravel_index(costs.argmin(), costs.shape)
        unchanged_cost = costs[0, states[0]]
        if costs[element, state] >= unchanged_cost * (1 - 1e-9):
            break
        states[element] = state
        trace.append(float(costs[element, state]))
    return trace


def _costs(problem: Problem, combined: Complexes) -> Floats:
    """Return the costs, in one row, of many flattened H [..., F·M·K]."""
    antennas = problem.channel.antennas
    devices = problem.channel.devices
    subcarriers = combined.shape[-1] // (antennas * devices)
    batch = combined.reshape(-1, subcarriers, antennas, devices)
    return costs_of(problem.objective, batch, problem.tasks, problem.cell)


def _solution(problem: Problem, states: Ints, trace: list[float]) -> Solution:
    assert problem.codebook is not None
    reflection = problem.codebook.reflection(states)
    solution = Solution(states, reflection, problem.allocate(reflection), tuple(trace))
    solution.stop_reason = "deadline" if problem.overdue() else "converged"
    return solution
