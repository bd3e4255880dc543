"""Thins what the daemon publishes into the points of a page's charts, and keeps the recent ones."""

import time
from collections import deque

from irsd.wire.messages import DecisionMessage, TaskMessage, served_ids

# A series gets about one point in this time.
POINT_EVERY_S = 0.08
# Points are kept for this long, for a page that opens later. Its charts show as much.
KEPT_S = 60.0
# And at most so many are: a minute of eight cameras that take turns.
MAX_KEPT = 12_000


class Points:
    """Decides which events become points. Only the feed's thread changes it."""

    def __init__(self) -> None:
        self._kept: deque[tuple[float, bytes]] = deque(maxlen=MAX_KEPT)
        self._last_at: dict[str, float] = {}  # by the kind of event
        self._served: list[str] | None = None  # by the last decision
        # The longest latency that was sent, by the device and the slot in which the task ended.
        self._slowest_s: dict[tuple[str, int], float] = {}

    def is_due(self, kind: str) -> bool:
        """Tell whether the last point of that kind is old enough for another."""
        now = time.monotonic()
        if now <= self._last_at.get(kind, 0.0) + POINT_EVERY_S:
            return False
        self._last_at[kind] = now
        return True

    def wants_decision(self, decision: DecisionMessage) -> bool:
        """Tell whether a decision is a point. One that begins another's turn always is."""
        served = served_ids(decision)
        is_new_turn = served != self._served
        self._served = served
        return self.is_due("decision") or is_new_turn

    def decision_withdrawn(self) -> None:
        """Make the next decision a point, whomever it serves."""
        self._served = None

    def wants_task(self, task: TaskMessage) -> bool:
        """Tell whether a task is a point: it is the slowest so far of those that ended with it.

        Reports come late and in bunches, so they are thinned by when each task ended.
        """
        slot = (task["device"], int(task["time"] / POINT_EVERY_S))
        latency_s = task["latency_s"]
        if task.get("where") == "dropped":  # which counts as its whole deadline
            latency_s = max(latency_s, task.get("deadline_s") or 0.0)
        if latency_s <= self._slowest_s.get(slot, -1.0):
            return False
        if len(self._slowest_s) > MAX_KEPT:
            self._slowest_s.clear()
        self._slowest_s[slot] = latency_s
        return True

    def keep(self, point: bytes) -> None:
        """Add a point to the recent past."""
        self._kept.append((time.monotonic(), point))

    def recent(self) -> bytes:
        """Return the recent past. Any thread may call it."""
        since = time.monotonic() - KEPT_S
        return b"".join(point for at, point in self._kept.copy() if at > since)
