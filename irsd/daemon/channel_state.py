"""The channel that the daemon has, on which it can decide again without the radio. No I/O."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from irsd.config import Config
from irsd.errors import BadInput
from irsd.model.channel import Channel
from irsd.model.keeping import SnrFloor
from irsd.model.values import Bools, Floats, Ints
from irsd.solvers.solve import Decision
from irsd.wire.devices import Defaults
from irsd.wire.header import Json
from irsd.wire.inbound import Estimate

# The page marks no more devices than this, and each takes time from the loop.
MAX_CASCADES = 8

# Solves for an estimate. Elements that have the same label in the second argument are tied.
Solve: TypeAlias = Callable[[Estimate, Ints | None], Decision]


class Choice(NamedTuple):
    """A pattern, and the solver's decision for it, unless a measured pattern was taken."""

    states: Ints
    decision: Decision | None


class PatternView(NamedTuple):
    """What is known of one pattern: a channel that predicts it, and any powers read under it."""

    channel: Channel
    measured_dbm: Floats | None


@dataclass(frozen=True)
class ChannelState:
    """A radio's estimate, which predicts any pattern. It has the tasks of the time that it came."""

    estimate: Estimate

    def choose(self, present: Estimate, solve: Solve) -> Choice:
        """Return the best pattern for `present`, which is this channel with the tasks of now."""
        decision = solve(present, None)
        assert decision.states is not None
        return Choice(decision.states, decision)

    def kept(self, states: Ints, present: Estimate, floor: SnrFloor, config: Config) -> Ints:
        """Return a pattern near the chosen one, under which waiting devices keep the floor."""
        if config.stored is None:
            return floor.kept(states, present.channel, present.devices, present.cell)
        options = np.vstack([states, config.stored.states]).astype(np.int64)
        for element, state in (floor.fixed or {}).items():
            options[:, element] = state
        return floor.kept_among(options, present.channel, present.devices, present.cell)

    def view_of(self, states: Ints) -> PatternView:
        return PatternView(self.estimate.channel, None)

    def knows_direct(self) -> Bools:
        """Tell for each device [K] whether its power with no surface is known within 3 dB."""
        return np.ones(self.estimate.channel.devices, bool)

    def cascades(self) -> Json:
        """Return the first devices' cascades [N] by id, at the antenna where each is strongest."""
        channel = self.estimate.channel
        found = {}
        for place, device in enumerate(self.estimate.devices[:MAX_CASCADES]):
            alone = channel.of_devices(np.arange(channel.devices) == place)
            outputs = alone.cascade.reshape(-1, channel.elements)
            cascade = outputs[np.linalg.norm(outputs, axis=1).argmax()]
            found[device.id or ""] = {"re": cascade.real.tolist(), "im": cascade.imag.tolist()}
        return found

    def device_ids(self, defaults: Defaults) -> list[str]:
        """Return the ids that a demand may name, those of missing devices too."""
        if self.estimate.given is None:
            return []
        try:
            devices = self.estimate.given.all_devices(defaults)
        except BadInput:  # a reload has changed their number, and the channel is about to go
            return []
        return [device.id or "" for device in devices]

    def without(self, missing: Collection[int]) -> Self:
        """Leave out the devices at those places of a reading. An estimate has none missing."""
        return self

    def without_sender(self) -> Self:
        """Return it for a later decision, for which the estimate's sender does not wait."""
        return replace(self, estimate=replace(self.estimate, sender=None))
