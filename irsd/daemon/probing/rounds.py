"""Runs sounding rounds on the daemon's surface, and publishes what becomes of each."""

import logging
import time
from typing import TYPE_CHECKING, NamedTuple

from irsd.daemon.needs import Needs
from irsd.daemon.probing.runner import ProbeRunner, Steps
from irsd.daemon.probing.schedule import RoundSchedule
from irsd.daemon.probing.sounded import SoundedChannel
from irsd.daemon.probing.tracking import FitSolver, Tracking
from irsd.daemon.refusals import refusal
from irsd.files.channels import save_channel
from irsd.model.channel import Channel
from irsd.model.values import Ints
from irsd.sounding.methods import Caught, meter_after, round_for, sound
from irsd.sounding.rounds.comparison import is_better
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.rounds.round import Round
from irsd.sounding.rounds.verdict import NoDevice, weak_fit_warning
from irsd.sounding.rounds.warm_start import WarmStart
from irsd.throttle import Throttle
from irsd.wire.messages import (
    FitReport,
    MeasuredPowers,
    Origin,
    RefusalCode,
    RoundOutcome,
    RoundReport,
)

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

log = logging.getLogger(__name__)

FOLLOWED = "the device moves, so the tracker has found it, and no fit was used"
LEAST_PROBES_FOR_A_PACE = 3


class Progress(NamedTuple):
    """How far the present round has come. The readings and seconds are predictions."""

    probes: int = 0
    expected_readings: int | None = None
    seconds_left: float | None = None
    is_learning_meter: bool = False


class Rounds:
    """The activity that finds the devices. Each round starts from the one before, if it may."""

    def __init__(
        self,
        daemon: "Daemon",
        runner: ProbeRunner,
        schedule: RoundSchedule,
        tracking: Tracking | None,
    ) -> None:
        config = daemon.config
        assert config.sounding is not None and config.sounding_plan is not None
        self.number = 0  # of the present round, or of the last
        self.current: Round | None = None
        self.last: RoundReport | None = None
        self.failure_log = Throttle(log, "failed rounds", burst=10, window_s=600)

        self._daemon = daemon
        self._runner = runner
        self._schedule = schedule
        self._tracking = tracking
        self._plan = config.sounding_plan
        self._save_path = config.sounding.save
        self._warm_start: WarmStart | None = None
        self._is_next_fresh = False
        self._began_at = 0.0
        self._tracker_probes_before = 0  # the present round

    def start_next_afresh(self) -> None:
        """Have the next round ignore what the last one found."""
        self._is_next_fresh = True

    def begin(self) -> Steps[None]:
        daemon = self._daemon
        config = daemon.config
        if self.current is None:  # a round that starts again keeps its number
            self.number += 1
        daemon.intent.probing_began("sounding", daemon.surface.present(), daemon.intent.held)
        before = daemon.surface.wiring.possible(daemon.intent.pattern)
        solver = FitSolver(daemon)  # one for each round, since a solve may outlive its round
        is_fresh = self._is_next_fresh
        self.current = round_for(self._plan)(
            self._plan,
            config.codebook,
            before,
            solver,
            config.solver.seed + self.number,
            config.solver.objective,
            self._schedule.trusted_meter,
            None if is_fresh else self._warm_start,
        )
        self._began_at = time.monotonic()
        self._is_next_fresh = False
        if self._tracking is not None:
            self._tracking.round_began(self.number)
            if daemon.intent.held:  # the tracker has been paused, so its tracks are stale
                self._tracking.forget()
        return self._run(self.current, before, solver, daemon.steering.needs, is_fresh)

    def fail(self, reason: str, code: RefusalCode) -> None:
        self._learn_from_round(has_failed=True)
        self._end("failed", reason, None)
        message = refusal(code, f"sounding round {self.number}: {reason}")
        message["round"] = self.number
        self.failure_log.warn(message["reason"])
        self._daemon.sockets.publish(message)

    def progress(self) -> Progress:
        if self.current is None:
            return Progress()
        current = self.current
        probes = current.probes
        if current.is_learning_meter:  # which takes as long as the meter needs
            return Progress(probes, max(current.readings, probes), None, is_learning_meter=True)
        readings_left = max(current.readings - current.log.asked, 0)
        seconds_left = None
        if probes >= LEAST_PROBES_FOR_A_PACE:
            probe_s = (time.monotonic() - self._began_at - current.waited_s) / probes
            seconds_left = readings_left * max(probe_s, current.log.meter.delay_s)
        return Progress(probes, probes + readings_left, seconds_left)

    def _run(
        self, current: Round, before: Ints, solver: FitSolver, needs: Needs, is_fresh: bool
    ) -> Steps[None]:
        daemon = self._daemon
        tracker = None if self._tracking is None else self._tracking.tracker
        self._tracker_probes_before = 0 if tracker is None else tracker.probes
        try:
            probing = sound(current, tracker, before, self._schedule.meter, is_fresh)
            outcome = yield from self._runner.run(probing, self.number)
        except NoDevice as failure:
            if failure.better is not None:
                daemon.intent.served(failure.better)
            daemon.validity.withdraw("a round has found no device")
            raise
        if isinstance(outcome, Caught):
            self._hand_over_to_tracker(outcome, needs)
        else:
            measured = self._serve_winner(outcome, solver, needs)
            self._judge(outcome, measured, current.probes)

    def _serve_winner(self, outcome: Outcome, solver: FitSolver, needs: Needs) -> MeasuredPowers:
        """Publish the better of the old pattern and the new, and return what each has measured."""
        daemon = self._daemon
        winner = outcome.winner
        measured: MeasuredPowers = {"after": winner.power_dbm.tolist()}
        if outcome.old is not None:
            measured["before"] = outcome.old.power_dbm.tolist()
        if not outcome.improved:
            measured["rejected"] = outcome.new.power_dbm.tolist()
        if outcome.fit is not None:
            self._save_channel(outcome.channel)

        # Until the decision is out, the winner is only a probe, so a failure can still undo it.
        daemon.intent.probed(winner.states)
        sounded = SoundedChannel.of(
            self.number,
            outcome.channel,
            outcome.direct_is_known,
            outcome.measured,
            self._runner.last_given,
            daemon.config,
        )
        origin: Origin = {"round": self.number, "measured_dbm": measured}
        daemon.steering.publish_measured(sounded, origin, needs, solver.last)
        daemon.validity.take_reading(winner.states, winner.mean)
        daemon.intent.served(winner.states)
        self._schedule.round_succeeded(winner.states, winner.readings)
        if self._tracking is not None:
            self._tracking.adopt(outcome)
        return measured

    def _judge(self, outcome: Outcome, measured: MeasuredPowers, probes: int) -> None:
        """End a round that has a winner, and say how it went."""
        news = "a new pattern" if outcome.improved else "the old pattern stays"
        log.info("sounding round %d: %s, after %d probes", self.number, news, probes)
        self._learn_from_round(has_failed=False)
        if not outcome.improved:
            objective = self._daemon.config.solver.objective
            is_worse = is_better(outcome.winner.mean, outcome.new.mean, objective)
            verdict = "worse" if is_worse else "not clearly better"
            self._end("kept", f"the new pattern measured {verdict} than the old one", measured)
        elif doubt := weak_fit_warning(outcome.fit, self._plan):
            self.failure_log.warn(f"sounding round {self.number}: {doubt}")
            self._end("unexplained", doubt, measured)
        else:
            self._end("applied", None, measured)

    def _hand_over_to_tracker(self, caught: Caught, needs: Needs) -> None:
        """End a round on a device that moves. It leaves no fit."""
        assert self._tracking is not None
        _, states, seen, _ = caught.report
        measured: MeasuredPowers = {"after": seen.power_dbm.tolist()}
        self._learn_from_round(has_failed=True)
        self._schedule.round_succeeded(states, [seen])
        self._tracking.publish_for_round(caught.report, measured, needs)
        if caught.failure is None:
            log.info("sounding round %d: %s", self.number, FOLLOWED)
            self._end("applied", FOLLOWED, measured, by_tracker=True)
        else:
            reason = f"the tracker has found the device, and follows it, but {caught.failure}"
            self.failure_log.warn(f"sounding round {self.number}: {reason}")
            self._end("unexplained", reason, measured, by_tracker=True)

    def _save_channel(self, channel: Channel) -> None:
        if self._save_path is None:
            return
        try:
            save_channel(self._save_path, channel)
        except OSError as error:
            self.failure_log.warn(f"the fitted channel was not saved: {error}")

    def _learn_from_round(self, has_failed: bool) -> None:
        """Keep the present round for the next to start from, and what it has shown of the meter."""
        if self.current is None:
            return
        self._warm_start = self.current.warm_start
        known = self._schedule.meter
        meter = meter_after(self.current, known, has_failed)
        if meter is not None and meter is not known:
            self._schedule.learn_meter(meter)

    def _end(
        self,
        outcome: RoundOutcome,
        reason: str | None,
        measured: MeasuredPowers | None,
        by_tracker: bool = False,
    ) -> None:
        ended = self.current
        self.current = None
        self._schedule.round_ended(has_failed=outcome == "failed")
        event = f"{self.number}, {outcome}"
        self._daemon.note_event("round", f"{event}: {reason}" if reason else event)
        self._daemon.metrics.rounds.labels(outcome).inc()
        fit = None if ended is None else self._fit_report(ended)
        if fit is not None:
            self._set_fit_gauges(fit)
        self.last = {
            "round": self.number,
            "outcome": outcome,
            "reason": reason,
            "probes": self._probes(ended),
            "meter_readings": 0 if ended is None else ended.log.extra_readings,
            "by_tracker": by_tracker,
            "fit": fit,
            "measured_dbm": measured,
        }

    def _probes(self, ended: Round | None) -> int:
        """Return the readings that a round has taken, with those of the tracker's tries."""
        if ended is None:
            return 0
        if self._tracking is None:
            return ended.probes
        return ended.probes + self._tracking.tracker.probes - self._tracker_probes_before

    def _fit_report(self, ended: Round) -> FitReport | None:
        fit = ended.fit
        if fit is None:
            return None
        unresolved = self._plan.element_numbers(fit.unresolved)
        return {
            "kind": fit.kind,
            "explained": fit.explained,
            "held_out_error_db": fit.held_out_error_db,
            "shrinkage": fit.shrinkage,
            "unresolved_elements": unresolved.tolist(),
            "seconds": ended.fit_s,
        }

    def _set_fit_gauges(self, fit: FitReport) -> None:
        set_gauge = self._daemon.metrics.set_gauge
        set_gauge(
            "sounding_explained_ratio",
            "Share of held-out variation that the fit explains",
            fit["explained"],
        )
        set_gauge(
            "sounding_held_out_error_db",
            "Error of the fit on held-out readings",
            fit["held_out_error_db"],
        )
        set_gauge(
            "sounding_unresolved_elements",
            "Elements that the probes cannot resolve",
            len(fit["unresolved_elements"]),
        )
        set_gauge("sounding_fit_seconds", "Time of the last round's fits", fit["seconds"])
