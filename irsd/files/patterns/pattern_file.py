"""Patterns as labs write them: hex words, JSON lists, and grids of states."""

import contextlib
import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.foreign import holds_arrays
from irsd.files.common.tables import parse_number
from irsd.files.common.text import read_start, read_text
from irsd.files.patterns.arrays import from_arrays, from_bits, from_c_arrays, from_zero
from irsd.files.patterns.exported import from_export
from irsd.model.codebook import check_states
from irsd.model.pattern import side_by_side
from irsd.model.values import Ints, quoted
from irsd_drivers import packing
from irsd_drivers.geometry import Geometry

log = logging.getLogger(__name__)

_PREFIXED = re.compile(r"(?:[!#]?0x|!)(\w*)", re.IGNORECASE)
_HEX = re.compile(r"[0-9a-f]+", re.IGNORECASE)
_BITS = re.compile("(0b)?[01]{8,}")
_DAMAGED_WORD = re.compile(r"[0-9a-f]{12}", re.IGNORECASE)
_SEPARATORS = re.compile(r"""[\s,;|"'\[\]]+""")
COMMENT = re.compile(r"\s*(#(?!0x)|%|//)", re.IGNORECASE)
_REMARK = re.compile(r"\s#\s")
_AROUND_LABEL = " \t,;|\"'[]:=#"


class Named(NamedTuple):
    states: Ints
    name: str = ""


def _states_from_hex(word: str, elements: int, bits: int) -> Ints:
    """Return `packing.from_hex` of a user's word, as states [N]."""
    try:
        return np.array(list(packing.from_hex(word, elements, bits)))
    except ValueError as error:
        raise BadInput(f"{quoted(word)}: {error}") from error


def as_words(states: Ints, panels: Sequence[Geometry]) -> str:
    """Return a hex word for each panel, as `irsd set` takes them."""
    parts = np.split(states.astype(np.uint8), np.cumsum([panel.elements for panel in panels])[:-1])
    pairs = zip(parts, panels, strict=True)
    return " ".join("0x" + packing.to_hex(part.tobytes(), p.bits).upper() for part, p in pairs)


def is_spelled(source: str) -> bool:
    """Tell whether a text is hex words, and not a file's name."""
    return bool(_PREFIXED.match(source)) or all(_HEX.fullmatch(word) for word in _tokens(source))


def read_patterns(path: Path, panels: Sequence[Geometry]) -> list[Ints]:
    return [own.states for own in read_named(path, panels)]


def read_named(path: Path, panels: Sequence[Geometry]) -> list[Named]:
    """Return every pattern in a file of text or of arrays."""
    with about(path):
        if path.is_file() and holds_arrays(read_start(path)):
            return _checked(map(Named, from_arrays(path, panels)), panels)
        return parse_named(read_text(path, only_numbers_matter=True), panels)


def read_codebook(path: Path, surfaces: Sequence[Sequence[Geometry]], bits: int) -> list[Named]:
    """Return the patterns for the first surface that they fit. With none, the file tells."""
    failures = []
    for panels in surfaces or _own_surfaces(path, bits):
        try:
            return read_named(path, panels)
        except BadInput as error:
            failures.append(error)
    raise (
        failures[0]
        if failures
        else BadInput(f"{path} has no hex words that show its size: give the config with -c")
    )


def _own_surfaces(path: Path, bits: int) -> list[list[Geometry]]:
    if holds_arrays(read_start(path)):
        return []
    lines = read_text(path, only_numbers_matter=True).split("\n")
    found = (
        [
            m[1]
            for token in _tokens(line)
            if (m := _PREFIXED.fullmatch(token) or re.fullmatch("([0-9a-fA-F]{4,})", token))
        ]
        for line in lines
        if not COMMENT.match(line)
    )
    words = next(filter(None, found), [])
    sizes = [[len(word) * 4 // bits for word in words], [len(word) // bits for word in words[-1:]]]
    is_binary = bool(words) and len(words[-1]) >= 16 and set(words[-1]) == set("01")
    return [
        [Geometry(1, size, bits) for size in each]
        for each in sizes[:: -1 if is_binary else 1]
        if each and all(each)
    ]


@contextlib.contextmanager
def about(name: object) -> Iterator[None]:
    try:
        yield
    except BadInput as error:
        raise BadInput(str(error) if str(name) in str(error) else f"{name}: {error}") from error


def parse_named(text: str, panels: Sequence[Geometry]) -> list[Named]:
    """Return every pattern in a text, each as states [N] in reading order."""
    if (listed := from_export(text) or from_c_arrays(text, panels)) is not None:
        return _checked(map(Named, listed), panels)
    # JSON as people paste and edit it: in a fence, under remarks, or with a last comma.
    text = re.sub(r"(?m)^[ \t]*(```|//).*$", "", text)
    text = re.sub(r",(\s*[\]}])", r"\1", text) if text.lstrip().startswith(("{", "[")) else text
    try:
        document = json.loads(text) if text.lstrip().startswith(("{", "[")) else None
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith("{"):
            raise BadInput(f"it is not valid JSON: {error}") from error
        document = None  # a grid in brackets, or a line that starts with its label
    found = _from_lines(text, panels) if document is None else _from_json(document, panels)
    return _checked(found, panels)


def _checked(found: Iterable[Named], panels: Sequence[Geometry]) -> list[Named]:
    counts = np.concatenate([np.full(panel.elements, 2**panel.bits) for panel in panels])
    found = list(found)
    if found and all(own.states.shape == counts.shape and own.states.all() for own in found):
        lowered, is_from_one = from_zero(np.array([own.states for own in found]), counts)
        if is_from_one:
            log.info("the states are counted from 1, as in MATLAB, so each is taken 1 lower")
        found = [own._replace(states=row) for own, row in zip(found, lowered, strict=True)]
    patterns = [
        Named(check_states(f"pattern {number}", states, counts, len(counts)), name)
        for number, (states, name) in enumerate(found, 1)
    ]
    if not patterns:
        raise BadInput("it holds no pattern")
    return patterns


def _tokens(line: str) -> list[str]:
    return [token for token in _SEPARATORS.split(line) if token]


def _label(line: str, is_pattern: Callable[[str], object]) -> str:
    """Return what else a line holds."""
    rest = re.sub(r"""[^\s,;|"'\[\]]+""", lambda token: token[0] * (not is_pattern(token[0])), line)
    return " ".join(rest.strip(_AROUND_LABEL).split())


def _from_lines(text: str, panels: Sequence[Geometry]) -> Iterator[Named]:
    """A grid's name is its title."""
    grid, title = list[list[int]](), ""
    for number, whole in enumerate(text.split("\n"), 1):
        line, remark = [*_REMARK.split(whole, maxsplit=1), ""][:2]
        if not any(map(_PREFIXED.fullmatch, _tokens(line))):  # the pattern may follow the mark
            line, remark = whole, ""
        tokens = [] if COMMENT.match(line) else _tokens(line)
        try:
            if (states := _from_bits(tokens, panels)) is not None:
                yield Named(states, _label(line, _BITS.fullmatch))
            elif words := _words(tokens, panels):
                label = _label(line, lambda token: token in words or _PREFIXED.fullmatch(token))
                yield Named(_from_words(words, panels), label or remark.strip())
            elif row := _grid_row(tokens, panels):
                grid.append(row)
                if (states := _from_grid(grid, panels)) is not None:
                    yield Named(states, title)
                    grid, title = [], ""
            elif tokens and not grid:
                title = line.strip(_AROUND_LABEL)
        except BadInput as error:
            raise BadInput(f"line {number}: {error}") from error
    if grid:
        raise _misshapen(grid, panels)


def _from_bits(tokens: list[str], panels: Sequence[Geometry]) -> Ints | None:
    """Return the states of a string of all the bits, whatever numbers stand beside it."""
    sizes = [panel.elements * panel.bits for panel in panels]
    runs = [t.removeprefix("0b") for t in tokens if _BITS.fullmatch(t)]
    if [len(run) for run in runs] not in (sizes, [sum(sizes)]) or any(
        map(_PREFIXED.fullmatch, tokens)
    ):
        return None
    return from_bits("".join(runs), panels)


def _words(tokens: list[str], panels: Sequence[Geometry]) -> list[str]:
    """Return a line's hex words. Whatever else it holds is a label."""
    if prefixed := [match[1] for token in tokens if (match := _PREFIXED.fullmatch(token))]:
        return prefixed
    # A shorter word with no 0x could be a state or a label.
    lengths = {panel.hex_digits for panel in panels if panel.hex_digits > 2}
    bare = [token for token in tokens if len(token) in lengths and _HEX.fullmatch(token)]
    for panel in panels:
        could_be_row = len(tokens) == 1 and len(tokens[0]) in (panel.cols, panel.elements)
        if bare and could_be_row and panel.bits < 4 and max(bare[0]) < str(2**panel.bits):
            raise BadInput(f"{bare[0]} could be hex or a row of states: add 0x, or spaces")
    numbers = [token for token in tokens if token not in bare and parse_number(token) is not None]
    if bare and len(numbers) > 1 and all(word.isdecimal() and len(word) < 12 for word in bare):
        raise BadInput(f"{bare[0]} could be a pattern, or a number like those beside it: add 0x")
    return bare


def _from_words(words: list[str], panels: Sequence[Geometry]) -> Ints:
    expected = [panel.hex_digits for panel in panels]
    if len(words) == 1 and len(words[0]) == sum(expected):
        ends = np.cumsum(expected)
        words = [words[0][end - size : end] for end, size in zip(ends, expected, strict=True)]
    if (lengths := [len(word) for word in words]) != expected:
        wanted, found = (" + ".join(map(str, sizes)) for sizes in (expected, lengths))
        raise BadInput(f"expected a hex word for each panel, of {wanted} digits, not {found}")
    return np.concatenate(
        [_states_from_hex(word, p.elements, p.bits) for word, p in zip(words, panels, strict=True)]
    )


def _grid_row(tokens: list[str], panels: Sequence[Geometry]) -> list[int]:
    """Return a line's states, or nothing if it is a title."""
    if len(tokens) == 1 and tokens[0].isdecimal() and len(tokens[0]) in _row_lengths(panels) - {1}:
        tokens = list(tokens[0])
    values = [parse_number(token) for token in tokens]
    states = [int(v) for v in values if v is not None and v.is_integer() and abs(v) < 1e6]
    if len(states) == len(tokens):
        return states
    if 2 * len(states) > len(tokens) or any(_DAMAGED_WORD.search(token) for token in tokens):
        digits = [panel.hex_digits for panel in panels]
        raise BadInput(
            f"{quoted(' '.join(tokens))} is neither a row of states "
            f"nor hex words of {digits} digits"
        )
    return []


def _row_lengths(panels: Sequence[Geometry]) -> set[int]:
    across = sum(panel.cols for panel in panels)
    return {across, sum(panel.elements for panel in panels), *(panel.cols for panel in panels)}


def _from_grid(grid: list[list[int]], panels: Sequence[Geometry]) -> Ints | None:
    """Return the states of a complete grid: flat, panel under panel, or side by side."""
    size = sum(panel.elements for panel in panels)
    if sum(map(len, grid)) < size:
        return None
    lengths = [len(row) for row in grid]
    stacked = [panel.cols for panel in panels for _ in range(panel.rows)]
    if lengths in ([size], [1] * size, [panel.elements for panel in panels], stacked):
        return np.concatenate(grid)
    shapes = [(panel.rows, panel.cols) for panel in panels]
    if len(set(lengths)) > 1 or (states := side_by_side(np.array(grid), shapes)) is None:
        raise _misshapen(grid, panels)
    return states


def _misshapen(grid: list[list[int]], panels: Sequence[Geometry]) -> BadInput:
    shapes = " and ".join(f"{panel.rows} × {panel.cols}" for panel in panels)
    widths = sorted({len(row) for row in grid})
    return BadInput(f"a grid of {len(grid)} rows with {widths} states does not fit {shapes}")


def _from_json(document: Any, panels: Sequence[Geometry]) -> Iterator[Named]:
    """Walk to the patterns. A list of states or of rows is one, or several in a row."""
    grid: list[list[int]] = []
    waiting = [(document, "")]
    while waiting:
        item, name = waiting.pop()
        if isinstance(item, dict):
            waiting.append(_json_fields(item))
        elif isinstance(item, str):
            yield Named(_from_words(_words(_tokens(item), panels) or [item], panels), name)
        elif not isinstance(item, list):
            raise BadInput(f"{quoted(item)} is not a pattern")
        elif item and all(isinstance(state, int | float) for state in item):
            grid.append(_grid_row([str(state + 0) for state in item], panels))
            if (states := _from_grid(grid, panels)) is not None:
                yield Named(states, name)
                grid = []
        elif _is_word_for_each_panel(item, panels):
            waiting.append((" ".join(item), name))
        else:
            waiting.extend((each, name) for each in reversed(item))
    if grid:
        raise _misshapen(grid, panels)


def _json_fields(item: dict[str, Any]) -> tuple[Any, str]:
    """Return what holds its patterns, and their name."""
    fields = {key.strip().lower(): value for key, value in item.items()}
    names = [fields.get(key) for key in ("name", "label", "id")]
    name = next((str(own).strip() for own in names if isinstance(own, str | int | float)), "")
    for key in ("patterns", "hex", "states", "pattern", "grid"):
        if key in fields:
            return fields[key], name * (key != "patterns")
    raise BadInput(f"no key 'patterns', 'hex' or 'states' is among {quoted(list(item))}")


def _is_word_for_each_panel(item: list[Any], panels: Sequence[Geometry]) -> bool:
    return len(item) == len(panels) > 1 and all(
        isinstance(word, str)
        and [len(found) for found in _words(_tokens(word), panels)] == [panel.hex_digits]
        for word, panel in zip(item, panels, strict=True)
    )
