"""Takes readings of one pattern as the radio gives them, for a sweep or a calibration."""

from typing import TypeAlias

from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.probing import Answer, Observation, Probe, Probing, ProbingFailed

# The readings that were taken while one pattern stayed on.
Hold: TypeAlias = list[Observation]

# How often a pattern is tried. A board's reset can spoil two readings in a row.
ATTEMPTS = 3


def measure(states: Ints, meter: Meter, repeats: int, checks: bool = True) -> Probing[Hold]:
    """Return `repeats` readings of a pattern that the boards are known to have kept, or else none.

    The meter's lag is waited out, so that a log holds what the radio said, with nothing undone.
    A reset during the last reading shows only at the next exchange, which `checks` adds.
    """
    probe = Probe(states, wants_trace=True)
    count = meter.stale_readings + repeats
    for _ in range(ATTEMPTS):
        answer: Answer = yield probe._replace(pause_s=meter.delay_s)
        answers = [answer]
        while len(answers) < count:
            answer = yield probe
            answers.append(answer)
        taken = [answer.seen for answer in answers[-repeats:] if answer.seen is not None]
        if checks:
            answer = yield Probe(states, listen=False)
            answers.append(answer)
        # What the first answer retracts was read before this attempt.
        was_spoilt = any(answer.retracts for answer in answers[1:])
        if len(taken) == repeats and not was_spoilt:
            return taken
    return []


def hold(states: Ints, readings: int, pause_s: float = 0.0, seconds: float = 0.0) -> Probing[Hold]:
    """Return so many readings in a row, and more until they span `seconds`.

    The first comes after `pause_s`. Raises ProbingFailed if a board resets in every attempt.
    """
    for _ in range(ATTEMPTS):
        taken = yield from _try_to_hold(states, readings, pause_s, seconds)
        if taken is not None:
            return taken
    raise ProbingFailed("a board does not keep its pattern")


def _try_to_hold(
    states: Ints, readings: int, pause_s: float, seconds: float
) -> Probing[Hold | None]:
    """Return None as soon as one of the readings is retracted."""
    taken: Hold = []
    while len(taken) < readings or taken[-1].time_s < taken[0].time_s + seconds:
        answer: Answer = yield Probe(states, pause_s=0.0 if taken else pause_s)
        if answer.retracts and taken:
            return None
        if answer.seen is not None:
            taken.append(answer.seen)
    return taken
