"""Frames of `irsp`, with no I/O. docs/reference/irsp.md is the specification.

A frame is a type byte, a sequence number, a payload and a CRC-32. On the line it stands between
two zero bytes, and COBS removes the zeros within it: each run of other bytes gets its length + 1
in front, and the zero after it is dropped.
"""

import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum

VERSION = 1  # of the protocol
REPLY = 0x80  # set in the type of every frame from the board
MAX_CHUNK = 240  # bytes of a pattern in one frame
MAX_ENCODED = 254  # bytes of a frame between its two zeros
FLAG_RESET = 0x01  # in a reply: the board has restarted since the last HELLO

HELLO_REPLY = struct.Struct("<BHHBB")  # version, rows, cols, bits, chunk; then the name
OFFSET = struct.Struct("<H")  # of a chunk in the packed pattern, in bytes
CRC = struct.Struct("<I")  # of a frame, or of a whole packed pattern
READ_REQUEST = struct.Struct("<HB")  # offset, length


class Command(IntEnum):
    """The type byte of a frame from the host."""

    HELLO = 1
    STAGE = 2
    LATCH = 3
    STATUS = 4
    READ = 5


class Status(IntEnum):
    """The first byte of a reply's payload."""

    OK = 0
    UNKNOWN_COMMAND = 1
    BAD_ARGUMENT = 2
    PATTERN_INCOMPLETE = 3


@dataclass(frozen=True)
class Frame:
    """One request or reply. `kind` is a Command, with REPLY set in a reply."""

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
        """Return the frames that these bytes complete. Damaged ones are dropped."""
        *parts, rest = (self._pending + data).split(b"\0")
        self._pending = rest[: MAX_ENCODED + 1]  # enough to tell that it is too long
        return [frame for frame in map(_decode, parts) if frame is not None]


def pattern_frames(packed: bytes, chunk: int) -> list[tuple[Command, bytes]]:
    """Return the commands that set a pattern: STAGE for all chunks but the last, then LATCH."""
    chunks = [OFFSET.pack(at) + packed[at : at + chunk] for at in range(0, len(packed), chunk)]
    commands = [(Command.STAGE, payload) for payload in chunks[:-1]]
    commands.append((Command.LATCH, CRC.pack(zlib.crc32(packed)) + chunks[-1]))
    return commands


def _decode(encoded: bytes) -> Frame | None:
    """Return the frame that stood between two zeros, or None if it is damaged."""
    if len(encoded) > MAX_ENCODED:
        return None
    runs = []
    at = 0
    while at < len(encoded):
        run_end = at + encoded[at]
        runs.append(encoded[at + 1 : run_end])
        at = run_end
    body = b"\0".join(runs)
    if at != len(encoded) or len(body) < 2 + CRC.size:
        return None
    content = body[: -CRC.size]
    if CRC.pack(zlib.crc32(content)) != body[-CRC.size :]:
        return None
    return Frame(kind=content[0], seq=content[1], payload=content[2:])
