"""What differs between systems: the pseudo-terminal that stands in for a serial port."""

import contextlib
import os
import select
from pathlib import Path

from irsd.config.panels import EMULATED
from irsd.errors import BadInput

try:
    import termios
    import tty
except ImportError:
    HAS_PTYS = False
else:
    HAS_PTYS = hasattr(os, "openpty")


class PtyCable:
    """A pseudo-terminal that a host opens as a serial port, through the symbolic link `link`.

    A second link beside it marks the port as emulated.
    """

    def __init__(self, link: Path) -> None:
        if link.exists() and not _was_left_behind(link):
            raise BadInput(f"{link} exists, and would be replaced. Is another emulator running?")
        link.parent.mkdir(parents=True, exist_ok=True)
        # The slave stays open here too, or the master would read EIO between hosts.
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self._link = link
        self._device = Path(os.ttyname(self._slave))
        self._mark = link.with_name(link.name + EMULATED)
        for path in (self._mark, link):
            path.unlink(missing_ok=True)
            path.symlink_to(self._device)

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
            self._mark.unlink(missing_ok=True)
        os.close(self._master)
        os.close(self._slave)


def _was_left_behind(link: Path) -> bool:
    """Tell whether a link is older than its pseudo-terminal, whose number has been used again."""
    is_ours = link.is_symlink() and link.readlink().is_relative_to("/dev/pts")
    return is_ours and link.lstat().st_ctime_ns < link.stat().st_ctime_ns
