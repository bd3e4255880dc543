"""Patterns as labs write them: hex words, JSON lists, and grids of states."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from drivers import packing
from drivers.geometry import Geometry
from irsd.errors import BadInput
from irsd.files.tables import parse_number
from irsd.files.text import read_text
from irsd.model.codebook import check_states
from irsd.model.values import Ints, quoted

_PREFIXED = re.compile(r"(?:[!#]?0x|!)(\w*)", re.IGNORECASE)
_HEX = re.compile(r"[0-9a-f]+", re.IGNORECASE)
_DAMAGED_WORD = re.compile(r"[0-9a-f]{12}", re.IGNORECASE)
_SEPARATORS = re.compile(r"""[\s,;|"'\[\]]+""")
_COMMENT = re.compile(r"\s*(#(?!0x)|%|//)", re.IGNORECASE)


def states_from_hex(word: str, elements: int, bits: int) -> Ints:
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


def read_pattern(source: str, panels: Sequence[Geometry], pick: int | None, base: Path) -> Ints:
    """Return the states [N] that `source` spells out, or of one pattern in the file it names."""
    path = base / source
    spelled = _PREFIXED.match(source) or all(_HEX.fullmatch(word) for word in _tokens(source))
    is_file = not spelled or (len(source) < 256 and path.is_file())
    try:
        text = read_text(path, only_numbers_matter=True) if is_file else source
    except ValueError as error:
        raise BadInput(f"{error}. A pattern is a file, or hex words such as 0xFF00…") from error
    try:
        patterns = parse_patterns(text, panels)
        if pick is None and len(patterns) > 1:
            raise BadInput(f"it holds {len(patterns)} patterns: choose one with --pick N")
        if pick is not None and not 1 <= pick <= len(patterns):
            raise BadInput(f"--pick {pick} is not among its patterns, 1 to {len(patterns)}")
    except ValueError as error:
        raise BadInput(f"{path if is_file else 'the pattern'}: {error}") from error
    return patterns[(pick or 1) - 1]


def parse_patterns(text: str, panels: Sequence[Geometry]) -> list[Ints]:
    """Return every pattern in a text, each as states [N] in reading order."""
    try:
        document = json.loads(text) if text.lstrip().startswith(("{", "[")) else None
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith("{"):
            raise BadInput(f"it is not valid JSON: {error}") from error
        document = None  # a grid in brackets, or a line that starts with its label
    found = _from_lines(text, panels) if document is None else _from_json(document, panels)
    counts = np.concatenate([np.full(panel.elements, 2**panel.bits) for panel in panels])
    patterns = [
        check_states(f"pattern {number}", states, counts, len(counts))
        for number, states in enumerate(found, 1)
    ]
    if not patterns:
        raise BadInput("it holds no pattern")
    return patterns


def _tokens(line: str) -> list[str]:
    return [token for token in _SEPARATORS.split(line) if token]


def _from_lines(text: str, panels: Sequence[Geometry]) -> Iterator[Ints]:
    grid: list[list[int]] = []
    for number, line in enumerate(text.split("\n"), 1):
        tokens = [] if _COMMENT.match(line) else _tokens(line)
        try:
            if words := _words(tokens, panels):
                yield _from_words(words, panels)
            elif row := _grid_row(tokens, panels):
                grid.append(row)
                if (states := _from_grid(grid, panels)) is not None:
                    yield states
                    grid = []
        except ValueError as error:
            raise BadInput(f"line {number}: {error}") from error
    if grid:
        raise _misshapen(grid, panels)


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
        [states_from_hex(word, p.elements, p.bits) for word, p in zip(words, panels, strict=True)]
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
    ends = np.cumsum([panel.cols for panel in panels])
    if all(lengths == [ends[-1]] * panel.rows for panel in panels):
        return np.concatenate([part.ravel() for part in np.split(np.array(grid), ends[:-1], 1)])
    raise _misshapen(grid, panels)


def _misshapen(grid: list[list[int]], panels: Sequence[Geometry]) -> BadInput:
    shapes = " and ".join(f"{panel.rows} × {panel.cols}" for panel in panels)
    widths = sorted({len(row) for row in grid})
    return BadInput(f"a grid of {len(grid)} rows with {widths} states does not fit {shapes}")


def _from_json(document: Any, panels: Sequence[Geometry]) -> Iterator[Ints]:
    """Walk to the patterns. A list of states or of rows is one, or several in a row."""
    grid: list[list[int]] = []
    waiting = [document]
    while waiting:
        item = waiting.pop()
        if isinstance(item, dict):
            waiting.append(_json_field(item))
        elif isinstance(item, str):
            yield _from_words(_words(_tokens(item), panels) or [item], panels)
        elif not isinstance(item, list):
            raise BadInput(f"{quoted(item)} is not a pattern")
        elif item and all(isinstance(state, int | float) for state in item):
            grid.append(_grid_row([str(state + 0) for state in item], panels))
            if (states := _from_grid(grid, panels)) is not None:
                yield states
                grid = []
        elif _is_word_for_each_panel(item, panels):
            waiting.append(" ".join(item))
        else:
            waiting.extend(reversed(item))
    if grid:
        raise _misshapen(grid, panels)


def _json_field(item: dict[str, Any]) -> Any:
    fields = {key.strip().lower(): value for key, value in item.items()}
    for key in ("patterns", "hex", "states", "pattern", "grid"):
        if key in fields:
            return fields[key]
    raise BadInput(f"no key 'patterns', 'hex' or 'states' is among {quoted(list(item))}")


def _is_word_for_each_panel(item: list[Any], panels: Sequence[Geometry]) -> bool:
    return len(item) == len(panels) > 1 and all(
        isinstance(word, str)
        and [len(found) for found in _words(_tokens(word), panels)] == [panel.hex_digits]
        for word, panel in zip(item, panels, strict=True)
    )
