"""`irsd.Client`: a radio's, an operator's or an experiment's side of the daemon."""

import contextlib
import itertools
import logging
import math
import os
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model.channel import Channel
from irsd.model.pattern import Pattern, as_states
from irsd.model.stored import picked
from irsd.model.trace import Traced
from irsd.model.values import Floats, Ints, integer, quoted
from irsd.wire.connection import Connection, Refused, Superseded, Unfinished
from irsd.wire.header import Json
from irsd.wire.inbound import Devices, device_entry, encode_estimate, encode_reading
from irsd.wire.messages import (
    CalibrationReport,
    DecisionMessage,
    Measured,
    Published,
    Refusal,
    Status,
    TaskMessage,
    TaskReport,
    Waiting,
)
from irsd.wire.outbound import (
    DECISION,
    MAX_REPEATS,
    MEASURED,
    OPERATOR_HOLDS,
    PROBE,
    REJECT,
    SUPERSEDED,
    TASK,
    TASKS,
    WAITING,
)

if TYPE_CHECKING:
    from irsd.config.network import SocketsSection
    from irsd_drivers import Geometry

log = logging.getLogger(__name__)

SWEEP_STATES = 2**16  # in one command
SWEEP_POLL_S, ROUND_CHECK_S, DEMAND_AGAIN_S = 0.2, 0.25, 0.05
ROUND_STATES = ("probing", "fitting", "comparing")

Measure: TypeAlias = Callable[[Ints], ArrayLike | Traced]


class Client(Connection):
    """Talks to a running daemon. Use it from one thread, and close it.

    With CURVE, `server_key` is the daemon's .key file and `secret_key` this client's
    .key_secret file. A daemon that does not answer raises TimeoutError.
    """

    _seq = 0
    _answered: object = None  # the last probe
    _request = 0  # what the daemon says of earlier ones is passed over
    _experiment: "list[Geometry] | None" = None  # its panels, while one lasts
    _overruled: str | None = None  # why an operator has ended it
    _is_sweeping = False

    @classmethod
    def from_config(
        cls, config: str | Path | None, *, key: str | Path | None = None, timeout_s: float = 5.0
    ) -> Self:
        """Return a client of the daemon that runs this config. `key` is a .key_secret file."""
        from irsd.config import load_sockets

        sockets = load_sockets(None if config is None else Path(config))
        return cls.of_sockets(sockets, None if key is None else Path(key), timeout_s)

    @classmethod
    def of_sockets(
        cls, sockets: "SocketsSection", key: Path | None = None, timeout_s: float = 5.0
    ) -> Self:
        """The same for a config that is loaded. With no `key`, it has the daemon's own."""
        server_key = sockets.secret_key
        if key is not None:
            if server_key is None:
                raise BadInput("--key is for a daemon with secret_key in [sockets]")
            server_key = server_key.with_suffix(".key")
        addresses = sockets.estimates, sockets.decisions, sockets.control
        return cls(
            *addresses,
            timeout_s=timeout_s,
            server_key=server_key,
            secret_key=key or sockets.secret_key,
        )

    def send(
        self,
        channel: Channel,
        devices: Devices | None = None,
        *,
        seq: int | None = None,
        noise_dbm: float | None = None,
        measured_at: float | None = None,
        detector: bool = True,
    ) -> DecisionMessage:
        """Send an estimate, and return its decision message or raise Refused.

        `measured_at` is in Unix seconds, for a daemon that has `max_age_s`.
        """
        self._seq = self._seq + 1 if seq is None else seq
        frames = encode_estimate(
            self._seq,
            channel,
            devices,
            sender=self._sender,
            noise_dbm=noise_dbm,
            time=measured_at,
            detector=None if detector else False,
        )
        self._catch_up()
        self._deliver(frames)
        for message in self._messages(self.timeout_s):
            if message.get("sender") == self._sender and message["seq"] == self._seq:
                if message["type"] == REJECT:
                    raise Refused(message["reason"])
                if message["type"] == SUPERSEDED:
                    raise Superseded(f"estimate {self._seq} was superseded by a newer estimate")
                return message
        raise TimeoutError(
            f"estimate {self._seq} got no decision within {self.timeout_s:g} s. "
            "Has the daemon stopped?"
        )

    def decisions(self, seconds: float = math.inf) -> Iterator[DecisionMessage]:
        """Yield every decision that the daemon publishes in that time, whoever it is for."""
        return (message for message in self.published(seconds) if message["type"] == DECISION)

    def published(self, seconds: float = math.inf) -> Iterator[Published]:
        """Yield every message that the daemon publishes in that time, but for probes."""
        self._subscribe()
        return self._messages(seconds)

    def status(self) -> Status:
        return self._command("status")

    def hold(self) -> Status:
        """Keep the present pattern. Like the other commands, this returns the status."""
        self._request, self._is_sweeping = self._request + 1, False
        return self._command("hold")

    def resume(self) -> Status:
        return self._command("resume")

    def demand(self, devices: Devices | None, *, wait: bool = True) -> DecisionMessage | Waiting:
        """Say who has work now, and return the decision for that, on the channel that is known.

        Each dict has an `id`, `task_bits`, and any other key of a device. Devices that are not
        listed have no task. `[]` leaves the pattern alone, and `None` withdraws the demand. A
        round that is under way is waited for. Without `wait`, the reply's type is then "waiting".
        """
        if isinstance(devices, str | Mapping) or not isinstance(devices, Iterable | None):
            raise BadInput(f"devices must be a list of dicts, or None, not {quoted(devices)}")
        listed = None if devices is None else list(map(device_entry, devices))
        deadline = time.monotonic() + self.timeout_s
        while (reply := self._command("demand", devices=listed))["type"] == WAITING and wait:
            if reply["mode"] == "sounding":
                deadline = time.monotonic() + self.timeout_s
            elif time.monotonic() > deadline:
                raise TimeoutError("a sweep has the surface. The demand is served when that ends")
            time.sleep(DEMAND_AGAIN_S)
        return reply

    def report_task(
        self,
        device: str,
        latency_s: float,
        *,
        predicted_s: float | None = None,
        task_bits: float | None = None,
        offload_bits: float | None = None,
        steered: bool | None = None,
        age_s: float = 0.0,
        deadline_s: float | None = None,
        where: str | None = None,
        energy_j: float | None = None,
    ) -> TaskMessage:
        """Tell the daemon how long a task took, and return the message that it publishes.

        `age_s` is how long ago the task ended, and `steered` whether the surface was turned to it.
        `where` is "edge", "device", or "dropped" for a frame that got no result.
        """
        given = {
            "device": device,
            "latency_s": latency_s,
            "age_s": age_s,
            "predicted_s": predicted_s,
            "task_bits": task_bits,
            "offload_bits": offload_bits,
            "steered": steered,
            "deadline_s": deadline_s,
            "where": where,
            "energy_j": energy_j,
        }
        return self._command(TASK, **TaskReport.from_json(given).to_json())

    def send_reports(self, reports: Sequence[TaskReport]) -> list[str]:
        """Report many tasks in one message. Return the reason for each that the daemon refused."""
        refused: list[str] = self._command(TASKS, tasks=reports)["refused"]
        return refused

    def sound(self, *, fresh: bool = False, wait: bool = False, under_hold: bool = False) -> Json:
        """Start a sounding round, and return the status. A `fresh` one ignores the last fit.

        With `wait`, return the round's decision, or raise Refused with why it failed. That also
        runs `under_hold`, where the better of the old pattern and the new is then held.
        """
        if self._experiment is not None:
            self._give_back()
        if not wait:
            return self._command("sound", fresh=fresh, under_hold=under_hold)
        self._catch_up()
        number = self._command("sound", fresh=fresh, under_hold=True)["sounding"]["round"]
        return self._end_of_round(number, self._receive)

    def _end_of_round(self, number: int, receive: Callable[[float], Json | None]) -> Json:
        hint = ""
        while True:
            message = receive(ROUND_CHECK_S)
            if message is None and self.status()["sounding"]["round"] < number:
                raise TimeoutError("the daemon restarted in mid-round")
            if message and message["type"] == REJECT and message.get("sender") == self._sender:
                hint = f". Last refused: {message['reason']}"
            if message is not None and message.get("round") == number:
                if message["type"] == REJECT:
                    raise Unfinished(message["reason"] + hint)
                if message["type"] == DECISION:
                    return message

    def send_reading(self, values: ArrayLike | Traced, devices: Devices | None = None) -> None:
        """Send H [M, K] or powers in dBm [K] between rounds, so that drift shows."""
        self._deliver(encode_reading(None, values, devices, sender=self._sender))

    def answer_probes(self, measure: Measure, devices: Devices | None = None) -> DecisionMessage:
        """Be the radio for one sounding round, starting it if none is under way.

        `measure(states)` returns H [M, K], or powers in dBm [K]. Returns the round's
        decision, or raises Refused with the reason why it failed.
        """
        with self._probes():
            number = self.sound()["sounding"]["round"]
            return self._end_of_round(number, lambda wait_s: self._answer(wait_s, measure, devices))

    def follow_rounds(
        self,
        measure: Measure,
        devices: Devices | None = None,
        *,
        seconds: float = math.inf,
        reading_every_s: float = math.inf,
        until: Callable[[], bool] = lambda: False,
    ) -> Generator[DecisionMessage | Refusal, None, None]:
        """Be the radio for every round that the daemon starts, and yield how each ends.

        That is a decision message, or a reject message; a tracker's decisions follow. Between
        rounds it sends a plain reading every `reading_every_s`, so that drift shows.
        """
        deadline, states, reading_at = time.monotonic() + seconds, None, math.inf
        with self._probes():
            if (status := self.status())["sounding"] and status["sounding"]["last"]:
                states, reading_at = status["states"], time.monotonic() + reading_every_s
            while (now := time.monotonic()) < deadline and not until():
                wait_s = min(max(min(deadline, reading_at) - now, 0), ROUND_CHECK_S)
                message = self._answer(wait_s, measure, devices)
                if message is not None and "cause" in message:
                    states = message["states"] if states else None
                if message is not None and "round" in message:
                    states = message["states"] if message["type"] == DECISION else states
                    reading_at = time.monotonic() + reading_every_s if states else math.inf
                    if message["type"] != PROBE:
                        yield message
                elif time.monotonic() >= reading_at and states is not None:
                    self.send_reading(measure(np.array(states)), devices)
                    reading_at = time.monotonic() + reading_every_s

    @contextlib.contextmanager
    def _probes(self) -> Iterator[None]:
        subscriber = self._subscribe()
        self._catch_up()  # probes of the past are not to be measured
        self._answered = None
        subscriber.subscribe(PROBE)
        try:
            yield
        finally:
            if not subscriber.closed:
                subscriber.unsubscribe(PROBE)

    def _answer(self, seconds: float, measure: Measure, devices: Devices | None) -> Json | None:
        """Return the next message, having answered it if it is a new probe."""
        message = self._receive(seconds)
        if message is None or message["type"] != PROBE:
            return message
        if self._has_waiting():
            return message  # a slow radio must not lag, and a probe that stands is repeated
        # With its states, since a daemon that restarts numbers its probes anew.
        if self._answered != (probe := (message["probe"], message["states"])):
            self._answered = probe
            values = measure(np.array(message["states"]))
            self._deliver(encode_reading(probe[0], values, devices, sender=self._sender))
        return message

    def set(self, states: Pattern) -> Status:
        """Apply a pattern and hold it, and return the status.

        Here and in each other method, a pattern is states [N] or a grid of them, a hex word for
        each panel, or the path of a file with one.
        """
        self._request, self._is_sweeping = self._request + 1, False
        return self._command("set", states=self._states(states))

    def measure(
        self,
        pattern: Pattern | None = None,
        repeats: int = 1,
        *,
        until: Callable[[], bool] = lambda: False,
    ) -> Floats:
        """Return each device's dBm [K], as the mean of so many readings of the daemon's radio.

        A pattern is on only for that long, unless this is within `experiment`. A device that is
        missing has NaN. It is given up once `until` returns true.
        """
        states: list[int] | str = "present" if pattern is None else self._states(pattern)
        repeats = integer("repeats", repeats, 1, MAX_REPEATS)
        if self._experiment is None:
            with self._borrowing(until):
                self._ask([states], repeats=repeats)
                message = self._next_measured(until)
        else:
            for refusal in filter(self._is_own, self._catch_up()):
                self._end(refusal)
            self._ask([states], repeats=repeats, keep=True)
            message = self._next_measured(until)
        if message.get("doubts_last"):
            log.warning("a board was disturbed, so the reading before this one may be wrong")
        if message["power_dbm"] is None:
            raise Unfinished("the radio gave no usable reading, or a board keeps resetting")
        return np.array(message["power_dbm"], float)

    @contextlib.contextmanager
    def experiment(self) -> Iterator[Self]:
        """Keep the surface from one `measure` to the next, and then give it back.

        The daemon also takes it back if this program dies, or at an operator's `irsd hold`.
        """
        if self._experiment is not None:
            yield self
            return
        with self._borrowing() as status:
            self._ask([], keep=True)
            self._experiment = shapes_of(status)
            try:
                yield self
            finally:
                self._experiment = self._overruled = None

    def sweep(
        self, patterns: Iterable[Pattern], *, traces: bool = False
    ) -> Generator[Measured, None, None]:
        """Have the daemon's radio measure each pattern, and yield the `measured` messages.

        The daemon takes the surface back when this ends, or when this client goes away.
        """
        with self._borrowing() as status:
            shapes = shapes_of(status)
            remaining = (self._states(pattern, shapes) for pattern in patterns)
            size = max(SWEEP_STATES // len(status["states"]), 1)
            while batch := list(itertools.islice(remaining, size)):
                self._ask(batch, traces=traces, keep=self._experiment is not None)
                for _ in batch:
                    message = self._next_measured()
                    self._is_sweeping = True
                    try:
                        yield message
                    finally:
                        self._is_sweeping = False

    def calibrate(
        self, *, wiring: bool = False, tell: Callable[[str], None] = lambda _: None
    ) -> CalibrationReport:
        """Measure the bench through the daemon's radio. `tell` gets each stage, in words."""
        tell("waiting for any round to end")
        self._await_round()
        self._command("calibrate", mark=self._mark, wiring=wiring)
        try:
            while "calibration" not in (message := self._next_measured()):
                tell(message["stage"])
        finally:
            self._unsubscribe()  # which ends a calibration that was interrupted
        report: Json = message["calibration"]
        return report

    def _states(self, pattern: Pattern, shapes: "list[Geometry] | None" = None) -> list[int]:
        def read(source: str) -> Ints:
            return self._read(source, None, lambda _: None, shapes or self._experiment)

        def sides() -> list[tuple[int, int]]:
            panels = shapes or self._experiment or shapes_of(self.status())
            return [(own.rows, own.cols) for own in panels]

        states: list[int] = as_states(pattern, read, sides).tolist()
        return states

    @contextlib.contextmanager
    def _borrowing(self, until: Callable[[], bool] = lambda: False) -> Iterator[Json]:
        self._check_no_sweep()
        status = self._await_round(until)
        try:
            yield status
        finally:
            if self._experiment is None:
                with contextlib.suppress(TimeoutError, Refused):
                    self._give_back()

    def _give_back(self) -> None:
        self._ask([])

    def _ask(self, patterns: Sequence[list[int] | str], **options: Any) -> None:
        self._check_no_sweep()
        if self._overruled and patterns:
            raise Unfinished(self._overruled)
        self._request += 1
        self._command("sweep", mark=self._mark, request=self._request, patterns=patterns, **options)

    def _check_no_sweep(self) -> None:
        if self._is_sweeping:
            raise BadInput("this client is in mid-sweep: finish or close that, or use `experiment`")

    def _end(self, refusal: Json) -> NoReturn:
        """A loop that tries again must not take the surface back from an operator."""
        if self._experiment is not None and refusal["reason"].endswith(OPERATOR_HOLDS):
            self._overruled = refusal["reason"]
        raise Unfinished(refusal["reason"])

    def _await_round(self, until: Callable[[], bool] = lambda: False) -> Json:
        while (sounding := (status := self.status())["sounding"]) and sounding[
            "state"
        ] in ROUND_STATES:
            _go_on_unless(until)
            time.sleep(SWEEP_POLL_S)
        self._catch_up()
        return status

    def _is_own(self, message: Json) -> bool:
        return message.get("mark") == self._mark and message.get("request") in (None, self._request)

    def _next_measured(self, until: Callable[[], bool] = lambda: False) -> Json:
        while True:
            _go_on_unless(until)
            message = self._receive(1.0)
            if message is None and self.status()["mode"] != "sweeping":
                message = self._receive(SWEEP_POLL_S)
                if message is None:
                    raise TimeoutError("the daemon has dropped the sweep")
            if message is not None and self._is_own(message):
                if message["type"] == REJECT:
                    self._end(message)
                if message["type"] == MEASURED:
                    return message

    def read_pattern(
        self,
        source: str,
        pick: int | str | None = None,
        say: Callable[[str], None] = lambda _: None,
    ) -> Ints:
        """Return the states that hex words, or a file of patterns, mean on this surface.

        With no `source`, `pick` is among the daemon's stored patterns.
        """
        return self._read(source, pick, say, None)

    def _read(
        self,
        source: str,
        pick: int | str | None,
        say: Callable[[str], None],
        shapes: "list[Geometry] | None",
    ) -> Ints:
        from irsd.files.patterns import read_pattern

        if not source and pick is not None:
            return np.array(self._command("stored", pick=pick)["states"])
        try:
            return read_pattern(source, shapes or shapes_of(self.status()), pick, Path(), say)
        except BadInput:
            if (names := self._names_in(Path(source))) is None:
                raise
        return self.read_pattern("", f"name:{names[picked(names, pick)]}")

    def read_patterns(self, path: Path) -> list[Ints]:
        """Return all the patterns of a file, which may also name the daemon's stored beams."""
        return [states for states, _ in self.read_named(path)]

    def read_named(self, path: Path) -> list[tuple[Ints, str]]:
        """Return the same, each with its name or an empty text."""
        from irsd.files.patterns.pattern_file import read_named

        try:
            return list(read_named(path, shapes_of(self.status())))
        except BadInput:
            if (names := self._names_in(path)) is None:
                raise
        return [(self.read_pattern("", f"name:{name}"), name) for name in names]

    def _names_in(self, path: Path) -> list[str] | None:
        from irsd.files.patterns import read_names

        stores_beams = all(panel.get("stores_beams") for panel in self.status()["panels"])
        return read_names(path) if stores_beams and os.path.isfile(path) else None  # noqa: PTH113


def _go_on_unless(until: Callable[[], bool]) -> None:
    if until():
        raise Unfinished("the measurement was given up")


def shapes_of(status: Status) -> "list[Geometry]":
    from irsd_drivers import Geometry

    return [Geometry(panel["rows"], panel["cols"], panel["bits"]) for panel in status["panels"]]
