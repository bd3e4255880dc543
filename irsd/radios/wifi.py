"""Wi-Fi cards that report CSI: an ESP32 on a serial port, and Nexmon over UDP."""

import logging
import socket
from abc import abstractmethod
from collections import Counter, deque
from typing import TypeVar

from irsd.config.radios import Esp32Radio, NexmonRadio
from irsd.radios import csi
from irsd.radios.framing import Framed, Lines, Report
from irsd.radios.instrument import Measured, NothingFits, power_of, shown
from irsd.radios.listening import Listener, Listening, Source
from irsd.radios.sources import Chunk, Port, Socket
from irsd.wire.addresses import is_loopback, split_host
from irsd_drivers import Line

log = logging.getLogger(__name__)

T = TypeVar("T")

# A sender is regular with so many of the last packets. One that passes by is not.
RECENT_PACKETS, REGULAR_PACKETS = 24, 6
UNSCALED_DB = -110.0  # brings a chip's own units near to dBm


class _Wifi(Listening[T]):
    def __init__(
        self, config: Esp32Radio | NexmonRadio, source: Source[T], silence: csi.Misfit | None = None
    ) -> None:
        super().__init__(Listener(source))
        self._given, self._silence = config.sender and config.sender.lower(), silence
        self._timeout_s, self._wait_s = config.timeout_s, config.wait_s
        self._sender = self._given
        self._recent: deque[str] = deque(maxlen=RECENT_PACKETS)
        self._subcarriers: int | None = None
        self._warned = False

    @abstractmethod
    def _parse(self, item: T) -> csi.Packet:
        """Raises a Misfit that shows the item."""

    def read(self) -> Measured:
        misfits, heard, count = list[csi.Misfit](), set[str](), 0
        with self._listener.watch(self._timeout_s + self._wait_s) as watch:
            while items := watch.next(after=watch.since + self._wait_s):
                for item in items:
                    try:
                        packet = self._parse(item)
                    except csi.Misfit as error:
                        misfits = [max([error, *misfits], key=_tells_most)]
                        continue
                    heard.add(packet.sender)
                    count += (is_own := self._is_own(packet.sender))
                    # The first may have been in the air before the latch.
                    if is_own and count > 1 and self._subcarriers in (None, len(packet.gains)):
                        return self._measured(packet)
        self._subcarriers, cause = None, f"no CSI came within timeout_s = {self._timeout_s:g}"
        if heard and self._sender not in (None, *heard):
            cause += f" from {self._sender}, but from {', '.join(sorted(heard)[:8])}"
        elif heard:
            cause = f"too few packets of one sender and width came within {self._timeout_s:g} s"
        elif reason := next(iter(misfits), self._silence):
            raise self._nothing(f"{cause}: {reason.problem}", bool(misfits), *reason.ways)
        raise self._nothing(cause, bool(heard))

    def _is_own(self, sender: str) -> bool:
        """With no `sender` in the config, it is the only regular one, and stays that."""
        if self._given is None:
            self._recent.append(sender)
            counts = Counter(self._recent)
            regular = sorted(each for each in counts if counts[each] >= REGULAR_PACKETS)
            if len(regular) > 1:
                raise NothingFits(
                    "it hears several senders. To choose one",
                    *(f'sender = "{own}"' for own in regular),
                )
            if self._sender is None and regular and counts[regular[0]] > 0.75 * len(self._recent):
                self._sender = regular[0]
        return sender == self._sender

    def _measured(self, packet: csi.Packet) -> Measured:
        self._subcarriers = len(packet.gains)
        if packet.rssi_dbm is not None:
            return Measured(packet.rssi_dbm, packet.gains)
        if not self._warned:
            self._warned = True
            log.warning(
                "these packets have no RSSI, so their level is in no unit, and gain control "
                "hides its changes"
            )
        return Measured(power_of(packet.gains) + UNSCALED_DB, packet.gains)


def _tells_most(misfit: csi.Misfit) -> tuple[bool, bool]:
    return bool(misfit.ways), "DATA," in misfit.problem


class Esp32(_Wifi[Report]):
    def __init__(self, config: Esp32Radio) -> None:
        # DTR and RTS would hold some boards in reset.
        port = Port(Line(config.port, config.baud, dtr=False, rts=False))
        super().__init__(config, Framed(port, Lines()))
        self._given_bits = config.csi_bits

    def open(self) -> None:
        self._bits: int | None = self._given_bits
        super().open()

    def _parse(self, item: Report) -> csi.Packet:
        try:
            packet = csi.parse_esp32(line := str(item.items[0]), self._bits)
        except csi.Misfit as error:
            fields = line.partition("[")[0].count(",") + 1
            raise csi.Misfit(
                f"{error.problem}. It said {shown(line)}, in {fields} fields", *error.ways
            ) from error
        self._bits = self._bits or packet.bits
        return packet


class Nexmon(_Wifi[Chunk]):
    def __init__(self, config: NexmonRadio) -> None:
        host, port = split_host(config.listen)
        deaf = csi.Misfit(
            "Nexmon broadcasts, which loopback does not hear", f'listen = "0.0.0.0:{port}"'
        )
        source = Socket(config.listen, socket.SOCK_DGRAM, config.timeout_s, speaks=False)
        super().__init__(config, source, deaf if is_loopback(host) else None)
        self._config = config

    def _parse(self, item: Chunk) -> csi.Packet:
        try:
            packet = csi.parse_nexmon(item.data, self._config.chip)
        except csi.Misfit as error:
            said = f"It sent {len(item.data)} bytes, from {item.data[:24]!a}"
            raise csi.Misfit(f"{error.problem}. {said}", *error.ways) from error
        if packet.core != self._config.core:
            raise csi.Misfit("a packet is of another core", f"core = {packet.core}")
        return packet
