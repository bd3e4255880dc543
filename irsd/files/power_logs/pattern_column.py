"""Turns the cells of a log's pattern columns into states. Their form is decided from all of them.

A *word* is the text of one such cell. A *form* is "hex", "binary", "decimal", "states" or "names".
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.tables import parse_number
from irsd.files.common.text import refuse_lost_letters
from irsd.files.power_logs.choices import Choices, Undecided
from irsd.files.power_logs.log import Reading
from irsd_drivers import packing

NAMES = "names"  # the form of patterns whose states are not known
LEAST_ELEMENT_COLUMNS = 8  # from this many, columns of small numbers are an element each
MOST_WORDS = 0.7  # the share of the words that must be in a form for it to be taken
_PREFIX = re.compile(r"(?i)^[!#']?(0[xb](?=.))?")
_SEPARATORS = re.compile(r"[\s,;|\[\](){}]+")
_END_OF_ROW = re.compile(r"[;\])}]")  # of a grid
_LISTS = "lists of states"
_HEX = re.compile(r"(?i)[0-9a-f]+")
_WITH_0X = re.compile(r"(?i)[!#']?0x")
_WITH_0B = re.compile(r"(?i)'?0b[01_]{4,}")
_PLACE = re.compile(r"(\d{1,9})([.,]0*)?", re.ASCII)  # in a codebook, also as 3.0

Words: TypeAlias = tuple[str, ...]  # of one row: a word for each pattern column


class Decoded(NamedTuple):
    """The states of each pattern, and how they were read."""

    form: str  # with remarks, for the user
    states: list[bytes | None]  # a byte an element, or None where a word is damaged


def decode_patterns(
    rows: list[Words], reading: Reading, form: str | None, says_hex: bool
) -> Decoded:
    """Return the states of rows that spell their patterns out, in `form` if the user gave one.

    For the form "names", each name's own bytes stand in for its states.
    """
    if form == NAMES:
        names = [" ".join(words).strip() for words in rows]
        refuse_lost_letters("".join(names))
        return Decoded(NAMES, [name.encode() for name in names])
    count = len(rows[0])
    panels = len(reading.bits)
    if count >= LEAST_ELEMENT_COLUMNS and all(map(_could_be_state, rows[0])):
        lists = [" ".join(map(_plain_state, words)) for words in rows]
        return _from_lists(lists, max(reading.bits))
    if count == 1 and panels > 1 and len(rows[0][0].split()) == panels:
        count = panels  # a word for each panel, in one cell
        rows = [(*cell.split(), *[""] * count)[:count] for (cell,) in rows]

    if count == panels:
        shapes = list(zip(reading.bits, reading.sizes, strict=True))
    elif len(set(reading.bits)) == 1:
        sizes = reading.total_sizes if count == 1 else []
        shapes = [(reading.bits[0], sizes)] * count
    else:
        raise BadInput("the panels differ in bits, so each needs a pattern of its own")
    parts = []
    for column, (bits, panel_sizes) in enumerate(shapes):
        column_words = [words[column] for words in rows]
        parts.append(_decode_column(column_words, bits, form, says_hex, panel_sizes))
    if count == 1 and reading.grids and parts[0].form.startswith(_LISTS):
        return _in_reading_order(parts[0], column_words, reading)
    by_row = zip(*(part.states for part in parts), strict=True)
    return Decoded(parts[0].form, [None if None in row else b"".join(row) for row in by_row])


def look_up(rows: list[Words], reading: Reading, has_zero: bool) -> Decoded:
    """Return the states of rows that give their patterns' numbers or names in the codebook.

    Each of several columns is a panel. It takes its own part of a pattern for all panels.
    """
    codebook = reading.codebook or ()
    places, form = _places(set(itertools.chain.from_iterable(rows)), reading, has_zero)
    spans = [slice(None)] * len(rows[0])
    for sizes in zip(*reading.sizes, strict=True):
        if len(sizes) == len(spans) and sum(sizes) == len(codebook[0]):
            ends = itertools.accumulate(sizes)
            spans = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
    if len(spans) > 1:
        form += ", a column for each panel"

    def states_of(words: Words) -> bytes | None:
        if not all(word in places for word in words):
            return None
        pairs = zip(words, spans, strict=True)
        return b"".join(codebook[places[word]][span] for word, span in pairs)

    return Decoded(form, list(map(states_of, rows)))


def _places(words: set[str], reading: Reading, has_zero: bool) -> tuple[dict[str, int], str]:
    """Return each word's place from 0 in the codebook, and how the words were read."""
    count = len(reading.codebook or ())
    numbers = {match[0]: int(match[1]) for match in map(_PLACE.fullmatch, words) if match}
    first = 0 if has_zero or 0 in numbers.values() else 1
    last = max(numbers.values(), default=0)
    is_past_the_end = last - first >= count
    by_name: dict[str, int] = {}
    for place, name in enumerate(reading.names):
        if name in words:
            by_name.setdefault(name, place)

    if len(by_name) > len(numbers) or not numbers:
        refuse_lost_letters("".join(words))
    if len(by_name) > len(numbers) or (is_past_the_end and len(by_name) == len(words)):
        return by_name, "names in the codebook"
    if not numbers:
        raise BadInput("with --codebook the pattern column must hold whole numbers, or its names")
    if is_past_the_end:
        raise BadInput(
            f"it names pattern {last}, counted from {first}, but the codebook has {count}"
        )
    places = {word: number - first for word, number in numbers.items()}
    return places, f"numbers in the codebook, from {first}"


def _decode_column(
    words: Sequence[str], bits: int, form: str | None, says_hex: bool, sizes: Sequence[int]
) -> Decoded:
    """Return one column's states. `sizes` are the numbers of elements that would fit the config."""
    form = form or _guess_form(words, bits, says_hex, sizes)
    if form == "states":
        return _from_lists(words, bits)
    digits = [_digits(word, form) for word in words]
    if form == "decimal":
        return _from_decimal(digits, bits, sizes)
    return _from_hex_or_binary(digits, form, bits, sizes)


def _guess_form(words: Sequence[str], bits: int, says_hex: bool, sizes: Sequence[int]) -> str:
    def mostly(test: Callable[[str], object]) -> bool:
        return sum(1 for word in words if test(word)) > MOST_WORDS * len(words)

    if mostly(_WITH_0X.match):
        return "hex"
    if mostly(_WITH_0B.fullmatch) and not says_hex:
        return "binary"
    if mostly(_is_list):
        return "states"

    as_hex = list(filter(_HEX.fullmatch, (_digits(word, "hex") for word in words)))
    seen = set("".join(as_hex).lower())
    longest = max(map(len, as_hex), default=0)
    has_many_digits = sum(map(len, as_hex)) >= 32  # so many hex digits would not all be small
    if seen <= set("01") and longest >= 4 and (has_many_digits or not says_hex):
        return "binary" if bits == 1 or longest not in sizes else "states"
    if 1 < bits < 4 and seen <= set("01234567"[: 2**bits]) and longest >= 4 and has_many_digits:
        return "states"
    if 2 * len(as_hex) > len(words) and (says_hex or seen & set("abcdef") or longest > 20):
        return "hex"

    if mostly(str.isdecimal):
        kind = "plain numbers"
        forms = [NAMES, "decimal", "hex"]
    else:
        kind = "names"
        forms = [NAMES]
    raise Undecided(
        f"its patterns are {kind}. Read them with one of",
        [Choices(form=form) for form in forms],
        "Names give only the best row. If a file lists those patterns, give it with --codebook",
    )


# Words that are one number


def _digits(word: str, form: str) -> str:
    """Return a word without its prefixes, spaces and underscores."""
    digits = ""
    for part in word.split():
        starts_with_hex_digits = form == "hex" and part[:2].lower() == "0b"
        digits += part if starts_with_hex_digits else _PREFIX.sub("", part)
    return digits.replace("_", "")


def _divide_up(count: int, divisor: int) -> int:
    return -(-count // divisor)


def _from_decimal(words: list[str], bits: int, sizes: Sequence[int]) -> Decoded:
    numbers = []
    for word in words:
        # Python refuses to convert much longer ones.
        is_number = word.isascii() and word.isdecimal() and len(word) < 4000
        numbers.append(int(word) if is_number else None)
    needed = _divide_up(max((number or 1).bit_length() for number in numbers), bits)
    elements = min((size for size in sizes if size >= needed), default=needed)
    states = [
        None if number is None else packing.from_hex(f"{number:x}", elements, bits)
        for number in numbers
    ]
    return Decoded("decimal", states)


def _from_hex_or_binary(words: list[str], form: str, bits: int, sizes: Sequence[int]) -> Decoded:
    digit_bits = 4 if form == "hex" else 1
    valid = list(filter(_HEX.fullmatch, words))
    lengths = Counter(map(len, valid))
    longest = max(lengths, default=1)
    # Python's hex() and a spreadsheet's numbers drop leading zeros. One short word alone is as
    # likely to be torn.
    has_leading_zero = any(word[0] == "0" and len(word) > 1 for word in valid)
    lost_zeros = not has_leading_zero and len(valid) - lengths[longest] > 1

    length_of_size = {size: _divide_up(size * bits, digit_bits) for size in sizes}
    if lost_zeros:
        fitting = [digits for digits in length_of_size.values() if longest <= digits < 2 * longest]
        length = min(fitting, default=longest)
    else:
        length = lengths.most_common(1)[0][0] if valid else 1
    configured = [size for size in sizes if length_of_size[size] == length]
    elements = configured[0] if configured else length * digit_bits // bits
    if elements == 0:
        raise BadInput(f"its patterns are too short for {bits} bits an element")
    least_length = 1 if lost_zeros else length

    def states_of(word: str) -> bytes | None:
        if not least_length <= len(word) <= length:
            return None
        try:
            return packing.from_hex(word if form == "hex" else f"{int(word, 2):x}", elements, bits)
        except ValueError:
            return None

    remark = ", with leading zeros put back" if lost_zeros else ""
    return Decoded(form + remark, list(map(states_of, words)))


# Words that list states


def _tokens(word: str) -> list[str]:
    return [token for token in _SEPARATORS.split(word) if token]


def _is_list(word: str) -> bool:
    tokens = _tokens(word)
    if len(tokens) <= 3 or any(len(token.split(".")[0]) > 2 for token in tokens):
        return False
    return bool(re.fullmatch(r"[\d.]+", "".join(tokens)))


def _could_be_state(word: str) -> bool:
    return parse_number(word) in range(16) and len(word) != 4  # 0001 is a word of hex or bits


def _plain_state(word: str) -> str:
    """Return "1" for 1.0 or 1e0, and so on."""
    number = parse_number(word)
    return f"{number:g}" if number else word[:1]


def _parse_list(word: str) -> bytes | None:
    tokens = _tokens(word.removeprefix("'"))
    if len(tokens) > 1:
        parts = [token.rstrip("0").removesuffix(".") if "." in token else token for token in tokens]
    else:
        parts = list("".join(tokens))  # a digit for each element
    if parts and all(part.isascii() and part.isdecimal() and len(part) < 3 for part in parts):
        return bytes(map(int, parts))
    return None


def _from_lists(words: Sequence[str], bits: int) -> Decoded:
    """Return the states of lists from 0 or from 1. A list of an unusual length is damaged."""
    parsed = list(map(_parse_list, words))
    lengths = Counter(len(states) for states in parsed if states)
    usual_length = max(lengths, key=lengths.__getitem__, default=0)
    patterns = [states if states and len(states) == usual_length else None for states in parsed]
    lowest = min((min(states) for states in patterns if states), default=0)
    highest = max((max(states) for states in patterns if states), default=0)
    if lowest >= 1 and highest == 2**bits:
        lowered = [bytes(state - 1 for state in states) if states else None for states in patterns]
        return Decoded(f"{_LISTS}, counted from 1", lowered)
    if highest >= 2**bits:
        raise _too_few_bits(lowest, highest, bits)
    return Decoded(_LISTS, patterns)


def _in_reading_order(lists: Decoded, words: Sequence[str], reading: Reading) -> Decoded:
    """Reorder lists that are written as grids, which may show several panels side by side."""
    places_in_grid = cache(lambda row_lengths: reading.places_in_grid(list(row_lengths)))

    def ordered(word: str, states: bytes | None) -> bytes | None:
        parts = _END_OF_ROW.split(word.removeprefix("'"))
        row_lengths = tuple(len(row) for row in map(_tokens, parts) if row)
        if states is None or len(row_lengths) < 2 or max(row_lengths) == 1:
            return states
        return bytes(np.frombuffer(states, np.uint8)[places_in_grid(row_lengths)])

    return Decoded(lists.form, list(map(ordered, words, lists.states)))


def _too_few_bits(lowest: int, highest: int, bits: int) -> BadInput:
    is_from_one = lowest >= 1 and highest.bit_count() == 1
    needed = (highest - 1 if is_from_one else highest).bit_length()
    problem = f"a pattern has state {highest}, but {bits}-bit elements end at {2**bits - 1}"
    if needed <= 4:
        problem += f": give --bits {needed}"
    return BadInput(problem)
