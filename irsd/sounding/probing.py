"""The interface by which an algorithm asks for measurements, with no I/O of its own.

A *probing* is a generator. Whoever runs it, be that the daemon, a test or a study, does as it asks:

    answer = yield Probe(states)    put a pattern on the surface, and read the radio
    result = yield Work(function)   run a long computation
    return value                    the probing is over
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from irsd.model.cell import Cell, Device, Tasks
from irsd.model.channel import Channel
from irsd.model.keeping import SnrFloor
from irsd.model.latency import received_dbm
from irsd.model.trace import Trace
from irsd.model.values import Bools, Complexes, Floats, Ints

T = TypeVar("T")


class ProbingFailed(Exception):
    """A probing has ended with no result. The text is the reason, for the user."""


@dataclass(slots=True)
class Observation:
    """One reading of the radio, for K devices."""

    values: Complexes | Floats  # powers [K] in dBm, or the channel H, [M, K] or [F, M, K]
    devices: Sequence[Device]
    cell: Cell
    time_s: float = 0.0  # by any steady clock
    settled_s: float = math.inf  # for how long the pattern had been on by then
    trace: Trace | None = None

    @property
    def tasks(self) -> Tasks:
        """The devices' tasks, as arrays."""
        return Tasks.of(self.devices, len(self.devices))

    @property
    def power_dbm(self) -> Floats:
        """Each device's received power [K]."""
        if self.values.ndim == 1:
            return self.values.real
        return received_dbm(self.values + 0j, self.cell, self.tasks)

    def levels_db(self, mode: str) -> Floats:
        """Return each device's level [K] as the radio itself gives it: a power, or the gain of H.

        Unlike `power_dbm`, it does not depend on the transmit power in the config.
        """
        if mode == "power":
            return self.power_dbm
        unit_channel = np.ones((1, len(self.devices)), complex)
        return self.power_dbm - received_dbm(unit_channel, self.cell, self.tasks)

    @property
    def counted(self) -> Bools:
        """The devices [K] that a pattern is for: those with a task or to suppress.

        If no device that is to be served has a task, all count.
        """
        if any(device.task_bits > 0 and not device.suppress for device in self.devices):
            return np.array([device.task_bits > 0 or device.suppress for device in self.devices])
        return np.ones(len(self.devices), bool)

    def suppressed(self, objective: str) -> Bools:
        """Return the devices [K] that are to get a null. Only the objective "power" makes any."""
        return np.array([objective == "power" and device.suppress for device in self.devices])


class Probe(NamedTuple):
    """A request to put a pattern on the surface, wait, and have the radio measure."""

    states: Ints  # [N]
    listen: bool = True  # False: only put the pattern on
    pause_s: float = 0.0  # the wait before the reading
    wants_trace: bool = False


class Silence(NamedTuple):
    """The radio's word that it does not hear some devices."""

    devices: frozenset[int]  # their places in a reading
    size: int  # K, which counts all devices in a reading
    time_s: float


class Answer(NamedTuple):
    """The reply to a Probe."""

    seen: Observation | None  # None for a lost reading
    # So many readings before this one have proved unsound. A board's reset, for one, shows only at
    # the next exchange.
    retracts: int = 0
    silence: Silence | None = None  # if that is why the reading was lost


class Work(NamedTuple):
    """A request to run a computation that is too long for the daemon's loop.

    It goes on if its probing is aborted, so it must change nothing that outlives the probing.
    """

    run: Callable[[], Any]


# A probing that returns a T.
Probing: TypeAlias = Generator[Probe | Work, Any, T]
# Returns the best pattern for a fitted channel, and for the devices and cell of a reading.
Chooser: TypeAlias = Callable[[Channel, Observation], Ints]
# Returns the SNR that those of the devices keep which wait, if they keep any.
FloorOf: TypeAlias = Callable[[Sequence[Device], Cell], SnrFloor | None]


def answer_with(result: Observation | Silence | None, retracts: int = 0) -> Answer:
    """Return the answer to a probe that had this result."""
    if isinstance(result, Silence):
        return Answer(None, retracts, result)
    return Answer(result, retracts)


def drive(probing: Probing[T], measure: Callable[[Probe], Observation | Silence | None]) -> T:
    """Run a probing to its end with no daemon, and return its result."""
    reply: object = None
    while True:
        try:
            request = probing.send(reply)
        except StopIteration as finished:
            result: T = finished.value
            return result
        if isinstance(request, Work):
            reply = request.run()
        elif request.listen:
            reply = answer_with(measure(request))
        else:
            reply = Answer(None)
