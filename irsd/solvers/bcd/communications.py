"""Algorithms 2 and 3 of Bai et al.: the detector and the phases, for fixed offloading.

They minimize the weighted upload time Σ ϖₖℓₖ/Rₖ, where device k has weight ϖₖ and sends ℓₖ bits at
rate Rₖ. Algorithm 2 turns that sum of ratios into a weighted sum of rates, with λₖ standing for
1/Rₖ and βₖ for ϖₖℓₖ/Rₖ. Algorithm 3 maximizes that sum.
"""

from dataclasses import dataclass

import numpy as np

from irsd.model.cell import snr_scale
from irsd.model.link import mmse, rates_of
from irsd.model.values import Complexes, Floats
from irsd.solvers.bcd.majorization import WeightedMse, minimize_weighted_mse
from irsd.solvers.problem import Problem

TOLERANCE = 1e-3  # the relative change at which a loop stops: the paper's ε
MAX_WMMSE_STEPS = 50  # of Algorithm 3
MAX_NEWTON_STEPS = 20  # of Algorithm 2
NEWTON_DAMPING = 0.9  # what each backtrack multiplies a Newton step by: the paper's ζ
NEWTON_DECREASE = 0.01  # the share of the residual that a whole step must remove: the paper's ε₃
MAX_BACKTRACKS = 50  # of one Newton step
MIN_NATS = 7e-13  # a device that is slower than this has no rate to divide by


@dataclass(frozen=True)
class Link:
    """Phases φ [N] with their MMSE detector W, errors e and rates R = −B·log₂(e).

    Each subcarrier has a W and an e of its own, and R is their mean.
    """

    phases: Complexes
    detector: Complexes
    errors: Floats
    rate_bps: Floats

    @classmethod
    def at(cls, problem: Problem, phases: Complexes) -> "Link":
        """Return the link under the phases [N], with the best detector."""
        detector, errors = mmse(problem.channel.combined(phases) * snr_scale(problem.cell))
        nats = np.maximum(-np.log(np.atleast_2d(errors)).mean(axis=0), MIN_NATS)
        return cls(phases, detector, errors, rates_of(nats, problem.cell, len(nats)))


def maximize_weighted_rate(problem: Problem, link: Link, rate_weights: Floats) -> Link:
    """Algorithm 3: maximize Σ λₖβₖRₖ by weighted MMSE."""
    channel = problem.channel
    scale = snr_scale(problem.cell)
    rate_weights = rate_weights / rate_weights.max()
    for _ in range(MAX_WMMSE_STEPS):
        if problem.overdue():
            break
        mse_weights = rate_weights / link.errors  # Υ
        mse = WeightedMse.of(channel.h_d, channel.cascade, scale, link.detector, mse_weights)
        before = rate_weights @ link.rate_bps
        phases = minimize_weighted_mse(mse, link.phases, problem.overdue)
        link = Link.at(problem, phases)
        after = rate_weights @ link.rate_bps
        if abs(after - before) <= TOLERANCE * after:
            break
    return link


def minimize_upload_time(problem: Problem, link: Link, offload_bits: Floats) -> Link:
    """Algorithm 2: minimize the sum of ratios Σ ϖₖℓₖ / Rₖ (Problem P2-E1).

    The sum can rise from one step to the next, so the best point is returned.
    """
    load = problem.tasks.weights * offload_bits  # ϖℓ
    inverse_rate: Floats = 1 / link.rate_bps  # λ
    ratio: Floats = load / link.rate_bps  # β
    if not (inverse_rate * ratio).any():
        return link
    best = link
    for _ in range(MAX_NEWTON_STEPS):
        link = maximize_weighted_rate(problem, link, inverse_rate * ratio)
        if (load / link.rate_bps).sum() < (load / best.rate_bps).sum():
            best = link
        inverse_rate, ratio = newton_step(inverse_rate, ratio, link.rate_bps, load)
        # The paper asks for exact zeros.
        chi, kappa = _residuals(inverse_rate, ratio, link.rate_bps, load)
        settled = (np.abs(chi) <= TOLERANCE) & (np.abs(kappa) <= TOLERANCE * load)
        if settled[load > 0].all() or problem.overdue():
            break
    return best


def newton_step(
    inverse_rate: Floats, ratio: Floats, rate_bps: Floats, load: Floats
) -> tuple[Floats, Floats]:
    """Return λ and β after the modified Newton step, with the first ζⁱ that gains enough."""
    chi, kappa = _residuals(inverse_rate, ratio, rate_bps, load)
    residual = chi @ chi + kappa @ kappa
    for backtracks in range(1, MAX_BACKTRACKS):
        step = NEWTON_DAMPING**backtracks
        new_inverse_rate = inverse_rate - step * chi / rate_bps
        new_ratio = ratio - step * kappa / rate_bps
        new_chi, new_kappa = _residuals(new_inverse_rate, new_ratio, rate_bps, load)
        new_residual = new_chi @ new_chi + new_kappa @ new_kappa
        if new_residual <= (1 - NEWTON_DECREASE * step) ** 2 * residual:
            return new_inverse_rate, new_ratio
    return inverse_rate, ratio


def _residuals(
    inverse_rate: Floats, ratio: Floats, rate_bps: Floats, load: Floats
) -> tuple[Floats, Floats]:
    """Return χ = λR − 1 and κ = βR − ϖℓ."""
    return inverse_rate * rate_bps - 1, ratio * rate_bps - load
