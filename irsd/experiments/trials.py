"""Which tasks count for which condition of a comparison, and what they show. No I/O.

A *condition* is the steered surface or a baseline. A *block* is a stretch of time under one
condition, and a *cycle* has a block of each. Tasks of one block share a pattern and hold each other
up, so the statistics count cycles, not tasks.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from irsd.files.trials import STEERED, Trial
from irsd.model.values import Floats

# A task must begin this long after the change of pattern, since its report may be stamped late.
GUARD_S = 0.02
# A block waits for each device for so many of its usual periods: a task, and the pause before it.
PATIENCE_PERIODS = 3
# It waits at least this long.
LEAST_PATIENCE_S = 3.0
# The usual period takes the longest of so many recent tasks.
RECENT_TASKS = 100
# A device that has been silent for so many blocks is no longer waited for.
GONE_AFTER_BLOCKS = 4
# A mean is taken as at least this, since it is divided by.
LEAST_MEAN_S = 1e-12


@dataclass
class Block:
    """A stretch of time under one condition. Its times are of the monotonic clock."""

    cycle: int
    condition: str
    began: float
    ended: float = math.inf
    devices: set[str] = field(default_factory=set)  # that have a task which counts for it
    is_spoilt: bool = False  # a board failed, or someone else changed the surface


class _LastReport(NamedTuple):
    """When a device's last task ended, and how many blocks had begun when that was heard."""

    ended: float
    blocks_begun: int


class Blocks:
    """The blocks so far. In each, only the first whole task of each device counts.

    To take all the tasks that end in time would favour the short ones.
    """

    def __init__(self) -> None:
        self.all: list[Block] = []
        self._last_reports: dict[str, _LastReport] = {}
        self._latencies_s: deque[float] = deque(maxlen=RECENT_TASKS)
        # Each device's shortest pause between tasks. A longer one may hold a wait of ours.
        self._pauses_s: dict[str, float] = {}

    @property
    def knows_devices(self) -> bool:
        """Whether a device has reported twice. All of the same pace have then been heard."""
        return bool(self._pauses_s)

    @property
    def patience_s(self) -> float:
        """How long a block waits for a device that has stopped, or whose link is too poor."""
        period_s = max(self._latencies_s, default=0.0) + max(self._pauses_s.values(), default=0.0)
        return max(LEAST_PATIENCE_S, PATIENCE_PERIODS * period_s)

    @property
    def is_complete(self) -> bool:
        """Whether the last block has a task of each device that is still there."""
        oldest = len(self.all) - GONE_AFTER_BLOCKS
        expected = {
            device for device, last in self._last_reports.items() if last.blocks_begun >= oldest
        }
        return bool(expected) and expected <= self.all[-1].devices

    def place(self, device: str, began: float, ended: float) -> Block | None:
        """Return the block that a task counts for, if any. That block may have ended already."""
        self._learn_pace(device, began, ended)
        block = self._block_at(began)
        if block is None or ended > block.ended or device in block.devices:
            return None
        block.devices.add(device)
        return block

    def _learn_pace(self, device: str, began: float, ended: float) -> None:
        if device in self._last_reports:
            pause_s = max(began - self._last_reports[device].ended, 0.0)
            self._pauses_s[device] = min(self._pauses_s.get(device, pause_s), pause_s)
        self._latencies_s.append(ended - began)
        self._last_reports[device] = _LastReport(ended, len(self.all))

    def _block_at(self, task_began: float) -> Block | None:
        for block in reversed(self.all):
            if block.began + GUARD_S <= task_began:
                return block
        return None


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
    p95_s: float
    saving: Interval | None  # the share of this mean that the steered surface takes off


class _Mean(NamedTuple):
    """A condition's mean latency, and what its interval needs."""

    value_s: float
    errors: Floats  # [cycles]: what each cycle adds to the relative error of the mean
    cycles: int  # how many have a task of this condition


def results(trials: Sequence[Trial]) -> list[Result]:
    """Return the result of each condition: the steered one first, and then the rest by name."""
    conditions = sorted(
        {trial.condition for trial in trials}, key=lambda name: (name != STEERED, name)
    )
    all_cycles = {trial.cycle for trial in trials}
    cycle_index = {cycle: index for index, cycle in enumerate(all_cycles)}

    found = []
    steered = None
    for condition in conditions:
        its_trials = [trial for trial in trials if trial.condition == condition]
        latencies_s = np.array([trial.latency_s for trial in its_trials])
        cycle_indices = [cycle_index[trial.cycle] for trial in its_trials]
        mean = _mean(latencies_s, cycle_indices, len(all_cycles))

        saving = None
        if condition == STEERED:
            steered = mean
        elif steered is not None:
            saving = _saving(steered, mean)
        mean_s = _interval(mean.value_s, mean.errors, mean.cycles)
        p95_s = float(np.percentile(latencies_s, 95))
        found.append(Result(condition, len(its_trials), mean_s, p95_s, saving))
    return found


def _mean(latencies_s: Floats, cycle_indices: list[int], cycle_count: int) -> _Mean:
    """A cycle's error is Σ (latency / mean − 1) over its tasks, divided by all tasks' number."""
    mean_s = max(float(latencies_s.mean()), LEAST_MEAN_S)
    sums = np.bincount(cycle_indices, latencies_s / mean_s - 1, cycle_count)
    return _Mean(mean_s, sums / len(latencies_s), len(set(cycle_indices)))


def _saving(steered: _Mean, baseline: _Mean) -> Interval:
    """Return 1 − steered / baseline. Errors are paired by cycle, so that a shared drift cancels."""
    ratio = _interval(
        steered.value_s / baseline.value_s,
        steered.errors - baseline.errors,
        min(baseline.cycles, steered.cycles),
    )
    return Interval(1 - ratio.value, 1 - ratio.high, 1 - ratio.low)


def _interval(value: float, errors: Floats, cycles: int) -> Interval:
    """Return Student's interval on the logarithm, since latencies lean to the long side.

    With n cycles it is value · exp(± t · s), where s² = n / (n − 1) · Σ errors², and t is the
    97.5% point of Student's distribution with n − 1 degrees of freedom.
    """
    from scipy.special import stdtrit

    if cycles < 2:
        return Interval(value, math.nan, math.nan)
    standard_error = math.sqrt(float(errors @ errors) * cycles / (cycles - 1))
    factor = math.exp(stdtrit(cycles - 1, 0.975) * standard_error)
    return Interval(value, value / factor, value * factor)
