"""One board's line, with the retries and read-backs that make it dependable."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from irsd_drivers import Board, BoardError, BoardReset, Line, NoAnswer, PortError

MAX_SILENCES = 3
MAX_ATTEMPTS = 8
# Opening a port can reset its board, also across a network. So a silent one keeps its port
# for this long, and for twice as long after each new try.
FIRST_PATIENCE_S, MAX_PATIENCE_S = 3.0, 12.0


@dataclass
class Connection:
    """A line, and what the panels on it share."""

    line: Line
    turn: threading.Lock = field(default_factory=threading.Lock)
    restarts: int = 0  # as one panel has seen them, for the others
    answered_at: float = 0.0


class Link:
    """Every method raises a BoardError once it gives up.

    `in_doubt` is true from a failed exchange until the board is known to hold its pattern again.
    """

    def __init__(self, board: Board, connection: Connection, read_back_every_push: bool) -> None:
        self.board, self._connection = board, connection
        self._restarts = 0
        self.events: Counter[str] = Counter(pushes=0, retries=0, resets=0, repairs=0)
        self.in_doubt = False
        self._read_back_every_push = read_back_every_push
        self._has_met = False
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
            self.events["resets"] += self.board.saw_reset and self._has_met
            if self.board.saw_reset:
                self._note_restart()
            self.board.saw_reset = False

    def recovered(self) -> None:
        self.in_doubt, self._has_met, self._restarts = False, True, self._connection.restarts
        self._failing_since, self._patience_s = None, FIRST_PATIENCE_S

    def after_failure(self, error: Exception) -> None:
        """Close the port, unless keeping it is the quicker way back."""
        line, now = self.board.line, time.monotonic()
        self._failing_since = self._failing_since or now
        port_works = isinstance(error, BoardError) and not isinstance(error, PortError)
        if port_works and not line.has_moved():
            if now - max(self._failing_since, self._connection.answered_at) < self._patience_s:
                return
            self._patience_s = min(2 * self._patience_s, MAX_PATIENCE_S)
        self._failing_since = None
        line.close()

    def read(self) -> bytes:
        """Return the board's pattern, read until two readings agree."""
        words = self.board.read()
        for _ in range(MAX_ATTEMPTS):
            if words == (words := self.board.read()):
                return words
        raise BoardError("no two read-backs agree")

    def begin_push(self, words: bytes) -> Callable[[], None] | None:
        """Start a push's first attempt, and return what ends it. If that fails, `push` goes on."""
        if self._read_back_every_push or (await_ack := self.board.begin_write(words)) is None:
            return None

        def finish() -> None:
            await_ack()
            self.events["pushes"] += 1

        return finish

    def push(self, words: bytes, failed: Exception | None = None) -> None:
        """`failed` is what became of an attempt by `begin_push`."""

        def attempt(suspect: bool) -> None:
            if failed is not None and not suspect:
                raise failed
            self.board.write(words)
            self.events["pushes"] += 1
            if suspect or self._read_back_every_push:
                self._verify(words)

        self._persist(attempt)

    def keep(self, words: bytes) -> None:
        """Check that the board still holds its pattern, and put it back if not."""
        lost, self._restarts = (
            self._restarts != self._connection.restarts,
            self._connection.restarts,
        )

        def attempt(_: bool) -> None:
            nonlocal lost
            try:
                if lost:
                    self.board.write(words)
                    self.events["pushes"] += 1
                self._verify(words)
            except BoardError as error:
                lost = lost or not isinstance(error, NoAnswer)
                raise

        self._persist(attempt)

    def _note_restart(self) -> None:
        self._connection.restarts += 1
        self._restarts = self._connection.restarts

    def _verify(self, words: bytes) -> None:
        if not self.board.holds(words):
            self.events["repairs"] += 1
            raise BoardError("the board does not hold the pattern that it acknowledged")

    def _persist(self, attempt: Callable[[bool], None]) -> None:
        silences = 0
        for number in range(1, MAX_ATTEMPTS + 1):
            try:
                attempt(number > 1)
            except BoardError as error:
                self.in_doubt = True
                silences += isinstance(error, NoAnswer)
                if isinstance(error, BoardReset):
                    self.events["resets"] += 1
                    self._note_restart()
                gives_up = silences == MAX_SILENCES or number == MAX_ATTEMPTS
                if gives_up or isinstance(error, PortError):
                    raise
                self.events["retries"] += 1
            else:
                self._connection.answered_at = time.monotonic()
                return
