"""From a channel to its decision: solve, push, publish."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from irsd.config import Config
from irsd.daemon.demand import Demand
from irsd.daemon.hearing import Hearing
from irsd.daemon.inbox import Arrival
from irsd.daemon.intent import Intent
from irsd.daemon.known import Known
from irsd.daemon.sockets import Sockets
from irsd.daemon.standing import Standing
from irsd.daemon.telemetry.diagnostics import Diagnostics
from irsd.daemon.telemetry.metrics import Metrics
from irsd.daemon.telemetry.recorder import Recorder
from irsd.daemon.warmup import Warmup
from irsd.model.cell import Tasks
from irsd.model.latency import Allocation, allocate, received_dbm
from irsd.model.values import Floats, Ints
from irsd.solvers.solve import Decision, solve
from irsd.surface.surface import Snapshot, Surface
from irsd.wire.header import Json, encode, extend
from irsd.wire.inbound import Defaults, Estimate
from irsd.wire.outbound import DECISION, WITHDRAWN, decision_body, solver_body

Hurry = Callable[[bytes], None]  # gets a decision's message before anyone else does


class Draft(NamedTuple):
    """The part of a decision that follows from its pattern, and the same encoded."""

    estimate: Estimate
    power_dbm: Floats
    body: Json
    encoded: bytes


class Needs(NamedTuple):
    """All that a decision follows from, besides the channel."""

    demand: Demand
    defaults: Defaults
    objective: str
    missing: frozenset[int]


@dataclass
class Steering:
    """The last decision was `described_for` some needs, and the pattern `chosen_for` some."""

    config: Config
    intent: Intent
    hearing: Hearing
    surface: Surface
    sockets: Sockets
    warmup: Warmup
    metrics: Metrics
    recorder: Recorder | None
    diagnostics: Diagnostics
    standing: Standing
    demand: Demand = field(default_factory=Demand)
    missing: frozenset[int] = frozenset()
    known: Known | None = None
    described_for: Needs | None = None
    chosen_for: Needs | None = None

    @property
    def needs(self) -> Needs:
        config = self.config
        return Needs(self.demand, config.defaults, config.solver.objective, self.missing)

    @property
    def solver(self) -> str:
        return self.warmup.serving(self.config.solver, self.config.defaults.cell)

    def note(self, event: str, cause: str) -> None:
        """Put an event into the recording, if there is one."""
        if self.recorder is not None:
            self.recorder.note_event(event, cause)

    def announce_withdrawal(self, reason: str) -> None:
        self.sockets.publish(WITHDRAWN, {"reason": reason, "time": time.time()})

    def stored_label(self, snapshot: Snapshot) -> Json | None:
        stored, is_known = self.config.stored, all(held.words for held in snapshot.panels)
        return stored.label(snapshot.states) if stored is not None and is_known else None

    def serve(self, arrival: Arrival) -> None:
        """Answer an estimate, or raise BadMessage, changing nothing."""
        estimate, intent = arrival.estimate, self.intent
        if intent.probing:
            taker = "a sounding round" if intent.mode == "sounding" else intent.mode
            raise estimate.refusal(f"the surface is taken by {taker}")
        if self.config.stored is not None and not self.config.stored.has_states:
            raise estimate.refusal("only the beams' names are known, so none can be predicted")
        timing = {"decode": arrival.decoded - arrival.received, "solve": 0.0, "push": 0.0}
        known, now = Known(estimate), estimate
        if self.demand.work is not None:
            now = replace(estimate, devices=self.demand.of(estimate.devices))
            if not any(device.weight for device in now.devices):
                raise estimate.refusal("with the demand's weights, every weight is 0")
        self._decide(known, now, timing, arrival.received)
        self.known = known
        self.metrics.count("solved")
        for stage, seconds in timing.items():
            self.metrics.stages[stage].observe(seconds)

    def decide_again(self, cause: str, hurry: Hurry) -> Draft:
        """Decide for today's needs on the channel that is known.

        Raises BadInput, changing nothing, if the channel does not fit the config's devices.
        """
        assert self.known is not None and not self.intent.probing
        began, known = time.monotonic(), self.known.without(self.missing).again()
        now = self._today(known.estimate)
        return self._decide(known, now, {"solve": 0.0, "push": 0.0}, began, cause, hurry)

    def _today(self, estimate: Estimate) -> Estimate:
        """Return it as if its message had come under the present config and demand."""
        given, defaults = estimate.given, self.config.defaults
        assert given is not None
        everyone, cell = self.demand.of(given.all_devices(defaults)), given.cell(defaults)
        if given.is_power:  # the fit's gains are measured powers over that one
            cell = replace(cell, tx_power_dbm=estimate.cell.tx_power_dbm)
        devices = given.as_received([everyone[place] for place in given.heard])
        return replace(estimate, devices=devices, cell=cell)

    def _decide(
        self,
        known: Known,
        now: Estimate,
        timing: Json,
        began: float,
        cause: str | None = None,
        hurry: Hurry = lambda _: None,
    ) -> Draft:
        """A `cause` is given where no new estimate is."""
        intent, surface = self.intent, self.surface
        is_free = intent.is_free if cause else not intent.held
        moves = is_free and not self.demand.wants_nothing(now.devices)
        snapshot = surface.snapshot()
        decision = draft = None
        # A panel that is lost in mid-push leaves the others to be optimized around it.
        for _ in range(2 * moves):
            started = time.monotonic()
            states, decision = known.choose(now, self.solve)
            solved = time.monotonic()
            if not cause:
                self.hearing.heard()
            intent.aimed(states)
            surface.aim(intent.pattern)
            try:
                draft = self._describe(known, now, states, decision)  # while the line is busy
            finally:
                snapshot = surface.settle()
            timing["solve"] += solved - started
            timing["push"] += time.monotonic() - solved
            if snapshot.states.tobytes() == states.tobytes():
                break
            draft = None
            if not any(snapshot.up):
                break
        if not cause:
            self.hearing.heard()
        if not moves:
            snapshot = surface.converge(intent.pattern)
        elif (draft is None or not all(snapshot.up)) and not cause:
            intent.served(surface.present())  # which is what the decision describes
        self.chosen_for = self.needs if is_free else self.chosen_for
        draft = draft or self._describe(known, now, snapshot.states)
        more = {"cause": cause} if cause else {}
        self._publish(draft, snapshot, decision, timing, began, more, hurry)
        return draft

    def solve(self, estimate: Estimate, groups: Ints | None = None) -> Decision:
        """Return a pattern that is no worse than the one that is on, which it starts from."""
        solver, stored, snapshot = self.config.solver, self.config.stored, self.surface.snapshot()
        try:
            decision = solve(
                estimate.channel,
                estimate.devices,
                estimate.cell,
                self.config.codebook,
                self.solver if stored is None else solver.name,
                start=snapshot.states,
                deadline_s=solver.deadline_s,
                effort=solver.effort,
                seed=solver.seed,
                fixed=self.surface.fixed(snapshot),
                groups=groups,
                objective=solver.objective,
                patterns=stored,
            )
            if not math.isfinite(decision.latency_s):
                raise ArithmeticError("the latency is not finite")
        except Exception as error:  # one estimate is refused, and the daemon goes on
            self.metrics.solver_runs.labels("error").inc()
            cause = f"the solver failed: {error!r}"
            raise estimate.refusal(cause) from error
        return decision

    def publish_measured(
        self, known: Known, solved: tuple[Decision, float] | None = None, **more: object
    ) -> None:
        """Publish a round's or the tracker's decision, for the pattern that is on and was read."""
        decision, solve_s = solved or (None, 0.0)
        solved_at, estimate = time.monotonic(), known.estimate
        snapshot = self.surface.converge(self.intent.pattern)
        timing = {"solve": solve_s, "push": time.monotonic() - solved_at}
        draft = self._describe(known, self._today(estimate), snapshot.states, is_fresh=True)
        self._publish(
            draft, snapshot, decision, timing, solved_at - solve_s, {"round": estimate.seq, **more}
        )
        self.known = known

    def _describe(
        self,
        known: Known,
        now: Estimate,
        states: Ints,
        allocation: Allocation | None = None,
        is_fresh: bool = False,
    ) -> Draft:
        """Return the decision for a pattern, whose allocation the solver may have made already.

        A measurement outranks the channel: each device's gain is scaled to its measured power.
        The decision calls that measured only if it `is_fresh`.
        """
        channel, measured_dbm = known.under(states)
        later_dbm = self.standing.reading_of(states)
        if not (is_fresh or measured_dbm is None or later_dbm is None):
            measured_dbm = later_dbm if len(later_dbm) == len(measured_dbm) else measured_dbm
        cell, objective = now.cell, self.config.solver.objective
        tasks = Tasks.of(now.devices, channel.devices)
        if allocation is None:
            combined = channel.combined(self.config.codebook.reflection(states))
            if measured_dbm is not None:
                then = Tasks.of(known.estimate.devices, channel.devices)
                predicted_dbm = received_dbm(combined, known.estimate.cell, then)
                combined *= 10 ** ((measured_dbm - predicted_dbm) / 20)
            allocation = allocate(combined, tasks, cell, objective)
        no_irs = allocate(channel.h_d, tasks, cell, objective)
        body = decision_body(now.seq, states, allocation, now.devices, no_irs, now.wants_detector)
        body["power_is_measured"] = is_fresh and measured_dbm is not None
        estimate = now if channel is now.channel else replace(now, channel=channel)
        return Draft(estimate, allocation.power_dbm, body, encode(DECISION, body))

    def _publish(
        self,
        draft: Draft,
        snapshot: Snapshot,
        decision: Decision | None,
        timing: dict[str, float],
        began: float,
        more: Json,
        hurry: Hurry = lambda _: None,
    ) -> None:
        estimate, self.described_for = draft.estimate, self.needs
        name = decision.solver if decision else self.solver
        more["confirmed"] = snapshot.confirmed
        more["held"] = self.intent.held
        more["solver"] = (
            solver_body(name, decision.iterations, decision.stop_reason)
            if decision
            else solver_body(name)
        )
        if self.config.stored is not None:
            more["stored"] = self.stored_label(snapshot)
        if estimate.sender is not None:
            more["sender"] = estimate.sender
        timing["total"] = time.monotonic() - began
        more["timing_s"] = timing
        message = extend(draft.encoded, more)
        hurry(message)
        self.sockets.publish_encoded(DECISION, message)
        is_sounded = "round" in more or ("cause" in more and self.config.sounding is not None)
        self.standing.decided(draft.body | more, snapshot.states, is_sounded)
        if self.recorder is not None:
            self.recorder.record(estimate, message, is_tracked="tracking" in more)
        if decision is not None:
            self.diagnostics.observe(estimate, decision, self.config)
