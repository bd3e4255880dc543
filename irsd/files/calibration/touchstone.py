"""Reads one-port Touchstone files, of versions 1 and 2."""

import re

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.tables import parse_number
from irsd.model.values import Complexes, Floats, quoted

HERTZ_BY_UNIT = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
# The option line, such as "# GHz S MA R 50": unit, parameter, format and impedance.
_OPTIONS = re.compile(
    r"(?im)^\s*#(?=.*\b(?:s|ma|ri)\b)(\s+([kmg]?hz|[syzgh]|db|ma|ri|r\s+[\d.e+]+)\b)+\s*(!.*)?$"
)


def is_touchstone(name: str, text: str) -> bool:
    """Tell whether a file is Touchstone, by its name or by its option line."""
    return bool(re.search(r"(?i)\.(s\d+p|ts)$", name) or _OPTIONS.search(text))


def parse_touchstone(text: str) -> tuple[Floats, Complexes]:
    """Return the frequencies in Hz, and S11 at each."""
    options: list[str] = []
    rows = []
    is_in_data = True  # version 1 has no [keywords]
    for number, line in enumerate(text.lower().split("\n"), 1):
        tokens = line.partition("!")[0].split()
        if not tokens:
            continue
        if tokens[0].startswith("#"):
            options = options or " ".join(tokens)[1:].split()  # only the first such line counts
        elif tokens[0].startswith("["):
            is_in_data = "[network data]" in line
        elif is_in_data:
            rows.append(_parse_row(tokens, number, line))
    has_other_parameters = set(options) & set("yzgh")
    if not rows or has_other_parameters:
        raise BadInput("it holds no S-parameters")

    frequency, first, second = np.array(rows, float).T
    if "ri" in options:
        s11 = first + 1j * second
    else:
        # The cap on dB avoids an overflow.
        magnitude = 10 ** (np.minimum(first, 600) / 20) if "db" in options else first
        s11 = magnitude * np.exp(1j * np.radians(second))
    unit = next((option for option in options if option in HERTZ_BY_UNIT), "ghz")
    return frequency * HERTZ_BY_UNIT[unit], s11


def _parse_row(tokens: list[str], number: int, line: str) -> list[float | None]:
    values = [parse_number(token) for token in tokens]
    if None in values:
        raise BadInput(f"line {number}: {quoted(line)} is not a row of numbers")
    if len(values) != 3:
        raise BadInput(
            f"line {number} has {len(values)} numbers, where one port has 3. "
            "Ports are not states: save S11 alone, as a .s1p for each state"
        )
    return values
