"""Calibration tables: the phase, and perhaps the gain, of each state by frequency."""

import re
from pathlib import Path

import numpy as np

from irsd.errors import BadInput
from irsd.files.tables import Row, parse_number, read_rows
from irsd.model.values import Complexes, Floats, quoted

UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
MAX_GAIN_DB = 40.0

_UNIT = re.compile(r"(?<![a-z])([kmg]?hz)(?![a-z])")
_UNIT_IN_TEXT = re.compile(r"\bfreq[a-z]*[\s_(\[/]*(?:in\s+)?([kmg]?hz)(?![a-z])")
_FREQUENCY = re.compile(r"freq|hz")
_PHASE = re.compile(r"phas|deg|°|angle|\barg|(?<![a-z])rad(?:ians?)?(?![a-z])")
_GAIN = re.compile(r"db|gain|mag|amp|loss|\|")
_RADIANS = re.compile(r"(?<![a-z])rad(?:ians?)?(?![a-z])")
_STATE = re.compile(r"state[\s_]*(\d+)")


def read_calibration(path: Path, states: int, carrier_hz: float) -> Complexes:
    """Return the reflection of each state [S], interpolated at the carrier."""
    rows = read_rows(path, _is_mostly_data)
    try:
        header, table = _split(_without_remarks(rows))
        names = _column_names(header, table.shape[1])
        order = np.argsort([not _FREQUENCY.search(name) for name in names], kind="stable")
        names, table = [names[column] for column in order], table[:, order]
        table = table[np.argsort(table[:, 0])]
        if not np.diff(table[:, 0]).all():
            raise BadInput("a frequency is listed twice")
        frequency_hz = table[:, 0] * _unit(header, names[0], table[:, 0], carrier_hz)
        phases, gains_db = _columns(names[1:], table[:, 1:], states)
    except ValueError as error:
        raise BadInput(f"{path}: {error}") from error
    phase = [np.interp(carrier_hz, frequency_hz, column) for column in np.unwrap(phases.T)]
    gain_db = [np.interp(carrier_hz, frequency_hz, column) for column in gains_db.T]
    reflections: Complexes = 10 ** (np.array(gain_db) / 20) * np.exp(1j * np.array(phase))
    return reflections


def _is_data(cells: list[str]) -> bool:
    return len(cells) >= 3 and all(parse_number(cell) is not None for cell in cells)


def _is_mostly_data(cells: list[str]) -> bool:
    return sum(parse_number(cell) is not None for cell in cells) >= max(len(cells) - 1, 3)


def _without_remarks(rows: list[Row]) -> list[Row]:
    """Drop a column that holds no number in any row of data."""
    data = [row.cells for row in rows if _is_mostly_data(row.cells)]
    used = {i for cells in data for i, cell in enumerate(cells) if parse_number(cell) is not None}
    remarks = {i for cells in data for i in range(len(cells))} - used
    return [
        Row(
            line,
            [cell for i, cell in enumerate(cells) if i not in remarks] if len(cells) > 2 else cells,
        )
        for line, cells in rows
    ]


def _split(rows: list[Row]) -> tuple[list[Row], Floats]:
    """Return the free text above the table, and its numbers."""
    data = [row for row in rows if _is_data(row.cells)]
    if not data:
        raise BadInput("no row holds a frequency and a phase for each state, as plain numbers")
    width = len(data[0].cells)
    for row in rows:
        # A damaged row must not pass for a remark: interpolation would hide that it is gone.
        numbers = [parse_number(cell) is not None for cell in row.cells]
        looks_like_data = (numbers[0] and row.line > data[0].line) or 2 * sum(numbers) > width
        comment = row.cells[0].startswith(("#", "!", "%"))
        if looks_like_data and not comment and (len(numbers) != width or not all(numbers)):
            raise BadInput(f"line {row.line}: expected {width} numbers, got {quoted(row.cells)}")
    table = np.array([[parse_number(cell) for cell in row.cells] for row in data])
    return [row for row in rows if row.line < data[0].line], table


def _column_names(header: list[Row], width: int) -> list[str]:
    """Join the last two full header rows: units often stand in a row of their own."""
    full = [row.cells for row in header if len(row.cells) == width][-2:]
    return [" ".join(cells[column] for cells in full).lower() for column in range(width)]


def _unit(header: list[Row], name: str, values: Floats, carrier_hz: float) -> float:
    text = "\n".join(" ".join(row.cells) for row in header).lower()
    stated = set(_UNIT.findall(name) or _UNIT_IN_TEXT.findall(text))
    low, high = values[0] * (1 - 1e-12), values[-1] * (1 + 1e-12)
    fitting = [unit for unit in stated or UNITS if low <= carrier_hz / UNITS[unit] <= high]
    if len(fitting) == 1:
        return UNITS[fitting[0]]
    if len(stated) == 1:
        scale = UNITS[stated.pop()]
        raise BadInput(
            f"carrier_hz = {carrier_hz:g} is outside the table, which runs from "
            f"{values[0] * scale:g} to {values[-1] * scale:g} Hz"
        )
    outcome = "inside it in more than one unit" if fitting else "outside it in every unit"
    raise BadInput(
        f"the frequency unit cannot be told: the table runs from {values[0]:g} to "
        f"{values[-1]:g}, and carrier_hz = {carrier_hz:g} is {outcome}. "
        "Name the unit in the first column's header, as in 'Freq [GHz]'"
    )


def _columns(names: list[str], table: Floats, states: int) -> tuple[Floats, Floats]:
    """Return phases in radians and gains in dB, each [frequencies, S]."""
    gains = [i for i, name in enumerate(names) if _GAIN.search(name) and not _PHASE.search(name)]
    phases = [i for i in range(len(names)) if i not in gains]
    if len(phases) != states or len(gains) not in (0, states):
        raise BadInput(
            f"the panel has {states} states, but the table has {len(phases)} phase and "
            f"{len(gains)} gain columns. A gain column needs 'dB' in its header"
        )
    radians = [
        table[:, i] if _RADIANS.search(names[i]) else np.radians(table[:, i])
        for i in _in_state_order(phases, names)
    ]
    gains_db = [_decibels(names[i], table[:, i]) for i in _in_state_order(gains, names)]
    return np.array(radians).T, np.array(gains_db or np.zeros_like(radians)).T


def _in_state_order(columns: list[int], names: list[str]) -> list[int]:
    numbers = {i: int(match[1]) for i in columns if (match := _STATE.search(names[i]))}
    return sorted(columns, key=numbers.__getitem__) if len(numbers) == len(columns) else columns


def _decibels(name: str, values: Floats) -> Floats:
    if "lin" in name and (values > 0).all():
        values = 20 * np.log10(values)
    elif "db" not in name and (values > 0).any():
        raise BadInput(f"the unit of column {quoted(name)} cannot be told: add [dB] or [linear]")
    elif "loss" in name:
        values = -np.abs(values)
    if values.max() > MAX_GAIN_DB:
        raise BadInput(f"column {quoted(name)} holds a gain of {values.max():g} dB")
    return values
