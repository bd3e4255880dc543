"""Writes the daemon's decisions, readings, tasks and events to the recording.

A failure ends the recording, and never the loop. docs/reference/files.md has the format.
"""

import dataclasses
import logging
import math
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from irsd.config.sections import RecordingSection
from irsd.daemon.telemetry.metrics import Metrics
from irsd.files.recordings.history import ALIVE_EVERY_S
from irsd.files.recordings.recording import RecordingDamaged, RecordingFull, RecordWriter, batch
from irsd.model.values import Ints
from irsd.wire.encoding import encode_estimate, encode_reading
from irsd.wire.header import encode, extend
from irsd.wire.inbound import Estimate, Reading
from irsd.wire.messages import Origin, RecordingStatus
from irsd_drivers import packing

log = logging.getLogger(__name__)

# Probing makes a hundred records a second, and so do cameras that take turns. They are gathered,
# and compressed together once they are so old or so large.
BATCH_S = 1.0
BATCH_BYTES = 2**17
# The tracker's channel is kept only so often. With both, a day of tracking fits in 1 GiB.
CHANNEL_EVERY_S = 5.0
# Demands bring no new channel. It is still stored now and then, since old records may be dropped.
SAME_CHANNEL_EVERY_S = 60.0

Record: TypeAlias = Sequence[bytes]  # the frames of one message


class _State(NamedTuple):
    """What the daemon is doing. The fields are keys of the records `mode` and `alive`."""

    mode: str
    decision_is_current: bool
    tracker: str | None


class Recorder:
    """Turns what the daemon does into records. Rare ones are written at once."""

    def __init__(self, config: RecordingSection, metrics: Metrics) -> None:
        self._path = config.path
        self._metrics = metrics
        self._writer: RecordWriter | None = None
        self._stopped_by: str | None = None
        self._state = _State("", False, None)  # as it was last recorded
        self._faults: Mapping[str, str] = {}

        self._gathered: list[Record] = []
        self._gathered_bytes = 0
        self._flush_at = 0.0
        self._channel_at = -math.inf  # when one was last stored
        self._alive_at = time.monotonic() + ALIVE_EVERY_S

        self._set_gauge(is_active=True)
        keeps_newest = config.when_full != "stop"
        try:
            self._writer = RecordWriter(config.path, config.max_bytes, keeps_newest)
        except (OSError, RecordingFull, RecordingDamaged) as error:
            self._stop(error)

    def record_decision(self, estimate: Estimate, decision: bytes, origin: Origin) -> None:
        """Store a decision after its estimate, which gets its tasks and cell to stand alone.

        Those of the tracker and of demands are many, and so most of them come alone.
        """
        if self._writer is None:
            return
        age_s = time.monotonic() - self._channel_at
        is_tracked = "tracking" in origin and age_s < CHANNEL_EVERY_S
        is_demanded = origin.get("cause") == "demand" and age_s < SAME_CHANNEL_EVERY_S
        if is_tracked or is_demanded:
            self._gather([extend(decision, {"recorded_at": _now()})])
            return
        self._channel_at = time.monotonic()
        frames = encode_estimate(
            estimate.seq,
            estimate.channel,
            estimate.devices,
            time=estimate.time,
            recorded_at=_now(),
            cell=dataclasses.asdict(estimate.cell),
            noise_dbm=estimate.cell.noise_dbm,
        )
        self._write(frames, [decision])

    def record_reading(self, reading: Reading, states: Ints, mode: str) -> None:
        """Store a reading with the pattern that it was of."""
        if self._writer is None:
            return
        tracker = self._state.tracker if mode == "tracking" else None
        self.note_mode(mode, self._state.decision_is_current, tracker)
        record = encode_reading(
            reading.probe,
            reading.values,
            [{"id": device.id, "tx_power_dbm": device.tx_power_dbm} for device in reading.devices],
            recorded_at=_now(),
            tx_power_dbm=reading.cell.tx_power_dbm,
            states=packing.to_digits(states.astype(np.uint8).tobytes()),
        )
        if reading.is_power:
            self._gather(record)
        else:
            self._write(record)  # complex gains do not compress

    def record_task(self, message: bytes) -> None:
        self._gather([extend(message, {"recorded_at": _now()})])

    def note_mode(self, mode: str, is_current: bool, tracker: str | None = None) -> None:
        """Store what the daemon is doing, if that has changed."""
        earlier = self._state
        self._state = _State(mode, is_current, tracker)
        if mode != earlier.mode:
            self._write(self._state_record("mode"))
        elif self._state != earlier:
            self._gather(self._state_record("mode"))

    def note_event(self, event: str, cause: str) -> None:
        record = [encode("event", {"event": event, "cause": cause, "recorded_at": _now()})]
        if event == "demand":
            self._gather(record)
        else:
            self._write(record)

    def note_faults(self, faults: Mapping[str, str]) -> None:
        """Store an event for each part that has failed or recovered since the last call."""
        for part in faults.keys() - self._faults.keys():
            self.note_event("outage", f"{part}: {faults[part]}")
        for part in self._faults.keys() - faults.keys():
            self.note_event("recovery", part)
        self._faults = faults

    def tick(self) -> None:
        """Write what is due. Signs of life tell a daemon with nothing to say from a dead one."""
        now = time.monotonic()
        if now > self._alive_at:
            self._alive_at = now + ALIVE_EVERY_S
            if self._gathered:
                self._gather(self._state_record("alive"))
            else:
                self._write(self._state_record("alive"))
        if self._gathered and now > self._flush_at:
            self._write()

    def status(self) -> RecordingStatus:
        is_active = self._writer is not None
        return {"path": str(self._path), "active": is_active, "reason": self._stopped_by}

    def close(self) -> None:
        if self._stopped_by is None:
            self.note_event("stop", "")
            self.note_mode("stopped", False)
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def _state_record(self, kind: str) -> Record:
        return [encode(kind, self._state._asdict() | {"recorded_at": _now()})]

    def _gather(self, record: Record) -> None:
        if not self._gathered:
            self._flush_at = time.monotonic() + BATCH_S
        self._gathered.append(record)
        self._gathered_bytes += sum(map(len, record))
        if self._gathered_bytes > BATCH_BYTES:
            self._write()

    def _write(self, *records: Record) -> None:
        """Write what was gathered, and then these records."""
        gathered = self._gathered
        self._gathered = []
        self._gathered_bytes = 0
        if self._writer is None:
            return
        if gathered:
            records = (batch(gathered), *records)
        try:
            self._writer.append(*records)
        except (OSError, RecordingFull) as error:
            self._stop(error)

    def _stop(self, error: Exception) -> None:
        self._stopped_by = getattr(error, "strerror", None) or str(error)
        log.error("the recording to %s has stopped: %s", self._path, self._stopped_by)
        self._set_gauge(is_active=False)
        self.close()

    def _set_gauge(self, is_active: bool) -> None:
        self._metrics.set_gauge("recording_active", "1 until the cap or an error", float(is_active))


def _now() -> float:
    return round(time.time(), 6)  # more digits would not compress
