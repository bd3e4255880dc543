"""What `irsd compare` found: as a table, as JSON and as a figure."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from irsd.cli.output.plots import COLOURS, as_label
from irsd.experiments.trials import Estimate, Result, results
from irsd.files.trials import STEERED, Trial
from irsd.wire.header import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def table(found: Sequence[Result]) -> str:
    rows = [["surface", "tasks", "mean (ms)", "95th percentile", "steering saves (%)"]]
    for own in found:
        saving = "" if own.saving is None else _with_interval(own.saving, 100)
        figures = [_with_interval(own.mean_s, 1e3), _rounded(1e3 * own.p95_s), saving]
        rows.append([as_label(own.condition).strip(), str(own.tasks), *figures])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, "All latencies are measured. Brackets hold 95% intervals."])


def as_json(found: Sequence[Result]) -> Json:
    def interval(own: Estimate | None) -> list[float] | None:
        return None if own is None or math.isnan(own.low) else [own.low, own.high]

    return {
        own.condition: {
            "tasks": own.tasks,
            "mean_s": own.mean_s.value,
            "mean_interval_s": interval(own.mean_s),
            "p95_s": own.p95_s,
            "saving": own.saving and own.saving.value,
            "saving_interval": interval(own.saving),
        }
        for own in found
    }


def draw(figure: "Figure", trials: Sequence[Trial]) -> None:
    """Each task is a dot, beside its condition's mean and that mean's interval."""
    axes, found, generator = figure.subplots(), results(trials), np.random.default_rng(0)
    labels = []
    for place, own in enumerate(found):
        colour = COLOURS[0] if own.condition == STEERED else "0.45"
        latencies_ms = [1e3 * t.latency_s for t in trials if t.condition == own.condition]
        across = place + generator.uniform(-0.27, 0.27, len(latencies_ms))
        axes.bar(place, 1e3 * own.mean_s.value, 0.7, color=colour, alpha=0.25, linewidth=0)
        axes.plot(across, latencies_ms, ".", color=colour, markersize=2.5, markeredgewidth=0)
        value, low, high = 1e3 * np.array(own.mean_s)
        axes.errorbar(place, value, [[value - low], [high - value]], fmt="_k", capsize=3)
        saving = own.saving and f"steering saves\n{_with_interval(own.saving, 100, '%')}"
        labels.append("\n".join(filter(None, [as_label(own.condition, 16), saving])))
    axes.set(xticks=range(len(found)), xticklabels=labels, ylabel="Measured task latency (ms)")
    axes.set_title("Each task, and the mean with its 95% interval")
    axes.grid(visible=False, axis="x")
    axes.tick_params("x", length=0, labelrotation=90 * (len(found) > figure.get_figwidth() + 0.5))


def _with_interval(own: Estimate, scale: float, unit: str = "") -> str:
    value, low, high = (_rounded(scale * part) for part in own)
    return f"{value}{unit}" + f" [{low}, {high}]" * (not math.isnan(own.low))


def _rounded(value: float) -> str:
    return f"{value:.{int(abs(value) < 10)}f}"
