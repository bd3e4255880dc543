"""Weighted ridge regression with a free intercept, factored once for every shrinkage."""

from collections.abc import Callable

import numpy as np

from irsd.model.values import Complexes, Floats, Ints

RANK_TOLERANCE = 1e-9

Smoother = Callable[[Complexes], Complexes]


class Ridge:
    """Fits `targets ≈ direct + reflections @ cascade`, for reflections [T, G].

    A shrinkage is the penalty on `‖cascade‖²` over the mean eigenvalue of the probes'
    Gram matrix: at 1, orthogonal probes give half of the least-squares answer.
    """

    def __init__(self, reflections: Complexes, weights: Floats | None = None) -> None:
        weights = np.ones(len(reflections)) if weights is None else weights
        self._weights: Floats = weights / weights.sum()
        self._mean = self._weights @ reflections
        centred = reflections - self._mean
        # A group with two states moves along one line. If all do, real arithmetic serves.
        turn = np.exp(-0.5j * np.angle((centred**2).sum(axis=0)))
        centred = centred * turn
        self.is_real = bool(np.abs(centred.imag).max() <= 1e-12 * np.abs(centred.real).max())
        if self.is_real:
            centred = centred.real.copy()
        gram = (centred.conj().T * self._weights) @ centred
        eigenvalues, vectors = np.linalg.eigh(gram)
        seen = eigenvalues > RANK_TOLERANCE * np.abs(reflections).max() ** 2
        self._unseen = vectors[:, ~seen]
        whitening = vectors[:, seen] / np.sqrt(eigenvalues[seen])
        self._to_cascade = turn[:, None] * whitening
        self.spectrum: Floats = eigenvalues[seen] / (eigenvalues[seen].mean() if seen.any() else 1)
        # Orthonormal under the weights.
        self.basis: Complexes = centred @ whitening
        self._analysis = np.ascontiguousarray(self.basis.conj().T * self._weights)

    def smoother(self, shrinkage: float) -> Smoother:
        """Return `smooth` for complex64 targets [T, ...], in single precision, for many calls."""
        dtype = np.float32 if self.is_real else np.complex64
        analysis = np.vstack([self._weights, self.filters(shrinkage)[:, None] * self._analysis])
        basis = np.column_stack([np.ones(len(self.basis)), self.basis])
        analysis, basis = analysis.astype(dtype), basis.astype(dtype)

        def smooth(targets: Complexes) -> Complexes:
            flat = np.ascontiguousarray(targets).reshape(len(targets), -1).view(dtype)
            fitted: Complexes = (basis @ (analysis @ flat)).view(np.complex64)
            return fitted.reshape(targets.shape)

        return smooth

    def unresolved(self) -> Ints:
        """Return the groups that the probes cannot tell from others, or from the direct path.

        Held-out error does not show these, since the held-out probes share the flaw.
        """
        return np.flatnonzero((np.abs(self._unseen) ** 2).sum(axis=1) > 1e-6)

    def scores(self, targets: Complexes) -> Complexes:
        scores: Complexes = self._analysis @ targets
        return scores

    def filters(self, shrinkage: float) -> Floats:
        return self.spectrum / (self.spectrum + shrinkage)

    def smooth(self, targets: Complexes, shrinkage: float) -> Complexes:
        """Return the fitted values [T, ·]."""
        scores = self.filters(shrinkage)[:, None] * self.scores(targets)
        fitted: Complexes = self._weights @ targets + self.basis @ scores
        return fitted

    def solve(self, targets: Complexes, shrinkage: float) -> tuple[Complexes, Complexes]:
        """Return the direct path [·] and the cascade [G, ·]."""
        cascade = self._to_cascade @ (self.filters(shrinkage)[:, None] * self.scores(targets))
        return self._weights @ targets - self._mean @ cascade, cascade

    def leverage(self, shrinkage: float) -> Floats:
        """Return how much each reading [T] weighs in its own fitted value."""
        spread: Floats = np.abs(self.basis) ** 2 @ self.filters(shrinkage)
        return self._weights * (1 + spread)
