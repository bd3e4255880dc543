"""Keeps the last decision and the last reading, and says whether each still describes the surface.

Status, `irsd watch` and the gauges show a decision's figures only while it is valid.
"""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from irsd.model.values import Floats, Ints
from irsd.sounding.probing import Observation
from irsd.surface.surface import Snapshot
from irsd.wire.messages import (
    Circumstances,
    DecisionSummary,
    LastReading,
    PatternFigures,
    Withdrawn,
)

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

# So many readings in a row, so far from what a decision measured, say that the scene has changed.
CONTRARY_READINGS = 3
CONTRARY_DB = 6.0


@dataclass(frozen=True, slots=True)
class _Reading:
    states: Ints
    seen: Observation


class DecisionValidity:
    """The one owner of what the daemon claims. It publishes `withdrawn` when a claim ends."""

    def __init__(self, daemon: "Daemon") -> None:
        self.last: DecisionSummary | None = None
        # The same while it is valid, and otherwise None. The metrics' thread reads only this.
        self.current: DecisionSummary | None = None
        self.decided_at = 0.0

        self._daemon = daemon
        sounding = daemon.config.sounding
        self._has_sounding = sounding is not None
        self._tracks = sounding is not None and sounding.track
        self._decided_states: Ints | None = None  # None once it is withdrawn for good
        self._rests_on_readings = False
        self._contrary_readings = 0
        self._reason = ""  # why it was last withdrawn
        self._reading: _Reading | None = None

    def decided(self, figures: PatternFigures, circumstances: Circumstances, states: Ints) -> None:
        """Take a decision that has just been published."""
        self.last = self.current = {
            "seq": figures["seq"],
            "latency_s": figures["latency_s"],
            "no_irs_latency_s": figures["no_irs_latency_s"],
            "devices": figures["devices"],
            "power_is_measured": figures["power_is_measured"],
            **circumstances,
        }
        self.decided_at = time.monotonic()
        self._decided_states = states
        self._contrary_readings = 0
        is_redirected = "cause" in circumstances and self._has_sounding
        self._rests_on_readings = "round" in circumstances or is_redirected

    def take_reading(self, states: Ints, seen: Observation, was_asked: bool = False) -> None:
        """Take what the radio has read under a pattern.

        A reading that a client `was_asked` for may be the only one, so it contradicts by itself.
        """
        self._reading = _Reading(states, seen)
        if self.last is None or not self._rests_on_readings:
            return
        if not _are_same(states, self._decided_states):
            return
        if _agrees(self.last, seen.power_dbm):
            self._contrary_readings = 0
        else:
            self._contrary_readings += CONTRARY_READINGS if was_asked else 1

    def reading_of(self, states: Ints) -> Floats | None:
        """Return the last reading's powers, if it was of that pattern."""
        if self._reading is None or not _are_same(states, self._reading.states):
            return None
        return self._reading.seen.power_dbm

    def measured(self, snapshot: Snapshot) -> LastReading | None:
        """Return the status's `measured`: the last reading, if it is of the pattern that is on."""
        reading = self._reading
        if reading is None or not all(snapshot.up):
            return None
        if not _are_same(self._serving_states(snapshot), reading.states):
            return None
        return {
            "devices": [device.id or "" for device in reading.seen.devices],
            "power_dbm": reading.seen.power_dbm.tolist(),
            "age_s": time.monotonic() - reading.seen.time_s,
        }

    def withdraw(self, reason: str) -> None:
        """End the last decision for good. Only a new one is valid again."""
        self._decided_states = None
        self._reading = None
        self._end(reason)

    def review(self) -> None:
        """Look at the surface, and end the last decision or take it up again."""
        snapshot = self._daemon.surface.snapshot()
        lost = self._lost_part(snapshot)
        if lost is not None and self._tracks:
            self.withdraw(lost)  # a walker will have gone by the time that it is back
        elif (reason := self.why_invalid(snapshot)) is not None:
            self._end(reason)
        else:
            self.current = self.last

    def why_invalid(self, snapshot: Snapshot) -> str | None:
        """Return why the last decision does not describe the surface, or None. It changes nothing.

        A decision that has ended keeps the reason for which it did.
        """
        reason = self._lost_part(snapshot) or self._mismatch(snapshot)
        if self.current is None and reason is not None:
            return self._reason
        return reason

    def _lost_part(self, snapshot: Snapshot) -> str | None:
        if not self._rests_on_readings:
            return None
        if not all(snapshot.up):
            return "a board is out of reach"
        if self._tracks and self._daemon.intent.silent:
            return "the radio is silent"
        return None

    def _mismatch(self, snapshot: Snapshot) -> str | None:
        if self._decided_states is None:
            return self._reason
        if not _are_same(self._serving_states(snapshot), self._decided_states):
            return "another pattern is on"
        if self._contrary_readings >= CONTRARY_READINGS:
            return f"readings are over {CONTRARY_DB:g} dB from its power"
        return None

    def _end(self, reason: str) -> None:
        if self.current is None:
            return
        self.current = None
        self._reason = reason
        withdrawn: Withdrawn = {"type": "withdrawn", "reason": reason, "time": time.time()}
        self._daemon.sockets.publish(withdrawn)

    def _serving_states(self, snapshot: Snapshot) -> Ints:
        """The tracker's probes stay close to the pattern that serves, and count as that."""
        intent = self._daemon.intent
        if intent.mode == "tracking":
            return self._daemon.surface.wiring.possible(intent.last_served)
        return snapshot.states


def _agrees(decision: DecisionSummary, power_dbm: Floats) -> bool:
    devices = decision["devices"]
    if len(devices) != len(power_dbm):
        return False
    for device, read_dbm in zip(devices, power_dbm, strict=True):
        # A fit is sure only of the beams that it aims.
        is_claimed = device["task_bits"] > 0 or decision["power_is_measured"]
        is_near = abs(device["power_dbm"] - read_dbm) < CONTRARY_DB
        if is_claimed and not is_near:
            return False
    return True


def _are_same(states: Ints, other: Ints | None) -> bool:
    return states is other or (other is not None and np.array_equal(states, other))
