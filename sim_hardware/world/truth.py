"""The best that a board can do on a channel that is known."""

from collections.abc import Callable

import numpy as np

from irsd import Cell, Channel, Codebook
from irsd.model.codebook import state_table
from irsd.model.latency import received_dbm
from irsd.model.values import Complexes, Floats, Ints

# The common phases at which a beam is tried. Each rounds to the board's states in another way.
COMMON_PHASES = np.exp(2j * np.pi * np.arange(32) / 32)


def best_gain(channel: Channel, codebook: Codebook, reflect: Callable[[Ints], Complexes]) -> float:
    """Return the amplitude of device 1 at antenna 1 under the best of 32 ideal beams.

    `reflect` gives what the board makes of states [..., N], flaws and all.
    """
    cascade = channel.cascade[0, 0]
    return float(
        np.abs(channel.h_d[0, 0] + reflect(ideal_beams(cascade, codebook)) @ cascade).max()
    )


def ideal_beams(cascade: Complexes, codebook: Codebook) -> Ints:
    """Return the states [32, N] that line a cascade [N] up, at each of so many common phases."""
    turned = state_table(codebook) * (COMMON_PHASES[:, None] * cascade)[..., None]
    return np.asarray(turned.real.argmax(axis=-1))


def random_dbm(channel: Channel, cell: Cell) -> Floats:
    """Return the mean power [K] that a random pattern reflects."""
    return received_dbm(np.linalg.norm(channel.cascade, axis=-1) + 0j, cell)
