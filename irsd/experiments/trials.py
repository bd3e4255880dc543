"""What the tasks of a comparison show. No I/O.

A *cycle* has one block of each condition, and a *cell* is one device's tasks in one block. Only the
cells that every condition has are used, and each of them weighs the same. So a device that is
missing under one condition, or has more frames under one, shifts no figure.

Tasks of one block share a pattern and hold each other up, so intervals count cycles, not tasks.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from irsd.files.trials import STEERED, Trial
from irsd.model.values import Floats

# A mean is taken as at least this, since it is divided by.
LEAST_MEAN = 1e-12

Cell: TypeAlias = tuple[int, str]  # a cycle, and a device


class Interval(NamedTuple):
    """A value with its 95% confidence interval, whose ends are NaN with under two cycles."""

    value: float
    low: float
    high: float


class Result(NamedTuple):
    """What the tasks of one condition show."""

    condition: str
    tasks: int
    mean_s: Interval
    median_s: Interval
    p95_s: float
    on_time: Interval | None  # a share, if the tasks have deadlines
    energy_j: Interval | None  # the mean of a task, if that is reported
    saving: Interval | None  # the share of this mean that the steered surface takes off


class Gap(NamedTuple):
    """A device that has no task under a condition, in some cycles."""

    device: str
    condition: str
    cycles: int


class Paired(NamedTuple):
    """The tasks that are used, by their condition and cell, and why others are not."""

    cells: dict[str, dict[Cell, list[Trial]]]  # the steered condition first, and the rest by name
    cycles: int  # that have any task
    gaps: list[Gap]


def paired(trials: Sequence[Trial]) -> Paired:
    """Return the cells that every condition has."""
    found: dict[str, dict[Cell, list[Trial]]] = defaultdict(lambda: defaultdict(list))
    for trial in trials:
        found[trial.condition][trial.cycle, trial.device].append(trial)
    conditions = sorted(found, key=lambda name: (name != STEERED, name))

    every_cell = sorted({cell for cells in found.values() for cell in cells})
    gaps = Counter(
        (device, name)
        for cycle, device in every_cell
        for name in conditions
        if (cycle, device) not in found[name]
    )
    shared = [cell for cell in every_cell if all(cell in found[name] for name in conditions)]
    cells = {name: {cell: found[name][cell] for cell in shared} for name in conditions if shared}
    cycles = len({cycle for cycle, _ in every_cell})
    return Paired(cells, cycles, [Gap(*key, count) for key, count in gaps.items()])


def usable(trials: Sequence[Trial], conditions: Iterable[str]) -> tuple[int, int]:
    """Return the fewest tasks that the results of any of these conditions use, and their cycles."""
    cells = paired(trials).cells
    if cells.keys() != set(conditions):
        return 0, 0
    fewest = min(sum(map(len, its_cells.values())) for its_cells in cells.values())
    return fewest, len({cycle for cycle, _ in cells[STEERED]})


def results(trials: Sequence[Trial]) -> list[Result]:
    """Return the result of each condition: the steered one first, and then the rest by name."""
    found = []
    steered = None
    for condition, cells in paired(trials).cells.items():
        latencies = {cell: [trial.latency_s for trial in each] for cell, each in cells.items()}
        mean = _Mean.of(latencies)
        saving = None
        if condition == STEERED:
            steered = mean
        elif steered is not None:
            saving = _saving(steered, mean)
        energies = _reported(cells, "energy_j")
        verdicts = _reported(cells, "on_time")
        result = Result(
            condition,
            tasks=sum(map(len, latencies.values())),
            mean_s=mean.interval(),
            median_s=_median(latencies),
            p95_s=_quantile(latencies, 0.95),
            on_time=_share(verdicts) if verdicts else None,
            energy_j=_Mean.of(energies).interval() if energies else None,
            saving=saving,
        )
        found.append(result)
    return found


Values: TypeAlias = dict[Cell, list[float]]


def _reported(cells: dict[Cell, list[Trial]], key: str) -> Values:
    """Return a figure of each task that has it, in the cells that have any."""
    found = {
        cell: [float(value) for trial in trials if (value := getattr(trial, key)) is not None]
        for cell, trials in cells.items()
    }
    return {cell: values for cell, values in found.items() if values}


def weighted(values: Values) -> tuple[Floats, Floats]:
    """Return all values in ascending order, and their weights, which sum to 1."""
    flat = np.concatenate(list(values.values()))
    weights = np.concatenate([np.full(len(each), 1 / len(each)) for each in values.values()])
    order = np.argsort(flat)
    return flat[order], weights[order] / len(values)


def _quantile(values: Values, share: float) -> float:
    ascending, weights = weighted(values)
    return float(np.interp(share, np.cumsum(weights) - weights / 2, ascending))


def _mean_and_errors(values: Values) -> tuple[float, Floats]:
    """Return the mean of the cells' means, and how far each cycle is from it [cycles].

    A cell is compared with its own device's mean, so that devices which differ add no error.
    """
    means = np.array([np.mean(each) for each in values.values()])
    cycles = np.unique([cycle for cycle, _ in values], return_inverse=True)[1]
    devices = np.unique([device for _, device in values], return_inverse=True)[1]
    device_means = np.bincount(devices, means) / np.bincount(devices)
    sums = np.bincount(cycles, means - device_means[devices])
    return float(means.mean()), sums * len(sums) / len(means)


def _student(cycles: int) -> float:
    """Return the 97.5% point of Student's distribution, for the mean of so many cycles."""
    from scipy.special import stdtrit

    return float(stdtrit(cycles - 1, 0.975))


class _Mean(NamedTuple):
    """A mean, and each cycle's level [cycles] as the logarithm of its ratio to that."""

    value: float
    logs: Floats

    @classmethod
    def of(cls, values: Values) -> "_Mean":
        mean, errors = _mean_and_errors(values)
        mean = max(mean, LEAST_MEAN)
        return cls(mean, np.log(np.maximum(1 + errors / mean, 0.01)))

    def interval(self) -> Interval:
        return _on_log_scale(self.value, self.logs, self.logs, np.zeros(len(self.logs)))


def _on_log_scale(value: float, logs: Floats, above: Floats, below: Floats) -> Interval:
    """Return Cox's interval for the mean of log-normal levels, or for the ratio of two such means.

    With n cycles it is value · exp(± t · e), where e² = s² / n + (a⁴ + b⁴) / (n − 1). s² is the
    variance of `logs`, and a² and b² those of the logarithms `above` and `below` the fraction. The
    second term stands for a long tail, most of which a few cycles have not shown. It is twice
    Cox's, with which five cycles of a log-deviation of 0.9 covered only 93.0% in simulation.
    """
    cycles = len(logs)
    if cycles < 2:
        return Interval(value, math.nan, math.nan)
    tails = above.var(ddof=1) ** 2 + below.var(ddof=1) ** 2
    error = math.sqrt(logs.var(ddof=1) / cycles + tails / (cycles - 1))
    factor = math.exp(min(_student(cycles) * error, 50))
    return Interval(value, value / factor, value * factor)


def _saving(steered: _Mean, baseline: _Mean) -> Interval:
    """Return 1 − steered / baseline. Cycles are paired, so that a shared drift cancels."""
    ratio = steered.value / baseline.value
    found = _on_log_scale(ratio, steered.logs - baseline.logs, steered.logs, baseline.logs)
    return Interval(1 - found.value, 1 - found.high, 1 - found.low)


def _share(verdicts: Values) -> Interval:
    """Return the share of ones, with Wilson's interval for as many as are in effect independent.

    That number follows from how much cycles differ. If all tasks agree, it is that of the cells.
    """
    share, errors = _mean_and_errors(verdicts)
    cycles = len(errors)
    if cycles < 2:
        return Interval(share, math.nan, math.nan)
    variance = float(errors.var(ddof=1)) / cycles
    count = float(len(verdicts))
    if variance > 1e-12:
        count = min(share * (1 - share) / variance, sum(map(len, verdicts.values())))
    spread = _student(cycles) ** 2 / count
    half_width = math.sqrt(spread * share * (1 - share) + spread**2 / 4)
    low, high = ((share + spread / 2 + sign * half_width) / (1 + spread) for sign in (-1, 1))
    return Interval(share, min(max(low, 0.0), share), max(min(high, 1.0), share))


def _median(values: Values) -> Interval:
    """Return the median with Woodruff's interval: the quantiles at the ends of its share's."""
    median = _quantile(values, 0.5)
    below = {cell: [float(value < median) for value in each] for cell, each in values.items()}
    _, errors = _mean_and_errors(below)
    cycles = len(errors)
    if cycles < 2:
        return Interval(median, math.nan, math.nan)
    # The variance of as many independent tasks is the least that is believed.
    variance = max(float(errors.var(ddof=1)) / cycles, 0.25 / sum(map(len, values.values())))
    half_width = _student(cycles) * math.sqrt(variance)
    return Interval(
        median, _quantile(values, 0.5 - half_width), _quantile(values, 0.5 + half_width)
    )
