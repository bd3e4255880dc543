"""Which item of a task goes where, decided as the task runs. No I/O.

The server gets items from the front of the list, and the device works from the back. An item is
sent if its result would be back before the device got to it. The device never stands idle, except
at the end, for results that are due sooner than it could make them.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence

from irsd.offload.protocol import pack
from irsd.offload.speeds import Speeds
from irsd.wire.header import Json

TRIED_ITEMS = 3  # are sent whatever the link was before, since the surface may have turned
# Of the time that staying local would take, so much may be lost in waiting for a broken server.
IDLE_SHARE = 0.05
MOST_FAILURES, PAUSE_S = 3, 1.0  # in a row, after which the server is left alone for a while
LINK_PATIENCE_S, EDGE_PATIENCE_S = (
    2.0,
    600.0,
)  # with a fixed share. A server ends a hung item itself


class Split:
    """With a `share`, that part of the items is left to the server for as long as it works."""

    def __init__(
        self, number: int, items: Sequence[bytes], speeds: Speeds, share: float | None, now: float
    ) -> None:
        self.number, self.size = number, sum(map(len, items))
        self.results: dict[int, bytes] = {}
        self.offloaded = self.offloaded_size = 0
        self.has_differed = False
        self._items, self._speeds, self._is_fixed, self._began = (
            items,
            speeds,
            share is not None,
            now,
        )
        first_kept = len(items) if share is None else round(share * len(items))
        self._open = deque(range(first_kept))  # that either side may still take
        self._open_size = sum(len(items[index]) for index in self._open)
        self._kept = list(range(first_kept, len(items)))  # that only the device may
        self._sent: dict[int, float] = {}  # each with the byte of the flow that ends it
        self._cutting: tuple[int, int] | None = None  # an item, and how far it has been sent
        self._is_asking = False
        self._leave: tuple[int, float] | None = None  # its number, and the bytes left of it
        self._tried = self._failures = self._acks = 0
        self._moved_at = self._free_at = now
        self._paused_until = self._idle_s = 0.0
        self._idle_since: float | None = None

    @property
    def is_done(self) -> bool:
        return len(self.results) == len(self._items)

    def next_local(self, now: float, is_connected: bool) -> int | None:
        """Return the item for the device to do now, or None if it should wait."""
        self._idle_s += 0.0 if self._idle_since is None else now - self._idle_since
        self._idle_since, self._free_at = now, now
        if not self._kept:
            last = self._open[-1] if self._open else next(reversed(self._sent))
            if is_connected and self._should_wait(last, now):
                return None
            if self._open:
                self._open_size -= len(self._items[self._open.pop()])
            self._take_back(last)
            self._kept.append(last)
        index, self._idle_since = self._kept.pop(), None
        self._free_at = now + self._speeds.local.seconds(1, len(self._items[index]))
        return index

    def done_here(self, index: int, result: bytes, seconds: float) -> None:
        self._speeds.local.add(len(self._items[index]), seconds)
        self.has_differed |= self.results.get(index, result) != result
        self.results[index] = result

    def done_there(self, index: int, result: bytes, seconds: float, now: float) -> None:
        self._speeds.edge.add(len(self._items[index]), seconds)
        self._moved_at, self._failures = now, 0
        self.has_differed |= self.results.get(index, result) != result
        if self._take_back(index):
            self.results[index] = result
            self.offloaded += 1
            self.offloaded_size += len(self._items[index])

    def failed_there(self, index: int, now: float) -> None:
        self._kept += [index] * self._take_back(index)
        self._moved_at, self._failures = now, self._failures + 1
        if self._failures >= MOST_FAILURES:
            self._paused_until = now + PAUSE_S

    def acknowledged(self, now: float) -> None:
        self._moved_at, self._acks = now, self._acks + 1

    def reconnected(self) -> None:
        """The server knows nothing of this task."""
        self._open.extendleft(reversed(self._sent))
        self._open_size += sum(len(self._items[index]) for index in self._sent)
        self._sent, self._cutting, self._leave, self._is_asking = {}, None, None, False
        self._tried = 0

    def allow(self, number: int, size: float) -> None:
        """Leave 0 is the device's own, for a start before the server has answered."""
        self._acks *= self._leave is not None
        first = len(self._items[self._open[0]]) if self._open and size else 0
        self._leave = (number, max(size, first))  # any leave is good for one item

    def outgoing(self, now: float) -> Iterator[bytes]:
        flow = self._speeds.flow
        if not self._is_asking and self._is_worth_sending(now, 2 * flow.round_trip_s):
            yield self._ask(now, True, None)
        while self._cutting is not None or self._leave is not None:
            if self._cutting is None and self._leave is not None:
                number, left = self._leave
                # What was learnt under another pattern is no reason to give up a turn.
                is_unsure = bool(self._open) and self._acks < 2 and flow.in_flight > 0
                is_worth = self._is_worth_sending(now)
                if not (is_worth and left > len(self._items[self._open[0]]) / 2):
                    if is_unsure and not is_worth and left > 0:
                        return
                    self._leave = None
                    yield from [self._ask(now, is_worth, number)] if number else []
                    return
                if flow.in_flight >= flow.window or self._is_edge_full():
                    return
                self._begin_item(now)
            if flow.in_flight >= flow.window:
                return
            yield self._chunk(now)

    def _begin_item(self, now: float) -> None:
        assert self._leave is not None
        size = len(self._items[index := self._open.popleft()])
        self._moved_at = self._moved_at if self._sent else now
        self._open_size -= size
        self._leave = (self._leave[0], self._leave[1] - size)
        self._sent[index], self._cutting, self._tried = math.inf, (index, 0), self._tried + 1

    def _chunk(self, now: float) -> bytes:
        assert self._cutting is not None
        (index, start), flow = self._cutting, self._speeds.flow
        item = memoryview(self._items[index])
        end = len(item) if len(item) - start <= 1.5 * flow.chunk else start + flow.chunk
        place: Json = {"task": self.number, "index": index, "start": start, "size": len(item)}
        place["local_s"] = round(self._speeds.local.seconds(1, len(item)), 3)
        flow.add(len(frame := pack("chunk", item[start:end], **place)), now)
        self._cutting = (index, end)
        if end == len(item):
            self._sent[index], self._cutting = flow.sent, None
        return frame

    def _ask(self, now: float, wants_more: bool, ends: int | None) -> bytes:
        self._is_asking = wants_more
        return pack(
            "ask",
            task=self.number,
            ends=ends,
            size=max(self._open_size, 1) * wants_more,
            local_s=None if self._is_fixed else self._open_local_s(),
            elapsed_s=now - self._began,
            rate=self._speeds.flow.rate,
            best_rate=max(self._speeds.task_rates, default=None),
            round_trip_s=self._speeds.flow.round_trip_s,
        )

    def _take_back(self, index: int) -> bool:
        if self._cutting is not None and self._cutting[0] == index:
            self._cutting = None
        return self._sent.pop(index, None) is not None

    def _open_local_s(self) -> float | None:
        return self._speeds.local_s(len(self._open), self._open_size)

    def _is_worth_sending(self, now: float, after_s: float = 0.0) -> bool:
        if not self._open or now < self._paused_until:
            return False
        local_s = self._open_local_s()
        if self._is_fixed or self._tried < TRIED_ITEMS or not local_s or not self._speeds.flow.rate:
            return True
        kept_s = local_s / len(self._open) * len(self._kept)
        remote_s = after_s + self._remote_s(now, 1, len(self._items[self._open[0]]))
        return remote_s < max(self._free_at - now, 0) + kept_s + local_s

    def _is_edge_full(self) -> bool:
        """Each worker has an item and one that waits. Two more make up for a late thread."""
        acked = self._speeds.flow.acked
        return sum(end <= acked for end in self._sent.values()) >= 2 * self._speeds.workers + 2

    def _should_wait(self, index: int, now: float) -> bool:
        if self._is_fixed:
            patience_s = LINK_PATIENCE_S if self._speeds.flow.in_flight else EDGE_PATIENCE_S
            is_stuck = bool(self._sent) and now - self._moved_at > patience_s
            return not is_stuck and now >= self._paused_until
        pace = self._speeds.local
        if not pace.is_known or now < self._paused_until or (self._open and self._leave is None):
            return False
        saved_s = pace.seconds(self.offloaded, self.offloaded_size)
        if self._idle_s > IDLE_SHARE * pace.seconds(len(self._items), self.size) + saved_s:
            return False
        own_s = pace.seconds(1, len(self._items[index]))
        return self._remote_s(now, len(self._open), self._open_size) < own_s

    def _remote_s(self, now: float, count: int, size: int) -> float:
        """Return when the results of all that was sent, and of so many more, would be back."""
        speeds, flow = self._speeds, self._speeds.flow
        if not flow.rate:
            return math.inf
        if self._cutting is not None:
            size += len(self._items[self._cutting[0]]) - self._cutting[1]
        link_s = max(flow.in_flight / flow.rate, flow.round_trip_s * bool(size)) + size / flow.rate
        one_s = speeds.edge.seconds(1, self.size / len(self._items))
        queue_s = (len(self._sent) + count) * one_s / speeds.workers
        usual_gap_s = flow.round_trip_s + flow.chunk / flow.rate + one_s
        stalled_s = max(now - self._moved_at - usual_gap_s, 0) * bool(self._sent)
        return max(link_s + one_s, queue_s) + stalled_s
