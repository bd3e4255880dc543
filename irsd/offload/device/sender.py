"""One connection's traffic: its requests and grants, and the items on their way. No I/O."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from irsd.errors import BadInput
from irsd.offload.device.checks import Checks
from irsd.offload.device.job import OVERDUE_FACTOR, Backlog, Item, Job
from irsd.offload.device.speeds import Flow, Recent
from irsd.offload.messages import (
    PING_EVERY_S,
    RESULT_WINDOW_BYTES,
    Cancel,
    Chunk,
    FromDevice,
    Grant,
    Ping,
    Received,
    Release,
    Request,
    ResultChunk,
    pack,
)

# An item that has begun may go this far past the window, so that a frame leaves in one piece.
BURST_BYTES = 2**16
# Beyond its round trip, a Ping may wait this long before the link counts as stalled. When the
# surface turns away from a phone, srsRAN 4G carries nothing of it for 100 to 200 ms.
PING_GRACE_S = 0.15


@dataclass(eq=False, slots=True)
class Transfer:
    """One item's way to the server, and its result's way back."""

    number: int
    item: Item
    job: Job
    checks: Checks
    function: int
    is_timed: bool  # its `edge_due_at` rests on measurements
    is_alone: bool  # no other item of ours was outstanding when it began
    is_cancelled: bool = False
    sent: int = 0  # bytes of the item
    ends_at_byte: float = math.inf  # of the connection
    result: bytearray = field(default_factory=bytearray)
    result_began_at: float = 0.0


class Sender:
    """Says what may be sent when. `send` is given each frame for the socket."""

    def __init__(self, send: Callable[[bytes], None], now: float) -> None:
        self._send = send
        self.flow = Flow()
        self.transfers: dict[int, Transfer] = {}  # by number, until the server's last word on each
        self.is_open = False  # the device may send with no grant
        self.imposed_share: float | None = None  # by the server, in place of the caller's
        self.progress_at = now  # of the last acknowledgement or answer

        self._numbers = itertools.count()
        self._sending: Transfer | None = None
        self._requests = 0
        self._requested_at: float | None = None  # while a request stands
        self._unsaid_request: Request | None = None  # that goes with the next chunk
        self._unsent = 0  # bytes of that request
        self._granted: float | None = None  # bytes that are left of its grant
        self._acks_in_turn = 0
        self._turn_waits_s = Recent(3)  # beyond a round trip

        self._pinged_at = now
        self._unanswered_ping_at: float | None = None
        self._result_bytes = 0
        self._confirmed_result_bytes = 0

    def say(self, message: FromDevice, payload: memoryview | bytes = b"") -> None:
        self._send(pack(message, payload))

    # Pings

    def ping_if_due(self, now: float) -> None:
        if now > self._pinged_at + PING_EVERY_S:
            self._ping(now)

    def take_pong(self, echo: float, now: float) -> None:
        # A Ping that waited behind items does not show the round trip.
        if not self.flow.in_flight and self.progress_at <= echo:
            self.flow.add_round_trip(max(now - echo, 0.0))
        self._unanswered_ping_at = None

    def _ping(self, now: float) -> None:
        self.say(Ping(now))
        self._pinged_at = now
        if self._unanswered_ping_at is None:
            self._unanswered_ping_at = now

    def is_link_stalled(self, now: float) -> bool:
        """Tell whether a Ping has had no answer for too long, with no other sign of life."""
        if self._unanswered_ping_at is None:
            return False
        since = max(self._unanswered_ping_at, self.progress_at)
        return now > since + OVERDUE_FACTOR * self.ack_gap_s + PING_GRACE_S

    @property
    def ack_gap_s(self) -> float:
        """The longest that a working link goes without an acknowledgement."""
        return self.flow.round_trip_s + self.flow.chunk_size / (self.flow.rate or math.inf)

    # Requests and grants

    @property
    def needs_request(self) -> bool:
        """Whether there is no request, or the last one or its grant is used up."""
        if self._requested_at is None or self._unsent <= 0:
            return True
        return not self.is_open and self._granted is not None and self._granted <= 0

    @property
    def may_send(self) -> bool:
        return self.is_open or self._granted is not None

    @property
    def is_rate_unsure(self) -> bool:
        """Whether a turn has begun, and the rate is still that of the pattern before it."""
        return bool(self._granted and self.flow.in_flight and self._acks_in_turn < 2)

    def request(self, backlog: Backlog, is_first: bool, now: float) -> None:
        self._requests += 1
        self._unsaid_request = None
        self._requested_at = now
        self._unsent = backlog.size
        self._granted = None
        rate = self.flow.burst_rates.usual
        request = Request(
            self._requests,
            backlog.items,
            backlog.size,
            backlog.local_s,
            now - backlog.began,
            backlog.deadline_s,
            is_first,
            8 * rate if rate else None,
            self.flow.round_trip_s,
        )
        if self.is_open and self.has_room and backlog.size <= self.flow.chunk_size:
            self._unsaid_request = request
            return
        self.say(request)
        if not self.is_open:
            self._ping(now)  # tells a long wait for a turn from a dead link

    def release(self, now: float) -> None:
        if self._requested_at is None:
            return
        if not self.may_send:
            # The turn never came, so the wait for it is at least this long.
            self._turn_waits_s.add(max(self._waited_s(now), self._turn_waits_s.high))
        if self._unsent > 0 and self._unsaid_request is None:
            self.say(Release())
        self._unsaid_request = None
        self._requested_at = None
        self._granted = None

    def take_grant(self, grant: Grant, now: float) -> None:
        if grant.request != self._requests or self._requested_at is None:
            return
        if self._granted is None:
            self._turn_waits_s.add(self._waited_s(now))
            self._acks_in_turn = 0
        self._granted = grant.size

    def last_ack_s(self, now: float) -> float:
        """Return how long it will be until all that has begun to go out is acknowledged."""
        size = self.flow.in_flight
        if self._sending is not None:
            size += len(self._sending.item.payload) - self._sending.sent
        if size == 0:
            return 0.0
        return self.flow.next_ack_from(now) - now + size / (self.flow.expected_rate or math.inf)

    def link_busy_s(self, now: float) -> float:
        """Return how long it would be until a new item could start to go out."""
        busy_s = max(self.last_ack_s(now) - self.flow.round_trip_s, 0.0)
        if self.is_open or (self._granted is not None and self._granted > 0):
            return busy_s
        usual_s = self.flow.round_trip_s + self._turn_waits_s.high
        waited_s = 0.0 if self._requested_at is None else now - self._requested_at
        # A turn that is late is taken to be as late again.
        return max(busy_s, abs(usual_s - waited_s))

    def _waited_s(self, now: float) -> float:
        assert self._requested_at is not None
        return max(now - self._requested_at - self.flow.round_trip_s, 0.0)

    # Items

    @property
    def has_room(self) -> bool:
        return self.flow.in_flight < self.flow.window

    def begin(self, item: Item, job: Job, checks: Checks, is_timed: bool, now: float) -> None:
        """Start to send an item. A grant of any size is good for one."""
        assert checks.function is not None
        is_alone = not self.transfers
        number = next(self._numbers)
        transfer = Transfer(number, item, job, checks, checks.function, is_timed, is_alone)
        self.transfers[number] = self._sending = transfer
        item.sent_at = now
        item.acked_at = None
        self._unsent -= len(item.payload)
        if self._granted is not None:
            self._granted -= len(item.payload)

    def send_chunks(self, now: float) -> bool:
        """Go on with the item that has begun. Return whether all of it has gone out."""
        while (transfer := self._sending) is not None:
            if self.flow.in_flight >= self.flow.window + BURST_BYTES:
                return False
            payload = memoryview(transfer.item.payload)
            piece = payload[transfer.sent : transfer.sent + self.flow.chunk_size]
            local_s = transfer.job.speeds.device.seconds(1, len(payload))
            request, self._unsaid_request = self._unsaid_request, None
            chunk = Chunk(
                transfer.number, transfer.function, transfer.sent, len(payload), local_s, request
            )
            self.say(chunk, piece)
            self.flow.add_sent(len(piece), now)
            transfer.sent += len(piece)
            if transfer.sent == len(payload):
                transfer.ends_at_byte = self.flow.sent
                self._sending = None
        return True

    def cancel(self, transfer: Transfer) -> None:
        transfer.is_cancelled = True
        self.say(Cancel(transfer.number))
        self._stop_sending(transfer)

    def _stop_sending(self, transfer: Transfer | None) -> None:
        if transfer is not None and transfer is self._sending:
            self._unsent += len(transfer.item.payload) - transfer.sent
            self._sending = None

    def take_ack(self, total: int, now: float) -> list[Transfer]:
        """Return the transfers whose last byte this acknowledges."""
        before = self.flow.acked
        self.flow.acknowledge(total, now)
        self.progress_at = now
        self._acks_in_turn += 1
        return [each for each in self.transfers.values() if before < each.ends_at_byte <= total]

    def take_result(self, chunk: ResultChunk, piece: memoryview, now: float) -> Transfer | None:
        """Add a piece of a result. Return its transfer, once the result is whole."""
        self.progress_at = now
        self._result_bytes += len(piece)
        if self._result_bytes - self._confirmed_result_bytes >= RESULT_WINDOW_BYTES // 4:
            self._confirmed_result_bytes = self._result_bytes
            self.say(Received(self._result_bytes))

        transfer = self.transfers.get(chunk.item)
        if transfer is None or chunk.start != len(transfer.result):
            raise BadInput(f"a piece of the result of item {chunk.item} is out of place")
        if chunk.start == 0:
            transfer.result_began_at = now
        transfer.result += piece
        return self.close(chunk.item, now) if len(transfer.result) >= chunk.size else None

    def close(self, number: int, now: float) -> Transfer | None:
        """Take the server's last word on an item, and return its transfer."""
        self.progress_at = now
        transfer = self.transfers.pop(number, None)
        self._stop_sending(transfer)
        return transfer
