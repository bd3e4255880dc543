"""Where the elements are. Seen from the front, x runs right, y up and z toward the viewer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from irsd.errors import BadInput
from irsd.model.values import Complexes, Floats, Ints, quoted

LIGHT_M_PER_S = 299_792_458.0  # the speed of light


class Placement(NamedTuple):
    """A panel's grid of elements, and where it stands."""

    rows: int
    cols: int
    pitch_m: tuple[float, float] | None = None  # between rows, and between columns
    centre_m: tuple[float, float] | None = None  # x and y


class Bearing(NamedTuple):
    """A place, from the origin. At an infinite distance it is a plane wave's direction."""

    azimuth_deg: float
    elevation_deg: float
    distance_m: float = math.inf

    @property
    def direction(self) -> Floats:
        """The unit vector [3] from the origin toward the place."""
        azimuth = math.radians(self.azimuth_deg)
        elevation = math.radians(self.elevation_deg)
        x = math.cos(elevation) * math.sin(azimuth)
        y = math.sin(elevation)
        z = math.cos(elevation) * math.cos(azimuth)
        return np.array([x, y, z])


def checked_bearing(name: str, given: Any) -> Bearing:
    """Return the bearing that two or three numbers give, or a text such as "30,5,1.5".

    The text may have its units, as the page writes them: "30°, −5°, 1.5 m".
    """
    try:
        parts = given
        if isinstance(given, str):
            parts = given.replace("−", "-").replace("°", "").strip().split(",")
            if len(parts) == 3:
                parts[2] = parts[2].removesuffix("m")
        bearing = Bearing(*map(float, parts))
    except (TypeError, ValueError, OverflowError):
        raise BadInput(
            f"{name} {quoted(given)} is not AZ,EL[,METRES], as in -20,0 or 30,5,1.5"
        ) from None
    if not (abs(bearing.azimuth_deg) <= 90 and abs(bearing.elevation_deg) <= 90):
        raise BadInput(f"{name} {given}: angles run from -90 to 90, in front of the surface")
    if not (1e-3 <= bearing.distance_m <= 1e6 or bearing.distance_m == math.inf):
        raise BadInput(f"{name} {given}: the distance must be from 0.001 to 1e6 metres")
    return bearing


@dataclass(frozen=True)
class WireLayout:
    """The order in which a board takes its elements' states, as if one wire ran through them.

    It starts at the top left as seen from the front, or at the mirrored corner. If `serpentine`,
    every second line runs backwards. A panel may be `tiles` down and across. The wire runs through
    each as it would through a whole panel, and from tile to tile in `tile_order`.
    """

    order: str = "row-major"
    mirror: str = "none"
    serpentine: bool = False
    tiles: tuple[int, int] = (1, 1)
    tile_order: str = "row-major"

    def wire_order(self, rows: int, cols: int) -> Ints:
        """Return the element [N] that each place on the wire drives."""
        grid = np.arange(rows * cols).reshape(rows, cols)
        if self.mirror in ("horizontal", "both"):
            grid = grid[:, ::-1]
        if self.mirror in ("vertical", "both"):
            grid = grid[::-1]
        down, across = self.tiles
        # [tile row, tile column, row, column]
        tiles = grid.reshape(down, rows // down, across, cols // across).swapaxes(1, 2)
        if self.tile_order == "column-major":
            tiles = tiles.swapaxes(0, 1)
        if self.order == "column-major":
            tiles = tiles.swapaxes(2, 3)
        runs = tiles.copy()
        if self.serpentine:
            runs[:, :, 1::2] = runs[:, :, 1::2, ::-1].copy()
        return runs.ravel()


def positions_m(panels: Sequence[Placement], usual_pitch_m: float = 1.0) -> Floats:
    """Return each element's place [N, 3]. Panels with no centre stand side by side."""
    pitches = [panel.pitch_m or (usual_pitch_m, usual_pitch_m) for panel in panels]
    widths = np.array([panel.cols * pitch[1] for panel, pitch in zip(panels, pitches, strict=True)])
    middles = np.cumsum(widths) - widths / 2 - widths.sum() / 2
    parts = []
    for panel, pitch, middle in zip(panels, pitches, middles, strict=True):
        row, col = np.indices((panel.rows, panel.cols)).reshape(2, -1)
        x, y = panel.centre_m or (middle, 0.0)
        across = (col - (panel.cols - 1) / 2) * pitch[1]
        up = ((panel.rows - 1) / 2 - row) * pitch[0]
        parts.append(np.column_stack([x + across, y + up, np.zeros(len(row))]))
    return np.concatenate(parts)


def group_grid(rows: int, cols: int, group: Sequence[int]) -> tuple[int, int]:
    """Return the rows and columns of a panel's groups. Those at its edges may be smaller."""
    return -(-rows // group[0]), -(-cols // group[1])


def tile(panels: Sequence[Placement], group: Sequence[int]) -> tuple[Ints, Ints, Ints]:
    """Return the number, row and column [N] of each element's group, with panels side by side."""
    parts = []
    first_number = 0
    first_col = 0
    for panel in panels:
        element_indices = np.indices((panel.rows, panel.cols)).reshape(2, -1)
        row, col = element_indices // np.reshape(group, (2, 1))
        down, across = group_grid(panel.rows, panel.cols, group)
        parts.append([first_number + row * across + col, row, first_col + col])
        first_number += down * across
        first_col += across
    number, row, col = np.concatenate(parts, axis=1)
    return number, row, col


def wave(positions: Floats, bearing: Bearing, carrier_hz: float) -> Complexes:
    """Return the free-space gain [N] from a place to each element, over that to the origin.

    At distance d from the origin and r from an element, it is (d/r)·exp(−2πj·(r − d)/λ).
    """
    phase_per_m = -2j * np.pi * carrier_hz / LIGHT_M_PER_S
    if math.isinf(bearing.distance_m):
        return np.asarray(np.exp(-phase_per_m * (positions @ bearing.direction)))
    lengths = np.linalg.norm(positions - bearing.distance_m * bearing.direction, axis=1)
    spread = bearing.distance_m / np.maximum(lengths, 1e-6)
    return np.asarray(spread * np.exp(phase_per_m * (lengths - bearing.distance_m)))
