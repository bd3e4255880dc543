"""Runs the tracker on the daemon's surface, and publishes its decisions."""

import logging
import time
from typing import TYPE_CHECKING

import numpy as np

from irsd.daemon.needs import Needs
from irsd.daemon.probing.runner import ProbeRunner, Steps
from irsd.daemon.probing.schedule import RoundSchedule
from irsd.daemon.probing.sounded import SoundedChannel
from irsd.daemon.steering import TimedSolve
from irsd.model.channel import Channel
from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.record import Entry
from irsd.sounding.methods import new_tracker
from irsd.sounding.probing import Observation
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.tracking.tracker import Report, Tracker
from irsd.throttle import Throttle
from irsd.wire.inbound import Estimate
from irsd.wire.messages import MeasuredPowers, Origin, RefusalCode, TrackingStatus

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

log = logging.getLogger(__name__)


class FitSolver:
    """Gives a round or the tracker the solver's pattern for a fit, and keeps the `last` solve."""

    def __init__(self, daemon: "Daemon") -> None:
        self.last: TimedSolve | None = None
        self._daemon = daemon

    def __call__(self, channel: Channel, seen: Observation) -> Ints:
        began = time.monotonic()
        plan = self._daemon.config.sounding_plan
        assert plan is not None
        estimate = Estimate(0, channel, seen.devices, seen.cell)
        decision = self._daemon.steering.solve(estimate, plan.groups)
        self.last = TimedSolve(decision, time.monotonic() - began)
        assert decision.states is not None
        return decision.states


class Tracking:
    """The activity that follows the devices between rounds."""

    def __init__(self, daemon: "Daemon", runner: ProbeRunner, schedule: RoundSchedule) -> None:
        self._daemon = daemon
        self._runner = runner
        self._schedule = schedule
        self.tracker = self._new_tracker()
        self._round_number = 0  # of the last round, which the tracker's decisions carry
        self._measured_dbm: list[float] | None = None  # of the last decision's pattern
        self._is_radio_answering = False  # so the next `begin` need not ask first
        self._pause_log = Throttle(log, "pauses of the tracker", burst=5, window_s=600)

    def begin(self) -> Steps[None]:
        has_surface = self._is_radio_answering
        self._is_radio_answering = False
        if has_surface:
            self._take_surface()
        return self._run(has_surface)

    def fail(self, reason: str, code: RefusalCode) -> None:
        self._pause_log.warn(f"tracking pauses: {reason}")

    def round_began(self, number: int) -> None:
        self._round_number = number

    def radio_has_answered(self) -> None:
        """Have the next `begin` take the surface at once."""
        self._is_radio_answering = True

    def adopt(self, outcome: Outcome) -> None:
        """Go on from what a round has found."""
        self._measured_dbm = None
        self._is_radio_answering = True
        self.tracker.adopt(outcome)

    def redirect(self, served: Ints, expected: Observation) -> None:
        """Go on from another pattern, which serves other tasks."""
        self._measured_dbm = None
        self.tracker.redirect(served, expected)

    def forget(self) -> None:
        """Start anew with a tracker that knows nothing. Its counters go on."""
        fresh = self._new_tracker()
        fresh.probes = self.tracker.probes
        fresh.losses = self.tracker.losses
        self.tracker = fresh
        self._is_radio_answering = False

    def status(self) -> TrackingStatus:
        tracker = self.tracker
        is_current = self._daemon.validity.current is not None
        return {
            "state": tracker.state if self._daemon.intent.mode == "tracking" else "paused",
            "probes": tracker.probes,
            "losses": tracker.losses,
            "measured_dbm": self._measured_dbm if is_current else None,
        }

    def publish(self, report: Report | None) -> None:
        """Serve the pattern that the tracker reports. None says that it has lost a device."""
        if report is None:
            self._daemon.validity.withdraw("the tracker has lost a device")
        else:
            self._publish(report, {}, None)

    def publish_for_round(self, report: Report, measured: MeasuredPowers, needs: Needs) -> None:
        """Serve the tracker's pattern as the end of a round, which began under those needs."""
        self._publish(report, {"measured_dbm": measured}, needs)
        self._is_radio_answering = True

    def _publish(self, report: Report, origin: Origin, chosen_for: Needs | None) -> None:
        daemon = self._daemon
        channel, states, seen, direct_is_known = report
        daemon.intent.served(states)
        self._schedule.watch_drift(seen)
        self._measured_dbm = seen.power_dbm.tolist()
        origin["round"] = self._round_number
        origin["tracking"] = {
            "state": self.tracker.state,
            "probes": self.tracker.probes,
            "losses": self.tracker.losses,
            "measured_dbm": self._measured_dbm,
        }
        measured = [(states, seen), *self._other_stored_beams(states, seen)]
        sounded = SoundedChannel.of(
            self._round_number,
            channel,
            direct_is_known,
            measured,
            self._runner.last_given,
            daemon.config,
        )
        daemon.steering.publish_measured(sounded, origin, chosen_for)
        daemon.validity.take_reading(states, seen)

    def _other_stored_beams(self, states: Ints, seen: Observation) -> list[Entry]:
        """Among stored beams, the round's readings are all that tells of other devices' beams."""
        earlier = self._daemon.steering.channel_state
        if self._daemon.config.stored is None or not isinstance(earlier, SoundedChannel):
            return []
        return [
            (beam, reading)
            for beam, reading in earlier.measured
            if reading.values.shape == seen.values.shape and not np.array_equal(beam, states)
        ]

    def _new_tracker(self) -> Tracker:
        config = self._daemon.config
        assert config.sounding_plan is not None
        return new_tracker(
            config.sounding_plan,
            config.codebook,
            FitSolver(self._daemon),
            config.solver.seed,
            config.solver.objective,
            lambda devices, cell: self._daemon.steering.floor(devices, cell),
        )

    def _take_surface(self) -> None:
        self._daemon.intent.probing_began("tracking", self._daemon.surface.present())

    def _run(self, has_surface: bool) -> Steps[None]:
        if not has_surface:
            # Until the radio answers, the pattern that is next in line stays on.
            yield from self._runner.await_radio()
            self._take_surface()
        served = self._daemon.surface.wiring.possible(self._daemon.intent.last_served)
        probing = self.tracker.run(served, self.publish, self._schedule.meter or Meter())
        yield from self._runner.run(probing, self._round_number)
