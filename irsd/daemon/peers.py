"""Who connects to the sockets, and why a connection ended. libzmq tells neither side by itself."""

import contextlib
import logging
import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import zmq

from irsd import system
from irsd.throttle import Throttle
from irsd.wire import handshakes

log = logging.getLogger(__name__)

GRACE_S = 0.1

_EVENT = struct.Struct("=HI")
_JOINED = (zmq.EVENT_ACCEPTED, zmq.EVENT_CONNECTED)


@dataclass
class Watched:
    """One socket: what its peers must be, and how they have come and gone."""

    socket: zmq.Socket[bytes]
    peer_type: str
    max_frame_bytes: int
    times_deserted: int = 0  # by the last of its peers
    dropped_at: float | None = None  # unless libzmq has dialled again since
    heard_at: float = 0.0
    vanished_at: float | None = None  # a peer that was gone before it could be looked at
    vanished_since: float = 0.0  # no sooner than which that peer had come


class PeerWatch:
    """A thread that follows the sockets' monitors.

    To libzmq's monitor, a peer that was dropped for an oversize frame looks like one that left.
    So this keeps a copy of each connection, which shows who hung up.
    """

    def __init__(
        self, watched: Mapping[str, Watched], curve: bool, count: Callable[[str], None]
    ) -> None:
        self._watched, self._curve, self._count = watched, curve, count
        events = sum(
            (*_JOINED, *handshakes.FAILURES, zmq.EVENT_DISCONNECTED, zmq.EVENT_CONNECT_RETRIED),
            zmq.EVENT_HANDSHAKE_SUCCEEDED,
        )
        self._monitors = {w.socket.get_monitor_socket(events): key for key, w in watched.items()}
        self._copies: dict[str, dict[int, socket.socket | None]] = {key: {} for key in watched}
        self._greeting = dict.fromkeys(watched, 0)  # connections whose handshake has not ended
        self._failure: dict[str, tuple[int, int]] = {}
        self._log = Throttle(log, "dropped peers", burst=5, window_s=60)
        self._events: deque[tuple[str, int, int, float]] = deque()  # each with its earliest time
        self._came_after: dict[tuple[str, int], float] = {}
        self._drained_at = time.monotonic()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="peers", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping = True
        self._thread.join()
        for watched in self._watched.values():
            watched.socket.disable_monitor()

    def explain_vanished(self, key: str) -> None:
        """Call this on a drained socket. A peer that left of itself had delivered something."""
        watched = self._watched[key]
        if watched.vanished_at is not None and time.monotonic() > watched.vanished_at + GRACE_S:
            if watched.heard_at < watched.vanished_since:
                self._log.warn(f"likely dropped a peer from the {key} socket: {_oversize(watched)}")
                self._count("oversize")
            watched.vanished_at = None

    def _run(self) -> None:
        poller = zmq.Poller()
        for monitor in self._monitors:
            poller.register(monitor, zmq.POLLIN)
        while not self._stopping:
            poller.poll(100)
            self._drain()
            while self._events:
                self._take(*self._events.popleft())
            self._log.flush()
        for copies in self._copies.values():
            for copy in filter(None, copies.values()):
                copy.close()

    def _drain(self) -> None:
        since, self._drained_at = self._drained_at, time.monotonic()
        for monitor, key in self._monitors.items():
            while monitor.poll(0):
                event, value = _EVENT.unpack(monitor.recv())
                monitor.recv()  # the endpoint
                self._events.append((key, event, value, since))

    def _copy(self, key: str, descriptor: int) -> socket.socket | None:
        """Once a connection has ended, its descriptor may be another's."""
        copy = system.copy_connection(descriptor)
        self._drain()
        if copy and any(
            own[:3] == (key, zmq.EVENT_DISCONNECTED, descriptor) for own in self._events
        ):
            copy.close()
            return None
        return copy

    def _take(self, key: str, event: int, value: int, since: float) -> None:
        watched, copies = self._watched[key], self._copies[key]
        if event in _JOINED:
            copies[value], self._came_after[key, value] = self._copy(key, value), since
            self._greeting[key] += 1
        elif event in (zmq.EVENT_HANDSHAKE_SUCCEEDED, *handshakes.FAILURES):
            self._greeting[key] = max(self._greeting[key] - 1, 0)
            if event in handshakes.FAILURES:  # the same connection's end is the next event
                self._failure[key] = (event, value)
        elif event == zmq.EVENT_DISCONNECTED:
            copy = copies.pop(value, None)
            with copy or contextlib.nullcontext():
                self._explain_end(key, copy, self._came_after.pop((key, value), since))
            watched.times_deserted += not copies
        watched.dropped_at = time.monotonic() if event == zmq.EVENT_DISCONNECTED else None

    def _explain_end(self, key: str, copy: socket.socket | None, came_after: float) -> None:
        watched, failure = self._watched[key], self._failure.pop(key, None)
        we_hung_up = copy is not None and not system.has_hung_up(copy)
        # A wrong socket type ends a handshake with no event of its own.
        greeting = self._greeting[key]
        ungreeted = greeting > len(self._copies[key]) or (greeting > 0 and we_hung_up)
        if failure is None and ungreeted:
            self._greeting[key] -= 1
        if failure is None and not ungreeted and copy is None and system.SEES_HANG_UPS:
            watched.vanished_since, watched.vanished_at = came_after, time.monotonic()
        if failure is not None or ungreeted:
            event, value = failure or (0, 0)
            kind = "handshake"
            cause = handshakes.cause_for_server(event, value, self._curve, watched.peer_type)
        elif we_hung_up:
            kind, cause = "oversize", _oversize(watched)
        else:
            return
        self._log.warn(f"dropped {_name(copy)} from the {key} socket: {cause}")
        self._count(kind)


def _oversize(watched: Watched) -> str:
    return f"it sent a frame of over {watched.max_frame_bytes} bytes, or a broken one"


def _name(copy: socket.socket | None) -> str:
    with contextlib.suppress(OSError):
        if copy is not None and isinstance(address := copy.getpeername(), tuple):
            return f"a peer at {address[0]}"
    return "a peer"
