"""Bayesian linear regression with more unknowns than readings, solved in its dual form.

Only a matrix [T, T] is inverted. Shapes: T readings, W columns, D outputs.
"""

import numpy as np

from irsd.model.values import Complexes, Floats

INTERCEPT_VARIANCE = 1e3  # over the targets' power: a prior that says nothing
# The intercept's variance at right angles to its last value. Amplitudes hardly show that part,
# and a strong direct path would otherwise spin. Tuned.
TURN_VARIANCE = 2.0
JITTER = 1e-4  # added to the noise, so that single precision can invert
PRIOR_READINGS = 16  # a learnt variance holds against its data as firmly as so many; tuned
MAX_STEP = 1.6  # the factor by which it may move in one step; tuned


class Regression:
    """The posterior of `targets = turn · (intercept + columns @ gains + rest) + noise`.

    All unknowns are complex Gaussians. `variances` [W] are the gains', `diffuse` [T, T] is the
    covariance of the rest, `noise` [T] holds variances, and `turn` [T] known phase factors.
    Real targets are the real part of the model.

    With C the targets' covariance, `inverse` is C⁻¹, `dual` [T, D] is C⁻¹ · targets, and the
    gains' posterior mean is `variances · scores` [W, D].
    """

    def __init__(
        self,
        columns: Complexes,
        variances: Floats,
        diffuse: Complexes,
        turn: Complexes,
        noise: Floats,
        targets: Complexes | Floats,
        last_intercept: complex,
    ) -> None:
        self.is_real = not np.iscomplexobj(targets)
        self.noise = noise + JITTER
        self.turn = turn
        # A real part has half the power of the complex value that the variances describe.
        self._power_factor = 2 if self.is_real else 1
        self._columns = columns * turn[:, None].astype(np.complex64)
        turns = np.outer(turn, turn.conj())
        self._diffuse = diffuse * turns

        # The intercept's prior has one variance along its last value, and another across it.
        variance_along = INTERCEPT_VARIANCE * max(float(np.mean(np.abs(targets) ** 2)), 1)
        variance_across = TURN_VARIANCE if self.is_real else variance_along
        last_phase = np.exp(1j * np.angle(last_intercept))
        intercept_column = turn * last_phase
        intercept_covariance = (
            variance_along * intercept_column.real - 1j * variance_across * intercept_column.imag
        )

        scaled = self._columns * np.sqrt(variances, dtype=np.float32)
        self._kernel = (
            scaled @ scaled.conj().T
            + self._diffuse
            + np.outer(intercept_column, intercept_covariance)
        )
        covariance = self._kernel.real if self.is_real else self._kernel
        self.inverse = np.linalg.inv(covariance + np.diag(self.noise))
        self.dual = self.inverse @ targets
        self._diagonal: Floats = self.inverse.diagonal().real
        self._energy: Floats = self._power_factor * np.mean(np.abs(self.dual) ** 2, axis=1)
        self.scores = (self.dual.T.conj().astype(np.complex64) @ self._columns).conj().T
        self.intercept = last_phase * (intercept_covariance @ self.dual)

    def precisions(self) -> Floats:
        """Return cᴴ·C⁻¹·c [W] for each column c: how much the readings say of its gain."""
        if self.is_real:
            parts = self._columns.view(np.float32)  # real and imaginary, side by side
            both = np.einsum("tg,tg->g", parts, self.inverse.astype(np.float32) @ parts)
            return np.asarray(np.maximum((both[::2] + both[1::2]) / 2, 1e-9))
        mixed = self.inverse.astype(np.complex64) @ self._columns
        return np.asarray(np.maximum(np.einsum("tg,tg->g", self._columns.conj(), mixed).real, 1e-9))

    def left_out(self) -> Complexes:
        """Return each reading [T, D], before its turn, as all the others predict it."""
        self_weight = np.einsum("ts,st->t", self._kernel, self.inverse) / self._diagonal
        predicted = self._kernel @ self.dual - self_weight[:, None] * self.dual
        return np.asarray(self.turn.conj()[:, None] * predicted)

    def left_out_errors(self) -> tuple[Floats, Floats]:
        """Return the squared errors [T] of those predictions, and what the model expects."""
        return self._energy / self._diagonal**2, 1 / self._diagonal

    def diffuse_factor(self) -> float:
        """Return the factor by which the readings ask to scale the rest's covariance."""
        found = np.vdot(self.dual, self._diffuse @ self.dual).real / self.dual.shape[1]
        expected = np.vdot(self._diffuse, self.inverse).real
        return _update_factor(self._power_factor * found, expected)

    def noise_factor(self, part: Floats) -> float:
        """Return the factor by which the readings ask to scale a part [T] of the noise."""
        return _update_factor(float(self._energy @ part), float(self._diagonal @ part))


def _update_factor(found: float, expected: float) -> float:
    """Return how a variance should change: a damped fixed point of the marginal likelihood."""
    ratio = (found + PRIOR_READINGS / 2) / (expected + PRIOR_READINGS / 2)
    return float(np.clip(ratio**0.7, 1 / MAX_STEP, MAX_STEP))
