"""Frames of `irsp`, with no I/O. docs/reference/irsp.md is the specification."""

import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum

VERSION = 1
REPLY = 0x80  # set in the type of every frame from the board
MAX_CHUNK = 240
MAX_ENCODED = 254
FLAG_RESET = 0x01

HELLO_REPLY = struct.Struct("<BHHBB")  # version, rows, cols, bits, chunk; then the name
OFFSET = struct.Struct("<H")
CRC = struct.Struct("<I")
READ_REQUEST = struct.Struct("<HB")  # offset, length


class Command(IntEnum):
    HELLO = 1
    STAGE = 2
    LATCH = 3
    STATUS = 4
    READ = 5


class Status(IntEnum):
    OK = 0
    UNKNOWN_COMMAND = 1
    BAD_ARGUMENT = 2
    PATTERN_INCOMPLETE = 3


@dataclass(frozen=True)
class Frame:
    kind: int
    seq: int
    payload: bytes = b""

    def encode(self) -> bytes:
        """Return the frame as it goes on the line: COBS, between two zero bytes."""
        body = bytes([self.kind, self.seq]) + self.payload
        body += CRC.pack(zlib.crc32(body))
        if len(body) >= MAX_ENCODED:
            raise ValueError(f"a payload of {len(self.payload)} bytes does not fit a frame")
        runs = (bytes([len(run) + 1]) + run for run in body.split(b"\0"))
        return b"\0" + b"".join(runs) + b"\0"


class FrameDecoder:
    """Finds the intact frames in a stream of bytes, however it is cut up."""

    def __init__(self) -> None:
        self._pending = b""

    def feed(self, data: bytes) -> list[Frame]:
        *encoded, rest = (self._pending + data).split(b"\0")
        self._pending = rest[: MAX_ENCODED + 1]
        return [frame for part in encoded if (frame := _decode(part)) is not None]


def pattern_frames(packed: bytes, chunk: int) -> list[tuple[Command, bytes]]:
    """Return the commands that set a pattern: STAGE for all chunks but the last, then LATCH."""
    *staged, last = (
        OFFSET.pack(at) + packed[at : at + chunk] for at in range(0, len(packed), chunk)
    )
    latch = (Command.LATCH, CRC.pack(zlib.crc32(packed)) + last)
    return [*((Command.STAGE, payload) for payload in staged), latch]


def _decode(encoded: bytes) -> Frame | None:
    if len(encoded) > MAX_ENCODED:
        return None
    runs, at = [], 0
    while at < len(encoded):
        runs.append(encoded[at + 1 : at + encoded[at]])
        at += encoded[at]
    body = b"\0".join(runs)
    if at != len(encoded) or len(body) < 2 + CRC.size:
        return None
    if CRC.pack(zlib.crc32(body[: -CRC.size])) != body[-CRC.size :]:
        return None
    return Frame(body[0], body[1], body[2 : -CRC.size])
