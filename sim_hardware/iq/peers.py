"""Stand-ins for srsRAN's programs, which speak its ZeroMQ radio. For tests and benchmarks."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import zmq

from sim_hardware.iq.air import Samples
from sim_hardware.iq.ends import REQUEST, Fifo, Ports

PATIENCE_MS = 10_000


class Peer:
    """A program's radio. Like srsRAN, it sends `ahead` samples further than it has received.

    `make` returns the samples to send, from the number of the first and their count.
    """

    def __init__(self, ports: Ports, make: Callable[[int, int], Samples], ahead: int = 0) -> None:
        self._make = make
        self._ahead = ahead
        self._sent = 0
        self._received = 0
        self._waiting = Fifo()
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._context.setsockopt(zmq.RCVTIMEO, PATIENCE_MS)
        self._transmitter = self._context.socket(zmq.REP)
        self._transmitter.bind(f"tcp://127.0.0.1:{ports.tx}")
        self._receiver = self._context.socket(zmq.REQ)
        self._receiver.connect(f"tcp://127.0.0.1:{ports.rx}")
        self._receiver.send(REQUEST)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy(linger=0)

    def send(self, count: int) -> None:
        """Send what belongs with the next `count` samples that it will receive."""
        size = self._received + count + self._ahead - self._sent
        if size > 0:
            self._transmitter.recv()
            self._transmitter.send(self._make(self._sent, size).data)
            self._sent += size

    def receive(self, count: int) -> Samples:
        while self._waiting.count < count:
            self._waiting.put(np.frombuffer(self._receiver.recv(), np.complex64))
            self._receiver.send(REQUEST)
        self._received += count
        return self._waiting.take(count)


def exchange(phones: Sequence[Peer], station: Peer, count: int) -> list[Samples]:
    """Let so many samples pass. Return what each phone has received, and last the station."""
    for peer in (*phones, station):
        peer.send(count)
    return [peer.receive(count) for peer in (*phones, station)]
