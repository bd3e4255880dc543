"""From states in reading order to words in the order of a board's wires, and back."""

import numpy as np

from irsd.model.values import Ints


def wire_order(rows: int, cols: int, order: str, mirror: str, serpentine: bool) -> Ints:
    """Return the element [N] that each place on the wire drives.

    The wire starts top left as seen from the front, or in the mirrored corner.
    """
    grid = np.arange(rows * cols).reshape(rows, cols)
    if mirror in ("horizontal", "both"):
        grid = grid[:, ::-1]
    if mirror in ("vertical", "both"):
        grid = grid[::-1]
    runs = (grid.T if order == "column-major" else grid).copy()
    if serpentine:
        runs[1::2] = runs[1::2, ::-1].copy()
    return runs.ravel()


class Wiring:
    def __init__(self, order: Ints, words: Ints) -> None:
        self._order, self._places = order, np.argsort(order)
        self._words, self._states = words.astype(np.uint8), np.argsort(words)

    def to_wire(self, states: Ints) -> bytes:
        return self._words[states[self._order]].tobytes()

    def from_wire(self, words: bytes) -> Ints:
        return self._states[np.frombuffer(words, np.uint8)[self._places]]
