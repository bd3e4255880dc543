"""Reads patterns from lines of text: hex words, strings of bits, and grids of states."""

import re
from collections.abc import Callable, Iterator, Sequence

from irsd.errors import BadInput
from irsd.files.common.tables import parse_number
from irsd.files.patterns.states import (
    BARE_WORD,
    PREFIXED_WORD,
    GridCollector,
    Named,
    from_bits,
    from_words,
)
from irsd.model.values import Ints, quoted
from irsd_drivers.geometry import Geometry

COMMENT = re.compile(r"\s*(#(?!0x)|%|//)", re.IGNORECASE)  # at the start of a line
_REMARK = re.compile(r"\s#\s")  # after a pattern
_TOKEN = re.compile(r"""[^\s,;|"'\[\]]+""")
_BITS = re.compile("(0b)?[01]{8,}")
_DAMAGED_WORD = re.compile(r"[0-9a-f]{12}", re.IGNORECASE)  # too many digits for a label
_AROUND_LABEL = " \t,;|\"'[]:=#"  # punctuation that is no part of a name


def from_lines(text: str, panels: Sequence[Geometry]) -> Iterator[Named]:
    """Yield each pattern. Its name is the rest of its line, or for a grid the title above it."""
    grid = GridCollector(panels)
    title = ""
    for number, whole_line in enumerate(text.split("\n"), 1):
        line, remark = _split_remark(whole_line)
        if COMMENT.match(line):
            continue
        tokens = split_tokens(line)
        try:
            pattern = _one_line_pattern(line, remark, tokens, panels)
            if pattern is not None:
                yield pattern
                continue
            row = parse_grid_row(tokens, panels)
            if row:
                states = grid.add(row)
                if states is not None:
                    yield Named(states, title)
                    title = ""
            elif tokens and not grid.rows:
                title = line.strip(_AROUND_LABEL)
        except BadInput as error:
            raise BadInput(f"line {number}: {error}") from error
    grid.finish()


def split_tokens(line: str) -> list[str]:
    """Split a line at spaces, commas, semicolons, bars, quotes and square brackets."""
    return _TOKEN.findall(line)


def find_words(tokens: list[str], panels: Sequence[Geometry]) -> list[str]:
    """Return the hex words among a line's tokens, with no 0x. The other tokens are a label."""
    prefixed = [match[1] for match in map(PREFIXED_WORD.fullmatch, tokens) if match]
    if prefixed:
        return prefixed
    # A shorter word with no 0x could be a state or a label.
    lengths = {panel.hex_digits for panel in panels if panel.hex_digits > 2}
    words = [token for token in tokens if len(token) in lengths and BARE_WORD.fullmatch(token)]
    if not words:
        return []
    for panel in panels:
        has_length_of_row = len(tokens) == 1 and len(tokens[0]) in (panel.cols, panel.elements)
        if has_length_of_row and panel.bits < 4 and max(words[0]) < str(2**panel.bits):
            raise BadInput(f"{words[0]} could be hex or a row of states: add 0x, or spaces")
    numbers = [token for token in tokens if token not in words and parse_number(token) is not None]
    if len(numbers) > 1 and all(word.isdecimal() and len(word) < 12 for word in words):
        raise BadInput(f"{words[0]} could be a pattern, or a number like those beside it: add 0x")
    return words


def parse_grid_row(tokens: list[str], panels: Sequence[Geometry]) -> list[int]:
    """Return a line's states, or an empty list if it is a title."""
    if len(tokens) == 1 and _is_row_with_no_spaces(tokens[0], panels):
        tokens = list(tokens[0])
    states = []
    for value in map(parse_number, tokens):
        if value is not None and value.is_integer() and abs(value) < 1e6:
            states.append(int(value))
    if len(states) == len(tokens):
        return states
    is_mostly_states = 2 * len(states) > len(tokens)
    if is_mostly_states or any(_DAMAGED_WORD.search(token) for token in tokens):
        digits = [panel.hex_digits for panel in panels]
        raise BadInput(
            f"{quoted(' '.join(tokens))} is neither a row of states "
            f"nor hex words of {digits} digits"
        )
    return []


def _is_row_with_no_spaces(token: str, panels: Sequence[Geometry]) -> bool:
    widths = [panel.cols for panel in panels]
    elements = sum(panel.elements for panel in panels)
    return token.isdecimal() and len(token) > 1 and len(token) in (*widths, sum(widths), elements)


def _split_remark(line: str) -> tuple[str, str]:
    """Split "0xF00A # name" at its mark. Other lines stay whole: a pattern may follow the mark."""
    before, *after = _REMARK.split(line, maxsplit=1)
    if after and any(map(PREFIXED_WORD.fullmatch, split_tokens(before))):
        return before, after[0]
    return line, ""


def _one_line_pattern(
    line: str, remark: str, tokens: list[str], panels: Sequence[Geometry]
) -> Named | None:
    """Return the pattern of a line that has a string of bits, or hex words."""
    states = _from_bit_string(tokens, panels)
    if states is not None:
        return Named(states, _label(line, _BITS.fullmatch))
    words = find_words(tokens, panels)
    if not words:
        return None
    label = _label(line, lambda token: token in words or PREFIXED_WORD.fullmatch(token))
    return Named(from_words(words, panels), label or remark.strip())


def _from_bit_string(tokens: list[str], panels: Sequence[Geometry]) -> Ints | None:
    """Return the states of a string of all the bits, or of one for each panel."""
    sizes = [panel.elements * panel.bits for panel in panels]
    strings = [token.removeprefix("0b") for token in tokens if _BITS.fullmatch(token)]
    if list(map(len, strings)) not in (sizes, [sum(sizes)]):
        return None
    if any(map(PREFIXED_WORD.fullmatch, tokens)):
        return None
    return from_bits("".join(strings), panels)


def _label(line: str, is_pattern: Callable[[str], object]) -> str:
    """Return what a line holds beside its pattern."""
    rest = _TOKEN.sub(lambda token: "" if is_pattern(token[0]) else token[0], line)
    return " ".join(rest.strip(_AROUND_LABEL).split())
