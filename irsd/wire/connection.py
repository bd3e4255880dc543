"""A client's side of the daemon's sockets, and how a request can fail."""

import math
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import zmq
from pydantic_core import from_json

from irsd.errors import BadInput
from irsd.wire import addresses, keys
from irsd.wire.header import Json, encode
from irsd.wire.outbound import (
    DECISION,
    MARK,
    MEASURED,
    REJECT,
    SUPERSEDED,
    TASK,
    TASKS,
    WITHDRAWN,
)

CONNECT_S = 0.7
# pyzmq's enums cost more than the calls that they go into.
_SNDMORE, _POLLIN = int(zmq.SNDMORE), int(zmq.POLLIN)


class Refused(BadInput):
    """The daemon refused a message or a command. The text is its reason."""


class Unfinished(Refused):
    """The daemon began a measurement, and could not finish it."""


class Superseded(TimeoutError):
    """A newer estimate took this one's place, so it gets no decision."""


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
        self._keys = keys.of_client(server_key, secret_key)
        self._estimates, self._decisions, self._control = (
            addresses.for_connect(address) for address in (estimates, decisions, control)
        )
        self.timeout_s = timeout_s
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._sender = secrets.token_hex(8)
        self._push: zmq.Socket[bytes] | None = None
        self._mark = ""
        self._subscriber: zmq.Socket[bytes] | None = None
        self._drops: zmq.Socket[bytes] | None = None
        self._kept_control: zmq.Socket[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._push is not None:
            self._push.close(linger=500)  # a last reading may still be on its way
        self._unsubscribe()
        self._context.destroy(linger=0)

    def _socket(self, kind: int, address: str) -> zmq.Socket[bytes]:
        socket = self._context.socket(kind)
        socket.linger = 0
        socket.ipv6 = "[" in address
        if kind != zmq.SUB:
            socket.immediate = True  # queue nothing for a daemon that is not there
        if self._keys is not None:
            socket.curve_serverkey, socket.curve_publickey, socket.curve_secretkey = self._keys
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            socket.close()
            raise BadInput(f"cannot connect to {address!r}: {error.strerror}") from error
        return socket

    def _command(self, name: str, *, connect_s: float = CONNECT_S, **arguments: object) -> Json:
        """A socket is kept only where each millisecond counts: in experiments, and for tasks."""
        socket, self._kept_control = (
            self._kept_control or self._socket(zmq.REQ, self._control),
            None,
        )
        with ExitStack() as cleanup:
            cleanup.enter_context(socket)
            if not socket.poll(_milliseconds(min(connect_s, self.timeout_s)), zmq.POLLOUT):
                raise TimeoutError(
                    f"no daemon answers at {self._control}. Is `irsd run` running"
                    + (", and is this key allowed?" if self._keys else ", with no CURVE keys?")
                )
            socket.send(encode(name, arguments))
            if not socket.poll(_milliseconds(self.timeout_s)):
                raise TimeoutError(
                    f"the daemon at {self._control} did not reply within {self.timeout_s:g} s"
                )
            reply: Json = from_json(socket.recv())
            if arguments.get("keep") or name in ("demand", TASK, TASKS):
                self._kept_control = socket
                cleanup.pop_all()
        if reply["type"] == REJECT:
            raise Refused(reply["reason"])
        return reply

    def _deliver(self, frames: list[bytes]) -> None:
        if self._push is None:
            self._push = self._socket(zmq.PUSH, self._estimates)
            self._push.sndtimeo = _milliseconds(self.timeout_s)
        try:
            for frame in frames[:-1]:
                self._push.send(frame, _SNDMORE)
            self._push.send(frames[-1])
        except zmq.Again:
            self._push.close()
            self._push = None
            raise TimeoutError(
                f"no daemon takes estimates at {self._estimates}: it must be a bound PULL"
            ) from None

    def _subscribe(self) -> zmq.Socket[bytes]:
        """Return a subscription that the daemon is known to have.

        A publisher drops what it sends before a subscription reaches it. Subscriptions
        arrive in order, so once the daemon has the mark, it has the topics.
        """
        if self._subscriber is not None and not self.was_cut_off():
            return self._subscriber
        self._unsubscribe()
        subscriber = self._subscriber = self._socket(zmq.SUB, self._decisions)
        self._drops = subscriber.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        mark = self._mark = MARK + secrets.token_hex(8)
        for topic in (DECISION, REJECT, SUPERSEDED, MEASURED, TASK, WITHDRAWN, mark):
            subscriber.subscribe(topic)
        deadline = time.monotonic() + self.timeout_s
        try:
            while not self._command("subscribed", connect_s=self.timeout_s, mark=mark)["found"]:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"the daemon does not publish at {self._decisions}")
                time.sleep(0.005)
        except TimeoutError:
            self._unsubscribe()
            raise
        return subscriber

    def _catch_up(self) -> list[Json]:
        """Return the refusals that were waiting. A full queue would drop the next answer."""
        self._subscribe()
        return [m for m in iter(lambda: self._receive(0), None) if m["type"] == REJECT]

    def was_cut_off(self) -> bool:
        """Tell whether the daemon has gone away since this client subscribed."""
        return self._drops is not None and _is_readable(self._drops, 0)

    def _unsubscribe(self) -> None:
        if self._subscriber is not None and self._drops is not None:
            self._subscriber.disable_monitor()
            self._drops.close(linger=0)
            self._subscriber.close()
        self._subscriber = self._drops = None

    def _has_waiting(self) -> bool:
        return self._subscriber is not None and _is_readable(self._subscriber, 0)

    def _receive(self, seconds: float) -> Json | None:
        if self._subscriber is None or not _is_readable(self._subscriber, seconds):
            return None
        self._subscriber.recv()  # the topic, which the message repeats
        message: Json = from_json(self._subscriber.recv())
        return message

    def _messages(self, seconds: float) -> Iterator[Json]:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            if (message := self._receive(min(left, 1.0))) is not None:
                yield message


def _milliseconds(seconds: float) -> int:
    return math.ceil(1000 * min(seconds, 2e6))


def _is_readable(socket: zmq.Socket[bytes], seconds: float) -> bool:
    """`socket.poll` builds a Poller each time."""
    return bool(zmq.zmq_poll([(socket, _POLLIN)], _milliseconds(seconds)))
