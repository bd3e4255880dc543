"""Codebooks of beams, as labs make them."""

import numpy as np

from irsd import Codebook
from irsd.model.layout import Placement
from irsd.model.stored import StoredPatterns


def beam_grid(
    panel: Placement, codebook: Codebook, slopes: tuple[int, int], curvature: float = -0.012
) -> StoredPatterns:
    """Return so many beams down and across, named by their place on that grid.

    `curvature` is in radians a column squared. The default focuses on a room's usual distances.
    """
    down, across = np.indices((panel.rows, panel.cols)).reshape(2, -1) * 1.0
    aspect = (panel.pitch_m[0] / panel.pitch_m[1]) ** 2 if panel.pitch_m else 1.0
    bend = curvature * (aspect * (down - down.mean()) ** 2 + (across - across.mean()) ** 2)
    states = []
    names = []
    for row, col in np.ndindex(*slopes):
        phases = 2 * np.pi * ((row / slopes[0] - 0.5) * down + (col / slopes[1] - 0.5) * across)
        states.append(codebook.nearest(np.exp(-1j * (phases + bend + 0.1))))
        names.append(f"r{row}c{col}")
    return StoredPatterns(states, names)
