"""How far readings of the served pattern have moved from those that ended the last round."""

import statistics
from collections import deque
from collections.abc import Sequence

import numpy as np

from irsd.model.values import Complexes
from irsd.sounding.probing import Observation
from irsd.sounding.readings import as_channel_matrix

WINDOW = 5  # readings, of which two may be wild
MAX_DRIFT_DB = 100.0  # so that a gauge stays a number
PREDICTION_DB = 2.0  # by which a fit may miss the power under a beam: 1 dB RMS, on worse benches


class Drift:
    """The change, in dB, of the gain along each device's reference, for the worst that has a task.

    A common phase does not count. It is a median, so one outlier starts no round.
    """

    def __init__(self, readings: Sequence[Observation]) -> None:
        self._expected: Observation | None = None
        matrices = list(map(_stacked, readings))
        first = matrices[0]
        aligned = [m * np.exp(-1j * np.angle((first.conj() * m).sum(axis=0))) for m in matrices]
        self._reference = np.mean(aligned, axis=0)
        self._recent: deque[float] = deque(maxlen=WINDOW)

    @property
    def level_db(self) -> float | None:
        return statistics.median(self._recent) if len(self._recent) == WINDOW else None

    def expect(self, powers: Observation) -> None:
        """Another pattern serves, which was not measured. Compare with what is predicted of it."""
        self._expected = powers

    def add(self, seen: Observation) -> None:
        matrix, expected = _stacked(seen), self._expected
        if expected is not None and len(expected.values) == matrix.shape[-1]:
            change_db = np.abs(seen.power_dbm - expected.power_dbm) - PREDICTION_DB
        elif expected is None and matrix.shape == self._reference.shape:
            usual = (np.abs(self._reference) ** 2).sum(axis=0)
            found = np.abs((self._reference.conj() * matrix).sum(axis=0))
            change_db = 20 * np.abs(np.log10(found + 1e-300) - np.log10(usual + 1e-300))
        else:  # a device has come or gone
            change_db = np.full(matrix.shape[-1], MAX_DRIFT_DB)
        self._recent.append(min(float(change_db[seen.counted].max(initial=0)), MAX_DRIFT_DB))

    def forget(self) -> None:
        self._recent.clear()


def _stacked(seen: Observation) -> Complexes:
    """Of a wideband reading take the sizes alone, since each may have its own delay."""
    matrix = as_channel_matrix(seen.values, seen.cell)
    return matrix if matrix.ndim == 2 else np.abs(matrix).reshape(-1, matrix.shape[-1]) + 0j
