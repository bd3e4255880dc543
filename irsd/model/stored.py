"""A list of stored patterns, such as a codebook of beams: the only ones that may be chosen."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model.codebook import Codebook
from irsd.model.values import Complexes, Ints, numeric_array, quoted

MAX_PATTERNS = 10_000  # in one list
MAX_STATES = 2**26  # in one list: its patterns times their elements
MAX_NAMES_SHOWN = 8  # in a message


class StoredLabel(TypedDict):
    """Which of the stored patterns is on."""

    number: int  # from 1
    name: str | None
    has_states: bool


class StoredPatterns:
    """P patterns of N states, `states` [P, N], and a name for each, which may be empty.

    A pattern's *place* is its index in the list, from 0. Without `has_states` only the names are
    known, and a pattern's states just spell its number.
    """

    def __init__(
        self, states: ArrayLike, names: Sequence[str] = (), has_states: bool = True
    ) -> None:
        table = numeric_array("patterns", states)
        if table.ndim != 2 or not table.size or table.dtype.kind not in "iub":
            raise BadInput(
                f"patterns must be whole states [P, N], not {table.dtype} {list(table.shape)}"
            )
        check_count(*table.shape)
        if table.min() < 0 or table.max() > 255:
            raise BadInput("patterns must hold states from 0")
        self.states = table.astype(np.uint8)
        self.has_states = has_states
        self.names = list(names) or [""] * len(table)
        self._reflected: tuple[Codebook, Complexes] | None = None

    def __len__(self) -> int:
        return len(self.states)

    @cached_property
    def _places(self) -> dict[bytes, int]:
        """The first place of each pattern, by the bytes of its states."""
        places: dict[bytes, int] = {}
        for place, states in enumerate(self.states):
            places.setdefault(states.tobytes(), place)
        return places

    @cached_property
    def distinct(self) -> Ints:
        """The places of the patterns that repeat no earlier one."""
        places: Ints = np.array(sorted(self._places.values()))
        return places

    def place(self, states: Ints) -> int | None:
        """Return the first place of a pattern [N], or None if it is not in the list."""
        return self._places.get(states.astype(np.uint8).tobytes())

    def pattern(self, place: int) -> Ints:
        """Return a copy of the states [N] at a place."""
        return np.array(self.states[place], np.int64)

    def label(self, states: Ints) -> StoredLabel | None:
        """Return how decisions and the status name a pattern, or None if it is not stored."""
        place = self.place(states)
        if place is None:
            return None
        return {
            "number": place + 1,
            "name": self.names[place] or None,
            "has_states": self.has_states,
        }

    def reflections(self, codebook: Codebook) -> Complexes:
        """Return the patterns' reflections [P, N] in single precision: real, if the codebook is.

        The result for the last codebook is kept.
        """
        if self._reflected is not None:
            last_codebook, last_table = self._reflected
            if last_codebook is codebook:
                return last_table
        counts = codebook.state_counts(self.states.shape[1])
        is_wrong = (self.states >= counts).any(axis=1)
        if is_wrong.any():
            raise BadInput(f"pattern {is_wrong.argmax() + 1} has a state that the codebook lacks")
        is_real = not codebook.reflections.imag.any()
        table: Any = np.empty(self.states.shape, np.float32 if is_real else np.complex64)
        for row, states in zip(table, self.states, strict=True):
            reflection = codebook.reflection(states)
            row[:] = reflection.real if is_real else reflection
        self._reflected = (codebook, table)
        return self._reflected[1]


def check_count(patterns: int, elements: int) -> None:
    """Refuse a list of patterns that is too large to hold."""
    if patterns > MAX_PATTERNS:
        raise BadInput(f"{patterns} patterns are past the limit of {MAX_PATTERNS}")
    if patterns * elements > MAX_STATES:
        raise BadInput(f"{patterns * elements} states are past the limit of {MAX_STATES}")


def picked(names: Sequence[str], pick: int | str | None) -> int:
    """Return the place that `--pick` means: a number from 1, a name, `name:NAME`, or `last`."""
    if pick is None:
        if len(names) > 1:
            raise BadInput(f"it holds {len(names)} patterns: choose one, as with --pick 1")
        return 0
    text = str(pick).strip()
    is_number = re.fullmatch(r"\+?\d{1,9}", text, re.ASCII)
    if is_number and 1 <= int(text) <= len(names):
        return int(text) - 1
    for wanted in (text, text.removeprefix("name:")):
        place = _place_named(names, wanted)
        if place is not None:
            return place
    if text == "last":
        return len(names) - 1

    shown = text if is_number else quoted(text)
    message = f"--pick {shown} is not among its patterns, 1 to {len(names)}"
    known_names = [quoted(name) for name in names if name]
    if known_names:
        message += f", or their names: {', '.join(known_names[:MAX_NAMES_SHOWN])}"
    if len(known_names) > MAX_NAMES_SHOWN:
        message += ", …"
    raise BadInput(message)


def _place_named(names: Sequence[str], wanted: str) -> int | None:
    """Return the place with that very name, or else in another case. Refuse a name that repeats."""
    if not wanted:
        return None
    places = [place for place, name in enumerate(names) if name == wanted]
    if not places:
        places = [place for place, name in enumerate(names) if name.casefold() == wanted.casefold()]
    if len(places) > 1:
        flags = " or ".join(f"--pick {place + 1}" for place in places[:MAX_NAMES_SHOWN])
        raise BadInput(f"{len(places)} patterns have the name {quoted(wanted)}: use {flags}")
    return places[0] if places else None
