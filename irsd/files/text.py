"""Text files, however an editor or a spreadsheet saved them."""

import codecs
import re
from pathlib import Path

from irsd.errors import BadInput

MAX_TEXT_BYTES = 64 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def unreadable(path: Path, error: OSError) -> BadInput:
    return BadInput(f"cannot read {path}: {error.strerror or error}")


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
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not (only_numbers_matter and encoding == "utf-8"):
            line = data[: error.start].count(b"\n") + 1
            raise BadInput(
                f"{path}, line {line}: this is not {encoding.upper()} text. Save the file as UTF-8"
            ) from error
        text = data.decode("cp1252", errors="replace")
    # Joined files have marks in the middle, and DOS tools end a file with Ctrl-Z.
    return re.sub("\r+\n?", "\n", text).replace("\ufeff", "").removesuffix("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"
