"""The board's end of a cable: a pseudo-terminal behind a link, or a TCP port."""

import contextlib
import os
import select
import socket
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Protocol

import serial
from serial import rfc2217

from irsd.errors import BadInput
from irsd.wire.addresses import is_loopback, split_host
from sim_hardware.system import HAS_PTYS, PtyCable


class Cable(Protocol):
    """The board's end of a line. `read` returns no bytes if none came in time."""

    def read(self, timeout_s: float) -> bytes: ...
    def write(self, data: bytes) -> None: ...
    def block(self, blocked: bool) -> None: ...
    def close(self) -> None: ...


def open_cable(port: str, on_connect: Callable[[], None]) -> Cable:
    """Listen where a host will open `port`. Real devices and other hosts are refused."""
    scheme, _, address = port.partition("://")
    if scheme.lower() in ("socket", "rfc2217"):
        kind = TcpCable if scheme.lower() == "socket" else Rfc2217Cable
        return kind(address.partition("?")[0], on_connect)
    if not HAS_PTYS:
        raise BadInput(
            f"this system has no pseudo-terminals, so the emulator cannot stand in for {port}. "
            'Use port = "socket://127.0.0.1:7000"'
        )
    if "://" in port or Path(os.path.realpath(Path(port).parent)).is_relative_to("/dev"):
        raise BadInput(
            f"the emulator cannot stand in for {port}. "
            'Give it a port of your own, such as port = "panel.tty"'
        )
    return PtyCable(Path(port))


class TcpCable:
    """A TCP port on loopback, which serves one host at a time: the newest."""

    def __init__(self, address: str, on_connect: Callable[[], None]) -> None:
        self._on_connect = on_connect
        host, port = split_host(address)
        if not is_loopback(host):
            raise BadInput(f"the emulator listens on loopback only, not on {address}")
        self._listener = socket.create_server((host, port))
        self._peer: socket.socket | None = None
        self._blocked = False

    def read(self, timeout_s: float) -> bytes:
        peers = [] if self._peer is None or self._blocked else [self._peer]
        ready = select.select([self._listener, *peers], [], [], timeout_s)[0]
        if self._listener in ready:
            self._hang_up()
            self._peer = self._listener.accept()[0]
            self._peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._greet()
        elif ready:
            with contextlib.suppress(OSError):
                if data := ready[0].recv(4096):
                    return data
            self._hang_up()
        return b""

    def write(self, data: bytes) -> None:
        if self._peer is not None:
            with contextlib.suppress(OSError):
                self._peer.sendall(data)

    def block(self, blocked: bool) -> None:
        self._blocked = blocked

    def close(self) -> None:
        self._hang_up()
        self._listener.close()

    def _greet(self) -> None:
        self._on_connect()

    def _hang_up(self) -> None:
        if self._peer is not None:
            self._peer.close()
            self._peer = None


class Rfc2217Cable(TcpCable):
    """A serial bridge, by pyserial's own server."""

    _manager: rfc2217.PortManager | None = None

    def read(self, timeout_s: float) -> bytes:
        data = super().read(timeout_s)
        return b"".join(self._manager.filter(data)) if self._manager else b""

    def write(self, data: bytes) -> None:
        super().write(data.replace(rfc2217.IAC, 2 * rfc2217.IAC))

    def _greet(self) -> None:
        connection: Any = SimpleNamespace(write=super().write)
        settings: Any = serial.serial_for_url("loop://")  # takes the line's settings, and no data
        self._manager = rfc2217.PortManager(settings, connection)
        super()._greet()
