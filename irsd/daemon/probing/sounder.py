"""Runs rounds on the daemon's surface, and publishes what becomes of them."""

import logging
import math
import time
from collections.abc import Generator

import numpy as np

from irsd.daemon.probing.carrier import Carrier
from irsd.daemon.probing.schedule import Schedule
from irsd.daemon.steering import Steering
from irsd.files.channels import save_channel
from irsd.model.channel import Channel
from irsd.model.values import Ints
from irsd.solvers.solve import Decision
from irsd.sounding.probing import Observation, ProbingFailed
from irsd.sounding.round import Outcome, Round
from irsd.throttle import Throttle
from irsd.wire.header import Json
from irsd.wire.inbound import BadMessage, Estimate, Reading
from irsd.wire.outbound import REJECT

log = logging.getLogger(__name__)


class Sounder:
    def __init__(self, steering: Steering) -> None:
        config = steering.config
        assert config.sounding is not None and config.sounding_plan is not None
        self._settings, self._plan = config.sounding, config.sounding_plan
        self._steering, self._intent, self._surface = steering, steering.intent, steering.surface
        self._sockets, self._metrics = steering.sockets, steering.metrics
        self._carrier = Carrier(self._settings, self._intent, self._surface, self._sockets)
        self._schedule = Schedule(self._settings, self._surface, self._sockets, self._metrics)
        self._steps: Generator[float, None, None] | None = None
        self._round: Round | None = None  # while one is under way
        self._rounds = 0
        self._wake_at = math.inf
        self._chosen: tuple[Decision, float] | None = None  # and how long that took
        self._last: Json | None = None
        self._failure_log = Throttle(log, "failed rounds", burst=10, window_s=600)

    def wait_s(self, longest_s: float) -> float:
        return min(self._wake_at - time.monotonic(), longest_s)

    def start(self) -> None:
        """Start a round, unless one is under way."""
        if self._round is not None:
            return
        self._rounds += 1
        self._intent.probing_began("sounding", self._surface.present())
        before = self._surface.wiring.possible(np.maximum(self._intent.pattern, 0))
        config = self._steering.config
        self._round = Round(
            self._plan, config.codebook, before, self._choose, config.solver.seed + self._rounds
        )
        self._steps, self._wake_at = self._sound(self._round), 0.0

    def take(self, reading: Reading, received: float) -> None:
        if reading.is_power != (self._plan.mode == "power"):
            needed = "power_dbm" if self._plan.mode == "power" else "the array H"
            raise reading.refusal(f"mode {self._plan.mode!r} needs {needed}")
        plain = reading.probe is None
        if self._steps is not None:
            outcome = "used" if self._carrier.offer(reading, received) else "ignored"
        else:
            outcome = "plain" if plain else "ignored"
        if plain:
            self._schedule.take_plain(reading, received, resting=self._steps is None)
        if plain or outcome == "used":
            self._steering.hearing.heard(asked=not plain)
        self._metrics.readings.labels(outcome).inc()

    def step(self) -> None:
        self._failure_log.flush()
        if self._steps is None and self._schedule.is_due() and not self._intent.held:
            self.start()
        if self._steps is None:
            return
        try:
            wait_s = next(self._steps)
            self._wake_at = time.monotonic() + wait_s
        except StopIteration:
            self._steps, self._wake_at = None, math.inf
        except (ProbingFailed, BadMessage) as error:
            self.abort(str(error))
        except Exception as error:  # a fit that breaks ends its round, not the daemon
            self.abort(f"the fit failed: {error!r}")

    def abort(self, reason: str) -> None:
        """Stop probing, and go back to the pattern that is next in line."""
        if self._steps is None:
            return
        self._steps.close()
        self._steps, self._wake_at = None, math.inf
        self._intent.probing_ended()
        self._surface.converge(self._intent.pattern)
        if self._round is not None:
            self._end(self._round, "failed", reason)
            message = f"sounding round {self._rounds}: {reason}"
            self._failure_log.warn(message)
            self._sockets.publish(REJECT, {"seq": None, "round": self._rounds, "reason": message})

    def close(self) -> None:
        self.abort("the daemon is stopping")

    def status(self) -> Json:
        state = "idle" if self._schedule.has_radio() or self._last else "waiting for a radio"
        return {
            "mode": self._plan.mode,
            "state": state if self._round is None else self._round.stage,
            "round": self._rounds,
            "probes": 0 if self._round is None else self._round.log.asked,
            "readings": self._plan.readings,
            "drift_db": self._schedule.drift_db,
            "last": self._last,
        }

    def _sound(self, current: Round) -> Generator[float, None, None]:
        outcome = yield from self._carrier.carry(current.run(), self._rounds)
        self._conclude(current, outcome)

    def _choose(self, channel: Channel, seen: Observation) -> Ints:
        began, estimate = time.monotonic(), Estimate(self._rounds, channel, seen.devices, seen.cell)
        decision = self._steering.solve(estimate, self._surface.snapshot(), self._plan.groups)
        self._chosen = (decision, time.monotonic() - began)
        assert decision.states is not None
        return decision.states

    def _conclude(self, current: Round, outcome: Outcome) -> None:
        assert self._chosen is not None
        began, (decision, solve_s), seen = time.monotonic(), self._chosen, outcome.readings[-1]
        self._intent.served(outcome.states)
        self._intent.probing_ended()
        snapshot = self._surface.converge(self._intent.pattern)
        timing = {"solve": solve_s, "push": time.monotonic() - began}
        self._schedule.succeeded(outcome.states, outcome.readings)
        if self._settings.save is not None:
            try:
                save_channel(self._settings.save, outcome.channel)
            except OSError as error:
                self._failure_log.warn(f"the fitted channel was not saved: {error}")
        if outcome.improved:
            self._end(current, "applied", None)
        else:
            self._end(current, "kept", "the new pattern measured worse than the old one")
        estimate = Estimate(self._rounds, outcome.channel, seen.devices, seen.cell)
        draft = self._steering.describe(estimate, snapshot.states)
        self._steering.publish(
            estimate, draft, snapshot, decision, timing, began - solve_s, round=self._rounds
        )
        kept = "a new pattern" if outcome.improved else "the old pattern, which measured better"
        log.info("sounding round %d: %s, after %d probes", self._rounds, kept, current.log.asked)

    def _end(self, current: Round, outcome: str, reason: str | None) -> None:
        self._round = None
        self._schedule.ended(failed=outcome == "failed")
        self._metrics.rounds.labels(outcome).inc()
        self._last = {
            "round": self._rounds,
            "outcome": outcome,
            "reason": reason,
            "probes": current.log.asked,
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
