"""The phases φ [N] with the least weighted mean squared error (MSE), for a fixed detector.

This is the phase step of Algorithm 3 in Bai et al.: their Problem P2-E7, solved by
majorization-minimization.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from irsd.model.values import Complexes, Floats

MAX_STEPS = 100  # of one minimization
TOLERANCE = 1e-4  # it stops once a step saves less than this share of the MSE
EXACT_EIGENVALUE_RANK = 64  # above this rank, the largest eigenvalue is only estimated
POWER_STEPS = 12  # of the power iteration that estimates it


@dataclass(frozen=True)
class WeightedMse:
    """The weighted MSE Σ Υₖeₖ as a function of φ: `‖factor @ φ + offset‖² + floor`.

    The paper's Ψ = A ⊙ Bᵀ is factorᴴ·factor, and its v* is factorᴴ·offset. The factor
    has min(M, K)·K rows for each subcarrier, so Ψ itself is never formed.
    """

    factor: Complexes
    offset: Complexes
    floor: float

    @classmethod
    def of(
        cls, h_d: Complexes, cascade: Complexes, scale: float, detector: Complexes, weights: Floats
    ) -> "WeightedMse":
        """Expand `‖√Υ (WᴴH − I)‖² + ‖W √Υ‖²`, where H is the channel times `scale`."""
        root_weights = np.sqrt(weights)
        weighted = root_weights[..., None] * detector.conj().mT
        basis, triangle = np.linalg.qr(weighted)
        target = basis.conj().mT * root_weights[..., None, :]
        factor = (scale * triangle) @ cascade.reshape(*h_d.shape[:-1], -1)
        floor = _squared_norm(weighted) + max(weights.sum() - _squared_norm(target), 0.0)
        offset = scale * triangle @ h_d - target
        return cls(factor.reshape(-1, cascade.shape[-1]), offset.ravel(), floor)

    def adjoint(self, residual: Complexes) -> Complexes:
        """Return `factorᴴ @ residual` [N], with no copy of the factor made."""
        return (residual.conj() @ self.factor).conj()

    def largest_eigenvalue(self, overdue: Callable[[], bool]) -> float:
        """Return λ_max of Ψ, from the small side of its factor."""
        rank = len(self.factor)
        if rank <= EXACT_EIGENVALUE_RANK:
            return float(np.linalg.eigvalsh(self.factor @ self.factor.conj().T)[-1])
        # One exact eigenvalue would take longer than a deadline allows. An estimate that
        # is too low shows as a step uphill, which the caller corrects.
        vector: Complexes = np.full(rank, rank**-0.5, complex)
        estimate = 0.0
        for _ in range(POWER_STEPS):
            vector = self.factor @ self.adjoint(vector)
            estimate = _squared_norm(vector) ** 0.5
            if estimate == 0 or overdue():
                break
            vector /= estimate
        return 1.1 * estimate


def minimize_weighted_mse(
    mse: WeightedMse, phases: Complexes, overdue: Callable[[], bool]
) -> Complexes:
    """Repeat `φ ← exp(j·arg((λ_max·I − Ψ)φ − v*))` from unit reflections [N].

    The paper's stop divides by f(φ), which is negative. This one divides by the
    weighted MSE, which differs from f by a constant and is positive.
    """
    eigenvalue = mse.largest_eigenvalue(overdue)
    residual = mse.factor @ phases + mse.offset
    value = _squared_norm(residual) + mse.floor
    for _ in range(MAX_STEPS):
        if overdue():
            break
        new_phases = np.exp(1j * np.angle(eigenvalue * phases - mse.adjoint(residual)))
        new_residual = mse.factor @ new_phases + mse.offset
        gain = value - (_squared_norm(new_residual) + mse.floor)
        if gain < -TOLERANCE * value:
            eigenvalue *= 2  # a step uphill: the estimate was too low
            continue
        phases = new_phases
        residual = new_residual
        value -= gain
        if gain <= TOLERANCE * value:
            break
    return phases


def _squared_norm(array: Complexes) -> float:
    return float(np.vdot(array, array).real)
