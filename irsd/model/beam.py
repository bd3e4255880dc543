"""Beams in free space: the pattern that joins two places, and where else it shines."""

from collections.abc import Mapping, Sequence

import numpy as np

from irsd.model.codebook import Codebook
from irsd.model.layout import LIGHT_M_PER_S, Bearing, Placement, positions_m, wave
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


def over_angles_db(
    panels: Sequence[Placement],
    lit: Complexes,
    azimuth_deg: Floats,
    elevation_deg: Floats,
    distance_m: float,
    carrier_hz: float,
) -> Floats:
    """Return `gains_db` at one distance. Far away, a panel's rows and columns are summed apart."""
    positions, (azimuths, elevations) = (
        positions_m(panels),
        np.broadcast_arrays(azimuth_deg, elevation_deg),
    )
    if not np.isinf(distance_m):
        around = [
            Bearing(a, e, distance_m) for a, e in zip(azimuths.flat, elevations.flat, strict=True)
        ]
        return gains_db(positions, lit, around, carrier_hz).reshape(azimuths.shape)
    a, e = np.radians(azimuths.ravel()), np.radians(elevations.ravel())
    turn, field, first = 2j * np.pi * carrier_hz / LIGHT_M_PER_S, np.zeros(len(a), complex), 0
    for rows, cols, *_ in panels:
        own, first = slice(first, first + rows * cols), first + rows * cols
        down = np.exp(turn * np.outer(np.sin(e), positions[own][::cols, 1]))
        across = np.exp(turn * np.outer(np.cos(e) * np.sin(a), positions[own][:cols, 0]))
        field += (down @ lit[own].reshape(rows, cols) * across).sum(axis=1)
    return np.asarray(20 * np.log10(np.maximum(np.abs(field) / len(lit), 1e-6))).reshape(
        azimuths.shape
    )
