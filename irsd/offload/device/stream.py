"""The job of `stream`: gives each frame to the side that will answer it sooner. No I/O.

The plan is made anew whenever a side is free, so no frame is bound to a side before it must be.
A frame whose side is overdue is planned again, and the first answer wins.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from irsd.offload.device.job import SENDING_COSTS_S, Backlog, Item, Job, Run, Speeds
from irsd.offload.device.speeds import Outlook
from irsd.wire.messages import Where

# The device takes over a late frame this long before it would be too late: two of the link
# thread's ticks.
LAST_CHANCE_MARGIN_S = 0.01


@dataclass(eq=False, slots=True)
class Frame:
    """An item of a stream, and what became of it. It is settled once it has a `where`."""

    item: Item
    taken_at: float
    deadline_at: float
    is_for_edge: bool | None  # by a fixed share. With None, either side may have it
    where: Where | None = None
    edge_value: Any = None
    device_value: Any = None
    error: BaseException | None = None  # for the caller, in this frame's place


@dataclass(slots=True)
class _Plan:
    """The frames that each side should take, in order, and those that neither can do in time."""

    for_device: list[Frame] = field(default_factory=list)
    for_edge: list[Frame] = field(default_factory=list)
    hopeless: list[Frame] = field(default_factory=list)


class Stream(Job):
    """Frames that come one by one, and leave in the same order through `take_settled`."""

    def __init__(
        self, speeds: Speeds, has_function: bool, share: float | None, deadline_s: float | None
    ) -> None:
        super().__init__(speeds, has_function, share)
        self.deadline_s = deadline_s
        self.error: BaseException | None = None  # for the caller, after the last frame
        self._callers_share = self.share
        self._count = 0
        self._is_ended = False
        self._was_last_dropped = False
        self._frames: deque[Frame] = deque()
        self._newest: Frame | None = None
        self._plan = _Plan()  # the last one

    @property
    def is_over(self) -> bool:
        return self._is_ended and not self._frames

    @property
    def is_waiting(self) -> bool:
        return bool(self._frames)

    @property
    def is_dropping(self) -> bool:
        return self._was_last_dropped or any(f.where is None for f in self._plan.hopeless)

    def impose(self, share: float | None) -> None:
        """Go by that share from the next frame on, or with None by the caller's again."""
        self.share = share if share is not None and self.has_function else self._callers_share

    def add(self, payload: bytes, taken_at: float) -> None:
        """Take the next frame."""
        if self._is_ended:
            return
        is_for_edge = None
        if self.share is not None:
            # Spreads the server's frames evenly among the device's.
            is_for_edge = round((self._count + 1) * self.share) > round(self._count * self.share)
        deadline_at = taken_at + (self.deadline_s or math.inf)
        self._newest = Frame(Item(self._count, payload), taken_at, deadline_at, is_for_edge)
        self._frames.append(self._newest)
        self._count += 1

    def end(self, error: BaseException | None = None) -> None:
        """Take note that the frames have run out, or that their iterator has raised."""
        self._is_ended = True
        self.error = self.error or error

    def take_settled(self) -> list[Frame]:
        """Take the settled frames that no unsettled one is ahead of."""
        settled = []
        while self._frames and self._frames[0].where is not None:
            frame = self._frames.popleft()
            if frame.error is not None:
                self.fail(frame.error)
                break
            settled.append(frame)
            self._was_last_dropped = frame.where == "dropped"
        return settled

    def expire(self, now: float) -> None:
        for frame in self._frames:
            if frame.deadline_at > now:
                break
            if frame.where is None:
                frame.where = "dropped"

    def needs_plan(self, now: float) -> bool:
        return any(self._needs_side(frame, now) for frame in self._frames)

    def next_for_device(self, outlook: Outlook, now: float) -> Run | None:
        self._make_plan(outlook, now)
        if not self._plan.for_device:
            return None
        item = self._begin(self._plan.for_device[0])
        return Run(item, [item.payload])

    def backlog(self, outlook: Outlook, now: float) -> Backlog | None:
        self._make_plan(outlook, now)
        frames = self._plan.for_edge
        if not frames:
            return None
        size = sum(len(frame.item.payload) for frame in frames)
        return Backlog(len(frames), size, None, frames[0].taken_at, self.deadline_s)

    def next_for_edge(self) -> Item:
        return self._begin(self._plan.for_edge[0])

    def wants(self, item: Item) -> bool:
        frame = self._frame_of(item)
        return frame is not None and frame.where is None

    def device_answered(self, run: Run, values: list[Any]) -> None:
        frame = self._frame_of(run.first)
        if frame is None:
            return
        frame.device_value = values[0]
        if frame.where is None:
            frame.where = "device"

    def device_raised(self, run: Run, error: BaseException) -> None:
        frame = self._frame_of(run.first)
        if frame is None:
            self.end(error)  # the frame has gone, but an exception must not vanish
            return
        frame.where = "device"
        frame.error = error

    def edge_answered(self, item: Item, value: Any, now: float) -> None:
        frame = self._frame_of(item)
        assert frame is not None
        frame.where = "edge"
        frame.edge_value = value

    def edge_lost(self, item: Item) -> None:
        pass  # the next plan sees that the server no longer has it

    def discard_edge_results(self) -> None:
        for frame in self._frames:
            if frame.where == "edge":
                frame.where = None if frame.item.device_answer is None else "device"

    def give_up(self, item: Item, error: Exception) -> None:
        frame = self._frame_of(item)
        assert frame is not None
        frame.where = "dropped"
        if self.deadline_s is None:  # then no frame may be dropped in silence
            frame.error = error

    def fail(self, error: BaseException) -> None:
        self._is_ended = True
        self.error = error
        self._frames.clear()

    def check_for_edge(self, witness: Item | None, is_due: bool, has_backlog: bool) -> Item | None:
        # The newest frame, since the server's result may then still be of use.
        if not is_due or has_backlog or self._newest is None or self._newest.is_for_edge is False:
            return None
        return self._newest.item if self._newest.item.sent_at is None else None

    def check_for_device(self) -> Item | None:
        if self._newest is None or self._newest.is_for_edge or self.is_over:
            return None
        return self._newest.item

    def _frame_of(self, item: Item) -> Frame | None:
        if not self._frames:
            return None
        place = item.index - self._frames[0].item.index
        if 0 <= place < len(self._frames) and self._frames[place].item is item:
            return self._frames[place]
        return None

    def _begin(self, frame: Frame) -> Item:
        """Drop the hopeless frames ahead of this one, which would now hold it up."""
        for earlier in self._plan.hopeless:
            if earlier.item.index < frame.item.index:
                earlier.where = "dropped"
        return frame.item

    def _make_plan(self, outlook: Outlook, now: float) -> None:
        """Give each waiting frame in turn to the side that would finish it first."""
        plan = self._plan = _Plan()
        device_free_at = now + outlook.device_busy_s
        planned_size = 0

        for frame in self._frames:
            if not self._needs_side(frame, now):
                continue
            item = frame.item
            on_device_at = math.inf
            if self._may_compute(frame, outlook, now):
                on_device_at = device_free_at + self.speeds.device.seconds(1, len(item.payload))
            on_edge_at = math.inf
            if self._may_send(frame, outlook, now):
                edge_s = outlook.finish_s(len(plan.for_edge) + 1, planned_size + len(item.payload))
                on_edge_at = now + SENDING_COSTS_S + edge_s

            soonest = min(on_device_at, on_edge_at)
            if soonest > frame.deadline_at:
                if item.device_due_at is None and item.edge_due_at is None:
                    plan.hopeless.append(frame)
            elif soonest == math.inf:
                continue  # it waits for a side to come back
            elif on_device_at <= on_edge_at:
                plan.for_device.append(frame)
                device_free_at = on_device_at if self.speeds.device.is_known else math.inf
            else:
                plan.for_edge.append(frame)
                planned_size += len(item.payload)

    def _may_compute(self, frame: Frame, outlook: Outlook, now: float) -> bool:
        if not self.has_function or frame.item.device_began_at is not None:
            return False
        if self._fixed_side(frame, outlook, now) and not frame.item.edge_failures:
            return not (outlook.is_usable or outlook.is_awaited)
        return True

    def _may_send(self, frame: Frame, outlook: Outlook, now: float) -> bool:
        if not outlook.is_usable or frame.item.edge_due_at is not None:
            return False
        if frame.item.edge_failures and self.has_function:
            return False
        is_for_edge = self._fixed_side(frame, outlook, now)
        if is_for_edge is None:
            return not outlook.is_failing
        return is_for_edge

    def _fixed_side(self, frame: Frame, outlook: Outlook, now: float) -> bool | None:
        """Return `is_for_edge`, which does not hold a frame to a server that is failing."""
        if outlook.is_failing and self._may_fall_back(frame, now):
            return None
        return frame.is_for_edge

    def _may_fall_back(self, frame: Frame, now: float) -> bool:
        """A frame of the server's share waits out a stall for half the time that it can spare."""
        if not (frame.is_for_edge and self.has_function):
            return False
        local_s = self.speeds.device.seconds(1, len(frame.item.payload))
        return now > (frame.taken_at + frame.deadline_at - local_s) / 2

    def _needs_side(self, frame: Frame, now: float) -> bool:
        """Tell whether a frame is with no side, or only with one that is overdue."""
        item = frame.item
        if frame.where is not None:
            return False
        if frame.is_for_edge is not None and not self._may_fall_back(frame, now):
            return item.device_due_at is None and item.edge_due_at is None
        if item.device_due_at is not None and now <= item.device_due_at:
            return False
        if item.edge_due_at is None or item.is_check:
            return True
        local_s = self.speeds.device.seconds(1, len(item.payload))
        last_chance_at = frame.deadline_at - local_s - LAST_CHANCE_MARGIN_S
        return now > min(item.edge_due_at, max(item.expected_at, last_chance_at))
