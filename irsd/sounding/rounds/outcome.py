"""The result of a sounding round that has succeeded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsd.model.channel import Channel
from irsd.model.values import Bools
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.record import Entry
from irsd.sounding.result import Fit
from irsd.sounding.rounds.comparison import Measured

# A fit still holds if its pattern lost the comparison by less than this.
AS_GOOD_DB = 1.0


@dataclass(frozen=True)
class Outcome:
    """A round's channel, and the old pattern and the new one as they were measured."""

    fit: Fit | None  # None among stored patterns
    channel: Channel  # by element, where the fit's is by group
    # None if the old pattern cuts a device off, or is not among the stored ones.
    old: Measured | None
    new: Measured
    improved: bool  # whether the new pattern has won
    meter: Meter
    others: Sequence[Entry] = ()  # the stored patterns that were read

    @property
    def winner(self) -> Measured:
        """The pattern that serves after the round."""
        if self.improved or self.old is None:
            return self.new
        return self.old

    @property
    def measured(self) -> list[Entry]:
        """Each pattern once with its reading, the winner first."""
        entries = [(self.winner.states, self.winner.mean)]
        loser = self.old if self.improved else self.new
        if loser is not None:
            entries.append((loser.states, loser.mean))
        distinct: dict[bytes, Entry] = {}
        for states, seen in [*entries, *self.others]:
            distinct.setdefault(states.tobytes(), (states, seen))
        return list(distinct.values())

    @property
    def direct_is_known(self) -> Bools:
        """Whether the readings fix each device's [K] power with no surface."""
        if self.fit is None or not self.fit_holds:
            return np.zeros(self.channel.devices, bool)
        return self.fit.direct_is_known

    @property
    def fit_holds(self) -> bool:
        """Whether the fit's pattern won, or measured about as high for every device."""
        if self.improved:
            return True
        return bool((self.new.power_dbm > self.winner.power_dbm - AS_GOOD_DB).all())
