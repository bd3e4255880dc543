"""Lets any thread end another's wait for a ZeroMQ socket."""

import contextlib
import math
import socket
from typing import Any

import zmq

MOST_AT_ONCE = 64  # messages, so that a flood leaves time for other work
_POLLIN, _NOBLOCK = int(zmq.POLLIN), int(zmq.NOBLOCK)  # pyzmq's enums cost more than the calls


class Bell:
    def __init__(self) -> None:
        self._bell, self._pull = socket.socketpair()
        self._pull.setblocking(False)

    def fileno(self) -> int:
        return self._bell.fileno()

    def ring(self) -> None:
        with contextlib.suppress(OSError):
            self._pull.send(b"!")

    def hush(self) -> None:
        """Once a poll has shown that it rings."""
        self._bell.recv(4096)

    def wait(self, source: zmq.Socket[bytes], seconds: float) -> list[list[bytes]]:
        """Sleep until a message comes or the bell rings, and return what has come."""
        watched: list[Any] = [(source, _POLLIN), (self.fileno(), _POLLIN)]
        ready: dict[object, int] = dict(zmq.zmq_poll(watched, math.ceil(1000 * seconds)))
        if self.fileno() in ready:
            self.hush()
        messages: list[list[bytes]] = []
        with contextlib.suppress(zmq.Again):
            while source in ready and len(messages) < MOST_AT_ONCE:
                messages.append(source.recv_multipart(_NOBLOCK))
        return messages

    def close(self) -> None:
        self._bell.close()
        self._pull.close()
