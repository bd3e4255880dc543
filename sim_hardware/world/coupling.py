"""What a real board reflects: each element also feels its neighbours above and below."""

from collections.abc import Sequence

import numpy as np

from irsd.model.layout import Placement
from irsd.model.values import Complexes, Ints

# Two constants that fit a chamber's measurements of an Open Source RIS, at one angle.
UNSWITCHED, NEIGHBOURS = 0.18, 0.42


def coupled(reflection: Complexes, states: Ints, panels: Sequence[Placement]) -> Complexes:
    """Return the reflection [N], with the share of each element's two neighbours that differ."""
    shares, first = [], 0
    for panel in panels:
        grid = states[first : first + panel.rows * panel.cols].reshape(panel.rows, panel.cols)
        steps = np.pad(grid[1:] != grid[:-1], ((1, 1), (0, 0))) / 2
        shares.append((steps[1:] + steps[:-1]).ravel())
        first += grid.size
    return np.asarray(
        UNSWITCHED + (1 - UNSWITCHED) * reflection + NEIGHBOURS * np.concatenate(shares)
    )
