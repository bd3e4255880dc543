"""A wake-up, by which any thread can end another's wait for a ZeroMQ socket."""

import contextlib
import socket


class WakeUp:
    """Is polled along with the sockets, and is readable from a `wake` until the next `clear`."""

    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)

    def fileno(self) -> int:
        """Return the descriptor to poll."""
        return self._reader.fileno()

    def wake(self) -> None:
        """Wake the thread that polls. It never blocks."""
        with contextlib.suppress(OSError):  # it is full of wake-ups already, or closed
            self._writer.send(b"!")

    def clear(self) -> None:
        """Clear the wake-ups. It blocks, unless a poll has shown that there is one."""
        self._reader.recv(4096)

    def close(self) -> None:
        """Close both ends. A later `wake` does nothing."""
        self._reader.close()
        self._writer.close()
