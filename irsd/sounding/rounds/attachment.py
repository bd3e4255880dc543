"""Gets a phone back that has dropped during a round, so that the round can carry on.

A probe may put a phone in a null. After some tenths of a second there, the phone gives up its link.
It attaches again only if the pattern then lets it.
"""

import itertools
import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from irsd.model.values import Ints
from irsd.sounding.meter.record import Entry
from irsd.sounding.probing import Answer, Probe, Probing, ProbingFailed, Silence
from irsd.sounding.rounds.round import Round

T = TypeVar("T")

# A device that stays silent for this long is given up. A phone whose attempt has failed waits 10 s
# before its next (T3411 in TS 24.301).
WAIT_S = 15.0
# And so are devices that go on dropping in turn for this long.
LONGEST_WAIT_S = 60.0
# With several silent, each has its pattern for this long in turn.
TURN_S = 3.0
# A phone is back once it has been heard for this long, since its first attempt may be rejected.
BACK_FOR_S = 1.0
# Patterns within this of a device's best are as good for it, so the other devices decide.
AS_GOOD_DB = 3.0
# Among fewer probes, even the best may be too weak to attach under.
ENOUGH_ENTRIES = 8
# Between readings, so that a quick radio does not keep the daemon busy.
PAUSE_S = 0.05


class StaysSilent(ProbingFailed):
    """A device has not come back. `best` is the best pattern that was measured for it, if any."""

    def __init__(self, best: Ints | None) -> None:
        super().__init__("a device has fallen silent, and has not come back")
        self.best = best


def keeping_attached(probing: Probing[T], current: Round, served: Ints) -> Probing[T]:
    """Pass on the requests of a round's probing, and wait whenever a device falls silent.

    The round sees only that one reading was lost. `served` is the pattern from before it.
    """
    reply: object = None
    while True:
        try:
            request = probing.send(reply)
        except StopIteration as finished:
            result: T = finished.value
            return result
        reply = yield request
        if isinstance(reply, Answer) and reply.silence is not None:
            yield from _wait_for_return(reply.silence, current, served)


def _wait_for_return(first: Silence, current: Round, served: Ints) -> Probing[None]:
    """Serve the silent devices until all are back, or raise StaysSilent."""
    entries = current.log.entries
    # A device that was not there to begin with keeps no others waiting.
    if not entries and len(first.devices) < first.size:
        raise StaysSilent(None)

    silent = first.devices
    served_at_s: dict[int, float] = {}  # when each silent device last got its turn
    now_s = first.time_s
    gives_up_at_s = now_s + WAIT_S
    for turn in itertools.count():
        device = min(silent, key=lambda each: served_at_s.get(each, -math.inf))
        best = _best_pattern(device, entries) if entries else None
        if now_s > gives_up_at_s:
            raise StaysSilent(best)
        states = served if best is None else best
        if device in served_at_s and len(entries) < ENOUGH_ENTRIES:
            states = current.random_pattern(turn)
        served_at_s[device] = now_s

        silence = yield from _serve_turn(device, states, now_s, current)
        if silence is None:
            return
        now_s = silence.time_s
        if not entries and len(silence.devices) < silence.size:
            raise StaysSilent(None)
        if silence.devices != silent:
            gives_up_at_s = min(now_s + WAIT_S, first.time_s + LONGEST_WAIT_S)
        silent = silence.devices


def _serve_turn(device: int, states: Ints, now_s: float, current: Round) -> Probing[Silence | None]:
    """Hold a pattern until a device is back or its turn is over. Return who is then silent."""
    ends_at_s = now_s + TURN_S
    back_at_s = math.inf  # when all will have been heard for long enough
    while now_s < back_at_s:
        answer: Answer = yield Probe(states, pause_s=PAUSE_S)
        heard = answer.silence or answer.seen
        if heard is None:
            continue
        current.waited_s += heard.time_s - now_s
        now_s = heard.time_s
        if answer.silence is None:
            back_at_s = min(back_at_s, now_s + BACK_FOR_S)
        elif now_s > ends_at_s or device not in answer.silence.devices:
            return answer.silence
        else:
            back_at_s = math.inf
    return None


def _best_pattern(device: int, entries: Sequence[Entry]) -> Ints:
    """Return a pattern that measured about the best for a device, and well for the weakest."""
    power_dbm = np.array([seen.power_dbm for _, seen in entries])  # [T, K]
    is_good = power_dbm[:, device] >= power_dbm[:, device].max() - AS_GOOD_DB
    best = np.where(is_good, power_dbm.min(axis=1), -np.inf).argmax()
    states, _ = entries[int(best)]
    return states
