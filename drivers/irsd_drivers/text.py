"""The `text` driver: a lab's own firmware, described by the config.

A push is one or more steps, each a command and the line that acknowledges it. Such firmware has no
sequence numbers, so a late acknowledgement looks like the next one. The driver therefore trusts
one only while the line is *in step*, when no earlier reply can still come. After any failure it
gets back in step: through a read-back, whose reply must come after all that is late, or else by
waiting.
"""

import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeVar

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

Answer = TypeVar("Answer")

GREETING_S = 0.15  # the longest wait for what a board prints as it starts
BYTE_ANSWER_S = 0.025  # the wait for an answer to a single byte
MAX_UNFRAMED_BYTES = 64  # of a raw command that is sent byte by byte, to get in step
SHOWN = 60  # characters of a command in an error. Of a reply, twice as many are shown


class _RawAck(NamedTuple):
    """An acknowledgement of raw bytes. It may hold line ends, so it is sought in the stream."""

    sighting: Sighting
    line: str  # that stands for it, once it is seen


class TextBoard(Board):
    """A board whose commands and replies are given by a `Dialect`."""

    options_type: ClassVar[type] = Dialect

    def __init__(self, line: Line, geometry: Geometry, options: Dialect) -> None:
        super().__init__(line, geometry)
        self._dialect = options
        self._script = Script(options, geometry)
        self._steps = self._script.steps
        self._line_end = self._steps[0].command.line_end
        self._reply_size = len(self._script.reply.render(b"\1" * geometry.elements))
        self.can_read = options.read_command is not None
        self.on_trust = not self._steps[-1].step.expected
        self.stores_beams = self._script.stores_beams

        self._splitter = LineSplitter()
        self._lines: deque[str] = deque()  # received, and not yet looked at
        self._banner = Sighting((options.banner or "").strip().encode())
        self._raw_ack: _RawAck | None = None  # that is awaited
        self._ends_its_acks = False  # the firmware has been seen to put a line end after one
        self._took_unended_ack = False  # in the present exchange

    def know_beams(self, patterns: Sequence[bytes], names: Sequence[str]) -> None:
        """Learn what `{index}` and `{name}` stand for. Raises a ValueError for unfit names."""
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
        """Let any greeting pass, read the pattern if the board can, and return what it is."""
        self.saw_reset = False
        try:
            self._discard_input()
            if self.line.is_fresh and not self.can_read:
                self._listen(min(self.line.timeout_s, GREETING_S))
        except BoardReset:
            self.saw_reset = True
        if self.can_read:
            self.line.in_step = False
            self.read()
            return "text firmware"
        if self.on_trust:
            return "text firmware with no read-back, taken on trust"
        return "text firmware with no read-back"

    def write(self, words: bytes) -> None:
        """Get in step if need be, and return once the board has acknowledged this pattern."""
        line = self.line
        was_out_of_step = not line.in_step
        if was_out_of_step:
            self._get_in_step(words)
        self._push(words)

        has_only_acks = not self.can_read and not self.on_trust
        if has_only_acks and (was_out_of_step or line.is_fresh):
            # That acknowledgement may have been an old one, with the true one still to come.
            line.in_step = False
            self._listen(line.timeout_s if was_out_of_step else min(line.timeout_s, GREETING_S))
            line.in_step = True
            if line.is_fresh:  # or it was a greeting, from a board that was still starting
                self._push(words)
        if line.is_fresh and self._dialect.check_length:
            self._check_length(words)
        line.is_fresh = False

    def begin_write(self, words: bytes) -> Callable[[], object] | None:
        """Send a pattern, and return what waits for it. None if it needs the care of `write`."""
        if self.line.is_fresh or not self.line.in_step:
            return None
        return self._begin_push(words)

    def read(self) -> bytes:
        """Return the latched pattern, or no words for a stored beam that is not known."""
        if self._dialect.read_command is None:
            return super().read()
        request = self._dialect.read_command.encode()
        if not self.line.in_step:
            request = self._line_end + request  # a lone line end clears a half-sent command
        expected = f"a pattern of {self.geometry}"
        await_reply = self._send(request, self._reply_size, self._parse_reply, expected)
        words = await_reply()
        self.line.is_fresh = False
        return words

    def holds(self, words: bytes) -> bool:
        """Tell whether this pattern is still latched, as far as the board can show it."""
        self._discard_input()  # which shows a banner or a lost port, even with no read-back
        return super().holds(words)

    def push_s(self) -> float:
        """Return how long the commands, their acknowledgements and the latching take."""
        words = b"\1" * self.geometry.elements
        size = 0
        for exchange in self._steps:
            size += len(exchange.command.render(words)) + len(exchange.ack(words)) + 1
        return self.line.transfer_s(size) + (self._dialect.latch_s or 0.0)

    # Pushing

    def _push(self, words: bytes) -> None:
        finish = self._begin_push(words)
        finish()

    def _begin_push(self, words: bytes) -> Callable[[], None]:
        """Send the first step, and return what does the rest."""
        await_first = self._begin_step(self._steps[0], words)

        def finish() -> None:
            await_first()
            for exchange in self._steps[1:]:
                await_ack = self._begin_step(exchange, words)
                await_ack()
            if self._dialect.latch_s:
                time.sleep(self._dialect.latch_s)

        return finish

    def _begin_step(self, exchange: Exchange, words: bytes) -> Callable[[], object]:
        """Send one step's command, and return what waits for its acknowledgement."""
        step = exchange.step
        request = exchange.command.render(words)
        if not step.expected:
            return self._send_unacknowledged(request)

        ack = exchange.ack(words)
        shown_ack = _shown(ack[: 2 * SHOWN])
        if step.ack_prefix:
            shown_ack += "…"
        if exchange.echo is None:
            return self._send_for_ack(request, len(ack), step, shown_ack)

        echo = _echo_of(step, ascii(ack) if exchange.echo.is_raw else ack.decode())
        await_ack = self._send_for_ack(request, len(ack), echo, shown_ack)
        if exchange.echo.is_raw:
            self._raw_ack = _RawAck(Sighting(ack), echo.expected)
        return await_ack

    def _check_length(self, words: bytes) -> None:
        """Push with the last byte held back, to see that the firmware waits for it.

        Firmware that counts fewer bytes acknowledges too, and latches a shifted pattern.
        """
        step = self._steps[0].step
        request = self._steps[0].command.render(words)
        self._listen(BYTE_ANSWER_S)
        self.line.send(request[:-1])
        if any(map(step.is_acknowledged_by, self._listen(2 * BYTE_ANSWER_S))):
            self.line.in_step = False
            raise BoardError(
                f"it acknowledges before all {len(request)} bytes of command have come, so its "
                "firmware takes a shorter one"
            )
        await_ack = self._send_for_ack(request[-1:], 1, step, ascii(step.expected))
        await_ack()

    # Getting back in step

    def _get_in_step(self, words: bytes) -> None:
        """End whatever command the board may be in the middle of, and let late replies pass."""
        command = self._script.carrier.render(words)
        counts_bytes = "bytes" in self._script.carrier.names and not self.on_trust
        if counts_bytes and len(self._steps) == 1 and len(command) <= MAX_UNFRAMED_BYTES:
            self._send_bytes_until_acknowledged(command)
            return
        if counts_bytes and len(self._steps) > 1 and self._line_end:
            filler = self._line_end * len(command)  # for the bytes that it may still wait for
            self.line.send(filler)
            self._listen(self.line.transfer_s(len(filler)))
        if self.can_read:
            self.read()
        else:
            self.line.send(self._line_end)
            self._listen(self.line.timeout_s / 2)

    def _send_bytes_until_acknowledged(self, command: bytes) -> None:
        """With no framing, only an acknowledgement shows where the board takes a pattern to end."""
        step, _, echo = self._steps[0]
        self._listen(self.line.timeout_s / 2)
        for byte in command:
            self.line.send(bytes([byte]))
            said = self._listen(BYTE_ANSWER_S)
            if echo is not None and any(said):  # the echo of a shifted pattern could be anything
                return
            if echo is None and any(map(step.is_acknowledged_by, said)):
                return
        raise self._no_answer(command, None, ascii(step.expected))

    # Single exchanges

    def _send_unacknowledged(self, request: bytes) -> Callable[[], None]:
        """Send a request that gets no reply, and return what waits until its bytes have left."""
        self.line.in_step = False
        self._discard_input()
        sent_at = time.monotonic()
        if self.line.has_baud:
            sent_at += self.line.transfer_s(len(request))
        self.line.send(request)
        self.line.in_step = True
        return lambda: time.sleep(max(sent_at - time.monotonic(), 0))

    def _send_for_ack(
        self, request: bytes, ack_size: int, step: Step, expected: str
    ) -> Callable[[], object]:
        def accept(line: str) -> str | None:
            return line if step.is_acknowledged_by(line) else None

        return self._send(request, ack_size, accept, expected, step)

    def _send(
        self,
        request: bytes,
        reply_size: int,
        accept: Callable[[str], Answer | None],
        expected: str,
        step: Step | None = None,
    ) -> Callable[[], Answer]:
        """Send one request, and return what waits for its reply.

        That skips lines until `accept` makes something of one. `expected` describes the reply in
        an error. `step` is given if the reply is its acknowledgement, which needs no line end.
        """
        self.line.in_step = False
        self._discard_input()
        deadline = self.line.deadline(len(request) + reply_size)
        self.line.send(request)

        def await_reply() -> Answer:
            last_line = None
            while (line := self._next_line(deadline, step)) is not None:
                answer = accept(line)
                if answer is not None:
                    if step is not None and not self._took_unended_ack:
                        self._ends_its_acks = True
                    self.line.in_step = True
                    return answer
                last_line = line
            raise self._no_answer(request, last_line or self._splitter.pending, expected)

        return await_reply

    def _parse_reply(self, line: str) -> bytes | None:
        """Return the pattern in a read-back, or None if this is some other line."""
        words = self._script.reply.parse(line)
        if words is not None:
            return words
        # A late acknowledgement with no line end may stand before it, on the same line.
        return self._script.reply.parse(line.removeprefix(self._steps[-1].step.expected))

    def _no_answer(self, request: bytes, heard: str | None, expected: str) -> NoAnswer:
        sent = _shown(request[:SHOWN])
        if len(request) > SHOWN:
            sent += "…"
        if heard:
            return NoAnswer(
                f"the board said {heard[: 2 * SHOWN]!a} to {sent}, where {expected} is expected. "
                f"Check the driver, the geometry and {self.line.setting}"
            )
        return NoAnswer(
            f"the board is silent after {sent}. Check its power, the driver and {self.line.setting}"
        )

    # Receiving

    def _next_line(self, deadline: float, step: Step | None = None) -> str | None:
        """Return the board's next line, or None if none has come by the deadline."""
        while not self._lines:
            # Read once more past the deadline: it may be this process that was held up.
            is_late = time.monotonic() >= deadline
            data = self.line.receive(wait=not is_late)
            self._take(data)
            # Some firmware does not end the line. One that does might yet go on: "OK", "OK?"
            has_unended_ack = step is not None and step.is_acknowledged_by(self._splitter.pending)
            may_go_on = bool(data) and self._ends_its_acks
            if has_unended_ack and not may_go_on:
                self._take(b"\n")
                self._took_unended_ack = True
            if is_late and not self._lines:
                return None
            if is_late and time.monotonic() >= deadline + self.line.timeout_s:
                return None  # endless chatter
        return self._lines.popleft()

    def _take(self, data: bytes) -> None:
        """Queue the lines in received bytes, or raise BoardReset if they hold the banner."""
        lines = self._splitter.feed(data)
        if self._banner.feed(data):
            self.line.in_step = False
            raise BoardReset("the board announced a restart")
        self._lines.extend(lines)
        if self._raw_ack is not None and self._raw_ack.sighting.feed(data):
            self._lines.append(self._raw_ack.line)

    def _discard_input(self) -> None:
        """Forget all that the board has said so far, having looked for the banner in it."""
        self._raw_ack = None
        data = self.line.receive(wait=False)
        if data:
            if self._took_unended_ack and data[:1] in b"\r\n":  # its line end was only late
                self._ends_its_acks = True
            self._take(data)
        self._lines.clear()
        self._splitter.clear()
        self._took_unended_ack = False

    def _listen(self, seconds: float) -> list[str]:
        """Return the lines that come in that time. The last is unended, and may be empty."""
        deadline = time.monotonic() + seconds
        said = []
        while (line := self._next_line(deadline)) is not None:
            said.append(line)
        said.append(self._splitter.pending)
        self._splitter.clear()
        return said


def _echo_of(step: Step, ack: str) -> Echo:
    """Return the step with this text, in which the pattern is filled in, as its acknowledgement."""
    if step.ack_prefix:
        return Echo(step.command, ack_prefix=ack.lower())
    return Echo(step.command, ack=ack.lower())


def _shown(data: bytes) -> str:
    """Return bytes in quotes, with escapes, for an error."""
    return ascii(data).removeprefix("b")
