"""Takes readings of one pattern as the radio gives them, for a sweep."""

from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.record import ATTEMPTS, Hold
from irsd.sounding.probing import Answer, Probe, Probing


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
