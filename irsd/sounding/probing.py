"""How the maths asks for measurements. The daemon only carries them, as a test or a study can.

A *probing* is a generator. It yields a Probe and is sent its Answer, or yields Work and is sent
what that returned.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from irsd.model.cell import Cell, Device, Tasks
from irsd.model.channel import Channel
from irsd.model.latency import received_dbm
from irsd.model.trace import Trace
from irsd.model.values import Bools, Complexes, Floats, Ints

T = TypeVar("T")


class ProbingFailed(Exception):
    """The text is the reason."""


@dataclass(slots=True)
class Observation:
    """A radio's H, or its powers in dBm [K], and the time by any steady clock.

    By then, the pattern had been on for `settled_s`.
    """

    values: Complexes | Floats
    devices: Sequence[Device]
    cell: Cell
    time_s: float = 0.0
    settled_s: float = math.inf
    trace: Trace | None = None

    @property
    def tasks(self) -> Tasks:
        return Tasks.of(self.devices, len(self.devices))

    @property
    def power_dbm(self) -> Floats:
        """Each device's power [K]."""
        if self.values.ndim == 1:
            return self.values.real
        return received_dbm(self.values + 0j, self.cell, self.tasks)

    def levels_db(self, mode: str) -> Floats:
        """Return what the radio itself gives [K]: H is a gain, whatever power the config says."""
        if mode == "power":
            return self.power_dbm
        sent_dbm = received_dbm(np.ones((1, len(self.devices)), complex), self.cell, self.tasks)
        return self.power_dbm - sent_dbm

    @property
    def counted(self) -> Bools:
        """The devices that a pattern is for: those with a task or to suppress, or else all."""
        are_idle = not any(own.task_bits > 0 and not own.suppress for own in self.devices)
        return np.array([are_idle or own.task_bits > 0 or own.suppress for own in self.devices])

    def suppressed(self, objective: str) -> Bools:
        return np.array([objective == "power" and device.suppress for device in self.devices])


class Probe(NamedTuple):
    """Put these states on, wait `pause_s`, and have the radio measure, if it is to `listen`."""

    states: Ints
    listen: bool = True
    pause_s: float = 0.0
    wants_trace: bool = False


class Answer(NamedTuple):
    """`seen` is None for a lost reading. The last `retracts` readings before it were unsound.

    A board's reset, for one, shows only at the next exchange.
    """

    seen: Observation | None
    retracts: int = 0


class Work(NamedTuple):
    """A computation that is too long for the daemon's loop.

    It goes on if its probing is aborted, so it must change nothing that outlives the probing.
    """

    run: Callable[[], Any]


Probing: TypeAlias = Generator[Probe | Work, Any, T]
# Returns the best pattern for a fitted channel, and for the devices and cell of a reading.
Chooser: TypeAlias = Callable[[Channel, Observation], Ints]


def drive(probing: Probing[T], measure: Callable[[Probe], Observation | None]) -> T:
    """Run a probing to its end, with no daemon."""
    reply: object = None
    while True:
        try:
            request = probing.send(reply)
        except StopIteration as finished:
            result: T = finished.value
            return result
        if isinstance(request, Work):
            reply = request.run()
        else:
            reply = Answer(measure(request) if request.listen else None)
