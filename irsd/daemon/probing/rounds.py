"""Runs rounds on the daemon's surface, and publishes what becomes of them."""

import logging
import time
from functools import partial

from irsd.daemon.probing.carrier import Carrier, Steps
from irsd.daemon.probing.schedule import Schedule
from irsd.daemon.probing.sounded import Sounded
from irsd.daemon.probing.tracking import Tracking, choose
from irsd.daemon.steering import Steering
from irsd.files.channels import save_channel
from irsd.model.channel import Channel
from irsd.model.values import Ints
from irsd.solvers.solve import Decision
from irsd.sounding.methods import Caught, meter_to_keep, round_for, sound
from irsd.sounding.rounds.comparison import is_better
from irsd.sounding.rounds.round import Round
from irsd.sounding.rounds.verdict import NoDevice, doubt_about
from irsd.throttle import Throttle
from irsd.wire.header import Json
from irsd.wire.outbound import REJECT

log = logging.getLogger(__name__)

FOLLOWED = "the device moves, so no fit was used: the tracker follows it"


class Rounds:
    """`current` is the round under way. The next starts from it, unless it is to be `fresh`."""

    def __init__(
        self, steering: Steering, carrier: Carrier, schedule: Schedule, tracking: Tracking | None
    ) -> None:
        config = steering.config
        assert config.sounding is not None and config.sounding_plan is not None
        self._save, self._plan = config.sounding.save, config.sounding_plan
        self._steering, self._carrier, self._schedule = steering, carrier, schedule
        self.current: Round | None = None
        self._tracking = tracking
        self.number, self.fresh = 0, False
        self._earlier: Round | None = None
        self._began_at = 0.0
        self.last: Json | None = None
        self.failure_log = Throttle(log, "failed rounds", burst=10, window_s=600)

    def begin(self) -> Steps[None]:
        steering, solver = self._steering, self._steering.config.solver
        self.number += self.current is None  # one that starts again keeps its number
        steering.intent.probing_began("sounding", steering.surface.present(), steering.intent.held)
        before = steering.surface.wiring.possible(steering.intent.pattern)
        solves: list[tuple[Decision, float]] = []  # its own, since a solve may outlive its round
        chooser = partial(choose, steering, keep=solves.append)
        codebook, seed = steering.config.codebook, solver.seed + self.number
        calibrated = self._schedule.meter if self._schedule.is_calibrated else None
        known = (self._earlier, self.fresh, calibrated)
        self.current = round_for(self._plan)(
            self._plan, codebook, before, chooser, seed, solver.objective, *known
        )
        self._began_at, self.fresh = time.monotonic(), False
        if self._tracking is not None:
            self._tracking.round = self.number
        return self._run(self.current, before, solves)

    def progress(self) -> Json:
        asked, left_s = 0 if self.current is None else self.current.log.asked, None
        if self.current is not None and asked >= 3:
            pace_s = (time.monotonic() - self._began_at) / asked
            left_s = pace_s * max(self.current.readings - asked, 0)
        expected = None if self.current is None else self.current.readings
        return {"probes": asked, "expected_readings": expected, "seconds_left": left_s}

    def fail(self, reason: str) -> None:
        self._end("failed", reason)
        message = f"sounding round {self.number}: {reason}"
        self.failure_log.warn(message)
        self._steering.sockets.publish(
            REJECT, {"seq": None, "round": self.number, "reason": message}
        )

    def _run(
        self, current: Round, before: Ints, solves: list[tuple[Decision, float]]
    ) -> Steps[None]:
        """Until the decision is out, its pattern is only a probe, and `fail` can end the round."""
        steering, needs, tracking = self._steering, self._steering.needs, self._tracking
        tracker = tracking.tracker if tracking and not steering.intent.held else None
        try:
            probing = sound(current, tracker, before, self._schedule.meter)
            outcome = yield from self._carrier.carry(probing, self.number)
        except NoDevice as failure:
            if failure.better is not None:
                steering.intent.served(failure.better)
            steering.standing.withdraw("a round has found no device")
            raise
        steering.chosen_for = needs
        if isinstance(outcome, Caught):
            return self._hand_over(outcome)
        winner, measured = outcome.winner, {"before": outcome.old, "after": outcome.winner}
        measured |= {} if outcome.improved else {"rejected": outcome.new}
        measured_dbm = {key: each.power_dbm.tolist() for key, each in measured.items() if each}
        if outcome.fit is not None:
            self._save_channel(outcome.channel)
        steering.intent.probed(winner.states)
        known = Sounded.of(
            self.number, outcome.channel, outcome.measured, self._carrier.given, steering.config
        )
        steering.publish_measured(known, solves[-1] if solves else None, measured_dbm=measured_dbm)
        steering.standing.read(winner.states, winner.power_dbm, winner.readings[-1].time_s)
        steering.intent.served(winner.states)
        self._schedule.succeeded(winner.states, winner.readings)
        if tracking is not None:
            tracking.adopt(outcome)
        kept = "a new pattern" if outcome.improved else "the old pattern stays"
        log.info("sounding round %d: %s, after %d probes", self.number, kept, current.log.asked)
        if outcome.improved:
            if doubt := doubt_about(outcome.fit, self._plan):
                self.failure_log.warn(f"sounding round {self.number}: {doubt}")
            self._end("unexplained" if doubt else "applied", doubt, measured_dbm)
        else:
            is_worse = is_better(winner.mean, outcome.new.mean, steering.config.solver.objective)
            verdict = "worse" if is_worse else "not clearly better"
            self._end("kept", f"the new pattern measured {verdict} than the old one", measured_dbm)
        return None

    def _hand_over(self, caught: Caught) -> None:
        assert self._tracking is not None
        _, states, seen = caught.report
        measured_dbm = {"after": seen.power_dbm.tolist()}
        self._schedule.learnt(caught.meter, self._schedule.is_calibrated)
        self._schedule.succeeded(states, [seen])
        self._tracking.publish(caught.report, measured_dbm=measured_dbm)
        self._tracking.keeps_surface = True
        if caught.failure is None:
            log.info("sounding round %d: %s", self.number, FOLLOWED)
            self._end("applied", FOLLOWED, measured_dbm, teaches=False)
        else:
            reason = f"the tracker has found the device, and follows it, but {caught.failure}"
            self.failure_log.warn(f"sounding round {self.number}: {reason}")
            self._end("unexplained", reason, measured_dbm, teaches=False)

    def _save_channel(self, channel: Channel) -> None:
        try:
            if self._save is not None:
                save_channel(self._save, channel)
        except OSError as error:
            self.failure_log.warn(f"the fitted channel was not saved: {error}")

    def _end(
        self,
        outcome: str,
        reason: str | None,
        measured_dbm: Json | None = None,
        teaches: bool = True,
    ) -> None:
        current, self.current = self.current, None
        if current is not None and current.has_probed and teaches:
            self._earlier, known = current, self._schedule.meter
            meter = meter_to_keep(known, current, outcome == "failed")
            if meter is not None and meter is not known:
                self._schedule.learnt(meter)
        self._schedule.ended(failed=outcome == "failed")
        self._steering.note("round", f"{self.number}, {outcome}" + f": {reason}" * bool(reason))
        self._steering.metrics.rounds.labels(outcome).inc()
        self.last = {
            "round": self.number,
            "outcome": outcome,
            "reason": reason,
            "probes": 0 if current is None else current.log.asked,
            "fit": current and self._report_fit(current),
            "measured_dbm": measured_dbm,
        }

    def _report_fit(self, current: Round) -> Json | None:
        if (fit := current.fit) is None:
            return None
        unresolved = self._plan.element_numbers(fit.unresolved)
        for name, meaning, value in (
            ("explained_ratio", "Share of held-out variation that the fit explains", fit.explained),
            ("held_out_error_db", "Error of the fit on held-out readings", fit.held_out_error_db),
            ("unresolved_elements", "Elements that the probes cannot resolve", len(unresolved)),
            ("fit_seconds", "Time of the last round's fits", current.fit_s),
        ):
            self._steering.metrics.set(f"sounding_{name}", meaning, value)
        return {
            "kind": fit.kind,
            "explained": fit.explained,
            "held_out_error_db": fit.held_out_error_db,
            "shrinkage": fit.shrinkage,
            "unresolved_elements": unresolved.tolist(),
            "seconds": current.fit_s,
        }
