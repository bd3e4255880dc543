"""Weighted ridge regression with a free intercept, factored once for every shrinkage."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigh

from irsd.model.values import Complexes, Floats, Ints

DOUBLE_RANK_TOLERANCE = 1e-9  # an eigenvalue's rounding in double precision
SINGLE_RANK_TOLERANCE = 3e-5  # and in single precision
UNSEEN_SHARE = 0.3  # of a pattern's norm: with more outside the probes' span, nothing is known
CHUNK = 2048  # readings at a time: a limit on memory
SINGLE_PRECISION_ENTRIES = 2**22  # T·G, from which single precision saves memory that matters

Smoother = Callable[[Complexes], Complexes]


class Ridge:
    """Fits `targets ≈ direct + reflections @ cascade`, for T probes of G groups, and M outputs.

    A shrinkage is the penalty on `‖cascade‖²` over the mean eigenvalue of the probes'
    Gram matrix: at 1, orthogonal probes give half of the least-squares answer.

    `spectrum` [R] holds that matrix's nonzero eigenvalues, over their mean. `is_real` says that
    the probes are real, or can be rotated to be, as those of two-state elements can.
    """

    def __init__(self, reflections: Complexes, weights: Floats | None = None) -> None:
        if weights is None:
            weights = np.ones(len(reflections))
        self._weights: Floats = weights / weights.sum()
        self._reflections = reflections
        self._chunks = [slice(first, first + CHUNK) for first in range(0, len(weights), CHUNK)]
        self._mean = sum(self._weights[rows] @ reflections[rows] for rows in self._chunks)
        peak = float(np.abs(reflections).max())

        self._rotation = np.ones(reflections.shape[1])
        self.is_real = True
        if np.iscomplexobj(reflections):
            self._rotate_toward_real(tolerance=1e-6 * peak)

        is_large = reflections.size > SINGLE_PRECISION_ENTRIES
        precision = np.float32 if is_large else np.float64
        self._dtype = np.result_type(precision, 1 if self.is_real else 1j)
        rank_tolerance = SINGLE_RANK_TOLERANCE if is_large else DOUBLE_RANK_TOLERANCE

        eigenvalues, vectors = eigh(self._gram_matrix(), driver="evd", check_finite=False)
        is_spanned = eigenvalues > rank_tolerance * peak**2
        eigenvalues = eigenvalues[is_spanned]
        self._null_space = vectors[:, ~is_spanned]
        self._whitening = vectors[:, is_spanned] / np.sqrt(eigenvalues)
        self.spectrum: Floats = eigenvalues / (eigenvalues.mean() if is_spanned.any() else 1)

    def _rotate_toward_real(self, tolerance: float) -> None:
        """Rotate each group onto the real axis: one with two states moves along a line."""
        squares = sum(
            ((self._reflections[rows] - self._mean) ** 2).sum(axis=0) for rows in self._chunks
        )
        self._rotation = np.exp(-0.5j * np.angle(squares))
        self.is_real = all(
            np.abs(self._rotated(rows).imag).max() <= tolerance for rows in self._chunks
        )

    def _rotated(self, rows: slice) -> Any:
        return (self._reflections[rows] - self._mean) * self._rotation

    def _centred(self, rows: slice) -> Any:
        """Return a copy of some probes, less their mean, in the type that the fit works in."""
        if not np.iscomplexobj(self._reflections):
            return self._reflections[rows] - np.asarray(self._mean, self._dtype)
        rotated = self._rotated(rows)
        return (rotated.real if self.is_real else rotated).astype(self._dtype)

    def _gram_matrix(self) -> Any:
        """Return XᴴWX [G, G], for the centred probes X and the weights W."""
        gram: Any = 0
        for rows in self._chunks:
            weighted = self._centred(rows)
            weighted *= np.sqrt(self._weights[rows, None]).astype(weighted.real.dtype)
            adjoint = weighted.T if self.is_real else weighted.conj().T
            gram = gram + adjoint @ weighted
        return gram

    @cached_property
    def basis(self) -> Complexes:
        """A basis [T, R] of the centred probes' span, orthonormal under the weights."""
        basis = np.empty((len(self._weights), len(self.spectrum)), self._dtype)
        for rows in self._chunks:
            basis[rows] = self._centred(rows) @ self._whitening
        return basis

    def smoother(self, shrinkage: float) -> Smoother:
        """Return `smooth` for complex64 targets [T, ...], in single precision, for many calls."""
        basis = self.basis.astype(np.float32 if self.is_real else np.complex64, copy=False)
        weights = self._weights.astype(np.float32)[:, None]
        filters = self.filters(shrinkage).astype(np.float32)[:, None]

        def smooth(targets: Complexes) -> Complexes:
            weighted = weights * targets.reshape(len(targets), -1)
            scores = filters * times(basis.T, weighted.conj()).conj()
            return np.asarray(weighted.sum(axis=0) + times(basis, scores)).reshape(targets.shape)

        return smooth

    def unresolved(self) -> Ints:
        """Return the groups that the probes cannot tell from others, or from the direct path.

        Held-out error does not show these, since the held-out probes share the flaw.
        """
        return np.flatnonzero((np.abs(self._null_space) ** 2).sum(axis=1) > 1e-5)

    def scores(self, targets: Complexes) -> Complexes:
        """Return the coordinates [R, M] of targets [T, M] in `basis`."""
        scores: Complexes = times(self.basis.T, self._weights[:, None] * targets.conj()).conj()
        return scores

    def filters(self, shrinkage: float) -> Floats:
        """Return the factor [R] by which a shrinkage scales each coordinate."""
        return self.spectrum / (self.spectrum + shrinkage)

    def smooth(self, targets: Complexes, shrinkage: float) -> Complexes:
        """Return the fitted values [T, M]."""
        scores = self.filters(shrinkage)[:, None] * self.scores(targets)
        fitted: Complexes = self._weights @ targets + times(self.basis, scores)
        return fitted

    def solve(self, targets: Complexes, shrinkage: float) -> tuple[Complexes, Complexes]:
        """Return the direct path [M] and the cascade [G, M]."""
        scores = self.filters(shrinkage)[:, None] * self.scores(targets)
        cascade = self._rotation[:, None] * times(self._whitening, scores)
        direct = self._weights @ targets - self._mean @ cascade
        return direct, cascade

    def leverage_at(self, reflection: Complexes) -> float:
        """Return the variance of a linear fit's prediction for a pattern, over one reading's."""
        centred = (reflection - self._mean) * self._rotation
        if np.linalg.norm(centred @ self._null_space) > UNSEEN_SHARE * np.linalg.norm(centred):
            return np.inf
        return float(np.sum(np.abs(centred @ self._whitening) ** 2) / len(self._weights))

    def leverage(self, shrinkage: float) -> Floats:
        """Return how much each reading [T] weighs in its own fitted value."""
        spread: Floats = np.abs(self.basis) ** 2 @ self.filters(shrinkage)
        return self._weights * (1 + spread)


def times(matrix: Any, values: Any) -> Complexes:
    """Return `matrix @ values` in the matrix's precision, so that a large one is never copied.

    A real matrix multiplies the real and imaginary parts as columns side by side.
    """
    complex_type = np.result_type(matrix.dtype, np.complex64)
    columns = np.ascontiguousarray(values, complex_type).view(matrix.dtype)
    return np.asarray(matrix @ columns).view(complex_type)
