"""Measures how far readings of the served pattern have moved since the round that chose it."""

import statistics
from collections import deque
from collections.abc import Sequence

import numpy as np

from irsd.model.values import Complexes, Floats
from irsd.sounding.probing import Observation
from irsd.sounding.readings import as_channel_matrix

# The drift is the median of so many readings, of which two may be outliers.
WINDOW = 5
# A cap, so that a gauge stays a number.
MAX_DRIFT_DB = 100.0
# A fit may miss the power under a beam by this much: 1 dB RMS, on the worse benches.
PREDICTION_TOLERANCE_DB = 2.0


class Drift:
    """The change in dB of the channel's gain, for the worst device that the pattern is for.

    With r a device's reference and h its new reading, that is |20·log10(|rᴴh| / ‖r‖²)|. So a
    common phase does not count. The reference is the mean of the `readings` that ended a round.
    """

    def __init__(self, readings: Sequence[Observation]) -> None:
        matrices = [_as_columns(seen) for seen in readings]
        aligned = [_in_phase_with(matrices[0], matrix) for matrix in matrices]
        self._reference = np.mean(aligned, axis=0)
        self._expected: Observation | None = None
        self._recent_db: deque[float] = deque(maxlen=WINDOW)

    @property
    def level_db(self) -> float | None:
        """The median of the latest changes, or None until there are enough."""
        if len(self._recent_db) < WINDOW:
            return None
        return statistics.median(self._recent_db)

    def expect(self, powers: Observation) -> None:
        """Compare with predicted powers from here on, for a pattern that no round has measured."""
        self._expected = powers

    def add(self, seen: Observation) -> None:
        """Take in a reading of the served pattern."""
        worst_db = float(self._changes_db(seen)[seen.counted].max(initial=0))
        self._recent_db.append(min(worst_db, MAX_DRIFT_DB))

    def forget(self) -> None:
        """Drop the readings so far, and keep the reference."""
        self._recent_db.clear()

    def _changes_db(self, seen: Observation) -> Floats:
        """Return each device's change [K]."""
        matrix = _as_columns(seen)
        devices = matrix.shape[-1]
        expected = self._expected
        if expected is not None and len(expected.values) == devices:
            return np.abs(seen.power_dbm - expected.power_dbm) - PREDICTION_TOLERANCE_DB
        if expected is None and matrix.shape == self._reference.shape:
            usual = (np.abs(self._reference) ** 2).sum(axis=0)
            found = np.abs((self._reference.conj() * matrix).sum(axis=0))
            return np.asarray(20 * np.abs(np.log10(found + 1e-300) - np.log10(usual + 1e-300)))
        return np.full(devices, MAX_DRIFT_DB)  # a device has come or gone


def _as_columns(seen: Observation) -> Complexes:
    """Return a reading with one column for each device.

    Of a wideband reading it keeps only the magnitudes, since each may have a delay of its own.
    """
    matrix = as_channel_matrix(seen.values, seen.cell)
    if matrix.ndim == 2:
        return matrix
    return np.abs(matrix).reshape(-1, matrix.shape[-1]) + 0j


def _in_phase_with(reference: Complexes, matrix: Complexes) -> Complexes:
    """Return the matrix with each column turned to the phase of the reference's."""
    phases = np.angle((reference.conj() * matrix).sum(axis=0))
    return np.asarray(matrix * np.exp(-1j * phases))
