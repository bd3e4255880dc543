"""What each kind of board does with the bytes that reach it. No I/O, and no time."""

import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence

from irsd.config import Config
from irsd.errors import BadInput
from irsd_drivers import Geometry, packing
from irsd_drivers import irsp_codec as irsp
from irsd_drivers.irsp_codec import Command, Frame, FrameDecoder, Status
from irsd_drivers.text_codec import MAX_LINE, Beams, Dialect, Exchange, Script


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
        if self._command is None and re.fullmatch(b"!0x[0-9A-Fa-f]{64}\n", data):
            return self._execute(data[:-1].decode().lower())  # as quickly as a real one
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
            self._latch(
                f"{int(command[3:], 16):0256b}".encode().translate(bytes.maketrans(b"01", b"\0\1"))
            )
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
    """Speaks whatever dialect the config describes, with the habits of the boards that do.

    Lines end as an Arduino's do, but an acknowledgement of one character stands alone. A board
    that answers in JSON does so at length, and sends telemetry too.
    """

    JSON_ACK, TELEMETRY = 500, 1000  # characters

    def __init__(
        self, geometry: Geometry, dialect: Dialect, beams: Beams | None = None, at_boot: bytes = b""
    ) -> None:
        self._dialect, self._script, self._at_boot = dialect, Script(dialect, geometry), at_boot
        self._steps = self._script.steps
        if beams is not None:
            self._script.know(beams)
        super().__init__(geometry)

    def boot(self) -> bytes:
        super().boot()
        self.words = self._at_boot or self.words
        self._buffer, self._at, self._found = b"", 0, list[tuple[str, bytes]]()
        return b"" if self._dialect.banner is None else self._line(self._dialect.banner.encode())

    def feed(self, data: bytes) -> bytes:
        self._buffer, replies = (self._buffer + data)[-MAX_LINE:], b""
        while (reply := self._take()) is not None:
            replies += reply
        return replies

    def _take(self) -> bytes | None:
        """Return the reply to the next whole command, or None if there is none yet."""
        template, read_command = (
            self._steps[self._at].command,
            (self._dialect.read_command or "").strip().encode(),
        )
        match = None if template.is_line else template.exact.search(self._buffer)
        if match is not None:
            self._buffer = self._buffer[match.end() :]
            return self._advance(match)
        end = re.search(b"[\r\n]", self._buffer)
        line = self._buffer[: end.start()].strip() if end else b""
        if not template.is_line and read_command and line.endswith(read_command):
            line = read_command  # after what is left of a broken command
        if end is None or ("bytes" in template.names and not (line and line == read_command)):
            return None
        is_pair = self._buffer[end.start() :].startswith(b"\r\n")
        self._buffer = self._buffer[end.end() + is_pair :]
        if line and line == read_command:
            return self._line(self._script.reply.render(self.words))
        match = template.trimmed.fullmatch(line)
        if match is None and line:
            self._at, match = 0, self._steps[0].command.trimmed.fullmatch(line)
        return b"" if match is None else self._advance(match)

    def _advance(self, match: re.Match[bytes]) -> bytes:
        exchange = self._steps[self._at]
        self._found = (self._found if self._at else []) + exchange.command.places_in(match)
        has_pattern = any(own.command.field for own in self._steps[: self._at + 1])
        words = self._script.carrier.words_of(self._found) or None if has_pattern else self.words
        self._at = 0 if words is None else (self._at + 1) % len(self._steps)
        if words is None:
            return self._line(b"ERR") if "crc32" in dict(self._found) else b""
        if self._at == 0:
            self._latch(words)
        return self._acknowledgement(exchange, words)

    def _acknowledgement(self, exchange: Exchange, words: bytes) -> bytes:
        step, text = exchange.step, exchange.ack(words)
        if exchange.echo is not None:
            return text if exchange.echo.is_raw else self._line(text)
        if step.ack_prefix and text.startswith(b"{"):
            ack = (text + b',"message":"').ljust(self.JSON_ACK - 2, b".") + b'"}\n'
            return b'{"type":"telemetry","data":"'.ljust(self.TELEMETRY - 2, b".") + b'"}\n' + ack
        return text if len(text) <= 1 else self._line(text + b" 0" * bool(step.ack_prefix))

    @staticmethod
    def _line(text: bytes) -> bytes:
        return text.strip() + b"\r\n"


class Tiles(Firmware):
    """Several boards behind one port. `words` is all of theirs, one after another."""

    def __init__(self, tiles: Sequence[Firmware]) -> None:
        self._tiles = tiles
        super().__init__(Geometry(1, sum(tile.geometry.elements for tile in tiles), 1))

    def boot(self) -> bytes:
        super().boot()
        return max(tile.boot() for tile in self._tiles)

    def feed(self, data: bytes) -> bytes:
        latches = sum(tile.latches for tile in self._tiles)
        replies = b"".join(tile.feed(data) for tile in self._tiles)
        if sum(tile.latches for tile in self._tiles) != latches:
            self._latch(b"".join(tile.words for tile in self._tiles))
        return replies


def firmware_for(config: Config, number: int) -> Firmware:
    panel, words = config.panels[number], config.beams[number]
    geometry = panel.wire_shape
    match panel.driver:
        case "open-source-ris":
            return OpenSourceRisFirmware(geometry)
        case "irsp":
            return IrspFirmware(geometry)
        case "text":
            if words is None or config.stored is None:
                return TextFirmware(geometry, panel.options)
            beams = Beams(words, config.stored.names, panel.options.first_index)
            return TextFirmware(geometry, panel.options, beams, words[0])
    raise BadInput(f"there is no emulated board for driver {panel.driver!r}")
