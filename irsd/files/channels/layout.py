"""Settles how a channel's arrays are laid out, or refuses with the flags for each reading.

`axes.py` lists what the shapes allow. Here the values also count: they tell subcarriers, which are
alike, from unrelated setups.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from irsd.errors import Advised, BadInput
from irsd.files.channels import axes
from irsd.files.channels.contents import describe_contents, has_plain_name
from irsd.files.common.containers import Stored
from irsd.model.channel import AXES
from irsd.model.values import numeric_array
from irsd.throttle import warn_once

log = logging.getLogger(__name__)

MAX_ARRAY_ENTRIES = 2**28  # of one array that is loaded
MAX_SUGGESTIONS = 6  # sets of flags in a refusal
LEAST_CORRELATION = 0.3  # between neighbours on an axis, for them to pass as subcarriers
# From this many, unlike subcarriers under the usual names are read, with a warning.
LEAST_UNLIKE_SUBCARRIERS = 4


@dataclass(frozen=True)
class ChannelArrays:
    """A file's arrays, which of them has each role, and what the user has said of their axes."""

    stored: Mapping[str, Stored]  # all of the file's, by name
    names: Mapping[str, str]  # by role
    stated: axes.Orders = field(default_factory=dict)
    transposed: set[str] = field(default_factory=set)  # roles

    @property
    def shapes(self) -> axes.Shapes:
        """Each role's shape as it is stored."""
        return {role: self.stored[name].shape for role, name in self.names.items()}


def find_layout(arrays: ChannelArrays) -> axes.Layout:
    """Return the one plausible layout, or refuse."""
    for name in arrays.names.values():
        if 0 in arrays.stored[name].shape:
            raise BadInput(f"{name} is empty. {describe_contents(arrays.stored)}")
    layouts = _likely_layouts(arrays)
    ways = _with_setups(arrays, layouts)
    if len(ways) != 1:
        raise _undecided(arrays, ways)
    if _may_be_setups(arrays, ways[0]):
        _doubt_subcarriers(arrays, ways[0])
    return layouts[0]


def ways_to_read(arrays: ChannelArrays) -> list[dict[str, str]]:
    """Return the orders of axes in each plausible reading."""
    return _with_setups(arrays, _likely_layouts(arrays))


def as_flags(names: Mapping[str, str], orders: axes.Orders) -> list[str]:
    """Return the `--array` flags that name those arrays, and their axes where these are given."""
    words = []
    for role, name in names.items():
        order = orders.get(role)
        words += ["--array", f"{role}={name}:{order}" if order else f"{role}={name}"]
    return words


def _likely_layouts(arrays: ChannelArrays) -> list[axes.Layout]:
    cells = {}
    for role, name in arrays.names.items():
        kind = arrays.stored[name].of_cells
        if kind is not None:
            cells[role] = kind
    return axes.likely_layouts(arrays.shapes, arrays.stated, arrays.transposed, cells)


def _with_setups(arrays: ChannelArrays, layouts: list[axes.Layout]) -> list[dict[str, str]]:
    """Return the layouts' orders. If what passes for F may be setups, add that reading first."""
    ways = list(map(axes.orders_of, layouts))
    if len(ways) != 1 or not _all_have_realisations(ways[0]):
        return ways
    has_plain_names = all(has_plain_name(role, name) for role, name in arrays.names.items())
    if has_plain_names and _first_axis_length(arrays) >= LEAST_UNLIKE_SUBCARRIERS:
        return ways
    if not _may_be_setups(arrays, ways[0]):
        return ways
    as_setups = {role: order.replace("F", "T") for role, order in ways[0].items()}
    return [as_setups, *ways]


def _doubt_subcarriers(arrays: ChannelArrays, orders: axes.Orders) -> None:
    """Refuse or warn, where the only reading takes unlike slices for subcarriers."""
    role, name = list(arrays.names.items())[-1]
    count = _first_axis_length(arrays)
    if _all_have_realisations(orders):
        warn_once(
            log,
            f"the first axis of {name} is taken for {count} subcarriers, though they are not "
            f"alike. If they are setups, name each array's axes, as in "
            f"--array {role}={name}:{orders[role].replace('F', 'T')}",
        )
    elif count < LEAST_UNLIKE_SUBCARRIERS:
        # No flag reads these as setups: the arrays would differ in their number of realisations.
        raise Advised(
            f"the first axis of {name} could be {count} subcarriers, but they are not alike. If "
            "they are setups, save each in a file of its own. If they are subcarriers, say so with",
            [as_flags(arrays.names, orders)],
        )


def _all_have_realisations(orders: axes.Orders) -> bool:
    return all("T" in order for order in orders.values())


def _first_axis_length(arrays: ChannelArrays) -> int:
    return list(arrays.shapes.values())[-1][0]


def _may_be_setups(arrays: ChannelArrays, orders: axes.Orders) -> bool:
    """Tell whether an F that no flag has named, beside a T, has slices that are not alike.

    Neighbouring subcarriers are alike, where setups are drawn anew. With x_f the slices of G or of
    the cascade, they are alike if |Σ x_{f+1}ᴴ x_f| > LEAST_CORRELATION · Σ |x_f|².
    """
    if arrays.stated or not all("F" in order for order in orders.values()):
        return False
    if not any("T" in order for order in orders.values()):
        return False
    name = list(arrays.names.values())[-1]
    array = arrays.stored[name]
    if math.prod(array.shape) > MAX_ARRAY_ENTRIES:
        return False
    slices = numeric_array(name, array.load()).reshape(array.shape[0], -1)
    slices = np.nan_to_num(slices / (np.abs(slices).max() + 1e-300))
    correlation = abs(np.vdot(slices[1:], slices[:-1]))
    return bool(correlation <= LEAST_CORRELATION * np.vdot(slices, slices).real)


def _undecided(arrays: ChannelArrays, ways: list[dict[str, str]]) -> BadInput:
    """Return the refusal for arrays that have several plausible readings, or none."""
    contents = describe_contents(arrays.stored)
    if ways:
        problem = "the axes can be read in more than one way"
    elif any("F" in order for order in arrays.stated.values()):
        return BadInput(f"the shapes disagree. {contents}. Name the axes of each, F too")
    else:
        problem = "the shapes disagree"
        shapes = arrays.shapes
        layouts = axes.possible_layouts(shapes)
        ways = [
            axes.orders_of(layout) for layout in layouts if axes.is_within_limits(shapes, layout)
        ]
    usual = ", ".join(f"{role} [{', '.join(AXES[role])}]" for role in arrays.names)
    text = (
        f"{problem}. {contents}.\nExpected {usual} for M antennas, K devices and "
        "N elements, with T realisations first or last, and any F subcarriers named by a flag."
    )
    if arrays.transposed:
        text += " But --hermitian makes G [N, M]: is it meant?"
    if ways:
        text += "\nSay which axis is which, with one of"
    return Advised(text, [as_flags(arrays.names, way) for way in ways[:MAX_SUGGESTIONS]])
