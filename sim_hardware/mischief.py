"""Faults on the daemon's sockets, and the look-up by name of those and of the boards' faults."""

import contextlib
import random
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import zmq

from irsd.config import Config
from irsd.errors import BadInput
from irsd.wire import addresses, keys
from irsd.wire.arrays import MAX_FRAME_BYTES
from irsd.wire.encoding import encode_estimate
from sim_hardware.boards.faults import FAULTS, Fault, FaultInjector
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.world.scenario import Scenario

FLOOD = 500  # messages in a burst
SEND_MS = 2000  # the longest wait for the daemon to take a message


class BadPeers:
    """Senders and subscribers that misbehave toward the daemon of one config."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._deaf: zmq.Socket[bytes] | None = None
        channel, _ = Scenario.sized(2, 2, config.elements).draw(0)
        self._estimate = partial(encode_estimate, channel=channel)

    def close(self) -> None:
        self._context.destroy(linger=0)

    def flood(self, _: random.Random) -> None:
        """Send a burst from a new sender, whose `seq` starts again."""
        self._send([self._estimate(seq) for seq in range(FLOOD)])

    def garbage(self, draw: random.Random) -> None:
        """Send a burst of random bytes, headers with no arrays, and empty arrays."""
        header = self._estimate(0)[0]
        self._send([[draw.randbytes(64)], [header], [header, b"", b"", b""]] * (FLOOD // 3))

    def oversize(self, _: random.Random) -> None:
        """Send one frame that is larger than the daemon accepts."""
        self._send([[bytes(MAX_FRAME_BYTES + 2**16)]])

    def deaf_subscriber(self, _: random.Random) -> None:
        """Subscribe to everything, and never read."""
        if self._deaf is None:
            self._deaf = self._connect(zmq.SUB, self._config.sockets.decisions)
            self._deaf.subscribe(b"")

    def _send(self, messages: list[list[bytes]]) -> None:
        sender = self._connect(zmq.PUSH, self._config.sockets.estimates)
        with contextlib.suppress(zmq.Again):  # no daemon is there
            for frames in messages:
                sender.send_multipart(frames, copy=False)
        sender.close(linger=SEND_MS)

    def _connect(self, kind: int, address: str) -> zmq.Socket[bytes]:
        socket = self._context.socket(kind)
        socket.sndtimeo = SEND_MS
        socket.rcvhwm = 1
        socket.immediate = kind == zmq.PUSH
        secret_key = self._config.sockets.secret_key
        if secret_key is not None:
            public, secret = keys.read_pair(secret_key)
            socket.curve_serverkey = socket.curve_publickey = public
            socket.curve_secretkey = secret
        socket.connect(addresses.for_connect(address))
        return socket


PEER_FAULTS: dict[str, Callable[[BadPeers, random.Random], None]] = {
    "flood": BadPeers.flood,
    "garbage": BadPeers.garbage,
    "oversize": BadPeers.oversize,
    "deaf-subscriber": BadPeers.deaf_subscriber,
}


def find_fault(name: str, peers: BadPeers) -> Fault:
    """Return the fault of a board or of a peer that has this name, or raise BadInput."""
    if name in PEER_FAULTS:
        return Fault(lambda _, draw: PEER_FAULTS[name](peers, draw))
    if name not in FAULTS:
        raise BadInput(
            f"fault {name!r} is unknown: choose from {', '.join([*FAULTS, *PEER_FAULTS])}"
        )
    return FAULTS[name]


@contextlib.contextmanager
def injecting(
    surface: EmulatedSurface,
    names: Sequence[str],
    seed: int,
    every_s: float,
    report: Callable[[str], None] = lambda _: None,
) -> Iterator[FaultInjector]:
    """Inject the named faults, or "all", for as long as the context lasts."""
    with contextlib.closing(BadPeers(surface.config)) as peers:
        chosen = {name: find_fault(name, peers) for name in names if name != "all"}
        if "all" in names:
            chosen = {name: find_fault(name, peers) for name in (*FAULTS, *PEER_FAULTS)}
        with FaultInjector(surface.boards, chosen, seed, every_s, report) as injector:
            yield injector
