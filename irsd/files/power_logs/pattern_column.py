"""What the words of a log's pattern column mean, decided from all of them."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from irsd.errors import BadInput
from irsd.files.power_logs.choices import Choices, Undecided
from irsd.files.power_logs.log import Reading
from irsd_drivers import packing

NAMES = "names"
_PREFIX = re.compile(r"(?i)^[!#']?(0[xb](?=.))?")
_SEPARATORS = re.compile(r"[\s,;|\[\](){}]+")
_HEX = re.compile(r"(?i)[0-9a-f]+")


class Decoded(NamedTuple):
    """`states` has a byte an element, or None for a word that is damaged."""

    form: str
    states: list[bytes | None]


def decode_words(
    words: Sequence[str], bits: int, form: str | None, says_hex: bool, sizes: Sequence[int]
) -> Decoded:
    """`sizes` are the numbers of elements that would fit the config, if there is one."""
    form = form or _form(words, bits, says_hex, sizes)
    if form == "states":
        return _from_lists(_alike(list(map(_listed, words))), bits)
    bare = [_bare(word, form) for word in words]
    if form == "decimal":
        numbers = [
            int(w) if w.isascii() and w.isdecimal() and len(w) < 4000 else None for w in bare
        ]
        needed = -(-max((n or 1).bit_length() for n in numbers) // bits)
        size = min((size for size in sizes if size >= needed), default=needed)
        return Decoded(
            "decimal",
            [None if n is None else packing.from_hex(f"{n:x}", size, bits) for n in numbers],
        )
    valid = [w for w in bare if _HEX.fullmatch(w)]
    length = Counter(map(len, valid)).most_common(1)[0][0] if valid else 1
    # As Python's hex() and a spreadsheet's numbers do.
    lost_zeros = not any(w[0] == "0" and len(w) > 1 for w in valid)
    digit_bits, longest = 4 if form == "hex" else 1, max(map(len, valid), default=1)
    lost_zeros &= sum(len(w) < longest for w in valid) > 1  # a lone one is as likely torn
    if lost_zeros:
        configured = (-(-n * bits // digit_bits) for n in sizes)
        length = min(
            (digits for digits in configured if longest <= digits < 2 * longest), default=longest
        )
    fitting = [n for n in sizes if -(-n * bits // digit_bits) == length]
    size = fitting[0] if fitting else length * digit_bits // bits
    if size == 0:
        raise BadInput(f"its patterns are too short for {bits} bits an element")

    def states(word: str) -> bytes | None:
        if not (len(word) == length or (lost_zeros and 0 < len(word) < length)):
            return None
        try:
            return packing.from_hex(word if form == "hex" else f"{int(word, 2):x}", size, bits)
        except ValueError:
            return None

    padded = lost_zeros and any(len(w) < length for w in valid)
    return Decoded(form + ", with leading zeros put back" * padded, list(map(states, bare)))


def look_up(words: Sequence[Sequence[str]], reading: Reading, has_zero: bool) -> Decoded:
    """Each of several columns is a panel. It takes its own part of a pattern for all panels."""
    codebook, cells = reading.codebook or (), {word for each in words for word in each}
    matches = {word: re.fullmatch(r"(\d{1,9})([.,]0*)?", word, re.ASCII) for word in cells}
    places = {word: int(found[1]) for word, found in matches.items() if found}
    first = 0 if has_zero or 0 in places.values() else 1
    form, last = f"numbers in the codebook, from {first}", max(places.values(), default=0)
    named = {
        name: n + first for n, name in reversed(list(enumerate(reading.names))) if name in cells
    }
    if len(named) > len(places) or (last - first >= len(codebook) and len(named) == len(cells)):
        places, form = named, "names in the codebook"
    elif not places:
        raise BadInput("with --codebook the pattern column must hold whole numbers, or its names")
    elif last - first >= len(codebook):
        raise BadInput(
            f"it names pattern {last}, counted from {first}, but the codebook has {len(codebook)}"
        )
    spans = [slice(None)] * len(words[0])
    for sizes in zip(*reading.sizes, strict=True):
        if len(sizes) == len(spans) and sum(sizes) == len(codebook[0]):
            ends = list(itertools.accumulate(sizes))
            spans = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
    return Decoded(
        form + ", a column for each panel" * (len(spans) > 1),
        [
            b"".join(codebook[places[w] - first][span] for w, span in zip(each, spans, strict=True))
            if all(word in places for word in each)
            else None
            for each in words
        ],
    )


def _form(words: Sequence[str], bits: int, says_hex: bool, sizes: Sequence[int]) -> str:
    def mostly(test: Callable[[str], object]) -> bool:
        return sum(1 for word in words if test(word)) > 0.7 * len(words)

    if mostly(re.compile(r"(?i)[!#']?0x").match):
        return "hex"
    if mostly(re.compile(r"(?i)'?0b[01_]{4,}").fullmatch) and not says_hex:
        return "binary"
    if mostly(
        lambda word: (
            len(parts := _tokens(word)) > 3
            and all(len(p.split(".")[0]) <= 2 for p in parts)
            and re.fullmatch(r"[\d.]+", "".join(parts))
        )
    ):
        return "states"
    digits = [bare for word in words if _HEX.fullmatch(bare := _bare(word, "hex"))]
    seen, longest = set("".join(digits).lower()), max(map(len, digits), default=0)
    # So many hex digits would not all be this small.
    telling = sum(map(len, digits)) >= 32
    if seen <= set("01") and longest >= 4 and (telling or not says_hex):
        return "binary" if bits == 1 or longest not in sizes else "states"
    if 1 < bits < 4 and seen <= set("01234567"[: 2**bits]) and longest >= 4 and telling:
        return "states"
    if 2 * len(digits) > len(words) and (says_hex or seen & set("abcdef") or longest > 20):
        return "hex"
    is_numbers = mostly(str.isdecimal)
    raise Undecided(
        f"its patterns are {'plain numbers' if is_numbers else 'names'}. Read them with one of",
        [Choices(form=form) for form in ([NAMES, "decimal", "hex"] if is_numbers else [NAMES])],
        "Names give only the best row. If a file lists those patterns, give it with --codebook",
    )


def _tokens(word: str) -> list[str]:
    return [token for token in _SEPARATORS.split(word) if token]


def _bare(word: str, form: str) -> str:
    def bare(part: str) -> str:
        is_digits = form == "hex" and part[:2].lower() == "0b"
        return part if is_digits else _PREFIX.sub("", part)

    return "".join(map(bare, word.split())).replace("_", "")


def _listed(word: str) -> bytes | None:
    tokens = _tokens(word.removeprefix("'"))
    parts = (
        [t.rstrip("0").removesuffix(".") if "." in t else t for t in tokens]
        if len(tokens) > 1
        else list("".join(tokens))
    )
    if not (parts and all(part.isascii() and part.isdecimal() and len(part) < 3 for part in parts)):
        return None
    return bytes(map(int, parts))


def _from_lists(patterns: list[bytes | None], bits: int) -> Decoded:
    low, high = (own(map(own, filter(None, patterns)), default=0) for own in (min, max))
    if low >= 1 and high == 2**bits:
        lowered = [own and bytes(state - 1 for state in own) for own in patterns]
        return Decoded("lists of states, counted from 1", lowered)
    if high >= 2**bits:
        needed = (high - (low >= 1 and high & (high - 1) == 0)).bit_length()
        raise BadInput(
            f"a pattern has state {high}, but {bits}-bit elements end at {2**bits - 1}"
            + f": give --bits {needed}" * (needed <= 4)
        )
    return Decoded("lists of states", patterns)


def _alike(patterns: list[bytes | None]) -> list[bytes | None]:
    lengths = Counter(len(each) for each in patterns if each).most_common(1)
    return [each if each and len(each) == lengths[0][0] else None for each in patterns]
