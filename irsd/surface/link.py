"""One board's line, with the retries and read-backs that make it dependable."""

import time
from collections import Counter
from collections.abc import Callable

from drivers import Board, BoardError, BoardReset, NoAnswer, PortError

MAX_SILENCES = 3
MAX_ATTEMPTS = 8
# Opening a tty can reset an Arduino, so a silent one keeps its port for this long.
REOPEN_SILENT_TTY_S = 10.0


class Link:
    """Every method raises a BoardError once it gives up."""

    def __init__(self, board: Board, read_back_every_push: bool) -> None:
        self.board = board
        self.events: Counter[str] = Counter(pushes=0, retries=0, resets=0, repairs=0)
        self._read_back_every_push = read_back_every_push
        self._opened_at = 0.0

    def connect(self) -> str:
        """Open the port if it needs that, and return what the board says it is."""
        line = self.board.line
        if not line.is_open:
            line.open()
            self._opened_at = time.monotonic()
        return self.board.hello()

    def after_failure(self, error: Exception) -> None:
        """Close the port, unless keeping it is the quicker way back."""
        line = self.board.line
        patient = line.is_tty and time.monotonic() - self._opened_at < REOPEN_SILENT_TTY_S
        port_works = isinstance(error, BoardError) and not isinstance(error, PortError)
        if not (patient and port_works) or line.has_moved():
            line.close()

    def read(self) -> bytes:
        """Return the board's pattern, read until two readings agree."""
        words = self.board.read()
        for _ in range(MAX_ATTEMPTS):
            if words == (words := self.board.read()):
                return words
        raise BoardError("no two read-backs agree")

    def push(self, words: bytes) -> None:
        def attempt(suspect: bool) -> None:
            self.board.write(words)
            self.events["pushes"] += 1
            if suspect or self._read_back_every_push:
                self._verify(words)

        self._persist(attempt)

    def keep(self, words: bytes) -> None:
        """Check that the board still holds its pattern, and put it back if not."""
        lost = False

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

    def _verify(self, words: bytes) -> None:
        if not self.board.holds(words):
            self.events["repairs"] += 1
            raise BoardError("the board does not hold the pattern that it acknowledged")

    def _persist(self, attempt: Callable[[bool], None]) -> None:
        silences = 0
        for number in range(1, MAX_ATTEMPTS + 1):
            try:
                return attempt(number > 1)
            except BoardError as error:
                silences += isinstance(error, NoAnswer)
                self.events["resets"] += isinstance(error, BoardReset)
                if isinstance(error, PortError) or silences == MAX_SILENCES:
                    raise
                if number == MAX_ATTEMPTS:
                    raise
                self.events["retries"] += 1
        return None
