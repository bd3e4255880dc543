"""From an estimate to its decision: solve, push, publish."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

from irsd.config import Config
from irsd.daemon.hearing import Hearing
from irsd.daemon.inbox import Arrival
from irsd.daemon.intent import Intent
from irsd.daemon.sockets import Sockets
from irsd.daemon.standing import Standing
from irsd.daemon.telemetry.diagnostics import Diagnostics
from irsd.daemon.telemetry.metrics import Metrics
from irsd.daemon.telemetry.recorder import Recorder
from irsd.daemon.warmup import Warmup
from irsd.model.cell import Tasks
from irsd.model.channel import Channel
from irsd.model.latency import Allocation, allocate, received_dbm
from irsd.model.values import Floats, Ints
from irsd.solvers.solve import Decision, solve
from irsd.sounding.probing import Observation
from irsd.surface.surface import Snapshot, Surface
from irsd.wire.header import Json, encode, extend
from irsd.wire.inbound import Estimate
from irsd.wire.outbound import DECISION, decision_body, solver_body


class Draft(NamedTuple):
    """The part of a decision that follows from its pattern, and the same encoded."""

    body: Json
    encoded: bytes


@dataclass
class Steering:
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

    @property
    def solver(self) -> str:
        return self.warmup.serving(self.config.solver)

    def stored_label(self, snapshot: Snapshot) -> Json | None:
        stored, is_known = self.config.stored, all(held.words for held in snapshot.panels)
        return stored.label(snapshot.states) if stored is not None and is_known else None

    def serve(self, arrival: Arrival) -> Json:
        """Answer an estimate and return the times taken, or raise BadMessage, changing nothing."""
        estimate, intent, surface = arrival.estimate, self.intent, self.surface
        if intent.probing:
            taker = "a sounding round" if intent.mode == "sounding" else intent.mode
            raise estimate.refusal(f"the surface is taken by {taker}")
        if self.config.stored is not None and not self.config.stored.has_states:
            raise estimate.refusal("only the beams' names are known, so none can be predicted")
        timing = {"decode": arrival.decoded - arrival.received, "solve": 0.0, "push": 0.0}
        snapshot = surface.snapshot()
        decision = draft = None
        # A panel that is lost in mid-push leaves the others to be optimized around it.
        for _ in range(0 if intent.held else 2):
            began = time.monotonic()
            decision = self.solve(estimate, snapshot)
            assert decision.states is not None
            solved = time.monotonic()
            self.hearing.heard()
            intent.served(decision.states)
            surface.aim(intent.pattern)
            try:
                draft = self.describe(estimate, decision.states, decision)  # while the line is busy
            finally:
                snapshot = surface.settle()
            timing["solve"] += solved - began
            timing["push"] += time.monotonic() - solved
            if snapshot.states.tobytes() == decision.states.tobytes():
                break
            draft = None
            if not any(snapshot.up):
                break
        if decision is not None and (draft is None or not all(snapshot.up)):
            intent.served(surface.present())  # which is what the decision describes
        draft = draft or self.describe(estimate, snapshot.states)
        self.hearing.heard()
        self.publish(estimate, draft, snapshot, decision, timing, arrival.received)
        self.metrics.count("solved")
        for stage, seconds in timing.items():
            self.metrics.stages[stage].observe(seconds)
        return timing

    def solve(self, estimate: Estimate, snapshot: Snapshot, groups: Ints | None = None) -> Decision:
        """Return a pattern that is no worse than the snapshot's, which it starts from."""
        solver, stored = self.config.solver, self.config.stored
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
        self,
        number: int,
        channel: Channel,
        seen: Observation,
        power_dbm: Floats,
        solved: tuple[Decision, float] | None = None,
        **more: object,
    ) -> None:
        """Publish a round's or the tracker's decision, for the pattern that is on and was read."""
        decision, solve_s = solved or (None, 0.0)
        solved_at = time.monotonic()
        snapshot = self.surface.converge(self.intent.pattern)
        timing, began = (
            {"solve": solve_s, "push": time.monotonic() - solved_at},
            solved_at - solve_s,
        )
        estimate = Estimate(number, channel, seen.devices, seen.cell)
        draft = self.describe(estimate, snapshot.states, measured_dbm=power_dbm)
        self.publish(estimate, draft, snapshot, decision, timing, began, round=number, **more)
        self.standing.read(snapshot.states, power_dbm, seen.time_s)

    def describe(
        self,
        estimate: Estimate,
        states: Ints,
        known: Allocation | None = None,
        measured_dbm: Floats | None = None,
    ) -> Draft:
        """Return the decision for a pattern, whose allocation may be `known` already.

        A measurement outranks the channel: each device's gain is scaled to its measured power.
        """
        channel, cell = estimate.channel, estimate.cell
        tasks = Tasks.of(estimate.devices, channel.devices)
        if known is None:
            combined = channel.combined(self.config.codebook.reflection(states))
            if measured_dbm is not None:
                combined *= 10 ** ((measured_dbm - received_dbm(combined, cell, tasks)) / 20)
            known = allocate(combined, tasks, cell)
        no_irs = allocate(channel.h_d, tasks, cell)
        body = decision_body(
            estimate.seq, states, known, estimate.devices, no_irs, estimate.wants_detector
        )
        body["power_is_measured"] = measured_dbm is not None
        return Draft(body, encode(DECISION, body))

    def publish(
        self,
        estimate: Estimate,
        draft: Draft,
        snapshot: Snapshot,
        decision: Decision | None,
        timing: dict[str, float],
        began: float,
        **more: object,
    ) -> None:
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
        self.sockets.publish_encoded(DECISION, message)
        self.standing.decided(draft.body | more, snapshot.states)
        if self.recorder is not None:
            self.recorder.record(estimate, message)
        if decision is not None:
            self.diagnostics.observe(estimate, decision, self.config)
