"""Figures of one or more comparisons: their distributions, and their results against a label."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from irsd.cli.output.plots import COLOURS, MARKERS, SHORT_LABEL, as_label
from irsd.errors import BadInput
from irsd.experiments.trials import Interval, paired, results, weighted
from irsd.files.common.tables import parse_number
from irsd.files.trials import Trial
from irsd.model.values import quoted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each run's tasks, by the name of its log.
Runs: TypeAlias = Mapping[str, Sequence[Trial]]

# So that curves differ in grey print too.
LINE_STYLES = ("-", "--", "-.", ":", (0, (3, 1, 1, 1, 1, 1)))
# What --y may name: the field of a result, its axis, and the factor to that axis's unit.
FIGURES = {
    "mean": ("mean_s", "Mean latency (ms)", 1e3),
    "median": ("median_s", "Median latency (ms)", 1e3),
    "on_time": ("on_time", "On time (%)", 100),
    "energy": ("energy_j", "Energy of a task (mJ)", 1e3),
}


def draw_cdfs(figure: "Figure", runs: Runs) -> None:
    """Draw the share of tasks that had their result by each time. A dropped frame never has."""
    axes = figure.subplots()
    curves = []
    for name, trials in runs.items():
        for condition, cells in paired(trials).cells.items():
            latencies_ms = {
                cell: [np.inf if trial.is_dropped else 1e3 * trial.latency_s for trial in each]
                for cell, each in cells.items()
            }
            label = condition if len(runs) == 1 else f"{_name_of(name, trials)}: {condition}"
            curves.append((label, *weighted(latencies_ms)))

    everything = [trial for trials in runs.values() for trial in trials]
    end_ms = 1.05e3 * max(max(trial.latency_s, trial.deadline_s or 0) for trial in everything)
    styles = zip(itertools.cycle(COLOURS), itertools.cycle(LINE_STYLES), strict=False)
    for (label, ascending_ms, weights), (colour, style) in zip(curves, styles, strict=False):
        has_result = np.isfinite(ascending_ms)
        shares = np.cumsum([0, *weights[has_result], 0])
        times_ms = [0, *ascending_ms[has_result], end_ms]
        axes.step(
            times_ms, shares, where="post", color=colour, linestyle=style, label=as_label(label)
        )

    deadlines_s = {trial.deadline_s for trial in everything}
    if len(deadlines_s) == 1 and (deadline_s := deadlines_s.pop()) is not None:
        axes.axvline(1e3 * deadline_s, color="0.5", linewidth=0.6, label="deadline")
    axes.set(xlim=(0, end_ms or 1), ylim=(-0.02, 1.02))
    axes.set(xlabel="Measured latency (ms)", ylabel="Share with a result by then")
    figure.legend(loc="outside upper center", ncols=3 if len(runs) == 1 else 2)


def _name_of(log_name: str, trials: Sequence[Trial]) -> str:
    return ", ".join(f"{key}={value}" for key, value in trials[0].labels) or log_name


def draw_against_label(figure: "Figure", runs: Runs, key: str, what: str) -> None:
    """Draw a figure of each condition with its interval, against each run's value of a label."""
    if what not in FIGURES:
        raise BadInput(f"--y {quoted(what)} is not one of {', '.join(FIGURES)}")
    field, axis_label, scale = FIGURES[what]
    by_value = _by_label(runs, key)
    numbers = {value: parse_number(value) for value in by_value}
    places = {value: number for value, number in numbers.items() if number is not None}
    if len(places) < len(by_value):  # they are words, which keep the order of the logs
        places = {value: float(place) for place, value in enumerate(by_value)}

    points: dict[str, list[tuple[float, Interval]]] = defaultdict(list)
    for value in sorted(places, key=places.__getitem__):
        found = results(by_value[value])
        if not found:
            raise BadInput(
                f"the logs with {key}={value} have different baselines, so cannot be pooled"
            )
        for result in found:
            if (interval := getattr(result, field)) is not None:
                points[result.condition].append((places[value], interval))
    if not points:
        raise BadInput(f"--y {what}: no task of these logs has that figure")

    axes = figure.subplots()
    styles = zip(itertools.cycle(COLOURS), itertools.cycle(MARKERS), strict=False)
    for (condition, its_points), (colour, marker) in zip(points.items(), styles, strict=False):
        middle, low, high = scale * np.array([interval for _, interval in its_points]).T
        axes.errorbar(
            [place for place, _ in its_points],
            middle,
            [middle - low, high - middle],
            color=colour,
            marker=marker,
            markersize=3,
            capsize=2,
            label=as_label(condition),
        )
    axes.set_xticks(list(places.values()), [as_label(value, SHORT_LABEL) for value in places])
    axes.set(xlabel=as_label(key), ylabel=axis_label, ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=3)


def _by_label(runs: Runs, key: str) -> dict[str, list[Trial]]:
    """Return the tasks by their value of a label. Runs that share a value add their cycles."""
    found: dict[str, list[Trial]] = defaultdict(list)
    for number, (name, trials) in enumerate(runs.items()):
        for trial in trials:
            labels = dict(trial.labels)
            if not labels.get(key.lower()):
                raise BadInput(
                    f"{name} has no label {quoted(key)}, only {', '.join(labels) or 'none'}. "
                    f"Give `irsd compare` the option --label {key}=VALUE"
                )
            found[labels[key.lower()]].append(
                trial._replace(cycle=trial.cycle * len(runs) + number)
            )
    return found
