"""A serial port, or any pyserial URL, on which nothing blocks for ever."""

import contextlib
import importlib.util
import os
import select
import socket
import threading
import time
from urllib.parse import urlsplit

import serial

from irsd_drivers import system
from irsd_drivers.errors import NoAnswer, PortError
from irsd_drivers.system import PORT_ERRORS

BITS_PER_BYTE = 10  # 8N1
POLL_S = 0.02  # the longest that one `receive` waits
MAX_READ = 65_536  # bytes in one `receive`, so that a board that never stops cannot hold it up
_OPEN_ERRORS: tuple[type[Exception], ...] = (*PORT_ERRORS, ValueError)


class _Tty:
    """A descriptor, with the methods of a socket."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def fileno(self) -> int:
        return self._descriptor

    def send(self, data: bytes) -> int:
        return os.write(self._descriptor, data)

    def recv(self, size: int) -> bytes:
        return os.read(self._descriptor, size)


class Line:
    """A serial port, or a URL such as socket://HOST:PORT. Nothing is opened until `open`.

    `timeout_s` is how long a board may take to answer, beyond the time that the bytes take.
    `dtr` and `rts` set those signals, and None leaves them to the system.
    """

    def __init__(
        self,
        url: str,
        baud: int = 115_200,
        timeout_s: float = 0.15,
        *,
        dtr: bool | None = None,
        rts: bool | None = None,
    ) -> None:
        self.url = url
        self.baud = baud
        self.timeout_s = timeout_s
        # Drivers keep these two here, since several boards may share the line.
        self.is_fresh = True  # no board has given a sure answer since the port was opened
        self.in_step = True  # no late reply can still be on its way
        self._dtr = dtr
        self._rts = rts
        self._port: serial.Serial | None = None
        self._direct: socket.socket | _Tty | None = None  # to go round pyserial
        self._device = ""  # that the URL meant when it was opened

    @property
    def is_open(self) -> bool:
        """Whether the port is open."""
        return self._port is not None

    @property
    def is_tty(self) -> bool:
        """Whether this is a serial port of this machine, and not a URL."""
        return "://" not in self.url

    @property
    def has_baud(self) -> bool:
        """Whether `baud` is applied. A plain TCP connection has none."""
        return not self.url.lower().startswith("socket://")

    @property
    def setting(self) -> str:
        """What to check of the line, when a board does not answer as it should."""
        return f"baud = {self.baud}" if self.has_baud else "the address"

    def has_moved(self) -> bool:
        """Tell whether the port's name has come to mean another device since it was opened."""
        return self.is_tty and system.device_of(self.url) != self._device

    def transfer_s(self, size: int) -> float:
        """Return the time that `size` bytes take on the line."""
        return size * BITS_PER_BYTE / self.baud

    def deadline(self, size: int) -> float:
        """Return when to give up on an exchange of `size` bytes that starts now."""
        return time.monotonic() + self.timeout_s + self.transfer_s(size)

    def check(self) -> None:
        """Raise a ValueError for a URL that pyserial could never open."""
        if self.is_tty:
            return
        scheme = self.url.lower().partition("://")[0]
        handler = f"serial.urlhandler.protocol_{scheme}"
        if not (scheme.isalnum() and importlib.util.find_spec(handler)):
            raise ValueError(f"port {self.url!r}: pyserial knows no {scheme}:// URLs")
        if scheme in ("socket", "rfc2217") and urlsplit(self.url).port is None:
            raise ValueError(f"port {self.url!r} needs a number, as in {scheme}://HOST:7000")

    def open(self) -> None:
        """Open the port for this program alone, or raise a PortError that explains why not."""
        self._device = system.device_of(self.url)
        url = _with_lower_case_scheme(self.url)
        try:
            port = serial.serial_for_url(
                url, self.baud, timeout=POLL_S, exclusive=True, do_not_open=True
            )
            if not url.startswith("rfc2217://"):  # which has a time-out of its own
                port.write_timeout = self.timeout_s
            system.open_port(port, self._dtr, self._rts)
        except _OPEN_ERRORS as error:
            raise PortError(system.explain(self.url, error)) from error
        self._port = port
        self.is_fresh = True
        self.in_step = True

        descriptor = system.tty_descriptor(port) if self.is_tty else None
        if descriptor is not None:
            self._direct = _Tty(descriptor)
        elif url.startswith("socket://"):
            self._direct = _connection(port)
        else:
            self._direct = None
        _tune(port, descriptor)

    def close(self) -> None:
        """Close the port if it is open, without waiting for anything."""
        port = self._port
        if port is None:
            return
        self._port = None
        connection = _connection(port)
        if connection is not None:
            # The peer sees the end at once. pyserial's own closing sleeps, so no one waits for it.
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            threading.Thread(target=_close, args=(port,), daemon=True).start()
            return
        with contextlib.suppress(*PORT_ERRORS):
            port.reset_output_buffer()  # or closing waits for bytes that cannot leave
        _close(port)

    def send(self, data: bytes) -> None:
        """Send all of the bytes, or raise NoAnswer if the port stalls, or PortError."""
        port = self._opened()
        try:
            if self._direct is not None:
                with contextlib.suppress(BlockingIOError):
                    sent = self._direct.send(data)
                    data = data[sent:]
            if not data:
                return
            needed_s = self.timeout_s + self.transfer_s(len(data))
            if port.write_timeout is not None and port.write_timeout < needed_s:
                port.write_timeout = needed_s
            port.write(data)
        except serial.SerialTimeoutException as error:
            with contextlib.suppress(*PORT_ERRORS):
                port.reset_output_buffer()
            raise NoAnswer("the port takes no more bytes") from error
        except PORT_ERRORS as error:
            raise PortError(f"the port is gone ({error})") from error

    def receive(self, wait: bool = True) -> bytes:
        """Return what has arrived. With `wait`, give a first byte up to 20 ms to come."""
        port = self._opened()
        try:
            if self._direct is not None:
                return _read_waiting(self._direct, POLL_S if wait else 0.0)
            data = bytearray(port.read(1) if wait else b"")
            while len(data) < MAX_READ and (waiting := port.in_waiting):
                data += port.read(waiting)
        except PORT_ERRORS as error:
            raise PortError(f"the port is gone ({error})") from error
        return bytes(data)

    def _opened(self) -> serial.Serial:
        if self._port is None:
            raise PortError("the port is not open")
        return self._port


def _with_lower_case_scheme(url: str) -> str:
    scheme, separator, rest = url.partition("://")
    return scheme.lower() + separator + rest if separator else url


def _tune(port: serial.Serial, descriptor: int | None) -> None:
    """Make replies quick, and closing harmless, as far as this kind of port allows."""
    # FTDI chips otherwise hold a reply for up to 16 ms. Other ports have no such mode.
    with contextlib.suppress(*PORT_ERRORS, ValueError, AttributeError, NotImplementedError):
        port.set_low_latency_mode(True)
    connection = _connection(port)
    with contextlib.suppress(*PORT_ERRORS):
        if descriptor is not None:
            system.keep_dtr_on_closing(descriptor)
        elif connection is not None:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _connection(port: serial.Serial) -> socket.socket | None:
    """Return the TCP connection of a network port, or None for any other port."""
    found = getattr(port, "_socket", None)
    return found if isinstance(found, socket.socket) else None


def _close(port: serial.Serial) -> None:
    with contextlib.suppress(*PORT_ERRORS):
        port.close()


def _read_waiting(source: socket.socket | _Tty, wait_s: float) -> bytes:
    """Read all that is there at once, which pyserial does only a byte and a poll later."""
    readable, _, _ = select.select([source], [], [], wait_s)
    if not readable:
        return b""
    try:
        data = source.recv(MAX_READ)
    except BlockingIOError:
        return b""
    if not data:
        raise OSError("it is unplugged or has hung up, or another program reads it")
    return data
