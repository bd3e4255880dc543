"""A file that grows, or that is rewritten in place. What it holds at first is never a report."""

import contextlib
import os
import stat
import time
from pathlib import Path

from irsd.radios.instrument import NoReading
from irsd.radios.listening import Source
from irsd.radios.sources import MAX_REPORT_BYTES, Chunk

LOOK_EVERY_S = 0.005
MARK_BYTES = 4096  # a file has grown if so many before its old end are as they were


class File(Source[Chunk]):
    may_be_dead = False

    def __init__(self, path: Path) -> None:
        self._path = path

    def connect(self, cleanup: contextlib.ExitStack) -> None:
        self._size, self._end, self._live = 0, b"", MAX_REPORT_BYTES
        self._truncates = self._ends_its_lines = False
        self._seen, self._seen_at = self._stamp(), time.monotonic()
        self._changed()

    def receive(self) -> list[Chunk]:
        time.sleep(LOOK_EVERY_S)
        before, self._seen_at = self._seen_at, time.monotonic()
        if (stamp := self._stamp()) == self._seen:
            return []
        self._seen = stamp
        chunk = self._changed()
        if self._stamp() != stamp and chunk.live is not None:
            self._size = 0  # it is still being written, so the rest is no growth
            return []
        return [chunk._replace(at=before)] if chunk.data else []

    def _stamp(self) -> tuple[int, ...]:
        try:
            found = self._path.stat()
        except OSError as error:
            raise NoReading(f"cannot read it: {error.strerror}") from error
        if not stat.S_ISREG(found.st_mode):
            raise NoReading("it is no ordinary file")
        return found.st_ino, found.st_size, found.st_mtime_ns

    def _changed(self) -> Chunk:
        """`_end` keeps the last bytes that were seen, which for a rewritten file are all."""
        try:
            with self._path.open("rb") as file:
                size, mark = file.seek(0, os.SEEK_END), self._end[-MARK_BYTES:]
                file.seek(max(self._size - len(mark), 0))
                has_grown = size > self._size > 0 and file.read(len(mark)) == mark
                file.seek(max(self._size * has_grown, size - MAX_REPORT_BYTES))
                data = file.read(MAX_REPORT_BYTES)
                size = file.tell()
        except OSError as error:
            raise NoReading(f"cannot read it: {error.strerror}") from error
        old, self._end = self._end, (self._end * has_grown + data)[-MAX_REPORT_BYTES:]
        self._truncates |= size < self._size
        self._size = size
        self._ends_its_lines |= data.endswith(b"\n")
        if has_grown:
            return Chunk(0, data)
        # A writer that never truncates may leave an old tail, in which nothing changes.
        if self._truncates or len(old) != len(data):
            self._live = len(data)
        elif old != data:
            self._live = next(n for n in range(len(data), 0, -1) if old[n - 1] != data[n - 1])
        return Chunk(0, data, ends=not self._ends_its_lines, live=self._live)
