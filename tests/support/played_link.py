"""A device's planner against a model of a link and a server, on a clock that the test advances."""

import heapq
import itertools
import math
from dataclasses import dataclass

from irsd.offload import messages, values
from irsd.offload.device.batch import Batch
from irsd.offload.device.checks import Checks
from irsd.offload.device.planner import Planner
from irsd.offload.device.stream import Stream
from irsd.offload.functions import Identity

STEP_S = 0.001
ROUND_TRIP_S = 0.028
IDENTITY = Identity("my_code:work", "digest")
WELCOME = messages.Welcome("1", 1, [messages.Offer("my_code:work", "my_code:work", "digest", None)])


@dataclass
class Played:
    """Each item's result is its first byte. The fields may be changed between tasks."""

    item_s: float = 0.032  # on the device
    rate: float = 1.125e6  # bytes a second
    edge_s: float = 0.002
    frozen: tuple[float, float] = (math.inf, math.inf)  # from when until when nothing comes back
    hangs_from: float = math.inf
    is_wrong: bool = False  # the server's results
    wrong_from: int = 256  # the server's results are wrong for such items and later ones
    edge_first_s: tuple[float, ...] = ()  # the server's first calls, which take another time
    device_first_s: tuple[float, ...] = ()

    def __post_init__(self):
        self.now = 0.0
        self.computed = 0  # items, by the device
        self._planner = Planner(self._transmit, 0.0)
        self._checks = Checks(IDENTITY, None)
        self._due = []
        self._edge_first_s = iter(self.edge_first_s)
        self._order = itertools.count()
        self._link_free_at = self._edge_free_at = 0.0
        self._received = 0
        self._item = bytearray()
        self._running = None
        self.now = ROUND_TRIP_S
        for message in (messages.Pong(0.0), messages.Access(True), WELCOME):
            self._planner.take(message, b"", self.now)

    def task(self, count=60, size=16_000):
        """Return the latency of a batch."""
        payloads = [values.encode(bytes([number % 256]) * size) for number in range(count)]
        began = self.now
        batch = Batch(payloads, self._checks.speeds, True, None, began)
        batch.plan_check(self._checks.item_to_check(count))
        self._planner.begin(batch, self._checks)
        while not (batch.is_over and self._running is None):
            self._step()
        assert batch.results == [number % 256 for number in range(count)]
        latency_s = self.now - began
        self._planner.end(batch)
        for _ in range(100):
            self._step()
        return latency_s

    def stream(self, count=70, fps=7, size=25_000, deadline_s=0.2, share=None):
        """Return where each frame ran, and its latency."""
        stream = Stream(self._checks.speeds, True, share, deadline_s)
        self._planner.begin(stream, self._checks)
        began = self.now
        taken = 0
        results = []
        while len(results) < count:
            if taken < count and self.now >= began + taken / fps:
                stream.add(values.encode(bytes([taken % 256]) * size), self.now)
                taken += 1
            self._step()
            results += [(each.where, self.now - each.taken_at) for each in stream.take_settled()]
        self._planner.end(stream)
        return results

    def outlook(self):
        self._planner.begin(Stream(self._checks.speeds, True, None, None), self._checks)
        return self._planner.outlook(self.now)

    def _step(self):
        planner = self._planner
        is_frozen = self.frozen[0] <= self.now < self.frozen[1]
        while self._due and self._due[0][0] <= self.now and not is_frozen:
            _, _, message, payload = heapq.heappop(self._due)
            planner.take(message, payload, self.now)
        if self._running is not None and self.now >= self._running[1] - 1e-9:
            run, _, seconds = self._running
            self._running = None
            results = [values.decode(payload)[0] for payload in run.payloads]
            planner.device_answered(run, results, seconds, self.now)
        if self._running is None and (run := planner.next_for_device(self.now)):
            seconds = self.item_s * len(run.payloads)
            if self.computed < len(self.device_first_s):
                seconds = self.device_first_s[self.computed]
            self._running = (run, self.now + seconds, seconds)
            self.computed += len(run.payloads)
        planner.send_what_is_due(self.now)
        self.now += STEP_S

    def _transmit(self, frame):
        message, piece = messages.unpack_from_device(frame)
        arrives_at = self._link_free_at = max(self._link_free_at, self.now) + len(frame) / self.rate
        if isinstance(message, messages.Ping):
            self._answer(arrives_at, messages.Pong(message.now))
        if not isinstance(message, messages.Chunk):
            return
        self._received += len(piece)
        self._answer(arrives_at, messages.Ack(self._received))
        self._item = self._item[: message.start] + piece
        if len(self._item) == message.size and arrives_at < self.hangs_from:
            starts_at = max(self._edge_free_at, arrives_at)
            edge_s = next(self._edge_first_s, self.edge_s)
            self._edge_free_at = starts_at + edge_s
            number = values.decode(self._item)[0]
            result = values.encode(-1 if self.is_wrong or number >= self.wrong_from else number)
            queued_s = starts_at - arrives_at
            reply = messages.ResultChunk(message.item, 0, len(result), queued_s, edge_s)
            self._answer(self._edge_free_at, reply, result)

    def _answer(self, at, message, payload=b""):
        heapq.heappush(self._due, (at + ROUND_TRIP_S, next(self._order), message, payload))
