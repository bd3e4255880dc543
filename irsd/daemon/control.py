"""The control socket: status, and the operator's commands."""

import logging
import time
from importlib.metadata import version

from irsd.daemon.inbox import Inbox
from irsd.daemon.probing.sounder import Sounder
from irsd.daemon.sockets import MAX_COMMAND_BYTES, Sockets
from irsd.daemon.steering import Steering
from irsd.daemon.telemetry.metrics import Metrics
from irsd.daemon.telemetry.recorder import Recorder
from irsd.model.codebook import check_states
from irsd.model.values import quoted
from irsd.surface.surface import Surface
from irsd.wire.header import Json, check_version, decode_header, encode
from irsd.wire.outbound import REJECT

log = logging.getLogger(__name__)


class Control:
    def __init__(
        self,
        sockets: Sockets,
        inbox: Inbox,
        steering: Steering,
        surface: Surface,
        sounder: Sounder | None,
        recorder: Recorder | None,
        metrics: Metrics,
    ) -> None:
        self._sockets, self._inbox, self._steering = sockets, inbox, steering
        self._surface, self._sounder, self._recorder = surface, sounder, recorder
        self._metrics = metrics
        self._started = time.monotonic()
        self._version = version("irsd")
        self._idle = False

    def answer(self, idle: bool) -> None:
        """Answer one command, if one is waiting."""
        self._idle = idle
        self._metrics.mode = self._mode()
        if (frame := self._sockets.command()) is None:
            return
        try:
            reply = self._execute(decode_header(frame, MAX_COMMAND_BYTES))
        except Exception as error:  # whatever comes in, the daemon goes on
            reason = str(error) if isinstance(error, ValueError) else repr(error)
            self._inbox.refusal_log.warn(f"refused a command: {reason}")
            self._metrics.commands.labels("refused").inc()
            reply = encode(REJECT, {"seq": None, "reason": reason})
        else:
            self._metrics.commands.labels("answered").inc()
        self._metrics.mode = self._mode()
        self._sockets.reply(reply)

    def _execute(self, command: Json) -> bytes:
        check_version(command)
        match command.get("type"):
            case "subscribed":
                found = self._sockets.is_subscribed(str(command.get("mark")))
                return encode("subscribed", {"found": found})
            case "hold":
                self._hold()
            case "resume":
                self._resume()
            case "set":
                self._set(command.get("states", ()))
            case "sound":
                self._sound()
            case "status":
                pass
            case unknown:
                raise ValueError(f"unknown command {quoted(unknown)}")
        return encode("status", self.status())

    def _hold(self) -> None:
        if not self._steering.held:
            log.info("holding the pattern")
        self._steering.held = True
        if self._sounder is not None:
            self._sounder.abort("the operator put the surface on hold")

    def _resume(self) -> None:
        if self._steering.held:
            log.info("steering again")
        self._steering.held = False

    def _set(self, states: list[int]) -> None:
        config = self._steering.config
        counts = config.codebook.state_counts(config.elements)
        pattern = check_states("states", states, counts, config.elements)
        self._hold()
        self._surface.apply(pattern, insist=True, check=True)

    def _sound(self) -> None:
        if self._sounder is None:
            raise ValueError("this daemon has no [sounding] in its config")
        if self._steering.held:
            raise ValueError("the pattern is held: `irsd resume` first")
        self._sounder.start()

    def _mode(self) -> str:
        if self._sounder is not None and self._sounder.active:
            return "sounding"
        return "held" if self._steering.held else "idle" if self._idle else "steering"

    def status(self) -> Json:
        snapshot, now, heard = self._surface.snapshot(), time.monotonic(), self._inbox.last_heard
        decision = self._metrics.last_decision
        return {
            "version": self._version,
            "mode": self._mode(),
            "held": self._steering.held,
            "idle": self._idle,
            "uptime_s": now - self._started,
            "solver": self._steering.config.solver.name,
            "estimates": self._metrics.counts,
            "last_estimate_age_s": None if heard is None else now - heard,
            "confirmed": snapshot.confirmed,
            "states": snapshot.states.tolist(),
            "panels": [
                {
                    "name": panel.name,
                    "driver": panel.config.driver,
                    "port": panel.config.port,
                    **panel.config.shape._asdict(),
                    "up": up,
                    "error": panel.error,
                    "outages": panel.outages,
                    **panel.link.events,
                }
                for panel, up in zip(self._surface.panels, snapshot.up, strict=True)
            ],
            "decision": decision
            and {key: value for key, value in decision.items() if key not in _BULKY},
            "recording": self._recorder and self._recorder.status(),
            "sounding": self._sounder and self._sounder.status(),
        }

    def status_line(self) -> str:
        up = self._surface.snapshot().up
        line = f"{self._mode()}, {sum(up)} of {len(up)} panels up"
        if (decision := self._metrics.last_decision) is not None:
            line += (
                f", {decision['latency_s'] * 1e3:.1f} ms "
                f"({decision['no_irs_latency_s'] * 1e3:.1f} ms with no IRS)"
            )
        return line


_BULKY = ("states", "detector", "sender")
