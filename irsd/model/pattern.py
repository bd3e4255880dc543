"""The forms in which the library takes a pattern."""

import logging
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsd.errors import BadInput
from irsd.model.values import Ints, quoted
from irsd.throttle import warn_once

log = logging.getLogger(__name__)

Pattern: TypeAlias = ArrayLike | str | Sequence[str] | os.PathLike[str]
Shapes: TypeAlias = Sequence[tuple[int, int]]


def as_states(pattern: Pattern, read: Callable[[str], Ints], shapes: Callable[[], Shapes]) -> Ints:
    """Return states [N], as yet unchecked.

    `read` takes hex words, or a file's path. `shapes` gives each panel's rows and columns.
    """
    if isinstance(pattern, os.PathLike):
        return read(os.fspath(pattern))
    try:
        array = np.asarray(pattern)
    except ValueError:
        rows = cast(Sequence[Pattern], pattern)  # what mypy infers here varies from run to run
        if len(rows) != len(panels := shapes()):
            raise BadInput("the pattern's rows differ in length") from None
        parts = zip(rows, panels, strict=True)
        array = np.concatenate([as_states(part, read, [own].copy) for part, own in parts])
    array = _flat(array, shapes()) if array.ndim == 2 and min(array.shape) > 1 else array.ravel()
    if array.dtype.kind == "U":
        return read(" ".join(array.tolist()))
    if array.dtype.kind not in "biuf":
        raise BadInput(f"a pattern is states, hex words or a file, not {quoted(pattern)}")
    is_whole = array.dtype.kind != "f" or np.isin(array, range(256)).all()
    return array.astype(int) if is_whole else array


def side_by_side(grid: NDArray[Any], shapes: Shapes) -> NDArray[Any] | None:
    """Return the states [N] of panels that stand left to right, if the grid has that shape."""
    rows, cols = np.transpose(shapes)
    if (rows != len(grid)).any() or cols.sum() != grid.shape[1]:
        return None
    return np.concatenate([part.ravel() for part in np.hsplit(grid, cols.cumsum()[:-1])])


def _flat(grid: NDArray[Any], shapes: Shapes) -> NDArray[Any]:
    """Take a row for each panel, or panels one under another, or side by side.

    Any other grid of the right size is read row by row.
    """
    rows, cols = np.transpose(shapes)
    is_listed = len(grid) == len(shapes) and (rows * cols == grid.shape[1]).all()
    beside, shape = side_by_side(grid, shapes), f"the pattern is {len(grid)} × {grid.shape[1]}"
    sizes = ", ".join(f"{own_rows} × {own_cols}" for own_rows, own_cols in shapes)
    if (cols == grid.shape[1]).all() or (is_listed and beside is None):
        return grid.ravel()
    if beside is not None and not is_listed:
        warn_once(
            log,
            f"{shape}, and is taken as the panels side by side. An earlier irsd took it row by "
            "row: for that, give it flat",
        )
        return beside
    if grid.size != rows @ cols:
        raise BadInput(f"{shape}, and the panels are {sizes}")
    warn_once(log, f"{shape}, and the panels are {sizes}. Its states are taken row by row")
    return grid.ravel()
