"""Lets any thread end another's wait for a ZeroMQ socket."""

import contextlib
import socket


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

    def close(self) -> None:
        self._bell.close()
        self._pull.close()
