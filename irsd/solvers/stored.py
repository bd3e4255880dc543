"""The best of a list of patterns: all are ranked in single precision, and the leaders exactly."""

from collections.abc import Mapping

import numpy as np

from irsd.errors import BadInput
from irsd.model.cell import snr_scale
from irsd.model.link import best_nats
from irsd.model.objectives import costs_of_nats
from irsd.model.stored import StoredPatterns
from irsd.model.values import Complexes, Floats
from irsd.solvers.problem import Problem, Solution, StopReason
from irsd.solvers.reduction import held_states

BATCH_ENTRIES = 2**16  # of H for all patterns of a batch: the quickest of 2¹³ to 2¹⁶
LEAST_BATCH = 32
LEADERS, CLOSE = 4, 1e-4  # whole bits move a latency by about 1e-5


def best_stored(
    problem: Problem, stored: StoredPatterns, fixed: Mapping[int, int] | None
) -> Solution:
    """Elements that are `fixed` keep their state, whatever the pattern says."""
    channel, codebook = problem.channel, problem.codebook
    if codebook is None:
        raise BadInput("patterns are states, so they need a codebook")
    if (width := stored.states.shape[1]) != channel.elements:
        raise BadInput(f"patterns have {width} states, but the channel has N={channel.elements}")
    held, table = held_states(fixed, width), stored.reflections(codebook)
    scale = snr_scale(problem.cell)
    direct = scale * channel.combined(codebook.reflection(np.maximum(held, 0)) * (held >= 0))
    cascade = (scale * channel.cascade.reshape(-1, width) * (held < 0)).T
    columns = np.ascontiguousarray(cascade, np.complex64).view(table.dtype)
    step = max(BATCH_ENTRIES // direct.size, LEAST_BATCH)
    costs = list[Floats]()
    for first in range(0, len(table), step):
        if costs and problem.overdue():
            break
        fields = (table[first : first + step] @ columns).view(np.complex64).T
        costs.append(_costs(problem, direct.reshape(-1, 1) + np.ascontiguousarray(fields)))

    ranked = np.concatenate(costs)
    close = np.flatnonzero(ranked <= ranked.min() * (1 + CLOSE))
    patterns = np.where(held < 0, stored.states[close[np.argsort(ranked[close])[:LEADERS]]], held)
    if len(patterns) > 1:
        patterns = patterns[[np.argmin([problem.cost(r) for r in codebook.reflection(patterns)])]]
    reflection = codebook.reflection(patterns[0])
    stop: StopReason = "deadline" if len(ranked) < len(table) else "converged"
    return Solution(
        patterns[0], reflection, problem.allocate(reflection), (float(ranked.min()),), stop
    )


def _costs(problem: Problem, scaled: Complexes) -> Floats:
    """Of H [F·M·K, P]."""
    channel, count = problem.channel, scaled.shape[-1]
    many = scaled.reshape(-1, channel.antennas, channel.devices, count)
    if problem.objective == "power":
        nats = np.log1p((many.real**2 + many.imag**2).sum(axis=1).mean(axis=0))
    else:
        nats = best_nats(many, problem.cell)
    return costs_of_nats(problem.objective, nats.T, problem.tasks, problem.cell)
