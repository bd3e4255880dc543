"""What every solver takes and gives."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from irsd.model.cell import Cell, Tasks
from irsd.model.channel import Channel
from irsd.model.codebook import Codebook
from irsd.model.latency import Allocation, allocate_for
from irsd.model.objectives import cost_of
from irsd.model.values import Complexes, Ints

StopReason: TypeAlias = Literal["converged", "iteration-limit", "deadline"]


class Start(NamedTuple):
    """The pattern that a solver starts from."""

    states: Ints | None  # [N]; None with continuous phases
    reflection: Complexes  # [N]


@dataclass(slots=True)
class Problem:
    """A pattern to be chosen (the paper's Problem P0), and how to go about it."""

    channel: Channel
    tasks: Tasks
    cell: Cell
    codebook: Codebook | None  # None means continuous phases
    start: Ints | Complexes | None  # states [N], or reflections where there is no codebook
    stop_at: float  # the deadline, on the clock of `time.perf_counter`
    effort: int  # how many restarts `fast` adds
    seed: int
    objective: str = "latency"

    def overdue(self) -> bool:
        """Tell whether the deadline has passed."""
        return time.perf_counter() >= self.stop_at

    def allocate(self, reflection: Complexes) -> Allocation:
        """Return the best detector, offloading and edge shares under a reflection [N]."""
        return allocate_for(self.channel, reflection, self.tasks, self.cell, self.objective)

    def cost(self, reflection: Complexes) -> float:
        """Return the objective's cost under a reflection [N]. Lower is better."""
        return cost_of(self.objective, self.channel.combined(reflection), self.tasks, self.cell)

    def start_pattern(self) -> Start | None:
        """Return the start's states and reflection, if there is a start."""
        if self.start is None:
            return None
        if self.codebook is None:
            return Start(None, self.start.astype(complex))
        states = self.start.real.astype(int)
        return Start(states, self.codebook.reflection(states))


@dataclass(slots=True)
class Solution:
    """The pattern that a solver chose, with its allocation."""

    states: Ints | None  # [N]; None with continuous phases
    reflection: Complexes  # [N]
    allocation: Allocation
    trace: tuple[float, ...]  # the cost at the start and after each step
    stop_reason: StopReason = "converged"
    continuous_latency_s: float | None = None  # before rounding, from a solver that rounds


Solver: TypeAlias = Callable[[Problem], Solution]


def no_worse_than_start(problem: Problem, solution: Solution) -> Solution:
    """Put the start back, unless the solution beats it."""
    start = problem.start_pattern()
    if start is not None and problem.cost(start.reflection) <= problem.cost(solution.reflection):
        solution.states = start.states
        solution.reflection = start.reflection
        solution.allocation = problem.allocate(start.reflection)
    return solution
