"""Where an instrument's bytes come from: UDP, TCP, a WebSocket, or a serial port."""

import contextlib
import logging
import select
import socket
import time
from typing import NamedTuple

from irsd.errors import lacking
from irsd.radios.instrument import NoReading
from irsd.radios.listening import POLL_S, Source
from irsd.wire.addresses import family_of, split_host
from irsd_drivers import BoardError, Line, PortError

MAX_REPORT_BYTES = 2**20
MAX_DATAGRAMS = 1000  # at once


class Chunk(NamedTuple):
    """Bytes that came no earlier than `at`. A message `ends` a line, even with no line end.

    Of a file that was rewritten, it is the whole, and only the first `live` bytes are surely new.
    """

    at: float
    data: bytes
    ends: bool = False
    live: int | None = None


class Socket(Source[Chunk]):
    """Over UDP it listens at the address, unless it `speaks` first."""

    def __init__(self, address: str, kind: int, timeout_s: float, speaks: bool = True) -> None:
        self._address, self._kind, self._timeout_s = split_host(address), kind, timeout_s
        self._speaks = self.may_be_dead = speaks

    def connect(self, cleanup: contextlib.ExitStack) -> None:
        host, port = self._address
        self._socket = cleanup.enter_context(socket.socket(family_of(host), self._kind))
        self._socket.settimeout(self._timeout_s)
        try:
            (self._socket.connect if self._speaks else self._socket.bind)((host.strip("*"), port))
        except (OSError, UnicodeError) as error:
            action = "connect" if self._speaks else "listen"
            raise NoReading(
                f"cannot {action}: {getattr(error, 'strerror', '') or error}"
            ) from error
        if self._kind == socket.SOCK_STREAM:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def receive(self) -> list[Chunk]:
        chunks, is_udp = list[Chunk](), self._kind == socket.SOCK_DGRAM
        while select.select([self._socket], [], [], 0 if chunks else POLL_S)[0]:
            if not (data := self._socket.recv(2**16)) and not is_udp:
                raise NoReading("it has closed the connection")
            chunks.append(Chunk(time.monotonic(), data, ends=is_udp))
            if len(chunks) == MAX_DATAGRAMS or not is_udp:
                break
        return chunks

    def send(self, text: str) -> None:
        try:
            self._socket.sendall(text.encode())
        except OSError as error:
            raise NoReading(f"cannot send: {error.strerror or error}") from error


class WebSocket(Source[Chunk]):
    def __init__(self, url: str, timeout_s: float) -> None:
        try:
            from websockets.sync.client import connect
        except ImportError as error:
            raise lacking("websockets", "radios") from error
        self._connect, self._url, self._timeout_s = connect, url, timeout_s
        logging.getLogger("websockets").setLevel(logging.CRITICAL)  # we give the cause ourselves

    def connect(self, cleanup: contextlib.ExitStack) -> None:
        try:
            self._socket = cleanup.enter_context(
                self._connect(
                    self._url,
                    proxy=None,
                    open_timeout=self._timeout_s,
                    close_timeout=POLL_S,
                    ping_interval=None,
                    max_size=MAX_REPORT_BYTES,
                )
            )
        except Exception as error:  # of the network, or of the handshake
            raise NoReading(f"cannot connect: {getattr(error, 'strerror', '') or error}") from error

    def receive(self) -> list[Chunk]:
        try:
            message = self._socket.recv(POLL_S)
        except TimeoutError:
            return []
        data = message.encode() if isinstance(message, str) else message
        return [Chunk(time.monotonic(), data, ends=True)]

    def send(self, text: str) -> None:
        try:
            self._socket.send(text)
        except Exception as error:
            raise NoReading(f"cannot send: {error}") from error


class Port(Source[Chunk]):
    def __init__(self, line: Line) -> None:
        self._line, self.may_be_dead = line, not line.is_tty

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
