"""`irsd.Client`: the wire's client, which also reads configs and patterns."""

import contextlib
import itertools
import logging
import os
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from irsd.errors import BadInput
from irsd.model.pattern import Pattern, as_states
from irsd.model.stored import picked
from irsd.model.values import Floats, Ints, integer
from irsd.wire import client
from irsd.wire.header import Json
from irsd.wire.outbound import MAX_REPEATS, MEASURED, OPERATOR_HOLDS, REJECT

if TYPE_CHECKING:
    from drivers import Geometry

log = logging.getLogger(__name__)

SWEEP_STATES = 2**16  # in one command
SWEEP_POLL_S = 0.2
ROUND_STATES = ("probing", "fitting", "comparing")


class Client(client.Client):
    __doc__ = client.Client.__doc__

    _request = 0  # what the daemon says of earlier ones is passed over
    _experiment: "list[Geometry] | None" = None  # its panels, while one lasts
    _overruled: str | None = None  # why an operator has ended it
    _is_sweeping = False

    @classmethod
    def from_config(
        cls, config: str | Path | None, *, key: str | Path | None = None, timeout_s: float = 5.0
    ) -> Self:
        """Return a client of the daemon that runs this config. `key` is a .key_secret file."""
        from irsd.config import load_sockets

        sockets = load_sockets(None if config is None else Path(config))
        return sockets.client_as(cls, None if key is None else Path(key), timeout_s)

    def set(self, states: Pattern) -> Json:
        """Apply a pattern and hold it, and return the status.

        Here and in each other method, a pattern is states [N] or a grid of them, a hex word for
        each panel, or the path of a file with one.
        """
        self._request, self._is_sweeping = self._request + 1, False
        return self._command("set", states=self._states(states))

    def hold(self) -> Json:
        self._request, self._is_sweeping = self._request + 1, False
        return super().hold()

    def sound(self, *, fresh: bool = False, wait: bool = False, under_hold: bool = False) -> Json:
        if self._experiment is not None:
            self._give_back()
        return super().sound(fresh=fresh, wait=wait, under_hold=under_hold)

    def measure(
        self,
        pattern: Pattern | None = None,
        repeats: int = 1,
        *,
        until: Callable[[], bool] = lambda: False,
    ) -> Floats:
        """Return each device's dBm [K], as the mean of so many readings of the daemon's radio.

        A pattern is on only for that long, unless this is within `experiment`. A device that is
        missing has NaN. It is given up once `until` returns true.
        """
        states: list[int] | str = "present" if pattern is None else self._states(pattern)
        repeats = integer("repeats", repeats, 1, MAX_REPEATS)
        if self._experiment is None:
            with self._borrowing(until):
                self._ask([states], repeats=repeats)
                message = self._next_measured(until)
        else:
            for refusal in filter(self._is_own, self._catch_up()):
                self._end(refusal)
            self._ask([states], repeats=repeats, keep=True)
            message = self._next_measured(until)
        if message.get("doubts_last"):
            log.warning("a board was disturbed, so the reading before this one may be wrong")
        if message["power_dbm"] is None:
            raise client.Unfinished("the radio gave no usable reading, or a board keeps resetting")
        return np.array(message["power_dbm"], float)

    @contextlib.contextmanager
    def experiment(self) -> Iterator[Self]:
        """Keep the surface from one `measure` to the next, and then give it back.

        The daemon also takes it back if this program dies, or at an operator's `irsd hold`.
        """
        if self._experiment is not None:
            yield self
            return
        with self._borrowing() as status:
            self._ask([], keep=True)
            self._experiment = shapes_of(status)
            try:
                yield self
            finally:
                self._experiment = self._overruled = None

    def sweep(
        self, patterns: Iterable[Pattern], *, traces: bool = False
    ) -> Generator[Json, None, None]:
        """Have the daemon's radio measure each pattern, and yield the `measured` messages.

        The daemon takes the surface back when this ends, or when this client goes away.
        """
        with self._borrowing() as status:
            shapes = shapes_of(status)
            remaining = (self._states(pattern, shapes) for pattern in patterns)
            size = max(SWEEP_STATES // len(status["states"]), 1)
            while batch := list(itertools.islice(remaining, size)):
                self._ask(batch, traces=traces, keep=self._experiment is not None)
                for _ in batch:
                    message = self._next_measured()
                    self._is_sweeping = True
                    try:
                        yield message
                    finally:
                        self._is_sweeping = False

    def calibrate(
        self, *, wiring: bool = False, tell: Callable[[str], None] = lambda _: None
    ) -> Json:
        """Measure the bench through the daemon's radio. `tell` gets each stage, in words."""
        tell("waiting for any round to end")
        self._await_round()
        self._command("calibrate", mark=self._mark, wiring=wiring)
        try:
            while "calibration" not in (message := self._next_measured()):
                tell(message["stage"])
        finally:
            self._unsubscribe()  # which ends a calibration that was interrupted
        report: Json = message["calibration"]
        return report

    def _states(self, pattern: Pattern, shapes: "list[Geometry] | None" = None) -> list[int]:
        def read(source: str) -> Ints:
            return self._read(source, None, lambda _: None, shapes or self._experiment)

        def sides() -> list[tuple[int, int]]:
            panels = shapes or self._experiment or shapes_of(self.status())
            return [(own.rows, own.cols) for own in panels]

        states: list[int] = as_states(pattern, read, sides).tolist()
        return states

    @contextlib.contextmanager
    def _borrowing(self, until: Callable[[], bool] = lambda: False) -> Iterator[Json]:
        self._check_no_sweep()
        status = self._await_round(until)
        try:
            yield status
        finally:
            if self._experiment is None:
                with contextlib.suppress(TimeoutError, client.Refused):
                    self._give_back()

    def _give_back(self) -> None:
        self._ask([])

    def _ask(self, patterns: Sequence[list[int] | str], **options: Any) -> None:
        self._check_no_sweep()
        if self._overruled and patterns:
            raise client.Unfinished(self._overruled)
        self._request += 1
        self._command("sweep", mark=self._mark, request=self._request, patterns=patterns, **options)

    def _check_no_sweep(self) -> None:
        if self._is_sweeping:
            raise BadInput("this client is in mid-sweep: finish or close that, or use `experiment`")

    def _end(self, refusal: Json) -> NoReturn:
        """A loop that tries again must not take the surface back from an operator."""
        if self._experiment is not None and refusal["reason"].endswith(OPERATOR_HOLDS):
            self._overruled = refusal["reason"]
        raise client.Unfinished(refusal["reason"])

    def _await_round(self, until: Callable[[], bool] = lambda: False) -> Json:
        while (sounding := (status := self.status())["sounding"]) and sounding[
            "state"
        ] in ROUND_STATES:
            _go_on_unless(until)
            time.sleep(SWEEP_POLL_S)
        self._catch_up()
        return status

    def _is_own(self, message: Json) -> bool:
        return message.get("mark") == self._mark and message.get("request") in (None, self._request)

    def _next_measured(self, until: Callable[[], bool] = lambda: False) -> Json:
        while True:
            _go_on_unless(until)
            message = self._receive(1.0)
            if message is None and self.status()["mode"] != "sweeping":
                message = self._receive(SWEEP_POLL_S)
                if message is None:
                    raise TimeoutError("the daemon has dropped the sweep")
            if message is not None and self._is_own(message):
                if message["type"] == REJECT:
                    self._end(message)
                if message["type"] == MEASURED:
                    return message

    def read_pattern(
        self,
        source: str,
        pick: int | str | None = None,
        say: Callable[[str], None] = lambda _: None,
    ) -> Ints:
        """Return the states that hex words, or a file of patterns, mean on this surface.

        With no `source`, `pick` is among the daemon's stored patterns.
        """
        return self._read(source, pick, say, None)

    def _read(
        self,
        source: str,
        pick: int | str | None,
        say: Callable[[str], None],
        shapes: "list[Geometry] | None",
    ) -> Ints:
        from irsd.files.patterns import read_pattern

        if not source and pick is not None:
            return np.array(self._command("stored", pick=pick)["states"])
        try:
            return read_pattern(source, shapes or shapes_of(self.status()), pick, Path(), say)
        except BadInput:
            if (names := self._names_in(Path(source))) is None:
                raise
        return self.read_pattern("", f"name:{names[picked(names, pick)]}")

    def read_patterns(self, path: Path) -> list[Ints]:
        """Return all the patterns of a file, which may also name the daemon's stored beams."""
        return [states for states, _ in self.read_named(path)]

    def read_named(self, path: Path) -> list[tuple[Ints, str]]:
        """Return the same, each with its name or an empty text."""
        from irsd.files.patterns.pattern_file import read_named

        try:
            return list(read_named(path, shapes_of(self.status())))
        except BadInput:
            if (names := self._names_in(path)) is None:
                raise
        return [(self.read_pattern("", f"name:{name}"), name) for name in names]

    def _names_in(self, path: Path) -> list[str] | None:
        from irsd.files.patterns import read_names

        stores_beams = all(panel.get("stores_beams") for panel in self.status()["panels"])
        return read_names(path) if stores_beams and os.path.isfile(path) else None  # noqa: PTH113


def _go_on_unless(until: Callable[[], bool]) -> None:
    if until():
        raise client.Unfinished("the measurement was given up")


def shapes_of(status: Json) -> "list[Geometry]":
    from drivers import Geometry

    return [Geometry(panel["rows"], panel["cols"], panel["bits"]) for panel in status["panels"]]
