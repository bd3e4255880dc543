"""Where an instrument's bytes come from: UDP, TCP, a WebSocket, or a serial port."""

import contextlib
import logging
import select
import socket
import time
from typing import NamedTuple

from irsd.errors import missing_extra
from irsd.radios.instrument import NoReading, cause_of
from irsd.radios.listening import POLL_S, Source
from irsd.wire.addresses import family_of, split_host
from irsd_drivers import BoardError, Line, PortError

# No report is longer, which bounds the memory that a source can take.
MAX_REPORT_BYTES = 2**20
# One call of `receive` takes at most this many datagrams, so that it ends under any flood.
MAX_DATAGRAMS_AT_ONCE = 1000


class Chunk(NamedTuple):
    """Some bytes from an instrument."""

    at: float  # they came no earlier, by `time.monotonic`
    data: bytes
    ends_line: bool = False  # even with no line end, as a datagram does
    fresh_bytes: int | None = None  # of a rewritten file: only so many at its start are surely new
    is_repeat: bool = False  # a rewritten file is as it was, so it was perhaps only touched

    @property
    def is_whole_file(self) -> bool:
        """Whether the data are all of a file that was rewritten."""
        return self.fresh_bytes is not None


class Socket(Source[Chunk]):
    """A TCP or UDP socket. It connects to the address, or for UDP it may listen there."""

    def __init__(self, address: str, kind: int, timeout_s: float, listens: bool = False) -> None:
        self.silence_may_be_failure = not listens
        self._host, self._port = split_host(address)
        self._kind = kind
        self._timeout_s = timeout_s
        self._listens = listens

    def connect(self, cleanup: contextlib.ExitStack) -> None:
        self._socket = cleanup.enter_context(socket.socket(family_of(self._host), self._kind))
        self._socket.settimeout(self._timeout_s)
        address = (self._host.strip("*"), self._port)
        try:
            if self._listens:
                self._socket.bind(address)
            else:
                self._socket.connect(address)
        except (OSError, UnicodeError) as error:
            action = "listen" if self._listens else "connect"
            raise NoReading(f"cannot {action}: {cause_of(error)}") from error
        if self._kind == socket.SOCK_STREAM:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def receive(self) -> list[Chunk]:
        if not self._is_readable(POLL_S):
            return []
        if self._kind == socket.SOCK_DGRAM:
            return self._waiting_datagrams()
        data = self._socket.recv(2**16)
        if not data:
            raise NoReading("it has closed the connection")
        return [Chunk(time.monotonic(), data)]

    def send(self, text: str) -> None:
        try:
            self._socket.sendall(text.encode())
        except OSError as error:
            raise NoReading(f"cannot send: {cause_of(error)}") from error

    def _waiting_datagrams(self) -> list[Chunk]:
        chunks = []
        while True:
            data = self._socket.recv(2**16)
            chunks.append(Chunk(time.monotonic(), data, ends_line=True))
            if len(chunks) == MAX_DATAGRAMS_AT_ONCE or not self._is_readable(0):
                return chunks

    def _is_readable(self, within_s: float) -> bool:
        readable, _, _ = select.select([self._socket], [], [], within_s)
        return bool(readable)


class WebSocket(Source[Chunk]):
    """A WebSocket's client. Each message is a chunk."""

    def __init__(self, url: str, timeout_s: float) -> None:
        try:
            from websockets.sync.client import connect
        except ImportError as error:
            raise missing_extra("websockets", "radios") from error
        self._connect = connect
        self._url = url
        self._timeout_s = timeout_s
        logging.getLogger("websockets").setLevel(logging.CRITICAL)  # we give the cause ourselves

    def connect(self, cleanup: contextlib.ExitStack) -> None:
        try:
            connection = self._connect(
                self._url,
                proxy=None,
                open_timeout=self._timeout_s,
                close_timeout=POLL_S,
                ping_interval=None,
                max_size=MAX_REPORT_BYTES,
            )
            self._socket = cleanup.enter_context(connection)
        except Exception as error:  # of the network, or of the handshake
            raise NoReading(f"cannot connect: {cause_of(error)}") from error

    def receive(self) -> list[Chunk]:
        try:
            message = self._socket.recv(POLL_S)
        except TimeoutError:
            return []
        data = message.encode() if isinstance(message, str) else message
        return [Chunk(time.monotonic(), data, ends_line=True)]

    def send(self, text: str) -> None:
        try:
            self._socket.send(text)
        except Exception as error:
            raise NoReading(f"cannot send: {error}") from error


class SerialPort(Source[Chunk]):
    """A serial port, on this machine or over the network."""

    def __init__(self, line: Line) -> None:
        self.silence_may_be_failure = not line.is_tty
        self._line = line

    def connect(self, cleanup: contextlib.ExitStack) -> None:
        try:
            self._line.open()
        except PortError as error:
            raise NoReading(str(error)) from error
        cleanup.callback(self._line.close)

    def receive(self) -> list[Chunk]:
        if data := self._line.receive():
            return [Chunk(time.monotonic(), data)]
        if self._line.has_moved():
            raise NoReading("the port's name now means another device")
        return []

    def send(self, text: str) -> None:
        try:
            self._line.send(text.encode())
        except BoardError as error:
            raise NoReading(str(error)) from error
