"""The retries and read-backs that make one board dependable. Its driver tries only once."""

import time
from collections import Counter
from collections.abc import Callable

from irsd.surface.shared_line import SharedLine
from irsd_drivers import Board, BoardError, BoardReset, NoAnswer, PortError

MAX_ATTEMPTS = 8  # at one push or check
MAX_SILENCES = 3  # among those attempts, since each costs a whole time-out
# Opening a port can reset its board, also across a network. So a silent one keeps its port
# for this long, and for twice as long after each new try.
FIRST_PATIENCE_S = 3.0
MAX_PATIENCE_S = 12.0  # where that doubling ends


class Link:
    """Pushes, reads and checks one board's pattern. The caller must have a turn on the line.

    Every method raises a BoardError once it gives up. `in_doubt` is true from a failed exchange
    until the board is known to hold its pattern again. `events` are counts for the status.
    """

    def __init__(self, board: Board, shared: SharedLine, read_back_every_push: bool) -> None:
        self.board = board
        self.events: Counter[str] = Counter(pushes=0, retries=0, resets=0, repairs=0)
        self.in_doubt = False
        self._shared = shared
        self._read_back_every_push = read_back_every_push
        self._restarts_seen = 0  # of those on the shared line
        self._has_been_up = False
        self._failing_since: float | None = None
        self._patience_s = FIRST_PATIENCE_S

    def connect(self) -> str:
        """Open the port if it needs that, and return what the board says it is."""
        if not self.board.line.is_open:
            self.board.line.open()
            self._note_restart()
        try:
            return self.board.hello()
        except BoardReset:
            self.board.saw_reset = True
            raise
        finally:
            if self.board.saw_reset:
                self.board.saw_reset = False
                self._note_restart()
                if self._has_been_up:  # the board's first start is no reset
                    self.events["resets"] += 1

    def note_recovery(self) -> None:
        """Forget past failures: the board answers, and holds its pattern."""
        self.in_doubt = False
        self._has_been_up = True
        self._restarts_seen = self._shared.restarts
        self._failing_since = None
        self._patience_s = FIRST_PATIENCE_S

    def after_failure(self, error: Exception) -> None:
        """Close the port, unless keeping it is the quicker way back."""
        line = self.board.line
        now = time.monotonic()
        if self._failing_since is None:
            self._failing_since = now
        port_works = isinstance(error, BoardError) and not isinstance(error, PortError)
        if port_works and not line.has_moved():
            silent_s = now - max(self._failing_since, self._shared.answered_at)
            if silent_s < self._patience_s:
                return
            self._patience_s = min(2 * self._patience_s, MAX_PATIENCE_S)
        self._failing_since = None
        line.close()

    def read(self) -> bytes:
        """Return the board's pattern, read until two readings in a row agree."""
        previous = self.board.read()
        for _ in range(MAX_ATTEMPTS):
            words = self.board.read()
            if words == previous:
                return words
            previous = words
        raise BoardError("no two read-backs agree")

    def begin_push(self, words: bytes) -> Callable[[], None] | None:
        """Send a push's first attempt, and return what waits for its acknowledgement.

        Returns None, having sent nothing, if this board's pushes cannot be split in two.
        """
        if self._read_back_every_push:
            return None
        await_ack = self.board.begin_write(words)
        if await_ack is None:
            return None

        def finish() -> None:
            await_ack()
            self.events["pushes"] += 1

        return finish

    def push(self, words: bytes, first_error: Exception | None = None) -> None:
        """Write a pattern. `first_error` is how a first attempt by `begin_push` has failed."""

        def attempt(is_retry: bool) -> None:
            if first_error is not None and not is_retry:
                raise first_error
            self._write(words)
            if is_retry or self._read_back_every_push:
                self._verify(words)

        self._retry(attempt)

    def keep(self, words: bytes) -> None:
        """Check that the board still holds its pattern, and put it back if not."""
        is_lost = self._restarts_seen != self._shared.restarts
        self._restarts_seen = self._shared.restarts

        def attempt(_is_retry: bool) -> None:
            nonlocal is_lost
            try:
                if is_lost:
                    self._write(words)
                self._verify(words)
            except BoardError as error:
                if not isinstance(error, NoAnswer):  # silence says nothing of the pattern
                    is_lost = True
                raise

        self._retry(attempt)

    def _note_restart(self) -> None:
        self._shared.restarts += 1
        self._restarts_seen = self._shared.restarts

    def _write(self, words: bytes) -> None:
        self.board.write(words)
        self.events["pushes"] += 1

    def _verify(self, words: bytes) -> None:
        if not self.board.holds(words):
            self.events["repairs"] += 1
            raise BoardError("the board does not hold the pattern that it acknowledged")

    def _retry(self, attempt: Callable[[bool], None]) -> None:
        """Call `attempt(is_retry)` until it succeeds, or it is time to give up."""
        silences = 0
        for number in range(1, MAX_ATTEMPTS + 1):
            try:
                attempt(number > 1)
            except BoardError as error:
                self.in_doubt = True
                if isinstance(error, NoAnswer):
                    silences += 1
                if isinstance(error, BoardReset):
                    self.events["resets"] += 1
                    self._note_restart()
                gives_up = silences == MAX_SILENCES or number == MAX_ATTEMPTS
                if gives_up or isinstance(error, PortError):
                    raise
                self.events["retries"] += 1
            else:
                self._shared.answered_at = time.monotonic()
                return
