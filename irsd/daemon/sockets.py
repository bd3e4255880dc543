"""The daemon's three ZeroMQ sockets."""

import contextlib
import errno
import math
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import zmq
from zmq.utils import z85

from irsd.config.network import SocketsSection
from irsd.daemon.peers import PeerWatch, Watched
from irsd.wire import addresses
from irsd.wire.arrays import MAX_FRAME_BYTES
from irsd.wire.header import Frame, Json, encode
from irsd.wire.outbound import MARK, PROBE

MAX_COMMAND_BYTES = 2**20
MAX_SUBSCRIPTION_BYTES = 4096
MAX_MARKS = 4096
QUEUED_ESTIMATES = 8  # for each sender; the rest wait at the sender
QUEUED_DECISIONS = 1000  # for each subscriber; the rest are dropped
REDIAL_S = 0.2
ZAP_DOMAIN = "irsd"

# As plain ints: pyzmq's enums cost more than the calls that they go into.
_NOBLOCK, _SNDMORE = int(zmq.NOBLOCK), int(zmq.SNDMORE)
_READ_ONLY = ". Under the systemd unit, an ipc:// path belongs in /run/irsd/"
_BIND_HINTS = {
    errno.EADDRINUSE: ". Is another irsd running?",
    errno.EROFS: _READ_ONLY,
    errno.EACCES: _READ_ONLY,
}


class _Gate(threading.Thread):
    """Tells libzmq which CURVE keys may come in (ZAP, RFC 27). pyzmq's own fails on Windows."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], keys: set[bytes]) -> None:
        super().__init__(name="gate", daemon=True)
        self._keys, self._is_open = {z85.decode(key) for key in keys}, True
        self._socket = context.socket(zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")

    def run(self) -> None:
        with self._socket:
            while self._is_open:
                if self._socket.poll(100):
                    version, number, *_, mechanism, key = self._socket.recv_multipart()
                    code = b"200" if mechanism == b"CURVE" and key in self._keys else b"400"
                    self._socket.send_multipart([version, number, code, b"", b"", b""])

    def stop(self) -> None:
        self._is_open = False
        self.join()


class Sockets:
    def __init__(self, config: SocketsSection, count_dropped: Callable[[str], None]) -> None:
        self._config = config
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._authenticator: _Gate | None = None
        self._secret_key: bytes | None = None
        self._topics: set[bytes] = set()
        self._peers: PeerWatch | None = None
        self._bell, self._bell_pull = socket.socketpair()
        self._bell_pull.setblocking(False)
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
            # Without an authenticator, CURVE lets in any key.
            self._secret_key, allowed = keys
            self._authenticator = _Gate(self._context, allowed)
            self._authenticator.start()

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
        _attach(self._estimates, "estimates", config.estimates, config.estimates_connect)
        _attach(self._decisions, "decisions", config.decisions)
        _attach(self._control, "control", config.control)
        self._poller = zmq.Poller()
        for each in (self._estimates, self._decisions, self._control, self._bell.fileno()):
            self._poller.register(each, zmq.POLLIN)
        self._ready: dict[object, int] = {}

    def _socket(self, kind: int, address: str, max_frame_bytes: int) -> zmq.Socket[bytes]:
        made = self._context.socket(kind)
        made.linger = 0
        made.ipv6 = "[" in address
        made.maxmsgsize = max_frame_bytes
        # So that a peer which lost power does not keep its connection for a month.
        made.tcp_keepalive, made.tcp_keepalive_idle, made.tcp_keepalive_intvl = 1, 10, 2
        if self._secret_key is not None:
            made.curve_server = True
            made.curve_secretkey = self._secret_key
            made.zap_domain = ZAP_DOMAIN.encode()
        return made

    def close(self) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
        if self._peers is not None:
            self._peers.close()
        self._context.destroy(linger=100)
        self._bell.close()
        self._bell_pull.close()

    def wake(self) -> None:
        """End a `wait`, from any thread."""
        with contextlib.suppress(OSError):
            self._bell_pull.send(b"!")

    def wait(self, seconds: float) -> None:
        """Sleep until any socket has something, or for that long."""
        self._ready = dict(self._poller.poll(math.ceil(1000 * max(seconds, 0))))
        if self._bell.fileno() in self._ready:
            self._bell.recv(4096)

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
            return self._control.recv_multipart(_NOBLOCK)[0]
        except zmq.Again:
            return None

    def reply(self, message: bytes) -> None:
        self._operators.heard_at = time.monotonic()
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


def _attach(made: zmq.Socket[bytes], key: str, address: str, connect: bool = False) -> None:
    try:
        if connect:
            made.connect(address)
        elif _ipc_is_served(address):
            raise zmq.ZMQError(zmq.EADDRINUSE)
        else:
            made.bind(addresses.for_bind(address))
    except zmq.ZMQError as error:
        hint = _BIND_HINTS.get(error.errno or 0, "")
        raise OSError(
            f"cannot use {address} for {key}: {zmq.strerror(error.errno or 0)}{hint}"
        ) from error


def _ipc_is_served(address: str) -> bool:
    """libzmq would take a path in silence, from another daemon or from any file."""
    path = address.removeprefix("ipc://")
    if path == address or path.startswith("@") or not Path(path).exists():
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        return not Path(path).is_socket() or probe.connect_ex(path) == 0
