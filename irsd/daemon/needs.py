"""Whether the last decision and the pattern are still for what is needed now. No I/O.

A change of needs moves this machine from CURRENT to DECISION_BEHIND. A new decision moves it back.
Under a hold, that decision describes the held pattern. So when the hold ends, the state is
PATTERN_BEHIND, until a pattern has been chosen for the new needs too.
"""

from enum import Enum, auto
from typing import Literal, NamedTuple, TypeAlias

from irsd.daemon.demand import Demand
from irsd.wire.devices import Defaults

Cause: TypeAlias = Literal["demand", "reload", "devices"]


class Needs(NamedTuple):
    """All that a decision follows from, besides the channel."""

    demand: Demand
    defaults: Defaults  # the config's cell and devices
    objective: str
    missing: frozenset[int]  # the places of the devices that the radio does not hear


class Lag(Enum):
    CURRENT = auto()
    DECISION_BEHIND = auto()
    PATTERN_BEHIND = auto()


class NeedsMet:
    """The needs that the last decision was made for, and those that the pattern was chosen for."""

    def __init__(self) -> None:
        self._by_decision: Needs | None = None
        self._by_pattern: Needs | None = None
        self._cuts_device_off = False  # the pattern does, though it is for the present needs

    @property
    def has_chosen_pattern(self) -> bool:
        return self._by_pattern is not None

    def decision_published(self, needs: Needs) -> None:
        self._by_decision = needs

    def pattern_chosen(self, needs: Needs, cuts_device_off: bool = False) -> None:
        self._by_pattern = needs
        self._cuts_device_off = cuts_device_off

    def cause_to_decide(self, needs: Needs, may_move: bool) -> Cause | None:
        """Return what has changed, if a new decision is due. A held surface may not move."""
        match self._lag(needs, may_move):
            case Lag.DECISION_BEHIND:
                return _what_changed(self._by_decision, needs)
            case Lag.PATTERN_BEHIND:
                return _what_changed(self._by_pattern, needs)
            case Lag.CURRENT:
                return "demand" if may_move and self._cuts_device_off else None

    def _lag(self, needs: Needs, may_move: bool) -> Lag:
        if self._by_decision != needs:
            return Lag.DECISION_BEHIND
        if may_move and self._by_pattern != needs:
            return Lag.PATTERN_BEHIND
        return Lag.CURRENT


def _what_changed(met: Needs | None, needs: Needs) -> Cause | None:
    if met is None:
        # Nothing was ever chosen, as when all came under a hold. Only a demand asks for a change.
        return None if needs.demand == Demand() else "demand"
    if met.demand != needs.demand:
        return "demand"
    return "reload" if met.missing == needs.missing else "devices"
