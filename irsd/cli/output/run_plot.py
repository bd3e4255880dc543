"""Draws a recorded run over time. What was measured is dots, and what was predicted is lines."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from irsd.cli.output import run_series as series
from irsd.cli.output.plots import COLOURS, MARKERS, SHORT_LABEL, as_label
from irsd.cli.output.run_series import Run
from irsd.errors import BadInput
from irsd.files.recordings.history import clock
from irsd.wire.header import Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A start and an end, in seconds.
Span: TypeAlias = tuple[float, float]

# The plots that can be stacked in the figure, with their relative heights.
PANEL_HEIGHTS = {"power": 3.0, "latency": 1.8, "mode": 1.3}
# The width of one column of a legend.
LEGEND_COLUMN_INCHES = 1.7
# The events that no mode shows, and that get a mark of their own.
MARKED_EVENTS = ("outage", "gap", "reload")
# Such a mark takes this share of the time axis.
MARK_WIDTH = 0.003


def draw_run(
    figure: "Figure",
    history: Iterable[tuple[str, Json]],
    panels: Sequence[str],
    span_s: Span,
    clock_s: Span = (-math.inf, math.inf),
) -> list[Json]:
    """Draw the part of a run that lies within both spans, and return the events of that part.

    `span_s` counts from the run's start, and `clock_s` is in Unix time.
    """
    run = Run(history)
    start_s = max(span_s[0], clock_s[0] - run.began)
    end_s = min(span_s[1], clock_s[1] - run.began, run.length_s)
    if not start_s < end_s:
        raise BadInput(
            f"that span holds none of the recording's {run.length_s:.1f} s, from {clock(run.began)}"
        )

    painters = {"power": _draw_power, "latency": _draw_latency, "mode": _draw_modes}
    heights = [PANEL_HEIGHTS[name] for name in panels]
    stack = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for name, axes in zip(panels, stack, strict=True):
        painters[name](axes, run, (start_s, end_s))
        if axes.lines:
            _add_legend(axes, figure.get_figwidth())
        elif name != "mode":
            axes.text(0.5, 0.5, "not recorded", ha="center", transform=axes.transAxes)
    stack[-1].set(xlabel=f"Time (s) since {clock(run.began)}", xlim=(start_s, end_s))

    # At an end of the run, the events beyond it count too.
    earliest = -math.inf if start_s == 0 else start_s + run.began
    latest = math.inf if end_s == run.length_s else end_s + run.began
    return [event for event in run.events if earliest <= event["time_s"] <= latest]


def _add_legend(axes: "Axes", figure_inches: float) -> None:
    legend = axes.legend(
        loc="lower right",  # so that a wide one runs into the margin, and not off the page
        bbox_to_anchor=(1, 1),
        ncols=max(int(figure_inches / LEGEND_COLUMN_INCHES), 1),
        borderaxespad=0,
        borderpad=0.2,
    )
    for handle in filter(None, legend.legend_handles):
        handle.set(alpha=1, markersize=3)


def _draw_power(axes: "Axes", run: Run, span_s: Span) -> None:
    axes.set_ylabel("Received power (dBm)")
    for device, colour, marker in zip(run.devices, COLOURS, MARKERS, strict=False):
        prefix = _label_prefix(run, device)
        dots = {"linestyle": "", "marker": marker, "markeredgewidth": 0}
        styles: dict[str, dict[str, Any]] = {
            series.PROBE_DBM: {
                "label": f"{prefix}probes, measured",
                "color": "0.6" if len(run.devices) == 1 else colour,
                "markersize": 1.5,
                "alpha": 0.4,
                "rasterized": True,
                **dots,
            },
            series.SERVING_DBM: {"label": f"{prefix}serving, measured", "markersize": 2.5, **dots},
            series.PREDICTED_DBM: {"label": f"{prefix}with IRS, predicted", "linestyle": "--"},
            series.NO_IRS_DBM: {"label": f"{prefix}no IRS, predicted", "linestyle": ":"},
        }
        for name, style in styles.items():
            _draw_series(axes, run, name, device, span_s, {"color": colour} | style)


def _draw_latency(axes: "Axes", run: Run, span_s: Span) -> None:
    axes.set_ylabel("Latency (ms)")
    for device, colour, marker in zip(run.devices, COLOURS, MARKERS, strict=False):
        prefix = _label_prefix(run, device)
        dots = {"linestyle": "", "markersize": 3, "color": colour}
        measured = dots | {"label": f"{prefix}tasks, measured", "marker": marker}
        predicted = dots | {"label": f"{prefix}tasks, predicted", "marker": "_"}
        _draw_series(axes, run, series.TASK_MS, device, span_s, measured)
        _draw_series(axes, run, series.PREDICTED_TASK_MS, device, span_s, predicted)
    if axes.lines:  # the decisions are then for parts of tasks, and cannot be compared with them
        return

    with_irs = {"label": "with IRS, predicted", "color": "k", "linestyle": "--"}
    without = {"label": "no IRS, predicted", "color": "k", "linestyle": ":"}
    _draw_series(axes, run, series.LATENCY_MS, series.ALL_DEVICES, span_s, with_irs)
    _draw_series(axes, run, series.NO_IRS_LATENCY_MS, series.ALL_DEVICES, span_s, without)


def _label_prefix(run: Run, device: str) -> str:
    return f"{as_label(device, SHORT_LABEL)}: " if len(run.devices) > 1 else ""


def _draw_series(
    axes: "Axes", run: Run, name: str, device: str, span_s: Span, style: dict[str, Any]
) -> None:
    times_s, values = run.series(name, device, span_s)
    if np.isfinite(values).any():
        drawstyle = "default" if name in series.DOTS else "steps-post"
        axes.plot(times_s, values, drawstyle=drawstyle, **style)


def _draw_modes(axes: "Axes", run: Run, span_s: Span) -> None:
    """Draw a row of bars for each mode, and a row of marks for each kind of marked event."""
    start_s, end_s = span_s
    bars = defaultdict(list)  # each row's bars, as a start and a length
    mode_ends = [change.time_s for change in run.modes[1:]] + [run.began + run.length_s]
    for (began, mode), ended in zip(run.modes, mode_ends, strict=True):
        if mode != "stopped" and began - run.began < end_s and ended - run.began > start_s:
            bars[mode].append((began - run.began, ended - began))
    for event in run.events:
        time_s = event["time_s"] - run.began
        if event["event"] in MARKED_EVENTS and start_s <= time_s <= end_s:
            bars[event["event"]].append((time_s, MARK_WIDTH * (end_s - start_s)))

    for row, (name, row_bars) in enumerate(bars.items()):
        colour = COLOURS[1] if name in MARKED_EVENTS else "0.35"
        axes.broken_barh(row_bars, (row - 0.35, 0.7), color=colour, linewidth=0.2)
    axes.set(yticks=range(len(bars)), yticklabels=list(map(as_label, bars)))
    axes.set_ylim(-0.6, max(len(bars), 3) - 0.4)
    axes.grid(visible=False, axis="y")
