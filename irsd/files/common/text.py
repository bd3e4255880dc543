"""Reads text files: UTF-8, with or without a byte-order mark, and with any line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

from irsd.errors import BadInput
from irsd.files.common import foreign

ENCODING = "utf-8-sig"  # UTF-8 that drops a byte-order mark
NOT_UTF_8 = "this is not UTF-8 text. Save the file as UTF-8"
MAX_TEXT_BYTES = 64 * 2**20  # of a file that is read whole
MAX_LINE_CHARACTERS = 2**20  # in a file that is read line by line
# Joined files have byte-order marks in the middle, and DOS tools end a file with Ctrl-Z.
_STRAY_MARKS = re.compile("[\ufeff\x1a]")


def unreadable(path: Path, error: OSError) -> BadInput:
    """Return the refusal for a file that the system would not open or read."""
    return BadInput(f"cannot read {path}: {error.strerror or error}")


def read_start(path: Path) -> bytes:
    """Return a file's first bytes, or refuse it for being some other program's."""
    start = _read_bytes(path, foreign.START_BYTES)
    _refuse_foreign(path, start)
    return start


def read_text(path: Path, *, only_numbers_matter: bool = False) -> str:
    """Return a file's text with no byte-order mark, and `\\n` between lines.

    Bytes that are not UTF-8 are refused. If `only_numbers_matter`, they become U+FFFD instead.
    """
    data = _read_bytes(path, MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise BadInput(f"{path} is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB")
    refuse_binary(path, data[: foreign.START_BYTES])
    errors = "replace" if only_numbers_matter else "strict"
    try:
        text = io.TextIOWrapper(io.BytesIO(data), ENCODING, errors).read()
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise BadInput(f"{path}, line {line}: {NOT_UTF_8}") from error
    return _STRAY_MARKS.sub("", text)


def read_lines(path: Path, max_bytes: int) -> Iterator[str]:
    """Yield a large file's lines, each with its end. Bytes that are not UTF-8 become U+FFFD."""
    refuse_binary(path, read_start(path))
    if path.stat().st_size > max_bytes:
        raise BadInput(f"{path} is larger than the limit of {max_bytes >> 20} MiB")
    with path.open(encoding=ENCODING, errors="replace") as file:
        while line := file.readline(MAX_LINE_CHARACTERS):
            if len(line) == MAX_LINE_CHARACTERS:
                raise BadInput(f"{path} has a line of over {MAX_LINE_CHARACTERS} characters")
            if line.isascii() and "\x1a" not in line:  # quicker than the search
                yield line
            else:
                yield _STRAY_MARKS.sub("", line)


def refuse_lost_letters(text: str) -> None:
    """Refuse a name or a unit in which a reader above has replaced bytes. "µW" would read as W."""
    if "\ufffd" in text:
        raise BadInput(NOT_UTF_8)


def count_lines(path: Path) -> int:
    """Return about how many of a file's lines are not empty, at the speed of the disk."""
    count = 0
    with path.open("rb") as file:
        while block := file.read(2**22).translate(None, b"\r"):
            count += block.count(b"\n") - block.count(b"\n\n")
    return count


def refuse_binary(path: Path, start: bytes) -> None:
    """Refuse a file whose first bytes show that not even its digits are UTF-8 text."""
    _refuse_foreign(path, start)
    if foreign.holds_arrays(start):
        raise BadInput(f"{path} is a file of arrays or an archive, where text is expected")
    # UTF-16 pads each digit with a zero byte, which would decode with no error.
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in start[:2]:
        raise BadInput(f"{path}: {NOT_UTF_8}")


def _refuse_foreign(path: Path, start: bytes) -> None:
    description = foreign.describe(start)
    if description is not None:
        raise BadInput(f"{path} is {description}")


def _read_bytes(path: Path, count: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise unreadable(path, error) from error
