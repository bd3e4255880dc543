"""A phone that gives up its link under a weak pattern, and attaches again. No I/O.

    ATTACHED ──weak for a while──▶ DROPPED ──strong enough for a while──▶ ATTACHED, with a new RNTI
                                      ▲ └──────now and then──▶ REJECTED, with a new RNTI too
                                      └────────────────────────────┘

The figures follow srsRAN 4G, on a downlink that is 10 dB stronger than the uplink.
"""

import random
from enum import Enum, auto

# srsUE is out of sync once its downlink is under 3 dB, and it gives up after two timers of 200 ms.
DROP_SNR_DB = -9.0
DROP_AFTER_S = 0.4
# Its first messages have no rate adaptation to help them.
ATTACH_SNR_DB = -3.0
ATTACH_AFTER_S = 1.0
# This share of attempts is rejected, after the base station has reported them for so long.
REJECTED_SHARE = 0.3
REJECTED_FOR_S = 0.3
# `live` takes spans of up to about this, since it makes one transition at most.
PHONE_STEP_S = 0.05


class Attachment(Enum):
    ATTACHED = auto()
    DROPPED = auto()
    REJECTED = auto()


class Phone:
    """`attempts` counts its attempts to attach again. Each one has an RNTI of its own."""

    def __init__(self, seed: int) -> None:
        self.state = Attachment.ATTACHED
        self.attempts = 0
        self._generator = random.Random(seed)
        self._timer_s = 0.0  # for how long the way out of this state has been open

    @property
    def is_attached(self) -> bool:
        return self.state is Attachment.ATTACHED

    def live(self, seconds: float, snr_db: float) -> None:
        """Spend that long at an uplink SNR."""
        match self.state:
            case Attachment.ATTACHED:
                if self._has_lasted(snr_db < DROP_SNR_DB, seconds, DROP_AFTER_S):
                    self.state = Attachment.DROPPED
            case Attachment.DROPPED:
                if self._has_lasted(snr_db >= ATTACH_SNR_DB, seconds, ATTACH_AFTER_S):
                    self.attempts += 1
                    is_rejected = self._generator.random() < REJECTED_SHARE
                    self.state = Attachment.REJECTED if is_rejected else Attachment.ATTACHED
            case Attachment.REJECTED:
                if self._has_lasted(True, seconds, REJECTED_FOR_S):
                    self.state = Attachment.DROPPED

    def _has_lasted(self, holds: bool, seconds: float, needed_s: float) -> bool:
        self._timer_s = self._timer_s + seconds if holds else 0.0
        if self._timer_s < needed_s:
            return False
        self._timer_s = 0.0
        return True
