"""The wiring of four public boards, from their sources and with none of our configs' keys.

A panel that speaks such a board's protocol, and has its size, is wired as the board is.
"""

import numpy as np

from irsd.config import PanelConfig
from irsd.model.values import Ints

# The pin of each cell in two rows of metasurface_control. The next two rows are 24 pins on.
_PINS = (1, 0, 3, 2, 5, 4, 7, 6, 9, 8, 11, 10, 16, 17, 12, 15, 14, 13, 19, 18, 23, 20, 21, 22)


def true_places(panel: PanelConfig) -> Ints | None:
    """Return the element, from 1, that each place on a known board's wire drives."""
    if panel.driver != "text":
        return None
    first_step = panel.options.push_steps()[0]
    wire_length = len(panel.places())
    size = (panel.elements, wire_length)
    row, col = np.indices((16, 16))
    if size == (256, 512) and first_step.expected == "a":  # OpenRIS, in one polarisation
        places = 511 - 32 * col - 2 * row
    elif size == (96, 96) and first_step.expected == "\x06":  # metasurface_control
        places = np.add.outer(24 * np.arange(4), _PINS)
    elif size == (24, 32) and "APPLY_PATTERN" in first_step.command:
        places = 8 * row[:4, :6] + col[:4, :6]
    elif size == (4096, 10_240) and "CODEBOOK_BEGIN" in first_step.command:
        row, col = np.indices((64, 64))
        tile = row // 16 * 5 + col // 16  # of 16 x 16 elements, five in a row
        block = col % 16 // 2 * 8 + row % 16 // 2  # of 2 x 2, column by column in its tile
        places = 512 * tile + 8 * block + 4 * (col % 2) + 2 * (row % 2) + 1
    else:
        return None
    driven = np.zeros(wire_length, int)
    driven[places.ravel()] = np.arange(panel.elements) + 1
    return driven
