"""The control socket: the operator's commands, as events of the intent."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from irsd.config import Config
from irsd.daemon.intent import Intent
from irsd.daemon.probing.request import Request
from irsd.daemon.redirect import Redirect
from irsd.daemon.sockets import MAX_COMMAND_BYTES, Sockets
from irsd.daemon.telemetry.metrics import Metrics
from irsd.daemon.telemetry.status import Status
from irsd.daemon.telemetry.tasks import TaskLog
from irsd.errors import BadInput
from irsd.model.codebook import check_states
from irsd.model.stored import picked
from irsd.model.values import Ints, integer, quoted
from irsd.surface.surface import Surface
from irsd.throttle import Throttle
from irsd.wire.header import Json, as_list, check_version, decode_header, encode
from irsd.wire.outbound import MAX_REPEATS, OPERATOR_HOLDS, REJECT

if TYPE_CHECKING:
    from irsd.daemon.probing.sounder import Sounder

log = logging.getLogger(__name__)


@dataclass
class Control:
    config: Config
    sockets: Sockets
    intent: Intent
    surface: Surface
    sounder: "Sounder | None"
    redirect: Redirect
    tasks: TaskLog
    status: Status
    metrics: Metrics
    refusal_log: Throttle
    note: Callable[[str, str], None]

    def answer(self) -> None:
        """Answer one command, if one is waiting."""
        if (frame := self.sockets.command()) is None:
            return
        try:
            reply = self._execute(decode_header(frame, MAX_COMMAND_BYTES))
        except Exception as error:  # whatever comes in, the daemon goes on
            reason = str(error) if isinstance(error, BadInput) else repr(error)
            self.refusal_log.warn(f"refused a command: {reason}")
            self.metrics.commands.labels("refused").inc()
            reply = encode(REJECT, {"seq": None, "reason": reason})
        else:
            self.metrics.commands.labels("answered").inc()
        self.sockets.reply(reply)

    def _execute(self, command: Json) -> bytes:
        check_version(command)
        was_held, kind = self.intent.held, command.get("type")
        match kind:
            case "subscribed":
                found = self.sockets.is_subscribed(str(command.get("mark")))
                return encode("subscribed", {"found": found})
            case "status":
                return encode("status", self.status.report())
            case "stored":
                return encode("stored", {"states": self._stored(command.get("pick")).tolist()})
            case "demand":
                self.redirect.demand(command.get("devices"), self.sockets.reply)
                return b""  # it has been answered
            case "task":
                return self.tasks.take(command)
            case "tasks":
                return self.tasks.take_many(command)
            case "hold":
                self.intent.hold(self.surface.present())
            case "resume":
                self.intent.resume()
            case "set":
                self.intent.set(self._pattern(command.get("states", ())))
            case "sweep":
                self._sounder().sweep(str(command.get("mark")), request := self._request(command))
                if request.keeps:  # the status would cost a tenth of each reading
                    return encode("sweep", {})
            case "calibrate":
                self._sounder().calibrate(str(command.get("mark")), command.get("wiring") is True)
            case "sound":
                self._sounder().start(
                    command.get("fresh") is True, command.get("under_hold") is True
                )
            case unknown:
                raise BadInput(f"unknown command {quoted(unknown)}")
        if was_held != self.intent.held:
            log.info("steering again" if was_held else "holding the pattern")
        if kind in ("hold", "set", "resume"):
            self.note(kind, "a client asked for it")
        self.status.holds += kind in ("hold", "set")
        if kind in ("hold", "set") and self.sounder is not None:
            self.sounder.abort(OPERATOR_HOLDS)
        self.redirect.step()  # after a hold, so that no pattern of the past comes on first
        self.surface.converge(self.intent.pattern, check=kind == "set")
        return encode("status", self.status.report())

    def _request(self, command: Json) -> Request:
        number, listed = command.get("request"), as_list(command.get("patterns"))
        return Request(
            None if number is None else integer("request", number, 0, 2**63),
            [None if own == "present" else self._pattern(own) for own in listed],
            integer("repeats", command.get("repeats", 1), 1, MAX_REPEATS),
            command.get("keep") is True,
            command.get("traces") is True,
        )

    def _pattern(self, states: Any) -> Ints:
        config, counts = self.config, self.config.codebook.state_counts(self.config.elements)
        return config.check_takes(check_states("states", states, counts, config.elements))

    def _stored(self, pick: object) -> Ints:
        if (stored := self.config.stored) is None:
            raise BadInput("this daemon has no patterns in [solver]: give a file, or hex words")
        return stored.pattern(picked(stored.names, str(pick)))

    def _sounder(self) -> "Sounder":
        if self.sounder is None:
            raise BadInput("this daemon has no [sounding] in its config")
        return self.sounder
