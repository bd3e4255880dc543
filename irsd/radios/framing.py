"""From a source's bytes to its reports, which are lines of text or documents of JSON."""

import codecs
import contextlib
import json
import re
from collections.abc import Sequence
from typing import NamedTuple

from irsd.radios.listening import Source
from irsd.radios.sources import MAX_REPORT_BYTES, Chunk
from irsd_drivers.text_codec import LineSplitter

_DECODER = json.JSONDecoder()


class Report(NamedTuple):
    """A file that was rewritten is one report of many items. In JSON, a text is what is none."""

    at: float
    items: list[object]


class Lines:
    """A prompt counts as a line, though nothing ends it."""

    def __init__(self, prompt: str | None = None) -> None:
        self._splitter, self._prompt = LineSplitter(), prompt and prompt.strip()

    def clear(self) -> None:
        self._splitter.clear()

    def feed(self, chunk: Chunk) -> list[object]:
        data = chunk.data
        if chunk.live is not None and (end := data.find(b"\n", max(chunk.live - 1, 0))) >= 0:
            data = data[: end + 1]
        lines = self._splitter.feed(data + b"\n" * chunk.ends)
        if self._splitter.pending == self._prompt:
            lines += self._splitter.feed(b"\n")
        return list(lines)


class Documents:
    """Documents may span lines and datagrams, and follow each other with nothing between."""

    def __init__(self, opening: str) -> None:
        self._opening = opening
        self.clear()

    def clear(self) -> None:
        self._pending, self._text = "", codecs.getincrementaldecoder("utf-8")("replace")

    def feed(self, chunk: Chunk) -> list[object]:
        text, found = self._pending + self._text.decode(chunk.data), list[object]()
        while text := text.lstrip():
            if not text.startswith(self._opening):
                end = len(text.partition(self._opening)[0])
                found.append(text[:end])
            else:
                try:
                    document, end = _DECODER.raw_decode(text)
                    found.append(document)
                except (ValueError, RecursionError) as error:
                    end = getattr(error, "pos", len(text))
                    may_go_on = isinstance(error, json.JSONDecodeError) and (
                        "Unterminated" in error.msg or not re.search(r"[{}\n]", text[end:])
                    )
                    if may_go_on and len(text) < MAX_REPORT_BYTES:
                        break
                    # All that a torn document has swallowed is lost: it is not known how old it is.
                    found.append(text[: end + 40])
            text = text[max(end, 1) :]
        self._pending = text
        return found


class Framed(Source[Report]):
    def __init__(
        self, source: Source[Chunk], framer: Lines | Documents, greetings: Sequence[str] = ()
    ) -> None:
        self._source, self._framer, self._greetings = source, framer, greetings
        self.may_be_dead = source.may_be_dead

    def connect(self, cleanup: contextlib.ExitStack) -> None:
        self._framer.clear()
        self._source.connect(cleanup)
        for text in self._greetings:
            self.send(text)

    def receive(self) -> list[Report]:
        reports = []
        for chunk in self._source.receive():
            if chunk.live is None:
                reports += [Report(chunk.at, [item]) for item in self._framer.feed(chunk)]
            else:
                self._framer.clear()
                reports.append(Report(chunk.at, self._framer.feed(chunk)))
        return reports

    def send(self, text: str) -> None:
        self._source.send(text)
