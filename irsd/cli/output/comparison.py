"""What `irsd compare` found: as a table, as JSON and as a figure."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from irsd.cli.output.plots import COLOURS, SHORT_LABEL, as_label
from irsd.experiments.trials import Interval, Result, paired, results
from irsd.files.trials import STEERED, Trial
from irsd.model.values import quoted
from irsd.wire.header import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A bar's width, where 1 is the distance between two conditions.
BAR_WIDTH = 0.7
# The dots of tasks are scattered this far to each side of a bar's middle, so that they show.
DOT_SPREAD = 0.27


def table(found: Sequence[Result]) -> str:
    """Return the results as a table, with a row for each condition."""
    columns = {
        "surface": [as_label(result.condition).strip() for result in found],
        "tasks": [str(result.tasks) for result in found],
        "mean (ms)": [_with_interval(result.mean_s, 1e3) for result in found],
        "median (ms)": [_with_interval(result.median_s, 1e3) for result in found],
        "95th percentile": [_rounded(1e3 * result.p95_s) for result in found],
        "on time (%)": [_with_interval(result.on_time, 100) for result in found],
        "energy (mJ)": [_with_interval(result.energy_j, 1e3) for result in found],
        "steering saves (%)": [_with_interval(result.saving, 100) for result in found],
    }
    shown = [[heading, *cells] for heading, cells in columns.items() if any(cells)]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in shown]
    lines = ["   ".join(row).rstrip() for row in zip(*padded, strict=True)]
    return "\n".join([*lines, "All latencies are measured. Brackets hold 95% intervals."])


def gaps(trials: Sequence[Trial]) -> list[str]:
    """Name each device that is missing under a condition."""
    found = paired(trials)
    lines = [
        f"{quoted(gap.device)} has no task under {quoted(gap.condition)} in {gap.cycles} of "
        f"{found.cycles} cycles. Those cycles of it are left out under every condition"
        for gap in found.gaps
    ]
    if trials and not found.cells:
        lines.append(
            "no device has a task under every condition of one cycle, so there is no result"
        )
    return lines


def as_json(found: Sequence[Result]) -> Json:
    """Return the results by their conditions' names."""
    return {
        result.condition: {
            "tasks": result.tasks,
            "mean_s": result.mean_s.value,
            "mean_interval_s": _ends(result.mean_s),
            "median_s": result.median_s.value,
            "median_interval_s": _ends(result.median_s),
            "p95_s": result.p95_s,
            "on_time": _value(result.on_time),
            "on_time_interval": _ends(result.on_time),
            "energy_j": _value(result.energy_j),
            "energy_interval_j": _ends(result.energy_j),
            "saving": _value(result.saving),
            "saving_interval": _ends(result.saving),
        }
        for result in found
    }


def _value(interval: Interval | None) -> float | None:
    return None if interval is None else interval.value


def _ends(interval: Interval | None) -> list[float] | None:
    if interval is None or math.isnan(interval.low):
        return None
    return [interval.low, interval.high]


def draw(figure: "Figure", trials: Sequence[Trial]) -> None:
    """Draw each task as a dot, over a bar for its condition's mean and that mean's interval."""
    axes = figure.subplots()
    found = results(trials)
    cells = paired(trials).cells
    generator = np.random.default_rng(0)
    for x, result in enumerate(found):
        colour = COLOURS[0] if result.condition == STEERED else "0.45"
        mean_ms, low_ms, high_ms = 1e3 * np.array(result.mean_s)
        used = cells[result.condition].values()
        latencies_ms = [1e3 * trial.latency_s for cell in used for trial in cell]
        dots_x = x + generator.uniform(-DOT_SPREAD, DOT_SPREAD, len(latencies_ms))
        axes.bar(x, mean_ms, BAR_WIDTH, color=colour, alpha=0.25, linewidth=0)
        axes.plot(dots_x, latencies_ms, ".", color=colour, markersize=2.5, markeredgewidth=0)
        axes.errorbar(x, mean_ms, [[mean_ms - low_ms], [high_ms - mean_ms]], fmt="_k", capsize=3)

    labels = [_tick_label(result) for result in found]
    axes.set(xticks=range(len(found)), xticklabels=labels, ylabel="Measured task latency (ms)")
    axes.set_title("Each task, and the mean with its 95% interval")
    axes.grid(visible=False, axis="x")
    is_crowded = len(found) > figure.get_figwidth() + 0.5  # a label takes about an inch
    axes.tick_params("x", length=0, labelrotation=90 if is_crowded else 0)


def _tick_label(result: Result) -> str:
    lines = [as_label(result.condition, SHORT_LABEL)]
    if result.saving is not None:
        lines += ["steering saves", _with_interval(result.saving, 100, "%")]
    return "\n".join(filter(None, lines))


def _with_interval(interval: Interval | None, scale: float, unit: str = "") -> str:
    """Return the value times `scale`, as in "52% [48, 55]"."""
    if interval is None:
        return ""
    text = _rounded(scale * interval.value) + unit
    if not math.isnan(interval.low):
        text += f" [{_rounded(scale * interval.low)}, {_rounded(scale * interval.high)}]"
    return text


def _rounded(value: float) -> str:
    return f"{value:.1f}" if abs(value) < 10 else f"{value:.0f}"
