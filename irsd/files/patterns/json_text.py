"""Reads patterns from JSON: lists of hex words or of states, and objects that name them."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from irsd.errors import BadInput
from irsd.files.patterns.lines import find_words, parse_grid_row, split_tokens
from irsd.files.patterns.states import GridCollector, Named, from_words
from irsd.model.values import quoted
from irsd_drivers.geometry import Geometry


def starts_as_json(text: str) -> bool:
    """Tell whether a text opens with a brace or a square bracket."""
    return text.lstrip().startswith(("{", "["))


def tidy_pasted(text: str) -> str:
    """Drop what people paste or leave around JSON: a code fence, // remarks, and a last comma."""
    text = re.sub(r"(?m)^[ \t]*(```|//).*$", "", text)
    if starts_as_json(text):
        return re.sub(r",(\s*[\]}])", r"\1", text)
    return text


def parse_json(text: str) -> Any:
    """Return the JSON object or list that a text is, or None if it is in another form."""
    if not starts_as_json(text):
        return None
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith("{"):
            raise BadInput(f"it is not valid JSON: {error}") from error
        return None  # a grid in brackets, or a line that starts with its label


def from_json(document: Any, panels: Sequence[Geometry]) -> Iterator[Named]:
    """Yield each pattern of a document, depth first. A list of numbers is a row of a grid."""
    grid = GridCollector(panels)
    waiting = [(document, "")]  # items with their names, the next one last
    while waiting:
        item, name = waiting.pop()
        if isinstance(item, dict):
            waiting.append(_content_and_name(item))
        elif isinstance(item, str):
            words = find_words(split_tokens(item), panels) or [item]
            yield Named(from_words(words, panels), name)
        elif not isinstance(item, list):
            raise BadInput(f"{quoted(item)} is not a pattern")
        elif item and all(isinstance(state, int | float) for state in item):
            tokens = [str(int(state) if isinstance(state, bool) else state) for state in item]
            states = grid.add(parse_grid_row(tokens, panels))
            if states is not None:
                yield Named(states, name)
        elif _is_word_for_each_panel(item, panels):
            waiting.append((" ".join(item), name))
        else:
            waiting.extend((child, name) for child in reversed(item))
    grid.finish()


def _content_and_name(item: dict[str, Any]) -> tuple[Any, str]:
    """Return the value that holds an object's patterns, and their name."""
    fields = {key.strip().lower(): value for key, value in item.items()}
    if "patterns" in fields:
        return fields["patterns"], ""  # a name here is the whole list's
    name = ""
    for key in ("name", "label", "id"):
        if isinstance(fields.get(key), str | int | float):
            name = str(fields[key]).strip()
            break
    for key in ("hex", "states", "pattern", "grid"):
        if key in fields:
            return fields[key], name
    raise BadInput(f"no key 'patterns', 'hex' or 'states' is among {quoted(list(item))}")


def _is_word_for_each_panel(items: list[Any], panels: Sequence[Geometry]) -> bool:
    if len(panels) < 2 or len(items) != len(panels):
        return False
    for item, panel in zip(items, panels, strict=True):
        if not isinstance(item, str):
            return False
        words = find_words(split_tokens(item), panels)
        if len(words) != 1 or len(words[0]) != panel.hex_digits:
            return False
    return True
