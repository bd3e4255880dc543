"""Notices when the radio falls silent and when it is heard again, and tells the intent."""

import logging
import time

from irsd.config import Config
from irsd.daemon.intent import Intent

log = logging.getLogger(__name__)


class RadioWatchdog:
    """Only what the daemon acts on counts as heard, since a refused message changes nothing."""

    def __init__(self, config: Config, intent: Intent) -> None:
        # When the radio last spoke unasked: with an estimate, or with a plain reading.
        self.spoke_at: float | None = None
        self._heard_at = time.monotonic()
        self._intent = intent
        self._has_safe_pattern = config.estimates.safe_pattern is not None
        self._has_sounding = config.sounding is not None
        self._tracks = config.sounding is not None and config.sounding.track
        self._patience_s = config.estimates.idle_after_s
        if config.sounding is not None and self._tracks:
            # One slow probe is no silence.
            self._patience_s = config.sounding.settle_s + max(self._patience_s, config.patience_s)

    @property
    def quiet_s(self) -> float:
        """The time since the radio was last heard."""
        return time.monotonic() - self._heard_at

    def start(self) -> None:
        """Count silence from now, when the daemon begins to listen."""
        self._heard_at = time.monotonic()

    def heard(self, *, was_asked: bool = False) -> None:
        """Take note of a message. It `was_asked` for if it answers a probe."""
        self._heard_at = time.monotonic()
        if not was_asked:
            self.spoke_at = self._heard_at
        if self._intent.silent:
            log.info("the radio is heard again")
            self._intent.heard()

    def step(self, are_boards_up: bool) -> None:
        """Declare the radio silent, if it should have spoken by now."""
        # A radio that only answers probes is not expected to speak between rounds.
        speaks_unasked = not self._has_sounding or self.spoke_at is not None
        if not speaks_unasked:
            if not self._tracks:
                return
            if self._intent.mode == "held" or not are_boards_up:
                self._heard_at = time.monotonic()  # the tracker asks nothing of it
        if self._intent.silent or self.quiet_s <= self._patience_s:
            return

        self._intent.silence()
        action = "the pattern stays on"
        if self._has_safe_pattern and self._intent.mode == "idle":
            action = "setting the safe pattern"
        awaited = "readings" if self._has_sounding else "estimates"
        log.warning("no %s for %g s: %s", awaited, self._patience_s, action)
