"""Beams in free space: the pattern that joins two places, and where else it shines."""

from collections.abc import Mapping, Sequence

import numpy as np

from irsd.model.codebook import Codebook
from irsd.model.layout import LIGHT_M_PER_S, Bearing, Placement, positions_m, wave
from irsd.model.values import Complexes, Floats, Ints

# How many common phases `strongest` tries.
PHASES = 180
# They are offset by this share of their spacing, so that none falls on a tie between states.
PHASE_OFFSET = 0.37
# The least amplitude gain that is reported: -120 dB.
LEAST_AMPLITUDE = 1e-6


def strongest(
    direct: complex,
    cascade: Complexes,
    codebook: Codebook,
    fixed: Mapping[int, int] | None = None,
    phases: int = PHASES,
) -> Ints:
    """Return the states [N] with the largest `|direct + cascade @ reflection|`.

    For each of `phases` common phases, every element takes the state that turns its path nearest
    to it. The best of those patterns wins. Elements in `fixed` keep the state given there.
    """
    fixed = fixed or {}
    best_states: Ints = np.zeros(len(cascade), np.int64)
    best_amplitude = -1.0
    for phase in 2 * np.pi * (np.arange(phases) + PHASE_OFFSET) / phases:
        states = codebook.nearest(np.exp(1j * phase) * cascade.conj())
        states[list(fixed)] = list(fixed.values())
        amplitude = float(abs(direct + cascade @ codebook.reflection(states)))
        if amplitude > best_amplitude * (1 + 1e-9):
            best_states = states
            best_amplitude = amplitude
    return best_states


def gains_db(
    positions: Floats, lit: Complexes, bearings: list[Bearing], carrier_hz: float
) -> Floats:
    """Return the surface's gain toward each bearing, relative to N perfect elements in phase.

    The elements stand at `positions` [N, 3], and `lit` [N] is the wave that leaves each.
    """
    amplitudes = [abs(lit @ wave(positions, bearing, carrier_hz)) for bearing in bearings]
    return _relative_db(np.array(amplitudes), len(lit))


def over_angles_db(
    panels: Sequence[Placement],
    lit: Complexes,
    azimuth_deg: Floats,
    elevation_deg: Floats,
    distance_m: float,
    carrier_hz: float,
) -> Floats:
    """Return `gains_db` at one distance, in the shape that the two angles broadcast to."""
    azimuths, elevations = np.broadcast_arrays(azimuth_deg, elevation_deg)
    if np.isinf(distance_m):
        field = _far_field(panels, lit, azimuths.ravel(), elevations.ravel(), carrier_hz)
        return _relative_db(np.abs(field), len(lit)).reshape(azimuths.shape)
    bearings = [
        Bearing(azimuth, elevation, distance_m)
        for azimuth, elevation in zip(azimuths.flat, elevations.flat, strict=True)
    ]
    return gains_db(positions_m(panels), lit, bearings, carrier_hz).reshape(azimuths.shape)


def _far_field(
    panels: Sequence[Placement],
    lit: Complexes,
    azimuth_deg: Floats,
    elevation_deg: Floats,
    carrier_hz: float,
) -> Complexes:
    """Return the array factor in each direction.

    A plane wave's phase is a row's term plus a column's, so the two are summed apart.
    """
    positions = positions_m(panels)
    azimuth = np.radians(azimuth_deg)
    elevation = np.radians(elevation_deg)
    phase_per_m = 2j * np.pi * carrier_hz / LIGHT_M_PER_S
    field: Complexes = np.zeros(len(azimuth), complex)
    first = 0
    for panel in panels:
        elements = slice(first, first + panel.rows * panel.cols)
        first = elements.stop
        row_y = positions[elements][:: panel.cols, 1]
        column_x = positions[elements][: panel.cols, 0]
        by_row = np.exp(phase_per_m * np.outer(np.sin(elevation), row_y))
        by_column = np.exp(phase_per_m * np.outer(np.cos(elevation) * np.sin(azimuth), column_x))
        grid = lit[elements].reshape(panel.rows, panel.cols)
        field += (by_row @ grid * by_column).sum(axis=1)
    return field


def _relative_db(amplitudes: Floats, elements: int) -> Floats:
    return np.asarray(20 * np.log10(np.maximum(amplitudes / elements, LEAST_AMPLITUDE)))
