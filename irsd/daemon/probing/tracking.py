"""Runs the tracker on the daemon's surface, and publishes its decisions."""

import logging

import numpy as np

from irsd.daemon.probing.carrier import Carrier, Steps
from irsd.daemon.probing.rounds import Rounds
from irsd.daemon.probing.schedule import Schedule
from irsd.daemon.probing.sounded import Sounded
from irsd.daemon.steering import Steering
from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.methods import new_tracker
from irsd.sounding.probing import Observation
from irsd.sounding.stored.tracker import StoredTracker
from irsd.sounding.tracking.tracker import Report, Tracker
from irsd.throttle import Throttle
from irsd.wire.header import Json

log = logging.getLogger(__name__)


class Tracking:
    def __init__(
        self, steering: Steering, carrier: Carrier, rounds: Rounds, schedule: Schedule
    ) -> None:
        self._steering, self._carrier = steering, carrier
        self._rounds, self._schedule = rounds, schedule
        self._tracker = self._new_tracker()
        self._measured_dbm: list[float] | None = None
        self.keeps_surface = False  # for the next `begin`: the radio is known to answer
        self._log = Throttle(log, "pauses of the tracker", burst=5, window_s=600)

    def begin(self) -> Steps[None]:
        # The outcome first, or a scrape between would say "searching".
        has_surface, self.keeps_surface = self._adopt() or self.keeps_surface, False
        if has_surface:
            self._take_surface()
        return self._run(has_surface)

    def redirect(self, served: Ints, expected: Observation) -> None:
        """Another pattern serves, for other tasks."""
        self._adopt()
        self._measured_dbm = None
        self._tracker.redirect(served, expected)

    def _adopt(self) -> bool:
        outcome, self._rounds.outcome = self._rounds.outcome, None
        if outcome is not None:
            self._measured_dbm = None
            self._tracker.adopt(outcome)
        return outcome is not None

    def fail(self, reason: str) -> None:
        self._log.warn(f"tracking pauses: {reason}")

    def forget(self) -> None:
        """What is known was fitted for another codebook or objective."""
        old, self._tracker, self._rounds.outcome = self._tracker, self._new_tracker(), None
        self._tracker.probes, self._tracker.losses = old.probes, old.losses

    @property
    def has_found_nothing(self) -> bool:
        return self._tracker.has_found_nothing

    @property
    def state(self) -> str:
        return self._tracker.state

    def status(self) -> Json:
        tracker, steering = self._tracker, self._steering
        return {
            "state": tracker.state if steering.intent.mode == "tracking" else "paused",
            "probes": tracker.probes,
            "losses": tracker.losses,
            "measured_dbm": steering.standing.current and self._measured_dbm,
        }

    def _new_tracker(self) -> Tracker | StoredTracker:
        config, choose = self._steering.config, self._rounds.choose
        assert config.sounding_plan is not None
        solver = config.solver
        return new_tracker(
            config.sounding_plan, config.codebook, choose, solver.seed, solver.objective
        )

    def _take_surface(self) -> None:
        self._steering.intent.probing_began("tracking", self._steering.surface.present())

    def _run(self, has_surface: bool) -> Steps[None]:
        if not has_surface:  # until the radio answers, the pattern that is next in line stays on
            yield from self._carrier.call()
            self._take_surface()
        served = self._steering.surface.wiring.possible(self._steering.intent.last_served)
        yield from self._carrier.carry(
            self._tracker.run(served, self._take, self._schedule.meter or Meter()),
            self._rounds.number,
        )

    def _take(self, report: Report | None) -> None:
        steering = self._steering
        if report is None:
            steering.standing.withdraw()
            return
        channel, states, seen = report
        steering.intent.served(states)
        self._schedule.watch_drift(seen)
        self._measured_dbm = seen.power_dbm.tolist()
        tracking = self.status() | {"measured_dbm": self._measured_dbm}
        measured, config = [(states, seen)], steering.config
        if config.stored is not None and isinstance(known := steering.known, Sounded):
            # The round's readings are all that tells of the other devices' beams.
            measured += [
                (on, own)
                for on, own in known.measured
                if own.values.shape == seen.values.shape and not np.array_equal(on, states)
            ]
        sounded = Sounded.of(self._rounds.number, channel, measured, self._carrier.given, config)
        steering.publish_measured(sounded, tracking=tracking)
        steering.standing.read(states, seen.power_dbm, seen.time_s)
