"""Tables as instruments and spreadsheets save them."""

import csv
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from irsd.files.text import read_text

DELIMITERS = "\t;,| "
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2}|[eE][+-]?0\d\d)?", re.ASCII)


class Row(NamedTuple):
    line: int
    cells: list[str]


def parse_number(cell: str) -> float | None:
    """Return a cell's number, written with a decimal point or a decimal comma."""
    text = cell.replace("\u2212", "-")
    return float(text.replace(",", ".")) if len(text) < 64 and _NUMBER.fullmatch(text) else None


def read_rows(path: Path, is_data: Callable[[list[str]], bool]) -> list[Row]:
    """Return the rows that are not empty, cut by the delimiter that finds the most data."""
    lines = read_text(path, only_numbers_matter=True).replace("\xa0", " ").split("\n")
    attempts = (
        [
            Row(number, cells)
            for number, line in enumerate(lines, 1)
            if (cells := _cells(line, delimiter))
        ]
        for delimiter in DELIMITERS
    )
    return max(attempts, key=lambda rows: sum(is_data(row.cells) for row in rows))


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
