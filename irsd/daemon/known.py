"""The channel that the daemon has, on which it can decide again. No I/O."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Self

from irsd.errors import BadInput
from irsd.model.channel import Channel
from irsd.model.values import Floats, Ints
from irsd.solvers.solve import Decision
from irsd.wire.inbound import Defaults, Estimate

# Solves for an estimate, with elements tied in those groups.
Solve = Callable[[Estimate, Ints | None], Decision]


@dataclass(frozen=True)
class Known:
    """An estimate, which predicts any pattern. Its devices are those of its time."""

    estimate: Estimate

    def choose(self, now: Estimate, solve: Solve) -> tuple[Ints, Decision | None]:
        """Return the best pattern for the tasks of `now`, and the solver's decision if it is so."""
        decision = solve(now, None)
        assert decision.states is not None
        return decision.states, decision

    def under(self, states: Ints) -> tuple[Channel, Floats | None]:
        """Return the channel that tells of a pattern, and its powers if those were measured."""
        return self.estimate.channel, None

    def ids(self, defaults: Defaults) -> list[str | None]:
        """Return those that a demand may name, missing ones too."""
        try:
            return (
                [own.id for own in self.estimate.given.all_devices(defaults)]
                if self.estimate.given
                else []
            )
        except BadInput:  # a reload has changed their number, and the channel is about to go
            return []

    def without(self, missing: Collection[int]) -> Self:
        """Leave out the devices at those places of a reading."""
        return self

    def again(self) -> Self:
        """Its sender has had an answer, and waits for no other."""
        return replace(self, estimate=replace(self.estimate, sender=None))
