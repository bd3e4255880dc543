"""Reads patterns from the arrays of .mat, .npy and .npz files."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.containers import Stored, open_arrays
from irsd.files.patterns.states import STATES_FROM_0_OR_1, describe_panels, shapes_of
from irsd.model.pattern import grid_to_states
from irsd.model.stored import MAX_STATES
from irsd.model.values import Ints
from irsd_drivers.geometry import Geometry

MAX_LISTED = 20  # arrays that a refusal names
_LIKELY_NAME = re.compile("(?i)pattern|state|codebook")


def from_arrays(path: Path, panels: Sequence[Geometry]) -> list[Ints]:
    """Return the patterns, each as states [N], in the one array of a file that fits the panels."""
    with open_arrays(path) as stored:
        name = _find_array(stored, sum(panel.elements for panel in panels))
        array = np.asarray(stored[name].load()).squeeze()
    if array.dtype.kind not in "biuf" or not np.isin(array, STATES_FROM_0_OR_1).all():
        raise BadInput(f"{name} must hold whole states from 0, not signs, phases or reflections")
    return list(_as_rows(array.astype(np.int64), panels))


def _find_array(stored: Mapping[str, Stored], elements: int) -> str:
    """Return the name of the array that holds a whole number of patterns."""
    sizes = {name: math.prod(array.shape) for name, array in stored.items()}
    fitting = [name for name, size in sizes.items() if size and size % elements == 0]
    fitting = list(filter(_LIKELY_NAME.search, fitting)) or fitting
    if len(fitting) != 1:
        shown = (fitting or list(stored))[:MAX_LISTED]
        listed = ", ".join(f"{name} {list(stored[name].shape)}" for name in shown)
        raise BadInput(
            f"one array must hold patterns of {elements} states, and it has: {listed or 'none'}"
        )
    if sizes[fitting[0]] > MAX_STATES:
        raise BadInput(f"it has more than {MAX_STATES} states, which is the limit")
    return fitting[0]


def _as_rows(array: Ints, panels: Sequence[Geometry]) -> Ints:
    """Return states [T, N]. The array is one pattern, or has many on its first or last axis."""
    stacks = [array[None]]
    if array.ndim > 1:
        stacks += [array, np.moveaxis(array, -1, 0)]
    readings = []
    for stack in stacks:
        if stack.ndim not in (2, 3):  # each pattern is flat, or a grid
            continue
        rows = stack.shape[1] if stack.ndim == 3 else 1
        row_lengths = [stack.shape[-1]] * rows
        states = grid_to_states(stack.reshape(len(stack), -1), row_lengths, shapes_of(panels))
        if states is not None:
            readings.append(states)
    if not readings:
        raise BadInput(f"an array of {list(array.shape)} does not fit {describe_panels(panels)}")
    if not all(np.array_equal(readings[0], other) for other in readings):
        raise BadInput(
            f"in an array of {list(array.shape)} the patterns could be the first axis or the "
            "last: save them as text"
        )
    return readings[0]
