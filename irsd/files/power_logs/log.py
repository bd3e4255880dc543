"""A power log once it is read, from a table or from arrays, and the arithmetic that both share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from irsd.errors import BadInput
from irsd.model.pattern import Shapes, grid_to_states
from irsd.model.values import Complexes, Floats, Ints
from irsd.wire.header import Json

MAX_LEVEL_DB = 300  # a level further from 0 dBm is no measurement


@dataclass(frozen=True)
class Reading:
    """What is known of the surface beforehand, which helps to read a log's patterns."""

    bits: Sequence[int] = (1,)  # of an element: for each panel, or for all as one
    # For each of those, the lengths that a pattern may have, such as its elements or its groups.
    sizes: Sequence[Sequence[int]] = ((),)
    codebook: Sequence[bytes] | None = None  # the states of patterns that the log only refers to
    names: Sequence[str] = ()  # of the codebook's patterns
    # The panels' rows and columns, counted in elements and in groups. It is empty with no config.
    grids: Sequence[Shapes] = ()

    @property
    def total_sizes(self) -> list[int]:
        """The lengths that a pattern for all panels together may have."""
        return [sum(sizes) for sizes in zip(*self.sizes, strict=True)]

    def places_in_grid(self, row_lengths: list[int]) -> Ints:
        """Return the place [N] of each element among the cells of a grid, read row by row."""
        places = np.arange(sum(row_lengths))
        if not self.grids:  # with no config, the grid is the one panel
            return places
        for shapes in self.grids:
            found = grid_to_states(places, row_lengths, shapes)
            if found is not None:
                return found
        panels = ", ".join(f"{rows} × {cols}" for rows, cols in self.grids[0])
        raise BadInput(
            f"its patterns are grids of {len(row_lengths)} × {row_lengths[0]}, "
            f"and the panels are {panels}"
        )


@dataclass(frozen=True)
class PowerLog:
    """Distinct patterns [T, N], their mean dBm [T, K], and in `taken` how they were read.

    Patterns that have only `names` have no states. Complex `gains` [R, F] come with their own
    rows' states, and the powers are then dB of those.
    """

    states: NDArray[np.uint8]
    power_dbm: Floats
    taken: Json
    names: Sequence[str] = ()
    gains: tuple[NDArray[np.uint8], Complexes] | None = None


def pool_repeats(pattern_of_row: Ints, power_dbm: Floats) -> tuple[Floats, float | None]:
    """Return the mean dBm [T, K] of T patterns in R rows [R, K], and the scatter of repeats.

    The scatter is sqrt(Σ (row - its mean)² / (R - T)) in dB, with the squares averaged over the
    devices. It is None if no pattern is repeated.
    """
    order = np.lexsort([*power_dbm.T, pattern_of_row])  # so that the rows' order changes no digit
    pattern_of_row = pattern_of_row[order]
    power_dbm = power_dbm[order]
    counts = np.bincount(pattern_of_row)
    means = np.column_stack([np.bincount(pattern_of_row, dbm) / counts for dbm in power_dbm.T])
    repeats = len(order) - len(counts)
    if not repeats:
        return means, None
    squares = ((power_dbm - means[pattern_of_row]) ** 2).mean(axis=1)
    return means, round(math.sqrt(squares.sum() / repeats), 9)
