"""Wi-Fi cards that report CSI: an ESP32 on a serial port, and Nexmon over UDP."""

import contextlib
import logging
import socket

from drivers import Line, PortError
from drivers.text_codec import LineSplitter
from irsd.config.radios import Esp32Radio, NexmonRadio
from irsd.radios import csi
from irsd.radios.instrument import Measured, NoReading, Stream, power_of
from irsd.wire.addresses import split_host

log = logging.getLogger(__name__)

MAX_SENDERS = 8
UNSCALED_DB = -110.0  # brings a chip's own units near to dBm


class _Wifi(Stream[csi.Packet]):
    def __init__(self, config: Esp32Radio | NexmonRadio) -> None:
        super().__init__(config.timeout_s)
        self._sender = config.sender and config.sender.lower()
        self._heard: list[str] = []
        self._subcarriers: int | None = None
        self._warned = False

    def _of_sender(self, packets: list[csi.Packet | None]) -> list[csi.Packet]:
        for packet in filter(None, packets):
            if packet.sender not in self._heard and len(self._heard) < MAX_SENDERS:
                self._heard.append(packet.sender)
        return [packet for packet in packets if packet and self._sender in (None, packet.sender)]

    def _measure(self) -> Measured:
        try:
            self._next("no CSI came")  # it may have been in the air before the latch
            while self._subcarriers not in (None, len((packet := self._next("no CSI came")).gains)):
                pass
        except NoReading as error:
            self._subcarriers = None
            heard = f" from {self._sender}, but from {', '.join(self._heard)}"
            raise NoReading(f"{error}{heard if self._sender and self._heard else ''}") from None
        if self._sender is None and len(self._heard) > 1:
            raise NoReading(
                f'it hears {", ".join(self._heard)}: choose one, as sender = "{self._heard[0]}"'
            )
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


class Esp32(_Wifi):
    def __init__(self, config: Esp32Radio) -> None:
        super().__init__(config)
        # DTR and RTS would hold some boards in reset.
        self._line, self._splitter = (
            Line(config.port, config.baud, dtr=False, rts=False),
            LineSplitter(),
        )

    def _connect(self, cleanup: contextlib.ExitStack) -> None:
        try:
            self._line.open()
        except PortError as error:
            raise NoReading(str(error)) from error
        cleanup.callback(self._line.close)
        self._splitter.clear()

    def _receive(self) -> list[csi.Packet]:
        return self._of_sender(
            list(map(csi.parse_esp32, self._splitter.feed(self._line.receive())))
        )


class Nexmon(_Wifi):
    def __init__(self, config: NexmonRadio) -> None:
        super().__init__(config)
        csi.require_csiread()
        self._config = config

    def _connect(self, cleanup: contextlib.ExitStack) -> None:
        host, port = split_host(self._config.listen)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = cleanup.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        self._socket.settimeout(0.05)
        try:
            self._socket.bind((host, port))
        except OSError as error:
            raise NoReading(f"cannot listen: {error.strerror}") from error

    def _receive(self) -> list[csi.Packet]:
        try:
            packet = csi.parse_nexmon(self._socket.recv(4096), self._config.chip)
        except TimeoutError:
            return []
        return self._of_sender([packet if packet and packet.core == self._config.core else None])
