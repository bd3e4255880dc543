"""Cuts a source's bytes into reports, which are lines of text or documents of JSON."""

import codecs
import contextlib
import json
import re
from collections.abc import Sequence
from typing import NamedTuple

from irsd.radios.listening import Source
from irsd.radios.sources import MAX_REPORT_BYTES, Chunk
from irsd_drivers.text_codec import LineSplitter

_JSON = json.JSONDecoder()


class Report(NamedTuple):
    """What an instrument said at one time: one item, or all those of a file that was rewritten.

    An item is a line or a JSON document. Among documents, a string is text that was no JSON.
    """

    at: float  # it came no earlier, by `time.monotonic`
    items: list[object]
    is_repeat: bool = False  # as in `Chunk`
    # The documents that came after it in the same delivery. A writer that buffers has held this one
    # back while it made those, so it is older than `at` by as many periods.
    held_for: int = 0


class Lines:
    """Cuts bytes into lines. A shell's prompt counts as a line, though nothing ends it."""

    def __init__(self, prompt: str | None = None) -> None:
        self._splitter = LineSplitter()
        self._prompt = None if prompt is None else prompt.strip()

    def clear(self) -> None:
        """Forget a line that has begun."""
        self._splitter.clear()

    def feed(self, chunk: Chunk) -> list[object]:
        """Return the lines that this chunk completes."""
        data = chunk.data
        if chunk.fresh_bytes is not None:
            last_fresh_line_end = data.find(b"\n", max(chunk.fresh_bytes - 1, 0))
            if last_fresh_line_end >= 0:
                data = data[: last_fresh_line_end + 1]
        if chunk.ends_line:
            data += b"\n"
        lines = self._splitter.feed(data)
        if self._splitter.pending == self._prompt:
            lines += self._splitter.feed(b"\n")
        return list(lines)


class Documents:
    """Cuts bytes into JSON documents, each of which begins with `opening`: "{" or "[".

    Documents may span lines and datagrams, and follow each other with nothing between.
    """

    def __init__(self, opening: str) -> None:
        self._opening = opening
        self.clear()

    def clear(self) -> None:
        """Forget a document that has begun."""
        self._pending = ""
        self._utf8 = codecs.getincrementaldecoder("utf-8")("replace")

    @property
    def has_begun_another(self) -> bool:
        """Whether the last chunk ended in the middle of a document."""
        return bool(self._pending)

    def feed(self, chunk: Chunk) -> list[object]:
        """Return the documents that this chunk completes, and any other text as strings."""
        items: list[object] = []
        text = (self._pending + self._utf8.decode(chunk.data)).lstrip()
        while text:
            first = self._first_item(text)
            if first is None:
                break
            item, length = first
            items.append(item)
            text = text[max(length, 1) :].lstrip()
        self._pending = text
        return items

    def _first_item(self, text: str) -> tuple[object, int] | None:
        """Return the first item and the length that it takes up, or None if more must come."""
        if not text.startswith(self._opening):
            other_text = text.partition(self._opening)[0]
            return other_text, len(other_text)
        try:
            return _JSON.raw_decode(text)
        except json.JSONDecodeError as error:
            fails_at_its_end = re.search(r"[{}\n]", text[error.pos :]) is None
            is_cut_short = fails_at_its_end or "Unterminated" in error.msg
            if is_cut_short and len(text) < MAX_REPORT_BYTES:
                return None
            end = error.pos
        except (ValueError, RecursionError):
            end = len(text)
        # All that a torn document has swallowed is lost: it is not known how old it is.
        return text[: end + 40], end


class Framed(Source[Report]):
    """A source of reports, made of a source of bytes. It sends `greetings` on each connection."""

    def __init__(
        self, source: Source[Chunk], framer: Lines | Documents, greetings: Sequence[str] = ()
    ) -> None:
        self.silence_may_be_failure = source.silence_may_be_failure
        self._source = source
        self._framer = framer
        self._greetings = greetings

    def connect(self, cleanup: contextlib.ExitStack) -> None:
        self._framer.clear()
        self._source.connect(cleanup)
        for greeting in self._greetings:
            self.send(greeting)

    def receive(self) -> list[Report]:
        reports = []
        for chunk in self._source.receive():
            if chunk.is_whole_file:
                self._framer.clear()
                reports.append(Report(chunk.at, self._framer.feed(chunk), chunk.is_repeat))
            else:
                reports += self._one_report_each(chunk)
        return reports

    def _one_report_each(self, chunk: Chunk) -> list[Report]:
        items = self._framer.feed(chunk)
        if isinstance(self._framer, Lines):  # one period's report may have several
            return [Report(chunk.at, [item]) for item in items]
        later = len(items) - 1 + self._framer.has_begun_another
        return [Report(chunk.at, [item], held_for=later - n) for n, item in enumerate(items)]

    def send(self, text: str) -> None:
        self._source.send(text)
