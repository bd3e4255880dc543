"""A log's power against one of its columns. All of it is measured: lines only join the means."""

import re
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from irsd.cli.output.plots import COLOURS, MARKERS, as_label
from irsd.errors import BadInput
from irsd.experiments.curves import Curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Limits: TypeAlias = tuple[float, float] | None

POLAR_RANGE_DB = 40
MANY_POINTS = 2000  # from which they are pixels in a PDF too
LETTER_INCHES, HANDLE_INCHES = 0.058, 0.45  # in a legend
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
    every = [x for points in curves.points.values() for x, _ in points]
    are_numbers = all(isinstance(x, float) for x in every)
    texts = [] if are_numbers else list(dict.fromkeys(every))
    if is_polar and (texts or np.abs(np.array(every)).max() > 720):
        raise BadInput(f"--polar needs degrees, and {curves.x_name} holds other values")
    axes: Any = figure.add_subplot(polar=is_polar)
    x_label, scale = _axis(curves.x_name, 0.0 if texts else np.abs(np.array(every)).max(), is_polar)
    top = max(level for points in curves.points.values() for _, level in points)
    span_db = ylim or (10 * np.ceil(top / 10) - POLAR_RANGE_DB, 10 * np.ceil(top / 10))
    floor = span_db[0] if is_polar else -np.inf
    has_legend, place = len(curves.points) <= len(COLOURS), {x: n for n, x in enumerate(texts)}
    for index, (label, points) in enumerate(curves.points.items()):
        x = np.array([place[own] if texts else own for own, _ in points], float) * scale
        levels = np.maximum([level for _, level in points], floor)
        distinct, of_point = np.unique(x, return_inverse=True)
        means = np.bincount(of_point, levels) / np.bincount(of_point)
        style: dict[str, Any] = {"color": COLOURS[index % len(COLOURS)], "markeredgewidth": 0}
        style |= {"marker": MARKERS[index % len(MARKERS)], "rasterized": len(every) > MANY_POINTS}
        style["markersize"] = 3.2 if len(distinct) <= 60 and has_legend else 1.8
        if error_bars:
            counts = np.bincount(of_point)
            squares = np.bincount(of_point, (levels - means[of_point]) ** 2)
            spread = np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))
            bars = {"linestyle": "", "elinewidth": 0.8}
            axes.errorbar(distinct, means, np.nan_to_num(spread), **style, **bars)
        else:
            axes.plot(x, levels, linestyle="", **style)
        line = {"linewidth": 0.6, "alpha": 0.8, "linestyle": "" if texts else "-"}
        axes.plot(distinct, means, label=as_label(label), markevery=[], **style | line)
    y_label = "Measured gain (dB)" if curves.are_gains else "Measured power (dBm)"
    if curves.against is not None:
        y_label = f"Measured gain over {as_label(curves.against, 16)} (dB)"
    if is_polar:
        _as_protractor(axes, np.array(xlim or every), span_db)
        if xlim is not None:
            axes.set_thetalim(*np.radians(xlim))
        figure.suptitle(f"{y_label} against {x_label}", fontsize="medium")
    else:
        axes.set(xlabel=x_label[0].upper() + x_label[1:], ylabel=y_label, xlim=xlim, ylim=ylim)
        axes.ticklabel_format(axis="x", useOffset=False)
    if texts:
        axes.set_xticks(range(len(texts)), [as_label(str(text), 16) for text in texts])
        axes.tick_params(axis="x", labelrotation=45 * (len(texts) > 5))
    if has_legend and any(curves.points):
        inches = HANDLE_INCHES + LETTER_INCHES * max(len(as_label(own)) for own in curves.points)
        figure.legend(loc="outside lower center", ncols=max(int(figure.get_figwidth() / inches), 1))


def _axis(name: str, largest: float, is_polar: bool) -> tuple[str, float]:
    """Return the label, and what to multiply by. A unit is only taken from the name."""
    stem, _, suffix = name.rpartition("_")
    label, unit = (stem, UNITS[suffix.lower()]) if stem and suffix.lower() in UNITS else (name, "")
    label = as_label(re.sub("_+", " ", label))
    if is_polar:
        return label, np.pi / 180
    if unit == "Hz" and largest >= 1e6:
        return (f"{label} (GHz)", 1e-9) if largest >= 1e9 else (f"{label} (MHz)", 1e-6)
    return label + f" ({unit})" * bool(unit), 1.0


def _as_protractor(axes: Any, degrees: Any, span_db: tuple[float, float]) -> None:
    """0° is up, and angles rise clockwise. Levels under the floor stand at the centre."""
    axes.set(theta_zero_location="N", theta_direction=-1, ylim=span_db)
    axes.set_yticks(np.linspace(*span_db, 5))
    if np.abs(degrees).max() <= 90:
        axes.set_thetalim(-np.pi / 2, np.pi / 2)
        # Matplotlib keeps the room of a whole circle.
        axes.get_figure().set_layout_engine("none")
        axes.set_position((0.11, -0.07, 0.78, 1.15))
