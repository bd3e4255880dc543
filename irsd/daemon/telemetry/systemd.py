"""Readiness, status and the watchdog, by the protocol of sd_notify(3)."""

import contextlib
import os
import socket
import time

from irsd.model.values import printable
from irsd.system import HAS_UNIX_SOCKETS

STATUS_EVERY_S = 1.0


class Notifier:
    """Does nothing where systemd is not listening."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "") if HAS_UNIX_SOCKETS else ""
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._every_s = STATUS_EVERY_S
        self._due = 0.0
        usec = os.environ.get("WATCHDOG_USEC", "")
        self._watched = usec.isdecimal() and os.environ.get("WATCHDOG_PID", "") in (
            "",
            str(os.getpid()),
        )
        if self._watched:
            self._every_s = min(self._every_s, int(usec) / 4e6)

    def send(self, **fields: str) -> None:
        if not self._address:
            return
        message = "\n".join(f"{key}={printable(value)}" for key, value in fields.items())
        with (
            contextlib.suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender,
        ):
            sender.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)

    def beat_is_due(self) -> bool:
        return bool(self._address) and time.monotonic() >= self._due

    def beat(self, status: str) -> None:
        self._due = time.monotonic() + self._every_s
        self.send(STATUS=status, **({"WATCHDOG": "1"} if self._watched else {}))
