"""Pictures: of a beam, and of a recorded run."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from irsd.errors import lacking
from irsd.files.results import check_destination, replacing
from irsd.model import beam, layout
from irsd.model.layout import Bearing, Placement
from irsd.model.values import Complexes, Ints

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".pdf", ".svg")
FLOOR_DB = -40


def new_figure(path: Path, width: float, height: float) -> "Figure":
    check_destination(path, SUFFIXES)
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise lacking("Matplotlib", "plots") from error
    return Figure((width, height), dpi=160, layout="constrained")


def save_figure(figure: "Figure", path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def draw_beam(
    path: Path,
    panels: Sequence[Placement],
    states: Ints,
    lit: Complexes,
    ends: Sequence[Bearing],
    carrier_hz: float,
) -> None:
    figure, positions, (source, target) = (
        new_figure(path, 11, 3.4),
        layout.positions_m(panels),
        ends,
    )
    pattern, sky, cut = figure.subplots(1, 3, width_ratios=[1, 1.25, 1.25])
    first = 0
    for panel in panels:
        own, first = slice(first, first + panel.rows * panel.cols), first + panel.rows * panel.cols
        (left, low, _), (right, high, _) = positions[own].min(axis=0), positions[own].max(axis=0)
        down, across = np.divide(panel.pitch_m or (1, 1), 2)
        extent = (left - across, right + across, low - down, high + down)
        grid = states[own].reshape(panel.rows, panel.cols)
        pattern.imshow(grid, "Blues", extent=extent, vmin=-0.3, vmax=max(states.max(), 1))
        pattern.update_datalim([extent[::2], extent[1::2]])
    pattern.autoscale()
    pattern.set(title="Pattern, from the front", xlabel="x (m)", ylabel="y (m)")

    angles = np.linspace(-90, 90, 91)
    around = [Bearing(a, e, target.distance_m) for e in angles for a in angles]
    gains = beam.gains_db(positions, lit, around, carrier_hz).reshape(len(angles), -1)
    mesh = sky.pcolormesh(angles, angles, gains, vmin=FLOOR_DB, vmax=0, shading="gouraud")
    figure.colorbar(mesh, label="dB")
    marks = {"from": source.direction, "to": target.direction}
    # Two opposite states bend a wave equally to both sides of the specular direction.
    marks["mirror lobe"] = -2 * source.direction - target.direction
    for (name, (x, y, _)), marker in zip(marks.items(), "^ox", strict=True):
        if x * x + y * y <= 1:
            at = np.degrees([np.arctan2(x, np.sqrt(1 - x * x - y * y)), np.arcsin(y)])
            sky.plot(*at, marker, color="red", fillstyle="none", markersize=9, label=name)
    sky.legend(loc="lower center", ncols=3, fontsize="x-small")
    sky.set(title="Beam", xlabel="azimuth (°)", ylabel="elevation (°)")

    angles = np.linspace(-90, 90, 721)
    along = [target._replace(azimuth_deg=azimuth) for azimuth in angles]
    cut.plot(angles, beam.gains_db(positions, lit, along, carrier_hz))
    cut.axvline(target.azimuth_deg, color="red", linestyle=":")
    cut.set(
        title=f"At {target.elevation_deg:g}° of elevation", xlabel="azimuth (°)", xlim=(-90, 90)
    )
    cut.set(ylabel="against perfect elements (dB)", ylim=(FLOOR_DB, 1))
    cut.grid(alpha=0.3)
    save_figure(figure, path)
