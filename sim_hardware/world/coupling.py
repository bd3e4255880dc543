"""What a real board reflects: each element also feels its neighbours above and below."""

from collections.abc import Sequence

import numpy as np

from irsd.model.layout import Placement
from irsd.model.values import Complexes, Ints

# Two constants that fit a chamber's measurements of an Open Source RIS, at one angle.
UNSWITCHED = 0.18  # the part of the reflection that no state changes
NEIGHBOURS = 0.42  # what is added if both neighbours are in another state


def coupled(reflection: Complexes, states: Ints, panels: Sequence[Placement]) -> Complexes:
    """Return the reflection [..., N] of elements that are coupled.

    It is UNSWITCHED + (1 - UNSWITCHED) * reflection + NEIGHBOURS * share. An element's share is
    a half for each of its neighbours above and below that is in another state.
    """
    shares = []
    first = 0
    for panel in panels:
        end = first + panel.rows * panel.cols
        panel_states = states[..., first:end]
        first = end
        # Elements are in row-major order, so the one below is `cols` further on.
        steps = (panel_states[..., panel.cols :] != panel_states[..., : -panel.cols]) / 2
        share = np.zeros(panel_states.shape)
        share[..., panel.cols :] += steps
        share[..., : -panel.cols] += steps
        shares.append(share)
    return np.asarray(
        UNSWITCHED + (1 - UNSWITCHED) * reflection + NEIGHBOURS * np.concatenate(shares, axis=-1)
    )
