"""Answers the commands that clients send to the control socket."""

import logging
from typing import TYPE_CHECKING, Any

from irsd.daemon.probing.requests import SweepRequest
from irsd.daemon.refusals import refusal_for
from irsd.daemon.sockets import MAX_COMMAND_BYTES
from irsd.daemon.telemetry.status import status_of
from irsd.errors import BadInput
from irsd.model.codebook import check_states
from irsd.model.stored import picked
from irsd.model.values import Ints, integer, quoted
from irsd.wire.header import Json, as_list, check_version, decode_header, encode
from irsd.wire.outbound import MAX_REPEATS, OPERATOR_HOLDS, encode_message

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon
    from irsd.daemon.probing.sounder import Sounder

log = logging.getLogger(__name__)


class Control:
    """Checks each command, hands it to the part that it concerns, and replies."""

    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon
        self.holds = 0  # by an operator, so that a campaign sees one between its sweeps

    def answer(self) -> None:
        """Answer one command, if one is waiting."""
        daemon = self._daemon
        frame = daemon.sockets.next_command()
        if frame is None:
            return
        try:
            self._execute(self._decode(frame))
        except Exception as error:  # whatever comes in, the daemon goes on
            refusal = refusal_for(error)
            daemon.refusal_log.warn(f"refused a command: {refusal['reason']}")
            daemon.metrics.commands.labels("refused").inc()
            daemon.sockets.reply(encode_message(refusal))
        else:
            daemon.metrics.commands.labels("answered").inc()

    def _decode(self, frame: bytes) -> Json:
        if len(frame) > MAX_COMMAND_BYTES:
            self._daemon.metrics.count_dropped_peer("oversize")
        command = decode_header(frame, MAX_COMMAND_BYTES)
        check_version(command)
        return command

    def _execute(self, command: Json) -> None:
        """Act on a command and reply, or raise with no reply."""
        daemon = self._daemon
        reply = daemon.sockets.reply
        match command.get("type"):
            case "status":
                reply(encode_message(status_of(daemon)))
            case "subscribed":
                found = daemon.sockets.is_subscribed(str(command.get("mark")))
                reply(encode("subscribed", {"found": found}))
            case "stored":
                reply(encode("stored", {"states": self._stored(command.get("pick")).tolist()}))
            case "cascades":
                reply(encode("cascades", {"devices": self._cascades()}))
            case "demand":
                daemon.redirect.take_demand(command.get("devices"), reply)
            case "task":
                reply(daemon.tasks.take(command))
            case "tasks":
                reply(daemon.tasks.take_many(command))
            case "edge":
                daemon.offloading.take_server(command)
                reply(encode_message(status_of(daemon)))
            case "share":
                daemon.offloading.take_share(command)
                reply(encode_message(status_of(daemon)))
            case "hold":
                self._hold("hold", None)
            case "set":
                self._hold("set", self._pattern(command.get("states", ())))
            case "resume":
                self._resume()
            case "sweep":
                self._sweep(command)
            case "calibrate":
                self._sounder().calibrate(str(command.get("mark")), command.get("wiring") is True)
                self._settle_and_reply()
            case "sound":
                under_hold = command.get("under_hold") is True
                self._sounder().start_round(command.get("fresh") is True, under_hold)
                self._settle_and_reply()
            case unknown:
                raise BadInput(f"unknown command {quoted(unknown)}")

    def _hold(self, event: str, states: Ints | None) -> None:
        """Hold these states, or with None whatever is on. That ends any probing."""
        daemon = self._daemon
        if not daemon.intent.held:
            log.info("holding the pattern")
        if states is None:
            daemon.intent.hold(daemon.surface.present())
        else:
            daemon.intent.set(states)
        daemon.note_event(event, "a client asked for it")
        self.holds += 1
        if daemon.sounder is not None:
            daemon.sounder.abort(OPERATOR_HOLDS, "held")
        self._settle_and_reply(read_back=states is not None)

    def _resume(self) -> None:
        daemon = self._daemon
        if daemon.intent.held:
            log.info("steering again")
        daemon.intent.resume()
        daemon.note_event("resume", "a client asked for it")
        self._settle_and_reply()

    def _sweep(self, command: Json) -> None:
        sounder = self._sounder()
        request = self._sweep_request(command)
        sounder.sweep(str(command.get("mark")), request)
        if request.keeps_surface:
            # In an experiment, the status would cost a tenth of each reading.
            self._daemon.sockets.reply(encode("sweep", {}))
        else:
            self._settle_and_reply()

    def _settle_and_reply(self, read_back: bool = False) -> None:
        """Put on the pattern that the command has led to, and reply with the status."""
        daemon = self._daemon
        daemon.redirect.step()  # after a hold, so that no pattern of the past comes on first
        daemon.surface.converge(daemon.intent.pattern, check=read_back)
        daemon.validity.review()
        daemon.sockets.reply(encode_message(status_of(daemon)))

    def _sweep_request(self, command: Json) -> SweepRequest:
        number = command.get("request")
        if number is not None:
            number = integer("request", number, 0, 2**63)
        patterns = [
            None if states == "present" else self._pattern(states)
            for states in as_list(command.get("patterns"))
        ]
        return SweepRequest(
            number,
            patterns,
            repeats=integer("repeats", command.get("repeats", 1), 1, MAX_REPEATS),
            keeps_surface=command.get("keep") is True,
            wants_traces=command.get("traces") is True,
        )

    def _pattern(self, states: Any) -> Ints:
        """Return a client's states as a pattern that the surface can take, or raise BadInput."""
        config = self._daemon.config
        counts = config.codebook.state_counts(config.elements)
        return config.check_boards_accept(check_states("states", states, counts, config.elements))

    def _stored(self, pick: object) -> Ints:
        stored = self._daemon.config.stored
        if stored is None:
            raise BadInput("this daemon has no patterns in [solver]: give a file, or hex words")
        return stored.pattern(picked(stored.names, str(pick)))

    def _cascades(self) -> Json:
        """Among stored patterns, a round fits no channel, so there are none."""
        state = self._daemon.steering.channel_state
        config = self._daemon.config
        if state is None or (config.stored is not None and config.sounding is not None):
            return {}
        return state.cascades()

    def _sounder(self) -> "Sounder":
        if self._daemon.sounder is None:
            raise BadInput("this daemon has no [sounding] in its config")
        return self._daemon.sounder
