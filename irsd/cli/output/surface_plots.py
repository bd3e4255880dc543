"""Pictures of the surface: the beam of `irsd aim`, and the fitted phases of `irsd calibrate`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from irsd.beams import beam_db
from irsd.cli.output.plots import new_figure, save_figure
from irsd.config import Config
from irsd.model.layout import Bearing, positions_m
from irsd.model.values import Complexes, Ints, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The lowest gain that a picture of a beam shows.
FLOOR_DB = -40


def draw_phases(figure: "Figure", panels: Sequence[tuple[str, dict[str, Complexes]]]) -> None:
    """Draw a row for each (name, grids): the phases of its cascade under up to two wirings."""
    for row, (name, grids) in enumerate(panels):
        for column, (label, grid) in enumerate(grids.items()):
            axes = figure.add_subplot(len(panels), 2, 2 * row + column + 1)
            extent = (0.5, grid.shape[1] + 0.5, grid.shape[0] + 0.5, 0.5)  # counting from 1
            phases_deg = np.angle(grid, deg=True)
            image = axes.imshow(phases_deg, "twilight", vmin=-180, vmax=180, extent=extent)
            axes.set(xlabel="column", ylabel="row")
            axes.set_title(f"{printable(name)}, {label}", parse_math=False)
            figure.colorbar(image, label="fitted phase (°)")


def draw_beam(path: Path, config: Config, states: Ints, source: Bearing, target: Bearing) -> None:
    """Save three pictures: a pattern, its beam in all directions, and a cut through the target."""
    figure = new_figure(path, 11, 3.4)
    pattern_axes, sky_axes, cut_axes = figure.subplots(1, 3, width_ratios=[1, 1.25, 1.25])
    _draw_pattern(pattern_axes, config, states)

    angles_deg = np.linspace(-90, 90, 91)
    gains_db = beam_db(states, config, source, angles_deg, angles_deg[:, None], target.distance_m)
    mesh = sky_axes.pcolormesh(
        angles_deg, angles_deg, gains_db, vmin=FLOOR_DB, vmax=0, shading="gouraud"
    )
    figure.colorbar(mesh, label="dB")
    _mark_directions(sky_axes, source, target)
    sky_axes.set(title="Predicted beam", xlabel="azimuth (°)", ylabel="elevation (°)")

    _draw_cut(cut_axes, config, states, source, target)
    save_figure(figure, path)


def _draw_pattern(axes: "Axes", config: Config, states: Ints) -> None:
    """Draw each panel's states where the panel stands."""
    positions = positions_m(config.placements)
    for panel, span in zip(config.placements, config.spans, strict=True):
        left, bottom, _ = positions[span].min(axis=0)
        right, top, _ = positions[span].max(axis=0)
        half_height, half_width = np.divide(panel.pitch_m or (1, 1), 2)  # of an element
        extent = (left - half_width, right + half_width, bottom - half_height, top + half_height)
        grid = states[span].reshape(panel.rows, panel.cols)
        axes.imshow(grid, "Blues", extent=extent, vmin=-0.3, vmax=max(states.max(), 1))
        axes.update_datalim([extent[::2], extent[1::2]])  # two opposite corners
    axes.autoscale()
    axes.set(title="Pattern, from the front", xlabel="x (m)", ylabel="y (m)")


def _mark_directions(axes: "Axes", source: Bearing, target: Bearing) -> None:
    # Two opposite states bend a wave equally to both sides of the specular direction.
    mirror_lobe = -2 * source.direction - target.direction
    marks = [
        ("from", source.direction, "^"),
        ("to", target.direction, "o"),
        ("mirror lobe", mirror_lobe, "x"),
    ]
    for name, (x, y, _), marker in marks:
        if x * x + y * y <= 1:  # or else no wave leaves that way
            azimuth = np.arctan2(x, np.sqrt(1 - x * x - y * y))
            place_deg = np.degrees([azimuth, np.arcsin(y)])
            axes.plot(*place_deg, marker, color="red", fillstyle="none", markersize=9, label=name)
    axes.legend(loc="lower center", ncols=3, fontsize="x-small")


def _draw_cut(axes: "Axes", config: Config, states: Ints, source: Bearing, target: Bearing) -> None:
    """Draw the gain against azimuth, at the target's elevation and distance."""
    azimuths_deg = np.linspace(-90, 90, 721)
    gains_db = beam_db(
        states, config, source, azimuths_deg, target.elevation_deg, target.distance_m
    )
    axes.plot(azimuths_deg, gains_db)
    axes.axvline(target.azimuth_deg, color="red", linestyle=":")
    axes.set_title(f"At {target.elevation_deg:g}° of elevation")
    axes.set(xlabel="azimuth (°)", xlim=(-90, 90))
    axes.set(ylabel="against perfect elements (dB)", ylim=(FLOOR_DB, 1))
    axes.grid(alpha=0.3)
