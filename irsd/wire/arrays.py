"""The arrays of a message: their entries in the header, and their raw frames."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model.channel import AXES, LIMITS, MAX_ENTRIES
from irsd.model.values import Complexes, integer, numeric_array, quoted
from irsd.wire.header import CUT_FRAME, CUT_FRAME_BYTES, Frame, Json, as_list

# The types that an array may have on the wire, which is little-endian.
DTYPES: dict[str, np.dtype[Any]] = {"complex64": np.dtype("<c8"), "complex128": np.dtype("<c16")}
# The arrays that a message may hold, each with its number of axes in a narrowband message.
RANKS = {name: len(axes) for name, axes in AXES.items()} | {"H": 2}
MAX_FRAME_BYTES = MAX_ENTRIES * DTYPES["complex128"].itemsize  # of the largest array


class ArraySpec(NamedTuple):
    """How the bytes of one frame are to be read as an array."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    order: Literal["C", "F"]

    @property
    def size_bytes(self) -> int:
        """The length that the frame must have."""
        return math.prod(self.shape) * self.dtype.itemsize


def decode_specs(listed: object, subcarriers: object = None) -> dict[str, ArraySpec]:
    """Return what a header's `arrays` declares, by name and in its order.

    With `subcarriers`, each array has an axis of that length first.
    """
    count = None if subcarriers is None else integer("subcarriers", subcarriers, 1, LIMITS["F"])
    if listed is None:
        raise BadInput("the header has no arrays")
    specs: dict[str, ArraySpec] = {}
    for entry in as_list(listed):
        if not isinstance(entry, dict):
            raise BadInput(f"arrays must list objects, not {quoted(entry)}")
        name = entry.get("name")
        if not isinstance(name, str) or name not in RANKS:
            raise BadInput(f"unknown array name {quoted(name)}, expected one of {list(RANKS)}")
        if name in specs:
            raise BadInput(f"array {name} is listed twice")
        specs[name] = _spec(name, entry, count)
    return specs


def _spec(name: str, entry: Json, subcarriers: int | None) -> ArraySpec:
    dtype = entry.get("dtype")
    if not isinstance(dtype, str) or dtype not in DTYPES:
        raise BadInput(f"{name} has unknown dtype {quoted(dtype)}, expected {list(DTYPES)}")
    order = entry.get("order", "C")
    if order not in ("C", "F"):
        raise BadInput(f"{name} has unknown order {quoted(order)}, expected 'C' or 'F'")
    return ArraySpec(DTYPES[dtype], _shape(name, entry.get("shape"), subcarriers), order)


def _shape(name: str, declared: object, subcarriers: int | None) -> tuple[int, ...]:
    sizes = as_list(declared)
    rank = RANKS[name] if subcarriers is None else RANKS[name] + 1
    if not 1 <= len(sizes) <= rank:
        reason = f"{name} has shape {quoted(declared)}, expected {rank} axes"
        if subcarriers is None and len(sizes) == rank + 1:
            reason += ". A wideband one needs `subcarriers`"
        raise BadInput(reason)
    shape = [integer(f"{name}: a size in shape", size, 0, 2**63) for size in sizes]
    if subcarriers not in (None, shape[0]):
        raise BadInput(f"{name} has shape {shape}, but subcarriers = {subcarriers} comes first")
    while len(shape) < rank:  # MATLAB drops trailing axes of length 1
        shape.append(1)
    return tuple(shape)


def subcarriers_of(specs: Mapping[str, ArraySpec]) -> int | None:
    """Return the number of subcarriers of wideband arrays, or None for narrowband ones."""
    name, spec = next(iter(specs.items()))
    is_wideband = len(spec.shape) > RANKS.get(name, 1)  # a raw stream's powers have one axis
    return spec.shape[0] if is_wideband else None


def view_arrays(specs: Mapping[str, ArraySpec], frames: Sequence[Frame]) -> dict[str, Complexes]:
    """Return the frames as arrays, without copying them."""
    if len(frames) != len(specs):
        cause = "missing" if len(frames) < len(specs) else "extra"
        raise BadInput(
            f"{cause} frames: the header lists {len(specs)} arrays, and {len(frames)} frames follow"
        )
    arrays = {}
    for (name, spec), frame in zip(specs.items(), frames, strict=True):
        if len(frame) != spec.size_bytes:
            cause = "short" if len(frame) < spec.size_bytes else "long"
            hint = CUT_FRAME if len(frame) == CUT_FRAME_BYTES else ""
            raise BadInput(
                f"the frame of {name} is too {cause}: "
                f"{len(frame)} bytes, where {spec.dtype.name} of shape {list(spec.shape)} "
                f"takes {spec.size_bytes}{hint}"
            )
        arrays[name] = np.frombuffer(frame, spec.dtype).reshape(spec.shape, order=spec.order)
    return arrays


def encode_arrays(arrays: Mapping[str, ArrayLike]) -> tuple[list[Json], list[bytes]]:
    """Return the header's `arrays`, and the frames."""
    entries = []
    frames = []
    for name, value in arrays.items():
        array = numeric_array(name, value)
        dtype = "complex64" if array.dtype == np.complex64 else "complex128"
        entries.append({"name": name, "dtype": dtype, "shape": list(array.shape)})
        frames.append(array.astype(DTYPES[dtype], copy=False).tobytes())
    return entries, frames
