"""The `text` driver: a lab's own firmware, described by the config."""

import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import ClassVar, TypeVar

from irsd_drivers.board import Board
from irsd_drivers.errors import BoardError, BoardReset, NoAnswer
from irsd_drivers.geometry import Geometry
from irsd_drivers.line import Line
from irsd_drivers.text_codec import (
    Beams,
    Dialect,
    Echo,
    Exchange,
    LineSplitter,
    Script,
    Sighting,
    Step,
)

T = TypeVar("T")

GREETING_S = 0.15  # at most
BYTE_ANSWER_S, MAX_UNFRAMED_BYTES = 0.025, 64
SHOWN = 60  # characters


class TextBoard(Board):
    """Such firmware has no sequence numbers, so a late acknowledgement looks like the next.

    After any failure the driver therefore gets back in step before it trusts one: through
    a read-back, whose reply must come after all that is late, or else by waiting.
    """

    options_type: ClassVar[type] = Dialect

    def __init__(self, line: Line, geometry: Geometry, options: Dialect) -> None:
        super().__init__(line, geometry)
        self._dialect, self._script = options, Script(options, geometry)
        self._steps, self._reply = self._script.steps, self._script.reply
        self._line_end = self._steps[0].command.line_end
        self.can_read = options.read_command is not None
        self.on_trust = not self._steps[-1].step.expected
        self.stores_beams = self._script.stores_beams
        self._raw_ack: tuple[Sighting, str] | None = None  # and the line that stands for it
        self._reply_size = len(self._reply.render(b"\1" * geometry.elements))
        self._splitter = LineSplitter()
        self._lines: deque[str] = deque()
        self._banner = Sighting((options.banner or "").strip().encode())
        self._ends_its_acks = self._took_bare_ack = False

    def know_beams(self, patterns: Sequence[bytes], names: Sequence[str]) -> None:
        if "name" in self._script.names:
            counts = Counter(names)
            for number, name in enumerate(names, 1):
                if not name or not name.isprintable() or counts[name] > 1:
                    raise ValueError(
                        f"{{name}} needs a printable name of its own for each pattern, and pattern "
                        f"{number} has {name[:SHOWN]!a}"
                    )
        self._script.know(Beams(patterns, names, self._dialect.first_index))

    def hello(self) -> str:
        self.saw_reset = False
        try:
            self._discard_input()
            if self.line.is_fresh and not self.can_read:
                self._wait_out(min(self.line.timeout_s, GREETING_S))
        except BoardReset:
            self.saw_reset = True
        if not self.can_read:
            return "text firmware with no read-back" + ", taken on trust" * self.on_trust
        self.line.in_step = False
        self.read()
        return "text firmware"

    def write(self, words: bytes) -> None:
        line, recovering = self.line, not self.line.in_step
        if recovering:
            self._get_in_step(words)
        self._begin(words)()
        if not (self.can_read or self.on_trust) and (recovering or line.is_fresh):
            line.in_step = False
            self._wait_out(line.timeout_s if recovering else min(line.timeout_s, GREETING_S))
            line.in_step = True
            if line.is_fresh:  # that may have been a greeting, from a board that was starting
                self._begin(words)()
        if line.is_fresh and self._dialect.check_length:
            self._check_length(words)
        line.is_fresh = False

    def _check_length(self, words: bytes) -> None:
        """Firmware that counts fewer bytes acknowledges too, and latches a shifted pattern."""
        request, step = self._steps[0].command.render(words), self._steps[0].step
        self._wait_out(BYTE_ANSWER_S)
        self.line.send(request[:-1])
        if any(map(step.is_acknowledged_by, self._wait_out(2 * BYTE_ANSWER_S))):
            self.line.in_step = False
            raise BoardError(
                f"it acknowledges before all {len(request)} bytes of command have come, so its "
                "firmware takes a shorter one"
            )
        self._send(
            request[-1:],
            1,
            lambda line: step.is_acknowledged_by(line) or None,
            ascii(step.expected),
            step,
        )()

    def begin_write(self, words: bytes) -> Callable[[], object] | None:
        return self._begin(words) if self.line.in_step and not self.line.is_fresh else None

    def read(self) -> bytes:
        if self._dialect.read_command is None:
            return super().read()
        # A lone line end clears a half-sent command.
        request = (
            b"" if self.line.in_step else self._line_end
        ) + self._dialect.read_command.encode()
        expected = f"a pattern of {self.geometry}"
        words = self._send(request, self._reply_size, self._parse_reply, expected)()
        self.line.is_fresh = False
        return words

    def holds(self, words: bytes) -> bool:
        self._discard_input()  # which shows a banner or a lost port, even with no read-back
        return super().holds(words)

    def push_s(self) -> float:
        ones = b"\1" * self.geometry.elements
        size = sum(len(own.command.render(ones)) + len(own.ack(ones)) + 1 for own in self._steps)
        return self.line.transfer_s(size) + (self._dialect.latch_s or 0.0)

    def _parse_reply(self, line: str) -> bytes | None:
        """A late acknowledgement with no line end stands before it, on the same line."""
        words = self._reply.parse(line)
        late = line.removeprefix(self._steps[-1].step.expected)
        return self._reply.parse(late) if words is None else words

    def _begin(self, words: bytes) -> Callable[[], None]:
        """Send the first step, and return what does the rest."""
        await_first = self._step(self._steps[0], words)

        def finish() -> None:
            await_first()
            for exchange in self._steps[1:]:
                self._step(exchange, words)()
            if self._dialect.latch_s:
                time.sleep(self._dialect.latch_s)

        return finish

    def _step(self, exchange: Exchange, words: bytes) -> Callable[[], object]:
        step, request, ack = exchange.step, exchange.command.render(words), exchange.ack(words)
        if step.expected:
            wanted = f"{ascii(ack[: 2 * SHOWN])[1:]}{'…' * bool(step.ack_prefix)}"
            is_raw = exchange.echo is not None and exchange.echo.is_raw
            if exchange.echo is not None:
                text = (ascii(ack) if is_raw else ack.decode()).lower()
                step = Echo(step.command, *((None, text) if step.ack_prefix else (text, None)))
            await_ack = self._send(
                request, len(ack), lambda line: step.is_acknowledged_by(line) or None, wanted, step
            )
            # Raw bytes may hold line ends, so they are spotted before lines are cut.
            self._raw_ack = (Sighting(ack), step.expected) if is_raw else None
            return await_ack
        self.line.in_step = False
        self._discard_input()
        sent_at = time.monotonic() + self.line.transfer_s(len(request)) * self.line.has_baud
        self.line.send(request)
        self.line.in_step = True
        return lambda: time.sleep(max(sent_at - time.monotonic(), 0))

    def _get_in_step(self, words: bytes) -> None:
        (step, _, echo), carrier = self._steps[0], self._script.carrier
        payload, is_raw = carrier.render(words), "bytes" in carrier.names and not self.on_trust
        if is_raw and len(self._steps) > 1 and self._line_end:  # it may still be counting bytes
            self.line.send(self._line_end * len(payload))
            self._wait_out(self.line.transfer_s(len(payload) * len(self._line_end)))
        elif is_raw and len(self._steps) == 1 and len(payload) <= MAX_UNFRAMED_BYTES:
            # Only an acknowledgement shows where the board takes a pattern to end.
            self._wait_out(self.line.timeout_s / 2)
            for byte in payload:
                self.line.send(bytes([byte]))
                said = self._wait_out(BYTE_ANSWER_S)
                if any(said if echo else map(step.is_acknowledged_by, said)):
                    return
            raise self._no_answer(payload, None, ascii(step.expected))
        if self.can_read:
            self.read()
        else:
            self.line.send(self._line_end)
            self._wait_out(self.line.timeout_s / 2)

    def _send(
        self,
        request: bytes,
        reply_size: int,
        accept: Callable[[str], T | None],
        expected: str,
        step: Step | None = None,
    ) -> Callable[[], T]:
        """Send one request, and return what skips lines until `accept` makes something of one."""
        self.line.in_step = False
        self._discard_input()
        deadline = self.line.deadline(len(request) + reply_size)
        self.line.send(request)

        def await_reply() -> T:
            heard = None
            while (line := self._next_line(deadline, step)) is not None:
                if (answer := accept(line)) is not None:
                    self._ends_its_acks |= step is not None and not self._took_bare_ack
                    self.line.in_step = True
                    return answer
                heard = line
            raise self._no_answer(request, heard or self._splitter.pending, expected)

        return await_reply

    def _no_answer(self, request: bytes, heard: str | None, expected: str) -> NoAnswer:
        sent = ascii(request[:SHOWN])[1:] + "…" * (len(request) > SHOWN)
        if heard:
            return NoAnswer(
                f"the board said {heard[: 2 * SHOWN]!a} to {sent}, where {expected} is expected. "
                f"Check the driver, the geometry and {self.line.setting}"
            )
        return NoAnswer(
            f"the board is silent after {sent}. Check its power, the driver and {self.line.setting}"
        )

    def _next_line(self, deadline: float, step: Step | None = None) -> str | None:
        while not self._lines:
            # Read once more past the deadline: it may be this process that was held up.
            late = time.monotonic() >= deadline
            self._take(data := self.line.receive(wait=not late))
            # Some firmware does not end the line. One that does might yet go on: "OK", "OK?"
            unended = step is not None and step.is_acknowledged_by(self._splitter.pending)
            if unended and not (data and self._ends_its_acks):
                self._take(b"\n")
                self._took_bare_ack = True
            if late and not self._lines:
                return None
            if late and time.monotonic() >= deadline + self.line.timeout_s:
                return None  # endless chatter
        return self._lines.popleft()

    def _take(self, data: bytes) -> None:
        lines = self._splitter.feed(data)
        if self._banner.feed(data):
            self.line.in_step = False
            raise BoardReset("the board announced a restart")
        self._lines.extend(lines)
        if self._raw_ack is not None and self._raw_ack[0].feed(data):
            self._lines.append(self._raw_ack[1])

    def _discard_input(self) -> None:
        self._raw_ack = None
        if data := self.line.receive(wait=False):
            self._ends_its_acks |= self._took_bare_ack and data[:1] in b"\r\n"
            self._take(data)
        self._lines.clear()
        self._splitter.clear()
        self._took_bare_ack = False

    def _wait_out(self, seconds: float) -> list[str]:
        """Return what was said meanwhile."""
        deadline, said = time.monotonic() + seconds, []
        while (line := self._next_line(deadline)) is not None:
            said.append(line)
        said.append(self._splitter.pending)
        self._splitter.clear()
        return said
