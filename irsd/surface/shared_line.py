"""A serial line, and the turns that its panels and the daemon's loop take on it."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import TypeAlias

from irsd_drivers import Line

# Waits for the acknowledgement of a pattern that has been sent. It raises nothing.
FinishPush: TypeAlias = Callable[[], None]


class SharedLine:
    """Lets one thread at a time talk on a line.

    A push may be left half done: sent, but not yet acknowledged. No lock is held meanwhile.
    Whoever gets the line next finishes that push first, so no other bytes come in between.
    """

    def __init__(self, line: Line) -> None:
        self.line = line
        self.restarts = 0  # that any of its panels has seen, since they may share a controller
        self.answered_at = 0.0  # when any of its boards last answered
        self._lock = threading.Lock()
        self._unfinished_push: FinishPush | None = None

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Wait for the line, and have it for the block."""
        with self._lock:
            self._finish_push()
            yield

    def try_begin_push(self, begin: Callable[[], FinishPush | None]) -> bool:
        """Call `begin` if the line is free. Tell whether that has left a push under way."""
        if not self._lock.acquire(blocking=False):
            return False
        try:
            if self._unfinished_push is not None:
                return False
            self._unfinished_push = begin()
            return self._unfinished_push is not None
        finally:
            self._lock.release()

    def try_finish_push(self) -> None:
        """Finish the push that is under way. If a thread has the line, it does so itself."""
        if not self._lock.acquire(blocking=False):
            return
        try:
            self._finish_push()
        finally:
            self._lock.release()

    def _finish_push(self) -> None:
        finish = self._unfinished_push
        if finish is not None:
            self._unfinished_push = None
            finish()
