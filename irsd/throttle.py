"""Messages at a pace that a person can read: never a flood, and never a long silence."""

import contextlib
import functools
import logging
import threading
import time
from collections.abc import Callable, Iterator

# Long work shows this often that it is still going on.
HEARTBEAT_S = 5.0


@contextlib.contextmanager
def heartbeat(doing: str, tell: Callable[[str], None]) -> Iterator[None]:
    """While the block runs, call `tell` with a line such as "still fitting, after 10 s"."""
    began = time.monotonic()
    done = threading.Event()

    def beat() -> None:
        while not done.wait(HEARTBEAT_S):
            tell(f"still {doing}, after {time.monotonic() - began:.0f} s")

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()


class Throttle:
    """Logs up to `burst` warnings in each window of time, and then how many it left out.

    `what` names them in the plural, as in "7 more failed readings were not logged".
    """

    def __init__(self, log: logging.Logger, what: str, burst: int, window_s: float) -> None:
        self._log = log
        self._what = what
        self._burst = burst
        self._window_s = window_s

        self._window_ends = 0.0  # a window begins with its first warning
        self._count = 0  # of warnings in this window, logged or not
        self._logged: set[str] = set()  # in this window, by `warn_if_new`

    def warn(self, message: str) -> bool:
        """Log a warning, unless this window is full. Return whether it was logged."""
        self.flush()
        if self._count == 0:
            self._window_ends = time.monotonic() + self._window_s
        self._count += 1
        if self._count > self._burst:
            return False
        self._log.warning("%s", message)
        return True

    def warn_if_new(self, message: str) -> None:
        """Do as `warn`, unless this window has the same message already."""
        self.flush()
        if message in self._logged:
            return
        if self.warn(message):
            self._logged.add(message)

    def flush(self) -> None:
        """If the window is over, log how many warnings it left out, and close it."""
        if self._count == 0 or time.monotonic() < self._window_ends:
            return
        left_out = self._count - self._burst
        if left_out > 0:
            self._log.warning("%d more %s were not logged", left_out, self._what)
        self._count = 0
        self._logged = set()


@functools.lru_cache(maxsize=256)
def warn_once(log: logging.Logger, message: str) -> None:
    """Log a warning only the first time that it comes up."""
    log.warning("%s", message)
