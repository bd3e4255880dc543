"""Splits text into rows and cells, and parses numbers, as instruments and spreadsheets write."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

DELIMITERS = "\t;,| "  # in the order that settles a tie
MAX_LINES_IN_CELL = 20  # how far ahead a closing quote is looked for
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2}|[eE][+-]?0\d\d)?", re.ASCII)
# Thousands that are set apart twice or more, so that the mark is no decimal mark: 5.500.000
_GROUPED = re.compile(r"[+-]?\d{1,3}([,. '\u202f])\d{3}(?:\1\d{3})+([.,]\d+)?", re.ASCII)
_FLAT_LIST = r"[\[({][\d\s,.;eE+-]+[\])}]"
_LIST = re.compile(rf"\[(?:{_FLAT_LIST}[\s,]*)+\]|{_FLAT_LIST}")  # of numbers, which is one cell
_UNITS = re.compile(r"(?i)(dbm|dbfs|db|[kmg]hz)")
_DASHES = str.maketrans("\u2212\u2013", "--")  # the minus sign and the en dash


class Row(NamedTuple):
    """A row's cells, and the number from 1 of the line on which it starts."""

    line: int
    cells: list[str]


def parse_number(cell: str) -> float | None:
    """Return a cell's number, written with a decimal point or a decimal comma."""
    text = cell
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_DASHES)
    text = text.removeprefix("'")  # a spreadsheet's mark for text
    if len(text) >= 64:
        return None
    if _NUMBER.fullmatch(text):
        return float(text.replace(",", "."))
    grouped = _GROUPED.fullmatch(text)
    if grouped is None:
        return None
    return float(text.replace(grouped[1], "").replace(",", "."))


def words_of(name: str) -> str:
    """Return a column's name as words in lower case, whether it is FreqGHz or freq_ghz."""
    spaced = _UNITS.sub(lambda unit: f" {unit[0].lower()} ", name)
    spaced = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z]{2})(?=\d)|(?<=\d)(?=[A-Za-z])", " ", spaced
    )
    return " ".join(spaced.replace("_", " ").lower().split())


def parse_rows(text: str, is_data: Callable[[list[str]], bool]) -> list[Row]:
    """Return the rows of a text that are not empty. `is_data` helps to find the delimiter."""
    lines = text.split("\n")
    return list(split_rows(lines, find_delimiter(lines[:5000], is_data)))


def find_delimiter(lines: Sequence[str], is_data: Callable[[list[str]], bool]) -> str:
    """Return the delimiter with which the most rows pass for data."""
    scores: dict[str, float] = {}
    for delimiter in DELIMITERS:
        scores[delimiter] = sum(is_data(row.cells) for row in split_rows(lines, delimiter))
    scores[" "] *= 0.9  # a space also cuts remarks, so it must do better
    return max(scores, key=scores.__getitem__)


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not empty.

    A quoted cell may go on over some lines. A quote that is never closed spoils only its own line.
    """
    numbered = enumerate(lines, 1)
    read_ahead: list[tuple[int, str]] = []
    while True:
        entry = read_ahead.pop(0) if read_ahead else next(numbered, None)
        if entry is None:
            return
        number, line = entry
        if line.count('"') % 2 and re.search(f'(^|{re.escape(delimiter)}) *"[^"]', line):
            read_ahead += itertools.islice(numbered, MAX_LINES_IN_CELL - len(read_ahead))
            continued = _up_to_closing_quote(read_ahead)
            joined = " ".join(part.rstrip("\n") for part in [line, *continued])
            if continued and _split_cells(joined, delimiter, strict=True):
                line = joined
                del read_ahead[: len(continued)]
        cells = _split_cells(line, delimiter)
        if cells:
            yield Row(number, cells)


def _up_to_closing_quote(numbered_lines: list[tuple[int, str]]) -> list[str]:
    """Return the lines up to the first with an odd number of quotes, or none if there is none."""
    lines = []
    for _, line in numbered_lines:
        lines.append(line)
        if line.count('"') % 2:
            return lines
    return []


def _split_cells(line: str, delimiter: str, strict: bool = False) -> list[str]:
    """Return a line's cells, with no empty ones at the end. If `strict`, bad quotes give none."""
    line = line.replace("\xa0", " ").rstrip("\n")
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' not in line and ("[" in line or "(" in line or "{" in line):
        line = _LIST.sub(lambda found: f'"{found[0]}"', line)
    if '"' in line:
        reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=strict)
        try:
            cells = next(reader)
        except csv.Error:
            cells = [] if strict else [line]
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
