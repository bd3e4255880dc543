"""Readings of one pattern as the radio gave them, for a sweep or a calibration."""

from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.probing import Answer, Observation, Probe, Probing, ProbingFailed

Hold = list[Observation]

ATTEMPTS = 3  # a reset can spoil two readings in a row


def measure(states: Ints, meter: Meter, repeats: int, checks: bool = True) -> Probing[Hold]:
    """Return readings of a pattern that the boards are known to have kept, or else none.

    The meter is waited out, so that a log holds what the radio said, with nothing undone.
    Unless it `checks`, a reset in the last reading shows only at the next exchange.
    """
    probe, count = Probe(states, wants_trace=True), meter.stale_readings + repeats
    for _ in range(ATTEMPTS):
        answers: list[Answer] = [(yield probe._replace(pause_s=meter.delay_s))]
        for _ in range(count - 1):
            answers.append((yield probe))
        taken = [answer.seen for answer in answers[-repeats:] if answer.seen is not None]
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
