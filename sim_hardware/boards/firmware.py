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
    """A board's program: it is fed the host's bytes, latches patterns, and replies.

    `words` is the latched pattern, in wire order. `latches` counts the patterns.
    """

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

    BUFFER = 128  # characters of a command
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
        """Take one character. One that cannot be part of a command discards that command."""
        command = self._command
        self._command = None
        if command is None:
            self._command = char if char in "!?" else None
        elif char == "\n":
            return self._execute(command.lower())
        elif char.isascii() and (char.isalnum() or char in "-=") and len(command) < self.BUFFER:
            self._command = command + char
        return b""

    def _execute(self, command: str) -> bytes:
        if re.fullmatch("!0x[0-9a-f]{64}", command):
            digits = f"{int(command[3:], 16):0256b}".encode()
            self._latch(digits.translate(bytes.maketrans(b"01", b"\0\1")))
            return b"#OK\n"
        if command == "?pattern":
            return b"#0X%064X\n" % int("".join(map(str, self.words)), 2)
        self.wants_reset = command == "!reset"
        return {"?vext": b"#09.14 V\n", "?serialno": b"#SerNo:  12\n"}.get(command, b"")


class IrspFirmware(Firmware):
    """A board that speaks IRSP: a pattern is staged in chunks, and latched if its CRC fits."""

    NAME = b"irsd-sim"

    def boot(self) -> bytes:
        self._decoder = FrameDecoder()
        self._staged = bytearray(packing.byte_length(self.geometry.elements, self.geometry.bits))
        self._flags = irsp.FLAG_RESET
        return super().boot()

    def feed(self, data: bytes) -> bytes:
        replies = b""
        for frame in self._decoder.feed(data):
            if frame.kind & irsp.REPLY:
                continue
            flags = self._flags  # as they were before a HELLO clears them
            answer = self._execute(frame)
            if answer is not None:
                status, body = answer
                payload = bytes([status, flags]) + body
                replies += Frame(frame.kind | irsp.REPLY, frame.seq, payload).encode()
        return replies

    def _execute(self, frame: Frame) -> tuple[Status, bytes] | None:
        """Return the status and the body of the reply, or None if the command has none."""
        geometry = self.geometry
        payload = frame.payload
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
        """Store a chunk at the offset that its first two bytes give. Return whether it fits."""
        at = int.from_bytes(payload[:2], "little")
        data = payload[2:]
        fits = len(payload) >= 2 and at + len(data) <= len(self._staged)
        if fits:
            self._staged[at : at + len(data)] = data
        return fits


class TextFirmware(Firmware):
    """Speaks whatever dialect the config describes, with the habits of the boards that do.

    Lines end as an Arduino's do, but an acknowledgement of one character stands alone. A board
    that answers in JSON does so at length, and sends telemetry too.
    """

    JSON_ACK = 500  # characters in an acknowledgement
    TELEMETRY = 1000  # characters in the message before it

    def __init__(
        self, geometry: Geometry, dialect: Dialect, beams: Beams | None = None, at_boot: bytes = b""
    ) -> None:
        self._dialect = dialect
        self._script = Script(dialect, geometry)
        self._at_boot = at_boot
        self._steps = self._script.steps
        if beams is not None:
            self._script.know(beams)
        super().__init__(geometry)

    def boot(self) -> bytes:
        super().boot()
        self.words = self._at_boot or self.words
        self._buffer = b""
        self._step_index = 0  # of the push's command that is expected next
        self._fields: list[tuple[str, bytes]] = []  # that the push's commands have held so far
        return b"" if self._dialect.banner is None else self._line(self._dialect.banner.encode())

    def feed(self, data: bytes) -> bytes:
        self._buffer = (self._buffer + data)[-MAX_LINE:]
        replies = b""
        while (reply := self._take()) is not None:
            replies += reply
        return replies

    def _take(self) -> bytes | None:
        """Return the reply to the next whole command, or None if there is none yet."""
        template = self._steps[self._step_index].command
        if not template.is_line:
            match = template.exact.search(self._buffer)
            if match is not None:
                self._buffer = self._buffer[match.end() :]
                return self._advance(match)

        end = re.search(b"[\r\n]", self._buffer)
        if end is None:
            return None
        line = self._buffer[: end.start()].strip()
        is_read = self._is_read_command(line, after_debris=not template.is_line)
        if "bytes" in template.names and not is_read:
            return None  # raw bytes may look like a line's end
        ending = 2 if self._buffer.startswith(b"\r\n", end.start()) else 1
        self._buffer = self._buffer[end.start() + ending :]
        if is_read:
            return self._line(self._script.reply.render(self.words))

        match = template.trimmed.fullmatch(line)
        if match is None and line:  # the host may have begun the push again
            self._step_index = 0
            match = self._steps[0].command.trimmed.fullmatch(line)
        return b"" if match is None else self._advance(match)

    def _is_read_command(self, line: bytes, after_debris: bool) -> bool:
        """Tell whether a line asks for the pattern, maybe after the rest of a broken command."""
        command = (self._dialect.read_command or "").strip().encode()
        if not command:
            return False
        return line.endswith(command) if after_debris else line == command

    def _advance(self, match: re.Match[bytes]) -> bytes:
        """Take one command of a push, latch after the last, and return the reply."""
        exchange = self._steps[self._step_index]
        if self._step_index == 0:
            self._fields = []
        self._fields += exchange.command.places_in(match)

        words = self.words
        if any(step.command.field for step in self._steps[: self._step_index + 1]):
            received = self._script.carrier.words_of(self._fields)
            if not received:
                self._step_index = 0
                return self._line(b"ERR") if "crc32" in dict(self._fields) else b""
            words = received

        self._step_index = (self._step_index + 1) % len(self._steps)
        if self._step_index == 0:
            self._latch(words)
        return self._acknowledgement(exchange, words)

    def _acknowledgement(self, exchange: Exchange, words: bytes) -> bytes:
        step = exchange.step
        text = exchange.ack(words)
        if exchange.echo is not None:
            return text if exchange.echo.is_raw else self._line(text)
        if step.ack_prefix and text.startswith(b"{"):
            ack = (text + b',"message":"').ljust(self.JSON_ACK - 2, b".") + b'"}\n'
            return b'{"type":"telemetry","data":"'.ljust(self.TELEMETRY - 2, b".") + b'"}\n' + ack
        if len(text) <= 1:
            return text
        if step.ack_prefix:
            text += b" 0"
        return self._line(text)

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
    """Return the firmware that the driver of the config's panel `number`, from 0, talks to."""
    panel = config.panels[number]
    words = config.beams[number]  # of each beam that the board stores, if it does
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
