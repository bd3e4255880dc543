"""The tasks that the server has yet to hear of. Each is sent again until it is noted. No I/O."""

import itertools
import math
from collections import deque
from dataclasses import replace

from irsd.offload.messages import MAX_REPORTS, Reports
from irsd.wire.messages import TaskReport

MAX_UNNOTED = 1000
# Reports that follow each other more closely than this share a message.
GATHER_S = 0.05


class ReportQueue:
    """Numbers the reports from 0, and keeps the newest ones that the server has not noted."""

    def __init__(self) -> None:
        self._lost = 0  # reports that made room for newer ones before they were sent
        self._unnoted: deque[tuple[float, TaskReport]] = deque()  # each with its task's end
        self._first = 0  # the number of the oldest
        self._sent = 0  # how many have gone out on this connection, or were noted before it
        self._sent_at = -math.inf

    @property
    def is_empty(self) -> bool:
        return not self._unnoted

    @property
    def is_overflowing(self) -> bool:
        return self._lost > 0 and len(self._unnoted) == MAX_UNNOTED

    @property
    def unreported(self) -> int:
        """How many reports have never been sent, or were sent on a connection that failed."""
        return self._lost + len(self._unnoted) - max(self._sent - self._first, 0)

    def add(self, report: TaskReport, ended_at: float) -> None:
        if len(self._unnoted) == MAX_UNNOTED:
            self._unnoted.popleft()
            if self._sent <= self._first:
                self._lost += 1
            self._first += 1
        self._unnoted.append((ended_at, report))

    def take_message(self, now: float, is_urgent: bool) -> Reports | None:
        """Return the reports to send now, if any."""
        start = max(self._sent - self._first, 0)
        unsent = len(self._unnoted) - start
        if unsent == 0:
            return None
        if not is_urgent and unsent < MAX_REPORTS and now < self._sent_at + GATHER_S:
            return None
        tasks = [
            replace(report, age_s=now - ended_at)
            for ended_at, report in itertools.islice(self._unnoted, start, start + MAX_REPORTS)
        ]
        self._sent = self._first + start + len(tasks)
        self._sent_at = now
        return Reports(now, self._first + start, tasks)

    def note(self, count: int) -> None:
        while self._unnoted and self._first < count:
            self._unnoted.popleft()
            self._first += 1

    def connection_lost(self) -> None:
        self._sent = 0
