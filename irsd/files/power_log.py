"""Logs of (pattern, power) rows, as labs keep them."""

import re
from pathlib import Path

import numpy as np

from irsd.errors import BadInput
from irsd.files.patterns import states_from_hex
from irsd.files.tables import Row, parse_number, read_rows
from irsd.model.values import Floats, Ints, quoted

_PATTERN = re.compile(r"hex|pattern|word")
_POWER = re.compile(r"power|dbm|rss")
_PREFIX = re.compile(r"^!?(0x)?", re.IGNORECASE)


def read_power_log(path: Path, bits: int) -> tuple[Ints, Floats]:
    """Return states [T, N] and powers in dBm [T, K], from columns found by their names."""
    rows = read_rows(path, _is_data)
    header = next((row for row in rows if _is_header(row.cells)), None)
    if header is None:
        raise BadInput(
            f"{path}: no header names a pattern column (hex, pattern) "
            "and a power column (power, dbm)"
        )
    names = [cell.lower() for cell in header.cells]
    patterns = [i for i, name in enumerate(names) if _PATTERN.search(name)]
    if len(patterns) > 1:
        patterns = [i for i in patterns if "hex" in names[i]] or patterns
    if len(patterns) > 1:
        raise BadInput(f"{path}: more than one column could be the pattern: {quoted(names)}")
    powers = [i for i, name in enumerate(names) if _POWER.search(name) and i not in patterns]
    for i in powers:
        if re.search(r"(?<![a-z])(m?w|watts?|lin\w*|tx)(?![a-z])", names[i]):
            raise BadInput(f"{path}: column {quoted(names[i])} is not a received power in dBm")
    data = [
        row
        for row in rows
        if row.line > header.line and row.cells != header.cells and not row.cells[0].startswith("#")
    ]
    if not data:
        raise BadInput(f"{path} holds no rows")
    words = [_PREFIX.sub("", _cell(path, row, patterns[0])) for row in data]
    digits = max(map(len, words))
    states, values = [], []
    for row, word in zip(data, words, strict=True):
        try:
            if len(word) != digits:
                raise BadInput(
                    f"{quoted(word)} has {len(word)} hex digits, and other rows have {digits}. "
                    "Did a spreadsheet take it for a number?"
                )
            states.append(states_from_hex(word, 4 * digits // bits, bits))
        except ValueError as error:
            raise BadInput(f"{path}, line {row.line}: {error}") from error
        values.append([_power(path, row, column) for column in powers])
    return np.array(states), np.array(values)


def _is_header(cells: list[str]) -> bool:
    names = [cell.lower() for cell in cells]
    return any(map(_PATTERN.search, names)) and any(
        _POWER.search(name) and not _PATTERN.search(name) for name in names
    )


def _is_data(cells: list[str]) -> bool:
    return len(cells) >= 2 and any(parse_number(cell) is not None for cell in cells)


def _cell(path: Path, row: Row, column: int) -> str:
    if column >= len(row.cells):
        raise BadInput(f"{path}, line {row.line}: column {column + 1} is missing")
    return row.cells[column]


def _power(path: Path, row: Row, column: int) -> float:
    cell = _cell(path, row, column)
    power = parse_number(cell)
    if power is None or abs(power) > 300:
        raise BadInput(f"{path}, line {row.line}: {quoted(cell)} is not a power in dBm")
    return power
