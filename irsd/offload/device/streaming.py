"""Runs one call of `Offloader.stream`, and reports each of its frames as a task.

A reader thread takes the frames from the user's iterator, and another thread runs the user's
function. So neither a slow camera nor a slow model holds up the results that the caller waits for.
"""

import contextlib
import queue
import threading
from collections.abc import Callable, Generator, Iterator
from typing import Any

from irsd.offload.device.checks import Checks
from irsd.offload.device.engine import IDLE_TICK_S, Call, Engine
from irsd.offload.device.items import encode_item
from irsd.offload.device.result import Outcome, Result, Watts, plain
from irsd.offload.device.stream import Frame, Stream
from irsd.offload.values import content_size
from irsd.system import clock
from irsd.wire.messages import TaskReport

# With no deadline, so many frames are read ahead of the caller. That keeps a link, a few workers
# and the device busy, and more would only wait.
READ_AHEAD = 16
# With a deadline, frames are read as they come, unless the caller has fallen this far behind.
MOST_UNDELIVERED = 1000
MOST_UNDELIVERED_BYTES = 2**28

NOT_IN_TIME = "neither this device nor the server could answer by the deadline"
NOT_VERIFIED = "the server's results were held back, until this device has computed one to compare"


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
        self._ready: queue.SimpleQueue[tuple[Result, Outcome, int] | None] = queue.SimpleQueue()
        # The size of each frame that the caller is done with. None stops the reader.
        self._freed: queue.SimpleQueue[int | None] = queue.SimpleQueue()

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
                result, outcome, size = ready
                self._freed.put(size)
                yield result, outcome
        finally:
            self._freed.put(None)
            with engine.lock:
                engine.end(self._call)
        if self._stream.error is not None:
            raise self._stream.error

    def _next_ready(self) -> tuple[Result, Outcome, int] | None:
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
        for index, item in enumerate(items):
            taken_at = clock()
            payload = encode_item(index, item)
            with self._engine.lock:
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

    # Under the engine's lock, on any thread

    def _collect(self, now: float) -> None:
        """Pass on the frames that are ready, and report them."""
        for frame in self._stream.take_settled():
            result = self._result_of(frame, now)
            outcome = self._outcome_of(frame, result)
            self._ready.put((result, outcome, len(frame.item.payload)))
            self._engine.planner.reports.add(outcome.report, now)
            if result.trouble != NOT_VERIFIED:  # which is how every slow device starts
                self._engine.warn(result.trouble, now)
        if self._stream.is_over:
            self._ready.put(None)

    def _result_of(self, frame: Frame, now: float) -> Result:
        assert frame.where is not None
        latency_s = now - frame.taken_at
        send_s, edge_s, device_s = _parts_of(frame, now)
        value = None
        if frame.where == "edge":
            value = frame.edge_value
        elif frame.where == "device":
            value = plain(frame.device_value)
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
        trouble = None
        if self._stream.share != 0:
            trouble = frame.item.trouble or planner.obstacle(now) or planner.steering_trouble
        if trouble is None and frame.where == "dropped":
            is_held = frame.item.edge_answer is not None and not planner.is_verified
            return NOT_VERIFIED if is_held else NOT_IN_TIME
        return trouble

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
    threading.Thread(target=target, args=(argument,), name=f"offloader {name}", daemon=True).start()
