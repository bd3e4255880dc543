"""Works out what the columns of a calibration table mean, from their names.

A table has a row for each frequency and a column for each state's phase, or else a row for each
state at each frequency. It may have gains beside the phases, or real and imaginary parts instead.
"""

import re

import numpy as np

from irsd.errors import BadInput
from irsd.files.calibration.response import MAX_GAIN_DB, Response, decibels, outside_table
from irsd.files.calibration.rows import FREQUENCY, parse_table
from irsd.files.calibration.touchstone import HERTZ_BY_UNIT
from irsd.model.values import Complexes, Floats, quoted

# What is looked for in a column's name, which is words in lower case.
_UNIT = re.compile(r"(?<![a-z])([kmg]?hz)(?![a-z])")
_PHASE = re.compile(r"phas|deg|°|\bang|\barg|(?<![a-z])rad(?:ians?)?(?![a-z])")
_GAIN = re.compile(r"db|gain|mag|\babs|amp|loss|\|")
_RADIANS = re.compile(r"(?<![a-z])rad(?:ians?)?(?![a-z])")
_REAL = re.compile(r"\b(re|real)\b|^i\d?$")
_IMAGINARY = re.compile(r"\bim(ag\w*)?\b|^q\d?$")
_PORTS = re.compile(r"\bs\s*\(?(\d),?\s*(\d)\b")  # as in S21 or S(2,1)
_STATE_NUMBER = re.compile(r"state[\s_]*(\d+)")
_OF_ONE_STATE = re.compile(r"state|\bo(n|ff)\b")
_NUMBERS_STATES = re.compile("state|code|mode")
# And in the text above the table, as in "frequency in MHz".
_UNIT_IN_TEXT = re.compile(r"\bfreq[a-z]*[\s_(\[/]*(?:in\s+)?([kmg]?hz)(?![a-z])")


def reflections_from_table(text: str, states: int, carrier_hz: float) -> tuple[Complexes, str]:
    """Return the reflection of each state [S] at the carrier, and in words how it was read."""
    table, names, heading = parse_table(text)
    _refuse_ports(names)
    names, table = _in_polar_form(names, table)
    phase_columns = _matching(_PHASE, names)
    frequency_columns = [
        column for column in _matching(FREQUENCY, names) if column not in phase_columns
    ]
    if not frequency_columns and len(phase_columns) == 1 and len(table) == states:
        response, how = _from_row_for_each_state(names, table, np.zeros(states), states)
        return response.at_carrier(np.zeros(1), 0.0), f"{how}; no frequency"

    frequency_column = frequency_columns[0] if frequency_columns else 0
    frequency = table[:, frequency_column]
    frequency_name = names.pop(frequency_column)
    table = np.delete(table, frequency_column, axis=1)
    distinct = np.unique(frequency)
    if len(phase_columns) == 1 and len(distinct) < len(frequency):
        response, how = _from_row_for_each_state(names, table, frequency, states)
        frequency = distinct
    else:
        response = _from_column_for_each_state(names, table, states)
        how = "a column for each state, " + (f"as in {names}" if any(names) else "taken as degrees")
    unit_hz = _frequency_unit(heading, frequency_name, distinct, carrier_hz)
    span = f"{distinct[0] * unit_hz / 1e9:g} to {distinct[-1] * unit_hz / 1e9:g} GHz"
    return response.at_carrier(frequency * unit_hz, carrier_hz), f"{how}; {span}"


def _matching(pattern: re.Pattern[str], names: list[str]) -> list[int]:
    return [column for column, name in enumerate(names) if pattern.search(name)]


def _refuse_ports(names: list[str]) -> None:
    """Refuse S11 beside S21. Ports count from 1, so s00 beside s01 is a pair of states."""
    port_pairs = {match.groups() for match in map(_PORTS.search, names) if match}
    if len(port_pairs) > 1 and not any("0" in pair for pair in port_pairs):
        raise BadInput(
            "its columns are ports, not states. Save S11 of each state as a .s1p, and list those"
        )


def _in_polar_form(names: list[str], table: Floats) -> tuple[list[str], Floats]:
    """Turn each pair of a real and an imaginary column into a phase and a gain."""
    real_columns = _matching(_REAL, names)
    imaginary_columns = _matching(_IMAGINARY, names)
    if len(real_columns) != len(imaginary_columns):
        raise BadInput("its real and imaginary parts do not pair up")
    names = names.copy()
    table = table.copy()
    for real, imaginary in zip(real_columns, imaginary_columns, strict=True):
        reflections = table[:, real] + 1j * table[:, imaginary]
        table[:, real] = np.angle(reflections)
        table[:, imaginary] = decibels(reflections)
        match = _STATE_NUMBER.search(names[real])
        state = match[0] if match else ""
        names[real] = f"phase rad of re and im {state}"
        names[imaginary] = f"db of re and im {state}"
    return names, table


def _from_row_for_each_state(
    names: list[str], table: Floats, frequency: Floats, states: int
) -> tuple[Response, str]:
    """Return the response at the distinct frequencies, rising, and in words how it was read."""
    _, counts = np.unique(frequency, return_counts=True)
    if (counts != states).any():
        raise BadInput(
            f"the panel has {states} states, but the table has {counts[counts != states][0]} "
            "rows a frequency"
        )
    measured = sorted({*_matching(_PHASE, names), *_matching(_GAIN, names)})
    numbering = [column for column in _matching(_NUMBERS_STATES, names) if column not in measured]
    table = table[np.lexsort([*table.T[numbering], frequency])]
    # The other columns say what the state is, such as by a bias voltage.
    settings = np.delete(table, measured, axis=1).reshape(len(counts), states, -1)
    if (settings != settings[0]).any():
        raise BadInput("its states come in another order from one frequency to the next")
    measured_names = [names[column] for column in measured]
    phases_rad, gains_db = _from_column_for_each_state(measured_names, table[:, measured], 1)
    order = "their numbers" if numbering else "the file"
    how = f"a row for each state, in the order of {order}, from {measured_names}"
    return Response(phases_rad.reshape(-1, states), gains_db.reshape(-1, states)), how


def _from_column_for_each_state(names: list[str], table: Floats, states: int) -> Response:
    """Return the response in a table that has no column of frequencies. No gains mean 0 dB."""
    named_phases = _matching(_PHASE, names)
    gain_columns = [column for column in _matching(_GAIN, names) if column not in named_phases]
    phase_columns = [column for column in range(len(names)) if column not in gain_columns]
    if named_phases:
        # Beside those, a column that names neither a phase nor a state is something else.
        named = {*named_phases, *_matching(_OF_ONE_STATE, names)}
        phase_columns = [column for column in phase_columns if column in named]
    if len(phase_columns) != states or len(gain_columns) not in (0, states):
        raise _wrong_count(states, len(phase_columns), len(gain_columns))

    phases_rad = []
    for column in _in_state_order(phase_columns, names):
        is_radians = _RADIANS.search(names[column])
        phases_rad.append(table[:, column] if is_radians else np.radians(table[:, column]))
    gains_db = [
        _gain_db(names[column], table[:, column]) for column in _in_state_order(gain_columns, names)
    ]
    return Response(np.array(phases_rad).T, np.array(gains_db or np.zeros_like(phases_rad)).T)


def _wrong_count(states: int, phases: int, gains: int) -> BadInput:
    if phases == gains == 1:
        hint = "Its columns are the parts of one number, so it is one state: list a .s1p for each"
    else:
        hint = "A gain column needs 'dB' in its header"
    return BadInput(
        f"the panel has {states} states, but the table has {phases} phase and "
        f"{gains} gain columns. {hint}"
    )


def _in_state_order(columns: list[int], names: list[str]) -> list[int]:
    """Sort columns by the states that they name, if all of them name one."""
    state_of = {}
    for column in columns:
        match = _STATE_NUMBER.search(names[column])
        if match is None:
            return columns
        state_of[column] = int(match[1])
    return sorted(columns, key=state_of.__getitem__)


def _gain_db(name: str, values: Floats) -> Floats:
    """Return a column of gains, losses or linear magnitudes as gains in dB."""
    is_magnitude = "db" not in name and re.search(r"mag|\babs|\|", name) and values.max() <= 1
    if ("lin" in name or is_magnitude) and (values > 0).all():
        values = 20 * np.log10(values)
    elif "db" not in name and (values > 0).any():
        raise BadInput(f"the unit of column {quoted(name)} cannot be told: add [dB] or [linear]")
    elif "loss" in name:
        values = -np.abs(values)
    if values.max() > MAX_GAIN_DB:
        raise BadInput(f"column {quoted(name)} holds a gain of {values.max():g} dB")
    return values


def _frequency_unit(heading: str, name: str, values: Floats, carrier_hz: float) -> float:
    """Return in Hz the unit that is stated, or else the only one that puts the carrier in range."""
    stated = set(_UNIT.findall(name) or _UNIT_IN_TEXT.findall(heading))
    low = values[0] * (1 - 1e-12)
    high = values[-1] * (1 + 1e-12)
    units_hz = [HERTZ_BY_UNIT[unit] for unit in stated or HERTZ_BY_UNIT]
    fitting = [unit_hz for unit_hz in units_hz if low <= carrier_hz / unit_hz <= high]
    if len(fitting) == 1:
        return fitting[0]
    if len(stated) == 1:
        raise outside_table(carrier_hz, values * units_hz[0])
    outcome = "inside it in more than one unit" if fitting else "outside it in every unit"
    raise BadInput(
        f"the frequency unit cannot be told: the table runs from {values[0]:g} to "
        f"{values[-1]:g}, and carrier_hz = {carrier_hz:g} is {outcome}. "
        "Name the unit in the first column's header, as in 'Freq [GHz]'"
    )
