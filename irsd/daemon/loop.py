"""The control loop: inbox, solve or fit, intent, surface, publish."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from irsd.daemon.control import Control
from irsd.daemon.hearing import Hearing
from irsd.daemon.inbox import Arrival, Inbox
from irsd.daemon.intent import Intent
from irsd.daemon.redirect import Redirect
from irsd.daemon.reload import Reloader
from irsd.daemon.sockets import Sockets
from irsd.daemon.steering import Steering
from irsd.daemon.telemetry.status import Status
from irsd.daemon.telemetry.systemd import Notifier
from irsd.surface.surface import Surface
from irsd.wire.inbound import BadMessage, Reading

if TYPE_CHECKING:
    from irsd.daemon.probing.sounder import Sounder

TICK_S = 0.05


@dataclass
class Signals:
    stop: bool = False
    reload: bool = False


@dataclass
class Loop:
    signals: Signals
    sockets: Sockets
    inbox: Inbox
    hearing: Hearing
    steering: Steering
    sounder: "Sounder | None"
    redirect: Redirect
    intent: Intent
    surface: Surface
    control: Control
    reloader: Reloader
    status: Status
    notifier: Notifier

    def run(self) -> None:
        while not self.signals.stop:
            self.sockets.wait(self.sounder.wait_s(TICK_S) if self.sounder else TICK_S)
            arrival = self.inbox.newest(
                self.steering.config.defaults, self._take_reading, self._skip_probe
            )
            if arrival is not None:
                self._serve(arrival)
            self.sockets.follow_peers()
            if self.sounder is not None:
                self.sounder.step()
            self.redirect.step()
            self.hearing.listen(all(panel.held().up for panel in self.surface.panels))
            self.surface.converge(self.intent.pattern)
            self.control.answer()
            self._keep_house()

    def _serve(self, arrival: Arrival) -> None:
        try:
            self.steering.serve(arrival)
        except BadMessage as refusal:
            self.inbox.refuse(refusal)

    def _take_reading(self, reading: Reading, received: float) -> None:
        if self.sounder is None:
            raise reading.refusal("this daemon has no [sounding] in its config")
        self.sounder.take(reading, received)

    def _skip_probe(self, probe: int | None) -> None:
        if self.sounder is not None:
            self.sounder.carrier.skip(probe)

    def _keep_house(self) -> None:
        standing = self.steering.standing
        standing.review()
        if self.steering.recorder is not None:
            tracker = self.sounder.tracker_state if self.sounder else None
            self.steering.recorder.note_mode(
                self.intent.mode, standing.current is not None, tracker
            )
            self.steering.recorder.note_faults(self.status.faults())
            self.steering.recorder.tick()
        self.inbox.refusal_log.flush()
        if self.signals.reload:
            self.signals.reload = False
            self.reloader.begin()
        self.reloader.step()
        if self.notifier.beat_is_due():
            self.notifier.beat(self.status.line())
