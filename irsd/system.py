"""What differs between systems: locks, signals, processes and sockets.

Each function asks for what it needs, and not for the system's name.
"""

import contextlib
import os
import select
import shlex
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    from multiprocessing.process import BaseProcess

try:
    import fcntl
except ImportError:
    HAS_FLOCK = False
else:
    HAS_FLOCK = True

RELOAD_SIGNAL: int | None = getattr(signal, "SIGHUP", None)
# Those that end a process unless it catches them.
ENDING_SIGNALS: list[int] = [
    getattr(signal, name)
    for name in ("SIGTERM", "SIGINT", "SIGBREAK", "SIGHUP")
    if hasattr(signal, name)
]
HAS_UNIX_SOCKETS = hasattr(socket, "AF_UNIX")
SEES_HANG_UPS = hasattr(select, "poll") and hasattr(select, "POLLRDHUP")
# Windows keeps readers from what is locked, so the lock is on a byte that no file reaches.
_LOCKED_BYTE = 2**40


def lock(file: IO[Any], wait: bool) -> None:
    """Keep other processes' locks off a file until it is closed, or raise BlockingIOError."""
    if HAS_FLOCK:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))
    elif sys.platform == "win32":
        import msvcrt

        at = os.lseek(file.fileno(), 0, os.SEEK_CUR)
        os.lseek(file.fileno(), _LOCKED_BYTE, os.SEEK_SET)
        try:
            while True:
                with contextlib.suppress(PermissionError):
                    msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
                    return
                if not wait:
                    raise BlockingIOError
                time.sleep(0.1)
        finally:
            os.lseek(file.fileno(), at, os.SEEK_SET)


def give_way() -> None:
    """Let other processes have the processor first."""
    if hasattr(os, "nice"):
        os.nice(10)


def split_command(text: str) -> list[str]:
    """Cut a command into its arguments. Where paths have backslashes, those escape nothing."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.commenters = True, ""
    words.escape = "" if os.sep == "\\" else "\\"
    return list(words)


@contextlib.contextmanager
def signals_deferred() -> Iterator[None]:
    """Run the handlers of ending signals after the block. They interrupt only the main thread."""
    came: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    handled = [own for own in ENDING_SIGNALS if is_main and callable(signal.getsignal(own))]
    handlers = {own: signal.signal(own, lambda number, _: came.append(number)) for own in handled}
    try:
        yield
    finally:
        for own, handler in handlers.items():
            signal.signal(own, handler)
        for own in came[:1]:
            signal.raise_signal(own)


def start_program(
    arguments: list[str], out: IO[bytes], errors: IO[bytes]
) -> subprocess.Popen[bytes]:
    """Start a program with no shell, in a group of its own where there are groups."""
    return subprocess.Popen(
        arguments, stdin=subprocess.DEVNULL, stdout=out, stderr=errors, start_new_session=True
    )


def end_program(process: subprocess.Popen[bytes]) -> None:
    """Kill it, and where there are groups, all that it has started."""
    with contextlib.suppress(ProcessLookupError):
        if hasattr(os, "killpg") and hasattr(signal, "SIGKILL"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.terminate()
    process.wait()


def end_worker(process: "BaseProcess") -> None:
    """End it, whatever it is doing. Where there is no SIGKILL, terminating does that."""
    process.kill() if hasattr(signal, "SIGKILL") else process.terminate()
    process.join()


def copy_connection(descriptor: int) -> socket.socket | None:
    """Return None if it has ended already, or if a copy could not show who hangs up."""
    if not SEES_HANG_UPS:
        return None
    try:
        duplicate = os.dup(descriptor)
    except OSError:
        return None
    try:
        return socket.socket(fileno=duplicate)
    except OSError:
        os.close(duplicate)
        return None


def has_hung_up(copy: socket.socket) -> bool:
    poller = select.poll()
    poller.register(copy, select.POLLHUP | select.POLLERR | select.POLLRDHUP)
    return bool(poller.poll(0))
