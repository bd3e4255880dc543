"""What a device learns from its tasks, and what it predicts from that. No I/O."""

import statistics
from collections import deque

from irsd.offload.protocol import MAX_CHUNK_BYTES

MEMORY = 0.95  # that a pace keeps at each item: about a third of a usual task
SIZE_DOUBT = 0.1  # sizes must differ by this share of their mean to say how time grows with them

# In flight is a round trip's worth and this much more, which covers a late thread. More would
# tie up items that the device could do sooner itself, and be late for the end of a turn.
WINDOW_GAIN, WINDOW_S, LEAST_WINDOW_BYTES = 1.2, 0.012, 16_000
CHUNK_S, LEAST_CHUNK_BYTES = 0.008, 4000
RATE_OVER_S, FIRST_RATE_OVER_S = 0.08, 0.02
RECENT_TRIPS, RECENT_TASKS, RECENT_RATES = 20, 3, 8


class Pace:
    """How long items take, as a line through their sizes. At first, time grows as size does."""

    def __init__(self) -> None:
        self.is_known = False
        self._count = self._size = self._seconds = self._spread = self._together = 0.0

    @property
    def per_byte_s(self) -> float:
        return self._seconds / (self._size + 1)

    def add(self, size: int, seconds: float) -> None:
        self.is_known, self._count = True, MEMORY * self._count + 1
        share, larger, longer = 1 / self._count, size - self._size, seconds - self._seconds
        self._size += share * larger
        self._seconds += share * longer
        self._spread = (1 - share) * (self._spread + share * larger * larger)
        self._together = (1 - share) * (self._together + share * larger * longer)

    def seconds(self, count: int, size: float) -> float:
        """For so many items, of that size in all."""
        usual, doubt = self.per_byte_s, (SIZE_DOUBT * (self._size + 1)) ** 2
        slope = (self._together + doubt * usual) / (self._spread + doubt)
        slope = min(max(slope, 0.0), usual)
        return count * self._seconds + slope * (size - count * self._size)


class Flow:
    """The bytes of one connection, and the link's speed by their acknowledgements."""

    def __init__(self) -> None:
        self.rate: float | None = None  # bytes a second, now
        self.round_trip_s = 0.0
        self.sent = self.acked = 0
        self.carried, self.busy_s = 0, 0.0  # over all connections
        self._trips: deque[float] = deque(maxlen=RECENT_TRIPS)
        self._marks: deque[tuple[float, int]] = deque()
        self._earlier: float | None = None

    @property
    def in_flight(self) -> int:
        return self.sent - self.acked

    @property
    def window(self) -> float:
        worth = (self.rate or 0.0) * (WINDOW_GAIN * self.round_trip_s + WINDOW_S)
        return max(worth, LEAST_WINDOW_BYTES)

    @property
    def chunk(self) -> int:
        return int(min(max((self.rate or 0.0) * CHUNK_S, LEAST_CHUNK_BYTES), MAX_CHUNK_BYTES / 2))

    def reconnected(self) -> None:
        self.sent = self.acked = 0

    def echoed(self, seconds: float) -> None:
        self._trips.append(seconds)
        self.round_trip_s = min(self._trips)

    def add(self, size: int, now: float) -> None:
        if not self.in_flight:  # a pause says nothing of the link
            self._marks, self._earlier = deque([(now + self.round_trip_s, self.acked)]), self.rate
        self.sent += size

    def acknowledged(self, total: int, now: float) -> None:
        """The rate from before a pause stands in until enough has been seen."""
        if not self.acked < total <= self.sent:
            return
        marks = self._marks
        self.carried += total - self.acked
        self.busy_s += max(now - marks[-1][0], 0.0)
        self.acked = total
        marks.append((max(now, marks[-1][0]), total))
        while len(marks) > 2 and marks[1][0] < now - RATE_OVER_S:
            marks.popleft()
        span_s, size = marks[-1][0] - marks[0][0], total - marks[0][1]
        if self._earlier is None:
            self.rate = size / max(span_s, self.round_trip_s / 2, 1e-3)
        else:
            unseen_s = max(max(FIRST_RATE_OVER_S, self.round_trip_s) - span_s, 0.0)
            self.rate = (size + self._earlier * unseen_s) / (span_s + unseen_s)


class Speeds:
    """A task is taken as a fluid, which the device and the server drain from its two ends."""

    def __init__(self) -> None:
        self.local, self.edge, self.flow, self.workers = Pace(), Pace(), Flow(), 1
        self.task_rates: deque[float] = deque(maxlen=RECENT_RATES)  # bytes a second, of each task
        # How late the server's end began, for all causes: a round trip, or other devices' turns.
        self._delays_s: deque[float] = deque(maxlen=RECENT_TASKS)

    def local_s(self, count: int, size: float) -> float | None:
        return self.local.seconds(count, size) if self.local.is_known else None

    def predicted_s(self, count: int, size: int, may_offload: bool) -> float | None:
        local_s, remote_s = self.local_s(count, size), self._remote_s(count, size)
        if not (local_s and remote_s and may_offload and self._delays_s):
            return local_s
        late_s = statistics.median(self._delays_s)
        return min(local_s * max(remote_s + late_s, remote_s / 2) / (local_s + remote_s), local_s)

    def learn(self, count: int, size: int, latency_s: float) -> None:
        local_s, remote_s = self.local_s(count, size), self._remote_s(count, size)
        if local_s and remote_s:
            self._delays_s.append(latency_s * (local_s + remote_s) / local_s - remote_s)

    def _remote_s(self, count: int, size: int) -> float | None:
        if not self.task_rates:
            return None
        return max(size / self.task_rates[-1], self.edge.seconds(count, size) / self.workers)
