"""The paper's two baselines: RandPhase and Without IRS."""

import numpy as np

from irsd.model.values import Complexes
from irsd.solvers.problem import Problem, Solution, no_worse_than_start


def random_phases(problem: Problem) -> Complexes:
    """Return unit reflections [N] with uniform phases, drawn from the problem's seed."""
    generator = np.random.default_rng(problem.seed)
    phases: Complexes = np.exp(2j * np.pi * generator.random(problem.channel.elements))
    return phases


def random_phase(problem: Problem) -> Solution:
    """Draw the pattern from the seed, and optimize the rest."""
    states = None
    if problem.codebook is None:
        reflection = random_phases(problem)
    else:
        counts = problem.codebook.state_counts(problem.channel.elements)
        states = np.random.default_rng(problem.seed).integers(counts)
        reflection = problem.codebook.reflection(states)
    allocation = problem.allocate(reflection)
    solution = Solution(states, reflection, allocation, (allocation.latency_s,))
    return no_worse_than_start(problem, solution)


def no_irs(problem: Problem) -> Solution:
    """Take the surface away, and optimize the rest."""
    reflection = np.zeros(problem.channel.elements, complex)
    states = None if problem.codebook is None else np.zeros(len(reflection), np.int64)
    allocation = problem.allocate(reflection)
    return Solution(states, reflection, allocation, (allocation.latency_s,))
