"""What differs between systems in how a serial port is named, opened and read."""

import contextlib
import errno
import os
import re
from pathlib import Path

import serial
from serial.tools.list_ports_common import ListPortInfo

try:
    import termios
except ImportError:
    HAS_TTYS = False
else:
    HAS_TTYS = True

# termios.error is no OSError.
PORT_ERRORS: tuple[type[Exception], ...] = (OSError, termios.error) if HAS_TTYS else (OSError,)
# Windows calls a port COM3, or \\.\COM3.
_COM_PORT = re.compile(r"(?:\\\\\.\\)?(COM\d+)", re.IGNORECASE)


def is_path(port: str) -> bool:
    """Tell a file's name from a URL, and from the name of a COM port."""
    return "://" not in port and (HAS_TTYS or not _COM_PORT.fullmatch(port))


def device_of(port: str) -> str:
    """Return the same text for every name of one port. A COM port is not opened for that."""
    if not is_path(port):
        return port.lower().removeprefix("\\\\.\\")
    try:
        return os.path.realpath(port)
    except OSError:  # the link went between realpath's two looks at it
        return str(Path(port).absolute())


def found_ports() -> list[ListPortInfo]:
    """Return the serial ports that pyserial finds, or raise an OSError if it cannot look."""
    try:
        from serial.tools.list_ports import comports
    except (ImportError, AttributeError) as error:  # as under Wine
        raise OSError(f"pyserial cannot list this system's ports: {error}") from error
    return list(comports())


def open_port(port: serial.Serial, dtr: bool | None, rts: bool | None) -> None:
    """Open a port, with DTR and RTS as given. None leaves a signal to the system."""
    # Unix raises both on opening, and pyserial drops DTR first, which resets an ESP32.
    drops_dtr_last = HAS_TTYS and dtr is False and rts is False
    if rts is not None:
        port.rts = rts
    if dtr is not None and not drops_dtr_last:
        port.dtr = dtr
    port.open()
    if drops_dtr_last:
        with contextlib.suppress(*PORT_ERRORS):  # a pty has no such line
            port.dtr = False


def tty_descriptor(port: serial.Serial) -> int | None:
    """Return a tty's descriptor, by which reads and writes can go round pyserial, or None."""
    return port.fileno() if HAS_TTYS else None


def keep_dtr_on_closing(descriptor: int) -> None:
    """Keep DTR up when the port closes, or the next daemon's open would reset an Arduino."""
    settings = termios.tcgetattr(descriptor)
    settings[2] &= ~termios.HUPCL  # in the control flags
    termios.tcsetattr(descriptor, termios.TCSANOW, settings)


def explain(url: str, error: BaseException) -> str:
    """Say why a port did not open. On Windows, pyserial keeps only the text of the cause."""
    code = getattr(error, "errno", None)
    text = str(error)
    if code == errno.ENOENT or "FileNotFoundError" in text:
        return f"{url} does not exist. Is the board plugged in? `irsd ports` lists the ports"
    if code in (errno.EACCES, errno.EPERM):
        return (
            f"permission denied on {url}. Join the group that owns it "
            "(sudo usermod -aG dialout $USER), and log in again"
        )
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in text:
        return f"{url} is busy: a running irsd, a serial terminal or ModemManager has it open"
    return f"cannot open {url}: {error}"
