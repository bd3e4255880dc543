"""What every solver takes and gives."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from irsd.model.cell import Cell, Tasks
from irsd.model.channel import Channel
from irsd.model.codebook import Codebook
from irsd.model.latency import Allocation, allocate_for
from irsd.model.objectives import cost_of
from irsd.model.values import Complexes, Ints

StopReason: TypeAlias = Literal["converged", "iteration-limit", "deadline"]


@dataclass(slots=True)
class Problem:
    """Problem P0, and how to go about it.

    `start` holds states, or reflections where there is no codebook.
    `stop_at` is on the clock of `time.perf_counter`.
    """

    channel: Channel
    tasks: Tasks
    cell: Cell
    codebook: Codebook | None
    start: Ints | Complexes | None
    stop_at: float
    effort: int
    seed: int
    objective: str = "latency"

    def overdue(self) -> bool:
        return time.perf_counter() >= self.stop_at

    def allocate(self, reflection: Complexes) -> Allocation:
        return allocate_for(self.channel, reflection, self.tasks, self.cell, self.objective)

    def cost(self, reflection: Complexes) -> float:
        return cost_of(self.objective, self.channel.combined(reflection), self.tasks, self.cell)

    def start_pattern(self) -> tuple[Ints | None, Complexes] | None:
        """Return the start's states and reflection."""
        if self.start is None:
            return None
        if self.codebook is None:
            return None, self.start.astype(complex)
        states = self.start.real.astype(int)
        return states, self.codebook.reflection(states)


@dataclass(slots=True)
class Solution:
    """A pattern with its allocation. `trace` is the cost at the start and after each step."""

    states: Ints | None
    reflection: Complexes
    allocation: Allocation
    trace: tuple[float, ...]
    stop_reason: StopReason = "converged"
    continuous_latency_s: float | None = None


Solver: TypeAlias = Callable[[Problem], Solution]


def no_worse_than_start(problem: Problem, solution: Solution) -> Solution:
    """Put the start back, unless the solution beats it."""
    start = problem.start_pattern()
    if start is not None and problem.cost(start[1]) <= problem.cost(solution.reflection):
        solution.states, solution.reflection = start
        solution.allocation = problem.allocate(start[1])
    return solution
