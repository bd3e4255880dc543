"""What a round ends with."""

from collections.abc import Sequence
from dataclasses import dataclass

from irsd.model.channel import Channel
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.record import Entry
from irsd.sounding.result import Fit
from irsd.sounding.rounds.comparison import Measured

AS_GOOD_DB = 1.0


@dataclass(frozen=True)
class Outcome:
    """`channel` is the fit's, by element.

    Among stored patterns there is no fit, and an old pattern that is none of them is not measured.
    """

    fit: Fit | None
    channel: Channel
    old: Measured | None
    new: Measured
    improved: bool
    meter: Meter
    others: Sequence[Entry] = ()  # stored patterns that were read

    @property
    def winner(self) -> Measured:
        return self.new if self.improved or self.old is None else self.old

    @property
    def measured(self) -> list[Entry]:
        """Patterns with their readings, the winner first."""
        compared = [self.winner, self.old if self.improved else self.new]
        found: dict[bytes, Entry] = {}
        for states, seen in [*((own.states, own.mean) for own in compared if own), *self.others]:
            found.setdefault(states.tobytes(), (states, seen))
        return list(found.values())

    @property
    def fit_holds(self) -> bool:
        """Whether the fit's pattern won, or measured about as high."""
        return self.improved or bool(
            (self.new.power_dbm > self.winner.power_dbm - AS_GOOD_DB).all()
        )
