"""Picks the round and the tracker that suit a plan, and lets the tracker take over from a round."""

from typing import NamedTuple

from irsd.model.codebook import Codebook
from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Answer, Chooser, FloorOf, Probe, Probing
from irsd.sounding.rounds.attachment import keeping_attached
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.rounds.round import Round
from irsd.sounding.rounds.verdict import NoDevice
from irsd.sounding.stored.follower import AmongStored
from irsd.sounding.stored.round import StoredRound
from irsd.sounding.tracking.follower import Patterns
from irsd.sounding.tracking.free import FreePatterns
from irsd.sounding.tracking.tracker import Report, Tracker


class Caught(NamedTuple):
    """The end of a round that the tracker has taken over."""

    report: Report  # the tracker's last decision
    meter: Meter  # through which the tracker reads
    # Why the round failed, if the tracker has found a device that it has not seen walk.
    failure: NoDevice | None = None


def round_for(plan: Plan) -> type[Round]:
    """Return the kind of round for a plan: with any pattern, or among stored ones."""
    return Round if plan.stored is None else StoredRound


def new_tracker(
    plan: Plan,
    codebook: Codebook,
    choose: Chooser,
    seed: int,
    objective: str,
    floor_of: FloorOf = lambda *_: None,
) -> Tracker:
    """Return a tracker for a plan, which knows no device yet."""
    patterns: Patterns
    if plan.stored is None:
        patterns = FreePatterns(plan, codebook, choose, seed, objective, floor_of)
    else:
        patterns = AmongStored(plan, codebook, seed, objective)
    return Tracker(patterns, plan.resting, plan.mode, objective)


def sound(
    current: Round, tracker: Tracker | None, served: Ints, known: Meter | None
) -> Probing[Outcome | Caught]:
    """Run a round, which waits for any device that falls silent. `served` is the pattern before."""
    return keeping_attached(_round_or_tracker(current, tracker, served, known), current, served)


def _round_or_tracker(
    current: Round, tracker: Tracker | None, served: Ints, known: Meter | None
) -> Probing[Outcome | Caught]:
    """Run a round. No fit holds on a device that moves, so the tracker then takes over.

    The tracker tries at once if it follows a walker, at each new sign of motion in the round,
    and when the round has failed. `known` is the meter from before the round.
    """
    if tracker is None:
        return (yield from current.run())
    meter = known or Meter()

    def hand_over(failure: NoDevice | None = None) -> Probing[Caught | None]:
        """Let the tracker try. It takes a walker, or after a failure any device that it finds."""
        if current.has_nulls:  # which the tracker cannot make
            return None
        report = yield from tracker.catch(served, meter)
        if report is None:
            return None
        if tracker.walks:
            return Caught(report, meter)
        if failure is not None:
            return Caught(report, meter, failure)
        return None

    if tracker.walks and not current.is_fresh:
        caught = yield from hand_over()
        if caught is not None:
            return caught

    # Pass the round's requests on one by one, to look for signs of motion before each probe.
    probing = current.run()
    tried_signs: set[str] = set()
    reply: object = None
    while True:
        try:
            request = probing.send(reply)
        except StopIteration as finished:
            outcome: Outcome = finished.value
            return outcome
        except NoDevice as failure:
            caught = yield from hand_over(failure)
            if caught is None:
                raise
            return caught

        if isinstance(request, Probe) and current.signs_of_motion - tried_signs:
            caught = yield from hand_over()
            if caught is not None:
                return caught
            tried_signs |= current.signs_of_motion
            # A late meter would still show the tracker's probes, so this reading counts as lost.
            reply = Answer(None)
        else:
            reply = yield request


def meter_to_keep(known: Meter | None, current: Round, has_failed: bool) -> Meter | None:
    """Return the meter to go on with after a round: the round's, or the one `known` before it.

    A round that failed may have taken a device's moves for a flaw of the meter.
    """
    if has_failed and (known is not None or current.log.is_guessing):
        return known
    return current.meter
