"""The board's end of a cable: a pseudo-terminal behind a link, or a TCP port."""

import contextlib
import os
import select
import socket
import termios
import tty
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Protocol

import serial
from serial import rfc2217

from irsd.errors import BadInput
from irsd.wire.addresses import is_loopback, split_host


class Cable(Protocol):
    def read(self, timeout_s: float) -> bytes: ...
    def write(self, data: bytes) -> None: ...
    def block(self, blocked: bool) -> None: ...
    def close(self) -> None: ...


def open_cable(port: str, on_connect: Callable[[], None]) -> Cable:
    scheme, _, address = port.partition("://")
    if scheme.lower() in ("socket", "rfc2217"):
        kind = TcpCable if scheme.lower() == "socket" else Rfc2217Cable
        return kind(address.partition("?")[0], on_connect)
    if "://" in port or Path(os.path.realpath(Path(port).parent)).is_relative_to("/dev"):
        raise BadInput(
            f"the emulator cannot stand in for {port}. "
            'Give the panel a port of your own, such as port = "panel.tty"'
        )
    return PtyCable(Path(port))


class PtyCable:
    def __init__(self, link: Path) -> None:
        if link.exists() and not _was_left_behind(link):
            raise BadInput(f"{link} exists, and would be replaced. Is another emulator running?")
        link.parent.mkdir(parents=True, exist_ok=True)
        # The slave stays open here too, or the master would read EIO between hosts.
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self._link, self._device = link, Path(os.ttyname(self._slave))
        link.unlink(missing_ok=True)
        link.symlink_to(self._device)

    def read(self, timeout_s: float) -> bytes:
        if select.select([self._master], [], [], timeout_s)[0]:
            with contextlib.suppress(BlockingIOError):
                return os.read(self._master, 4096)
        return b""

    def write(self, data: bytes) -> None:
        while data and select.select([], [self._master], [], 0.05)[1]:  # else nobody listens
            with contextlib.suppress(BlockingIOError):
                data = data[os.write(self._master, data) :]

    def block(self, blocked: bool) -> None:
        termios.tcflow(self._slave, termios.TCOOFF if blocked else termios.TCOON)

    def close(self) -> None:
        if self._link.is_symlink() and self._link.readlink() == self._device:
            self._link.unlink()
        os.close(self._master)
        os.close(self._slave)


def _was_left_behind(link: Path) -> bool:
    """Tell whether a link is older than its pseudo-terminal, whose number has been used again."""
    is_ours = link.is_symlink() and link.readlink().is_relative_to("/dev/pts")
    return is_ours and link.lstat().st_ctime_ns < link.stat().st_ctime_ns


class TcpCable:
    """Serves one host at a time: the newest."""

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
