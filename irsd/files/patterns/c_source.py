"""Reads patterns from the arrays in C source, such as `uint16_t beams[] = {0xF00A, 0x0FF0};`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irsd.errors import BadInput
from irsd.files.patterns.states import from_bits
from irsd.model.values import Ints
from irsd_drivers.geometry import Geometry

_COMMENT = re.compile(r"(?://|^\s*[#%])[^\n]*|/\*.*?\*/", re.DOTALL | re.MULTILINE)
_NUMBER = re.compile(r"(0x[0-9a-f]+|0?b[01]+|\d{1,20})[ul]*", re.IGNORECASE | re.ASCII)


class _Literal(NamedTuple):
    value: int
    written_bits: int  # that its digits spell out, with leading zeros. 0 for a decimal number


def from_c_arrays(text: str, panels: Sequence[Geometry]) -> list[Ints] | None:
    """Return the patterns in braces, each as states [N], or None if the text has no such numbers.

    Each number is a state, or a word of bits with the first element highest.
    """
    if "{" not in text:
        return None
    code = _COMMENT.sub("", text)
    is_json = '":' in code
    if is_json or not re.search(r"(^|=)\s*\{", code, re.MULTILINE):
        return None
    arrays = _innermost_arrays(code)
    if not arrays:
        return None

    literals = [literal for array in arrays for literal in array]
    values = [literal.value for literal in literals]
    elements = sum(panel.elements for panel in panels)
    most_states = 2 ** max(panel.bits for panel in panels)
    if max(values) < most_states and len(values) % elements == 0:
        return list(np.reshape(values, (-1, elements)))

    pattern_bits = sum(panel.elements * panel.bits for panel in panels)
    width = _word_width(code, literals, len(arrays[0]), pattern_bits)
    stream = "".join(f"{value:0{width}b}" for value in values)
    array_bits = width * len(arrays[0])
    is_aligned = array_bits % pattern_bits == 0 or pattern_bits % array_bits == 0
    if len(stream) % pattern_bits or not is_aligned:
        raise BadInput(
            f"its {len(values)} numbers of {width} bits do not make patterns of {pattern_bits} bits"
        )
    starts = range(0, len(stream), pattern_bits)
    return [from_bits(stream[start : start + pattern_bits], panels) for start in starts]


def _innermost_arrays(code: str) -> list[list[_Literal]]:
    """Return the contents of each pair of braces that holds nothing but numbers."""
    arrays = []
    for body in re.findall(r"\{([^{}]*)\}", code):
        items = re.findall(r"[^\s,]+", body)
        if items and all(map(_NUMBER.fullmatch, items)):
            arrays.append([_parse_literal(item) for item in items])
    return arrays


def _parse_literal(item: str) -> _Literal:
    text = item.lower().rstrip("ul")
    if text.startswith(("0b", "b")):
        digits = text.partition("b")[2]
        return _Literal(int(digits, 2), len(digits))
    if text.startswith("0x"):
        return _Literal(int(text, 16), 4 * (len(text) - 2))
    return _Literal(int(text), 0)


def _word_width(code: str, literals: list[_Literal], array_length: int, pattern_bits: int) -> int:
    """Return how many bits of a pattern each number stands for."""
    written = max(literal.written_bits for literal in literals)
    largest = max(literal.value for literal in literals)
    needed = max(written, largest.bit_length(), 1)
    if needed == written and array_length * written == pattern_bits:  # such as a row in each
        return written
    declared = re.search(r"int(8|16|32|64)_t", code)
    if declared and int(declared[1]) >= needed:
        return int(declared[1])
    if written == needed >= 8:
        return written
    next_power_of_two = 1 << (needed - 1).bit_length()
    return max(8, next_power_of_two)
