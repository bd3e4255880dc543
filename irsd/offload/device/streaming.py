"""Runs one call of `Offloader.stream`, and reports each of its frames as a task.

A reader thread takes the frames from the user's iterator, and another thread runs the user's
function. So neither a slow camera nor a slow model holds up the results that the caller waits for.
"""

import _thread
import contextlib
import queue
import threading
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from irsd.offload.device.checks import Checks
from irsd.offload.device.engine import IDLE_TICK_S, Call, Engine
from irsd.offload.device.items import encode_item
from irsd.offload.device.result import Outcome, Result, Watts
from irsd.offload.device.stream import Frame, Stream
from irsd.offload.values import content_size, decode, snapshot
from irsd.system import clock
from irsd.wire.messages import TaskReport

# With no deadline, so many frames are read ahead of the caller. That keeps a link, a few workers
# and the device busy, and more would only wait.
READ_AHEAD = 16
# With a deadline, frames are read as they come, unless the caller has fallen this far behind.
MOST_UNDELIVERED = 1000
MOST_UNDELIVERED_BYTES = 2**28
# A stream that is left waits so long for the camera's frame, after which the camera is free.
LAST_READ_S = 1.0

NOT_IN_TIME = "neither this device nor the server could answer by the deadline"
NOT_VERIFIED = "the server's results were held back, until this device has computed one to compare"


class _Ready(NamedTuple):
    """A frame that waits for the caller."""

    result: Result
    outcome: Outcome
    frame: Frame
    differences: int  # checks that had failed when it was settled


class Streaming:
    """The threads of one stream, and the queue from which its caller takes results."""

    def __init__(
        self,
        engine: Engine,
        stream: Stream,
        checks: Checks,
        function: Callable[[Any], Any] | None,
        device: str,
        watts: Watts | None,
    ) -> None:
        self._engine = engine
        self._stream = stream
        self._call = Call(stream, checks, function, self._collect)
        self._device = device
        self._watts = watts

        # None comes after the last result.
        self._ready: queue.SimpleQueue[_Ready | None] = queue.SimpleQueue()
        self._has_marked_end = False
        # The size of each frame that the caller is done with. None stops the reader.
        self._freed: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        self._reading = threading.Lock()  # held while the reader is in the user's iterator
        self._is_left = False

    def results(self, items: Iterator[object]) -> Generator[tuple[Result, Outcome], None, None]:
        """Yield each frame's result in order, and then raise any error that ended the stream."""
        engine = self._engine
        try:
            with engine.lock:
                engine.begin(self._call)
            _start("reader", self._read, items)
            if self._call.function is not None:
                _start("function", engine.compute, self._call)
            while (ready := self._next_ready()) is not None:
                self._freed.put(len(ready.frame.item.payload))
                yield self._trusted(ready)
        finally:
            self._is_left = True
            self._freed.put(None)
            engine.end(self._call)
            if self._reading.acquire(timeout=LAST_READ_S):
                self._reading.release()
        if self._stream.error is not None:
            raise self._stream.error

    def _trusted(self, ready: _Ready) -> tuple[Result, Outcome]:
        """Compute a frame again, if the server has failed a check since it gave the result."""
        checks = self._call.checks
        function = self._call.function
        is_in_doubt = ready.result.where == "edge" and checks.differences > ready.differences
        if function is None or not is_in_doubt:
            return ready.result, ready.outcome
        with self._engine.computing:
            began = clock()
            value = snapshot(function(decode(ready.frame.item.payload)))
        now = clock()
        latency_s = now - ready.frame.taken_at
        result = replace(
            ready.result,
            value=value,
            where="device",
            latency_s=latency_s,
            on_time=now <= ready.frame.deadline_at,
            wait_s=began - ready.frame.taken_at,
            send_s=0.0,
            edge_s=0.0,
            device_s=now - began,
            trouble=checks.trouble,
        )
        return result, self._outcome_of(ready.frame, result)

    def _next_ready(self) -> _Ready | None:
        while True:
            with contextlib.suppress(queue.Empty):  # on Windows, Ctrl-C needs the time-out
                return self._ready.get(timeout=IDLE_TICK_S)

    # The reader thread

    def _read(self, items: Iterator[object]) -> None:
        error = None
        try:
            self._read_while_room(items)
        except BaseException as raised:  # the caller gets it, after the frames before it
            error = raised
        with self._engine.lock:
            self._stream.end(error)
        self._engine.wake()

    def _read_while_room(self, items: Iterator[object]) -> None:
        most = READ_AHEAD if self._stream.deadline_s is None else MOST_UNDELIVERED
        count = 0
        size = 0
        for index, item in enumerate(self._until_left(items)):
            taken_at = clock()
            payload = encode_item(index, item)
            with self._engine.lock:
                self._stream.impose(self._engine.planner.sender.imposed_share)
                self._stream.add(payload, taken_at)
            self._engine.wake()

            count += 1
            size += len(payload)
            while count >= most or size > MOST_UNDELIVERED_BYTES or not self._freed.empty():
                freed_size = self._freed.get()
                if freed_size is None:
                    return
                count -= 1
                size -= freed_size

    def _until_left(self, items: Iterator[object]) -> Iterator[object]:
        while True:
            with self._reading:
                if self._is_left:
                    return
                try:
                    item = next(items)
                except StopIteration:
                    return
            yield item

    # Under the engine's lock, on any thread

    def _collect(self, now: float) -> None:
        """Pass on the frames that are ready, and report them."""
        for frame in self._stream.take_settled():
            result = self._result_of(frame, now)
            outcome = self._outcome_of(frame, result)
            self._ready.put(_Ready(result, outcome, frame, self._call.checks.differences))
            self._engine.planner.reports.add(outcome.report, now)
            if result.trouble != NOT_VERIFIED:  # which is how every slow device starts
                self._engine.warn(result.trouble, now)
        if self._stream.is_over and not self._has_marked_end:
            self._has_marked_end = True
            self._ready.put(None)

    def _result_of(self, frame: Frame, now: float) -> Result:
        assert frame.where is not None
        latency_s = now - frame.taken_at
        send_s, edge_s, device_s = _parts_of(frame, now)
        value = None
        if frame.where == "edge":
            value = frame.edge_value
        elif frame.where == "device":
            value = frame.device_value
        energy_j = None
        if self._watts is not None:
            energy_j = self._watts.energy_j(latency_s, device_s, send_s)
        deadline_s = self._stream.deadline_s
        return Result(
            index=frame.item.index,
            value=value,
            where=frame.where,
            latency_s=latency_s,
            on_time=frame.where != "dropped" and (deadline_s is None or latency_s <= deadline_s),
            wait_s=max(latency_s - send_s - edge_s - device_s, 0.0),
            send_s=send_s,
            edge_s=edge_s,
            device_s=device_s,
            energy_j=energy_j,
            trouble=self._trouble_of(frame, now),
        )

    def _trouble_of(self, frame: Frame, now: float) -> str | None:
        planner = self._engine.planner
        if frame.where == "edge":
            return planner.steering_trouble
        fault = None
        unsteered = None
        if self._stream.share != 0:
            fault = frame.item.trouble or planner.obstacle(now)
            unsteered = planner.steering_trouble
        if fault is not None or frame.where == "device":
            return fault or unsteered
        if frame.item.edge_answer is not None and not planner.is_verified:
            return NOT_VERIFIED
        return NOT_IN_TIME if unsteered is None else f"{NOT_IN_TIME}, and {unsteered}"

    def _outcome_of(self, frame: Frame, result: Result) -> Outcome:
        bits = 8 * content_size([frame.item.payload])
        is_offloaded = result.where == "edge"
        report = TaskReport(
            self._device,
            result.latency_s,
            task_bits=bits,
            offload_bits=bits if is_offloaded else 0,
            steered=frame.item.was_steered,
            deadline_s=self._stream.deadline_s,
            where=result.where,
            energy_j=result.energy_j,
            wait_s=result.wait_s,
            send_s=result.send_s,
            edge_s=result.edge_s,
            device_s=result.device_s,
        )
        local_s = self._stream.speeds.device_s(1, len(frame.item.payload))
        return Outcome(report, 1, int(is_offloaded), local_s, result.trouble)


def _parts_of(frame: Frame, now: float) -> tuple[float, float, float]:
    """Return the frame's send_s, edge_s and device_s, which never overlap.

    Where both sides worked on it at once, the time counts for the one that answered.
    """
    item = frame.item
    began_at = item.device_began_at
    device_s = 0.0
    if frame.where != "edge" and began_at is not None:
        device_s = item.device_s or now - began_at
    if item.sent_at is None:
        return 0.0, 0.0, device_s

    sending_ends_at = item.acked_at or now
    if frame.where != "edge" and began_at is not None:
        sending_ends_at = min(sending_ends_at, began_at)
    edge_s = min(item.edge_s, now - item.sent_at) if frame.where == "edge" else 0.0
    # An acknowledgement that was read late may seem to overlap the server's computing.
    sending_ends_at = min(sending_ends_at, now - edge_s)
    return max(sending_ends_at - item.sent_at, 0.0), edge_s, device_s


def _start(name: str, target: Callable[[Any], None], argument: object) -> None:
    thread = threading.Thread(
        target=target, args=(argument,), name=f"offloader {name}", daemon=True
    )
    # `Thread.start` waits on an Event, which Ctrl-C can break. Only the main thread gets Ctrl-C.
    _thread.start_new_thread(thread.start, ())
