"""The solver that chooses the best of a given list of patterns.

All are ranked in single precision, and the few best are then compared exactly.
"""

from collections.abc import Mapping

import numpy as np

from irsd.errors import BadInput
from irsd.model.cell import snr_scale
from irsd.model.codebook import Codebook
from irsd.model.link import best_nats
from irsd.model.objectives import costs_of_nats
from irsd.model.stored import StoredPatterns
from irsd.model.values import Bools, Complexes, Floats, Ints
from irsd.solvers.problem import Problem, Solution, StopReason
from irsd.solvers.reduction import FREE, fixed_states

BATCH_ENTRIES = 2**16  # of H for all patterns of a batch: the quickest of 2¹³ to 2¹⁶
LEAST_BATCH = 32  # patterns
FINALISTS = 4  # the most patterns that are compared exactly
# A finalist's cost is within this share of the least. Whole bits move a latency by about 1e-5.
CLOSE = 1e-4


def best_stored(
    problem: Problem, stored: StoredPatterns, fixed: Mapping[int, int] | None
) -> Solution:
    """Choose the best stored pattern. `fixed` elements keep their state, whatever it says."""
    elements = problem.channel.elements
    codebook = problem.codebook
    if codebook is None:
        raise BadInput("patterns are states, so they need a codebook")
    width = stored.states.shape[1]
    if width != elements:
        raise BadInput(f"patterns have {width} states, but the channel has N={elements}")
    held = fixed_states(fixed, elements)
    costs = _rough_costs(problem, codebook, stored.reflections(codebook), held)

    close = np.flatnonzero(costs <= costs.min() * (1 + CLOSE))
    best_first = close[np.argsort(costs[close])]
    finalists = np.where(held == FREE, stored.states[best_first[:FINALISTS]], held)
    states = finalists[0]
    if len(finalists) > 1:
        exact_costs = [problem.cost(reflection) for reflection in codebook.reflection(finalists)]
        states = finalists[np.argmin(exact_costs)]

    reflection = codebook.reflection(states)
    stop_reason: StopReason = "deadline" if len(costs) < len(stored) else "converged"
    trace = (float(costs.min()),)
    return Solution(states, reflection, problem.allocate(reflection), trace, stop_reason)


def _rough_costs(
    problem: Problem, codebook: Codebook, reflections: Complexes, held: Ints
) -> Floats:
    """Return the costs of reflections [P, N], or of as many as the deadline allows."""
    channel = problem.channel
    scale = snr_scale(problem.cell)
    is_free: Bools = held == FREE
    direct = scale * channel.combined(codebook.reflection(np.maximum(held, 0)) * ~is_free)
    cascade = (scale * channel.cascade.reshape(-1, channel.elements) * is_free).T
    # Real reflections take a real product, with the cascade's two parts as columns side by side.
    columns = np.ascontiguousarray(cascade, np.complex64).view(reflections.dtype)

    batch_size = max(BATCH_ENTRIES // direct.size, LEAST_BATCH)
    costs: list[Floats] = []
    for first in range(0, len(reflections), batch_size):
        if costs and problem.overdue():
            break
        reflected = (reflections[first : first + batch_size] @ columns).view(np.complex64).T
        costs.append(_costs(problem, direct.reshape(-1, 1) + np.ascontiguousarray(reflected)))
    return np.concatenate(costs)


def _costs(problem: Problem, scaled: Complexes) -> Floats:
    """Return the costs [P] of many H [F·M·K, P], scaled by √(p/σ²)."""
    channel = problem.channel
    batch = scaled.reshape(-1, channel.antennas, channel.devices, scaled.shape[-1])
    if problem.objective == "power":
        snr = (batch.real**2 + batch.imag**2).sum(axis=1).mean(axis=0)
        nats = np.log1p(snr)
    else:
        nats = best_nats(batch, problem.cell)
    return costs_of_nats(problem.objective, nats.T, problem.tasks, problem.cell)
