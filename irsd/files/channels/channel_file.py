"""Reads and saves channel files: one realisation or many, under the names and axes people use.

An array's *role* is h_d, h_r, G or cascade, and `roles.py` finds which array has which. The axes
are F subcarriers, M antennas, K devices, N elements and T realisations, and `layout.py` finds them.
"""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from irsd.errors import BadInput, about
from irsd.files.channels import axes
from irsd.files.channels.layout import MAX_ARRAY_ENTRIES, ChannelArrays, find_layout
from irsd.files.channels.roles import complete_forms, find_names
from irsd.files.common.containers import Stored, open_arrays
from irsd.files.common.saving import save_arrays
from irsd.model.channel import AXES, Channel, check_shapes
from irsd.model.values import numeric_array, quoted
from irsd.wire.header import Json

FORMAT_KEY = "irsd_channel_format"  # the variable that holds the version, in a file irsd saved
NARROWBAND_VERSION = 1
WIDEBAND_VERSION = 2  # in which every array has a leading F


@dataclass(frozen=True)
class ChannelFile:
    """A file's realisations, which iterate as Channels."""

    arrays: dict[str, NDArray[Any]]  # [T, ...] by role. One with T = 1 serves every realisation
    wideband: bool
    taken: Json  # for the user: the name, shape and axes that were taken for each role

    def __len__(self) -> int:
        return max(len(array) for array in self.arrays.values())

    def __iter__(self) -> Iterator[Channel]:
        for index in range(len(self)):
            arrays = {role: array[index % len(array)] for role, array in self.arrays.items()}
            try:
                yield Channel.from_arrays(arrays, self.wideband)
            except BadInput as error:
                raise BadInput(f"realisation {index + 1}: {error}") from error


def read_channels(
    path: Path, flags: Sequence[str] = (), hermitian: bool = False, conjugate: Sequence[str] = ()
) -> ChannelFile:
    """Read a channel file. Each of `flags` is `ROLE=NAME[:AXES]`.

    With `hermitian` the file means `h_dᴴ + h_rᴴ·diag(reflection)·G`, and G is [N, M].
    `conjugate` names roles to conjugate, for any other convention.
    """
    chosen, stated = _parse_flags(flags)
    with contextlib.ExitStack() as stack:
        stored = stack.enter_context(open_arrays(path, thorough=False))
        if not complete_forms(stored, chosen) or not set(chosen.values()) <= set(stored):
            stored = stack.enter_context(open_arrays(path, thorough=True))  # also in large structs
        try:
            return _read(stored, chosen, stated, hermitian, set(conjugate))
        except BadInput as error:
            raise about(path, error) from error


def save_channel(path: Path, channel: Channel) -> None:
    """Write a .npz or .mat file that `read_channels` reads."""
    version = WIDEBAND_VERSION if channel.is_wideband else NARROWBAND_VERSION
    save_arrays(path, {FORMAT_KEY: version, **channel.arrays})


def _parse_flags(flags: Sequence[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Return the names that the flags choose, and the orders of axes that they state, by role."""
    chosen = {}
    stated = {}
    for flag in flags:
        match = re.fullmatch(r"(h_d|h_r|G|cascade)=([^:]+)(?::([A-Za-z]+))?", flag)
        if match is None:
            raise BadInput(
                f"--array {quoted(flag)} is not ROLE=NAME[:AXES], with a role among {list(AXES)}"
            )
        role, name, order = match.groups(default="")
        order = order.upper()
        has_repeats = any(order.count(axis) > 1 for axis in order if axis != "T")
        if has_repeats or not set(order) <= set(AXES[role] + "FT"):
            raise BadInput(
                f"--array {flag}: the axes of {role} are F{AXES[role]}T, each once but T"
            )
        chosen[role] = name
        if order:
            stated[role] = order
    return chosen, stated


def _read(
    stored: Mapping[str, Stored],
    chosen: Mapping[str, str],
    stated: axes.Orders,
    hermitian: bool,
    conjugated: set[str],
) -> ChannelFile:
    version = _format_version(stored)
    names = find_names(stored, chosen)
    if version is not None:
        band = "F" if version == WIDEBAND_VERSION else ""
        as_saved = {role: band + AXES[role] + "T" for role in names}
        stated = {**as_saved, **stated}
    if hermitian and "cascade" in names:
        raise BadInput("--hermitian is about h_r and G. For a cascade, use --conjugate")
    unknown = conjugated - set(names)
    if unknown:
        raise BadInput(f"--conjugate takes one of {list(names)}, not {sorted(unknown)}")
    transposed: set[str] = set()
    if hermitian:
        transposed = {"G"} - set(stated)
        conjugated = conjugated ^ {"h_d", "h_r"}

    found = _join_realisations(ChannelArrays(stored, names, stated, transposed))
    layout = find_layout(found)
    orders = axes.orders_of(layout)
    wideband = any("F" in order for order in [*stated.values(), *orders.values()])
    arrays = _load(found, layout, wideband)
    for role in conjugated:
        arrays[role] = arrays[role].conj()

    taken = {}
    for role, name in names.items():
        was_joined = stated.get(role) != found.stated.get(role)
        taken[role] = {
            "name": name,
            "shape": list(stored[name].shape),
            "axes": stated[role] if was_joined else orders[role],
            "conjugated": role in conjugated,
        }
    return ChannelFile(arrays, wideband, taken)


def _format_version(stored: Mapping[str, Stored]) -> int | None:
    """Return the version of a file that irsd saved, or None for any other."""
    if FORMAT_KEY not in stored:
        return None
    found = stored[FORMAT_KEY].load().ravel().tolist()
    if found not in ([NARROWBAND_VERSION], [WIDEBAND_VERSION]):
        raise BadInput("a later irsd saved it, in a format that this one does not know")
    return int(found[0])


def _join_realisations(arrays: ChannelArrays) -> ChannelArrays:
    """Join an array's several axes T, such as setups and their slots, into one last axis."""
    stored = dict(arrays.stored)
    stated = dict(arrays.stated)
    for role, order in arrays.stated.items():
        if order.count("T") > 1:
            name = arrays.names[role]
            stored[name] = _with_one_last_t(name, stored[name], order)
            stated[role] = order.replace("T", "") + "T"
    return ChannelArrays(stored, arrays.names, stated, arrays.transposed)


def _with_one_last_t(name: str, array: Stored, order: str) -> Stored:
    shape = list(array.shape)
    if len(shape) != len(order):
        shape = [size for size in shape if size != 1]
    if len(shape) != len(order):
        raise BadInput(f"{name} is {list(array.shape)}, which is not {order}")
    other_axes = [axis for axis, letter in enumerate(order) if letter != "T"]
    t_axes = [axis for axis, letter in enumerate(order) if letter == "T"]
    realisations = math.prod(shape[axis] for axis in t_axes)
    joined = (*(shape[axis] for axis in other_axes), realisations)

    def load() -> NDArray[Any]:
        return array.load().reshape(shape).transpose(other_axes + t_axes).reshape(joined)

    return Stored(joined, load)


def _load(found: ChannelArrays, layout: axes.Layout, wideband: bool) -> dict[str, NDArray[Any]]:
    """Return each role's array with the axes T, F if wideband, and then the role's own."""
    band = "F" if wideband else ""
    sizes = {}
    channel_shapes = {}
    for role, shape in found.shapes.items():
        sizes[role] = axes.sizes_of(role, shape, layout[role])
        channel_shapes[role] = [sizes[role][axis] for axis in band + AXES[role]]
    check_shapes(channel_shapes, wideband)  # before anything large is loaded

    arrays = {}
    for role, name in found.names.items():
        if math.prod(found.stored[name].shape) > MAX_ARRAY_ENTRIES:
            raise BadInput(f"{name} has more than {MAX_ARRAY_ENTRIES} entries: split the file")
        wanted = "T" + band + AXES[role]
        letters = layout[role].letters
        array = numeric_array(name, found.stored[name].load()).squeeze()
        array = array.transpose([letters.index(axis) for axis in wanted if axis in letters])
        arrays[role] = array.reshape([sizes[role][axis] for axis in wanted])
    return arrays
