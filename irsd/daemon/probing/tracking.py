"""Runs the tracker on the daemon's surface, and publishes its decisions."""

import logging
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from irsd.daemon.probing.carrier import Carrier, Steps
from irsd.daemon.probing.schedule import Schedule
from irsd.daemon.probing.sounded import Sounded
from irsd.daemon.steering import Steering
from irsd.model.channel import Channel
from irsd.model.values import Ints
from irsd.solvers.solve import Decision
from irsd.sounding.meter.model import Meter
from irsd.sounding.methods import new_tracker
from irsd.sounding.probing import Observation
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.tracking.tracker import Report, Tracker
from irsd.throttle import Throttle
from irsd.wire.header import Json
from irsd.wire.inbound import Estimate

log = logging.getLogger(__name__)


def choose(
    steering: Steering,
    channel: Channel,
    seen: Observation,
    keep: Callable[[tuple[Decision, float]], None] = lambda _: None,
) -> Ints:
    """Return the solver's pattern for a fit. `keep` gets its decision, and how long that took."""
    began, plan = time.monotonic(), steering.config.sounding_plan
    assert plan is not None
    decision = steering.solve(Estimate(0, channel, seen.devices, seen.cell), plan.groups)
    keep((decision, time.monotonic() - began))
    assert decision.states is not None
    return decision.states


class Tracking:
    """Its decisions carry the number of the last `round`."""

    def __init__(self, steering: Steering, carrier: Carrier, schedule: Schedule) -> None:
        self._steering, self._carrier, self._schedule = steering, carrier, schedule
        self.tracker, self.round = self._new_tracker(), 0
        self._measured_dbm: list[float] | None = None
        self.keeps_surface = False  # for the next `begin`: the radio is known to answer
        self._log = Throttle(log, "pauses of the tracker", burst=5, window_s=600)

    def begin(self) -> Steps[None]:
        has_surface, self.keeps_surface = self.keeps_surface, False
        if has_surface:
            self._take_surface()
        return self._run(has_surface)

    def redirect(self, served: Ints, expected: Observation) -> None:
        """Another pattern serves, for other tasks."""
        self._measured_dbm = None
        self.tracker.redirect(served, expected)

    def adopt(self, outcome: Outcome) -> None:
        self._measured_dbm, self.keeps_surface = None, True
        self.tracker.adopt(outcome)

    def fail(self, reason: str) -> None:
        self._log.warn(f"tracking pauses: {reason}")

    def forget(self) -> None:
        old, new = self.tracker, self._new_tracker()
        new.probes, new.losses = old.probes, old.losses
        self.tracker, self.keeps_surface = new, False

    def status(self) -> Json:
        tracker, steering = self.tracker, self._steering
        return {
            "state": tracker.state if steering.intent.mode == "tracking" else "paused",
            "probes": tracker.probes,
            "losses": tracker.losses,
            "measured_dbm": steering.standing.current and self._measured_dbm,
        }

    def publish(self, report: Report | None, **more: object) -> None:
        steering = self._steering
        if report is None:
            steering.standing.withdraw("the tracker has lost a device")
            return
        channel, states, seen = report
        steering.intent.served(states)
        steering.chosen_for = steering.chosen_for or steering.needs  # if no round has succeeded
        self._schedule.watch_drift(seen)
        self._measured_dbm = seen.power_dbm.tolist()
        tracking = self.status() | {"state": self.tracker.state, "measured_dbm": self._measured_dbm}
        measured, config = [(states, seen)], steering.config
        if config.stored is not None and isinstance(known := steering.known, Sounded):
            # The round's readings are all that tells of the other devices' beams.
            measured += [
                (on, own)
                for on, own in known.measured
                if own.values.shape == seen.values.shape and not np.array_equal(on, states)
            ]
        sounded = Sounded.of(self.round, channel, measured, self._carrier.given, config)
        steering.publish_measured(sounded, None, tracking=tracking, **more)
        steering.standing.read(states, seen.power_dbm, seen.time_s)

    def _new_tracker(self) -> Tracker:
        config, solver = self._steering.config, self._steering.config.solver
        assert config.sounding_plan is not None
        chooser = partial(choose, self._steering)
        return new_tracker(
            config.sounding_plan, config.codebook, chooser, solver.seed, solver.objective
        )

    def _take_surface(self) -> None:
        self._steering.intent.probing_began("tracking", self._steering.surface.present())

    def _run(self, has_surface: bool) -> Steps[None]:
        if not has_surface:  # until the radio answers, the pattern that is next in line stays on
            yield from self._carrier.call()
            self._take_surface()
        served = self._steering.surface.wiring.possible(self._steering.intent.last_served)
        yield from self._carrier.carry(
            self.tracker.run(served, self.publish, self._schedule.meter or Meter()), self.round
        )
