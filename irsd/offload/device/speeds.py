"""What a device has learnt of its own speed, the server's and the link's. No I/O."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from irsd.offload.limits import MAX_CHUNK_BYTES

RECENT_ITEMS = 12
# An item that took this many times the usual is left out of a pace: a model was warming up.
OUTLIER_FACTOR = 3.0
# A model may warm up over a few calls, and it takes as many quick ones to outvote them.
WARM_UP_ITEMS = 6
# Sizes must spread by this share of their mean before they show how time grows with size.
LEAST_SIZE_SPREAD = 0.1

# The window is the rate times (WINDOW_GAIN round trips + WINDOW_S). A phone whose buffer runs dry
# must ask for the uplink anew, which can double a round trip: on srsRAN 4G, a gain of 1.2 left up
# to half of the link idle. A larger one would tie up items that the device could do sooner itself.
WINDOW_GAIN = 2.0
WINDOW_S = 0.012
LEAST_WINDOW_BYTES = 16_000

# A chunk is this long on the air, so that even one frame gives several acknowledgements to time.
CHUNK_S = 0.008
LEAST_CHUNK_BYTES = 4000

RATE_OVER_S = 0.08  # the span of acknowledgements that gives the rate
FIRST_RATE_OVER_S = 0.02  # until so much is seen after a pause, the earlier rate fills in
RECENT_ROUND_TRIPS = 9
RECENT_BURSTS = 5


class Pace:
    """How long one side takes for an item, as a straight line through the recent items' sizes."""

    def __init__(self) -> None:
        self.samples = 0
        self.is_unsure = True  # it rests on few items, or the last one was far quicker than it says
        self._recent: deque[tuple[float, float]] = deque(maxlen=RECENT_ITEMS)  # size, seconds
        self._line = (0.0, 0.0)  # seconds for each item, and each byte

    @property
    def is_known(self) -> bool:
        return self.samples > 0

    def add(self, size: float, seconds: float) -> None:
        self._recent.append((size, seconds))
        self.samples += 1
        # A fit is much of what a frame costs irsd, so one that still holds is kept for a while.
        is_surprise = abs(self.seconds(1, size) - seconds) > max(0.1 * seconds, 1e-4)
        if is_surprise or self.samples <= RECENT_ITEMS or self.samples % RECENT_ITEMS == 0:
            self._line = _fit_line(_without_outliers(self._recent))
        self.is_unsure = self.samples < WARM_UP_ITEMS or 2 * seconds < self.seconds(1, size)

    def seconds(self, count: int, size: float) -> float:
        """Return the time for so many items, of that size in all. It is 0 until one was timed."""
        item_s, byte_s = self._line
        return count * item_s + size * byte_s


def _without_outliers(samples: deque[tuple[float, float]]) -> list[tuple[float, float]]:
    """Leave out the items that were slow, unless their size explains it."""
    most_s = OUTLIER_FACTOR * _lower_median([seconds for _, seconds in samples])
    most_byte_s = OUTLIER_FACTOR * _lower_median([s / size for size, s in samples])
    return [(size, s) for size, s in samples if s <= most_s or s <= size * most_byte_s]


def _fit_line(samples: list[tuple[float, float]]) -> tuple[float, float]:
    """Fit seconds = item_s + byte_s * size, by ridge regression toward item_s = 0."""
    count = len(samples)
    mean_size = sum(size for size, _ in samples) / count
    mean_s = sum(seconds for _, seconds in samples) / count
    variance = sum((size - mean_size) ** 2 for size, _ in samples) / count
    covariance = sum((size - mean_size) * seconds for size, seconds in samples) / count

    proportional = mean_s / mean_size
    ridge = (LEAST_SIZE_SPREAD * mean_size) ** 2
    byte_s = (covariance + ridge * proportional) / (variance + ridge)
    byte_s = min(max(byte_s, 0.0), proportional)
    return mean_s - byte_s * mean_size, byte_s


class Recent:
    """The last few values of something that varies."""

    def __init__(self, count: int) -> None:
        self.usual = 0.0  # their median, or 0 if there are none
        self.high = 0.0  # the same, but it follows a rise at once
        self._values: deque[float] = deque(maxlen=count)

    def add(self, value: float) -> None:
        self._values.append(value)
        self.usual = _lower_median(self._values)
        self.high = max(self.usual, value)


def _lower_median(values: Iterable[float]) -> float:
    ordered = sorted(values)
    return ordered[(len(ordered) - 1) // 2]


class Flow:
    """The bytes that one connection has sent, and the link's rate by their acknowledgements."""

    def __init__(self) -> None:
        self.rate: float | None = None  # bytes a second
        self.round_trip_s = 0.0
        self.sent = 0
        self.acked = 0
        self.busy_s = 0.0  # that the acknowledged bytes were on the air
        self._round_trips = Recent(RECENT_ROUND_TRIPS)
        self._acks: deque[tuple[float, int]] = deque()  # the time of each, and `acked` then
        self._earlier_rate: float | None = None
        # A burst lasts until nothing is in flight.
        self.burst_rates = Recent(RECENT_BURSTS)
        self._burst_began = (0, 0.0)  # `acked` and `busy_s` then

    @property
    def in_flight(self) -> int:
        return self.sent - self.acked

    @property
    def window(self) -> float:
        """The bytes in flight that keep the link busy."""
        span_s = WINDOW_GAIN * self.round_trip_s + WINDOW_S
        return max((self.rate or 0.0) * span_s, LEAST_WINDOW_BYTES)

    @property
    def expected_rate(self) -> float | None:
        """The rate to plan by. After a pause, one unlucky burst should not decide."""
        if self.in_flight or self.rate is None:
            return self.rate
        return self.burst_rates.high or self.rate

    @property
    def chunk_size(self) -> int:
        size = max((self.rate or 0.0) * CHUNK_S, LEAST_CHUNK_BYTES)
        return int(min(size, MAX_CHUNK_BYTES))

    def next_ack_from(self, now: float) -> float:
        """Return the time from which the bytes in flight will be acknowledged at the rate."""
        chunk_s = self.chunk_size / (self.rate or math.inf)
        return max(self._acks[-1][0], now - chunk_s)

    def add_round_trip(self, seconds: float) -> None:
        self._round_trips.add(seconds)
        self.round_trip_s = self._round_trips.usual

    def add_sent(self, size: int, now: float) -> None:
        if not self.in_flight:
            # A pause says nothing of the link, so timing starts again when an answer could come.
            self._acks = deque([(now + self.round_trip_s, self.acked)])
            self._earlier_rate = self.rate
            self._burst_began = (self.acked, self.busy_s)
        self.sent += size

    def acknowledge(self, total: int, now: float) -> None:
        if not self.acked < total <= self.sent:
            return
        last_at = self._acks[-1][0]
        self.busy_s += max(now - last_at, 0.0)
        self.acked = total
        self._acks.append((max(now, last_at), total))
        while len(self._acks) > 2 and self._acks[1][0] < now - RATE_OVER_S:
            self._acks.popleft()

        first_at, first_total = self._acks[0]
        span_s = self._acks[-1][0] - first_at
        size = total - first_total
        if self._earlier_rate is None:
            self.rate = size / max(span_s, self.round_trip_s / 4, 1e-4)
        else:
            unseen_s = max(FIRST_RATE_OVER_S - span_s, 0.0)
            self.rate = (size + self._earlier_rate * unseen_s) / (span_s + unseen_s)

        burst_size = total - self._burst_began[0]
        if not self.in_flight and burst_size >= LEAST_CHUNK_BYTES:
            self.burst_rates.add(burst_size / max(self.busy_s - self._burst_began[1], 1e-4))


@dataclass(slots=True)
class Outlook:
    """What the two sides can do for a job at this moment."""

    device_busy_s: float  # until the device is free. It is infinite if its item is overdue

    is_usable: bool  # the server is reached, and its function is accepted
    is_awaited: bool  # it is not usable, but the first connection is still being made
    is_failing: bool  # it has failed or stalled, and has given no result since
    pace: Pace
    workers: int
    rate: float | None  # of the uplink, in bytes a second
    round_trip_s: float
    link_busy_s: float  # until a new item could start to go out
    last_ack_s: float  # until all that has begun to go out is acknowledged
    other_work_s: float  # that an item usually waits behind other devices' items
    download_s: float  # of one result
    outstanding: int  # items that were sent, and have no answer yet
    outstanding_size: int
    quiet_s: float  # since the server last acknowledged or answered anything

    @property
    def is_known(self) -> bool:
        """Whether `finish_s` rests on measurements."""
        return self.rate is not None and self.pace.is_known

    def finish_s(self, count: int = 0, size: int = 0) -> float:
        """Return how soon the results would be back of all outstanding items and so many more.

        The uplink, the workers and the downlink form a pipeline, whose slowest stage decides.
        """
        total = self.outstanding + count
        if total == 0:
            return 0.0
        rate = self.rate or math.inf
        mean_size = (self.outstanding_size + size) / total
        item_s = self.pace.seconds(1, mean_size)

        last_arrives_s = self.last_ack_s
        if count:
            last_arrives_s = self.link_busy_s + size / rate + self.round_trip_s
        if self.outstanding:
            first_starts_s = -min(self.quiet_s, item_s)
        else:
            first_starts_s = self.link_busy_s + mean_size / rate + self.round_trip_s
        by_uplink_s = last_arrives_s + item_s + self.download_s
        by_workers_s = first_starts_s + math.ceil(total / self.workers) * item_s + self.download_s
        by_downlink_s = first_starts_s + item_s + total * self.download_s
        return max(by_uplink_s, by_workers_s, by_downlink_s) + self.other_work_s
