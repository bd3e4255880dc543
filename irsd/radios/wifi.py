"""Wi-Fi cards that report channel state (CSI): an ESP32 on a serial port, and Nexmon over UDP."""

import logging
import socket
from abc import abstractmethod
from collections import Counter, deque
from typing import TypeVar

from irsd.config.radios import Esp32Radio, NexmonRadio
from irsd.radios import csi
from irsd.radios.framing import Framed, Lines, Report
from irsd.radios.instrument import Measurement, NoReading, NothingFits, excerpt, mean_power_db
from irsd.radios.listening import Listener, ListeningInstrument, Source
from irsd.radios.sources import Chunk, SerialPort, Socket
from irsd.wire.addresses import is_loopback, split_host
from irsd_drivers import Line

log = logging.getLogger(__name__)

T = TypeVar("T")

# The senders of so many packets are remembered.
RECENT_PACKETS = 24
# A sender with so many of those is a regular one. One that passes by has fewer.
REGULAR_PACKETS = 6
# A regular sender is chosen once it has more than this share of them.
CHOSEN_SHARE = 0.75
# Brings a chip's own units near to dBm, for packets that have no RSSI.
UNSCALED_DB = -110.0


class _Wifi(ListeningInstrument[T]):
    """Reads the CSI of one sender's next packet, at the power of its RSSI.

    `if_silent` is the likely cause, if any is known, should nothing come at all.
    """

    def __init__(
        self,
        config: Esp32Radio | NexmonRadio,
        source: Source[T],
        if_silent: csi.BadPacket | None = None,
    ) -> None:
        super().__init__(Listener(source))
        self._timeout_s = config.timeout_s
        self._wait_s = config.wait_s
        self._if_silent = if_silent
        self._chooses_sender = config.sender is None
        self._sender = None if config.sender is None else config.sender.lower()
        self._recent_senders: deque[str] = deque(maxlen=RECENT_PACKETS)
        self._subcarriers: int | None = None  # of the last reading, which the next must match
        self._has_warned_of_rssi = False

    @abstractmethod
    def _parse(self, item: T) -> csi.Packet:
        """Return the packet in an item, or raise a BadPacket that quotes the item."""

    def read(self) -> Measurement:
        senders: set[str] = set()
        best_error: csi.BadPacket | None = None
        wanted_packets = 0
        with self._listener.watch(self._timeout_s + self._wait_s) as watch:
            while items := watch.next(after=watch.since + self._wait_s):
                for item in items:
                    try:
                        packet = self._parse(item)
                    except csi.BadPacket as error:
                        if best_error is None or _helpfulness(error) >= _helpfulness(best_error):
                            best_error = error
                        continue
                    senders.add(packet.sender)
                    if self._chooses_sender:
                        self._choose_sender(packet.sender)
                    if packet.sender != self._sender:
                        continue
                    wanted_packets += 1
                    # The first may have been in the air before the pattern changed.
                    if wanted_packets > 1 and self._subcarriers in (None, len(packet.gains)):
                        return self._measurement(packet)
        self._subcarriers = None  # the channel's width may have changed
        raise self._why_no_reading(senders, best_error)

    def _choose_sender(self, latest_sender: str) -> None:
        """Count a packet, and settle for good on the only regular sender once there is one."""
        self._recent_senders.append(latest_sender)
        counts = Counter(self._recent_senders)
        regular = sorted(sender for sender in counts if counts[sender] >= REGULAR_PACKETS)
        if len(regular) > 1:
            ways = [f'sender = "{sender}"' for sender in regular]
            raise NothingFits("it hears several senders. To choose one", *ways)
        if self._sender is not None or not regular:
            return
        if counts[regular[0]] > CHOSEN_SHARE * len(self._recent_senders):
            self._sender = regular[0]

    def _measurement(self, packet: csi.Packet) -> Measurement:
        self._subcarriers = len(packet.gains)
        if packet.rssi_dbm is not None:
            return Measurement(packet.rssi_dbm, packet.gains)
        if not self._has_warned_of_rssi:
            self._has_warned_of_rssi = True
            log.warning(
                "these packets have no RSSI, so their level is in no unit, and gain control "
                "hides its changes"
            )
        return Measurement(mean_power_db(packet.gains) + UNSCALED_DB, packet.gains)

    def _why_no_reading(self, senders: set[str], error: csi.BadPacket | None) -> NoReading:
        cause = f"no CSI came within timeout_s = {self._timeout_s:g}"
        if senders:
            if self._sender is None or self._sender in senders:
                return NothingFits(
                    f"too few packets of one sender and width came within {self._timeout_s:g} s"
                )
            others = ", ".join(sorted(senders)[:8])
            return NothingFits(f"{cause} from {self._sender}, but from {others}")
        if error is not None:
            return NothingFits(f"{cause}: {error.problem}", *error.ways)
        if self._if_silent is not None:
            cause = f"{cause}: {self._if_silent.problem}"
            return self._silence_error(cause, *self._if_silent.ways)
        return self._silence_error(cause)


def _helpfulness(error: csi.BadPacket) -> tuple[bool, bool]:
    """Rank an error with a way out first, and then one that quotes a line of CSI."""
    return bool(error.ways), "DATA," in error.problem


class Esp32(_Wifi[Report]):
    """An ESP32 that prints a `CSI_DATA` line for each packet."""

    def __init__(self, config: Esp32Radio) -> None:
        # DTR and RTS would hold some boards in reset.
        port = SerialPort(Line(config.port, config.baud, dtr=False, rts=False))
        super().__init__(config, Framed(port, Lines()))
        self._configured_bits = config.csi_bits

    def open(self) -> None:
        # Unless it is configured, the first line that shows it settles it for this connection.
        self._bits: int | None = self._configured_bits
        super().open()

    def _parse(self, item: Report) -> csi.Packet:
        line = str(item.items[0])
        try:
            packet = csi.parse_esp32(line, self._bits)
        except csi.BadPacket as error:
            fields = line.partition("[")[0].count(",") + 1
            said = f"It said {excerpt(line)}, in {fields} fields"
            raise csi.BadPacket(f"{error.problem}. {said}", *error.ways) from error
        if self._bits is None:
            self._bits = packet.bits
        return packet


class Nexmon(_Wifi[Chunk]):
    """A Broadcom card whose Nexmon firmware broadcasts a UDP datagram for each packet."""

    def __init__(self, config: NexmonRadio) -> None:
        host, port = split_host(config.listen)
        if_silent = None
        if is_loopback(host):
            if_silent = csi.BadPacket(
                "Nexmon broadcasts, which loopback does not hear", f'listen = "0.0.0.0:{port}"'
            )
        source = Socket(config.listen, socket.SOCK_DGRAM, config.timeout_s, listens=True)
        super().__init__(config, source, if_silent)
        self._config = config

    def _parse(self, item: Chunk) -> csi.Packet:
        try:
            packet = csi.parse_nexmon(item.data, self._config.chip)
        except csi.BadPacket as error:
            said = f"It sent {len(item.data)} bytes, from {item.data[:24]!a}"
            raise csi.BadPacket(f"{error.problem}. {said}", *error.ways) from error
        if packet.core != self._config.core:
            raise csi.BadPacket("a packet is of another core", f"core = {packet.core}")
        return packet
