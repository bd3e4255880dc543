"""A device's socket to the edge server. It is made anew whenever it fails, and says why."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from irsd.errors import BadInput
from irsd.offload.limits import MAX_FRAME_BYTES
from irsd.wire import handshakes
from irsd.wire.wakeup import WakeUp

UNREACHED = "the edge server is not reached"
RECONNECT_PAUSE_S = 0.1
REFUSED_PAUSE_S = 1.0
MOST_AT_ONCE = 256  # messages, so that a flood leaves time for other work

_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED,
    zmq.EVENT_CONNECT_RETRIED,
    zmq.EVENT_DISCONNECTED,
    *handshakes.FAILURES,
)
# pyzmq's enums cost more than the calls that they go into.
_POLLIN = int(zmq.POLLIN)
_NOBLOCK = int(zmq.NOBLOCK)


@dataclass(frozen=True)
class Opened:
    """The handshake has succeeded, so the device may say hello."""


@dataclass(frozen=True)
class Lost:
    """The connection has failed. A `refusal` will not mend by itself."""

    cause: str = UNREACHED
    is_refusal: bool = False
    may_be_refusal: bool = False  # the server hung up in the handshake, with no word


class Connection:
    """The socket and its monitor. After it is made, only the link thread may use it."""

    def __init__(self, address: str, keys: tuple[bytes, bytes, bytes] | None) -> None:
        self._address = address
        self._keys = keys
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket: zmq.Socket[bytes] | None = None
        self._monitor: zmq.Socket[bytes] | None = None
        self._connect_at = 0.0
        try:
            self._connect()
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise BadInput(f"cannot connect to {address!r}: {error.strerror}") from error

    def wait(self, wakeup: WakeUp, seconds: float, now: float) -> Iterator[bytes | Opened | Lost]:
        """Sleep until something comes, or until woken. Then yield the frames and events."""
        if self._socket is None and now >= self._connect_at:
            self._connect()
        watched: list[Any] = [(wakeup.fileno(), _POLLIN)]
        if self._socket is None:
            seconds = min(seconds, self._connect_at - now)
        else:
            watched += [(self._socket, _POLLIN), (self._monitor, _POLLIN)]
        ready = dict(zmq.zmq_poll(watched, math.ceil(1000 * seconds)))
        if wakeup.fileno() in ready:
            wakeup.clear()

        for _ in range(MOST_AT_ONCE):
            if self._socket is None or self._socket not in ready:
                break
            try:
                yield self._socket.recv(_NOBLOCK)
            except zmq.Again:
                break
        if self._monitor is not None and self._monitor in ready:
            yield self._read_event(self._monitor)

    def send(self, frame: bytes) -> None:
        if self._socket is not None:
            with contextlib.suppress(zmq.Again):  # it has gone, and the monitor will say so
                self._socket.send(frame, _NOBLOCK)

    def drop(self, lost: Lost, now: float) -> None:
        """Close the socket. The next one is made after a short pause."""
        self._close_socket(linger_ms=0)
        self._connect_at = now + (REFUSED_PAUSE_S if lost.is_refusal else RECONNECT_PAUSE_S)

    def close(self, linger_ms: int) -> None:
        self._close_socket(linger_ms)
        self._context.term()

    def _connect(self) -> None:
        socket = self._context.socket(zmq.DEALER)
        socket.ipv6 = "[" in self._address
        socket.maxmsgsize = MAX_FRAME_BYTES
        socket.sndhwm = 0  # the window bounds the queue, and a lost chunk would spoil an item
        if self._keys is not None:
            socket.curve_serverkey, socket.curve_publickey, socket.curve_secretkey = self._keys
        self._monitor = socket.get_monitor_socket(sum(_EVENTS))
        self._socket = socket
        socket.connect(self._address)

    def _close_socket(self, linger_ms: int) -> None:
        if self._socket is not None and self._monitor is not None:
            self._socket.disable_monitor()
            self._monitor.close(linger=0)
            self._socket.close(linger=linger_ms)
        self._socket = None
        self._monitor = None

    def _read_event(self, monitor: zmq.Socket[bytes]) -> Opened | Lost:
        message = recv_monitor_message(monitor)
        event, value = message["event"], message["value"]
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            return Opened()
        has_keys = self._keys is not None
        if refusal := handshakes.cause_for_client(event, value, has_keys):
            return Lost(f"{UNREACHED}: {refusal}", is_refusal=True)
        if event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
            return Lost()
        # A server cannot answer a greeting that is sealed for another key, or for none.
        advice = "server_key is not its key" if has_keys else "give server_key and secret_key"
        cause = f"{UNREACHED}: it hangs up at once. If it is running, {advice}"
        return Lost(cause, may_be_refusal=True)
