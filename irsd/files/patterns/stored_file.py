"""Picks one pattern from a file, lists a file's patterns or names, and adds a pattern to it."""

import json
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.foreign import holds_arrays
from irsd.files.common.saving import replacing
from irsd.files.common.text import read_start, read_text
from irsd.files.patterns.json_text import starts_as_json
from irsd.files.patterns.lines import COMMENT
from irsd.files.patterns.pattern_file import is_spelled, naming, parse_named, read_named
from irsd.files.patterns.states import Named, as_words, from_bits
from irsd.model.stored import StoredPatterns, check_count, picked
from irsd.model.values import Ints, quoted
from irsd_drivers.geometry import Geometry

FIRST_LINE = "# irsd patterns 1"  # of a new text file, with the version of its format
MAX_NAME = 64  # characters in the name of a pattern that is added
# What a line of names never has, and a damaged pattern does.
_OF_PATTERN = re.compile(
    r"(?i)0x[0-9a-f]|![0-9a-f]{2}|[0-9a-f]{12}|(\d{1,2}[\s,;|]+){3}\d|[{}]|[,;\t].*[,;\t]"
)


def read_pattern(
    source: str,
    panels: Sequence[Geometry],
    pick: int | str | None,
    base: Path,
    say: Callable[[str], None] = lambda _: None,
) -> Ints:
    """Return the states [N] that `source` spells out, or of one pattern in the file it names.

    `pick` is that pattern's number or name, and `say` is told which was taken.
    """
    path = base / source
    is_file = not is_spelled(source) or (len(source) < 256 and path.is_file())
    if is_file and not os.path.exists(path):  # noqa: PTH110, as this takes any text
        raise BadInput(
            f"cannot read {path}: there is no such file. A pattern is a file, or hex words such "
            "as 0xFF00…"
        )
    with naming(path if is_file else "the pattern"):
        patterns = read_named(path, panels) if is_file else parse_named(source, panels)
        place = picked([name for _, name in patterns], pick)
    states, name = patterns[place]
    if is_file:
        which = f"pattern {place + 1} of {len(patterns)}"
        if name:
            which += f", {quoted(name)},"
        say(f"{path}: {which} is {as_words(states, panels)[:300]}")
    return states


def read_names(path: Path) -> list[str] | None:
    """Return a file's lines, or its JSON list of texts, if it holds nothing like a pattern."""
    if holds_arrays(read_start(path)):
        return None
    text = read_text(path)
    if re.match(r'\s*\[\s*"', text):
        try:
            names: list[str] = json.loads(text)
        except (ValueError, RecursionError):
            return None
    else:
        lines = [line for line in text.split("\n") if not COMMENT.match(line)]
        names = [line.strip() for line in lines if line.strip()]
    if names and all(map(_could_be_name, names)):
        return names
    return None


def _could_be_name(item: object) -> bool:
    if not isinstance(item, str) or len(item) > 4 * MAX_NAME:
        return False
    return not _OF_PATTERN.search(item) and not re.search(r"[\[\]]$", item)


def read_stored(path: Path, panels: Sequence[Geometry], may_be_names: bool) -> StoredPatterns:
    """Return the patterns that a surface is limited to, or the names of a board's own beams."""
    with naming(path):
        try:
            patterns = read_named(path, panels)
        except BadInput as error:
            names = read_names(path) if path.is_file() else None
            if names is None:
                raise
            if not may_be_names:
                raise BadInput(
                    f"{error}. A list of names alone needs {{name}} or {{index}} in every command"
                ) from error
            return _with_stand_in_states(names, panels)
        check_count(len(patterns), len(patterns[0].states))
        return StoredPatterns([states for states, _ in patterns], [name for _, name in patterns])


def _with_stand_in_states(names: list[str], panels: Sequence[Geometry]) -> StoredPatterns:
    """Give each beam whose states are unknown its number from 1, in binary, in their place."""
    check_count(len(names), sum(panel.elements for panel in panels))
    panel_bits = [panel.elements * panel.bits for panel in panels]
    if len(names) >= 2 ** min(*panel_bits, 32):
        raise BadInput(
            f"a panel of {min(panel_bits)} bits cannot have {len(names)} different beams"
        )
    stand_ins = []
    for number in range(1, len(names) + 1):
        bits = "".join(f"{number:0{width}b}" for width in panel_bits)
        stand_ins.append(from_bits(bits, panels).astype(np.uint8))
    return StoredPatterns(stand_ins, names, has_states=False)


def add_pattern(path: Path, states: Ints, name: str, panels: Sequence[Geometry]) -> int:
    """Add a pattern to a file of text or JSON, and return its number. A refusal changes nothing."""
    if name != name.strip() or not name.isprintable() or len(name) > MAX_NAME:
        raise BadInput(
            f"a name is up to {MAX_NAME} printable characters, with no space at its ends"
        )
    data = path.read_bytes() if path.is_file() and read_start(path) else b""
    if holds_arrays(data) or path.suffix.lower() in (".mat", ".npz", ".npy"):
        raise BadInput(f"{path} is a file of arrays: save to text, such as patterns.txt")
    text = read_text(path) if data else ""
    is_empty = all(COMMENT.match(line) or line.strip() in ("", "[]") for line in text.split("\n"))
    known = [] if is_empty else read_named(path, panels)
    names = [pattern.name for pattern in known]
    if name and name in names:
        raise BadInput(f"{path} has {quoted(name)} already, as pattern {names.index(name) + 1}")

    words = as_words(states, panels)
    if starts_as_json(text) or (not text and path.suffix.lower() == ".json"):
        data = _json_with(text or "[]", {"name": name, "hex": words})
    else:
        newline = "\r\n" if b"\r" in data else "\n"
        data += _lines_to_add(text, words, name).replace("\n", newline).encode()

    def check(draft: Path) -> None:
        if not _reads_as(draft, [*known, Named(states, name)], panels):
            raise BadInput(f"{path} would not read back the same with that: save to a new file")

    with replacing(path.resolve(), check) as file:
        file.write(data)
    return len(known) + 1


def _lines_to_add(text: str, words: str, name: str) -> str:
    line = f"{words}  # {name}\n" if name else f"{words}\n"
    if not text:
        return f"{FIRST_LINE}\n{line}"
    if not text.endswith("\n"):
        return f"\n{line}"
    return line


def _reads_as(path: Path, expected: list[Named], panels: Sequence[Geometry]) -> bool:
    try:
        found = read_named(path, panels)
    except BadInput:
        return False
    return len(found) == len(expected) and all(
        read.name == wanted.name and np.array_equal(read.states, wanted.states)
        for read, wanted in zip(found, expected, strict=True)
    )


def _json_with(text: str, entry: dict[str, str]) -> bytes:
    """Return the JSON with one more pattern. If it is not valid, return what fails to read back."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        return b""
    fields = document.items() if isinstance(document, dict) else [("patterns", document)]
    for key, listed in fields:
        if key.strip().lower() == "patterns" and isinstance(listed, list):
            listed.append(entry)
    return (json.dumps(document, indent=1) + "\n").encode()
