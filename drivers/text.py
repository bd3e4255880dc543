"""The `text` driver: a lab's own line-based firmware, described by the config."""

import time
from collections import deque
from collections.abc import Callable
from typing import ClassVar, TypeVar

from drivers.board import Board
from drivers.errors import BoardReset, NoAnswer
from drivers.geometry import Geometry
from drivers.line import Line
from drivers.text_codec import Dialect, LineSplitter, Sighting, Template

T = TypeVar("T")


class TextBoard(Board):
    """Such firmware has no sequence numbers, so a late acknowledgement looks like the next.

    After any failure the driver therefore gets back in step before it trusts one: through
    a read-back, whose reply must come after all that is late, or else by waiting.
    """

    options_type: ClassVar[type] = Dialect

    def __init__(self, line: Line, geometry: Geometry, options: Dialect) -> None:
        super().__init__(line, geometry)
        self._dialect = options
        self._ack = options.ack.strip()
        if not self._ack:
            raise ValueError("ack is empty: a decision needs a board that acknowledges")
        if options.read_reply is not None and options.read_command is None:
            raise ValueError("read_reply needs a read_command")
        self.can_read = options.read_command is not None
        self._command = Template("command", options.command, options.separator, geometry)
        reply = options.read_reply or f"{{{self._command.field}}}"
        self._reply = Template("read_reply", reply, options.separator, geometry)
        self._line_end = options.command[len(options.command.rstrip("\r\n")) :].encode()
        self._reply_size = len(self._reply.render(bytes(geometry.elements)))
        self._splitter = LineSplitter(self._reply_size + 256)
        self._lines: deque[str] = deque()
        self._banner = Sighting((options.banner or "").strip().encode())
        self._in_step = True

    def hello(self) -> str:
        self.saw_reset = False
        try:
            self._discard_input()
        except BoardReset:
            self.saw_reset = True
        if not self.can_read:
            return "text firmware with no read-back"
        self._in_step = False
        self.read()
        return "text firmware"

    def write(self, words: bytes) -> None:
        recovering = not self._in_step
        if recovering and self.can_read:
            self.read()
        elif recovering:
            self.line.send(self._line_end)
            self._wait_out(self.line.timeout_s / 2)
        self._send(self._command.render(words), len(self._ack), self._acknowledges)()
        if recovering and not self.can_read:
            self._wait_out(self.line.timeout_s)

    def begin_write(self, words: bytes) -> Callable[[], object] | None:
        if not self._in_step:
            return None
        return self._send(self._command.render(words), len(self._ack), self._acknowledges)

    def read(self) -> bytes:
        if self._dialect.read_command is None:
            return super().read()
        # A lone line end clears a half-sent command.
        request = (b"" if self._in_step else self._line_end) + self._dialect.read_command.encode()
        return self._send(request, self._reply_size, self._reply.parse)()

    def holds(self, words: bytes) -> bool:
        self._discard_input()  # which shows a banner or a lost port, even with no read-back
        return super().holds(words)

    def push_s(self) -> float:
        command = self._command.render(bytes(self.geometry.elements))
        return self.line.transfer_s(len(command) + len(self._ack) + 1)

    def _acknowledges(self, line: str) -> bool | None:
        return line == self._ack or None

    def _send(
        self, request: bytes, reply_size: int, accept: Callable[[str], T | None]
    ) -> Callable[[], T]:
        """Send one request, and return what waits for its reply."""
        self._in_step = False
        self._discard_input()
        deadline = self.line.deadline(len(request) + reply_size)
        self.line.send(request)
        return lambda: self._await(accept, deadline)

    def _await(self, accept: Callable[[str], T | None], deadline: float) -> T:
        """Skip lines until `accept` makes something of one."""
        heard = None
        while (line := self._next_line(deadline)) is not None:
            if (answer := accept(line)) is not None:
                self._in_step = True
                return answer
            heard = line
        heard = heard or self._splitter.pending
        if heard:
            raise NoAnswer(
                f"the board said {heard[:80]!a}, which is not the reply expected for "
                f"{self.geometry}. Check the driver, the geometry and baud = {self.line.baud}"
            )
        raise NoAnswer(
            f"the board is silent. Check its power, the driver and baud = {self.line.baud}"
        )

    def _next_line(self, deadline: float) -> str | None:
        while not self._lines:
            # Read once more past the deadline: it may be this process that was held up.
            late = time.monotonic() >= deadline
            data = self.line.receive(wait=not late)
            if not data and self._splitter.pending == self._ack:
                data = b"\n"  # some firmware does not end the line
            self._take(data)
            if late and not self._lines:
                return None
            if late and time.monotonic() >= deadline + self.line.timeout_s:
                return None  # endless chatter
        return self._lines.popleft()

    def _take(self, data: bytes) -> None:
        lines = self._splitter.feed(data)
        if self._banner.feed(data):
            self._in_step = False
            raise BoardReset("the board announced a restart")
        self._lines.extend(lines)

    def _discard_input(self) -> None:
        if data := self.line.receive(wait=False):
            self._take(data)
        self._lines.clear()
        self._splitter.clear()

    def _wait_out(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._next_line(deadline) is not None:
            pass
