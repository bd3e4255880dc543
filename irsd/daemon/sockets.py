"""The daemon's three ZeroMQ sockets: estimates come in, decisions go out, commands are answered."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

import zmq

from irsd.config.network import SocketsSection
from irsd.daemon.peers import PeerWatch, WatchedSocket
from irsd.wire.arrays import MAX_FRAME_BYTES
from irsd.wire.header import Frame
from irsd.wire.listening import bind, serving_context, serving_socket
from irsd.wire.messages import Announcement
from irsd.wire.outbound import MARK, PROBE, encode_message
from irsd.wire.wakeup import WakeUp

MAX_COMMAND_BYTES = 2**20
MAX_SUBSCRIPTION_BYTES = 4096
# A frame that is past its limit is taken in, so that its refusal can name the cause. Beyond these
# sizes libzmq hangs up on the sender at once, which keeps the memory bounded.
LARGEST_READ_FRAME_BYTES = 2 * MAX_FRAME_BYTES
LARGEST_READ_COMMAND_BYTES = 16 * MAX_COMMAND_BYTES

MAX_MARKS = 4096
QUEUED_FROM_A_SENDER = 8  # the rest wait at the sender
QUEUED_FOR_A_SUBSCRIBER = 1000  # the rest are dropped
REDIAL_AFTER_S = 0.2

# The first byte of what an XPUB socket receives. The topic follows.
_UNSUBSCRIBED = b"\0"
_SUBSCRIBED = b"\1"

# As plain ints: pyzmq's enums cost more than the calls that they go into.
_NOBLOCK = int(zmq.NOBLOCK)
_SNDMORE = int(zmq.SNDMORE)


class Sockets:
    """The sockets, for the loop's thread alone. `count_dropped` is told of each dropped peer."""

    def __init__(self, config: SocketsSection, count_dropped: Callable[[str], None]) -> None:
        self._config = config
        self.radios_come = 0  # how often a listener for probes has come, where there was none
        self._topics: set[bytes] = set()  # the marks and the probe listeners that are subscribed
        self._ready: dict[object, int] = {}  # by the last `wait`
        self._owes_reply = False
        self._redialled_for: float | None = None
        with contextlib.ExitStack() as stack:
            self._wakeup = stack.enter_context(contextlib.closing(WakeUp()))
            context, secret_key = serving_context(stack, config.load_keys())
            self._make_sockets(context, secret_key)

            sender_type = "PUB" if config.estimates_type == "sub" else "PUSH"
            self._senders = WatchedSocket("estimates", self._estimates, sender_type)
            subscribers = WatchedSocket("decisions", self._decisions, "SUB")
            operators = WatchedSocket("control", self._control, "REQ")
            has_keys = secret_key is not None
            watch = PeerWatch([self._senders, subscribers, operators], has_keys, count_dropped)
            stack.callback(watch.close)

            bind(self._estimates, "estimates", config.estimates, config.estimates_connect)
            bind(self._decisions, "decisions", config.decisions)
            bind(self._control, "control", config.control)
            self.close = stack.pop_all().close
        self._poller = zmq.Poller()
        for source in (self._estimates, self._decisions, self._control, self._wakeup.fileno()):
            self._poller.register(source, zmq.POLLIN)

    def _make_sockets(
        self, context: zmq.Context[zmq.Socket[bytes]], secret_key: bytes | None
    ) -> None:
        config = self._config
        kind = zmq.SUB if config.estimates_type == "sub" else zmq.PULL
        self._estimates = serving_socket(
            context, kind, config.estimates, LARGEST_READ_FRAME_BYTES, secret_key
        )
        self._estimates.rcvhwm = QUEUED_FROM_A_SENDER
        if kind == zmq.SUB:
            self._estimates.subscribe(config.estimates_topic)

        # To subscribers XPUB is PUB, but it shows who is listening.
        self._decisions = serving_socket(
            context, zmq.XPUB, config.decisions, MAX_SUBSCRIPTION_BYTES, secret_key
        )
        self._decisions.sndhwm = QUEUED_FOR_A_SUBSCRIBER

        self._control = serving_socket(
            context, zmq.REP, config.control, LARGEST_READ_COMMAND_BYTES, secret_key
        )
        self._control.rcvhwm = QUEUED_FROM_A_SENDER

    @property
    def times_deserted(self) -> int:
        """How often the last sender of estimates has left."""
        return self._senders.times_deserted

    def wake(self) -> None:
        """End a `wait`. Any thread may call this."""
        self._wakeup.wake()

    def wait(self, seconds: float) -> None:
        """Sleep until any socket has something, or for that long."""
        self._ready = dict(self._poller.poll(math.ceil(1000 * max(seconds, 0))))
        if self._wakeup.fileno() in self._ready:
            self._wakeup.clear()

    def receive(self, wait_ms: int = 0) -> list[Frame] | None:
        """Return the frames of the next message on the estimates socket, if one is there."""
        if wait_ms and not self._estimates.poll(wait_ms):
            return None
        try:
            parts = [self._estimates.recv(_NOBLOCK, copy=False)]
        except zmq.Again:
            return None
        while parts[-1].more:
            parts.append(self._estimates.recv(_NOBLOCK, copy=False))
        return [part.buffer for part in parts]

    def publish(self, message: Announcement) -> None:
        """Send a message to the subscribers of its type."""
        self.publish_encoded(message["type"], encode_message(message))

    def publish_encoded(self, topic: str, message: bytes) -> None:
        self._decisions.send(topic.encode(), _SNDMORE)
        self._decisions.send(message)

    def next_command(self) -> bytes | None:
        """Return the next command, if one is there. `reply` must answer it."""
        if self._control not in self._ready:
            return None
        try:
            frames = self._control.recv_multipart(_NOBLOCK)
        except zmq.Again:
            return None
        self._owes_reply = True
        return frames[0]

    def reply(self, message: bytes) -> None:
        """Answer the last command. Only the first answer is sent, whatever fails after it."""
        if self._owes_reply:
            self._owes_reply = False
            self._control.send(message)

    def is_subscribed(self, mark: str) -> bool:
        """Tell whether the client with this mark is there."""
        return mark.encode(errors="replace") in self._topics

    def has_probe_listener(self) -> bool:
        """Tell whether anyone gets probes. A subscription to any prefix of the topic does."""
        return any(PROBE[:length].encode() in self._topics for length in range(len(PROBE) + 1))

    def follow_peers(self) -> None:
        """Take note of subscribers that came or went, and dial a radio again that was dropped."""
        if self._decisions in self._ready:
            for event in _waiting_events(self._decisions):
                self._take_subscription(event[:1], event[1:])
        if self._config.estimates_connect:
            self._redial_if_dropped()

    def _take_subscription(self, change: bytes, topic: bytes) -> None:
        is_mark = topic.startswith(MARK.encode()) and len(self._topics) < MAX_MARKS
        if change == _UNSUBSCRIBED:
            self._topics.discard(topic)
        elif change == _SUBSCRIBED and (is_mark or PROBE.encode().startswith(topic)):
            if not is_mark and not self.has_probe_listener():
                self.radios_come += 1
            self._topics.add(topic)

    def _redial_if_dropped(self) -> None:
        """libzmq dials again by itself, but not after it has hung up on a peer."""
        dropped_at = self._senders.dropped_at
        if dropped_at is None or dropped_at == self._redialled_for:
            return
        if time.monotonic() > dropped_at + REDIAL_AFTER_S:
            self._redialled_for = dropped_at
            with contextlib.suppress(zmq.ZMQError):
                self._estimates.disconnect(self._config.estimates)
            self._estimates.connect(self._config.estimates)


def _waiting_events(source: zmq.Socket[bytes]) -> Iterator[bytes]:
    with contextlib.suppress(zmq.Again):
        for _ in range(MAX_MARKS):
            yield source.recv(_NOBLOCK)
