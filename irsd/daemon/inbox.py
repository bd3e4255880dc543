"""Ingest: drain the estimates socket, refuse what is bad, and keep the newest estimate."""

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from irsd.config import Config
from irsd.config.base import unknown_key
from irsd.daemon.sockets import Sockets
from irsd.daemon.telemetry.metrics import Metrics
from irsd.errors import BadInput
from irsd.throttle import Throttle
from irsd.wire.header import Frame, Json
from irsd.wire.inbound import (
    DEVICE_FIELDS,
    BadMessage,
    Defaults,
    Estimate,
    NoValue,
    Reading,
    decode,
)
from irsd.wire.outbound import REJECT, SUPERSEDED
from irsd.wire.raw import RawStream

log = logging.getLogger(__name__)

# A flood that never ends must not keep the loop from its other work.
MAX_DRAIN_S = 0.1
BURST = 4


@dataclass(slots=True)
class Arrival:
    """An estimate, its frames, when they came off the socket, and when they had been decoded."""

    estimate: Estimate
    received: float
    decoded: float


class Inbox:
    def __init__(self, config: Config, sockets: Sockets, metrics: Metrics) -> None:
        self._sockets, self._metrics = sockets, metrics
        self._max_age_s = config.estimates.max_age_s
        self._stream = None if config.raw is None else RawStream(config.raw.specs())
        self._keyed = config.sockets.estimates_type == "sub"
        self._has_topic = bool(config.sockets.estimates_topic)
        self._times_deserted = 0
        self._warned_keys: set[str] = set()
        self.refusal_log = Throttle(log, "refusals", burst=5, window_s=60)

    def newest(
        self,
        defaults: Defaults,
        on_reading: Callable[[Reading, float], None],
        on_no_value: Callable[[int | None], None],
    ) -> Arrival | None:
        """Return the newest valid estimate that is waiting, and hand over any readings."""
        newest = None
        for frames, received in self._drain():
            began = time.monotonic()
            try:
                message = decode(frames, defaults)
                if isinstance(message, Reading):
                    on_reading(message, received)
                elif self._is_fresh(message):
                    if newest is not None:
                        self._supersede(newest.estimate, message)
                    newest = Arrival(message, began, time.monotonic())
            except BadMessage as refusal:
                self.refuse(refusal)
                if isinstance(refusal.__cause__, NoValue):
                    on_no_value(refusal.seq)
            except Exception as error:  # whatever comes in, the daemon goes on
                self.refuse(BadMessage(f"it could not be handled: {error!r}"))
        for key in defaults.unknown_keys:
            if key not in self._warned_keys:
                self._warned_keys.add(key)
                log.warning("a message's device has an %s", unknown_key(key, DEVICE_FIELDS))
        return newest

    def refuse(self, refusal: BadMessage, outcome: str = "rejected") -> None:
        body: Json = {"seq": refusal.seq, "reason": str(refusal)}
        if refusal.kind == "reading":
            body |= {"seq": None, "probe": refusal.seq}
            self._metrics.readings.labels(outcome).inc()
        else:
            self._metrics.count(outcome)
        if refusal.sender is not None:
            body["sender"] = refusal.sender
        self._sockets.publish(REJECT, body)
        self.refusal_log.warn(f"refused {refusal}")

    def _supersede(self, old: Estimate, new: Estimate) -> None:
        self._metrics.count("superseded")
        if self._stream is None:  # a stream's sender waits for nothing
            sender = {} if old.sender is None else {"sender": old.sender}
            self._sockets.publish(SUPERSEDED, {"seq": old.seq, "by": new.seq, **sender})

    def _is_fresh(self, estimate: Estimate) -> bool:
        if self._max_age_s is None or estimate.time is None:
            return True
        age_s = time.time() - estimate.time
        if age_s > self._max_age_s:
            cause = f"stale: it is {age_s:.3f} s old, and max_age_s = {self._max_age_s:g}"
            self.refuse(estimate.refusal(cause), "stale")
        return age_s <= self._max_age_s

    def _drain(self) -> Iterator[tuple[list[Frame], float]]:
        if self._stream is not None and self._times_deserted != self._sockets.times_deserted:
            self._times_deserted = self._sockets.times_deserted
            self._stream.restart()
        deadline = time.monotonic() + MAX_DRAIN_S
        for frames in self._waiting_messages():
            now = time.monotonic()
            if self._stream is None:
                yield self._without_topic(frames), now
            else:
                try:
                    yield from self._stream.feed(frames, now)
                except BadInput as error:
                    self.refuse(BadMessage(str(error), "stream"))
                self._count_skipped(self._stream)
            if now > deadline:
                return

    def _waiting_messages(self) -> Iterator[list[Frame]]:
        in_a_row = 0
        while True:
            frames = self._sockets.receive()
            # In a burst the short queue can be empty for an instant, while more is on its way.
            # A steady stream brings one message for each wait, and so earns no second one.
            if frames is None and in_a_row >= BURST:
                frames, in_a_row = self._sockets.receive(wait_ms=1), 0
            if frames is None:
                return
            in_a_row += 1
            yield frames

    def _count_skipped(self, stream: RawStream) -> None:
        skipped, stream.skipped = stream.skipped, 0
        if stream.holds_readings:
            self._metrics.readings.labels("ignored").inc(skipped)
        else:
            self._metrics.counts["superseded"] += skipped

    def _without_topic(self, frames: list[Frame]) -> list[Frame]:
        keyed = self._keyed and len(frames) > 1 and (self._has_topic or frames[0][:1] != b"{")
        return frames[1:] if keyed else frames
