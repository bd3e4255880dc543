"""Runs a probing: puts each of its patterns on, asks the radio, and hands the reading back.

A probing is a generator of `irsd.sounding.probing`. The methods here are generators too, so that
the daemon's loop goes on between their steps.
"""

import itertools
import time
from collections.abc import Generator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from irsd.background import in_background
from irsd.model.channel import MAX_ENTRIES
from irsd.model.values import Ints
from irsd.sounding.probing import (
    Answer,
    Observation,
    Probe,
    Probing,
    ProbingFailed,
    Silence,
    Work,
    answer_with,
)
from irsd.wire import messages
from irsd.wire.inbound import Given, Reading

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

REPEAT_PROBE_S = 0.05  # until it is answered, for a radio that has only just subscribed
MAX_UNANSWERED = 5  # probes in a row, after which the probing fails
PANEL_RETURN_S = 2.0  # that a probe waits for a lost board
POLL_S = 0.02  # between two looks at something that does not wake the loop
CALL_AGAIN_S = 0.2  # after a radio has not answered at all

T = TypeVar("T")
# Yields how long the loop may sleep before the next step.
Steps: TypeAlias = Generator[float, None, T]


@dataclass
class _Run:
    """What the runner remembers within one probing."""

    round_number: int
    disturbances: int  # the surface's count, at the last probe

    awaited_probe: int | None = None  # its number, while a reading is awaited
    asked_at: float = 0.0
    deadline: float = 0.0
    answer: Reading | None = None
    silence: Silence | None = None  # that came in its place
    unanswered: int = 0  # probes in a row

    states_on: Ints | None = None
    on_since: float = 0.0
    was_last_probe_read: bool = False

    shape: tuple[int, ...] | None = None  # of the readings
    readings_of_that_shape: int = 0
    unnumbered_answers: int = 0  # plain readings that were taken as answers
    unsound_readings: int = 0  # that the probing has had, and must take back

    def retract(self, count: int) -> None:
        """Have the next answer take back at least so many readings."""
        self.unsound_readings = max(self.unsound_readings, count)


class ProbeRunner:
    """Matches readings to probes, whether or not the radio gives a probe's number in its answer."""

    def __init__(self, daemon: "Daemon") -> None:
        assert daemon.config.sounding is not None
        self.last_given = Given(None, None, 0)  # what the last reading said of its devices
        self.heard_at: float | None = None  # when the radio last gave a reading
        self.missed = 0  # readings in a row, whichever probing asked for them
        self._daemon = daemon
        self._settle_s = daemon.config.sounding.settle_s
        self._patience_s = daemon.config.patience_s
        self._probe_numbers = itertools.count(1)
        self._radio_numbers_readings = False
        self._run = _Run(0, daemon.surface.disturbances())

    def run(self, probing: Probing[T], round_number: int) -> Steps[T]:
        """Run a probing to its end. Raises ProbingFailed if the radio or a panel stays away."""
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
            self._run.awaited_probe = None

    def await_radio(self) -> Steps[None]:
        """Ask for a reading of whatever is on, until the boards are up and the radio answers."""
        while True:
            self._begin(self._run.round_number)
            snapshot = self._daemon.surface.snapshot()
            if not snapshot.confirmed:
                yield POLL_S
                continue
            reading = yield from self._ask(snapshot.states)
            if reading is not None:
                return
            self._radio_numbers_readings = False  # the next radio may be of another kind
            yield from _pause(CALL_AGAIN_S)

    def take_no_value(self, probe: int | None) -> None:
        """Wait no longer for a probe's reading: the radio has said that it has none."""
        if probe is None:
            self.missed += 1
        elif probe == self._run.awaited_probe:
            self._run.deadline = 0.0

    def take_silence(self, silence: Silence) -> None:
        """Wait no longer for a probe's reading, and tell the probing who is not heard."""
        if self._run.awaited_probe is not None and self._run.answer is None:
            self._run.silence = silence
            self._run.deadline = 0.0

    def offer(self, reading: Reading, received: float) -> bool:
        """Take a reading if it is of the pattern that is on. Raises BadMessage if misshapen."""
        run = self._run
        if reading.probe is None:
            is_wanted = not self._radio_numbers_readings and received >= run.asked_at
        else:
            is_wanted = reading.probe == run.awaited_probe
            self._distrust_plain_readings()
        if not is_wanted or run.awaited_probe is None or run.answer is not None:
            return False
        self._check_shape(reading)
        run.answer = reading
        self.last_given = reading.given
        return True

    def heard_radio(self) -> None:
        self.heard_at = time.monotonic()
        self.missed = 0

    def _begin(self, round_number: int) -> None:
        self._run = _Run(round_number, self._daemon.surface.disturbances())
        if not self._daemon.sockets.has_probe_listener():
            self._radio_numbers_readings = False  # that radio has gone

    def _distrust_plain_readings(self) -> None:
        """A radio that numbers its answers may have had plain readings on their way."""
        run = self._run
        self._radio_numbers_readings = True
        run.retract(run.unnumbered_answers)
        run.unnumbered_answers = 0
        if run.answer is not None and run.answer.probe is None:
            run.answer = None

    def _check_shape(self, reading: Reading) -> None:
        run = self._run
        # A fit from K powers gives each device an antenna of its own, so it has K × K links.
        links = reading.values.size**2 if reading.is_power else reading.values.size
        entries = links * self._daemon.config.elements
        if entries > MAX_ENTRIES:
            raise reading.refusal(f"M·K·N = {entries} is past the limit of {MAX_ENTRIES}")

        shape = reading.values.shape
        if shape != run.shape:
            # The first reading may be the misshapen one, so two must agree on the shape.
            if run.readings_of_that_shape > 1:
                expected = list(run.shape or ())
                raise reading.refusal(f"its shape is {list(shape)}, but this round's is {expected}")
            run.retract(run.readings_of_that_shape)
            run.shape = shape
            run.readings_of_that_shape = 0
        run.readings_of_that_shape += 1

    def _work(self, work: Work) -> Steps[Any]:
        running = in_background(work.run)
        running.add_done_callback(lambda _: self._daemon.sockets.wake())
        while not running.done():
            yield POLL_S
        return running.result()

    def _measure(self, probe: Probe) -> Steps[Answer]:
        run = self._run
        yield from self._latch(probe.states)
        disturbances = self._daemon.surface.disturbances()
        if disturbances != run.disturbances:
            # A board's reset shows only at the next exchange, so it may spoil the last reading.
            run.disturbances = disturbances
            run.states_on = None
            if run.was_last_probe_read:
                run.retract(1)
        if run.states_on is None or not np.array_equal(run.states_on, probe.states):
            run.states_on = probe.states
            run.on_since = time.monotonic()

        seen = None
        if probe.listen:
            seen = yield from self._observe(probe)
        answer = answer_with(seen, run.unsound_readings)
        run.unsound_readings = 0
        run.was_last_probe_read = answer.seen is not None
        return answer

    def _observe(self, probe: Probe) -> Steps[Observation | Silence | None]:
        yield from _pause(max(self._settle_s, probe.pause_s))
        reading = yield from self._ask(probe.states)
        if reading is None:
            return self._run.silence
        asked_at = self._run.asked_at
        settled_s = asked_at - self._run.on_since
        trace = reading.trace if probe.wants_trace else None
        return Observation(
            reading.values, reading.devices, reading.cell, asked_at, settled_s, trace
        )

    def _latch(self, states: Ints) -> Steps[None]:
        """Put a probe on, and wait until every board has confirmed it."""
        intent = self._daemon.intent
        surface = self._daemon.surface
        intent.probed(states)
        deadline = time.monotonic() + PANEL_RETURN_S
        snapshot = surface.converge(intent.pattern, check=True)
        while not snapshot.confirmed:
            if time.monotonic() > deadline:
                lost = [panel for panel in surface.panels if not panel.held().up]
                causes = [f"{panel.name} is down: {panel.error}" for panel in lost]
                raise ProbingFailed("; ".join(causes) or "a panel keeps failing")
            yield POLL_S
            snapshot = surface.snapshot()

    def _ask(self, states: Ints) -> Steps[Reading | None]:
        """Publish a probe until it is answered, and return its reading, or None if it gets none."""
        run = self._run
        if not self._radio_numbers_readings:
            yield 0.0  # the loop drains what was measured before now
        number = next(self._probe_numbers)
        run.awaited_probe = number
        run.answer = None
        run.silence = None
        run.asked_at = time.monotonic()
        run.deadline = run.asked_at + self._patience_s
        message: messages.Probe = {
            "type": "probe",
            "probe": number,
            "round": run.round_number,
            "states": states.tolist(),
        }
        repeat_at = run.asked_at
        while run.answer is None and (now := time.monotonic()) < run.deadline:
            if now >= repeat_at:
                self._daemon.sockets.publish(message)
                repeat_at = now + REPEAT_PROBE_S
            yield min(repeat_at, run.deadline) - now
        run.awaited_probe = None
        return self._take_answer()

    def _take_answer(self) -> Reading | None:
        run = self._run
        if run.answer is not None:
            run.unanswered = 0
            if run.answer.probe is None:
                run.unnumbered_answers += 1
            return run.answer
        if run.silence is not None:
            run.unanswered = 0
            return None

        run.unanswered += 1
        self.missed += 1
        if run.unanswered < MAX_UNANSWERED:
            return None
        self._radio_numbers_readings = False
        sounder = self._daemon.sounder
        has_listener = self._daemon.sockets.has_probe_listener()
        if has_listener and sounder is not None and sounder.roll.hears_nobody:
            raise ProbingFailed(sounder.roll.absence())
        if run.shape is None and not has_listener:
            raise ProbingFailed(
                f"no radio is connected: {MAX_UNANSWERED} probes in a row got no reading. "
                "Start `irsd radio`, or a program of your own that answers probes"
            )
        raise ProbingFailed(
            f"the radio left {MAX_UNANSWERED} probes in a row without a usable reading, "
            f"within {self._patience_s:g} s each (timeout_s in [sounding])"
        )


def _pause(seconds: float) -> Steps[None]:
    ends_at = time.monotonic() + seconds
    while (left_s := ends_at - time.monotonic()) > 0:
        yield left_s
