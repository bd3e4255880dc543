"""Picks the round and the tracker that suit a plan, and lets the tracker take over from a round."""

from typing import NamedTuple

from irsd.model.codebook import Codebook
from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Chooser, FloorOf, Probing
from irsd.sounding.rounds.attachment import keeping_attached
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.rounds.round import Round
from irsd.sounding.rounds.verdict import NoDevice
from irsd.sounding.stored.follower import AmongStored
from irsd.sounding.stored.round import StoredRound
from irsd.sounding.tracking.follower import Patterns
from irsd.sounding.tracking.free import FreePatterns
from irsd.sounding.tracking.tracker import Report, Tracker

# A round that gives no fit does not vouch for more noise than this, which may be a walker's fading.
QUIET_DB = 1.0


class Caught(NamedTuple):
    """The end of a round that the tracker has taken over."""

    report: Report  # the tracker's last decision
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
    return Tracker(patterns, plan.resting, objective)


class _TakenOver(Exception):
    """Ends a round, wherever it has got to, for the tracker."""

    def __init__(self, caught: Caught) -> None:
        self.caught = caught


def sound(
    current: Round, tracker: Tracker | None, served: Ints, known: Meter | None, is_fresh: bool
) -> Probing[Outcome | Caught]:
    """Run a round, which waits for any device that falls silent. `served` is the pattern before.

    No fit holds on a device that moves, so a tracker then takes over. It tries at once if it
    follows a walker, unless the round `is_fresh`. It also tries if the meter does not pass, if the
    round sees motion, and if it fails. `known` is the meter from before the round.
    """
    if tracker is None:
        return keeping_attached(current.run(), current, served)

    def catch() -> Probing[Caught | None]:
        if current.has_nulls:  # which the tracker cannot make
            return None
        meter = meter_after(current, known, has_failed=True)
        report = yield from tracker.catch(served, meter or Meter())
        return None if report is None else Caught(report)

    def take_over(is_moving: bool) -> Probing[None]:
        """End the round if the tracker finds a device that is known to move, or sees it walk."""
        caught = yield from catch()
        if caught is not None and (is_moving or tracker.walks):
            raise _TakenOver(caught)
        current.log.record.interrupt()

    def round_or_tracker() -> Probing[Outcome | Caught]:
        current.let_tracker_try = take_over
        try:
            if tracker.walks and not is_fresh:
                yield from take_over(is_moving=False)
            return (yield from current.run())
        except _TakenOver as taken:
            return taken.caught
        except NoDevice as failure:
            caught = yield from catch()
            if caught is None:
                raise
            return caught if tracker.walks else caught._replace(failure=failure)

    return keeping_attached(round_or_tracker(), current, served)


def meter_after(current: Round, known: Meter | None, has_failed: bool) -> Meter | None:
    """Return the meter to go on with after a round: the round's, or the one `known` before it.

    A round that `has_failed` to give a fit vouches only for a flaw or for a quiet meter.
    """
    if not has_failed and not current.saw_motion:
        return current.meter
    if current.learnt is None or not current.learnt.is_shown:
        return known
    meter = current.learnt.meter
    return meter if meter.is_flawed or meter.noise_db < QUIET_DB else known
