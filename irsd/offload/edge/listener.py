"""The socket that devices connect to. It logs each one that it turns away, with the cause."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from irsd.config.network import EdgeSection
from irsd.offload.limits import MAX_FRAME_BYTES
from irsd.throttle import Throttle
from irsd.wire import handshakes
from irsd.wire.listening import bind, serving_context, serving_socket

log = logging.getLogger(__name__)

MOST_AT_ONCE = 64  # messages, so that a flood leaves time for other work
# In ZeroMQ's own queues, for each device. The windows of both sides keep well within these.
QUEUED_FROM_DEVICE = 64
QUEUED_TO_DEVICE = 10_000

# As plain ints: pyzmq's enums cost more than the calls that they go into.
_POLLIN = int(zmq.POLLIN)
_NOBLOCK = int(zmq.NOBLOCK)
_NOBLOCK_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)


class Listener:
    """A ROUTER socket, on which each connection is known by its *route*."""

    def __init__(self, section: EdgeSection) -> None:
        self._has_keys = section.secret_key is not None
        self._turned_away = Throttle(log, "devices that were turned away", burst=5, window_s=60)
        with contextlib.ExitStack() as stack:
            context, secret_key = serving_context(stack, section.load_keys())
            self._socket = serving_socket(
                context, zmq.ROUTER, section.listen, MAX_FRAME_BYTES, secret_key
            )
            self._socket.rcvhwm = QUEUED_FROM_DEVICE
            self._socket.sndhwm = QUEUED_TO_DEVICE
            self._monitor = self._socket.get_monitor_socket(sum(handshakes.FAILURES))
            stack.callback(self._socket.disable_monitor)
            bind(self._socket, "listen", section.listen)
            self.close = stack.pop_all().close

    def watched(self) -> list[tuple[Any, int]]:
        """Return the sockets for the server's poll, each with its events."""
        return [(self._socket, _POLLIN), (self._monitor, _POLLIN)]

    def receive(self, ready: dict[object, int]) -> Iterator[tuple[bytes, zmq.Frame]]:
        """Yield the messages that have come, each with its route."""
        if self._monitor in ready:
            self._log_failed_handshake()
        if self._socket not in ready:
            return
        for _ in range(MOST_AT_ONCE):
            try:
                route = self._socket.recv(_NOBLOCK)
            except zmq.Again:
                return
            frame = last = self._socket.recv(copy=False)
            while last.more:  # no device of irsd's sends any more
                last = self._socket.recv(copy=False)
            yield route, frame

    def key_of(self, frame: zmq.Frame) -> str:
        """Return the public key that a message came under, or nothing if there are no keys."""
        return str(frame.get("User-Id")) if self._has_keys else ""

    def send(self, route: bytes, frame: bytes) -> None:
        """Send a message. ZeroMQ drops one that is for a device which has gone."""
        self._socket.send(route, _NOBLOCK_MORE)
        self._socket.send(frame, _NOBLOCK)

    def _log_failed_handshake(self) -> None:
        message = recv_monitor_message(self._monitor)
        if message["event"] == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL and not self._has_keys:
            return  # a look at whether the port is open
        cause = handshakes.cause_for_server(
            message["event"], message["value"], self._has_keys, "DEALER"
        )
        self._turned_away.warn_if_new(f"turned a device away: {cause}")
