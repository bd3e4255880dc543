"""How a base station's choice of rate follows a phone's SNR. No I/O.

Each kind keeps the SNR that the base station *believes*. It learns only from what the phone sends.
"""

import math
from abc import ABC, abstractmethod

# Nothing gets through at a rate that was chosen for an SNR so far above the true one.
FAILS_ABOVE_DB = 6.0


class Adaptation(ABC):
    """One phone's rate adaptation. It starts from the phone's SNR of that moment."""

    def __init__(self, snr_db: float) -> None:
        self._believed_db = snr_db

    @abstractmethod
    def live(self, seconds: float, snr_db: float, is_sending: bool) -> None:
        """Let that much time pass."""

    def usable_db(self, snr_db: float) -> float:
        """Return the SNR whose rate the phone gets now, or minus infinity if nothing arrives."""
        if self._believed_db > snr_db + FAILS_ABOVE_DB:
            return -math.inf
        return min(self._believed_db, snr_db)


class Quick(Adaptation):
    """srsRAN's: an average of the SNR, less an outer loop's offset that grows with lost blocks.

    The constants are fitted to srsRAN 4G's goodput after steps of the SNR.
    """

    RISES_IN_S = 0.014  # time constants
    FALLS_IN_S = 0.08
    LOSSY_UNDER_DB = -3.0  # where even the lowest rate loses half of its blocks
    MOST_OFFSET_DB = 7.5
    OFFSET_GROWS_DB_PER_S = 8.0
    OFFSET_FADES_DB_PER_S = 1.0

    def __init__(self, snr_db: float) -> None:
        super().__init__(snr_db)
        self._offset_db = 0.0

    def live(self, seconds: float, snr_db: float, is_sending: bool) -> None:
        if not is_sending:
            return
        gap_db = snr_db - self._believed_db
        time_constant_s = self.RISES_IN_S if gap_db > 0 else self.FALLS_IN_S
        self._believed_db = snr_db - gap_db * math.exp(-seconds / time_constant_s)
        if snr_db < self.LOSSY_UNDER_DB:
            grown_db = self._offset_db + self.OFFSET_GROWS_DB_PER_S * seconds
            self._offset_db = min(grown_db, self.MOST_OFFSET_DB)
        else:
            self._offset_db = max(self._offset_db - self.OFFSET_FADES_DB_PER_S * seconds, 0.0)

    def usable_db(self, snr_db: float) -> float:
        return super().usable_db(snr_db) - self._offset_db


class Slow(Adaptation):
    """OpenAirInterface's, from its source: one step of the modulation in each period.

    It steps down while the phone is idle, so a phone needs over a second to use a strong beam.
    """

    PERIOD_S = 0.1
    STEP_DB = 1.0
    LEAST_BUSY_S = 0.004  # of a period, or else the phone was idle in it
    IDLE_DB = 3.0  # where an idle phone ends up

    def __init__(self, snr_db: float) -> None:
        super().__init__(min(snr_db, self.IDLE_DB))
        self._elapsed_s = 0.0
        self._busy_s = 0.0

    def live(self, seconds: float, snr_db: float, is_sending: bool) -> None:
        self._elapsed_s += seconds
        self._busy_s += seconds * is_sending
        while self._elapsed_s >= self.PERIOD_S:
            aim_db = snr_db if self._busy_s >= self.LEAST_BUSY_S else min(snr_db, self.IDLE_DB)
            self._believed_db += min(max(aim_db - self._believed_db, -self.STEP_DB), self.STEP_DB)
            self._elapsed_s -= self.PERIOD_S
            self._busy_s = 0.0


ADAPTATIONS: dict[str, type[Quick | Slow]] = {"srsran": Quick, "oai": Slow}
