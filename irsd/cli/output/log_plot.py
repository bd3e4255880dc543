"""Draws a log's power against one of its columns. All is measured: lines only join the means."""

import re
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from irsd.cli.output.plots import COLOURS, MARKERS, SHORT_LABEL, as_label
from irsd.errors import BadInput
from irsd.experiments.curves import Curves
from irsd.model.values import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The low and the high end of an axis, or None to fit the data.
Limits: TypeAlias = tuple[float, float] | None

# From the rim of a polar plot to its centre.
POLAR_RANGE_DB = 40
# A column with larger values than this holds no angles.
MAX_ANGLE_DEG = 720
# More points than this are drawn as pixels, in a PDF too.
MAX_VECTOR_POINTS = 2000
# A curve with more values of x than this gets small markers.
MAX_LARGE_MARKERS = 60
# More names than this along the x axis are slanted.
MAX_LEVEL_NAMES = 5
# The width of a letter in a legend.
LETTER_INCHES = 0.058
# The width of the sample of a curve in a legend.
HANDLE_INCHES = 0.45
# The unit of a column, by the end of its name, as in angle_deg.
UNITS = {
    "deg": "°",
    "hz": "Hz",
    "mhz": "MHz",
    "ghz": "GHz",
    "dbm": "dBm",
    "db": "dB",
    "m": "m",
    "s": "s",
}


def draw_curves(
    figure: "Figure",
    curves: Curves,
    is_polar: bool,
    error_bars: bool = False,
    xlim: Limits = None,
    ylim: Limits = None,
) -> None:
    """Draw the curves' points, or with `error_bars` their means and standard deviations."""
    all_x = [x for points in curves.points.values() for x, _ in points]
    is_numeric = all(isinstance(x, float) for x in all_x)
    largest_x = np.abs(np.array(all_x)).max() if is_numeric else 0.0
    if is_polar and (not is_numeric or largest_x > MAX_ANGLE_DEG):
        raise BadInput(f"--polar needs degrees, and {curves.x_name} holds other values")
    # Values that are no numbers stand at 0, 1, 2 and so on.
    names = [] if is_numeric else list(dict.fromkeys(all_x))
    name_places = {name: place for place, name in enumerate(names)}

    axes = figure.add_subplot(polar=is_polar)
    x_label, x_scale = _x_axis(curves.x_name, largest_x, is_polar)
    polar_range_db = ylim or _usual_polar_range_db(curves)
    floor_db = polar_range_db[0] if is_polar else -np.inf  # lower levels stand at the centre
    has_legend = len(curves.points) <= len(COLOURS)
    for index, (label, points) in enumerate(curves.points.items()):
        places = [x if is_numeric else name_places[x] for x, _ in points]
        x_values = np.array(places, float) * x_scale
        levels = np.maximum([level for _, level in points], floor_db)
        is_sparse = has_legend and len(np.unique(x_values)) <= MAX_LARGE_MARKERS
        style = {
            "color": COLOURS[index % len(COLOURS)],
            "marker": MARKERS[index % len(MARKERS)],
            "markersize": 3.2 if is_sparse else 1.8,
            "markeredgewidth": 0,
            "rasterized": len(all_x) > MAX_VECTOR_POINTS,
        }
        _draw_curve(axes, label, x_values, levels, style, error_bars, joins_means=is_numeric)

    y_label = _y_label(curves)
    if is_polar:
        _as_protractor(axes, np.array(xlim or all_x), xlim, polar_range_db)
        figure.suptitle(f"{y_label} against {x_label}", fontsize="medium")
    else:
        axes.set(xlabel=x_label[0].upper() + x_label[1:], ylabel=y_label, xlim=xlim, ylim=ylim)
        axes.ticklabel_format(axis="x", useOffset=False)
    if names:
        axes.set_xticks(range(len(names)), [as_label(str(name), SHORT_LABEL) for name in names])
        axes.tick_params(axis="x", labelrotation=45 if len(names) > MAX_LEVEL_NAMES else 0)
    if has_legend and any(curves.points):  # a lone curve may have no label
        _add_legend(figure, list(curves.points))


def _draw_curve(
    axes: "Axes",
    label: str,
    x_values: Floats,
    levels: Floats,
    style: dict[str, Any],
    error_bars: bool,
    joins_means: bool,
) -> None:
    distinct_x, x_index = np.unique(x_values, return_inverse=True)
    counts = np.bincount(x_index)
    means = np.bincount(x_index, levels) / counts
    if error_bars:
        squares = np.bincount(x_index, (levels - means[x_index]) ** 2)
        deviations = np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))
        bars = np.nan_to_num(deviations)  # a lone reading gets none
        axes.errorbar(distinct_x, means, bars, linestyle="", elinewidth=0.8, **style)
    else:
        axes.plot(x_values, levels, linestyle="", **style)
    axes.plot(
        distinct_x,
        means,
        label=as_label(label),
        markevery=[],  # its marker shows only in the legend
        linewidth=0.6,
        alpha=0.8,
        linestyle="-" if joins_means else "",
        **style,
    )


def _x_axis(column: str, largest: float, is_polar: bool) -> tuple[str, float]:
    """Return the axis's label, and what to multiply values by. Only the name can give a unit."""
    stem, _, suffix = column.rpartition("_")
    unit = UNITS.get(suffix.lower()) if stem else None
    label = as_label(re.sub("_+", " ", stem if unit else column))
    if is_polar:
        return label, np.pi / 180
    if unit is None:
        return label, 1.0
    if unit == "Hz" and largest >= 1e9:
        return f"{label} (GHz)", 1e-9
    if unit == "Hz" and largest >= 1e6:
        return f"{label} (MHz)", 1e-6
    return f"{label} ({unit})", 1.0


def _y_label(curves: Curves) -> str:
    if curves.against is not None:
        return f"Measured gain over {as_label(curves.against, SHORT_LABEL)} (dB)"
    return "Measured gain (dB)" if curves.are_gains else "Measured power (dBm)"


def _usual_polar_range_db(curves: Curves) -> tuple[float, float]:
    """Return the levels at the centre and at the rim, which is the next 10 dB above them all."""
    highest = max(level for points in curves.points.values() for _, level in points)
    rim = 10 * np.ceil(highest / 10)
    return rim - POLAR_RANGE_DB, rim


def _as_protractor(
    axes: Any, angles_deg: Floats, xlim: Limits, range_db: tuple[float, float]
) -> None:
    """Put 0° of polar axes at the top, with angles rising clockwise. Show half if that will do."""
    axes.set(theta_zero_location="N", theta_direction=-1, ylim=range_db)
    axes.set_yticks(np.linspace(*range_db, 5))
    if np.abs(angles_deg).max() <= 90:
        axes.set_thetalim(-np.pi / 2, np.pi / 2)
        # Matplotlib's layout would keep the room of a whole circle.
        axes.get_figure().set_layout_engine("none")
        axes.set_position((0.11, -0.07, 0.78, 1.15))
    if xlim is not None:
        axes.set_thetalim(*np.radians(xlim))


def _add_legend(figure: "Figure", labels: list[str]) -> None:
    """Put the legend under the plot, in as many columns as fit."""
    column_inches = HANDLE_INCHES + LETTER_INCHES * max(len(as_label(label)) for label in labels)
    columns = max(int(figure.get_figwidth() / column_inches), 1)
    figure.legend(loc="outside lower center", ncols=columns)
