"""What `irsd status` and systemd are told. It reads each fact from its owner."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from importlib.metadata import version

from irsd.daemon.hearing import Hearing
from irsd.daemon.intent import Intent
from irsd.daemon.standing import Standing
from irsd.daemon.telemetry.metrics import Metrics
from irsd.surface.surface import Surface
from irsd.wire.header import Json

_BULKY = ("states", "detector", "sender")


class Status:
    """`parts` gives the keys that other parts of the daemon report."""

    def __init__(
        self,
        intent: Intent,
        hearing: Hearing,
        surface: Surface,
        standing: Standing,
        metrics: Metrics,
        parts: Mapping[str, Callable[[], object]],
        radio_fault: Callable[[], str | None],
    ) -> None:
        self._intent, self._hearing, self._surface = intent, hearing, surface
        self._standing, self._metrics, self._parts = standing, metrics, parts
        self._radio_fault = radio_fault
        self.holds = 0  # by an operator, so that a campaign sees one between its sweeps
        self._started = time.monotonic()
        self._version = version("irsd")

    def report(self) -> Json:
        snapshot, now, spoke_at = self._surface.snapshot(), time.monotonic(), self._hearing.spoke_at
        decision = self._standing.decision
        return {
            "version": self._version,
            "mode": self._intent.mode,
            "held": self._intent.held,
            "holds": self.holds,
            "faults": [{"part": part, "reason": reason} for part, reason in self.faults().items()],
            "idle": self._intent.silent,
            "uptime_s": now - self._started,
            "estimates": self._metrics.counts,
            "dropped_peers": self._metrics.dropped_peers,
            "last_estimate_age_s": None if spoke_at is None else now - spoke_at,
            "confirmed": snapshot.confirmed,
            "states": snapshot.states.tolist(),
            "panels": [
                {
                    "name": panel.name,
                    "driver": panel.config.driver,
                    "port": panel.config.port,
                    **dataclasses.asdict(panel.config.shape),
                    "pitch_m": panel.config.placement.pitch_m,
                    "centre_m": panel.config.placement.centre_m,
                    "dead": panel.config.dead,
                    "emulated": panel.config.is_emulated,
                    "up": held.up,
                    "confirmed": held.confirmed,
                    "stores_beams": panel.link.board.stores_beams,
                    "on_trust": panel.link.board.on_trust,
                    "error": panel.error,
                    "outages": panel.outages,
                    **panel.link.events,
                }
                for panel, held in zip(self._surface.panels, snapshot.panels, strict=True)
            ],
            "decision": decision
            and {key: value for key, value in decision.items() if key not in _BULKY},
            **self._standing.report(),
            **{key: report() for key, report in self._parts.items()},
        }

    def faults(self) -> dict[str, str]:
        """Return what is wrong, by the part that has failed."""
        found = {
            panel.name: f"it is down: {panel.error or 'connecting'}"
            for panel in self._surface.panels
            if not panel.held().up
        }
        if reason := self._radio_fault() or (self._intent.silent and "it is silent"):
            found["the radio"] = reason
        return found

    def line(self) -> str:
        up = self._surface.snapshot().up
        line = f"{self._intent.mode}, {sum(up)} of {len(up)} panels up"
        if (decision := self._standing.current) is not None:
            line += (
                f", predicted {decision['latency_s'] * 1e3:.1f} ms "
                f"({decision['no_irs_latency_s'] * 1e3:.1f} ms with no IRS)"
            )
        return line
