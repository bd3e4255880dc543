"""How a board is wired: from states in reading order to the words on its wire, and back.

A board takes a sequence of words. Each position in that sequence is a place, and drives one element
or nothing. Several places may drive the same element.
"""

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

# The most places on one wire.
MAX_PLACES = 4 * LIMITS["N"]
# The keys that describe a regular wiring, in place of a map.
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
        size = self.rows * self.cols
        if size > LIMITS["N"]:
            raise BadInput(f"{size} elements are past the limit of {LIMITS['N']}")
        if self.map is None:
            return self
        if ORDER_KEYS & self.model_fields_set:
            raise BadInput("map gives the whole wiring: drop order, mirror and serpentine")
        rule = f"map must list each element from 1 to {size} once, or all equally often"
        for number in self.map:
            if not 0 <= number <= size:
                raise BadInput(f"{rule}, and 0 for an unused place, but has {number}")
        counts = np.bincount(np.array(self.map, int), minlength=size + 1)[1:]
        if counts.min() == 0:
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
    tiled_rows = math.prod(grid.rows for grid in grids)
    tiled_cols = math.prod(grid.cols for grid in grids)
    if (tiled_rows, tiled_cols) != (rows, cols):
        raise BadInput(
            f"the rows and cols of tiles multiply to {tiled_rows} × {tiled_cols}, "
            f"but the panel has {rows} × {cols}"
        )
    count = math.prod(len(grid.places()) for grid in grids)
    if count > MAX_PLACES:
        raise BadInput(f"tiles make {count} places on the wire, past the limit of {MAX_PLACES}")

    # Begin with one place for the whole panel. Each grid divides every place into its own.
    place_rows = np.zeros(1, int)
    place_cols = np.zeros(1, int)
    is_used = np.ones(1, bool)
    for grid in grids:
        inner_rows, inner_cols = np.divmod(grid.places() - 1, grid.cols)
        place_rows = np.add.outer(place_rows * grid.rows, inner_rows).ravel()
        place_cols = np.add.outer(place_cols * grid.cols, inner_cols).ravel()
        is_used = np.outer(is_used, inner_rows >= 0).ravel()
    return np.where(is_used, place_rows * cols + place_cols + 1, 0)


class Wiring:
    """Translates between a panel's states [N] and the words [P] on its wire.

    `places` [P] has the element that each place drives, counted from 1, or 0 for none. `words` [S]
    has the word for each state.
    """

    def __init__(self, places: Ints, words: Ints) -> None:
        self.places = places
        self._element_at = places - 1  # [P], from 0
        self._unused_places = np.flatnonzero(places == 0)
        numbers, first_places = np.unique(places, return_index=True)
        self._first_place_of = first_places[numbers > 0]  # [N]
        # The elements [N], from 0, in the order in which the wire meets them.
        self.order = np.argsort(self._first_place_of)
        self._word_of_state = words.astype(np.uint8)
        self._state_of_word = np.argsort(words)

    def to_wire(self, states: Ints) -> bytes:
        """Return a byte for each place. An unused place gets 0."""
        words = self._word_of_state[states[self._element_at]]
        words[self._unused_places] = 0
        return words.tobytes()

    def from_wire(self, words: bytes) -> Ints:
        """Return the states [N] that a byte for each place means."""
        return self._state_of_word[np.frombuffer(words, np.uint8)[self._first_place_of]]

    def reordered(self, order: Ints) -> Ints:
        """Return the places of this wire, if it met the elements in another order."""
        replacement_of = order[np.argsort(self.order)]  # for each element
        return np.where(self.places > 0, replacement_of[self._element_at] + 1, 0)
