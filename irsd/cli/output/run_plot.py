"""A recorded run over time. What was measured is points, and what was predicted is lines."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from irsd.cli.output.plots import COLOURS, MARKERS, as_label
from irsd.cli.output.reports import NO_PATH_DBM
from irsd.errors import BadInput
from irsd.files.recordings.history import clock
from irsd.wire.header import Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANEL_HEIGHTS = {"power": 3.0, "latency": 1.8, "mode": 1.3}
MAX_DEVICES = 6
POINTS = ("read", "measured_dbm", "task", "forecast")
LEGEND_COLUMN_INCHES = 1.7
MARKED = ("outage", "gap", "reload")  # events that no mode shows


def draw_run(
    figure: "Figure",
    history: Iterable[tuple[str, Json]],
    panels: Sequence[str],
    span_s: tuple[float, float],
    clock_s: tuple[float, float] = (-math.inf, math.inf),
) -> list[Json]:
    """Return the events shown. `span_s` counts from the start, and `clock_s` is Unix time."""
    run = _Run(history)
    span_s = (
        max(span_s[0], clock_s[0] - run.began),
        min(span_s[1], clock_s[1] - run.began, run.length_s),
    )
    if not span_s[0] < span_s[1]:
        raise BadInput(
            f"that span holds none of the recording's {run.length_s:.1f} s, from {clock(run.began)}"
        )
    heights = [PANEL_HEIGHTS[name] for name in panels]
    column = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for name, axes in zip(panels, column, strict=True):
        {"power": _power, "latency": _latency, "mode": _modes}[name](axes, run, span_s)
        if axes.lines:
            across = max(int(figure.get_figwidth() / LEGEND_COLUMN_INCHES), 1)
            legend = axes.legend(
                loc="lower right",  # so that a wide one runs into the margin, and not off the page
                bbox_to_anchor=(1, 1),
                ncols=across,
                borderaxespad=0,
                borderpad=0.2,
            )
            for handle in filter(None, legend.legend_handles):
                handle.set(alpha=1, markersize=3)
        elif name != "mode":
            axes.text(0.5, 0.5, "not recorded", ha="center", transform=axes.transAxes)
    column[-1].set(xlabel=f"Time (s) since {clock(run.began)}", xlim=span_s)
    is_whole = (span_s[0] == 0, span_s[1] == run.length_s)
    first, last = np.where(is_whole, (-math.inf, math.inf), np.add(span_s, run.began))
    return [event for event in run.events if first <= event["time_s"] <= last]


def _power(axes: "Axes", run: "_Run", span_s: tuple[float, float]) -> None:
    axes.set_ylabel("Received power (dBm)")
    for device, colour, marker in zip(run.devices, COLOURS, MARKERS, strict=False):
        name = f"{as_label(device, 16)}: " * (len(run.devices) > 1)
        dots: dict[str, Any] = {"linestyle": "", "marker": marker, "markeredgewidth": 0}
        faint = "0.6" if len(run.devices) == 1 else colour
        styles: list[tuple[str, str, dict[str, Any]]] = [
            (
                "read",
                "probes, measured",
                dots | {"markersize": 1.5, "alpha": 0.4, "color": faint, "rasterized": True},
            ),
            ("measured_dbm", "serving, measured", dots | {"markersize": 2.5}),
            ("power_dbm", "with IRS, predicted", {"linestyle": "--"}),
            ("no_irs_power_dbm", "no IRS, predicted", {"linestyle": ":"}),
        ]
        for key, label, style in styles:
            run.draw(
                axes, (key, device), span_s, **{"label": name + label, "color": colour} | style
            )


def _latency(axes: "Axes", run: "_Run", span_s: tuple[float, float]) -> None:
    axes.set_ylabel("Latency (ms)")
    for device, colour, marker in zip(run.devices, COLOURS, MARKERS, strict=False):
        name = f"{as_label(device, 16)}: " * (len(run.devices) > 1)
        for key, label, shape in (("task", "measured", marker), ("forecast", "predicted", "_")):
            dots = {"linestyle": "", "marker": shape, "markersize": 3, "color": colour}
            run.draw(axes, (key, device), span_s, label=f"{name}tasks, {label}", **dots)
    if axes.lines:  # the decisions are then for parts of tasks, and cannot be compared with them
        return
    for key, label, style in (("latency_s", "with", "--"), ("no_irs_latency_s", "no", ":")):
        run.draw(
            axes, (key, ""), span_s, label=f"{label} IRS, predicted", color="k", linestyle=style
        )


def _modes(axes: "Axes", run: "_Run", span_s: tuple[float, float]) -> None:
    spans = defaultdict(list)
    ends = [at for at, _ in run.modes[1:]] + [run.began + run.length_s]
    for (at, mode), end in zip(run.modes, ends, strict=True):
        if mode != "stopped" and at - run.began < span_s[1] and end - run.began > span_s[0]:
            spans[mode].append((at - run.began, end - at))
    for event in run.events:
        if event["event"] in MARKED and span_s[0] <= event["time_s"] - run.began <= span_s[1]:
            spans[event["event"]].append((event["time_s"] - run.began, 0.003 * np.ptp(span_s)))
    for level, (name, own) in enumerate(spans.items()):
        axes.broken_barh(
            own, (level - 0.35, 0.7), color=COLOURS[1] if name in MARKED else "0.35", linewidth=0.2
        )
    axes.set(yticks=range(len(spans)), yticklabels=list(map(as_label, spans)))
    axes.set_ylim(-0.6, max(len(spans), 3) - 0.4)
    axes.grid(visible=False, axis="y")


class _Run:
    """`modes` has each change, also of the tracker's state."""

    def __init__(self, history: Iterable[tuple[str, Json]]) -> None:
        self.devices: list[str] = []
        self.events: list[Json] = []
        self._last_task_s = 0.0
        self._points: defaultdict[tuple[str, str], array[float]] = defaultdict(lambda: array("d"))
        noted, implied, last_s = list[tuple[float, str]](), list[tuple[float, str]](), 0.0
        for kind, row in history:
            if kind == "event":
                self.events.append(row)
                continue
            if kind == "task":
                self._add_task(row)
                continue
            last_s = row["time_s"]
            if kind != "mode":
                self._add(kind, row)
                implied += [(last_s, row["mode"])] * (not implied or implied[-1][1] != row["mode"])
                continue
            noted.append((last_s, row["mode"] + f": {row['tracker']}" * bool(row["tracker"])))
            if not row["decision_is_current"]:
                self._interrupt(last_s)
        if not implied:
            raise BadInput("the recording holds no decisions and no readings")
        self.modes = [own for own in implied if not noted or own[0] < noted[0][0]] + noted
        self.began = self.modes[0][0]
        self.length_s = max(last_s - self.began, self._last_task_s - self.began, 1e-3)

    def _add_task(self, row: Json) -> None:
        [device], at = row["device"], row["time_s"]
        self._last_task_s = max(self._last_task_s, at)
        if device not in self.devices and len(self.devices) < MAX_DEVICES:
            self.devices.append(device)
        for key, seconds in (("task", row["latency_s"]), ("forecast", row["predicted_s"])):
            self._points[key, device].extend((at, 1e3 * seconds))

    def _add(self, kind: str, row: Json) -> None:
        at = row["time_s"]
        for key in ("latency_s", "no_irs_latency_s") if kind == "decision" else ():
            self._points[key, ""].extend((at, 1e3 * row[key]))
        for index, device in enumerate(row["device"]):
            if device not in self.devices and len(self.devices) < MAX_DEVICES:
                self.devices.append(device)
            levels = {"read": row["power_dbm"][index]}
            if kind == "decision":
                levels = {
                    k: row[k][index] for k in ("measured_dbm", "power_dbm", "no_irs_power_dbm")
                }
                levels["power_dbm"] += 0 if math.isnan(levels["measured_dbm"]) else math.nan
            for key, dbm in levels.items() if device in self.devices else ():
                points = self._points[key, device]
                if dbm > NO_PATH_DBM:
                    points.extend((at, dbm))
                elif key not in POINTS:
                    _end_line(points, at)

    def _interrupt(self, at: float) -> None:
        """From here the last decision no longer describes the surface."""
        for key, points in self._points.items():
            if key[0] not in POINTS:
                _end_line(points, at)

    def draw(
        self, axes: "Axes", key: tuple[str, str], span_s: tuple[float, float], **style: Any
    ) -> None:
        points = np.reshape(self._points[key], (-1, 2))
        times, values = points[np.argsort(points[:, 0], kind="stable")].T  # a report may be late
        times = times - self.began
        first, last = np.searchsorted(times, span_s[0]), np.searchsorted(times, span_s[1], "right")
        if key[0] in POINTS:
            times, values = times[first:last], values[first:last]
        else:  # a decision stands until the next
            times, values = times[max(first - 1, 0) : last], values[max(first - 1, 0) : last]
            times, values = (
                np.append(times, span_s[1])[: 2 * len(times)],
                np.append(values, values[-1:]),
            )
            style["drawstyle"] = "steps-post"
        if np.isfinite(values).any():
            axes.plot(times, values, **style)


def _end_line(points: "array[float]", at: float) -> None:
    if points and not math.isnan(points[-1]):
        points.extend((at, points[-1], at, math.nan))
