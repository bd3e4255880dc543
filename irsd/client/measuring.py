"""The client's methods that take the surface from the solver: to hold a pattern, or to measure.

`measure`, `experiment` and `sweep` all borrow the surface with the daemon's `sweep` command. That
carries patterns, the mark of this client's subscription, and a request's number. The daemon
publishes a reading of each pattern, or a refusal, with the same mark and number. A `sweep` with
no patterns gives the surface back, and so does the end of the subscription.
"""

import contextlib
import itertools
import logging
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NoReturn, Self, TypeGuard, TypeVar

import numpy as np

from irsd.client.patterns import PatternClient, shapes_of
from irsd.errors import BadInput
from irsd.model.pattern import Pattern
from irsd.model.values import Floats, integer
from irsd.wire.connection import (
    Received,
    Refused,
    Unfinished,
    ending_with,
    is_calibration_progress,
    is_measured,
)
from irsd.wire.messages import CalibrationReport, Measured, Refusal, Status
from irsd.wire.outbound import MAX_REPEATS

if TYPE_CHECKING:
    from irsd_drivers import Geometry

log = logging.getLogger("irsd.client")

STATES_PER_COMMAND = 2**16  # a longer sweep is sent in batches
ROUND_POLL_S = 0.2  # between questions whether a round has ended
SILENCE_S = 1.0  # with no message, after which the client asks whether its sweep goes on
LAST_MESSAGE_S = 0.2  # for the last message of a sweep that has ended
STATES_OF_A_ROUND = ("probing", "fitting", "comparing")

Answer = TypeVar("Answer")


def _never() -> bool:
    return False


class MeasuringClient(PatternClient):
    """The part of `Client` that holds patterns, and measures them through the daemon's radio."""

    _request = 0  # the newest one's number. What the daemon says of earlier ones is passed over
    _experiment_shapes: "list[Geometry] | None" = None  # the panels', while an experiment lasts
    _overruled_by: Refusal | None = None  # an operator's hold that has ended the experiment
    _is_in_mid_sweep = False  # the caller has a reading from `sweep`, and may ask for the next

    def hold(self) -> Status:
        """Keep the present pattern until `resume`, and return the status."""
        self._abandon_request()
        return self._command("hold")

    def set(self, states: Pattern) -> Status:
        """Apply a pattern and hold it, and return the status.

        Here and in each other method, a pattern is states [N] or a grid of them, a hex word for
        each panel, or the path of a file with one.
        """
        self._abandon_request()
        return self._command("set", states=self._states(states, self._experiment_shapes))

    def resume(self) -> Status:
        """End a hold, so that the daemon steers again, and return the status."""
        return self._command("resume")

    def measure(
        self,
        pattern: Pattern | None = None,
        repeats: int = 1,
        *,
        until: Callable[[], bool] = _never,
    ) -> Floats:
        """Return each device's power in dBm [K], as the mean of `repeats` readings.

        The pattern is on only for that long, unless this is within `experiment`. With no pattern,
        the present one is measured. A device that is missing has NaN. Raises Refused if the
        measurement fails, or once `until` returns true.
        """
        states: list[int] | str = "present"
        if pattern is not None:
            states = self._states(pattern, self._experiment_shapes)
        repeats = integer("repeats", repeats, 1, MAX_REPEATS)

        if self._is_in_experiment:
            for refusal in self._catch_up():
                if self._is_for_this_request(refusal):
                    self._raise_unfinished(refusal)
            self._request_readings([states], repeats=repeats, keep=True)
            reading = self._next_answer(is_measured, until)
        else:
            with self._borrowed_surface(until):
                self._request_readings([states], repeats=repeats)
                reading = self._next_answer(is_measured, until)

        if reading["doubts_last"]:
            log.warning("a board was disturbed, so the reading before this one may be wrong")
        if reading["power_dbm"] is None:
            raise Unfinished("the radio gave no usable reading, or a board keeps resetting")
        return np.array(reading["power_dbm"], float)

    @contextlib.contextmanager
    def experiment(self) -> Iterator[Self]:
        """Keep the surface from one `measure` to the next in a `with` block, then give it back.

        The daemon also takes it back if this program dies, or at an operator's `irsd hold`.
        After a hold, each further `measure` in the block raises Refused with the code "held".
        """
        if self._is_in_experiment:
            yield self
            return
        with self._borrowed_surface() as status:
            self._request_readings([], keep=True)
            try:
                self._experiment_shapes = shapes_of(status)
                yield self
            finally:
                self._experiment_shapes = None
                self._overruled_by = None

    def sweep(
        self, patterns: Iterable[Pattern], *, traces: bool = False
    ) -> Generator[Measured, None, None]:
        """Have the daemon's radio measure each pattern, and yield the `measured` messages.

        With `traces`, each has the radio's complex gains too, if it gives any. The daemon takes
        the surface back when this ends, or when this client goes away.
        """
        with self._borrowed_surface() as status:
            shapes = shapes_of(status)
            remaining = (self._states(pattern, shapes) for pattern in patterns)
            batch_size = max(STATES_PER_COMMAND // len(status["states"]), 1)
            while batch := list(itertools.islice(remaining, batch_size)):
                self._request_readings(batch, traces=traces, keep=self._is_in_experiment)
                for _ in batch:
                    reading = self._next_answer(is_measured)
                    try:
                        self._is_in_mid_sweep = True
                        yield reading
                    finally:
                        self._is_in_mid_sweep = False

    def calibrate(
        self, *, wiring: bool = False, tell: Callable[[str], None] = lambda _: None
    ) -> CalibrationReport:
        """Measure the radio's noise and lag and the surface's effect, and return the report.

        With `wiring`, each panel's channel is fitted too, which shows the order of its elements.
        `tell` gets each stage, in words.
        """
        tell("waiting for any round to end")
        self._await_end_of_round()
        # The daemon ends a calibration whose client has unsubscribed, as after an interrupt.
        with ending_with(self._unsubscribe):
            self._command("calibrate", mark=self._mark, wiring=wiring)
            while True:
                progress = self._next_answer(is_calibration_progress)
                if "calibration" in progress:
                    return progress["calibration"]
                tell(progress["stage"])

    @property
    def _is_in_experiment(self) -> bool:
        return self._experiment_shapes is not None

    @contextlib.contextmanager
    def _borrowed_surface(self, until: Callable[[], bool] = _never) -> Iterator[Status]:
        """Wait for the surface to be free, and yield the status. Give the surface back after."""
        self._check_not_in_mid_sweep()
        status = self._await_end_of_round(until)
        with ending_with(self._end_borrowing):
            yield status

    def _end_borrowing(self) -> None:
        if not self._is_in_experiment:
            with contextlib.suppress(TimeoutError, Refused):
                self._give_surface_back()

    def _give_surface_back(self) -> None:
        self._request_readings([])

    def _request_readings(self, patterns: Sequence[list[int] | str], **options: object) -> None:
        self._check_not_in_mid_sweep()
        if self._overruled_by is not None and patterns:
            self._raise_unfinished(self._overruled_by)
        self._request += 1
        self._command("sweep", mark=self._mark, request=self._request, patterns=patterns, **options)

    def _abandon_request(self) -> None:
        """Pass over the refusal with which this client's own hold ends its sweep."""
        self._request += 1
        self._is_in_mid_sweep = False

    def _check_not_in_mid_sweep(self) -> None:
        if self._is_in_mid_sweep:
            raise BadInput("this client is in mid-sweep: finish or close that, or use `experiment`")

    def _await_end_of_round(self, until: Callable[[], bool] = _never) -> Status:
        """Return the status once no sounding round is under way, with the queue emptied."""
        while True:
            status = self.status()
            sounding = status["sounding"]
            if sounding is None or sounding["state"] not in STATES_OF_A_ROUND:
                self._catch_up()
                return status
            _check_not_given_up(until)
            time.sleep(ROUND_POLL_S)

    def _next_answer(
        self,
        is_answer: Callable[[Received], TypeGuard[Answer]],
        until: Callable[[], bool] = _never,
    ) -> Answer:
        """Return the next message of that kind for this request. Raise if the request has ended."""
        while True:
            _check_not_given_up(until)
            message = self._receive(SILENCE_S)
            if message is None and self.status()["mode"] != "sweeping":
                message = self._receive(LAST_MESSAGE_S)
                if message is None:
                    raise TimeoutError("the daemon has dropped the sweep")
            if message is None or not self._is_for_this_request(message):
                continue
            if message["type"] == "reject":
                self._raise_unfinished(message)
            if is_answer(message):
                return message

    def _is_for_this_request(self, message: Received) -> bool:
        """A calibration's messages have this client's mark, and no request's number."""
        return message.get("mark") == self._mark and message.get("request") in (None, self._request)

    def _raise_unfinished(self, refusal: Refusal) -> NoReturn:
        # A loop that tries again must not take the surface back from an operator.
        if self._is_in_experiment and refusal["code"] == "held":
            self._overruled_by = refusal
        raise Unfinished(refusal["reason"], refusal["code"])


def _check_not_given_up(until: Callable[[], bool]) -> None:
    if until():
        raise Unfinished("the measurement was given up")
