"""Messages at a pace that a person can read: never a flood, and never a long silence."""

import contextlib
import functools
import logging
import threading
import time
from collections.abc import Callable, Iterator

HEARTBEAT_S = 5.0


@contextlib.contextmanager
def heartbeat(doing: str, tell: Callable[[str], None]) -> Iterator[None]:
    began, done = time.monotonic(), threading.Event()

    def beat() -> None:
        while not done.wait(HEARTBEAT_S):
            tell(f"still {doing}, after {time.monotonic() - began:.0f} s")

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()


class Throttle:
    """Logs a few warnings of one kind in each window, and then how many it left out."""

    def __init__(self, log: logging.Logger, what: str, burst: int, window_s: float) -> None:
        self._log, self._what, self._burst, self._window_s = log, what, burst, window_s
        self._window_ends = 0.0
        self._count = 0
        self._logged: set[str] = set()

    def warn(self, message: str) -> bool:
        self.flush()
        if self._count == 0:
            self._window_ends = time.monotonic() + self._window_s
        self._count += 1
        if self._count <= self._burst:
            self._log.warning("%s", message)
        return self._count <= self._burst

    def warn_if_new(self, message: str) -> None:
        """Log it, unless this window has the same message already."""
        self.flush()
        if message not in self._logged and self.warn(message):
            self._logged.add(message)

    def flush(self) -> None:
        if self._count and time.monotonic() >= self._window_ends:
            if self._count > self._burst:
                self._log.warning(
                    "%d more %s were not logged", self._count - self._burst, self._what
                )
            self._count = 0
            self._logged = set()


@functools.lru_cache(maxsize=256)
def warn_once(log: logging.Logger, message: str) -> None:
    log.warning("%s", message)
