"""Readings that wait out the meter: of a sweep, of one pattern, or for another probing."""

from typing import TypeVar

from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.probing import Answer, Observation, Probe, Probing, ProbingFailed

T = TypeVar("T")
Hold = list[Observation]

ATTEMPTS = 3  # a reset can spoil two readings in a row


def measure(states: Ints, meter: Meter, repeats: int, checks: bool = True) -> Probing[Hold]:
    """Return readings of a pattern that the boards are known to have kept, or else none.

    The meter is waited out, so that a log holds what the radio said, with nothing undone.
    Unless it `checks`, a reset in the last reading shows only at the next exchange.
    """
    probe = Probe(states, wants_trace=True)
    for _ in range(ATTEMPTS):
        answers = [(yield from _settled(probe, meter))]
        for _ in range(repeats - 1):
            answers.append((yield probe))
        taken = [answer.seen for answer in answers if answer.seen is not None]
        if checks:
            answers.append((yield Probe(states, listen=False)))
        if len(taken) == repeats and not any(answer.retracts for answer in answers[1:]):
            return taken
    return []


def hold(states: Ints, readings: int, pause_s: float = 0.0, seconds: float = 0.0) -> Probing[Hold]:
    """Return so many readings in a row, and more until the pattern has been on for `seconds`."""
    for _ in range(ATTEMPTS):
        taken: Hold = []
        while len(taken) < readings or taken[-1].time_s < taken[0].time_s + seconds:
            answer: Answer = yield Probe(states, pause_s=0.0 if taken else pause_s)
            if answer.retracts and taken:
                break
            taken += [answer.seen] if answer.seen else []
        else:
            return taken
    raise ProbingFailed("a board does not keep its pattern")


def waited_out(probing: Probing[T], meter: Meter) -> Probing[T]:
    """Run a probing so that it sees only settled readings."""
    reply: object = None
    while True:
        try:
            request = probing.send(reply)
        except StopIteration as finished:
            result: T = finished.value
            return result
        if isinstance(request, Probe) and request.listen:
            reply = yield from _settled(request, meter)
        else:
            reply = yield request


def _settled(probe: Probe, meter: Meter) -> Probing[Answer]:
    first: Answer = yield probe._replace(pause_s=max(probe.pause_s, meter.delay_s))
    seen, is_sound = first.seen, True
    for _ in range(meter.stale_readings):
        seen, retracts = yield probe._replace(pause_s=0.0)
        is_sound &= not retracts
    return Answer(seen if is_sound else None, first.retracts)
