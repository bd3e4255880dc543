"""Settles how a channel's arrays are laid out, or refuses if that is in doubt.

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
from irsd.files.channels.contents import describe_contents, has_plain_name, template
from irsd.files.common.containers import Stored
from irsd.model.values import numeric_array
from irsd.throttle import warn_once

log = logging.getLogger(__name__)

MAX_ARRAY_ENTRIES = 2**28  # of one array that is loaded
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
    if not layouts:
        raise _ask_for_axes(arrays, "the shapes disagree")
    if len(layouts) > 1:
        raise _ask_for_axes(arrays, "the axes can be read in more than one way")
    orders = axes.orders_of(layouts[0])
    if _may_be_setups(arrays, orders):
        _doubt_subcarriers(arrays, orders)
    return layouts[0]


def _likely_layouts(arrays: ChannelArrays) -> list[axes.Layout]:
    cells = {}
    for role, name in arrays.names.items():
        kind = arrays.stored[name].of_cells
        if kind is not None:
            cells[role] = kind
    return axes.likely_layouts(arrays.shapes, arrays.stated, arrays.transposed, cells)


def _doubt_subcarriers(arrays: ChannelArrays, orders: axes.Orders) -> None:
    """Refuse or warn, where the only layout takes unlike slices for subcarriers."""
    role, name = list(arrays.names.items())[-1]
    count = arrays.stored[name].shape[0]
    doubt = f"the first axis of {name} could be {count} subcarriers, but they are not alike"
    are_many = count >= LEAST_UNLIKE_SUBCARRIERS

    if not all("T" in order for order in orders.values()):
        # No flag reads these as setups: the arrays would differ in their number of realisations.
        if are_many:
            return
        flags = []
        for role, name in arrays.names.items():
            flags += ["--array", f"{role}={name}:{orders[role]}"]
        raise Advised(
            f"{doubt}. If they are setups, save each in a file of its own. "
            "If they are subcarriers, say so with",
            [flags],
        )

    if not (are_many and all(has_plain_name(*pair) for pair in arrays.names.items())):
        raise _ask_for_axes(arrays, f"{doubt}. If they are setups, that axis is a second T")
    warn_once(
        log,
        f"the first axis of {name} is taken for {count} subcarriers, though they are not "
        f"alike. If they are setups, name each array's axes, as in "
        f"--array {role}={name}:{orders[role].replace('F', 'T')}",
    )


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


def _ask_for_axes(arrays: ChannelArrays, problem: str) -> BadInput:
    """Return the refusal for arrays whose roles are known, and whose axes are not."""
    text = f"{problem}. {describe_contents(arrays.stored)}.\n{template([arrays.names])}"
    if arrays.transposed:
        text += " But --hermitian makes G [N, M]: is it meant?"
    return BadInput(text)
