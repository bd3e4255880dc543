"""A client's side of the daemon's three sockets, and how a request can fail.

    PUSH ── estimates and readings ──▶ daemon
    REQ  ── a command, and its reply ─▶ daemon
    SUB  ◀─ decisions, refusals, ... ── daemon

This is the one place where the daemon's JSON becomes the types of `messages.py`.

Ctrl-C may come between any two steps, and the next call must still work. So no method counts on
its own clean-up having run: each finds out what was left half done, and mends that first.
"""

import contextlib
import secrets
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, Self, TypeAlias, TypedDict, TypeGuard, overload

import zmq
from pydantic_core import from_json

from irsd.errors import BadInput
from irsd.wire import addresses, keys
from irsd.wire.header import encode
from irsd.wire.messages import (
    CalibrationProgress,
    ComplexArray,
    DecisionMessage,
    Measured,
    Probe,
    Published,
    Refusal,
    RefusalCode,
    Status,
    TaskMessage,
    Waiting,
)
from irsd.wire.outbound import (
    DECISION,
    MARK,
    MEASURED,
    PROBE,
    REJECT,
    SUPERSEDED,
    TASK,
    TASKS,
    WITHDRAWN,
)
from irsd.wire.slot import READABLE, WRITABLE, Context, Socket, SocketSlot, milliseconds, poll

CONNECT_S = 0.7  # for a daemon to take a connection, before it is taken not to be there
SUBSCRIBED_POLL_S = 0.005  # between questions whether a subscription has arrived
LINGER_MS = 500  # for a last reading to leave, once its socket is closed
LONGEST_POLL_S = 1.0  # of one wait for a published message

# The socket stays open after these, where each millisecond counts. So it does in experiments.
FREQUENT_COMMANDS = ("demand", TASK, TASKS)
TOPICS = (DECISION, REJECT, SUPERSEDED, MEASURED, TASK, WITHDRAWN)
_SEND_MORE = int(zmq.SNDMORE)  # pyzmq's enum costs more than the call that it goes into

Received: TypeAlias = Published | Probe
CommandForStatus: TypeAlias = Literal[
    "edge", "share", "status", "hold", "resume", "set", "sound", "calibrate"
]


class Refused(BadInput):
    """The daemon refused a message or a command.

    The text is its reason, for people. `code` is the kind of reason, for programs.
    """

    def __init__(self, reason: str, code: RefusalCode = "bad_input") -> None:
        super().__init__(reason)
        self.code: RefusalCode = code


class Unfinished(Refused):
    """The daemon began a measurement, and could not finish it."""

    def __init__(self, reason: str, code: RefusalCode = "failed") -> None:
        super().__init__(reason, code)


class Superseded(TimeoutError):
    """A newer estimate took this one's place, so it gets no decision."""


class SubscribedReply(TypedDict):
    """Whether the daemon has the subscription to a mark."""

    found: bool


class CascadesReply(TypedDict):
    devices: dict[str, ComplexArray]


class StoredReply(TypedDict):
    """One of the daemon's stored patterns."""

    states: list[int]


class TasksReply(TypedDict):
    """The reason for each report of a task that the daemon refused."""

    refused: list[str]


class Connection:
    """The three sockets to a daemon, each opened when it is first needed."""

    def __init__(
        self,
        estimates: str = addresses.ESTIMATES,
        decisions: str = addresses.DECISIONS,
        control: str = addresses.CONTROL,
        *,
        timeout_s: float = 5.0,
        server_key: str | Path | None = None,
        secret_key: str | Path | None = None,
    ) -> None:
        curve_keys = keys.of_client(server_key, secret_key)
        estimates = addresses.for_connect(estimates)
        decisions = addresses.for_connect(decisions)
        control = addresses.for_connect(control)

        self.timeout_s = timeout_s
        self._has_keys = curve_keys is not None
        self._sender = secrets.token_hex(8)  # the daemon repeats it in answers to estimates
        self._mark = ""  # names the present subscription
        self._awaiting_reply: Socket | None = None  # the control socket, in mid-command

        self._context: Context = zmq.Context()
        self._estimates = SocketSlot(self._context, zmq.PUSH, estimates, curve_keys)
        self._decisions = SocketSlot(self._context, zmq.SUB, decisions, curve_keys)
        self._control = SocketSlot(self._context, zmq.REQ, control, curve_keys)
        self._disconnects: SocketSlot | None = None  # where libzmq reports a lost subscription

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the sockets. A last reading gets half a second to leave."""
        self._awaiting_reply = None
        self._estimates.close()
        self._control.close()
        self._unsubscribe()
        self._context.destroy(linger=0)

    # Commands

    @overload
    def _command(self, name: CommandForStatus, **arguments: object) -> Status: ...
    @overload
    def _command(
        self, name: Literal["demand"], **arguments: object
    ) -> DecisionMessage | Waiting: ...
    @overload
    def _command(self, name: Literal["task"], **arguments: object) -> TaskMessage: ...
    @overload
    def _command(self, name: Literal["tasks"], **arguments: object) -> TasksReply: ...
    @overload
    def _command(self, name: Literal["stored"], **arguments: object) -> StoredReply: ...
    @overload
    def _command(self, name: Literal["cascades"], **arguments: object) -> CascadesReply: ...
    @overload
    def _command(self, name: Literal["subscribed"], **arguments: object) -> SubscribedReply: ...
    @overload
    def _command(self, name: Literal["sweep"], **arguments: object) -> object: ...
    def _command(self, name: str, **arguments: object) -> object:
        """Send a command, and return the daemon's reply or raise Refused."""
        # A client that subscribes may have been started along with its daemon.
        connect_s = self.timeout_s if name == "subscribed" else min(CONNECT_S, self.timeout_s)
        keep_open = name in FREQUENT_COMMANDS or bool(arguments.get("keep"))
        reply = from_json(self._exchange(encode(name, arguments), connect_s, keep_open))
        if reply["type"] == REJECT:
            refusal: Refusal = reply
            raise Refused(refusal["reason"], refusal["code"])
        return reply

    def _exchange(self, command: bytes, connect_s: float, keep_open: bool) -> bytes:
        """Send one frame on the control socket, and return the frame that answers it."""
        if self._awaiting_reply is not None:
            # The last command was interrupted. This one must not overtake it.
            poll(self._awaiting_reply, READABLE | WRITABLE, connect_s)
            self._awaiting_reply = None

        control = self._control
        socket = control.ready or control.reopen()
        control.ready = None
        if not poll(socket, WRITABLE, connect_s):
            control.close()
            hint = "and is this key allowed?" if self._has_keys else "with no CURVE keys?"
            raise TimeoutError(
                f"no daemon answers at {control.address}. Is `irsd run` running, {hint}"
            )

        self._awaiting_reply = socket
        socket.send(command)
        is_answered = poll(socket, READABLE, self.timeout_s)
        self._awaiting_reply = None
        if not is_answered:
            control.close()
            raise TimeoutError(
                f"the daemon at {control.address} did not reply within {self.timeout_s:g} s"
            )

        reply = socket.recv()
        if keep_open:
            control.ready = socket
        else:
            control.close()
        return reply

    # Estimates and readings

    def _deliver(self, frames: list[bytes]) -> None:
        """Send an estimate or a reading. Half of one is dropped along with its socket."""
        estimates = self._estimates
        socket = estimates.ready
        if socket is None:
            socket = estimates.reopen()
            socket.sndtimeo = milliseconds(self.timeout_s)
            socket.linger = LINGER_MS

        estimates.ready = None
        try:
            for frame in frames[:-1]:
                socket.send(frame, _SEND_MORE)
            socket.send(frames[-1])
        except zmq.Again:
            socket.linger = 0
            estimates.close()
            raise TimeoutError(
                f"no daemon takes estimates at {estimates.address}: it must be a bound PULL"
            ) from None
        estimates.ready = socket

    # What the daemon publishes

    def was_cut_off(self) -> bool:
        """Tell whether the daemon has gone away since this client subscribed."""
        if self._disconnects is None or self._disconnects.ready is None:
            return False
        return poll(self._disconnects.ready, READABLE, 0)

    def _subscribe(self) -> Socket:
        """Return a subscription that the daemon is known to have.

        A publisher drops what it sends before a subscription reaches it. So the client subscribes
        last to a mark that nobody else has, and asks for that. Subscriptions arrive in order:
        once the daemon has the mark, it has the topics.
        """
        subscriber = self._decisions.ready
        if subscriber is not None and not self.was_cut_off():
            return subscriber

        self._unsubscribe()
        self._mark = MARK + secrets.token_hex(8)
        subscriber = self._decisions.reopen()
        self._watch_for_disconnects(subscriber)
        for topic in (*TOPICS, self._mark):
            subscriber.subscribe(topic)
        try:
            self._await_mark()
        except TimeoutError:
            self._unsubscribe()
            raise
        self._decisions.ready = subscriber
        return subscriber

    def _watch_for_disconnects(self, subscriber: Socket) -> None:
        # The listener comes first and goes last: libzmq blocks on an event that nobody takes.
        address = f"inproc://{self._mark}"
        self._disconnects = SocketSlot(self._context, zmq.PAIR, address)
        self._disconnects.ready = self._disconnects.reopen()
        subscriber.monitor(address, zmq.EVENT_DISCONNECTED)

    def _await_mark(self) -> None:
        deadline = time.monotonic() + self.timeout_s
        while not self._command("subscribed", mark=self._mark)["found"]:
            if time.monotonic() > deadline:
                raise TimeoutError(f"the daemon does not publish at {self._decisions.address}")
            time.sleep(SUBSCRIBED_POLL_S)

    def _unsubscribe(self) -> None:
        self._decisions.ready = None
        self._decisions.stop_monitor()
        self._decisions.close()
        if self._disconnects is not None:
            self._disconnects.close()

    @contextlib.contextmanager
    def _subscribed_to_probes(self) -> Iterator[None]:
        """Receive probes too, within the block. Probes of the past are dropped."""
        subscriber = self._subscribe()
        self._catch_up()

        def unsubscribe() -> None:
            if not subscriber.closed:
                subscriber.unsubscribe(PROBE)

        with ending_with(unsubscribe):
            subscriber.subscribe(PROBE)
            yield

    def _catch_up(self) -> list[Refusal]:
        """Subscribe, empty the queue, and return the refusals that were in it.

        A full queue would drop the next answer.
        """
        self._subscribe()
        refusals = []
        while (message := self._receive(0)) is not None:
            if message["type"] == "reject":
                refusals.append(message)
        return refusals

    def _has_waiting(self) -> bool:
        """Tell whether a published message is in the queue."""
        subscriber = self._decisions.ready
        return subscriber is not None and poll(subscriber, READABLE, 0)

    def _receive(self, seconds: float) -> Received | None:
        """Return the next published message, or None if none comes in that time."""
        subscriber = self._decisions.ready
        if subscriber is None or not poll(subscriber, READABLE, seconds):
            return None
        # A message is a topic and a JSON object. An interrupted call may have taken the topic.
        frame = subscriber.recv()
        if not frame.startswith(b"{"):
            frame = subscriber.recv()
        message: Received = from_json(frame)
        return message

    def _messages(self, seconds: float) -> Iterator[Published]:
        """Yield what is published in that time, but for probes."""
        deadline = time.monotonic() + seconds
        while (left_s := deadline - time.monotonic()) > 0:
            message = self._receive(min(left_s, LONGEST_POLL_S))
            if message is not None and message["type"] != "probe":
                yield message


def is_measured(message: Received) -> TypeGuard[Measured]:
    """Tell whether a message is the reading of one pattern of a sweep."""
    return message["type"] == "measured" and "states" in message


def is_calibration_progress(message: Received) -> TypeGuard[CalibrationProgress]:
    """Tell whether a message is a calibration's stage or report. Readings have the same type."""
    return message["type"] == "measured" and "states" not in message


@contextlib.contextmanager
def ending_with(clean_up: Callable[[], None]) -> Iterator[None]:
    """Like `finally`, but a clean-up that is itself interrupted runs once more."""
    try:
        yield
        clean_up()
    except BaseException:
        clean_up()
        raise
