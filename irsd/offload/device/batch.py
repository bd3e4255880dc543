"""The job of `map`: decides which item goes where, so that the last one ends soonest. No I/O.

The device works from the front of the list, and the server gets items from the back. An item is
sent if its result would be back before the device got to it. The device stands idle only if the
server will have finished everything before the device could finish one more item.
"""

import bisect
import math
from collections import deque
from typing import Any

from irsd.offload.device.job import (
    LEAST_SAMPLES,
    SENDING_COSTS_S,
    Backlog,
    Item,
    Job,
    Run,
    Speeds,
)
from irsd.offload.device.speeds import Outlook
from irsd.offload.values import content_size

# Tiny items are computed in runs of about this long, which spreads the cost of planning.
RUN_S = 0.001
MOST_IN_A_RUN = 500
# A run is at most this many times as long as the last, in case the items are tiny no longer.
RUN_GROWTH = 16

# A task of this many items tries the link however slow that was before, since the surface may
# have turned. One item more on the link costs it little.
LONG_TASK_ITEMS = 20


class Batch(Job):
    """A list of items, whose `results` are in order once the job is over with no `error`."""

    def __init__(
        self,
        payloads: list[bytes],
        speeds: Speeds,
        has_function: bool,
        share: float | None,
        began: float,
    ) -> None:
        super().__init__(speeds, has_function, share)
        self.count = len(payloads)
        self.size = sum(map(len, payloads))
        self.began = began
        self.results: list[Any] = [None] * self.count
        self.error: BaseException | None = None
        self.offloaded: dict[int, Item] = {}  # the items whose results came from the server
        self.last_edge_result_at = began
        self.device_s = 0.0

        self._payloads = payloads
        self._unanswered = self.count
        self._is_answered = bytearray(self.count)
        self._items: dict[int, Item] = {}  # made only when needed, since there may be 100,000

        kept = 0 if self.share is None else self.count - round(self.share * self.count)
        self._kept = deque(range(kept))  # for the device alone
        self._open = deque(range(kept, self.count))  # for whichever side takes them
        self._open_size = self.size - sum(map(len, payloads[:kept]))
        self._sent: set[int] = set()

        self._running: list[int] = []
        self._run_length = 1  # of the next run
        self._has_tried_link = False
        self._check: Item | None = None  # that both sides are to compute

    @property
    def is_over(self) -> bool:
        return self._unanswered == 0 or self.error is not None

    @property
    def is_waiting(self) -> bool:
        return not self.is_over

    @property
    def has_unassigned(self) -> bool:
        return bool(self._open)

    @property
    def content_size(self) -> int:
        return content_size(self._payloads)

    @property
    def offloaded_content_size(self) -> int:
        return content_size([item.payload for item in self.offloaded.values()])

    def plan_check(self, index: int | None) -> None:
        """Have the device begin with this item, and the server compute it too."""
        if index is None or self.share is not None:
            return
        self._open.remove(index)
        self._open_size -= len(self._payloads[index])
        self._kept.append(index)
        self._check = self._item(index)

    def next_for_device(self, outlook: Outlook, now: float) -> Run | None:
        if self.is_over or not self.has_function:
            return None
        if self._kept:
            self._running = self._take_run(self._kept)
        elif not (self._open or self._sent) or self._should_wait(outlook):
            return None
        elif self._open:
            self._running = self._take_run(self._open)
            self._open_size -= self._size_of(self._running)
        else:
            self._running = [min(self._sent)]

        payloads = [self._payloads[index] for index in self._running]
        return Run(self._item(self._running[0]), payloads)

    def backlog(self, outlook: Outlook, now: float) -> Backlog | None:
        if self.is_over or not self._open:
            return None
        local_s = None
        if self.share is None and not self.speeds.device.is_known:
            if outlook.device_busy_s < math.inf:
                return None  # the device has only just begun its first item, which may be tiny
        elif self.share is None:
            local_s = self.speeds.device.seconds(len(self._open), self._open_size)
            if not self._is_worth_sending(outlook, local_s):
                return None
        return Backlog(len(self._open), self._open_size, local_s, self.began, None)

    def next_for_edge(self) -> Item:
        # With a fixed share the two sides never meet, so the server's part can go in order too.
        index = self._open.pop() if self.share is None else self._open.popleft()
        self._open_size -= len(self._payloads[index])
        self._sent.add(index)
        self._has_tried_link = True
        return self._item(index)

    def wants(self, item: Item) -> bool:
        return self._items.get(item.index) is item and item.index in self._sent and not self.is_over

    def device_answered(self, run: Run, values: list[Any]) -> None:
        item_s = run.first.device_s
        self.device_s += item_s * len(values)
        self._run_length = 1
        if item_s < SENDING_COSTS_S:
            fitting = int(RUN_S / max(item_s, 1e-9))
            self._run_length = min(fitting, RUN_GROWTH * len(values), MOST_IN_A_RUN)
        for index, value in zip(self._running, values, strict=False):  # a check has no indexes
            if not self._is_answered[index]:
                self._answer(index, value)
        self._running = []

    def device_raised(self, run: Run, error: BaseException) -> None:
        self.fail(error)

    def edge_answered(self, item: Item, value: Any, now: float) -> None:
        self._answer(item.index, value)
        self.offloaded[item.index] = item
        self.last_edge_result_at = now

    def edge_lost(self, item: Item) -> None:
        self._sent.remove(item.index)
        if item.index in self._running:
            return
        if item.edge_failures and self.has_function:
            self._kept.append(item.index)
        else:
            self._reopen(item.index)

    def discard_edge_results(self) -> None:
        for index in self.offloaded:
            self._is_answered[index] = False
            self._unanswered += 1
            if index not in self._running:
                self._reopen(index)
        self.offloaded = {}

    def give_up(self, item: Item, error: Exception) -> None:
        self.fail(error)

    def fail(self, error: BaseException) -> None:
        self.error = error

    def check_for_edge(self, witness: Item | None, is_due: bool, has_backlog: bool) -> Item | None:
        # Only what the device has computed anyway is checked, since the caller waits for it.
        if witness is None or self.share is not None or self.is_over:
            return None
        if not has_backlog:
            return witness if is_due and witness.sent_at is None else None
        check = self._check
        if check is None or check.device_began_at is None or check.sent_at is not None:
            return None
        return check

    def _item(self, index: int) -> Item:
        if index not in self._items:
            self._items[index] = Item(index, self._payloads[index])
        return self._items[index]

    def _size_of(self, indexes: list[int]) -> int:
        return sum([len(self._payloads[index]) for index in indexes])

    def _answer(self, index: int, value: Any) -> None:
        self.results[index] = value
        self._is_answered[index] = True
        self._unanswered -= 1
        self._sent.discard(index)

    def _reopen(self, index: int) -> None:
        bisect.insort(self._open, index)
        self._open_size += len(self._payloads[index])

    def _take_run(self, indexes: deque[int]) -> list[int]:
        count = min(self._run_length, len(indexes))
        return [indexes.popleft() for _ in range(count)]

    def _should_wait(self, outlook: Outlook) -> bool:
        """Tell whether the device should leave all remaining items to the server."""
        if self.share is not None:
            return outlook.is_usable or outlook.is_awaited
        if not outlook.is_usable or outlook.is_failing or not outlook.is_known:
            return False
        if self.speeds.device.samples < LEAST_SAMPLES:
            return False
        index = self._open[0] if self._open else min(self._sent)
        local_s = self.speeds.device.seconds(1, len(self._payloads[index]))
        return SENDING_COSTS_S + outlook.finish_s(len(self._open), self._open_size) < local_s

    def _is_worth_sending(self, outlook: Outlook, local_s: float) -> bool:
        """Tell whether the last open item would be back before the device had done it.

        `local_s` is the device's time for all open items.
        """
        if outlook.is_failing or local_s < len(self._open) * SENDING_COSTS_S:
            return False
        if not outlook.is_known:
            return True
        if self.count >= LONG_TASK_ITEMS and not self._has_tried_link:
            return True
        kept_s = local_s / len(self._open) * len(self._kept)
        device_s = outlook.device_busy_s + kept_s + local_s
        return outlook.finish_s(1, len(self._payloads[self._open[-1]])) < device_s


def predict_s(speeds: Speeds, idle: Outlook, count: int, size: int) -> float | None:
    """Return the latency to expect of a batch, or None if the device has timed no item yet.

    `idle` is the outlook with nothing under way. The latency is that of the best split, where the
    server's side is as late as it was in recent batches.
    """
    if not speeds.device.is_known:
        return None
    local_s = speeds.device.seconds(count, size)
    if not (count and idle.is_usable and idle.is_known) or idle.is_failing:
        return local_s

    def device_s(sent: int) -> float:
        return local_s * (count - sent) / count

    def edge_s(sent: int) -> float:
        finish_s = idle.finish_s(sent, size * sent // count)
        # A delay is negative if it was learnt against an outlook that was too slow at the time.
        return max(finish_s + speeds.delays_s.usual, finish_s / 2)

    # The more is sent, the later the server ends and the sooner the device.
    crossing = bisect.bisect(range(count), False, key=lambda n: edge_s(n) > device_s(n))
    splits = [sent for sent in (crossing - 1, crossing) if sent > 0]
    return min([local_s, *(max(device_s(sent), edge_s(sent)) for sent in splits)])
