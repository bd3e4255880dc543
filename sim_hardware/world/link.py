"""What a cell's radio link carries for each phone, in both directions. No I/O.

With n phones sending, each gets 1/n of the band, and puts all of its power there:

    rate = table(SNR + 10 log10 n) / n

So weak phones carry more together than one does alone. The SNR is the one that the phone's rate
adaptation has caught up with. The downlink is shared in time.
"""

import bisect
import math
from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol

from irsd.model.cell import Cell
from irsd.model.values import Floats
from sim_hardware.world.adaptation import Adaptation, Quick
from sim_hardware.world.mahimahi import DeliveryTrace
from sim_hardware.world.phone import Phone

# The 15 steps of TS 38.214's table 5.2.2.1-2 in bit/s/Hz, and the SNR in dB that link-level
# simulations commonly give for each at 10% of errors.
STEP_DB = (-6.7, -4.7, -2.3, 0.2, 2.4, 4.3, 5.9, 8.1, 10.3, 11.7, 14.1, 16.3, 18.7, 21.0, 22.7)
STEP_BITS = (0.15, 0.23, 0.38, 0.6, 0.88, 1.18, 1.48, 1.91, 2.41, 2.73, 3.32, 3.9, 4.52, 5.12, 5.55)
# Under the first step a device puts its power into a narrower grant, down to a twentieth.
NARROWEST_DB = -13.0
PAYLOAD_SHARE = 12 / 14  # of a slot's symbols; the rest are pilots
# What is left of the band once it is split. On srsRAN 4G, two phones carried 8.85 of 9.32 Mbit/s.
SHARED_EFFICIENCY = 0.95
# A base station sends so much more strongly than a phone.
DOWNLINK_DB = 10.0


def table_bps(snr_db: float, cell: Cell) -> float:
    """Return what a phone carries that has the uplink to itself, once its rate has settled."""
    return cell.bandwidth_hz * min(_bits_per_hz(snr_db), cell.max_bits_per_hz or math.inf)


def _bits_per_hz(snr_db: float) -> float:
    if snr_db >= STEP_DB[0]:
        return PAYLOAD_SHARE * STEP_BITS[bisect.bisect(STEP_DB, snr_db) - 1]
    width_db = snr_db - STEP_DB[0]
    if width_db < NARROWEST_DB:
        return 0.0
    return float(PAYLOAD_SHARE * STEP_BITS[0] * 10 ** (width_db / 10))


class Slot(NamedTuple):
    """The bits that each device can send and receive in a span of time, by its index."""

    up: dict[int, float]
    down: dict[int, float]


class Link(Protocol):
    """Says what gets through. It is asked about all the time that passes, also when idle."""

    def carry(self, seconds: float, senders: Collection[int], receivers: Collection[int]) -> Slot:
        """Let that long pass, in which those devices have bytes to send, and to receive."""


class CellularLink:
    """`snr_db` returns each phone's true SNR now.

    A `trace` replaces the uplink's top rate. A phone gets the same share of that as of the top.
    """

    def __init__(
        self,
        snr_db: Callable[[], Floats],
        cell: Cell,
        adaptation: Callable[[float], Adaptation] = Quick,
        trace: DeliveryTrace | None = None,
        seed: int = 0,
    ) -> None:
        self._snr_db = snr_db
        self._cell = cell
        self._trace = trace
        self._time_s = 0.0
        self._adaptations = [adaptation(float(snr)) for snr in snr_db()]
        self._phones = [Phone(seed + number) for number in range(len(self._adaptations))]

    def carry(self, seconds: float, senders: Collection[int], receivers: Collection[int]) -> Slot:
        snr_db = self._snr_db().tolist()
        for number, phone in enumerate(self._phones):
            phone.live(seconds, snr_db[number])
        senders = [number for number in senders if self._phones[number].is_attached]
        receivers = [number for number in receivers if self._phones[number].is_attached]
        for number, adaptation in enumerate(self._adaptations):
            adaptation.live(seconds, snr_db[number], number in senders)

        air_s = self._air_time_s(seconds)
        if len(senders) > 1:
            air_s *= SHARED_EFFICIENCY
        slot = Slot({}, {})
        for number in senders:
            usable_db = self._adaptations[number].usable_db(snr_db[number])
            rate_bps = table_bps(usable_db + 10 * math.log10(len(senders)), self._cell)
            slot.up[number] = rate_bps * air_s / len(senders)
        for number in receivers:
            rate_bps = self._cell.bandwidth_hz * _bits_per_hz(snr_db[number] + DOWNLINK_DB)
            slot.down[number] = rate_bps * seconds / len(receivers)
        return slot

    def _air_time_s(self, seconds: float) -> float:
        """Return the time in which the top rate carries what the trace does in these seconds."""
        began_s = self._time_s
        self._time_s += seconds
        if self._trace is None:
            return seconds
        bits = self._trace.bits_until(self._time_s) - self._trace.bits_until(began_s)
        return bits / table_bps(math.inf, self._cell)
