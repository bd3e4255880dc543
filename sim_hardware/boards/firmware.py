"""What each kind of board does with the bytes that reach it. No I/O, and no time."""

import re
import zlib
from abc import ABC, abstractmethod

from drivers import Geometry, packing
from drivers import irsp_codec as irsp
from drivers.irsp_codec import Command, Frame, FrameDecoder, Status
from drivers.text_codec import Dialect, LineSplitter, Template
from irsd.config import PanelConfig
from irsd.errors import BadInput


class Firmware(ABC):
    """`words` is the latched pattern, in wire order."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.latches = 0
        self.boot()

    def boot(self) -> bytes:
        """Start afresh, and return what the board then says."""
        self.words = bytes(self.geometry.elements)
        self.wants_reset = False
        return b""

    @abstractmethod
    def feed(self, data: bytes) -> bytes:
        """Return the replies to these bytes."""

    def _latch(self, words: bytes) -> None:
        self.words = words
        self.latches += 1


class OpenSourceRisFirmware(Firmware):
    """Firmware 1.1, from its description, and with none of the driver's code."""

    BUFFER = 128
    BANNER = (
        b"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.:  12\n"
        b"Row count: 16\nColumn count: 16\n\n#READY!\n"
    )

    def boot(self) -> bytes:
        super().boot()
        self._command: str | None = None
        return self.BANNER

    def feed(self, data: bytes) -> bytes:
        return b"".join(self._take(chr(byte)) for byte in data)

    def _take(self, char: str) -> bytes:
        command, self._command = self._command, None
        if command is None:
            self._command = char if char in "!?" else None
        elif char == "\n":
            return self._execute(command.lower())
        elif char.isascii() and (char.isalnum() or char in "-=") and len(command) < self.BUFFER:
            self._command = command + char
        return b""

    def _execute(self, command: str) -> bytes:
        if re.fullmatch("!0x[0-9a-f]{64}", command):
            self._latch(bytes(map(int, f"{int(command[3:], 16):0256b}")))
            return b"#OK\n"
        if command == "?pattern":
            return b"#0X%064X\n" % int("".join(map(str, self.words)), 2)
        self.wants_reset = command == "!reset"
        return {"?vext": b"#09.14 V\n", "?serialno": b"#SerNo:  12\n"}.get(command, b"")


class IrspFirmware(Firmware):
    NAME = b"irsd-sim"

    def boot(self) -> bytes:
        self._decoder = FrameDecoder()
        self._staged = bytearray(packing.byte_length(self.geometry.elements, self.geometry.bits))
        self._flags = irsp.FLAG_RESET
        return super().boot()

    def feed(self, data: bytes) -> bytes:
        replies = b""
        for frame in self._decoder.feed(data):
            flags = self._flags
            if not frame.kind & irsp.REPLY and (answer := self._execute(frame)) is not None:
                payload = bytes([answer[0], flags]) + answer[1]
                replies += Frame(frame.kind | irsp.REPLY, frame.seq, payload).encode()
        return replies

    def _execute(self, frame: Frame) -> tuple[Status, bytes] | None:
        geometry, payload = self.geometry, frame.payload
        match frame.kind:
            case Command.HELLO:
                self._flags = 0
                sizes = (geometry.rows, geometry.cols, geometry.bits, irsp.MAX_CHUNK)
                return Status.OK, irsp.HELLO_REPLY.pack(irsp.VERSION, *sizes) + self.NAME
            case Command.STAGE:
                self._stage(payload)
                return None
            case Command.LATCH:
                if not self._stage(payload[irsp.CRC.size :]):
                    return Status.BAD_ARGUMENT, b""
                if irsp.CRC.pack(zlib.crc32(self._staged)) != payload[: irsp.CRC.size]:
                    return Status.PATTERN_INCOMPLETE, b""
                self._latch(
                    packing.from_bytes(bytes(self._staged), geometry.elements, geometry.bits)
                )
                return Status.OK, b""
            case Command.STATUS:
                return Status.OK, irsp.CRC.pack(zlib.crc32(self._packed()))
            case Command.READ:
                if len(payload) == irsp.READ_REQUEST.size:
                    at, length = irsp.READ_REQUEST.unpack(payload)
                    if length <= irsp.MAX_CHUNK and at + length <= len(self._staged):
                        return Status.OK, self._packed()[at : at + length]
                return Status.BAD_ARGUMENT, b""
        return Status.UNKNOWN_COMMAND, b""

    def _packed(self) -> bytes:
        return packing.to_bytes(self.words, self.geometry.bits)

    def _stage(self, payload: bytes) -> bool:
        at, data = int.from_bytes(payload[:2], "little"), payload[2:]
        fits = len(payload) >= 2 and at + len(data) <= len(self._staged)
        if fits:
            self._staged[at : at + len(data)] = data
        return fits


class TextFirmware(Firmware):
    """Speaks whatever dialect the config describes, and ends its lines as an Arduino does."""

    def __init__(self, geometry: Geometry, dialect: Dialect) -> None:
        self._dialect = dialect
        self._command = Template("command", dialect.command, dialect.separator, geometry)
        reply = dialect.read_reply or f"{{{self._command.field}}}"
        self._reply = Template("read_reply", reply, dialect.separator, geometry)
        super().__init__(geometry)

    def boot(self) -> bytes:
        super().boot()
        self._splitter = LineSplitter(len(self._command.render(self.words)) + 256)
        return b"" if self._dialect.banner is None else self._line(self._dialect.banner.encode())

    def feed(self, data: bytes) -> bytes:
        return b"".join(map(self._execute, self._splitter.feed(data)))

    def _execute(self, line: str) -> bytes:
        if (words := self._command.parse(line)) is not None:
            self._latch(words)
            return self._line(self._dialect.ack.encode())
        if line == (self._dialect.read_command or "").strip():
            return self._line(self._reply.render(self.words))
        return b""

    @staticmethod
    def _line(text: bytes) -> bytes:
        return text.strip() + b"\r\n"


def firmware_for(panel: PanelConfig) -> Firmware:
    geometry = panel.shape
    match panel.driver:
        case "open-source-ris":
            return OpenSourceRisFirmware(geometry)
        case "irsp":
            return IrspFirmware(geometry)
        case "text":
            return TextFirmware(geometry, panel.options)
    raise BadInput(f"there is no emulated board for driver {panel.driver!r}")
