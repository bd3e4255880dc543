"""Rounds and the tracker, with free patterns or among stored ones, and how they work together."""

from typing import NamedTuple

from irsd.model.codebook import Codebook
from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Answer, Chooser, Probe, Probing
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.rounds.round import Round
from irsd.sounding.rounds.verdict import NoDevice
from irsd.sounding.stored.follower import AmongStored
from irsd.sounding.stored.round import StoredRound
from irsd.sounding.tracking.follower import Patterns
from irsd.sounding.tracking.free import FreePatterns
from irsd.sounding.tracking.tracker import Report, Tracker


class Caught(NamedTuple):
    """A round's end on a device that moves: the tracker follows it, through that meter.

    `failure` is the round's, if the tracker has found a device that it has not seen walk.
    """

    report: Report
    meter: Meter
    failure: NoDevice | None = None


def round_for(plan: Plan) -> type[Round]:
    return Round if plan.stored is None else StoredRound


def new_tracker(
    plan: Plan, codebook: Codebook, choose: Chooser, seed: int, objective: str
) -> Tracker:
    patterns: Patterns = (
        FreePatterns(plan, codebook, choose, seed, objective)
        if plan.stored is None
        else AmongStored(plan, codebook, seed, objective)
    )
    return Tracker(patterns, plan.resting, plan.mode, objective)


def sound(
    current: Round, tracker: Tracker | None, served: Ints, known: Meter | None
) -> Probing[Outcome | Caught]:
    """Run a round. No fit holds on a device that moves, so the tracker then takes it over.

    The tracker tries at once if it follows a walker, at each new sign of motion in the round,
    and when the round has failed. `known` is the meter from before the round.
    """
    if tracker is None:
        return (yield from current.run())
    probing, meter, signs = current.run(), known or Meter(), set[str]()

    def catch(failure: NoDevice | None = None) -> Probing[Caught | None]:
        report = None if current.has_nulls else (yield from tracker.catch(served, meter))
        if report is None or not (tracker.walks or failure):
            return None
        return Caught(report, meter, None if tracker.walks else failure)

    if tracker.walks and not current.is_fresh and (caught := (yield from catch())):
        return caught
    reply: object = None
    try:
        while True:
            request = probing.send(reply)
            if not isinstance(request, Probe) or current.signs_of_motion <= signs:
                reply = yield request
            elif caught := (yield from catch()):
                return caught
            else:  # a late meter would still show the tracker's probes, so a reading is dropped
                signs, reply = signs | current.signs_of_motion, Answer(None)
    except StopIteration as finished:
        outcome: Outcome = finished.value
        return outcome
    except NoDevice as failure:
        if caught := (yield from catch(failure)):
            return caught
        raise


def meter_to_keep(known: Meter | None, current: Round, has_failed: bool) -> Meter | None:
    """Return the meter to go on with. A failed round's may only be a guess at a device's moves."""
    return known if has_failed and (known or current.log.is_guessing) else current.meter
