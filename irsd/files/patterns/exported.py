"""Reads the patterns in the CSV files that `irsd export` and `irsd solve` write."""

import re

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.tables import split_rows
from irsd.model.values import Ints

_HEADER = re.compile(r"(?i)^(?=.*\bdevice\b).*\bstates\b")
_KEY_COLUMNS = ("time_s", "seq", "probe")  # which tell one decision or reading from the next


def from_export(text: str) -> list[Ints] | None:
    """Return a pattern for each decision or reading, or None if the text is no such table."""
    lines = text.split("\n")
    header_at = _find_header(lines)
    if header_at is None:
        return None
    delimiter = max(",;\t", key=lines[header_at].count)  # a spreadsheet may have saved it again
    lines[:header_at] = [""] * header_at  # blank, so that the rows keep their line numbers
    rows = split_rows(lines, delimiter)
    header = [cell.lower() for cell in next(rows).cells]
    key_columns = [header.index(name) for name in _KEY_COLUMNS if name in header]
    if not key_columns or "device" not in header or "states" not in header:
        return None
    states_column = header.index("states")
    device_column = header.index("device")

    patterns = []
    last_key = None
    devices_seen: set[str] = set()
    for line, cells in rows:
        if [cell.lower() for cell in cells] == header:
            continue
        cells += [""] * (len(header) - len(cells))
        states = cells[states_column].split()
        if not states or not all(map(_is_state, states)):
            raise BadInput(f"line {line} has no states. Continuous phases have none")
        # Each device of a decision has a row, and the first of them gives the pattern.
        key = (states, [cells[column] for column in key_columns])
        device = cells[device_column]
        if key != last_key or device in devices_seen:
            patterns.append(np.array(states, int))
            last_key = key
            devices_seen = set()
        devices_seen.add(device)
    return patterns


def _find_header(lines: list[str]) -> int | None:
    for index, line in enumerate(lines[:20]):
        if _HEADER.search(line[:1000]):
            return index
    return None


def _is_state(token: str) -> bool:
    return token.isascii() and token.isdecimal() and len(token) < 3
