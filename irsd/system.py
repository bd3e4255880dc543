"""What differs between operating systems: locks, signals, processes and sockets.

Each function tests for the feature that it needs, and not for the system's name.
"""

import contextlib
import os
import shlex
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import IO, TYPE_CHECKING, Any, NoReturn

if TYPE_CHECKING:
    from multiprocessing.process import BaseProcess

try:
    import fcntl
except ImportError:
    HAS_FLOCK = False
else:
    HAS_FLOCK = True

# Makes the daemon read its config again. Windows has no such signal.
RELOAD_SIGNAL: int | None = getattr(signal, "SIGHUP", None)
# The signals that end a process unless it catches them.
ENDING_SIGNALS: list[int] = [
    getattr(signal, name)
    for name in ("SIGTERM", "SIGINT", "SIGBREAK", "SIGHUP")
    if hasattr(signal, name)
]
HAS_UNIX_SOCKETS = hasattr(socket, "AF_UNIX")
# Windows keeps readers from what is locked, so the lock is on a byte that no file reaches.
_LOCKED_BYTE = 2**40


def lock(file: IO[Any], wait: bool) -> None:
    """Keep other processes' locks off a file until it is closed, or raise BlockingIOError."""
    if HAS_FLOCK:
        fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
    elif sys.platform == "win32":
        import msvcrt

        position = os.lseek(file.fileno(), 0, os.SEEK_CUR)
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
            os.lseek(file.fileno(), position, os.SEEK_SET)


def _boot_time() -> float:
    return time.clock_gettime(_BOOT_CLOCK)


# Seconds that never run backwards, and that go on while the machine is suspended where the system
# has such a clock. Linux's usual one stands still then.
_BOOT_CLOCK: int = getattr(time, "CLOCK_BOOTTIME", -1)
_HAS_BOOT_CLOCK = _BOOT_CLOCK >= 0 and hasattr(time, "clock_gettime")
clock: Callable[[], float] = _boot_time if _HAS_BOOT_CLOCK else time.perf_counter


def usable_cores() -> int:
    """Return how many cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def lower_priority() -> None:
    """Lower this process's priority, so that others have the processor first."""
    if hasattr(os, "nice"):
        os.nice(10)


def split_command(text: str) -> list[str]:
    """Cut a command into its arguments. Where paths have backslashes, those escape nothing."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split = True
    words.commenters = ""
    words.escape = "" if os.sep == "\\" else "\\"
    return list(words)


@contextlib.contextmanager
def signals_deferred() -> Iterator[None]:
    """Hold back the signals that end a process, and handle the first of them after the block."""
    received: list[int] = []

    def remember(number: int, frame: FrameType | None) -> None:
        received.append(number)

    handlers = {}
    if threading.current_thread() is threading.main_thread():  # they interrupt no other
        for number in ENDING_SIGNALS:
            if callable(signal.getsignal(number)):
                handlers[number] = signal.signal(number, remember)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


def start_program(
    arguments: list[str], out: IO[bytes], errors: IO[bytes]
) -> subprocess.Popen[bytes]:
    """Start a program with no shell, in a process group of its own where there are groups."""
    return subprocess.Popen(
        arguments, stdin=subprocess.DEVNULL, stdout=out, stderr=errors, start_new_session=True
    )


def interrupt_program(process: subprocess.Popen[bytes]) -> None:
    """Ask a program to end. Where there are groups, all that it has started is asked too."""
    with contextlib.suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGTERM)
        else:
            process.terminate()


def stop_when_input_ends() -> None:
    """Have this process get SIGTERM once its standard input ends, as when its parent has gone."""
    # On Windows, a thread that waits on descriptor 0 itself would block the loading of libraries.
    tether = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def watch() -> None:
        while os.read(tether, 4096):
            pass
        if hasattr(signal, "pthread_kill"):  # which also wakes the main thread from a sleep
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
        else:
            signal.raise_signal(signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()


def end_program(process: subprocess.Popen[bytes]) -> None:
    """Kill a program and wait for it. Where there are groups, all that it has started ends too."""
    with contextlib.suppress(ProcessLookupError):
        if hasattr(os, "killpg") and hasattr(signal, "SIGKILL"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.terminate()
    process.wait()


def start_own_group() -> None:
    """Make this process the head of a new group, which Ctrl-C in the terminal does not reach."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "setsid"):
        os.setsid()


def end_own_group() -> NoReturn:
    """End this process at once. Where there are groups, all that it has started ends too."""
    if hasattr(os, "killpg") and hasattr(signal, "SIGKILL"):
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def end_worker(process: "BaseProcess") -> None:
    """Kill a process that has started its own group, and that group. It is not waited for."""
    if hasattr(os, "killpg") and hasattr(signal, "SIGKILL") and process.pid is not None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()  # it may not have made its group yet
    else:
        process.terminate()


def is_stopped(process: "BaseProcess") -> bool:
    """Tell whether a signal such as SIGSTOP has stopped this child."""
    if not hasattr(os, "waitid") or process.pid is None:
        return False
    try:
        return os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT) is not None
    except ChildProcessError:
        return False


def on_ending_signals(handler: Callable[[int, FrameType | None], object]) -> None:
    """Catch the signals that would end this process, but for any that `nohup` has it ignore."""
    for number in ENDING_SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, handler)
