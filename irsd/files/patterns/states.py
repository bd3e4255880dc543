"""Turns hex words, strings of bits and rows of numbers into states [N], and states into words."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irsd.errors import BadInput
from irsd.model.pattern import Shapes, grid_to_states
from irsd.model.values import Ints, quoted
from irsd_drivers import packing
from irsd_drivers.geometry import Geometry

STATES_FROM_0_OR_1 = range(17)  # of an element of up to 4 bits
PREFIXED_WORD = re.compile(r"(?:[!#]?0x|!)(\w*)", re.IGNORECASE)  # group 1 is its digits
BARE_WORD = re.compile(r"[0-9a-f]+", re.IGNORECASE)


class Named(NamedTuple):
    """A pattern's states [N], and the name that its file gives it."""

    states: Ints
    name: str = ""


def as_words(states: Ints, panels: Sequence[Geometry]) -> str:
    """Return a hex word for each panel, as `irsd set` takes them."""
    ends = np.cumsum([panel.elements for panel in panels])
    parts = np.split(states.astype(np.uint8), ends[:-1])
    return " ".join(
        "0x" + packing.to_hex(part.tobytes(), panel.bits).upper()
        for part, panel in zip(parts, panels, strict=True)
    )


def from_words(words: list[str], panels: Sequence[Geometry]) -> Ints:
    """Return the states of a hex word for each panel, or of one for all. They have no 0x."""
    expected = [panel.hex_digits for panel in panels]
    if len(words) == 1 and len(words[0]) == sum(expected):
        ends = np.cumsum(expected)
        words = [words[0][end - size : end] for end, size in zip(ends, expected, strict=True)]
    lengths = [len(word) for word in words]
    if lengths != expected:
        wanted = " + ".join(map(str, expected))
        found = " + ".join(map(str, lengths))
        raise BadInput(f"expected a hex word for each panel, of {wanted} digits, not {found}")
    parts = []
    for word, panel in zip(words, panels, strict=True):
        try:
            parts.append(list(packing.from_hex(word, panel.elements, panel.bits)))
        except ValueError as error:
            raise BadInput(f"{quoted(word)}: {error}") from error
    return np.concatenate(parts)


def from_bits(bits: str, panels: Sequence[Geometry]) -> Ints:
    """Return the states of a string of 0s and 1s, which has the first element first."""
    parts = []
    start = 0
    for panel in panels:
        end = start + panel.elements * panel.bits
        word = f"{int(bits[start:end], 2):x}"
        parts.append(list(packing.from_hex(word, panel.elements, panel.bits)))
        start = end
    return np.concatenate(parts)


def are_counted_from_one(states: Ints, counts: Ints | int) -> bool:
    """Tell whether states [..., N] start at 1, as in MATLAB: none is 0, and some are one too high.

    `counts` is how many states each element has.
    """
    return bool(states.min() >= 1 and (states <= counts).all() and (states == counts).any())


def shapes_of(panels: Sequence[Geometry]) -> Shapes:
    """Return each panel's rows and columns."""
    return [(panel.rows, panel.cols) for panel in panels]


def describe_panels(panels: Sequence[Geometry]) -> str:
    """Return the panels' shapes for a message, as in "16 × 16 and 8 × 8"."""
    return " and ".join(f"{panel.rows} × {panel.cols}" for panel in panels)


class GridCollector:
    """Collects rows of states until they make a whole pattern."""

    def __init__(self, panels: Sequence[Geometry]) -> None:
        self.rows: list[list[int]] = []  # of the grid that is not yet whole
        self._panels = panels
        self._elements = sum(panel.elements for panel in panels)

    def add(self, row: list[int]) -> Ints | None:
        """Take a row. If it completes a grid, return the states [N] and begin the next grid."""
        self.rows.append(row)
        lengths = list(map(len, self.rows))
        if sum(lengths) < self._elements:
            return None
        states = grid_to_states(np.concatenate(self.rows), lengths, shapes_of(self._panels))
        if states is None:
            raise self._misshapen()
        self.rows = []
        return states

    def finish(self) -> None:
        """Refuse a last grid that lacks rows."""
        if self.rows:
            raise self._misshapen()

    def _misshapen(self) -> BadInput:
        widths = sorted({len(row) for row in self.rows})
        return BadInput(
            f"a grid of {len(self.rows)} rows with {widths} states does not fit "
            f"{describe_panels(self._panels)}"
        )
