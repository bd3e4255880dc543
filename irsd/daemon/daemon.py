"""`Daemon`: owns the config and the parts, and runs the loop that gives each its turn."""

import gc
import logging
import time
from concurrent.futures import wait
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from irsd.background import in_background
from irsd.config import Config, load_config
from irsd.daemon.control import Control
from irsd.daemon.inbox import Inbox
from irsd.daemon.intent import Intent
from irsd.daemon.offloading import Offloading
from irsd.daemon.redirect import Redirect
from irsd.daemon.refusals import Declined
from irsd.daemon.reload import Reloader
from irsd.daemon.sockets import Sockets
from irsd.daemon.steering import Steering
from irsd.daemon.telemetry import status
from irsd.daemon.telemetry.metrics import Metrics
from irsd.daemon.telemetry.metrics_server import MetricsServer
from irsd.daemon.telemetry.recorder import Recorder
from irsd.daemon.telemetry.systemd import Notifier
from irsd.daemon.telemetry.tasks import TaskLog
from irsd.daemon.validity import DecisionValidity
from irsd.daemon.warmup import Warmup
from irsd.daemon.watchdog import RadioWatchdog
from irsd.surface.surface import Surface
from irsd.throttle import Throttle

if TYPE_CHECKING:
    from irsd.daemon.probing.sounder import Sounder

log = logging.getLogger(__name__)

TICK_S = 0.05  # the longest that the loop sleeps


@dataclass
class Signals:
    """What the process has been asked to do. A signal's handler sets these."""

    stop: bool = False
    reload: bool = False


class Daemon:
    """The daemon's parts. Each is given this object, and finds the others and the config here.

    Making one binds the sockets and starts the panels' threads. `close` undoes that.
    """

    def __init__(self, config_path: Path) -> None:
        self.config_path = config_path
        self.config = config = _load(config_path)  # replaced by each reload
        self.started_at = time.monotonic()
        self.refusal_log = Throttle(log, "refusals", burst=5, window_s=60)
        self.notifier = Notifier()
        self.metrics = Metrics(self)
        self.surface = Surface(config)
        self.intent = Intent(config.elements, config.safe_states)
        self.watchdog = RadioWatchdog(config, self.intent)

        with ExitStack() as stack:
            # Addresses first: a second daemon must fail before it touches a board or a file.
            self.sockets = Sockets(config.sockets, self.metrics.count_dropped_peer)
            stack.callback(self.sockets.close)
            self._metrics_server = MetricsServer(config.metrics.listen, self.metrics.registry)
            stack.callback(self._metrics_server.close)
            self.recorder: Recorder | None = None
            if config.recording is not None:
                self.recorder = Recorder(config.recording, self.metrics)
                stack.callback(self.recorder.close)
            stack.callback(self.surface.stop)
            self.surface.start()
            self.warmup = stack.enter_context(closing(Warmup()))

            self.validity = DecisionValidity(self)
            self.inbox = Inbox(self)
            self.steering = Steering(self)
            self.offloading = Offloading()
            self.redirect = Redirect(self)
            self.tasks = TaskLog(self.sockets, self.metrics, self.recorder)
            self.control = Control(self)
            self._reloader = Reloader(self)
            self.sounder: Sounder | None = None
            if config.sounding is not None:
                from irsd.daemon.probing import sounder  # SciPy takes half a second to load

                self.sounder = stack.enter_context(closing(sounder.Sounder(self)))
            self.close = stack.pop_all().close

    def load_solver(self, signals: Signals) -> bool:
        """Load the solver, and tell whether that ended before a signal to stop came."""
        self.notifier.send(STATUS="warming the solver")
        loading = in_background(lambda: self.warmup.prepare(self.config.solver))
        while not signals.stop:
            if wait([loading], timeout=TICK_S).done:
                loading.result()
                return True
        return False

    def run(self, signals: Signals, hold: bool) -> None:
        """Serve until `signals.stop`. With `hold`, start with the boards' pattern held."""
        gc.freeze()  # or each full collection would walk all that the imports have made
        self.surface.await_first_contact()
        if hold:
            self.intent.hold(self.surface.present())
            log.info("holding the pattern")
        self._metrics_server.start()
        config = self.config
        log.info("ready: %d elements, estimates on %s", config.elements, config.sockets.estimates)
        self.notifier.send(READY="1", STATUS=status.status_line(self))
        self.watchdog.start()
        self.note_event("start", "under a hold" if hold else "")

        while not signals.stop:
            self._serve_once()
            if signals.reload:
                signals.reload = False
                self._reloader.begin()
            self._keep_house()
        self.notifier.send(STOPPING="1")

    def note_event(self, event: str, cause: str) -> None:
        """Put an event into the recording, if there is one."""
        if self.recorder is not None:
            self.recorder.note_event(event, cause)

    def _serve_once(self) -> None:
        """Wait for something to do, and let each part do its share of it."""
        self.sockets.wait(TICK_S if self.sounder is None else self.sounder.wait_s(TICK_S))
        arrival = self.inbox.drain()
        if arrival is not None:
            try:
                self.steering.serve(arrival)
            except Declined as declined:
                self.inbox.refuse(arrival.estimate.refusal(str(declined)), declined.code)
        self.sockets.follow_peers()
        if self.sounder is not None:
            self.sounder.step()
        self.redirect.step()
        self.watchdog.step(all(panel.held().up for panel in self.surface.panels))
        self.surface.converge(self.intent.pattern)
        self.control.answer()

    def _keep_house(self) -> None:
        self.validity.review()
        if self.recorder is not None:
            tracker_state = None if self.sounder is None else self.sounder.tracker_state
            is_current = self.validity.current is not None
            self.recorder.note_mode(self.intent.mode, is_current, tracker_state)
            self.recorder.note_faults(status.faults(self))
            self.recorder.tick()
        self.refusal_log.flush()
        if (reloaded := self._reloader.take_config()) is not None:
            self.config = reloaded
        if self.notifier.is_beat_due():
            self.notifier.beat(status.status_line(self))


def _load(path: Path) -> Config:
    config = load_config(path)
    config.check_for_daemon()
    for warning in config.warnings():
        log.warning("%s", warning)
    if config.stored is not None:
        config.stored.reflections(config.codebook)  # or the first estimate would wait for them
    return config
