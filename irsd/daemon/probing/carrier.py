"""One sounding round, written as a generator so that the loop goes on between its steps."""

import time
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from irsd.config.sections import SoundingSection
from irsd.daemon.background import in_background
from irsd.daemon.sockets import Sockets
from irsd.daemon.steering import Steering
from irsd.model.cell import Tasks
from irsd.model.channel import MAX_ENTRIES
from irsd.model.latency import allocate
from irsd.model.values import Ints
from irsd.solvers.solve import Decision
from irsd.sounding.fit import Fit, as_channel_matrix, fit_channel
from irsd.sounding.plan import Plan
from irsd.surface.surface import Surface
from irsd.wire.inbound import Estimate, Reading
from irsd.wire.outbound import PROBE

REPEAT_PROBE_S = 0.05
MAX_UNANSWERED = 5  # in a row
PANEL_RETURN_S = 2.0
POLL_S = 0.02

T = TypeVar("T")
# Yields how long the loop may sleep before the next step.
Steps: TypeAlias = Generator[float, None, T]
Measured: TypeAlias = list[tuple[Ints, Reading]]


class RoundFailed(Exception):
    """The text is the reason."""


@dataclass
class Outcome:
    estimate: Estimate
    decision: Decision
    improved: bool
    states: Ints
    readings: list[Reading]  # under `states`
    solve_s: float


class Round:
    def __init__(
        self,
        number: int,
        probe_numbers: Iterator[int],
        steering: Steering,
        surface: Surface,
        sockets: Sockets,
    ) -> None:
        config = steering.config
        assert config.sounding is not None and config.sounding_plan is not None
        self.number = number
        self.before = surface.snapshot()
        self.stage = "probing"
        self.has_probed = False
        self.probes_sent = 0
        self.fit: Fit | None = None
        self.fit_s = 0.0
        self._settings: SoundingSection = config.sounding
        self._plan: Plan = config.sounding_plan
        self._probe_numbers = probe_numbers
        self._steering, self._surface, self._sockets = steering, surface, sockets
        self._probe: int | None = None  # while a reading is awaited
        self._asked_at = 0.0
        self._answer: Reading | None = None
        self._shape: tuple[int, ...] | None = None
        self._shape_is_settled = False
        self._radio_numbers_readings = False
        self._unanswered = 0

    def offer(self, reading: Reading, received: float) -> bool:
        """Take a reading if it is for the pattern on the boards. Raises BadMessage if misshapen."""
        self._radio_numbers_readings |= reading.probe is not None
        if reading.probe is None:
            wanted = not self._radio_numbers_readings and received >= self._asked_at
        else:
            wanted = reading.probe == self._probe
        if not wanted or self._probe is None or self._answer is not None:
            return False
        shape = reading.values.shape
        entries = as_channel_matrix(reading.values, reading.cell).size * len(self.before.states)
        if entries > MAX_ENTRIES:
            cause = f"M·K·N = {entries} is past the limit of {MAX_ENTRIES}"
            raise reading.refusal(cause)
        # The first reading may be the misshapen one, so two must agree on the shape.
        if self._shape_is_settled and shape != self._shape:
            cause = f"its shape is {list(shape)}, but this round's is {list(self._shape or ())}"
            raise reading.refusal(cause)
        self._shape_is_settled, self._shape = shape == self._shape, shape
        self._answer = reading
        return True

    def run(self) -> Steps[Outcome]:
        plan, codebook = self._plan, self._steering.config.codebook
        yield from self._await_panels()
        self.before, self.has_probed = self._surface.snapshot(), True
        measured = yield from self._measure_all(plan.probes(codebook, self.number))
        if len(measured) < plan.least_probes:
            raise RoundFailed(
                f"only {len(measured)} of {self.probes_sent} probes got a usable reading, "
                f"and the fit needs {plan.least_probes}"
            )
        self.stage = "fitting"
        fit = yield from self._fit(measured)
        if not fit.explains:
            raise RoundFailed(
                f"the fit explains nothing ({fit.explained:.0%} of held-out variation). "
                "Is the surface in the path, the channel still, and settle_s long enough?"
            )
        last = measured[-1][1]
        estimate = Estimate(self.number, plan.expand(fit.channel), last.devices, last.cell)
        began = time.monotonic()
        decision = self._steering.solve(estimate, self.before, plan.groups)
        solve_s = time.monotonic() - began
        assert decision.states is not None

        # The fit may be wrong, so the radio has the last word.
        self.stage = "comparing"
        old = yield from self._measure_all([self.before.states] * plan.checks)
        new = yield from self._measure_all([decision.states] * plan.checks)
        if not old or not new:
            raise RoundFailed("no usable reading came to compare the new pattern with the old")
        improved = _mean_latency_s(new, estimate) <= _mean_latency_s(old, estimate)
        kept = new if improved else old
        return Outcome(estimate, decision, improved, kept[0][0], [r for _, r in kept], solve_s)

    def _fit(self, measured: Measured) -> Steps[Fit]:
        states = np.array([states[self._plan.leaders] for states, _ in measured])
        reflections = self._steering.config.codebook.select(self._plan.leaders).reflection(states)
        values: NDArray[Any] = np.array([reading.values for _, reading in measured])
        cell = measured[-1][1].cell
        began = time.monotonic()
        fitting = in_background(lambda: fit_channel(self._plan.mode, reflections, values, cell))
        self._surface.apply(self.before.states)  # devices need not wait under a probe pattern
        while not fitting.done():
            yield POLL_S
        self.fit, self.fit_s = fitting.result(), time.monotonic() - began
        return self.fit

    def _measure_all(self, patterns: Iterable[Ints]) -> Steps[Measured]:
        """Return the readings that were taken under the pattern that they were meant for."""
        measured: Measured = []
        trusted = 0
        disturbances = self._surface.disturbances()

        def drop_if_disturbed() -> None:
            # A reset shows only at the next exchange, so it casts doubt on the reading before.
            nonlocal disturbances, trusted
            if disturbances != (disturbances := self._surface.disturbances()):
                del measured[trusted:]
            trusted = len(measured)

        states = None
        for states in patterns:
            yield from self._latch(states)
            drop_if_disturbed()
            if (reading := (yield from self._ask(states))) is not None:
                measured.append((states, reading))
        if states is not None:
            self._surface.apply(states, check=True)
            drop_if_disturbed()
        return [(states, reading) for states, reading in measured if self._belongs(reading)]

    def _belongs(self, reading: Reading) -> bool:
        """A radio that numbers its answers may have had a plain reading on its way."""
        stray = reading.probe is None and self._radio_numbers_readings
        return reading.values.shape == self._shape and not stray

    def _latch(self, states: Ints) -> Steps[None]:
        deadline = time.monotonic() + PANEL_RETURN_S
        while not self._surface.apply(states, check=True).confirmed:
            yield from self._await_panels(deadline)

    def _await_panels(self, deadline: float | None = None) -> Steps[None]:
        deadline = deadline or time.monotonic() + PANEL_RETURN_S
        while True:
            lost = [panel for panel in self._surface.panels if not panel.held().up]
            if time.monotonic() > deadline:
                causes = [f"{panel.name} is down: {panel.error}" for panel in lost]
                raise RoundFailed("; ".join(causes) or "a panel keeps failing")
            if not lost:
                return
            yield POLL_S

    def _ask(self, states: Ints) -> Steps[Reading | None]:
        settled = time.monotonic() + self._settings.settle_s
        while (left_s := settled - time.monotonic()) > 0:
            yield left_s
        yield 0.0  # the loop drains what was measured before now
        self._probe, self._answer = next(self._probe_numbers), None
        self._asked_at = repeat_at = time.monotonic()
        self.probes_sent += 1
        deadline = self._asked_at + self._settings.timeout_s
        body = {"probe": self._probe, "round": self.number, "states": states.tolist()}
        while (answer := self._taken_answer()) is None and (now := time.monotonic()) < deadline:
            if now >= repeat_at:
                self._sockets.publish(PROBE, body)
                repeat_at = now + REPEAT_PROBE_S
            yield min(repeat_at, deadline) - now
        self._probe = None
        self._unanswered = 0 if answer else self._unanswered + 1
        if self._unanswered == MAX_UNANSWERED:
            raise RoundFailed(
                f"the radio left {MAX_UNANSWERED} probes in a row without a usable reading, "
                f"for timeout_s = {self._settings.timeout_s:g} each"
            )
        return answer

    def _taken_answer(self) -> Reading | None:
        return self._answer


def _mean_latency_s(measured: Measured, estimate: Estimate) -> float:
    tasks = Tasks.of(estimate.devices, estimate.channel.devices)
    matrices = (as_channel_matrix(reading.values, estimate.cell) for _, reading in measured)
    return float(np.mean([allocate(matrix, tasks, estimate.cell).latency_s for matrix in matrices]))
