"""Which tasks count for which condition of a comparison. No I/O.

A *condition* is the steered surface or a baseline, and a *block* is a stretch of time under one:

    the change ── settling ──▶ opens ── tasks that begin here count ──▶ closes ── they end ──▶ ended

Of a device that runs one task after another, only the first counts. To take all that fit would
favour the short ones. A stream's frames come however long they take, so all of those count.
"""

import math
import operator
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from irsd.wire.messages import TaskReport

# Tasks of one device that overlap by less than this may only have been stamped late.
GUARD_S = 0.02
# A block waits for each device for so many of its usual periods: a task, and the pause before it.
PATIENCE_PERIODS = 3
# It waits at least this long.
LEAST_PATIENCE_S = 3.0
# The usual period takes the longest of so many recent tasks.
RECENT_TASKS = 100
# A device that has been silent for so many blocks is no longer waited for.
GONE_AFTER_BLOCKS = 4
# A device is well if a task takes at most so many times this quantile of its last steered ones.
WELL_FACTOR = 1.25
WELL_QUANTILE = 0.9
STEERED_TASKS = 30


@dataclass
class Block:
    """A stretch of time under one condition. Its times are of the monotonic clock."""

    cycle: int
    condition: str
    opens: float
    closes: float = math.inf
    ended: float = math.inf
    devices: set[str] = field(default_factory=set)  # that have a task which counts for it
    is_spoilt: bool = False  # a board failed, a round ran, or someone else changed the surface


@dataclass
class Pace:
    """What one device's reports have shown."""

    last: TaskReport
    began: float = -math.inf  # its last task
    ended: float = -math.inf
    blocks_begun: int = 0  # when that task was heard
    is_stream: bool = False
    pause_s: float | None = None  # its shortest between tasks. A longer one may hold a wait of ours
    latencies_s: deque[float] = field(default_factory=lambda: deque(maxlen=RECENT_TASKS))
    steered_s: deque[float] = field(default_factory=lambda: deque(maxlen=STEERED_TASKS))

    def add(self, report: TaskReport, began: float, ended: float) -> None:
        has_overlap = began < self.ended - GUARD_S and ended > self.began + GUARD_S
        self.is_stream |= has_overlap or report.where is not None or report.deadline_s is not None
        if self.latencies_s:
            pause_s = max(began - self.ended, 0.0)
            self.pause_s = pause_s if self.pause_s is None else min(self.pause_s, pause_s)
        self.latencies_s.append(report.counted_s)
        self.last = report
        self.began = began
        self.ended = ended

    @property
    def well_s(self) -> float:
        """The longest that a task may take if the device is as well as under steering."""
        if not self.steered_s:
            return math.inf
        return WELL_FACTOR * float(np.quantile(self.steered_s, WELL_QUANTILE)) + GUARD_S


class Blocks:
    """The blocks so far, and the pace of each device."""

    def __init__(self) -> None:
        self.all: list[Block] = []
        self.paces: dict[str, Pace] = {}

    @property
    def knows_devices(self) -> bool:
        """Whether a device has reported twice. All of the same pace have then been heard."""
        return any(pace.pause_s is not None for pace in self.paces.values())

    @property
    def expected(self) -> dict[str, Pace]:
        """The devices that are still there."""
        oldest = len(self.all) - GONE_AFTER_BLOCKS
        return {name: pace for name, pace in self.paces.items() if pace.blocks_begun >= oldest}

    @property
    def patience_s(self) -> float:
        """How long a block waits for a device that has stopped, or whose link is too poor."""
        periods_s = [max(pace.latencies_s) + (pace.pause_s or 0.0) for pace in self.paces.values()]
        return max(LEAST_PATIENCE_S, PATIENCE_PERIODS * max(periods_s, default=0.0))

    @property
    def longest_frame_s(self) -> float | None:
        """The longest that a recent frame took, or None if no device is a stream."""
        streams = [pace for pace in self.expected.values() if pace.is_stream]
        return max((max(pace.latencies_s) for pace in streams), default=None)

    @property
    def is_complete(self) -> bool:
        """Whether the last block has a task of each device that is still there."""
        expected = self.expected.keys()
        return bool(expected) and expected <= self.all[-1].devices

    def unwell_since(self, moment: float) -> list[str]:
        """Return the devices that have not yet had a task of their usual length since then."""
        paces = self.expected
        if silent := [name for name, pace in paces.items() if pace.began < moment]:
            return silent
        # Devices that take turns may have changed places, so latencies are compared by rank.
        latencies_s = sorted(pace.last.counted_s for pace in paces.values())
        limits_s = sorted(pace.well_s for pace in paces.values())
        if all(map(operator.le, latencies_s, limits_s)):
            return []
        return [name for name, pace in paces.items() if pace.last.counted_s > pace.well_s]

    def place(self, report: TaskReport, ended: float) -> Block | None:
        """Return the block that a task counts for, if any. That block may have ended already."""
        began = ended - report.latency_s
        pace = self.paces.setdefault(report.device, Pace(report))
        pace.add(report, began, ended)
        pace.blocks_begun = len(self.all)

        block = next((block for block in reversed(self.all) if block.opens <= began), None)
        if block is None or began >= block.closes:
            return None
        # A frame counts even if it outlasts its block, or the slowest would be left out.
        if not pace.is_stream and (ended > block.ended or report.device in block.devices):
            return None
        block.devices.add(report.device)
        return block
