"""When the radio was last heard, which tells the intent of silence and of its end."""

import logging
import time

from irsd.config import Config
from irsd.daemon.intent import Intent

log = logging.getLogger(__name__)


class Hearing:
    """Only what the daemon acts on is heard: a refused message changes nothing."""

    def __init__(self, config: Config, intent: Intent) -> None:
        self.spoke_at: float | None = None  # unasked: with an estimate or a plain reading
        self._heard_at = time.monotonic()
        self._intent, self._settings = intent, config.estimates
        # A radio that only answers probes is not expected to speak between rounds.
        self._always_expected = config.sounding is None
        self._tracks = config.sounding is not None and config.sounding.track
        self._patience_s = self._settings.idle_after_s
        if config.sounding is not None and self._tracks:  # one slow probe is no silence
            self._patience_s = config.sounding.settle_s + max(self._patience_s, config.patience_s)

    @property
    def quiet_s(self) -> float:
        return time.monotonic() - self._heard_at

    def begin(self) -> None:
        """Count silence from now, when the daemon starts to listen."""
        self._heard_at = time.monotonic()

    def heard(self, *, asked: bool = False) -> None:
        self._heard_at = time.monotonic()
        if not asked:
            self.spoke_at = self._heard_at
        if self._intent.silent:
            log.info("the radio is heard again")
            self._intent.heard()

    def listen(self, boards_are_up: bool) -> None:
        expected = self._always_expected or self.spoke_at is not None
        if self._tracks and not expected and (self._intent.mode == "held" or not boards_are_up):
            self._heard_at = time.monotonic()  # nothing is asked of it
        if (
            (expected or self._tracks)
            and not self._intent.silent
            and self.quiet_s > self._patience_s
        ):
            self._intent.silence()
            safe = self._settings.safe_pattern is not None and self._intent.mode == "idle"
            action = "setting the safe pattern" if safe else "the pattern stays on"
            awaited = "estimates" if self._always_expected else "readings"
            log.warning("no %s for %g s: %s", awaited, self._patience_s, action)
