"""The forms in which the library takes a pattern, and how a grid becomes a list of states.

A surface's states [N] go panel after panel, and within a panel row after row.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsd.errors import BadInput
from irsd.model.values import Ints, quoted

Pattern: TypeAlias = ArrayLike | str | Sequence[str] | os.PathLike[str]
Shapes: TypeAlias = Sequence[tuple[int, int]]  # each panel's rows and columns


def as_states(pattern: Pattern, read: Callable[[str], Ints], shapes: Callable[[], Shapes]) -> Ints:
    """Return the states [N] of a pattern in any form. The caller checks their count and range.

    `read` takes hex words, or a file's path. `shapes` is called only if the pattern is not flat.
    """
    if isinstance(pattern, os.PathLike):
        return read(os.fspath(pattern))
    try:
        array = np.asarray(pattern)
    except ValueError:  # its parts differ in shape
        parts = cast(Sequence[Pattern], pattern)  # what mypy infers here varies from run to run
        array = _join_panels(parts, read, shapes())
    array = _flatten(array, shapes)
    if array.dtype.kind == "U":
        return read(" ".join(array.tolist()))
    if array.dtype.kind not in "biuf":
        raise BadInput(f"a pattern is states, hex words or a file, not {quoted(pattern)}")
    if array.dtype.kind == "f" and not np.isin(array, range(256)).all():
        return array  # as it is, so that the caller's check can name the bad state
    return array.astype(int)


def grid_to_states(
    cells: NDArray[Any], row_lengths: list[int], shapes: Shapes
) -> NDArray[Any] | None:
    """Return the states [..., N] of a grid, or None if its shape is not that of the panels.

    `cells` [..., N] holds the grid row after row. A grid is one row or one column, or has a row
    for each panel, or shows the panels one under another, or side by side.
    """
    sizes = [rows * cols for rows, cols in shapes]
    elements = sum(sizes)
    one_under_another = [cols for rows, cols in shapes for _ in range(rows)]
    if row_lengths in ([elements], [1] * elements, one_under_another):
        return cells

    widths = [cols for _, cols in shapes]
    has_row_for_each_panel = row_lengths == sizes
    is_side_by_side = all(row_lengths == [sum(widths)] * rows for rows, _ in shapes)
    if has_row_for_each_panel and is_side_by_side:
        raise BadInput(
            f"a grid of {len(row_lengths)} × {row_lengths[0]} could show the panels side by side, "
            "or have a row for each. Give the panels one under another, or the states flat"
        )
    if has_row_for_each_panel:
        return cells
    if not is_side_by_side:
        return None
    places = np.arange(elements).reshape(len(row_lengths), -1)
    places_by_panel = np.hsplit(places, np.cumsum(widths)[:-1])
    return cells[..., np.concatenate(places_by_panel, axis=None)]


def _join_panels(parts: Sequence[Pattern], read: Callable[[str], Ints], shapes: Shapes) -> Ints:
    """Return the states [N] of a list that has a pattern for each panel."""
    if len(parts) != len(shapes):
        raise BadInput("the pattern's rows differ in length")
    states = []
    for part, shape in zip(parts, shapes, strict=True):
        states.append(as_states(part, read, [shape].copy))
    return np.concatenate(states)


def _flatten(array: NDArray[Any], shapes: Callable[[], Shapes]) -> NDArray[Any]:
    """Return the states [N] of a flat array, of a grid, or of a grid for each panel."""
    grid = array.squeeze()
    if grid.ndim <= 1:
        return array.ravel()
    panels = shapes()
    if array.ndim == 3 and len(array) == len(panels) > 1:
        pairs = zip(array, panels, strict=True)
        return np.concatenate([_flatten(part, [shape].copy) for part, shape in pairs])
    if grid.ndim == 2:
        rows, cols = grid.shape
        states = grid_to_states(grid.ravel(), [cols] * rows, panels)
        if states is not None:
            return states
    raise _misshapen(array.shape, panels)


def _misshapen(shape: tuple[int, ...], panels: Shapes) -> BadInput:
    found = " × ".join(map(str, shape))
    sizes = ", ".join(f"{rows} × {cols}" for rows, cols in panels)
    elements = sum(rows * cols for rows, cols in panels)
    if len(panels) == 1:
        expected = f"a grid of {sizes}"
    else:
        expected = "their grids side by side or one under another"
    return BadInput(
        f"the pattern is {found}, and the panels are {sizes}. "
        f"Give {expected}, or a flat list of {elements} states"
    )
