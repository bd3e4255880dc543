"""Weighted ridge regression with a free intercept, factored once for every shrinkage."""

import numpy as np

from irsd.model.values import Complexes, Floats, Ints

RANK_TOLERANCE = 1e-9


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
        gram = (centred.conj().T * self._weights) @ centred
        eigenvalues, vectors = np.linalg.eigh(gram)
        seen = eigenvalues > RANK_TOLERANCE * np.abs(reflections).max() ** 2
        self._unseen = vectors[:, ~seen]
        self._to_cascade = vectors[:, seen] / np.sqrt(eigenvalues[seen])
        self.spectrum: Floats = eigenvalues[seen] / (eigenvalues[seen].mean() if seen.any() else 1)
        # Orthonormal under the weights.
        self.basis: Complexes = centred @ self._to_cascade
        self._analysis = np.ascontiguousarray(self.basis.conj().T * self._weights)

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
