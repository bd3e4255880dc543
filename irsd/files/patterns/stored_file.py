"""A file of patterns as a list to choose from, and to add to."""

import json
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.foreign import holds_arrays
from irsd.files.common.saving import replacing
from irsd.files.common.text import encoding_of, read_start, read_text
from irsd.files.patterns.arrays import from_bits
from irsd.files.patterns.pattern_file import (
    COMMENT,
    about,
    as_words,
    is_spelled,
    parse_named,
    read_named,
)
from irsd.model.stored import StoredPatterns, check_count, picked
from irsd.model.values import Ints, quoted
from irsd_drivers.geometry import Geometry

FIRST_LINE = "# irsd patterns 1"
MAX_NAME = 64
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
    """Return the states [N] that `source` spells out, or of one pattern in the file it names."""
    path = base / source
    is_file = not is_spelled(source) or (len(source) < 256 and path.is_file())
    if is_file and not os.path.exists(path):  # noqa: PTH110, as this takes any text
        raise BadInput(
            f"cannot read {path}: there is no such file. A pattern is a file, or hex words such "
            "as 0xFF00…"
        )
    with about(path if is_file else "the pattern"):
        patterns = read_named(path, panels) if is_file else parse_named(source, panels)
        place = picked([name for _, name in patterns], pick)
    states, name = patterns[place]
    if is_file:
        which = f"pattern {place + 1} of {len(patterns)}" + f", {quoted(name)}," * bool(name)
        say(f"{path}: {which} is {as_words(states, panels)[:300]}")
    return states


def read_names(path: Path) -> list[str] | None:
    """Return a file's lines, or its JSON list of texts, if it holds nothing like a pattern."""
    if holds_arrays(read_start(path)):
        return None
    text = read_text(path, only_numbers_matter=True)
    names = [line.strip() for line in text.split("\n") if line.strip() and not COMMENT.match(line)]
    if re.match(r'\s*\[\s*"', text):
        try:
            names = json.loads(text)
        except (ValueError, RecursionError):
            return None
    is_plain = all(
        isinstance(name, str) and len(name) <= 4 * MAX_NAME and not _OF_PATTERN.search(name)
        for name in names
    )
    if not names or not is_plain or any(re.search("[\\[\\]]$", name) for name in names):
        return None
    read_text(path)  # a board would not know a name that was read in the wrong code page
    return names


def read_stored(path: Path, panels: Sequence[Geometry], may_be_names: bool) -> StoredPatterns:
    with about(path):
        try:
            patterns = read_named(path, panels)
        except BadInput as error:
            if not path.is_file() or (names := read_names(path)) is None:
                raise
            if not may_be_names:
                raise BadInput(
                    f"{error}. A list of names alone needs {{name}} or {{index}} in every command"
                ) from error
            return _of_names(names, panels)
        check_count(len(patterns), len(patterns[0].states))
        return StoredPatterns([own.states for own in patterns], [own.name for own in patterns])


def _of_names(names: list[str], panels: Sequence[Geometry]) -> StoredPatterns:
    check_count(len(names), sum(panel.elements for panel in panels))
    sizes = [panel.elements * panel.bits for panel in panels]
    if len(names) >= 2 ** min(*sizes, 32):
        raise BadInput(f"a panel of {min(sizes)} bits cannot have {len(names)} different beams")
    spelled = ("".join(f"{place:0{size}b}" for size in sizes) for place in range(1, len(names) + 1))
    return StoredPatterns(
        [from_bits(bits, panels).astype(np.uint8) for bits in spelled], names, False
    )


def add_pattern(path: Path, states: Ints, name: str, panels: Sequence[Geometry]) -> int:
    """Add a pattern to a file of text or JSON, and return its number. A refusal changes nothing."""
    if name != name.strip() or not name.isprintable() or len(name) > MAX_NAME:
        raise BadInput(
            f"a name is up to {MAX_NAME} printable characters, with no space at its ends"
        )
    data = path.read_bytes() if path.is_file() and read_start(path) else b""
    if holds_arrays(data) or path.suffix.lower() in (".mat", ".npz", ".npy"):
        raise BadInput(f"{path} is a file of arrays: save to text, such as patterns.txt")
    text = read_text(path, only_numbers_matter=True) if data else ""
    is_empty = all(COMMENT.match(line) or line.strip() in ("", "[]") for line in text.split("\n"))
    known = [] if is_empty else read_named(path, panels)
    if name and name in (names := [own.name for own in known]):
        raise BadInput(f"{path} has {quoted(name)} already, as pattern {names.index(name) + 1}")
    words = as_words(states, panels)
    if text.lstrip().startswith(("{", "[")) or (not text and path.suffix.lower() == ".json"):
        data = _in_json(text or "[]", {"name": name, "hex": words})
    else:
        start = FIRST_LINE + "\n" if not text else "\n" * (not text.endswith("\n"))
        line = start + words + f"  # {name}" * bool(name) + "\n"
        encoding = encoding_of(data, with_byte_order=True)
        data += line.replace("\n", "\r\n" if "\r".encode(encoding) in data else "\n").encode(
            encoding
        )

    def check(draft: Path) -> None:
        try:
            found = [(own.states.tolist(), own.name) for own in read_named(draft, panels)]
        except BadInput:
            found = []
        if found != [(own.tolist(), label) for own, label in [*known, (states, name)]]:
            raise BadInput(f"{path} would not read back the same with that: save to a new file")

    with replacing(path.resolve(), check) as file:
        file.write(data)
    return len(known) + 1


def _in_json(text: str, entry: dict[str, str]) -> bytes:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        return b""
    fields = document.items() if isinstance(document, dict) else [("patterns", document)]
    for key, listed in fields:
        if key.strip().lower() == "patterns" and isinstance(listed, list):
            listed.append(entry)
    return (json.dumps(document, indent=1) + "\n").encode()
