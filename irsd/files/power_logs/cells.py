"""What one cell of a power log holds: a power, a trace, a frequency, or a pattern."""

import re

import numpy as np

from irsd.files.calibration.touchstone import HERTZ_BY_UNIT
from irsd.files.common.tables import parse_number
from irsd.model.values import Floats

CELLS_LOOKED_AT = 40  # of a row, to tell whether it is data
_WORD = re.compile(r"(?i)[!#']?(0[xb][0-9a-f_]+|[0-9a-f]{2,})")  # in hex or binary
# A list of states, or a grid of them, such as [0 1; 1 0] or [[0, 1], [1, 0]].
_LIST_OF_STATES = re.compile(r"[\s\[({]*\d+(\.0*)?([\s,;|\[\](){}]+\d+(\.0*)?){3,}[\s,;\])}]*")
_WITH_POWER_UNIT = re.compile(r"(?i)(.*?)\s*(db[a-zµμ]*|[muµμ]?w)?")
_WITH_HERTZ = re.compile(r"(?i)(.*?)\s*([kmg]?hz)")


def cell_value(cells: list[str], index: int) -> object:
    """Return a cell's number, or else its text without the ' that guards against formulas."""
    cell = cells[index] if index < len(cells) else ""
    number = parse_number(cell)
    if number is None:
        return re.sub("^'(?=[-=+@])", "", cell)
    return number


def parse_trace(cell: str) -> Floats | None:
    """Return a list of levels in one cell. Whole numbers from 0 are states, and no trace."""
    if len(cell) <= 8 or cell[-1] not in "])}0123456789" or parse_number(cell) is not None:
        return None
    values = [parse_number(part) for part in re.split(r"[\s;|]+|,\s*", cell.strip("[](){} ,"))]
    least_count = 2 if cell[0] == "[" else 4
    if None in values or len(values) < least_count:
        return None
    levels = np.array(values)
    if ((levels < 0) | (levels % 1 > 0)).any():
        return levels
    return None


def split_unit(cell: str) -> tuple[float | None, str | None]:
    """Return a cell's number and the unit of power after it. A trace counts as its mean."""
    value = parse_number(cell)
    if value is not None:
        return value, None
    trace = parse_trace(cell)
    if trace is not None:
        return float(trace.mean()), None
    match = _WITH_POWER_UNIT.fullmatch(cell[:80])
    if match is None:
        return None, None
    return parse_number(match[1]), match[2]


def holds_number(cell: str) -> bool:
    """Tell whether a cell is a number, with or without a unit of power, or a trace."""
    return split_unit(cell)[0] is not None


def parse_frequency(cell: str) -> float | None:
    """Return hertz. With no unit, the size shows it: the one that gives 0.3 to 300 GHz."""
    match = _WITH_HERTZ.fullmatch(cell[:80])
    value = parse_number(match[1] if match else cell)
    if value is None:
        return None
    if match:
        return value * HERTZ_BY_UNIT[match[2].lower()]
    if value >= 1e8:
        return value
    for unit_hz in (1e3, 1e6):
        if value * unit_hz >= 2.99e8:
            return value * unit_hz
    return value * 1e9


def could_be_pattern(cell: str) -> bool:
    """Tell whether a cell could be a pattern, and is not plainly a number."""
    if _LIST_OF_STATES.fullmatch(cell):
        return True
    is_short_number = parse_number(cell) is not None and "e" not in cell.lower() and len(cell) < 14
    if is_short_number and not re.fullmatch("[01]{8,}", cell):
        return False
    parts = cell.split()
    return bool(parts) and all(map(_WORD.fullmatch, parts))


def is_data(cells: list[str]) -> bool:
    """Tell whether a row has several numbers, or a number and a pattern."""
    cells = cells[:CELLS_LOOKED_AT]
    numbers = sum(map(holds_number, cells))
    return numbers > 1 or (numbers == 1 and any(map(could_be_pattern, cells)))


def is_name_and_number(cells: list[str]) -> bool:
    """Tell whether a row could be a beam's name and its power, in a log that has nothing better."""
    return len(cells) > 1 and any(map(holds_number, cells[:CELLS_LOOKED_AT]))
