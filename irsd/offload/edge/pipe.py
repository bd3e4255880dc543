"""The messages between the server and a worker process, and their framing on a socket pair."""

import contextlib
import socket
import struct
from collections import deque
from enum import IntEnum
from typing import NamedTuple

_HEADER = struct.Struct("<BQHdI")  # a Packet's fields, and the size of its payload
READ_BYTES = 2**18


class Kind(IntEnum):
    ITEM = 1  # the server's only kind
    READY = 2  # the worker has loaded its functions
    RESULT = 3
    ERROR = 4  # its payload is the cause, in words


class Packet(NamedTuple):
    """One message. A reply has the `call` number of its item."""

    kind: int
    call: int = 0
    function: int = 0
    seconds: float = 0.0
    payload: bytes | bytearray = b""

    def to_bytes(self) -> bytes:
        header = _HEADER.pack(self.kind, self.call, self.function, self.seconds, len(self.payload))
        return header + self.payload


class Pipe:
    """One end of the socket pair. The server's end never blocks, whatever the worker does."""

    def __init__(self, end: socket.socket) -> None:
        self._socket = end
        self._unsent: deque[memoryview] = deque()
        self._received = bytearray()

    def fileno(self) -> int:
        return self._socket.fileno()

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    def send(self, packet: Packet) -> None:
        self._unsent.append(memoryview(packet.to_bytes()))
        self.flush()

    def flush(self) -> None:
        """Send as much as the socket takes. If the other end has gone, `receive` will say so."""
        with contextlib.suppress(OSError):
            while self._unsent:
                sent = self._socket.send(self._unsent[0])
                self._unsent[0] = self._unsent[0][sent:]
                if not self._unsent[0]:
                    self._unsent.popleft()

    def receive(self) -> list[Packet]:
        """Read once, and return the packets that are now whole. Raises EOFError at the end."""
        try:
            data = self._socket.recv(READ_BYTES)
        except BlockingIOError:
            return []
        except OSError as error:
            raise EOFError from error
        if not data:
            raise EOFError
        self._received += data

        packets = []
        while len(self._received) >= _HEADER.size:
            kind, call, function, seconds, size = _HEADER.unpack_from(self._received)
            end = _HEADER.size + size
            if len(self._received) < end:
                break
            packets.append(
                Packet(kind, call, function, seconds, self._received[_HEADER.size : end])
            )
            del self._received[:end]
        return packets

    def close(self) -> None:
        self._socket.close()
