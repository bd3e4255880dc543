"""What all pictures share, and those of a beam and of a wiring."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from irsd.errors import lacking
from irsd.files.common.saving import check_destination, replacing
from irsd.model import layout
from irsd.model.layout import Bearing
from irsd.model.values import Complexes, Ints, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from irsd.config import Config

SUFFIXES = (".png", ".pdf", ".svg")
FLOOR_DB = -40
PAPER_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.4,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.3,
    "lines.linewidth": 0.9,
    "text.parse_math": False,
}
# Told apart also by readers who are colour-blind (Okabe and Ito), and by shape in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
MARKERS = "os^DvP<X"


def new_figure(path: Path, width: float, height: float, dpi: int = 130) -> "Figure":
    check_destination(path, SUFFIXES)
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise lacking("Matplotlib", "plots") from error
    return Figure((width, height), dpi=dpi, layout="constrained")


def save_figure(figure: "Figure", path: Path) -> None:
    import matplotlib

    # Publishers refuse the Type 3 fonts that are the default.
    with (
        replacing(path) as file,
        matplotlib.rc_context({"pdf.fonttype": 42}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(file, format=path.suffix[1:].lower())


@contextlib.contextmanager
def for_paper(path: Path, inches: tuple[float, float]) -> Iterator["Figure"]:
    """Draw in the type sizes of a journal's figure, with users' text as it is, and save."""
    figure = new_figure(path, *inches, dpi=300)
    import matplotlib

    with matplotlib.rc_context(PAPER_STYLE):
        yield figure
        save_figure(figure, path)


def as_label(text: str, most: int = 40) -> str:
    """A legend would pass over a label that starts with _."""
    label = printable(text).removeprefix("'")
    return " " * label.startswith("_") + (label if len(label) <= most else label[: most - 1] + "…")


def draw_phases(figure: "Figure", panels: Sequence[tuple[str, dict[str, Complexes]]]) -> None:
    """Draw each panel's fitted cascade, under each of its wirings."""
    for row, (name, grids) in enumerate(panels):
        for column, (label, grid) in enumerate(grids.items()):
            axes = figure.add_subplot(len(panels), 2, 2 * row + column + 1)
            extent = (0.5, grid.shape[1] + 0.5, grid.shape[0] + 0.5, 0.5)
            image = axes.imshow(
                np.angle(grid, True), "twilight", vmin=-180, vmax=180, extent=extent
            )
            axes.set(xlabel="column", ylabel="row")
            axes.set_title(f"{printable(name)}, {label}", parse_math=False)
            figure.colorbar(image, label="fitted phase (°)")


def draw_beam(path: Path, config: "Config", states: Ints, source: Bearing, target: Bearing) -> None:
    from irsd.beams import beam_db

    figure, panels = new_figure(path, 11, 3.4), config.placements
    positions = layout.positions_m(panels)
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
    gains = beam_db(states, config, source, angles, angles[:, None], target.distance_m)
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
    sky.set(title="Predicted beam", xlabel="azimuth (°)", ylabel="elevation (°)")

    angles = np.linspace(-90, 90, 721)
    cut.plot(angles, beam_db(states, config, source, angles, *target[1:]))
    cut.axvline(target.azimuth_deg, color="red", linestyle=":")
    cut.set(
        title=f"At {target.elevation_deg:g}° of elevation", xlabel="azimuth (°)", xlim=(-90, 90)
    )
    cut.set(ylabel="against perfect elements (dB)", ylim=(FLOOR_DB, 1))
    cut.grid(alpha=0.3)
    save_figure(figure, path)
