"""When to sound, and what becomes of a round."""

import itertools
import logging
import math
import time

import numpy as np

from irsd.daemon.probing.carrier import Outcome, Round, RoundFailed, Steps
from irsd.daemon.sockets import Sockets
from irsd.daemon.steering import Steering
from irsd.daemon.telemetry.logs import Throttle
from irsd.daemon.telemetry.metrics import Metrics
from irsd.files.channels import save_channel
from irsd.model.values import Ints
from irsd.sounding.drift import Drift
from irsd.sounding.fit import as_channel_matrix
from irsd.surface.surface import Surface
from irsd.wire.header import Json
from irsd.wire.inbound import BadMessage, Reading
from irsd.wire.outbound import REJECT

log = logging.getLogger(__name__)

RETRY_S = 30.0


class Sounder:
    def __init__(
        self, steering: Steering, surface: Surface, sockets: Sockets, metrics: Metrics
    ) -> None:
        config = steering.config
        assert config.sounding is not None and config.sounding_plan is not None
        self._settings, self._plan = config.sounding, config.sounding_plan
        self._steering, self._surface = steering, surface
        self._sockets, self._metrics = sockets, metrics
        self._probe_numbers = itertools.count(1)
        self._running: tuple[Round, Steps[Outcome]] | None = None
        self._rounds = 0
        self._wake_at = math.inf
        self._due_at = self._settled_at = 0.0
        self._streamed_at = -math.inf
        self._had_radio = False
        self._last: Json | None = None
        self._drift: tuple[Ints, Drift] | None = None
        self._failure_log = Throttle(log, "failed rounds", burst=10, window_s=600)

    @property
    def active(self) -> bool:
        return self._running is not None

    def wait_s(self, longest_s: float) -> float:
        return min(self._wake_at - time.monotonic(), longest_s)

    def start(self) -> None:
        """Start a round, unless one is under way."""
        if self._running is None:
            self._rounds += 1
            began = Round(
                self._rounds, self._probe_numbers, self._steering, self._surface, self._sockets
            )
            self._running, self._wake_at = (began, began.run()), 0.0

    def take(self, reading: Reading, received: float) -> None:
        if reading.is_power != (self._plan.mode == "power"):
            needed = "power_dbm" if self._plan.mode == "power" else "the array H"
            raise reading.refusal(f"mode {self._plan.mode!r} needs {needed}")
        if reading.probe is None:
            self._streamed_at = received
        if self._running is not None:
            outcome = "used" if self._running[0].offer(reading, received) else "ignored"
        elif reading.probe is None:
            if received >= self._settled_at:  # or it may show a pattern of the last round
                self._follow_drift(reading)
            outcome = "plain"
        else:
            outcome = "ignored"
        self._metrics.readings.labels(outcome).inc()

    def step(self) -> None:
        self._failure_log.flush()
        if self._running is None and self._is_due():
            self.start()
        if self._running is None:
            return
        current, steps = self._running
        try:
            wait_s = next(steps)
            self._wake_at = time.monotonic() + wait_s
        except StopIteration as finished:
            self._conclude(current, finished.value)
        except (RoundFailed, BadMessage) as error:
            self.abort(str(error))
        except Exception as error:  # a fit that breaks ends its round, not the daemon
            self.abort(f"the fit failed: {error!r}")

    def abort(self, reason: str) -> None:
        """End the round, if there is one, and put back the pattern from before it."""
        if self._running is None:
            return
        current, steps = self._running
        steps.close()
        if current.has_probed:
            self._surface.apply(current.before.states, insist=True)
        self._end(current, "failed", reason)
        message = f"sounding round {current.number}: {reason}"
        self._failure_log.warn(message)
        self._sockets.publish(REJECT, {"seq": None, "round": current.number, "reason": message})

    def close(self) -> None:
        self.abort("the daemon is stopping")

    def status(self) -> Json:
        current = None if self._running is None else self._running[0]
        state = "idle" if self._has_radio() or self._last else "waiting for a radio"
        if current is not None:
            state = current.stage
        return {
            "mode": self._plan.mode,
            "state": state,
            "round": self._rounds,
            "probes": 0 if current is None else current.probes_sent,
            "readings": self._plan.readings,
            "drift_db": None if self._drift is None else self._drift[1].level_db,
            "last": self._last,
        }

    def _has_radio(self) -> bool:
        streaming = time.monotonic() - self._streamed_at < self._settings.timeout_s
        return streaming or self._sockets.has_probe_listener()

    def _is_due(self) -> bool:
        had_radio, self._had_radio = self._had_radio, self._has_radio()
        if self._had_radio and not had_radio and self._drift is None:
            self._due_at = 0.0  # a radio has come, and no round has succeeded yet
        if time.monotonic() < self._due_at or self._steering.held or not self._had_radio:
            return False
        return all(self._surface.snapshot().up)

    def _conclude(self, current: Round, outcome: Outcome) -> None:
        began, estimate = time.monotonic(), outcome.estimate
        snapshot = self._surface.apply(outcome.states, insist=True)
        timing = {"solve": outcome.solve_s, "push": time.monotonic() - began}
        matrices = [as_channel_matrix(r.values, estimate.cell) for r in outcome.readings]
        self._drift = (outcome.states, Drift(matrices))
        if self._settings.save is not None:
            try:
                save_channel(self._settings.save, estimate.channel)
            except OSError as error:
                self._failure_log.warn(f"the fitted channel was not saved: {error}")
        if outcome.improved:
            self._end(current, "applied", None)
        else:
            self._end(current, "kept", "the new pattern measured worse than the old one")
        draft, began = self._steering.describe(estimate, snapshot.states), began - outcome.solve_s
        self._steering.publish(
            estimate, draft, snapshot, outcome.decision, timing, began, round=current.number
        )
        kept = "a new pattern" if outcome.improved else "the old pattern, which measured better"
        log.info(
            "sounding round %d: %s, after %d probes", current.number, kept, current.probes_sent
        )

    def _end(self, current: Round, outcome: str, reason: str | None) -> None:
        self._running, self._wake_at = None, math.inf
        self._had_radio = self._has_radio()
        retry = outcome == "failed" and (self._drift is None or self._has_drifted())
        pause_s = self._settings.interval_s or (RETRY_S if retry else math.inf)
        self._due_at = time.monotonic() + pause_s
        self._settled_at = time.monotonic() + self._settings.settle_s
        if self._drift is not None:
            self._drift[1].forget()
        self._metrics.rounds.labels(outcome).inc()
        self._last = {
            "round": current.number,
            "outcome": outcome,
            "reason": reason,
            "probes": current.probes_sent,
            "fit": self._report_fit(current),
        }

    def _report_fit(self, current: Round) -> Json | None:
        if (fit := current.fit) is None:
            return None
        unresolved = np.flatnonzero(np.isin(self._plan.groups, fit.unresolved)) + 1
        for name, meaning, value in (
            ("explained_ratio", "Share of held-out variation that the fit explains", fit.explained),
            ("held_out_error_db", "Error of the fit on held-out readings", fit.held_out_error_db),
            ("unresolved_elements", "Elements that the probes cannot resolve", len(unresolved)),
            ("fit_seconds", "Time of the last fit", current.fit_s),
        ):
            self._metrics.set(f"sounding_{name}", meaning, value)
        return {
            "explained": fit.explained,
            "held_out_error_db": fit.held_out_error_db,
            "shrinkage": fit.shrinkage,
            "unresolved_elements": unresolved.tolist(),
            "seconds": current.fit_s,
        }

    def _has_drifted(self) -> bool:
        level_db = None if self._drift is None else self._drift[1].level_db
        return (level_db or 0.0) > (self._settings.drift_db or math.inf)

    def _follow_drift(self, reading: Reading) -> None:
        if self._drift is None:
            return
        states, drift = self._drift
        snapshot = self._surface.snapshot()
        if not (snapshot.confirmed and np.array_equal(snapshot.states, states)):
            return  # the reference was measured under another pattern
        drift.add(as_channel_matrix(reading.values, reading.cell))
        if drift.level_db is not None:
            self._metrics.set("sounding_drift_db", "Drift since the last round", drift.level_db)
        failed = self._last is not None and self._last["outcome"] == "failed"
        if self._has_drifted():
            self._due_at = min(self._due_at, time.monotonic() + (RETRY_S if failed else 0))
