"""Readiness, status and the watchdog, by the protocol of sd_notify(3)."""

import contextlib
import os
import socket
import time

from irsd.model.values import printable
from irsd.system import HAS_UNIX_SOCKETS

STATUS_EVERY_S = 1.0
# sd_watchdog_enabled(3) advises two beats in each time-out. Four leave room for a long solve.
BEATS_PER_TIMEOUT = 4


class Notifier:
    """Tells systemd how the daemon is doing. It does nothing where systemd is not listening."""

    def __init__(self) -> None:
        self._address = _socket_address()
        self._timeout_s = _watchdog_timeout_s()
        self._beat_every_s = STATUS_EVERY_S
        if self._timeout_s is not None:
            self._beat_every_s = min(STATUS_EVERY_S, self._timeout_s / BEATS_PER_TIMEOUT)
        self._beat_due_at = 0.0

    def send(self, **fields: str) -> None:
        if not self._address:
            return
        message = "\n".join(f"{key}={printable(value)}" for key, value in fields.items())
        with (
            contextlib.suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender,
        ):
            sender.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)

    def is_beat_due(self) -> bool:
        return bool(self._address) and time.monotonic() >= self._beat_due_at

    def beat(self, status: str) -> None:
        """Send the line that `systemctl status` shows, and a sign of life for the watchdog."""
        self._beat_due_at = time.monotonic() + self._beat_every_s
        if self._timeout_s is None:
            self.send(STATUS=status)
        else:
            self.send(STATUS=status, WATCHDOG="1")


def _socket_address() -> str:
    """Return where systemd listens, or "" if it does not."""
    if not HAS_UNIX_SOCKETS:
        return ""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address.startswith("@"):  # an abstract socket
        return "\0" + address[1:]
    return address


def _watchdog_timeout_s() -> float | None:
    """Return the watchdog's time-out, or None if systemd does not watch this process."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    watched_pid = os.environ.get("WATCHDOG_PID", "")
    if not microseconds.isdecimal() or watched_pid not in ("", str(os.getpid())):
        return None
    return int(microseconds) / 1e6
