"""Turns the states [N] of the whole surface into the words of each board, and back.

States are in reading order, panel by panel. Words are one byte an element, in wire order.
"""

from collections.abc import Sequence

import numpy as np

from irsd.config import Config
from irsd.model.codebook import AS_FOUND
from irsd.model.values import Ints


class SurfaceWiring:
    """The wiring of all panels. None stands for a board that is unknown, or is to be left alone."""

    def __init__(self, config: Config) -> None:
        self.panels = [panel.wiring() for panel in config.panels]
        self._spans = config.spans
        self._elements = config.elements
        self._dead_at = np.array(list(config.dead), int)
        self._dead_states = np.array(list(config.dead.values()), int)
        self._stored_beams = [set(beams or ()) for beams in config.beams]

    def possible(self, states: Ints) -> Ints:
        """Return the pattern with dead elements in the state that they are stuck in."""
        if not self._dead_at.size:
            return states
        states = states.copy()
        states[self._dead_at] = self._dead_states
        return states

    def to_boards(self, states: Ints) -> list[bytes | None]:
        """Return each board's words.

        A board is left alone if its states are AS_FOUND, or if it stores its beams and has no
        such beam.
        """
        possible = self.possible(states)
        all_words: list[bytes | None] = []
        for wiring, span, beams in zip(self.panels, self._spans, self._stored_beams, strict=True):
            words = None
            if states[span.start] != AS_FOUND:
                words = wiring.to_wire(possible[span])
            if beams and words not in beams:
                words = None
            all_words.append(words)
        return all_words

    def from_boards(self, all_words: Sequence[bytes | None]) -> Ints:
        """Return the states [N], which are zeros for a board that is unknown."""
        states = np.zeros(self._elements, np.int64)
        for wiring, span, words in zip(self.panels, self._spans, all_words, strict=True):
            if words is not None:
                states[span] = wiring.from_wire(words)
        return self.possible(states)
