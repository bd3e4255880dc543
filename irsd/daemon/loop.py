"""The control loop."""

import logging
import time
from dataclasses import dataclass

from irsd.daemon.control import Control
from irsd.daemon.inbox import Arrival, Inbox
from irsd.daemon.probing.sounder import Sounder
from irsd.daemon.reload import Reloader
from irsd.daemon.sockets import Sockets
from irsd.daemon.steering import Steering
from irsd.daemon.telemetry.metrics import Metrics
from irsd.daemon.telemetry.systemd import Notifier
from irsd.surface.surface import Surface
from irsd.wire.inbound import BadMessage, Reading

log = logging.getLogger(__name__)

TICK_S = 0.05


@dataclass
class Signals:
    stop: bool = False
    reload: bool = False


@dataclass
class Loop:
    reloader: Reloader
    signals: Signals
    sockets: Sockets
    inbox: Inbox
    steering: Steering
    surface: Surface
    sounder: Sounder | None
    control: Control
    metrics: Metrics
    notifier: Notifier
    _idle: bool = False
    _is_safe: bool = False

    def run(self) -> None:
        while not self.signals.stop:
            self.sockets.wait(self.sounder.wait_s(TICK_S) if self.sounder else TICK_S)
            arrival = self.inbox.newest(self.steering.config.defaults, self._take_reading)
            if arrival is not None:
                self._serve(arrival)  # solve, quantize, push, publish
            self.sockets.follow_peers()
            if self.sounder is not None:
                self.sounder.step()
            self._watch_for_silence()
            self.control.answer(self._idle)
            self.inbox.refusal_log.flush()
            if self.signals.reload:
                self.signals.reload = False
                self.reloader.begin()
            self.reloader.step()
            if self.notifier.beat_is_due():
                self.notifier.beat(self.control.status_line())

    def _serve(self, arrival: Arrival) -> None:
        estimate = arrival.estimate
        try:
            if self.sounder is not None and self.sounder.active:
                cause = "a sounding round is under way, so no pattern lasts. Send it again later"
                raise estimate.refusal(cause)
            self.steering.serve(arrival)
        except BadMessage as refusal:
            self.inbox.refuse(refusal)

    def _take_reading(self, reading: Reading, received: float) -> None:
        if self.sounder is None:
            raise reading.refusal("this daemon has no [sounding] in its config")
        self.sounder.take(reading, received)
        if reading.probe is None:
            self.inbox.last_heard = received

    def _watch_for_silence(self) -> None:
        config, metrics = self.steering.config, self.metrics
        sounding = self.sounder is not None and self.sounder.active
        metrics.last_heard = max(metrics.last_heard, self.inbox.last_heard or 0)
        if sounding:
            metrics.last_heard = time.monotonic()
        # A radio that only answers probes is not expected to speak between rounds.
        expected = self.sounder is None or self.inbox.last_heard is not None
        idle = expected and time.monotonic() - metrics.last_heard > config.estimates.idle_after_s
        safe = config.safe_states if idle and not self.steering.held else None
        if idle and not self._idle:
            action = "holding the pattern" if safe is None else "setting the safe pattern"
            log.warning("no estimates for %g s: %s", config.estimates.idle_after_s, action)
        elif self._idle and not idle:
            log.info("estimates are coming")
        if safe is not None and not self._is_safe:
            self.surface.apply(safe, insist=True)
        self._idle, self._is_safe = idle, safe is not None
