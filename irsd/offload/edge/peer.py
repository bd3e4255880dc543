"""What the server keeps of one device: its items, its results and its clock. No I/O."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from irsd.errors import BadInput
from irsd.offload.messages import RESULT_WINDOW_BYTES, Access, Chunk, ResultChunk, Steering

CLOCK_DRIFT = 2e-4  # at most, between two quartz clocks
# A result goes out in pieces, so that a device on a slow downlink keeps hearing from the server.
# One piece takes 0.13 s at 1 Mbit/s.
RESULT_CHUNK_BYTES = 2**14
# Beyond this, a device's items wait until it has taken its results. So one that is frozen cannot
# fill the server's queue by itself.
MOST_UNSENT_RESULT_BYTES = 32 * 2**20


@dataclass(eq=False)
class Session:
    """An Offloader, over all of its connections."""

    noted: int = 0  # how many of its reports the server has


@dataclass(eq=False, slots=True)
class Work:
    """An item at the server, from its first byte until a worker is done with it."""

    peer: "Peer"
    number: int
    function: int
    size: int
    local_s: float
    payload: bytearray
    arrived_at: float = 0.0
    queued_s: float = 0.0
    is_cancelled: bool = False


@dataclass(slots=True)
class _Result:
    work_number: int
    payload: memoryview
    queued_s: float
    edge_s: float
    sent: int = 0


class Peer:
    """One connection of a device."""

    def __init__(self, route: bytes, device: str, key: str, session: Session, now: float) -> None:
        self.route = route  # ZeroMQ's name for the connection
        self.device = device
        self.key = key  # its public CURVE key, or nothing
        self.session = session
        self.heard_at = now
        self.request = 0  # the number of its last one
        self.received = 0  # bytes of items
        self.item_bytes = 0  # that are arriving or waiting
        self.result_bytes = 0  # that it has not confirmed, and the server so holds
        self.workers_used = 0.0  # its items over its share of the workers. The least goes next
        # What it was last told.
        self.access: Access | None = None
        self.steering: Steering | None = None
        self.imposed_share: float | None = None

        self.waiting: deque[Work] = deque()
        self._arriving: Work | None = None
        self._running: dict[int, Work] = {}
        self._results: deque[_Result] = deque()
        self._results_sent = 0
        self._results_confirmed = 0
        self._clock_behind_s = math.inf
        self._clock_compared_at = now

    def our_time(self, its_time: float, now: float) -> float:
        """Return when the device sent a message that has come now, on the server's clock.

        The quickest message so far tells most, since any other has waited for the link.
        """
        drifted_s = self._clock_behind_s + CLOCK_DRIFT * (now - self._clock_compared_at)
        self._clock_behind_s = min(drifted_s, now - its_time)
        self._clock_compared_at = now
        return its_time + self._clock_behind_s

    # Items

    def add_chunk(self, chunk: Chunk, piece: memoryview, now: float) -> None:
        """Add a piece to the item that is arriving, or raise BadInput."""
        if chunk.start == 0:
            self._drop_arriving()
            self._arriving = Work(
                self, chunk.item, chunk.function, chunk.size, chunk.local_s, bytearray()
            )
            self.item_bytes += chunk.size
        work = self._arriving
        if work is None or work.number != chunk.item:
            return  # the rest of an item for which there was no room
        if chunk.start != len(work.payload) or chunk.start + len(piece) > work.size:
            raise BadInput(f"a piece of item {chunk.item} is out of place")
        work.payload += piece
        if len(work.payload) == work.size:
            work.arrived_at = now
            self.waiting.append(work)
            self._arriving = None

    @property
    def is_in_mid_item(self) -> bool:
        return self._arriving is not None

    @property
    def has_work(self) -> bool:
        return bool(self.waiting) and self.result_bytes < MOST_UNSENT_RESULT_BYTES

    def take_work(self, now: float) -> Work:
        work = self.waiting.popleft()
        work.queued_s = now - work.arrived_at
        self.item_bytes -= work.size
        self._running[work.number] = work
        return work

    def end_work(self, work: Work) -> None:
        self._running.pop(work.number, None)

    def put_back(self, work: Work) -> None:
        self.waiting.appendleft(work)
        self.item_bytes += work.size

    def cancel(self, number: int) -> bool:
        """Let go of an item or of its result. Return whether there was one to let go of."""
        if number in self._running:
            self._running[number].is_cancelled = True  # its time is still worth knowing
            return False
        if self._arriving is not None and self._arriving.number == number:
            self._drop_arriving()
            return True
        for work in self.waiting:
            if work.number == number:
                self.waiting.remove(work)
                self.item_bytes -= work.size
                return True
        for result in self._results:
            if result.work_number == number:
                self._results.remove(result)
                self.result_bytes -= len(result.payload)
                return True
        return False

    def _drop_arriving(self) -> None:
        if self._arriving is not None:
            self.item_bytes -= self._arriving.size
            self._arriving = None

    # Results

    def add_result(self, work: Work, payload: bytes | bytearray, edge_s: float) -> None:
        self._results.append(_Result(work.number, memoryview(payload), work.queued_s, edge_s))
        self.result_bytes += len(payload)

    def confirm_results(self, total: int) -> None:
        self._results_confirmed = min(total, self._results_sent)

    def take_result_chunks(self) -> Iterator[tuple[ResultChunk, memoryview]]:
        """Yield the pieces of results that the window has room for."""
        while self._results and self._results_sent < self._results_confirmed + RESULT_WINDOW_BYTES:
            result = self._results[0]
            size = len(result.payload)
            piece = result.payload[result.sent : result.sent + RESULT_CHUNK_BYTES]
            chunk = ResultChunk(
                result.work_number, result.sent, size, result.queued_s, result.edge_s
            )
            result.sent += len(piece)
            self._results_sent += len(piece)
            if result.sent == size:
                self._results.popleft()
                self.result_bytes -= size
            yield chunk, piece
