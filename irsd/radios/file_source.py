"""Follows a file that grows or is rewritten in place. What it holds at first is never a report."""

import contextlib
import os
import stat
import time
from pathlib import Path
from typing import NamedTuple

from irsd.radios.instrument import NoReading
from irsd.radios.listening import Source
from irsd.radios.sources import MAX_REPORT_BYTES, Chunk

# How often the file is looked at.
LOOK_EVERY_S = 0.005
# A longer file was appended to, and not rewritten, if so many bytes before its old end are alike.
COMPARED_BYTES = 4096


class _Stamp(NamedTuple):
    """Changes whenever the file is written or replaced."""

    inode: int
    size: int
    modified_ns: int


class File(Source[Chunk]):
    """Gives what was appended to a file, or all of it if it was rewritten."""

    silence_may_be_failure = False

    def __init__(self, path: Path) -> None:
        self._path = path

    def connect(self, cleanup: contextlib.ExitStack) -> None:
        self._size = 0
        self._tail = b""  # the last bytes that were seen, which for a rewritten file are all
        self._fresh_bytes = MAX_REPORT_BYTES  # how far the last rewrite surely went
        self._writer_truncates = False
        self._writer_ends_lines = False
        self._writer_appends = False  # at its last change
        self._last_stamp = self._stamp()
        self._looked_at = time.monotonic()
        self._read_change()  # passes over what it holds at first

    def receive(self) -> list[Chunk]:
        time.sleep(LOOK_EVERY_S)
        unchanged_at = self._looked_at
        self._looked_at = time.monotonic()
        stamp = self._stamp()
        if stamp == self._last_stamp:
            return []
        self._last_stamp = stamp

        chunk = self._read_change()
        is_being_written = self._stamp() != stamp
        if is_being_written and chunk.is_whole_file:
            self._size = 0  # so that the rest of this rewrite is not taken for growth
            return []
        if not chunk.data:
            return []
        return [chunk._replace(at=unchanged_at)]

    def _stamp(self) -> _Stamp:
        try:
            status = self._path.stat()
        except OSError as error:
            raise NoReading(f"cannot read it: {error.strerror}") from error
        if not stat.S_ISREG(status.st_mode):
            raise NoReading("it is no ordinary file")
        return _Stamp(status.st_ino, status.st_size, status.st_mtime_ns)

    def _read_change(self) -> Chunk:
        """Return what has changed since the last call, with no time."""
        try:
            with self._path.open("rb") as file:
                size = file.seek(0, os.SEEK_END)
                old_end = self._tail[-COMPARED_BYTES:]
                file.seek(max(self._size - len(old_end), 0))
                has_grown = size > self._size > 0 and file.read(len(old_end)) == old_end
                start = self._size if has_grown else 0
                file.seek(max(start, size - MAX_REPORT_BYTES))
                data = file.read(MAX_REPORT_BYTES)
                size = file.tell()
        except OSError as error:
            raise NoReading(f"cannot read it: {error.strerror}") from error

        if size < self._size:
            self._writer_truncates = True
        if data.endswith(b"\n"):
            self._writer_ends_lines = True
        is_repeat = data == self._tail and not has_grown
        self._size = size
        if is_repeat and self._writer_appends:
            return Chunk(0, b"")  # a log that was touched
        self._writer_appends = has_grown
        if has_grown:
            self._tail = (self._tail + data)[-MAX_REPORT_BYTES:]
            return Chunk(0, data)

        # A writer that never truncates may leave an old tail, in which nothing changes.
        if self._writer_truncates or len(self._tail) != len(data):
            self._fresh_bytes = len(data)
        elif self._tail != data:
            self._fresh_bytes = _end_of_difference(self._tail, data)
        self._tail = data
        return Chunk(0, data, not self._writer_ends_lines, self._fresh_bytes, is_repeat)


def _end_of_difference(old: bytes, new: bytes) -> int:
    """Return the offset just past the last byte in which two contents of one length differ."""
    return next(end for end in range(len(new), 0, -1) if old[end - 1] != new[end - 1])
