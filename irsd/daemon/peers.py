"""Follows who connects to the daemon's sockets, and logs each peer that fails its handshake."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import zmq
from zmq.utils.monitor import recv_monitor_message

from irsd.throttle import Throttle
from irsd.wire import handshakes

log = logging.getLogger(__name__)

STOP_CHECK_MS = 100

_JOINED = (zmq.EVENT_ACCEPTED, zmq.EVENT_CONNECTED)
_EVENTS = (
    *_JOINED,
    *handshakes.FAILURES,
    zmq.EVENT_HANDSHAKE_SUCCEEDED,
    zmq.EVENT_DISCONNECTED,
    zmq.EVENT_CONNECT_RETRIED,
)


@dataclass
class WatchedSocket:
    """One socket, and how its peers have come and gone. Only the PeerWatch writes to it."""

    name: str  # in the config
    socket: zmq.Socket[bytes]
    peer_type: str  # the kind of socket that its peers must have
    times_deserted: int = 0  # how often the last of its peers has left
    dropped_at: float | None = None  # when a peer left, unless libzmq has dialled again since

    handshakes: int = 0  # that have succeeded
    # For each open connection, by its descriptor: `handshakes` when it was made.
    connections: dict[int, int] = field(default_factory=dict)
    failure: tuple[int, int] | None = None  # an event and its value. That peer is about to leave


class PeerWatch:
    """A thread that reads the sockets' monitors, since libzmq drops a peer in silence."""

    def __init__(
        self, watched: Sequence[WatchedSocket], has_keys: bool, count: Callable[[str], None]
    ) -> None:
        self._monitors = {each.socket.get_monitor_socket(sum(_EVENTS)): each for each in watched}
        self._has_keys = has_keys
        self._count = count
        self._log = Throttle(log, "dropped peers", burst=5, window_s=60)
        self._is_stopping = False
        self._thread = threading.Thread(target=self._run, name="peers", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._is_stopping = True
        self._thread.join()
        for watched in self._monitors.values():
            watched.socket.disable_monitor()

    def _run(self) -> None:
        poller = zmq.Poller()
        for monitor in self._monitors:
            poller.register(monitor, zmq.POLLIN)
        while not self._is_stopping:
            for monitor, _ in poller.poll(STOP_CHECK_MS):
                message = recv_monitor_message(monitor)
                self._take(self._monitors[monitor], message["event"], message["value"])
            self._log.flush()

    def _take(self, watched: WatchedSocket, event: int, value: int) -> None:
        watched.dropped_at = None
        if event in _JOINED:
            watched.connections[value] = watched.handshakes
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            watched.handshakes += 1
        elif event in handshakes.FAILURES:
            watched.failure = (event, value)
        elif event == zmq.EVENT_DISCONNECTED:
            self._take_departure(watched, value)

    def _take_departure(self, watched: WatchedSocket, descriptor: int) -> None:
        failure = watched.failure
        watched.failure = None
        # A wrong type of socket ends a handshake with no event. It shows as a connection in whose
        # time no handshake succeeded.
        was_never_greeted = watched.connections.pop(descriptor, None) == watched.handshakes
        if failure is not None or was_never_greeted:
            event, value = failure or (0, 0)
            cause = handshakes.cause_for_server(event, value, self._has_keys, watched.peer_type)
            self._log.warn(f"dropped a peer from the {watched.name} socket: {cause}")
            self._count("handshake")
        if not watched.connections:
            watched.times_deserted += 1
        watched.dropped_at = time.monotonic()
