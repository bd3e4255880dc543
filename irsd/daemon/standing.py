"""The last decision and the last reading, and whether each still describes the surface."""

import time
from dataclasses import dataclass

import numpy as np

from irsd.daemon.intent import Intent
from irsd.model.values import Floats, Ints
from irsd.surface.surface import Surface
from irsd.wire.header import Json

# So many readings in a row, so far from what a decision measured, say that the scene has changed.
CONTRARY_READINGS, CONTRARY_DB = 3, 6.0


@dataclass(frozen=True, slots=True)
class _Reading:
    states: Ints
    power_dbm: Floats
    at: float


class Standing:
    """`current` is the last decision while it holds. The metrics' thread reads only that."""

    def __init__(self, intent: Intent, surface: Surface) -> None:
        self.decision: Json | None = None
        self.current: Json | None = None
        self._intent, self._surface = intent, surface
        self._decided_at, self._contrary = 0.0, 0
        self._decided_for: Ints | None = None
        self._reading: _Reading | None = None

    def decided(self, decision: Json, states: Ints) -> None:
        self.decision = self.current = decision
        self._decided_for, self._decided_at, self._contrary = states, time.monotonic(), 0

    def read(self, states: Ints, power_dbm: Floats, at: float) -> None:
        self._reading, decision = _Reading(states, power_dbm, at), self.decision
        is_sounded = decision and (decision["power_is_measured"] or "cause" in decision)
        if decision and is_sounded and _same(states, self._decided_for):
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

    def withdraw(self) -> None:
        """A device is lost, or a reading was unsound."""
        self.current = self._decided_for = self._reading = None

    def review(self) -> None:
        holds = self._contrary < CONTRARY_READINGS and _same(self._on(), self._decided_for)
        self.current = self.decision if holds else None

    def report(self) -> Json:
        self.review()
        now, reading, measured = time.monotonic(), self._reading, None
        if reading is not None and _same(self._on(), reading.states):
            measured = {"power_dbm": reading.power_dbm.tolist(), "age_s": now - reading.at}
        return {
            "decision_is_current": self.current is not None,
            "decision_age_s": None if self.decision is None else now - self._decided_at,
            "measured": measured,
        }

    def _on(self) -> Ints:
        """The tracker's probes stay close to the pattern that serves, and count as that."""
        if self._intent.mode == "tracking":
            return self._surface.wiring.possible(self._intent.last_served)
        return self._surface.snapshot().states


def _same(states: Ints, other: Ints | None) -> bool:
    return states is other or (other is not None and np.array_equal(states, other))
