"""Beams in free space: the pattern that joins two places, and where else it shines."""

from collections.abc import Mapping

import numpy as np

from irsd.model.codebook import Codebook
from irsd.model.layout import Bearing, wave
from irsd.model.values import Complexes, Floats, Ints

PHASES = 180


def strongest(
    direct: complex,
    cascade: Complexes,
    codebook: Codebook,
    fixed: Mapping[int, int] | None = None,
    phases: int = PHASES,
) -> Ints:
    """Return the states [N] with the largest |direct + cascade @ reflection|, by common phase."""
    best: Ints = np.zeros(len(cascade), np.int64)
    size = -1.0
    for phase in 2 * np.pi * (np.arange(phases) + 0.37) / phases:  # never on a tie between states
        states = codebook.nearest(np.exp(1j * phase) * cascade.conj())
        states[list(fixed or ())] = list((fixed or {}).values())
        if (own := float(abs(direct + cascade @ codebook.reflection(states)))) > size * (1 + 1e-9):
            best, size = states, own
    return best


def gains_db(
    positions: Floats, lit: Complexes, bearings: list[Bearing], carrier_hz: float
) -> Floats:
    """Return what elements that radiate `lit` [N] give each place, over N perfect ones."""
    sums = [abs(lit @ wave(positions, bearing, carrier_hz)) for bearing in bearings]
    return np.asarray(20 * np.log10(np.maximum(np.array(sums) / len(lit), 1e-6)))
