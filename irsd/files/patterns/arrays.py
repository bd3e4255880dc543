"""Patterns as arrays: in .mat, .npy and .npz files, and in C source."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.containers import open_arrays
from irsd.model.stored import MAX_STATES
from irsd.model.values import Ints
from irsd_drivers import packing
from irsd_drivers.geometry import Geometry

_C_COMMENT = re.compile(r"(?://|^\s*[#%])[^\n]*|/\*.*?\*/", re.DOTALL | re.MULTILINE)
_C_NUMBER = re.compile(r"(0x[0-9a-f]+|0?b[01]+|\d{1,20})[ul]*", re.IGNORECASE | re.ASCII)


def from_bits(bits: str, panels: Sequence[Geometry]) -> Ints:
    parts = []
    for panel in panels:
        own, bits = bits[: panel.elements * panel.bits], bits[panel.elements * panel.bits :]
        parts.append(list(packing.from_hex(f"{int(own, 2):x}", panel.elements, panel.bits)))
    return np.concatenate(parts)


def from_zero(states: Ints, counts: Ints | int) -> tuple[Ints, bool]:
    """Return states [..., N] from 0, and whether they were from 1: none is 0, some too high."""
    is_from_one = bool(states.min() >= 1 and (states <= counts).all() and (states == counts).any())
    return states - is_from_one, is_from_one


def from_arrays(path: Path, panels: Sequence[Geometry]) -> list[Ints]:
    size = sum(panel.elements for panel in panels)
    with open_arrays(path) as stored:
        sizes = {name: math.prod(array.shape) for name, array in stored.items()}
        fitting = [name for name in stored if sizes[name] and sizes[name] % size == 0]
        fitting = [n for n in fitting if re.search("(?i)pattern|state|codebook", n)] or fitting
        if len(fitting) != 1:
            listed = ", ".join(
                f"{name} {list(stored[name].shape)}" for name in (fitting or list(stored))[:20]
            )
            raise BadInput(
                f"one array must hold patterns of {size} states, and it has: {listed or 'none'}"
            )
        if sizes[fitting[0]] > MAX_STATES:
            raise BadInput(f"it has more than {MAX_STATES} states, which is the limit")
        array = np.asarray(stored[fitting[0]].load()).squeeze()
    if array.dtype.kind not in "biuf" or not np.isin(array, range(17)).all():
        raise BadInput(
            f"{fitting[0]} must hold whole states from 0, not signs, phases or reflections"
        )
    return list(_one_a_row(array.astype(np.int64), panels))


def _one_a_row(array: Ints, panels: Sequence[Geometry]) -> Ints:
    """A pattern is flat or a grid, and many of them are the first axis or the last."""
    size, readings = sum(panel.elements for panel in panels), []
    ends = np.cumsum([panel.cols for panel in panels])
    for many in (array[None], *([array, np.moveaxis(array, -1, 0)] if array.ndim > 1 else [])):
        stacked = all(many.shape[1:] == (size // p.cols, p.cols) for p in panels)
        if many.shape[1:] == (size,) or stacked:
            readings.append(many.reshape(-1, size))
        elif all(many.shape[1:] == (panel.rows, ends[-1]) for panel in panels):
            parts = np.split(many, ends[:-1], axis=2)
            readings.append(np.hstack([part.reshape(len(many), -1) for part in parts]))
    if not readings:
        shapes = " and ".join(f"{panel.rows} × {panel.cols}" for panel in panels)
        raise BadInput(f"an array of {list(array.shape)} does not fit {shapes}")
    if not all(np.array_equal(readings[0], other) for other in readings):
        raise BadInput(
            f"in an array of {list(array.shape)} the patterns could be the first axis or the "
            "last: save them as text"
        )
    return readings[0]


def from_c_arrays(text: str, panels: Sequence[Geometry]) -> list[Ints] | None:
    """Return the patterns in braces, or None if the text has no such numbers.

    Each number is a state, or a word of bits with the first element highest.
    """
    code = _C_COMMENT.sub("", text) if "{" in text else ""
    if '":' in code or not re.search(r"(^|=)\s*\{", code, re.MULTILINE):  # JSON, or only a remark
        return None
    bodies = re.findall(r"\{([^{}]*)\}", code)
    lists = [re.findall(r"[^\s,]+", body) for body in bodies]
    lists = [items for items in lists if items and all(map(_C_NUMBER.fullmatch, items))]
    if not lists:
        return None
    items = [re.sub("[ul]+$", "", item.lower()) for each in lists for item in each]
    values = [
        int(item.lstrip("0b") or "0", 2)
        if re.match("0?b", item)
        else int(item, 16 if "x" in item else 10)
        for item in items
    ]
    elements, bits = sum(p.elements for p in panels), sum(p.elements * p.bits for p in panels)
    if max(values) < 2 ** max(p.bits for p in panels) and len(values) % elements == 0:
        return list(np.reshape(values, (-1, elements)))
    written = max(
        len(item.partition("b")[2])
        if re.match("0?b", item)
        else 4 * (len(item) - 2)
        if "x" in item
        else 0
        for item in items
    )
    needed = max(written, max(values).bit_length(), 1)
    declared = re.search(r"int(8|16|32|64)_t", code)
    width = written if written == needed >= 8 else max(8, 1 << (needed - 1).bit_length())
    if declared and int(declared[1]) >= needed:
        width = int(declared[1])
    if needed == written and len(lists[0]) * written == bits:  # such as a row in each
        width = written
    stream = "".join(f"{value:0{width}b}" for value in values)
    own = width * len(lists[0])
    if len(stream) % bits or (own % bits and bits % own):
        raise BadInput(
            f"its {len(values)} numbers of {width} bits do not make patterns of {bits} bits"
        )
    return [from_bits(stream[at : at + bits], panels) for at in range(0, len(stream), bits)]
