"""Finds the block of numbers in a calibration table, among its titles, headers and remarks."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.tables import Row, parse_number, parse_rows, words_of
from irsd.model.values import Floats, quoted

FREQUENCY = re.compile(r"freq|hz")  # in the name of the column of frequencies
_COMMENT_MARKS = ("#", "!", "%")


class NumberTable(NamedTuple):
    """A table's numbers, and the words around them."""

    numbers: Floats  # [rows, columns]
    names: list[str]  # of the columns, as words in lower case. Empty strings if it has no header
    heading: str  # all the text above the numbers, in lower case


def parse_table(text: str) -> NumberTable:
    """Return the table in a text, or refuse it if a row is damaged."""
    rows = parse_rows(text, _is_mostly_data)
    rows = _without_remarks(_with_numbered_states(rows))
    data = _data_rows(rows)
    numbers = np.array([list(map(parse_number, row.cells)) for row in data])
    above = [row for row in rows if row.line < data[0].line]
    heading = "\n".join(" ".join(row.cells) for row in above).lower()
    return NumberTable(numbers, _column_names(above, numbers.shape[1]), heading)


def _is_number(cell: str) -> bool:
    return parse_number(cell) is not None


def _is_data(cells: list[str]) -> bool:
    return len(cells) >= 2 and all(map(_is_number, cells))


def _is_mostly_data(cells: list[str]) -> bool:
    """Tell whether a row is numbers, perhaps with one cell of text."""
    return _is_data(cells) or sum(map(_is_number, cells)) >= max(len(cells) - 1, 3)


def _is_header(cells: list[str]) -> bool:
    return bool(re.search("[A-Za-z]", cells[0])) and not _is_number(cells[0])


def _with_numbered_states(rows: list[Row]) -> list[Row]:
    """Number a column of states that have names: off before on, and else as they first come."""
    for header in rows:
        for column, cell in enumerate(header.cells):
            if cell.lower() in ("state", "mode"):
                return _with_numbered_column(rows, header, column)
    return rows


def _with_numbered_column(rows: list[Row], header: Row, column: int) -> list[Row]:
    labels = {}  # by line
    for line, cells in rows:
        is_in_table = line > header.line and len(cells) == len(header.cells)
        if is_in_table and any(map(_is_number, cells)) and not _is_number(cells[column]):
            labels[line] = cells[column].lower()
    order = sorted(dict.fromkeys(labels.values()), key=lambda label: label != "off")
    numbered = []
    for line, cells in rows:
        if line in labels:
            cells = cells.copy()
            cells[column] = str(order.index(labels[line]))
        numbered.append(Row(line, cells))
    return numbered


def _without_remarks(rows: list[Row]) -> list[Row]:
    """Drop each column that holds no number in any row of data."""
    width = 0
    numeric_columns: set[int] = set()
    for _, cells in rows:
        if _is_mostly_data(cells):
            width = max(width, len(cells))
            numeric_columns.update(column for column, cell in enumerate(cells) if _is_number(cell))
    remarks = set(range(width)) - numeric_columns
    kept = []
    for line, cells in rows:
        if len(cells) > 2:
            cells = [cell for column, cell in enumerate(cells) if column not in remarks]
        kept.append(Row(line, cells))
    return kept


def _data_rows(rows: list[Row]) -> list[Row]:
    """Return the rows of numbers, which all have one width."""
    data = [row for row in rows if _is_data(row.cells)]
    if not data:
        raise BadInput("no row holds a frequency and a phase for each state, as plain numbers")
    first_line = data[0].line
    headers = [row for row in rows if row.line < first_line and _is_header(row.cells)]

    # A row whose last cell is empty is short, so the header, or else the wider rows, are right.
    widths = Counter(len(row.cells) for row in data)
    width = max(widths, key=lambda cell_count: (widths[cell_count], cell_count))
    fitting_headers = [row for row in headers if len(row.cells) in widths]
    if fitting_headers and len(fitting_headers[-1].cells) >= width:
        width = len(fitting_headers[-1].cells)
        first_line = fitting_headers[-1].line

    # A damaged row must not pass for a remark: interpolation would hide that it is gone.
    for row in rows:
        if row.cells[0].startswith(_COMMENT_MARKS):
            continue
        if row in headers and FREQUENCY.search(row.cells[0].lower()):
            continue  # such as "Freq,0,1"
        are_numbers = list(map(_is_number, row.cells))
        looks_like_data = (are_numbers[0] and row.line > first_line) or 2 * sum(are_numbers) > width
        if looks_like_data and (len(are_numbers) != width or not all(are_numbers)):
            raise BadInput(f"line {row.line}: expected {width} numbers, got {quoted(row.cells)}")

    # A pair of numbers above a wider table belongs to its heading.
    start = next(index for index, row in enumerate(data) if len(row.cells) > 2 or width == 2)
    return data[start:]


def _column_names(above: list[Row], width: int) -> list[str]:
    """Join the last two full header rows: units often stand in a row of their own."""
    full_rows = []
    for _, cells in above:
        if cells[0] in _COMMENT_MARKS:
            cells = cells[1:]
        if len(cells) == width:
            full_rows.append(cells)
    names = []
    for column in range(width):
        names.append(words_of(" ".join(cells[column] for cells in full_rows[-2:])))
    return names
