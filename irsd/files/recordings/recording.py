"""Reads and writes recordings: append-only files of checksummed records.

A file is a header line, and then records. Each is these fields, with little-endian numbers:

    size u32, CRC of the body u32, CRC of those 8 bytes u32, body

A body is the frames of one message, each after its length as a u32. docs/reference/files.md lists
the types of record.
"""

import contextlib
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from irsd import system
from irsd.errors import BadInput
from irsd.files.common.text import unreadable

MAGIC = b"irsd-recording "
HEADER = MAGIC + b"3\n"
# Each version only adds kinds of record, so an older file is one of the newest version as well.
KNOWN_HEADERS = (MAGIC + b"1\n", MAGIC + b"2\n", HEADER)
BATCH = b'{"v":1,"type":"batch"}'  # its second frame is several records, compressed
CONTINUED = b'{"v":1,"type":"continued"}'  # as the first record: the older half comes before
MAX_BATCH_BYTES = 2**24  # unpacked
_PREFIX = struct.Struct("<II")  # the body's size and CRC-32
_RECORD_HEAD = struct.Struct("<III")  # the prefix, and its own CRC-32
_FRAME_HEAD = struct.Struct("<I")  # the frame's length


class RecordingFull(Exception):
    """The next record would take the file past its cap."""


class RecordingDamaged(BadInput):
    """More is wrong than a last record that was cut short."""


def is_recording(path: Path) -> bool:
    """Tell whether a file starts as a recording does."""
    try:
        with path.open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except OSError as error:
        raise unreadable(path, error) from error


def older_half(path: Path) -> Path:
    """Return the file to which a recording that keeps only the newest moves its older records."""
    return path.with_suffix(".older" + path.suffix)


def batch(records: Sequence[Sequence[bytes]]) -> list[bytes]:
    """Return one record that holds them all, compressed."""
    return [BATCH, zlib.compress(_join_frames([_join_frames(frames) for frames in records]))]


def read_records(path: Path) -> Iterator[list[bytes]]:
    """Yield each record's frames. A last record that a crash cut short is left out."""
    for number, frames in enumerate(_stored_records(path)):
        if frames[:1] == [BATCH]:
            yield from _unbatched(path, b"".join(frames[1:]))
        elif frames != [CONTINUED]:
            yield frames
        elif number == 0 and older_half(path).exists():
            yield from read_records(older_half(path))


def _unbatched(path: Path, packed: bytes) -> Iterator[list[bytes]]:
    unpacker = zlib.decompressobj()
    with contextlib.suppress(zlib.error):
        body = unpacker.decompress(packed, MAX_BATCH_BYTES)
    if not unpacker.eof:
        raise RecordingDamaged(f"{path} has a damaged batch of records")
    return (list(_split_frames(record)) for record in _split_frames(body))


def _stored_records(path: Path) -> Iterator[list[bytes]]:
    """Yield the frames of each record as it is stored, with batches still packed."""
    with path.open("rb") as file:
        for size, crc in _walk(file, path):
            body = file.read(size)
            if zlib.crc32(body) != crc:
                at = file.tell()
                if _only_zeros_follow(file):
                    return
                raise RecordingDamaged(f"{path} is damaged before byte {at}")
            yield list(_split_frames(body))


class RecordWriter:
    """Appends to a recording, after whatever an earlier run left whole.

    One that `keeps_newest` moves the file aside at half the cap, in place of the last such half.
    """

    def __init__(self, path: Path, max_bytes: int, keeps_newest: bool = False) -> None:
        self._path = path
        self._keeps_newest = keeps_newest
        self._max_bytes = max_bytes // 2 if keeps_newest else max_bytes
        self._open(path)

    def _open(self, path: Path) -> None:
        self._file = path.open("a+b", buffering=0)
        try:
            self._lock(path)
            self.size = self._whole_length(path)
            self._file.truncate(self.size)
            if self.size == 0:
                self._write(HEADER)
            with path.open("r+b") as same:  # appending cannot change the version
                same.write(HEADER)
        except (OSError, ValueError, RecordingFull):
            self._file.close()
            raise

    def append(self, *records: Sequence[bytes]) -> None:
        """Write all of the records or none. Raises RecordingFull or OSError."""
        data = b"".join(map(_pack_record, records))
        if self._keeps_newest and len(data) < self._max_bytes < self.size + len(data):
            self._file.close()
            self._path.replace(older_half(self._path))
            self._open(self._path)
            data = _pack_record([CONTINUED]) + data
        self._write(data)

    def close(self) -> None:
        """Close the file, which frees it for another writer."""
        self._file.close()

    def _lock(self, path: Path) -> None:
        try:
            system.lock(self._file, wait=False)
        except BlockingIOError as error:
            raise BadInput(f"another irsd is recording to {path}") from error

    def _whole_length(self, path: Path) -> int:
        """Return the file's length without a header or a last record that a crash cut short."""
        self._file.seek(0)
        start = self._file.read(len(HEADER))
        if start != HEADER and HEADER.startswith(start):
            return 0
        self._file.seek(0)
        last = None
        for size, crc in _walk(self._file, path):
            last = (self._file.tell(), size, crc)  # only the last body is checked, for speed
        if last is None:
            return len(HEADER)
        body_at, size, crc = last
        self._file.seek(body_at)
        if zlib.crc32(self._file.read(size)) == crc:
            return body_at + size
        return body_at - _RECORD_HEAD.size

    def _write(self, data: bytes) -> None:
        if self.size + len(data) > self._max_bytes:
            if self._keeps_newest:
                raise RecordingFull("one record is larger than half of max_bytes")
            raise RecordingFull(f"it has reached max_bytes = {self._max_bytes}")
        try:
            rest = memoryview(data)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            with contextlib.suppress(OSError):
                self._file.truncate(self.size)
            raise
        self.size += len(data)


def _join_frames(frames: Sequence[bytes]) -> bytes:
    return b"".join(_FRAME_HEAD.pack(len(frame)) + frame for frame in frames)


def _pack_record(frames: Sequence[bytes]) -> bytes:
    body = _join_frames(frames)
    prefix = len(body), zlib.crc32(body)
    return _RECORD_HEAD.pack(*prefix, zlib.crc32(_PREFIX.pack(*prefix))) + body


def _split_frames(body: bytes) -> Iterator[bytes]:
    at = 0
    while at < len(body):
        start = at + _FRAME_HEAD.size
        at = start + int.from_bytes(body[at:start], "little")
        yield body[start:at]


def _only_zeros_follow(file: BinaryIO) -> bool:
    """Tell whether the rest is zeros, which a power cut can leave in place of the last records."""
    return not any(part.strip(b"\0") for part in iter(lambda: file.read(2**16), b""))


def _walk(file: BinaryIO, path: Path) -> Iterator[tuple[int, int]]:
    """Yield each complete record's size and CRC, with the file placed at its body."""
    header = file.read(len(HEADER))
    if header not in KNOWN_HEADERS:
        kind = "in a format of a later irsd" if header.startswith(MAGIC) else "not a recording"
        raise BadInput(f"{path} is {kind}")
    at = len(HEADER)
    length = os.fstat(file.fileno()).st_size
    while at + _RECORD_HEAD.size <= length:
        file.seek(at)
        head = file.read(_RECORD_HEAD.size)
        size, crc, head_crc = _RECORD_HEAD.unpack(head)
        if zlib.crc32(head[: _PREFIX.size]) != head_crc:
            if _only_zeros_follow(file):
                return
            raise RecordingDamaged(f"{path} is damaged at byte {at}")
        at += _RECORD_HEAD.size + size
        if at > length:
            return
        yield size, crc
