"""The last decision and the last reading, and whether each still describes the surface."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from irsd.daemon.intent import Intent
from irsd.model.codebook import AS_FOUND
from irsd.model.values import Floats, Ints
from irsd.surface.surface import Snapshot, Surface
from irsd.wire.header import Json

# So many readings in a row, so far from what a decision measured, say that the scene has changed.
CONTRARY_READINGS, CONTRARY_DB = 3, 6.0


@dataclass(frozen=True, slots=True)
class _Reading:
    states: Ints
    power_dbm: Floats
    at: float


class Standing:
    """`current` is the last decision while it holds. The metrics' thread reads only that.

    `announce` is told why, when it stops holding. A daemon that `tracks` needs readings all along.
    """

    def __init__(self, intent: Intent, surface: Surface, tracks: bool) -> None:
        self.announce: Callable[[str], None] = lambda _: None
        self._tracks, self._reason = tracks, ""
        self.decision: Json | None = None
        self.current: Json | None = None
        self._intent, self._surface = intent, surface
        self._decided_at, self._contrary, self._is_sounded = 0.0, 0, False
        self._decided_for: Ints | None = None
        self._reading: _Reading | None = None

    def decided(self, decision: Json, states: Ints, is_sounded: bool) -> None:
        """One that `is_sounded` rests on the radio's readings, and not on an estimate."""
        self.decision = self.current = decision
        self._is_sounded = is_sounded
        self._decided_for, self._decided_at, self._contrary = states, time.monotonic(), 0

    def read(self, states: Ints, power_dbm: Floats, at: float) -> None:
        self._reading, decision = _Reading(states, power_dbm, at), self.decision
        if decision and self._is_sounded and _same(states, self._decided_for):
            # A fit is sure only of the beams that it aims.
            agrees = len(devices := decision["devices"]) == len(power_dbm) and all(
                abs(own["power_dbm"] - dbm) < CONTRARY_DB
                for own, dbm in zip(devices, power_dbm, strict=True)
                if own["task_bits"] or decision["power_is_measured"]
            )
            self._contrary = 0 if agrees else self._contrary + 1

    def reading_of(self, states: Ints) -> Floats | None:
        """Return the last reading's powers, if it was of that pattern."""
        reading = self._reading
        return reading.power_dbm if reading and _same(states, reading.states) else None

    def withdraw(self, reason: str) -> None:
        """For good: only a new decision holds again."""
        self._decided_for = self._reading = None
        self._end(reason)

    def review(self) -> None:
        snapshot = self._surface.snapshot()
        is_silent = self._tracks and self._intent.silent
        if self._is_sounded and (is_silent or not all(snapshot.up)):
            reason = "the radio is silent" if all(snapshot.up) else "a board is out of reach"
            (self.withdraw if self._tracks else self._end)(reason)  # a walker will have gone
        elif self._decided_for is None:
            return
        elif not _same(self._on(snapshot), self._decided_for):
            self._end("another pattern is on")
        elif self._contrary >= CONTRARY_READINGS:
            self._end(f"readings are over {CONTRARY_DB:g} dB from its power")
        else:
            self.current = self.decision

    def report(self) -> Json:
        self.review()
        now, reading, measured = time.monotonic(), self._reading, None
        snapshot = self._surface.snapshot()
        if reading is not None and all(snapshot.up) and _same(self._on(snapshot), reading.states):
            measured = {"power_dbm": reading.power_dbm.tolist(), "age_s": now - reading.at}
        wanted = self._intent.serving
        serving = self._surface.wiring.possible(
            np.where(wanted == AS_FOUND, snapshot.states, wanted)
        )
        return {
            "decision_is_current": self.current is not None,
            "decision_age_s": None if self.decision is None else now - self._decided_at,
            "withdrawn": self._reason if self.decision and not self.current else None,
            "measured": measured,
            "serving": None if _same(serving, snapshot.states) else serving.tolist(),
        }

    def _end(self, reason: str) -> None:
        if self.current is not None:
            self.current, self._reason = None, reason
            self.announce(reason)

    def _on(self, snapshot: Snapshot) -> Ints:
        """The tracker's probes stay close to the pattern that serves, and count as that."""
        if self._intent.mode == "tracking":
            return self._surface.wiring.possible(self._intent.last_served)
        return snapshot.states


def _same(states: Ints, other: Ints | None) -> bool:
    return states is other or (other is not None and np.array_equal(states, other))
