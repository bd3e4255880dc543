"""When the next round is due: as a radio comes, at intervals, on drift, or to try again."""

import math
import time
from collections.abc import Sequence

import numpy as np

from irsd.config.sections import SoundingSection
from irsd.daemon.steering import Steering
from irsd.model.values import Ints
from irsd.sounding.drift import Drift
from irsd.sounding.meter.model import Meter
from irsd.sounding.probing import Observation

RETRY_S = 30.0
METER_GAUGES = (
    ("noise_db", "noise_db", "Scatter of one pattern's readings"),
    ("settle_readings", "settle_readings", "Readings that are stale after a change of pattern"),
    ("settle_s", "settle_seconds", "Time that those take"),
)


class Schedule:
    """`meter` is what the last round, or a calibration, has learnt of the radio."""

    def __init__(self, settings: SoundingSection, steering: Steering) -> None:
        self._patience_s = steering.config.patience_s
        self._settings, self._steering = settings, steering
        self._surface, self._sockets = steering.surface, steering.sockets
        self._due_at = self._ended_at = 0.0
        self._streamed_at = -math.inf
        self._had_radio = self._failed = False
        self._drift: tuple[Ints, Drift] | None = None
        self.meter: Meter | None = None
        self.is_calibrated = False
        self._plain = (0.0, 0)  # when the surface had settled, and the plain readings since

    @property
    def drift_db(self) -> float | None:
        return None if self._drift is None else self._drift[1].level_db

    def has_radio(self) -> bool:
        streaming = time.monotonic() - self._streamed_at < self._patience_s
        return streaming or self._sockets.has_probe_listener()

    def is_due(self, is_searching: bool) -> bool:
        """A tracker that is still searching after a failed round may not know the meter."""
        had_radio, self._had_radio = self._had_radio, self.has_radio()
        if self._had_radio and not had_radio and self._drift is None:
            self._due_at = 0.0  # a radio has come, and no round has succeeded yet
        retry_at = self._ended_at + RETRY_S if self._failed and is_searching else math.inf
        if time.monotonic() < min(self._due_at, retry_at) or not self._had_radio:
            return False
        return all(self._surface.snapshot().up)

    def learnt(self, meter: Meter, by_calibration: bool = False) -> None:
        self.meter, self.is_calibrated, report = meter, by_calibration, meter.report()
        for key, name, meaning in METER_GAUGES:
            self._steering.metrics.set(f"meter_{name}", meaning, report[key] or 0.0)

    def succeeded(self, states: Ints, readings: Sequence[Observation]) -> None:
        self._drift = (states, Drift(readings))

    def redirected(self, states: Ints, expected: Observation) -> None:
        if self._drift is not None:
            self._drift[1].expect(expected)
            self._drift = (states, self._drift[1])

    def ended(self, failed: bool) -> None:
        self._had_radio, self._failed = self.has_radio(), failed
        settings, config = self._settings, self._steering.config
        was_needed = self._drift is None or self._has_drifted() or settings.interval_s is not None
        # A tracker searches by itself, but cannot make a null.
        has_nulls = config.solver.objective == "power" and any(d.suppress for d in config.devices)
        retry = failed and was_needed and (has_nulls or not settings.track)
        pause_s = min(settings.interval_s or math.inf, RETRY_S if retry else math.inf)
        self._ended_at = time.monotonic()
        self._due_at = self._ended_at + pause_s
        if self._drift is not None:
            self._drift[1].forget()

    def start_over(self) -> None:
        self._drift, self._due_at = None, 0.0

    def take_plain(self, seen: Observation, resting: bool) -> None:
        self._streamed_at, snapshot = seen.time_s, self._surface.snapshot()
        # An earlier reading may show the pattern before.
        meter = self.meter or Meter()
        wait_s = max(self._settings.settle_s, meter.delay_s)
        settled_at = max(self._surface.changed_at, self._ended_at) + wait_s
        since = (self._plain[1] if self._plain[0] == settled_at else 0) + (
            seen.time_s >= settled_at
        )
        self._plain = (settled_at, since)
        if resting and since > meter.stale_readings and snapshot.confirmed:
            self._steering.standing.read(snapshot.states, seen.power_dbm, seen.time_s)
            if self._drift is not None and np.array_equal(snapshot.states, self._drift[0]):
                self.watch_drift(seen)

    def watch_drift(self, seen: Observation) -> None:
        """Take a reading of the round's pattern, or of the one that the tracker serves with."""
        if self._drift is None:
            return
        self._drift[1].add(seen)
        if (drift_db := self.drift_db) is not None:
            self._steering.metrics.set("sounding_drift_db", "Drift since the last round", drift_db)
        if self._has_drifted():
            self._due_at = min(self._due_at, time.monotonic() + RETRY_S * self._failed)

    def _has_drifted(self) -> bool:
        return (self.drift_db or 0.0) > (self._settings.drift_db or math.inf)
