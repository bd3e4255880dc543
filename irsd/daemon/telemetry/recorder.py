"""Records what the daemon answered. Its failure ends the recording, never the loop."""

import dataclasses
import logging
import time
from collections.abc import Mapping, Sequence

import numpy as np

from irsd.config.sections import RecordingSection
from irsd.daemon.telemetry.metrics import Metrics
from irsd.files.recordings.history import ALIVE_EVERY_S
from irsd.files.recordings.recording import RecordingDamaged, RecordingFull, RecordWriter, batch
from irsd.model.values import Ints
from irsd.wire.header import Json, encode, extend
from irsd.wire.inbound import Estimate, Reading, encode_estimate, encode_reading
from irsd_drivers import packing

log = logging.getLogger(__name__)

# Probing makes a hundred records a second. They are compressed together, once they are so old or so
# large, and the tracker's channel is kept only so often. A day of tracking then fits in 1 GiB.
BATCH_S, BATCH_BYTES, CHANNEL_EVERY_S = 1.0, 2**17, 5.0


class Recorder:
    def __init__(self, config: RecordingSection, metrics: Metrics) -> None:
        self._path, self._metrics = config.path, metrics
        self._writer: RecordWriter | None = None
        self._stopped_by: str | None = None
        self._noted: tuple[str, bool, str | None] = ("", False, None)
        self._faults: Mapping[str, str] = {}
        self._batch: list[Sequence[bytes]] = []
        self._batch_bytes, self._flush_at, self._channel_at = 0, 0.0, 0.0
        self._alive_at = time.monotonic() + ALIVE_EVERY_S
        self._report(active=True)
        try:
            self._writer = RecordWriter(config.path, config.max_bytes, config.when_full != "stop")
        except (OSError, RecordingFull, RecordingDamaged) as error:
            self._stop(error)

    def record(self, estimate: Estimate, decision: bytes, is_tracked: bool) -> None:
        """Store the estimate with its tasks and cell filled in, so that it stands alone."""
        if self._writer is None:
            return
        if is_tracked and time.monotonic() < self._channel_at:
            self._gather([extend(decision, {"recorded_at": _now()})])
            return
        self._channel_at = time.monotonic() + CHANNEL_EVERY_S
        frames = encode_estimate(
            estimate.seq,
            estimate.channel,
            estimate.devices,
            time=estimate.time,
            recorded_at=_now(),
            cell=dataclasses.asdict(estimate.cell),
            noise_dbm=estimate.cell.noise_dbm,
        )
        self._append(frames, [decision])

    def record_reading(self, reading: Reading, states: Ints, mode: str) -> None:
        if self._writer is not None:
            self.note_mode(mode, self._noted[1], self._noted[2] if mode == "tracking" else None)
            (self._gather if reading.is_power else self._append)(
                encode_reading(
                    reading.probe,
                    reading.values,
                    [{"id": d.id, "tx_power_dbm": d.tx_power_dbm} for d in reading.devices],
                    recorded_at=_now(),
                    tx_power_dbm=reading.cell.tx_power_dbm,
                    states=packing.to_digits(states.astype(np.uint8).tobytes()),
                )
            )

    def record_task(self, message: bytes) -> None:
        self._append([extend(message, {"recorded_at": _now()})])

    def note_mode(self, mode: str, is_current: bool, tracker: str | None = None) -> None:
        if (mode, is_current, tracker) != self._noted:
            keep = self._gather if mode == self._noted[0] else self._append
            self._noted = (mode, is_current, tracker)
            keep(self._state("mode"))

    def note_event(self, event: str, cause: str) -> None:
        self._append([encode("event", {"event": event, "cause": cause, "recorded_at": _now()})])

    def note_faults(self, faults: Mapping[str, str]) -> None:
        for part in faults.keys() - self._faults.keys():
            self.note_event("outage", f"{part}: {faults[part]}")
        for part in self._faults.keys() - faults.keys():
            self.note_event("recovery", part)
        self._faults = faults

    def tick(self) -> None:
        """Signs of life tell a daemon that had nothing to say from one that was dead."""
        if (now := time.monotonic()) > self._alive_at:
            self._alive_at = now + ALIVE_EVERY_S
            (self._gather if self._batch else self._append)(self._state("alive"))
        if self._batch and now > self._flush_at:
            self._append()

    def _state(self, kind: str) -> list[bytes]:
        body = dict(zip(("mode", "decision_is_current", "tracker"), self._noted, strict=True))
        return [encode(kind, body | {"recorded_at": _now()})]

    def _gather(self, frames: Sequence[bytes]) -> None:
        if not self._batch:
            self._flush_at = time.monotonic() + BATCH_S
        self._batch.append(frames)
        self._batch_bytes += sum(map(len, frames))
        if self._batch_bytes > BATCH_BYTES:
            self._append()

    def _append(self, *records: Sequence[bytes]) -> None:
        """What was gathered goes first."""
        gathered, self._batch, self._batch_bytes = self._batch, [], 0
        try:
            if self._writer is not None:
                self._writer.append(*[batch(gathered)] if gathered else [], *records)
        except (OSError, RecordingFull) as error:
            self._stop(error)

    def status(self) -> Json:
        return {"path": str(self._path), "active": bool(self._writer), "reason": self._stopped_by}

    def close(self) -> None:
        if self._stopped_by is None:
            self.note_event("stop", "")
            self.note_mode("stopped", False)
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def _stop(self, error: Exception) -> None:
        self._stopped_by = getattr(error, "strerror", None) or str(error)
        log.error("the recording to %s has stopped: %s", self._path, self._stopped_by)
        self._report(active=False)
        self.close()

    def _report(self, active: bool) -> None:
        self._metrics.set("recording_active", "1 until the cap or an error", float(active))


def _now() -> float:
    return round(time.time(), 6)  # more digits would not compress
