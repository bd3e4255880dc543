"""Turns a channel into a decision: solves for a pattern, pushes it, and publishes the result.

The *demand* is a client's list of the devices that have tasks now. The *needs* are all that a
decision depends on besides the channel: the demand, the config, and who has gone missing. An
estimate called `present` has those needs in place of the ones that it came with.

`surface.aim` begins a push, `settle` waits for the boards, and `converge` does both. A `Decision`
is the solver's result: an `Allocation` of the link and the server, with its pattern.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from irsd.daemon.channel_state import ChannelState
from irsd.daemon.demand import Demand
from irsd.daemon.inbox import Arrival
from irsd.daemon.needs import Cause, Needs, NeedsMet
from irsd.daemon.refusals import Declined
from irsd.daemon.telemetry.diagnostics import Diagnostics
from irsd.model.cell import Cell, Device, Tasks
from irsd.model.keeping import SnrFloor
from irsd.model.latency import Allocation, allocate, received_dbm
from irsd.model.stored import StoredLabel
from irsd.model.values import Floats, Ints
from irsd.solvers.solve import Decision, solve
from irsd.surface.surface import Snapshot
from irsd.wire.header import encode, extend
from irsd.wire.inbound import Estimate
from irsd.wire.messages import Circumstances, Origin, PatternFigures, SolverReport
from irsd.wire.outbound import DECISION, pattern_figures, solver_report

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

# Is given a decision's message before anyone else, since a client waits for it.
Reply: TypeAlias = Callable[[bytes], None]

# A panel that is lost in mid-push leaves the others to be optimized around it, once.
MOST_SOLVES = 2


class Draft(NamedTuple):
    """The part of a decision that follows from its pattern. It is made while the line is busy."""

    estimate: Estimate
    power_dbm: Floats
    figures: PatternFigures
    encoded: bytes


class TimedSolve(NamedTuple):
    decision: Decision
    seconds: float


@dataclass(slots=True)
class _Attempt:
    """One decision in the making."""

    began: float
    timing_s: dict[str, float]
    origin: Origin
    reply: Reply | None = None
    decision: Decision | None = None  # the solver's, if it ran

    @property
    def is_new_estimate(self) -> bool:
        """Only a decision on the channel that was already known has a `cause`."""
        return "cause" not in self.origin


class Steering:
    """Owns the channel, the demand, and which needs the decision and the pattern have met."""

    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon
        self._channel_state: ChannelState | None = None
        self._demand = Demand()
        self._needs_met = NeedsMet()
        self._diagnostics = Diagnostics(daemon.metrics)

    @property
    def channel_state(self) -> ChannelState | None:
        return self._channel_state

    @property
    def demand(self) -> Demand:
        return self._demand

    @property
    def needs(self) -> Needs:
        config = self._daemon.config
        return Needs(self._demand, config.defaults, config.solver.objective, self._missing)

    @property
    def solver_name(self) -> str:
        """The solver that serves now, which stands in for `fast` while that compiles."""
        config = self._daemon.config
        return self._daemon.warmup.serving(config.solver, config.defaults.cell)

    @property
    def _missing(self) -> frozenset[int]:
        sounder = self._daemon.sounder
        return frozenset() if sounder is None else sounder.roll.missing

    def stored_label(self, snapshot: Snapshot) -> StoredLabel | None:
        """Return which stored pattern is on, if one is."""
        stored = self._daemon.config.stored
        if stored is None or not all(panel.words for panel in snapshot.panels):
            return None
        return stored.label(snapshot.states)

    # Changes of the needs

    def demandable_devices(self) -> Sequence[Device]:
        """Return the devices that a demand may name, or raise Declined if there is no channel."""
        state = self._channel_state
        if state is None or state.estimate.given is None:
            has_sounding = self._daemon.config.sounding is not None
            way_out = "let a sounding round end" if has_sounding else "send an estimate"
            reason = f"the daemon has no channel to decide on yet: {way_out} first"
            raise Declined("no_channel", reason)
        return state.estimate.given.all_devices(self._daemon.config.defaults)

    def set_demand(self, demand: Demand) -> None:
        if demand.work != self._demand.work:
            who = "withdrawn" if demand.work is None else ", ".join(demand.work)
            self._daemon.note_event("demand", who or "nobody")
        self._demand = demand

    def forget_channel(self) -> None:
        self._channel_state = None

    def cause_to_decide(self) -> Cause | None:
        """Return what has changed since the last decision, if there is a channel to decide on."""
        if self._channel_state is None:
            return None
        return self._needs_met.cause_to_decide(self.needs, self._daemon.intent.is_free)

    # The three ways to a decision

    def serve(self, arrival: Arrival) -> None:
        """Answer an estimate. Raises Declined, and then nothing has changed."""
        estimate = arrival.estimate
        self._refuse_if_unusable()
        present = estimate
        if self._demand.work is not None:
            present = replace(estimate, devices=self._demand.applied_to(estimate.devices))
            if not any(device.weight for device in present.devices):
                raise Declined("bad_input", "with the demand's weights, every weight is 0")

        state = ChannelState(estimate)
        timing_s = {"decode": arrival.decoded - arrival.received, "solve": 0.0, "push": 0.0}
        self._decide(state, present, _Attempt(arrival.received, timing_s, {}))
        self._channel_state = state
        metrics = self._daemon.metrics
        metrics.count_estimate("solved")
        for stage, seconds in timing_s.items():
            metrics.stages[stage].observe(seconds)

    def decide_again(self, cause: Cause, reply: Reply | None) -> Draft:
        """Decide for the present needs, on the channel that is known.

        Raises BadInput if that does not fit the config's devices, and then nothing has changed.
        """
        assert self._channel_state is not None and not self._daemon.intent.probing
        attempt = _Attempt(time.monotonic(), {"solve": 0.0, "push": 0.0}, {"cause": cause}, reply)
        state = self._channel_state.without(self._missing).without_sender()
        return self._decide(state, self._with_present_needs(state.estimate), attempt)

    def publish_measured(
        self,
        state: ChannelState,
        origin: Origin,
        chosen_for: Needs | None,
        solved: TimedSolve | None = None,
    ) -> None:
        """Publish a round's or the tracker's decision, for the pattern that is on and was read.

        A round has `chosen_for` the needs that it began under. The tracker only follows a pattern.
        """
        daemon = self._daemon
        solve_s = 0.0 if solved is None else solved.seconds
        solved_at = time.monotonic()
        snapshot = daemon.surface.converge(daemon.intent.pattern)
        timing_s = {"solve": solve_s, "push": time.monotonic() - solved_at}
        attempt = _Attempt(solved_at - solve_s, timing_s, origin)
        attempt.decision = None if solved is None else solved.decision

        present = self._with_present_needs(state.estimate)
        draft = self._describe(state, present, snapshot.states, was_just_read=True)
        self._publish(draft, snapshot, attempt)
        self._channel_state = state
        if chosen_for is not None:
            # A round judges a pattern by the devices with a task alone.
            kept = self._kept(state, present, snapshot.states)
            self._needs_met.pattern_chosen(chosen_for, not np.array_equal(kept, snapshot.states))
        elif not self._needs_met.has_chosen_pattern:  # no round has succeeded
            self._needs_met.pattern_chosen(self.needs)

    def solve(self, estimate: Estimate, groups: Ints | None = None) -> Decision:
        """Return a pattern that is no worse than the one that is on, which it starts from.

        Rounds call this from another thread.
        """
        daemon = self._daemon
        config = daemon.config
        snapshot = daemon.surface.snapshot()
        try:
            decision = solve(
                estimate.channel,
                estimate.devices,
                estimate.cell,
                config.codebook,
                self.solver_name if config.stored is None else config.solver.name,
                start=snapshot.states,
                deadline_s=config.solver.deadline_s,
                effort=config.solver.effort,
                seed=config.solver.seed,
                fixed=daemon.surface.fixed(snapshot),
                groups=groups,
                objective=config.solver.objective,
                patterns=config.stored,
            )
            if not math.isfinite(decision.latency_s):
                raise ArithmeticError("the latency is not finite")
        except Exception as error:  # one estimate is refused, and the daemon goes on
            daemon.metrics.solver_runs.labels("error").inc()
            raise Declined("internal", f"the solver failed: {error!r}") from error
        return decision

    def floor(self, devices: Sequence[Device], cell: Cell) -> SnrFloor | None:
        """Return the SNR that those of these devices keep which wait, if any wait and keep one."""
        config = self._daemon.config
        snr_db = config.solver.floor_db(cell)
        if snr_db is None or all(device.task_bits for device in devices):
            return None
        if config.solver.objective == "power" and any(device.suppress for device in devices):
            return None  # any switch would fill the null
        surface = self._daemon.surface
        return SnrFloor(snr_db, config.codebook, fixed=surface.fixed(surface.snapshot()))

    # The steps of a decision

    def _refuse_if_unusable(self) -> None:
        intent = self._daemon.intent
        if intent.probing:
            taker = "a sounding round" if intent.mode == "sounding" else intent.mode
            raise Declined("busy", f"the surface is taken by {taker}")
        stored = self._daemon.config.stored
        if stored is not None and not stored.has_states:
            raise Declined("bad_input", "only the beams' names are known, so none can be predicted")

    def _with_present_needs(self, estimate: Estimate) -> Estimate:
        """Return an estimate as if its message had come under the present config and demand."""
        given = estimate.given
        assert given is not None
        defaults = self._daemon.config.defaults
        everyone = self._demand.applied_to(given.all_devices(defaults))
        cell = given.cell(defaults)
        if given.is_power:
            # The fit's gains are the measured powers over the transmit power of that time.
            cell = replace(cell, tx_power_dbm=estimate.cell.tx_power_dbm)
        devices = given.as_received([everyone[place] for place in given.heard])
        return replace(estimate, devices=devices, cell=cell)

    def _decide(self, state: ChannelState, present: Estimate, attempt: _Attempt) -> Draft:
        """Put the best pattern on, unless the surface may not move, and publish what is then on."""
        daemon = self._daemon
        intent = daemon.intent
        is_new_estimate = attempt.is_new_estimate
        # An operator's hold stops any move. The safe pattern, which is on while the radio is
        # silent, stops all but a new estimate's, since that ends the silence.
        may_move = not intent.held if is_new_estimate else intent.is_free

        if may_move and not self._demand.is_idle(present.devices):
            draft, snapshot = self._solve_and_push(state, present, attempt, is_new_estimate)
            if is_new_estimate and (draft is None or not all(snapshot.up)):
                intent.served(daemon.surface.present())  # which is what the decision describes
        else:
            if is_new_estimate:
                daemon.watchdog.heard()
            draft = None
            snapshot = daemon.surface.converge(intent.pattern)

        if may_move:
            self._needs_met.pattern_chosen(self.needs)
        if draft is None:
            draft = self._describe(state, present, snapshot.states)
        self._publish(draft, snapshot, attempt)
        return draft

    def _solve_and_push(
        self, state: ChannelState, present: Estimate, attempt: _Attempt, is_new_estimate: bool
    ) -> tuple[Draft | None, Snapshot]:
        """Return what the boards have latched, and its draft if that is the pattern chosen."""
        daemon = self._daemon
        for _ in range(MOST_SOLVES):
            started = time.monotonic()
            chosen, attempt.decision = state.choose(present, self.solve)
            states = self._kept(state, present, chosen)
            allocation = attempt.decision if np.array_equal(states, chosen) else None
            solved = time.monotonic()
            if is_new_estimate:
                daemon.watchdog.heard()  # only now, since a refused estimate changes nothing
            daemon.intent.aimed(states)
            daemon.surface.aim(daemon.intent.pattern)
            try:
                draft = self._describe(state, present, states, allocation)
            finally:
                snapshot = daemon.surface.settle()
            attempt.timing_s["solve"] += solved - started
            attempt.timing_s["push"] += time.monotonic() - solved
            if is_new_estimate:
                daemon.watchdog.heard()  # a slow push is no silence of the radio's

            if snapshot.states.tobytes() == states.tobytes():
                return draft, snapshot
            if not any(snapshot.up):
                break
        return None, snapshot

    def _kept(self, state: ChannelState, present: Estimate, states: Ints) -> Ints:
        """Return a pattern near that one, which cuts off no device that waits or is missing.

        A phone that has dropped can attach again only if the pattern lets it.
        """
        if self._missing and state.estimate.given is not None and state.estimate.given.missing:
            state = self._channel_state or state  # which has the channels of the missing too
            present = self._with_present_needs(state.estimate)
            assert present.given is not None
            devices = [
                replace(device, task_bits=0.0) if place in self._missing else device
                for place, device in zip(present.given.heard, present.devices, strict=True)
            ]
            present = replace(present, devices=devices)
        floor = self.floor(present.devices, present.cell)
        if floor is None:
            return states
        return state.kept(states, present, floor, self._daemon.config)

    def _describe(
        self,
        state: ChannelState,
        present: Estimate,
        states: Ints,
        allocation: Allocation | None = None,
        was_just_read: bool = False,
    ) -> Draft:
        """Return the figures of a pattern, whose allocation the solver may have made already.

        Otherwise it is made here, with each device's gain scaled to any power that was measured.
        The decision calls that power measured only if the pattern `was_just_read`.
        """
        config = self._daemon.config
        objective = config.solver.objective
        channel, measured_dbm = state.view_of(states)
        if measured_dbm is not None and not was_just_read:
            newer_dbm = self._daemon.validity.reading_of(states)
            if newer_dbm is not None and len(newer_dbm) == len(measured_dbm):
                measured_dbm = newer_dbm

        tasks = Tasks.of(present.devices, channel.devices)
        if allocation is None:
            combined = channel.combined(config.codebook.reflection(states))
            if measured_dbm is not None:
                tasks_then = Tasks.of(state.estimate.devices, channel.devices)
                predicted_dbm = received_dbm(combined, state.estimate.cell, tasks_then)
                combined *= 10 ** ((measured_dbm - predicted_dbm) / 20)
            allocation = allocate(combined, tasks, present.cell, objective)
        no_irs = allocate(channel.h_d, tasks, present.cell, objective)

        is_measured = was_just_read and measured_dbm is not None
        figures = pattern_figures(
            present, states, allocation, no_irs, state.knows_direct(), is_measured
        )
        estimate = present if channel is present.channel else replace(present, channel=channel)
        return Draft(estimate, allocation.power_dbm, figures, encode(DECISION, dict(figures)))

    def _solver_report(self, decision: Decision | None) -> SolverReport:
        if decision is None:
            return solver_report(self.solver_name)
        return solver_report(decision.solver, decision.iterations, decision.stop_reason)

    def _publish(self, draft: Draft, snapshot: Snapshot, attempt: _Attempt) -> None:
        daemon = self._daemon
        estimate = draft.estimate
        self._needs_met.decision_published(self.needs)
        circumstances: Circumstances = {
            **attempt.origin,
            "confirmed": snapshot.confirmed,
            "held": daemon.intent.held,
            "solver": self._solver_report(attempt.decision),
            "timing_s": attempt.timing_s,
        }
        if daemon.config.stored is not None:
            circumstances["stored"] = self.stored_label(snapshot)
        sender = {} if estimate.sender is None else {"sender": estimate.sender}
        attempt.timing_s["total"] = time.monotonic() - attempt.began
        message = extend(draft.encoded, {**circumstances, **sender})

        if attempt.reply is not None:
            attempt.reply(message)
        daemon.sockets.publish_encoded(DECISION, message)
        daemon.validity.decided(draft.figures, circumstances, snapshot.states)
        if daemon.recorder is not None:
            daemon.recorder.record_decision(estimate, message, attempt.origin)
        if attempt.decision is not None:
            self._diagnostics.observe(estimate, attempt.decision, daemon.config)
