"""One program on srsRAN's ZeroMQ radio, as the relay sees it.

A receiver is a REQ socket, which sends one byte to ask. A transmitter is a REP socket, which
answers with any number of `complex64` samples. The relay has one of each for every program.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import zmq

from irsd.errors import BadInput
from sim_hardware.iq.air import Samples

REQUEST = b"\xff"
SAMPLE_BYTES = 8
# srsRAN's receiver takes a message of up to 3,072,000 samples.
MOST_SAMPLES_AT_ONCE = 2**20
# With so many requests ahead, a program need not wait while the relay sleeps.
REQUESTS_AHEAD = 3
_NOBLOCK = int(zmq.NOBLOCK)
_SNDMORE = int(zmq.SNDMORE)


class Ports(NamedTuple):
    """A program's `tx_port` and `rx_port`, as its own config names them."""

    tx: int
    rx: int

    def __str__(self) -> str:
        return f"tx_port=tcp://127.0.0.1:{self.tx},rx_port=tcp://127.0.0.1:{self.rx}"


def station_ports(first_port: int) -> Ports:
    return Ports(first_port, first_port + 1)


def phone_ports(first_port: int, phone: int) -> Ports:
    """Return the ports of a phone, counted from 0. They are those of srsRAN's own examples."""
    rx = first_port + 100 * (phone + 1)
    return Ports(rx + 1, rx)


class Fifo:
    """Samples that wait, oldest first."""

    def __init__(self) -> None:
        self.count = 0
        self._pieces: deque[Samples] = deque()

    def put(self, samples: Samples) -> None:
        self._pieces.append(samples)
        self.count += len(samples)

    def take(self, count: int) -> Samples:
        self.count -= count
        taken = []
        while count:
            piece = self._pieces.popleft()
            if len(piece) > count:
                self._pieces.appendleft(piece[count:])
                piece = piece[:count]
            taken.append(piece)
            count -= len(piece)
        return taken[0] if len(taken) == 1 else np.concatenate(taken)


class End:
    """A base station or a phone. It *runs* from its first samples until its transmitter closes."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], name: str, ports: Ports) -> None:
        self.name = name
        self.is_running = False
        self.sent = Fifo()  # by the program
        self.owed = Fifo()  # to the program
        self._context = context
        self._ports = ports
        self._requests = 0  # for samples, that it has not answered yet
        self._to_skip = 0  # of the samples that are still to come

        self._transmitter = context.socket(zmq.REP)
        try:
            self._transmitter.bind(f"tcp://127.0.0.1:{ports.rx}")
        except zmq.ZMQError as error:
            raise BadInput(
                f"the IQ relay cannot listen at port {ports.rx}: {error.strerror}. "
                "Give another --iq-port"
            ) from error
        self._connect()

    def _connect(self) -> None:
        self._receiver = self._context.socket(zmq.DEALER)  # a REQ that may ask ahead
        self.hang_ups = self._receiver.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._receiver.connect(f"tcp://127.0.0.1:{self._ports.tx}")

    def awaited_sockets(self) -> list[zmq.Socket[bytes]]:
        """Return the sockets on which something may come that the relay can act on."""
        sockets = [self.hang_ups]
        if self._requests:
            sockets.append(self._receiver)
        if self.owed.count:
            sockets.append(self._transmitter)
        return sockets

    def ask(self) -> None:
        """Ask the program for more samples."""
        while self._requests < REQUESTS_AHEAD:
            self._receiver.send(b"", _SNDMORE)  # as a REQ socket begins each message
            self._receiver.send(REQUEST)
            self._requests += 1

    def receive(self) -> Samples | None:
        """Return the program's next answer, if that has come."""
        try:
            self._receiver.recv(_NOBLOCK)
        except zmq.Again:
            return None
        data = self._receiver.recv(copy=False).buffer
        self._requests -= 1
        if len(data) % SAMPLE_BYTES:
            raise BadInput(f"{self.name} sent {len(data)} bytes, which are no complex64 samples")
        samples = np.frombuffer(data, np.complex64)
        skipped = min(self._to_skip, len(samples))
        self._to_skip -= skipped
        return samples[skipped:]

    def skip(self, count: int) -> None:
        """Drop the program's next samples, whether or not they have come yet."""
        here = min(count, self.sent.count)
        if here:
            self.sent.take(here)
        self._to_skip += count - here

    def answer(self) -> None:
        """Send the program what it is owed, if it has asked."""
        if self.owed.count and self._take_request():
            samples = self.owed.take(min(self.owed.count, MOST_SAMPLES_AT_ONCE))
            self._transmitter.send(samples.data)

    def _take_request(self) -> bool:
        try:
            self._transmitter.recv(_NOBLOCK)
        except zmq.Again:
            return False
        return True

    def reset(self) -> None:
        """Be ready for the program's next start. Its requests and ours have died with it."""
        self.is_running = False
        self.sent = Fifo()
        self.owed = Fifo()
        while self._take_request():
            self._transmitter.send(b"")
        self._requests = 0
        self._to_skip = 0
        self._receiver.disable_monitor()
        self.hang_ups.close()
        self._receiver.close()
        self._connect()
