"""Trials of conditions in turn: which tasks count for which, and what they show. No I/O.

A *block* is a stretch of time under one condition, and a *cycle* has a block of each. Tasks of one
block share a pattern and hold each other up, so the statistics count cycles, not tasks.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from irsd.files.trials import STEERED, Trial
from irsd.model.values import Floats

GUARD_S = 0.02  # after a change of pattern, for a report that was stamped late
LEAST_PATIENCE_S, PATIENCE_TIMES = 3.0, 3  # the longest recent task, with the pause before one
RECENT_TASKS = 100
GONE_AFTER_BLOCKS = 4


@dataclass
class Block:
    cycle: int
    condition: str
    began: float
    ended: float = math.inf
    devices: set[str] = field(default_factory=set)
    is_spoilt: bool = False


class Blocks:
    """Each device's first whole task of a block counts.

    To take all that end in time would favour the short ones.
    """

    def __init__(self) -> None:
        self.all: list[Block] = []
        self._heard: dict[str, tuple[float, int]] = {}  # when each device last was, and the block
        self._latencies_s: deque[float] = deque(maxlen=RECENT_TASKS)
        self._pauses_s: dict[str, float] = {}  # the least, since a wait of ours may be in any

    @property
    def knows_devices(self) -> bool:
        """Once one has reported twice, those of the same pace have been heard."""
        return bool(self._pauses_s)

    @property
    def patience_s(self) -> float:
        """For a device whose link is too poor to carry its report, or that has stopped."""
        usual_s = max(self._latencies_s, default=0.0) + max(self._pauses_s.values(), default=0.0)
        return max(LEAST_PATIENCE_S, PATIENCE_TIMES * usual_s)

    @property
    def is_complete(self) -> bool:
        """Whether the last block has a task of each device."""
        first = len(self.all) - GONE_AFTER_BLOCKS
        expected = {name for name, (_, number) in self._heard.items() if number >= first}
        return bool(expected) and expected <= self.all[-1].devices

    def place(self, device: str, began: float, ended: float) -> Block | None:
        """Return the block that a task counts for. Its report may come after that has ended."""
        if device in self._heard:
            pause_s = max(began - self._heard[device][0], 0.0)
            self._pauses_s[device] = min(self._pauses_s.get(device, pause_s), pause_s)
        self._latencies_s.append(ended - began)
        self._heard[device] = (ended, len(self.all))
        block = next((own for own in reversed(self.all) if own.began + GUARD_S <= began), None)
        if block is None or ended > block.ended or device in block.devices:
            return None
        block.devices.add(device)
        return block


class Estimate(NamedTuple):
    """A value with its 95% interval, which is NaN with under two cycles."""

    value: float
    low: float
    high: float


class Result(NamedTuple):
    """`saving` is the share of this condition's mean that the steered surface takes off."""

    condition: str
    tasks: int
    mean_s: Estimate
    p95_s: float
    saving: Estimate | None


def results(trials: Sequence[Trial]) -> list[Result]:
    """The steered condition comes first. A saving pairs the two conditions cycle by cycle."""
    names = sorted(dict.fromkeys(own.condition for own in trials), key=lambda n: (n != STEERED, n))
    cycles = {cycle: place for place, cycle in enumerate({own.cycle for own in trials})}
    found, steered = [], None
    for name in names:
        latencies_s = np.array([own.latency_s for own in trials if own.condition == name])
        places = [cycles[own.cycle] for own in trials if own.condition == name]
        mean_s = max(float(latencies_s.mean()), 1e-12)
        # What each cycle adds to the relative error of the mean.
        errors = np.bincount(places, latencies_s / mean_s - 1, len(cycles)) / len(places)
        count, saving = len(set(places)), None
        if name == STEERED:
            steered = (mean_s, errors, count)
        elif steered is not None:
            ratio = _around(steered[0] / mean_s, steered[1] - errors, min(count, steered[2]))
            saving = Estimate(1 - ratio.value, 1 - ratio.high, 1 - ratio.low)
        p95_s = float(np.percentile(latencies_s, 95))
        found.append(Result(name, len(places), _around(mean_s, errors, count), p95_s, saving))
    return found


def _around(value: float, errors: Floats, cycles: int) -> Estimate:
    """Student's interval on the logarithm, since latencies lean to the long side."""
    from scipy.special import stdtrit

    if cycles < 2:
        return Estimate(value, math.nan, math.nan)
    spread = math.sqrt(float(errors @ errors) * cycles / (cycles - 1))
    factor = math.exp(stdtrit(cycles - 1, 0.975) * spread)
    return Estimate(value, value / factor, value * factor)
