"""Carries a probing's patterns to the surface and the radio, and its readings back.

Written as generators, so that the loop goes on between their steps.
"""

import itertools
import time
from collections.abc import Generator
from typing import Any, TypeAlias, TypeVar

import numpy as np

from irsd.background import in_background
from irsd.config import Config
from irsd.daemon.intent import Intent
from irsd.daemon.sockets import Sockets
from irsd.model.channel import MAX_ENTRIES
from irsd.model.values import Ints
from irsd.sounding.probing import Answer, Observation, Probe, Probing, ProbingFailed, Work
from irsd.surface.surface import Surface
from irsd.wire.inbound import Given, Reading
from irsd.wire.outbound import PROBE

REPEAT_PROBE_S = 0.05
MAX_UNANSWERED = 5  # in a row
PANEL_RETURN_S = 2.0
POLL_S, CALL_AGAIN_S = 0.02, 0.2

T = TypeVar("T")
# Yields how long the loop may sleep before the next step.
Steps: TypeAlias = Generator[float, None, T]


class Carrier:
    def __init__(self, config: Config, intent: Intent, surface: Surface, sockets: Sockets) -> None:
        assert config.sounding is not None
        self._settle_s, self._patience_s = config.sounding.settle_s, config.patience_s
        self._intent = intent
        self._surface, self._sockets = surface, sockets
        self._numbers = itertools.count(1)
        self._radio_numbers_readings = False
        self.given = Given(None, None, 0)  # by the last reading that was taken
        self.missed = 0  # readings in a row, whichever probing asked for them
        self._begin(0)

    def _begin(self, round_number: int) -> None:
        self._round = round_number
        self._probe: int | None = None  # while a reading is awaited
        self._asked_at = self._deadline = 0.0
        self._answers: list[Reading] = []
        self._shape: tuple[int, ...] | None = None
        self._of_that_shape = self._unnumbered = self._unanswered = self._retracts = 0
        self._radio_numbers_readings &= self._sockets.has_probe_listener()  # it is the same radio
        self._last_was_read = False
        self._on: Ints | None = None
        self._on_since = 0.0
        self._disturbances = self._surface.disturbances()

    def carry(self, probing: Probing[T], round_number: int) -> Steps[T]:
        """Raises ProbingFailed if the radio or a panel stays away."""
        self._begin(round_number)
        reply: object = None
        try:
            while True:
                request = probing.send(reply)
                if isinstance(request, Work):
                    reply = yield from self._work(request)
                else:
                    reply = yield from self._measure(request)
        except StopIteration as finished:
            result: T = finished.value
            return result
        finally:
            self._probe = None

    def call(self) -> Steps[None]:
        """Ask for a reading of whatever is on, until the boards are up and the radio answers."""
        while True:
            self._begin(self._round)
            snapshot = self._surface.snapshot()
            if not snapshot.confirmed:
                yield POLL_S
            elif (yield from self._ask(snapshot.states)) is not None:
                return
            else:
                self._radio_numbers_readings, again_at = False, time.monotonic() + CALL_AGAIN_S
                while (left_s := again_at - time.monotonic()) > 0:
                    yield left_s

    def skip(self, probe: int | None) -> None:
        """Wait no longer for a probe's reading: the radio has said that it has none."""
        if probe is not None and probe == self._probe:
            self._deadline = 0.0
        self.missed += probe is None

    def offer(self, reading: Reading, received: float) -> bool:
        """Take a reading if it is for the pattern on the boards. Raises BadMessage if misshapen."""
        if reading.probe is None:
            wanted = not self._radio_numbers_readings and received >= self._asked_at
        else:
            wanted = reading.probe == self._probe
            # A radio that numbers its answers may have had plain readings on their way.
            self._retracts, self._unnumbered = max(self._retracts, self._unnumbered), 0
            self._radio_numbers_readings = True
            self._answers = [answer for answer in self._answers if answer.probe is not None]
        if not wanted or self._probe is None or self._answers:
            return False
        self._check_shape(reading)
        self._answers.append(reading)
        self.given = reading.given
        return True

    def _check_shape(self, reading: Reading) -> None:
        shape = reading.values.shape
        size = reading.values.size ** (2 if reading.is_power else 1)
        if (entries := size * len(self._intent.pattern)) > MAX_ENTRIES:
            raise reading.refusal(f"M·K·N = {entries} is past the limit of {MAX_ENTRIES}")
        if shape != self._shape:
            # The first reading may be the misshapen one, so two must agree on the shape.
            if self._of_that_shape > 1:
                expected = list(self._shape or ())
                raise reading.refusal(f"its shape is {list(shape)}, but this round's is {expected}")
            self._retracts = max(self._retracts, self._of_that_shape)
            self._shape, self._of_that_shape = shape, 0
        self._of_that_shape += 1

    def _work(self, work: Work) -> Steps[Any]:
        running = in_background(work.run)
        running.add_done_callback(lambda _: self._sockets.wake())
        while not running.done():
            yield POLL_S
        return running.result()

    def _measure(self, probe: Probe) -> Steps[Answer]:
        yield from self._latch(probe.states)
        if self._disturbances != (disturbances := self._surface.disturbances()):
            self._disturbances, self._on = disturbances, None
            self._retracts = max(self._retracts, self._last_was_read)
        if self._on is None or not np.array_equal(self._on, probe.states):
            self._on, self._on_since = probe.states, time.monotonic()
        seen = None
        if probe.listen:
            ready_at = time.monotonic() + max(self._settle_s, probe.pause_s)
            while (left_s := ready_at - time.monotonic()) > 0:
                yield left_s
            if (reading := (yield from self._ask(probe.states))) is not None:
                times = self._asked_at, self._asked_at - self._on_since
                seen = Observation(reading.values, reading.devices, reading.cell, *times)
                seen.trace = reading.trace if probe.wants_trace else None
        answer, self._retracts = Answer(seen, self._retracts), 0
        self._last_was_read = seen is not None
        return answer

    def _latch(self, states: Ints) -> Steps[None]:
        self._intent.probed(states)
        deadline = time.monotonic() + PANEL_RETURN_S
        snapshot = self._surface.converge(self._intent.pattern, check=True)
        while not snapshot.confirmed:
            if time.monotonic() > deadline:
                lost = [panel for panel in self._surface.panels if not panel.held().up]
                causes = [f"{panel.name} is down: {panel.error}" for panel in lost]
                raise ProbingFailed("; ".join(causes) or "a panel keeps failing")
            yield POLL_S
            snapshot = self._surface.snapshot()

    def _ask(self, states: Ints) -> Steps[Reading | None]:
        if not self._radio_numbers_readings:
            yield 0.0  # the loop drains what was measured before now
        self._probe, self._answers = next(self._numbers), []
        self._asked_at = repeat_at = time.monotonic()
        self._deadline = self._asked_at + self._patience_s
        body = {"probe": self._probe, "round": self._round, "states": states.tolist()}
        while not self._answers and (now := time.monotonic()) < self._deadline:
            if now >= repeat_at:
                self._sockets.publish(PROBE, body)
                repeat_at = now + REPEAT_PROBE_S
            yield min(repeat_at, self._deadline) - now
        answer, self._probe = next(iter(self._answers), None), None
        self._unnumbered += answer is not None and answer.probe is None
        self._unanswered = 0 if answer else self._unanswered + 1
        self.missed += answer is None
        if self._unanswered == MAX_UNANSWERED:
            self._radio_numbers_readings = False
            if self._shape is None and not self._sockets.has_probe_listener():
                raise ProbingFailed(
                    f"no radio is connected: {MAX_UNANSWERED} probes in a row got no reading. "
                    "Start `irsd radio`, or a program of your own that answers probes"
                )
            raise ProbingFailed(
                f"the radio left {MAX_UNANSWERED} probes in a row without a usable reading, "
                f"within {self._patience_s:g} s each (timeout_s in [sounding])"
            )
        return answer
