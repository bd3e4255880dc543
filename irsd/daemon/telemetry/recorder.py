"""Records what the daemon answered. Its failure ends the recording, never the loop."""

import dataclasses
import logging
import time
from collections.abc import Sequence

import numpy as np

from drivers import packing
from irsd.config.sections import RecordingSection
from irsd.daemon.telemetry.metrics import Metrics
from irsd.files.recordings.recording import RecordingDamaged, RecordingFull, RecordWriter
from irsd.model.values import Ints
from irsd.wire.header import Json, encode, extend
from irsd.wire.inbound import Estimate, Reading, encode_estimate, encode_reading

log = logging.getLogger(__name__)


class Recorder:
    def __init__(self, config: RecordingSection, metrics: Metrics) -> None:
        self._path, self._metrics = config.path, metrics
        self._writer: RecordWriter | None = None
        self._stopped_by: str | None = None
        self._noted: tuple[str, bool, str | None] = ("", False, None)
        self._report(active=True)
        try:
            self._writer = RecordWriter(config.path, config.max_bytes)
        except (OSError, RecordingFull, RecordingDamaged) as error:
            self._stop(error)

    def record(self, estimate: Estimate, decision: bytes) -> None:
        """Store the estimate with its tasks and cell filled in, so that it stands alone."""
        if self._writer is None:
            return
        frames = encode_estimate(
            estimate.seq,
            estimate.channel,
            estimate.devices,
            time=estimate.time,
            recorded_at=time.time(),
            cell=dataclasses.asdict(estimate.cell),
            noise_dbm=estimate.cell.noise_dbm,
        )
        self._append(frames, [decision])

    def record_reading(self, reading: Reading, states: Ints, mode: str) -> None:
        if self._writer is not None:
            self.note_mode(mode, self._noted[1], self._noted[2] if mode == "tracking" else None)
            self._append(
                encode_reading(
                    reading.probe,
                    reading.values,
                    [{"id": d.id, "tx_power_dbm": d.tx_power_dbm} for d in reading.devices],
                    recorded_at=time.time(),
                    tx_power_dbm=reading.cell.tx_power_dbm,
                    states=packing.to_digits(states.astype(np.uint8).tobytes()),
                )
            )

    def record_task(self, message: bytes) -> None:
        self._append([extend(message, {"recorded_at": time.time()})])

    def note_mode(self, mode: str, is_current: bool, tracker: str | None = None) -> None:
        if (mode, is_current, tracker) != self._noted:
            self._noted = (mode, is_current, tracker)
            body = {"mode": mode, "decision_is_current": is_current, "tracker": tracker}
            self._append([encode("mode", body | {"recorded_at": time.time()})])

    def _append(self, *records: Sequence[bytes]) -> None:
        try:
            if self._writer is not None:
                self._writer.append(*records)
        except (OSError, RecordingFull) as error:
            self._stop(error)

    def status(self) -> Json:
        return {"path": str(self._path), "active": bool(self._writer), "reason": self._stopped_by}

    def close(self) -> None:
        if self._stopped_by is None:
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
