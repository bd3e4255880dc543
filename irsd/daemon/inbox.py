"""Drains the estimates socket: refuses what is bad, passes readings on, and keeps one estimate.

The newest valid estimate wins, so there is never a backlog.
"""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from irsd.config.base import unknown_key
from irsd.daemon.refusals import refusal
from irsd.errors import BadInput
from irsd.wire.arrays import MAX_FRAME_BYTES
from irsd.wire.devices import DEVICE_FIELDS
from irsd.wire.header import Frame
from irsd.wire.inbound import BadMessage, Estimate, NoValue, Reading, decode
from irsd.wire.messages import RefusalCode, SupersededMessage
from irsd.wire.raw import RawStream

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

log = logging.getLogger(__name__)

# A flood that never ends must not keep the loop from its other work.
MAX_DRAIN_S = 0.1
# After so many messages in a row, more are likely on their way.
BURST_MESSAGES = 4
# The largest array, and room for the header that GNU Radio puts into the same frame.
MAX_TAGGED_FRAME_BYTES = MAX_FRAME_BYTES + 4096


@dataclass(slots=True)
class Arrival:
    """An estimate, with the times at which its decoding began and ended."""

    estimate: Estimate
    received: float
    decoded: float


class Inbox:
    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon
        config = daemon.config
        self._raw_stream = None if config.raw is None else RawStream(config.raw.specs())
        self._times_deserted = 0  # of the estimates socket, when the raw stream last looked
        self._warned_keys: set[str] = set()

    def drain(self) -> Arrival | None:
        """Take all messages that are waiting, and return the newest valid estimate among them."""
        newest = None
        for frames, received in self._messages():
            try:
                arrival = self._take(frames, received)
            except BadMessage as error:
                self.refuse(error)
                if isinstance(error.__cause__, NoValue) and self._daemon.sounder is not None:
                    self._daemon.sounder.take_no_value(error.seq)
            except Exception as error:  # whatever comes in, the daemon goes on
                self.refuse(BadMessage(f"it could not be handled: {error!r}"), "internal")
            else:
                if arrival is not None and newest is not None:
                    self._supersede(newest.estimate, arrival.estimate)
                newest = arrival or newest
        self._warn_of_unknown_keys()
        return newest

    def refuse(self, error: BadMessage, code: RefusalCode = "bad_input") -> None:
        """Count a refused message, publish why, and log that."""
        daemon = self._daemon
        outcome = "stale" if code == "stale" else "rejected"
        message = refusal(code, str(error))
        if error.kind == "reading":
            message["probe"] = error.seq
            daemon.metrics.readings.labels(outcome).inc()
        else:
            message["seq"] = error.seq
            daemon.metrics.count_estimate(outcome)
        if error.sender is not None:
            message["sender"] = error.sender
        daemon.sockets.publish(message)
        daemon.refusal_log.warn(f"refused {error}")

    def _take(self, frames: list[Frame], received: float) -> Arrival | None:
        """Return a fresh estimate, or give a reading to the sounder. Raises BadMessage."""
        began = time.monotonic()
        message = decode(frames, self._daemon.config.defaults)
        if isinstance(message, Reading):
            if self._daemon.sounder is None:
                raise message.refusal("this daemon has no [sounding] in its config")
            self._daemon.sounder.take_reading(message, received)
            return None

        max_age_s = self._daemon.config.estimates.max_age_s
        if max_age_s is not None and message.time is not None:
            age_s = time.time() - message.time
            if age_s > max_age_s:
                cause = f"stale: it is {age_s:.3f} s old, and max_age_s = {max_age_s:g}"
                self.refuse(message.refusal(cause), "stale")
                return None
        return Arrival(message, began, time.monotonic())

    def _supersede(self, old: Estimate, new: Estimate) -> None:
        self._daemon.metrics.count_estimate("superseded")
        if self._raw_stream is not None:
            return  # a stream's sender waits for nothing
        message: SupersededMessage = {"type": "superseded", "seq": old.seq, "by": new.seq}
        if old.sender is not None:
            message["sender"] = old.sender
        self._daemon.sockets.publish(message)

    def _warn_of_unknown_keys(self) -> None:
        for key in self._daemon.config.defaults.unknown_keys:
            if key not in self._warned_keys:
                self._warned_keys.add(key)
                log.warning("a message's device has an %s", unknown_key(key, DEVICE_FIELDS))

    def _messages(self) -> Iterator[tuple[list[Frame], float]]:
        """Yield the frames of each waiting message, and when it came."""
        sockets = self._daemon.sockets
        if self._raw_stream is not None and self._times_deserted != sockets.times_deserted:
            self._times_deserted = sockets.times_deserted
            self._raw_stream.restart()  # half a record's sender has gone
        deadline = time.monotonic() + MAX_DRAIN_S
        for frames in self._waiting_frames():
            now = time.monotonic()
            if max(map(len, frames)) > MAX_TAGGED_FRAME_BYTES:
                self._daemon.metrics.count_dropped_peer("oversize")
                self.refuse(BadMessage(f"it has a frame of over {MAX_FRAME_BYTES} bytes"))
            elif self._raw_stream is None:
                yield self._without_topic(frames), now
            else:
                yield from self._records(self._raw_stream, frames, now)
            if now > deadline:
                return

    def _waiting_frames(self) -> Iterator[list[Frame]]:
        sockets = self._daemon.sockets
        in_a_row = 0
        while True:
            frames = sockets.receive()
            # In a burst the short queue can be empty for an instant, while more is on its way.
            # A steady stream brings one message for each wait, and so earns no second one.
            if frames is None and in_a_row >= BURST_MESSAGES:
                frames = sockets.receive(wait_ms=1)
                in_a_row = 0
            if frames is None:
                return
            in_a_row += 1
            yield frames

    def _records(
        self, stream: RawStream, frames: list[Frame], now: float
    ) -> Iterator[tuple[list[Frame], float]]:
        """Yield the records of a raw stream that these frames complete, and count those skipped."""
        try:
            yield from stream.feed(frames, now)
        except BadInput as error:
            self.refuse(BadMessage(str(error), "stream"))
        metrics = self._daemon.metrics
        if stream.holds_readings:
            metrics.readings.labels("ignored").inc(stream.skipped)
        else:
            metrics.count_estimate("superseded", stream.skipped)
        stream.skipped = 0

    def _without_topic(self, frames: list[Frame]) -> list[Frame]:
        """A publisher may send its topic as a first frame."""
        sockets = self._daemon.config.sockets
        if sockets.estimates_type != "sub" or len(frames) == 1:
            return frames
        has_topic = bool(sockets.estimates_topic) or frames[0][:1] != b"{"
        return frames[1:] if has_topic else frames
