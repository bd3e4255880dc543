"""Text files, however an editor or a spreadsheet saved them."""

import codecs
import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path

from irsd.errors import BadInput
from irsd.files.common import foreign

MAX_TEXT_BYTES = 64 * 2**20
MAX_LINE = 2**20
_LEGACY_LETTERS = "irsd-cp1252"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def unreadable(path: Path, error: OSError) -> BadInput:
    return BadInput(f"cannot read {path}: {error.strerror or error}")


def read_start(path: Path) -> bytes:
    """Return a file's first bytes, or refuse it for being some other program's."""
    try:
        with path.open("rb") as file:
            start = file.read(foreign.START_BYTES)
    except OSError as error:
        raise unreadable(path, error) from error
    _refuse_foreign(path, start)
    return start


def read_text(path: Path, *, only_numbers_matter: bool = False) -> str:
    """Return the text with no byte-order mark, and `\\n` between lines.

    A legacy code page cannot be told from the bytes. That is an error, unless the
    letters that it could change do not matter.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from error
    if len(data) > MAX_TEXT_BYTES:
        raise BadInput(f"{path} is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB")
    _refuse_binary(path, data[: foreign.START_BYTES])
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not (only_numbers_matter and encoding == "utf-8"):
            line = data[: error.start].count(b"\n") + 1
            raise BadInput(
                f"{path}, line {line}: this is not {encoding.upper()} text. Save the file as UTF-8"
            ) from error
        text = _in_legacy_page(data)
    # Joined files have marks in the middle, and DOS tools end a file with Ctrl-Z.
    return re.sub("\r+\n?", "\n", text).replace("\ufeff", "").removesuffix("\x1a")


def read_lines(path: Path, max_bytes: int) -> Iterator[str]:
    """Yield the lines of a file of any size, each with its end, where only numbers matter."""
    start = read_start(path)
    _refuse_binary(path, start)
    if path.stat().st_size > max_bytes:
        raise BadInput(f"{path} is larger than the limit of {max_bytes >> 20} MiB")
    with path.open(encoding=encoding_of(start), errors=_LEGACY_LETTERS) as file:
        while line := file.readline(MAX_LINE):
            if len(line) == MAX_LINE:
                raise BadInput(f"{path} has a line of over {MAX_LINE} characters")
            yield (
                line if line.isascii() and "\x1a" not in line else re.sub("[\ufeff\x1a]", "", line)
            )


def count_lines(path: Path) -> int:
    """Return about how many are not empty, at the speed of the disk."""
    with path.open("rb") as file:
        parts = iter(lambda: file.read(2**22).translate(None, b"\r\0"), b"")
        return sum(part.count(b"\n") - part.count(b"\n\n") for part in parts)


def _refuse_foreign(path: Path, start: bytes) -> None:
    if kind := foreign.what_it_is(start):
        raise BadInput(f"{path} is {kind}")


def _refuse_binary(path: Path, start: bytes) -> None:
    _refuse_foreign(path, start)
    if foreign.holds_arrays(start):
        raise BadInput(f"{path} is a file of arrays or an archive, where text is expected")


def _in_legacy_page(data: bytes) -> str:
    """In East Asian pages half a letter may be a backslash, which matters to JSON."""
    for page in ("cp932", "gbk", "big5", "cp949") if data.lstrip()[:1] in b"{[" else ():
        with contextlib.suppress(ValueError, RecursionError):
            json.loads(text := data.decode(page))
            return text
    return data.decode("cp1252", errors="replace")


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(_LEGACY_LETTERS, _as_cp1252)


def encoding_of(data: bytes, with_byte_order: bool = False) -> str:
    """A codec `with_byte_order` writes no mark of its own."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding + ("-be" if mark[-1] == 0xFF else "-le") * with_byte_order
    if 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"
