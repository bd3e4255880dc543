"""Says when the next round is due: as a radio comes, at intervals, on drift, or to try again."""

import math
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from irsd.config.sections import SoundingSection
from irsd.model.values import Ints
from irsd.sounding.drift import Drift
from irsd.sounding.meter.model import Meter
from irsd.sounding.probing import Observation

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

RETRY_S = 30.0  # after a round that has failed

# For each gauge of the meter: its key in the meter's report, its name and its meaning.
METER_GAUGES = (
    ("noise_db", "noise_db", "Scatter of one pattern's readings"),
    ("settle_readings", "settle_readings", "Readings that are stale after a change of pattern"),
    ("settle_s", "settle_seconds", "Time that those take"),
)


class RoundSchedule:
    """Owns what rounds leave behind: the meter, and the powers from which drift is measured."""

    def __init__(self, daemon: "Daemon", settings: SoundingSection) -> None:
        # What the last round, or a calibration, has learnt of the radio's lag and noise.
        self.meter: Meter | None = None
        self._doubts_meter = False  # after a failed round, or with a new radio
        self._radios_seen = 0

        self._daemon = daemon
        self._settings = settings
        self._patience_s = daemon.config.patience_s
        self._due_at = 0.0
        self._ended_at = 0.0  # the last round
        self._has_last_failed = False
        self._had_radio = False

        self._drift: Drift | None = None  # until a round has succeeded
        self._drift_states: Ints | None = None  # the pattern whose readings show the drift
        self._plain_reading_at = -math.inf
        self._settled_at = 0.0  # the surface, as of the last plain reading
        self._settled_readings = 0  # plain ones since then

    @property
    def drift_db(self) -> float | None:
        return None if self._drift is None else self._drift.level_db

    def has_radio(self) -> bool:
        """Tell whether anyone listens for probes, or streams plain readings."""
        is_streaming = time.monotonic() - self._plain_reading_at < self._patience_s
        return is_streaming or self._daemon.sockets.has_probe_listener()

    def is_due(self, is_tracker_searching: bool) -> bool:
        """Tell whether a round should start now."""
        has_radio = self.has_radio()
        if has_radio and not self._had_radio and self._drift is None:
            self._due_at = 0.0  # a radio has come, and no round has succeeded yet
        self._had_radio = has_radio

        due_at = self._due_at
        if self._has_last_failed and is_tracker_searching:
            # The tracker may be searching in vain, since it does not know the meter.
            due_at = min(due_at, self._ended_at + RETRY_S)
        return has_radio and time.monotonic() >= due_at and all(self._daemon.surface.snapshot().up)

    @property
    def trusted_meter(self) -> Meter | None:
        """The meter, or None if it is to be learnt before it is next used."""
        has_new_radio = self._daemon.sockets.radios_come != self._radios_seen
        return None if self._doubts_meter or has_new_radio else self.meter

    def learn_meter(self, meter: Meter) -> None:
        self.meter = meter
        self._doubts_meter = False
        self._radios_seen = self._daemon.sockets.radios_come
        report = meter.report()
        for key, name, meaning in METER_GAUGES:
            self._daemon.metrics.set_gauge(f"meter_{name}", meaning, report[key] or 0.0)

    def round_succeeded(self, states: Ints, readings: Sequence[Observation]) -> None:
        """Measure drift from these readings of the round's pattern."""
        self._drift = Drift(readings)
        self._drift_states = states

    def pattern_changed(self, states: Ints, expected: Observation) -> None:
        """Measure drift from what a pattern that was chosen with no round should give."""
        if self._drift is not None:
            self._drift.expect(expected)
            self._drift_states = states

    def round_ended(self, has_failed: bool) -> None:
        """Set the time of the next round."""
        self._had_radio = self.has_radio()
        self._has_last_failed = has_failed
        self._doubts_meter |= has_failed
        pause_s = self._settings.interval_s or math.inf
        if has_failed and self._should_retry():
            pause_s = min(pause_s, RETRY_S)
        self._ended_at = time.monotonic()
        self._due_at = self._ended_at + pause_s
        if self._drift is not None:
            self._drift.forget()

    def start_over(self) -> None:
        """Forget the last round, and have the next one due at once."""
        self._drift = None
        self._due_at = 0.0

    def take_plain(self, seen: Observation, is_resting: bool) -> None:
        """Take a reading that no probe asked for. The surface `is_resting` if nothing probes."""
        self._plain_reading_at = seen.time_s
        surface = self._daemon.surface
        snapshot = surface.snapshot()

        # Until the meter has settled, a reading may show the pattern before.
        meter = self.meter or Meter()
        wait_s = max(self._settings.settle_s, meter.delay_s)
        settled_at = max(surface.changed_at, self._ended_at) + wait_s
        if settled_at != self._settled_at:
            self._settled_at = settled_at
            self._settled_readings = 0
        if seen.time_s >= settled_at:
            self._settled_readings += 1
        is_fresh = self._settled_readings > meter.stale_readings
        if not (is_resting and is_fresh and snapshot.confirmed):
            return

        self._daemon.validity.take_reading(snapshot.states, seen)
        if self._drift_states is not None and np.array_equal(snapshot.states, self._drift_states):
            self.watch_drift(seen)

    def watch_drift(self, seen: Observation) -> None:
        """Take a reading of the round's pattern, or of the one that the tracker serves with."""
        if self._drift is None:
            return
        self._drift.add(seen)
        drift_db = self.drift_db
        if drift_db is not None:
            meaning = "Drift since the last round"
            self._daemon.metrics.set_gauge("sounding_drift_db", meaning, drift_db)
        if self._has_drifted():
            pause_s = RETRY_S if self._has_last_failed else 0.0
            self._due_at = min(self._due_at, time.monotonic() + pause_s)

    def _should_retry(self) -> bool:
        settings = self._settings
        was_needed = self._drift is None or self._has_drifted() or settings.interval_s is not None
        # A tracker searches by itself, but cannot make a null.
        config = self._daemon.config
        suppresses = any(device.suppress for device in config.devices)
        has_nulls = config.solver.objective == "power" and suppresses
        return was_needed and (has_nulls or not settings.track)

    def _has_drifted(self) -> bool:
        return (self.drift_db or 0.0) > (self._settings.drift_db or math.inf)
