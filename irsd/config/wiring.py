"""How a board is wired: from states in reading order to words on its wire, and back."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from irsd.config.base import Section
from irsd.errors import BadInput
from irsd.model.channel import LIMITS
from irsd.model.layout import WireLayout
from irsd.model.values import Ints

MAX_PLACES = 4 * LIMITS["N"]
ORDER_KEYS = {"order", "mirror", "serpentine"}

Side = Annotated[int, Field(ge=1, le=LIMITS["N"])]


class Grid(Section):
    """How the wire runs through a grid of elements, or of tiles."""

    rows: Side
    cols: Side
    order: Literal["row-major", "column-major"] = "row-major"
    mirror: Literal["none", "horizontal", "vertical", "both"] = "none"
    serpentine: bool = False
    map: list[int] | None = Field(default=None, max_length=MAX_PLACES)

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        if (size := self.rows * self.cols) > LIMITS["N"]:
            raise BadInput(f"{size} elements are past the limit of {LIMITS['N']}")
        if self.map is None:
            return self
        if ORDER_KEYS & self.model_fields_set:
            raise BadInput("map gives the whole wiring: drop order, mirror and serpentine")
        rule = f"map must list each element from 1 to {size} once, or all equally often"
        if wrong := [number for number in self.map if not 0 <= number <= size]:
            raise BadInput(f"{rule}, and 0 for an unused place, but has {wrong[0]}")
        counts = np.bincount(np.array(self.map, int), minlength=size + 1)[1:]
        if not counts.min():
            raise BadInput(f"{rule}, but lacks {counts.argmin() + 1}")
        if counts.min() < counts.max():
            raise BadInput(f"{rule}, but has {counts.argmax() + 1} more often than others")
        return self

    def places(self) -> Ints:
        """Return what each place on the wire drives, counted from 1, or 0 for nothing."""
        if self.map is not None:
            return np.array(self.map)
        layout = WireLayout(self.order, self.mirror, self.serpentine)
        return layout.wire_order(self.rows, self.cols) + 1


def nested_places(grids: Sequence[Grid], rows: int, cols: int) -> Ints:
    """Return the places of a panel in which each cell of one grid is the whole of the next."""
    size = tuple(math.prod(getattr(grid, side) for grid in grids) for side in ("rows", "cols"))
    if size != (rows, cols):
        raise BadInput(
            "the rows and cols of tiles multiply to {} × {}, ".format(*size)
            + f"but the panel has {rows} × {cols}"
        )
    if (count := math.prod(len(grid.places()) for grid in grids)) > MAX_PLACES:
        raise BadInput(f"tiles make {count} places on the wire, past the limit of {MAX_PLACES}")
    row, col, is_used = np.zeros(1, int), np.zeros(1, int), np.ones(1, bool)
    for grid in grids:
        own_row, own_col = np.divmod(grid.places() - 1, grid.cols)
        row = np.add.outer(row * grid.rows, own_row).ravel()
        col = np.add.outer(col * grid.cols, own_col).ravel()
        is_used = np.outer(is_used, own_row >= 0).ravel()
    return np.where(is_used, row * cols + col + 1, 0)


class Wiring:
    """`places` are as in a map. `order` has the elements, from 0, as the wire meets them."""

    def __init__(self, places: Ints, words: Ints) -> None:
        self.places, self._driven = places, places - 1
        self._unused = np.flatnonzero(places == 0)
        elements, firsts = np.unique(places, return_index=True)
        self._firsts = firsts[elements > 0]
        self.order = np.argsort(self._firsts)
        self._words, self._states = words.astype(np.uint8), np.argsort(words)

    def to_wire(self, states: Ints) -> bytes:
        words = self._words[states[self._driven]]
        words[self._unused] = 0
        return words.tobytes()

    def from_wire(self, words: bytes) -> Ints:
        return self._states[np.frombuffer(words, np.uint8)[self._firsts]]

    def reordered(self, order: Ints) -> Ints:
        """Return the places of this wire, if it met the elements in another order."""
        return np.where(self.places > 0, order[np.argsort(self.order)][self._driven] + 1, 0)
