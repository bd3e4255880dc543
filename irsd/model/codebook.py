"""The codebook: the complex reflection that each state of each element gives."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model.values import Complexes, Ints, frozen_complex, integer, numeric_array

MAX_BITS = 4  # of one element's state
MAX_REFLECTION = 1e3  # the largest amplitude that a state may have
AS_FOUND = -1  # in place of a state: whatever the board holds


class Codebook:
    """The reflection of each state: [S] for all elements alike, or a row for each element.

    Rows may differ in length, as on a surface of panels with different bits.
    """

    def __init__(self, reflections: ArrayLike | Sequence[ArrayLike]) -> None:
        table, counts = _padded(reflections)
        if table.ndim not in (1, 2) or table.size == 0 or table.shape[-1] > 2**MAX_BITS:
            raise BadInput(
                f"reflections has shape {list(table.shape)}, "
                f"expected [S] or [N, S] with 1 to {2**MAX_BITS} states"
            )
        self.reflections, _ = frozen_complex("reflections", table, MAX_REFLECTION)
        # [1, S] or [N, S], and how many states each row had before it was padded.
        self._table: Complexes = np.atleast_2d(self.reflections)
        self._counts: Ints = (
            np.full(len(self._table), table.shape[-1]) if counts is None else counts
        )

    @staticmethod
    def uniform(bits: int) -> "Codebook":
        """Return the codebook in which state s reflects `exp(2πj·s / 2^bits)`."""
        return _uniform(integer("bits", bits, 1, MAX_BITS))

    def state_counts(self, elements: int) -> Ints:
        """Return how many states each element has [N]."""
        return np.broadcast_to(self._counts, elements)

    def reflection(self, states: Ints) -> Complexes:
        """Return the reflection [..., N] of a pattern of states [..., N]."""
        if self.reflections.ndim == 1:
            return self.reflections[states]
        return self._table[np.arange(len(self._table)), states]

    def nearest(self, reflection: Complexes) -> Ints:
        """Return the states [N] that reflect most along the given phases [N]."""
        states: Ints = (self._table * reflection.conj()[:, None]).real.argmax(axis=1)
        return states

    def select(self, elements: Ints) -> "Codebook":
        """Return the codebook of some of the elements."""
        if self.reflections.ndim == 1:
            return self
        chosen = Codebook(self._table[elements])
        chosen._counts = self._counts[elements]
        return chosen

    def __repr__(self) -> str:
        return f"Codebook(shape={list(self.reflections.shape)})"


def state_table(codebook: Codebook) -> Complexes:
    """Return the reflections [1, S] or [N, S]. Short rows are padded with their state 0."""
    return codebook._table


@cache
def _uniform(bits: int) -> Codebook:
    circle = np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)
    # So that 1 bit is exactly ±1.
    circle.real[np.abs(circle.real) < 1e-12] = 0
    circle.imag[np.abs(circle.imag) < 1e-12] = 0
    return Codebook(circle)


def _padded(reflections: ArrayLike | Sequence[ArrayLike]) -> tuple[Complexes, Ints | None]:
    """Return a rectangular table, and the rows' own lengths where they differ."""
    if isinstance(reflections, (list, tuple)):
        rows = [numeric_array("reflections", row) for row in reflections]
        counts = np.array([row.size for row in rows])
        if all(row.ndim == 1 and row.size for row in rows) and len(set(counts)) > 1:
            table = np.empty((len(rows), counts.max()), complex)
            for padded, row in zip(table, rows, strict=True):
                padded[:] = row[0]
                padded[: row.size] = row
            return table, counts
    return numeric_array("reflections", reflections), None


def check_states(name: str, states: ArrayLike, counts: Ints | int, elements: int) -> Ints:
    """Return a pattern [N] whose every state is below its element's count."""
    pattern = numeric_array(name, states)
    if pattern.shape != (elements,) or pattern.dtype.kind not in "iu":
        raise BadInput(
            f"{name} must be {elements} whole states, one an element; "
            f"got {pattern.dtype} of shape {list(pattern.shape)}"
        )
    wrong = (pattern < 0) | (pattern >= counts)
    if wrong.any():
        index = int(wrong.argmax())
        last = np.broadcast_to(counts, elements)[index] - 1
        raise BadInput(
            f"{name}: element {index + 1} has state {pattern[index]}, expected 0 to {last}"
        )
    return pattern.astype(np.int64)


def states_warning(reflections: Complexes) -> str | None:
    """Return a warning if no real element would have these states [S]."""
    amplitude = float(np.abs(reflections).max())
    if amplitude < 0.05:
        gain_db = 20 * np.log10(amplitude + 1e-15)
        return f"its states reflect {gain_db:.0f} dB at most. Is that a path's loss?"
    if amplitude > 2:
        gain_db = 20 * np.log10(amplitude)
        return f"a state reflects {gain_db:.0f} dB more than it gets. Is a loss taken for a gain?"
    widest_distance = np.abs(reflections[:, None] - reflections).max()
    if widest_distance < 0.25 * amplitude:
        return "its states are nearly alike, so it cannot steer. Are radians taken for degrees?"
    return None
