"""Reads a file of patterns in any form that labs write, by handing it to that form's reader."""

import contextlib
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.foreign import holds_arrays
from irsd.files.common.text import read_start, read_text
from irsd.files.patterns.arrays import from_arrays
from irsd.files.patterns.c_source import from_c_arrays
from irsd.files.patterns.exported import from_export
from irsd.files.patterns.json_text import from_json, parse_json, tidy_pasted
from irsd.files.patterns.lines import COMMENT, from_lines, split_tokens
from irsd.files.patterns.states import BARE_WORD, PREFIXED_WORD, Named, are_counted_from_one
from irsd.model.codebook import check_states
from irsd.model.values import Ints
from irsd_drivers.geometry import Geometry

log = logging.getLogger(__name__)

_LONG_BARE_WORD = re.compile("([0-9a-fA-F]{4,})")


def is_spelled(source: str) -> bool:
    """Tell whether a text is hex words, and not a file's name."""
    return bool(PREFIXED_WORD.match(source)) or all(map(BARE_WORD.fullmatch, split_tokens(source)))


def read_patterns(path: Path, panels: Sequence[Geometry]) -> list[Ints]:
    """Return the states [N] of every pattern in a file."""
    return [pattern.states for pattern in read_named(path, panels)]


def read_named(path: Path, panels: Sequence[Geometry]) -> list[Named]:
    """Return every pattern in a file of text or of arrays, with its name."""
    with naming(path):
        if path.is_file() and holds_arrays(read_start(path)):
            return _checked(map(Named, from_arrays(path, panels)), panels)
        return parse_named(read_text(path), panels)


def parse_named(text: str, panels: Sequence[Geometry]) -> list[Named]:
    """Return every pattern in a text, with its name."""
    unnamed = from_export(text) or from_c_arrays(text, panels)
    if unnamed is not None:
        return _checked(map(Named, unnamed), panels)
    text = tidy_pasted(text)
    document = parse_json(text)
    if document is None:
        return _checked(from_lines(text, panels), panels)
    return _checked(from_json(document, panels), panels)


def read_codebook(path: Path, surfaces: Sequence[Sequence[Geometry]], bits: int) -> list[Named]:
    """Return a file's patterns, read for the first of the `surfaces` that they fit.

    If none is given, the length of the file's words gives the size, at `bits` bits an element.
    """
    failures = []
    for panels in surfaces or _guess_surfaces(path, bits):
        try:
            return read_named(path, panels)
        except BadInput as error:
            failures.append(error)
    if failures:
        raise failures[0]
    raise BadInput(f"{path} has no hex words that show its size: give the config with -c")


@contextlib.contextmanager
def naming(subject: object) -> Iterator[None]:
    """Put `subject` before the text of any refusal that does not name it yet."""
    try:
        yield
    except BadInput as error:
        text = str(error)
        if str(subject) not in text:
            text = f"{subject}: {text}"
        raise BadInput(text) from error


def _guess_surfaces(path: Path, bits: int) -> list[list[Geometry]]:
    """Return the surfaces that a file's first words fit as hex or as bits, the likelier first."""
    if holds_arrays(read_start(path)):
        return []
    words = _first_words(read_text(path))
    if not words:
        return []
    sizes_if_hex = [len(word) * 4 // bits for word in words]
    sizes_if_binary = [len(words[-1]) // bits]
    guesses = [sizes_if_hex, sizes_if_binary]
    if len(words[-1]) >= 16 and set(words[-1]) == set("01"):
        guesses.reverse()
    surfaces = []
    for sizes in guesses:
        if all(sizes):
            surfaces.append([Geometry(1, size, bits) for size in sizes])
    return surfaces


def _first_words(text: str) -> list[str]:
    """Return the digits of each hex word in the first line that has any."""
    for line in text.split("\n"):
        if COMMENT.match(line):
            continue
        words = []
        for token in split_tokens(line):
            match = PREFIXED_WORD.fullmatch(token) or _LONG_BARE_WORD.fullmatch(token)
            if match:
                words.append(match[1])
        if words:
            return words
    return []


def _checked(found: Iterable[Named], panels: Sequence[Geometry]) -> list[Named]:
    """Return the patterns with states from 0, or refuse one that the panels cannot show."""
    counts = np.concatenate([np.full(panel.elements, 2**panel.bits) for panel in panels])
    patterns = list(found)
    if not patterns:
        raise BadInput("it holds no pattern")
    has_no_zero = all(states.shape == counts.shape and states.all() for states, _ in patterns)
    if has_no_zero and are_counted_from_one(np.array([states for states, _ in patterns]), counts):
        log.info("the states are counted from 1, as in MATLAB, so each is taken 1 lower")
        patterns = [Named(states - 1, name) for states, name in patterns]
    return [
        Named(check_states(f"pattern {number}", states, counts, len(counts)), name)
        for number, (states, name) in enumerate(patterns, 1)
    ]
