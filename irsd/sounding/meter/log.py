"""Measures patterns through a known meter: with its wait, and with enough readings of each."""

from irsd.model.values import Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.record import Entry, Record
from irsd.sounding.probing import Observation, Probe, Probing

# A probe is held until its undone reading is this good. Tuned.
GOOD_ERROR_DB = 1.5
# But the budget must last for so many probes, which a search needs.
FEWEST_PROBES = 64
# Where the budget is no limit, it is held for at most so many readings. Tuned.
LONGEST_HOLD = 6


class Log:
    """A record, the meter through which it is read, and the count of readings against a budget."""

    def __init__(self, meter: Meter, budget: int, record: Record | None = None) -> None:
        self.meter = meter
        self.record = record or Record()
        self.extra_readings = 0  # that the meter has taken beyond the budget
        self.may_overrun = False  # if so, only the first reading of each probe counts
        self._budget = budget

    @property
    def asked(self) -> int:
        """The readings so far that count toward the budget."""
        return len(self.record.raw) - self.extra_readings

    @property
    def entries(self) -> list[Entry]:
        """The patterns of which the meter has shown all readings."""
        return self.record.entries(self.meter)

    @property
    def entries_so_far(self) -> list[Entry]:
        """The patterns of which it has shown any."""
        return self.record.entries(self.meter, whole=False)

    @property
    def hold(self) -> int:
        """The readings that each probe gets. Undoing an average amplifies the noise of one."""
        good_error_db = max(GOOD_ERROR_DB, self.meter.noise_db)
        longest = LONGEST_HOLD if self.may_overrun else self._budget // FEWEST_PROBES
        hold = 1
        while hold < longest and self.meter.error_db(hold) > good_error_db:
            hold += 1
        return hold

    def reading_error_db(self) -> float:
        """Return the noise of one undone reading: the meter's, unless repeats show more.

        A radio whose device has gone reads its own noise, which scatters more than a signal does.
        """
        return max(self.meter.error_db(), self.record.repeat_scatter_db(self.meter))

    def probe(self, states: Ints, most: int) -> Probing[None]:
        """Measure a pattern with up to so many readings. A late meter shows it in later ones."""
        if self.may_overrun:
            yield from self._take(states, self.hold)
            self.extra_readings += self.hold - 1
        else:
            yield from self._take(states, min(self.hold, most))

    def hold_for(self, states: Ints, count: int) -> Probing[range]:
        """Wait out the meter's lag, and return the places in the record of so many readings."""
        yield from self._take(states, self.meter.delay_readings + count)
        end = len(self.record.raw)
        return range(end - count, end)

    def flush(self) -> Probing[None]:
        """Take the readings that a late meter still owes."""
        if self.record.raw:
            states, _ = self.record.raw[-1]
            yield from self.hold_for(states, 0)

    def read(self, states: Ints) -> Probing[Observation | None]:
        """Measure a pattern, and wait for the answer."""
        places = yield from self.hold_for(states, self.hold)
        readings = self.record.shown(places, self.meter)
        return self.meter.merged(readings) if readings else None

    def _take(self, states: Ints, readings: int) -> Probing[None]:
        for _ in range(readings):
            yield from self.record.take(Probe(states), self.meter.delay_s)
