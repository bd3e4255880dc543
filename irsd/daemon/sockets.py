"""The daemon's three ZeroMQ sockets."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

import zmq

from irsd.config.network import SocketsSection
from irsd.daemon.peers import PeerWatch, Watched
from irsd.wire.arrays import MAX_FRAME_BYTES
from irsd.wire.bell import Bell
from irsd.wire.header import Frame, Json, encode
from irsd.wire.listening import Gate, bind, serving_socket
from irsd.wire.outbound import MARK, PROBE

MAX_COMMAND_BYTES = 2**20
MAX_SUBSCRIPTION_BYTES = 4096
MAX_MARKS = 4096
QUEUED_ESTIMATES = 8  # for each sender; the rest wait at the sender
QUEUED_DECISIONS = 1000  # for each subscriber; the rest are dropped
REDIAL_S = 0.2

# As plain ints: pyzmq's enums cost more than the calls that they go into.
_NOBLOCK, _SNDMORE = int(zmq.NOBLOCK), int(zmq.SNDMORE)


class Sockets:
    def __init__(self, config: SocketsSection, count_dropped: Callable[[str], None]) -> None:
        self._config = config
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._authenticator: Gate | None = None
        self._secret_key: bytes | None = None
        self._topics: set[bytes] = set()
        self._peers: PeerWatch | None = None
        self._bell, self._owes_reply = Bell(), False
        try:
            self._open(count_dropped)
        except BaseException:
            self.close()
            raise

    @property
    def times_deserted(self) -> int:
        """How often the last of the senders has left."""
        return self._senders.times_deserted

    def _open(self, count_dropped: Callable[[str], None]) -> None:
        config = self._config
        if (keys := config.load_keys()) is not None:
            self._secret_key, allowed = keys
            self._authenticator = Gate(self._context, allowed)

        kind = zmq.SUB if config.estimates_type == "sub" else zmq.PULL
        self._estimates = self._socket(kind, config.estimates, MAX_FRAME_BYTES + 4096)
        self._estimates.rcvhwm = QUEUED_ESTIMATES
        if kind == zmq.SUB:
            self._estimates.subscribe(config.estimates_topic)
        # To subscribers XPUB is PUB, but it shows who is listening.
        self._decisions = self._socket(zmq.XPUB, config.decisions, MAX_SUBSCRIPTION_BYTES)
        self._decisions.sndhwm = QUEUED_DECISIONS
        self._control = self._socket(zmq.REP, config.control, MAX_COMMAND_BYTES)
        self._control.rcvhwm = QUEUED_ESTIMATES

        sender_type = "PUB" if kind == zmq.SUB else "PUSH"
        self._senders = Watched(self._estimates, sender_type, MAX_FRAME_BYTES)
        self._operators = Watched(self._control, "REQ", MAX_COMMAND_BYTES)
        watched = {
            "estimates": self._senders,
            "decisions": Watched(self._decisions, "SUB", MAX_SUBSCRIPTION_BYTES),
            "control": self._operators,
        }
        self._peers = PeerWatch(watched, keys is not None, count_dropped)
        bind(self._estimates, "estimates", config.estimates, config.estimates_connect)
        bind(self._decisions, "decisions", config.decisions)
        bind(self._control, "control", config.control)
        self._poller = zmq.Poller()
        for each in (self._estimates, self._decisions, self._control, self._bell.fileno()):
            self._poller.register(each, zmq.POLLIN)
        self._ready: dict[object, int] = {}

    def _socket(self, kind: int, address: str, max_frame_bytes: int) -> zmq.Socket[bytes]:
        return serving_socket(self._context, kind, address, max_frame_bytes, self._secret_key)

    def close(self) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
        if self._peers is not None:
            self._peers.close()
        self._context.destroy(linger=100)
        self._bell.close()

    def wake(self) -> None:
        """End a `wait`, from any thread."""
        self._bell.ring()

    def wait(self, seconds: float) -> None:
        """Sleep until any socket has something, or for that long."""
        self._ready = dict(self._poller.poll(math.ceil(1000 * max(seconds, 0))))
        if self._bell.fileno() in self._ready:
            self._bell.hush()

    def receive(self, wait_ms: int = 0) -> list[Frame] | None:
        """Return the next message on the estimates socket."""
        if wait_ms and not self._estimates.poll(wait_ms):
            return None
        try:
            parts = [self._estimates.recv(_NOBLOCK, copy=False)]
        except zmq.Again:
            return None
        self._senders.heard_at = time.monotonic()
        while parts[-1].more:
            parts.append(self._estimates.recv(_NOBLOCK, copy=False))
        return [part.buffer for part in parts]

    def publish(self, topic: str, body: Json) -> None:
        self.publish_encoded(topic, encode(topic, body))

    def publish_encoded(self, topic: str, message: bytes) -> None:
        self._decisions.send(topic.encode(), _SNDMORE)
        self._decisions.send(message)

    def command(self) -> bytes | None:
        """Return the next command, which `reply` must answer."""
        if self._control not in self._ready:
            return None
        try:
            frame, self._owes_reply = self._control.recv_multipart(_NOBLOCK)[0], True
        except zmq.Again:
            return None
        return frame

    def reply(self, message: bytes) -> None:
        """Only the first for a command is sent, so one that is in a hurry can answer early."""
        if self._owes_reply:
            self._operators.heard_at, self._owes_reply = time.monotonic(), False
            self._control.send(message)

    def is_subscribed(self, topic: str) -> bool:
        return topic.encode(errors="replace") in self._topics

    def has_probe_listener(self) -> bool:
        return any(PROBE[:length].encode() in self._topics for length in range(len(PROBE) + 1))

    def follow_peers(self) -> None:
        """Take note of subscribers that came or went, and of senders that went."""
        for event in _pending(self._decisions) if self._decisions in self._ready else ():
            topic = event[1:]
            wanted = topic.startswith(MARK.encode()) and len(self._topics) < MAX_MARKS
            if event[:1] == b"\0":
                self._topics.discard(topic)
            elif event[:1] == b"\1" and (wanted or PROBE.encode().startswith(topic)):
                self._topics.add(topic)
        for key, watched in (("estimates", self._senders), ("control", self._operators)):
            if self._peers and watched.vanished_at and not watched.socket.poll(0):
                self._peers.explain_vanished(key)
        # After an oversize frame libzmq does not retry, as it does after any other drop.
        dropped_at = self._senders.dropped_at if self._config.estimates_connect else None
        if dropped_at is not None and time.monotonic() - dropped_at > REDIAL_S:
            self._senders.dropped_at = None
            with contextlib.suppress(zmq.ZMQError):
                self._estimates.disconnect(self._config.estimates)
            self._estimates.connect(self._config.estimates)


def _pending(source: zmq.Socket[bytes]) -> Iterator[bytes]:
    with contextlib.suppress(zmq.Again):
        for _ in range(MAX_MARKS):
            yield source.recv(_NOBLOCK)
