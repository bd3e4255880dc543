"""The driver for `irsp`, our binary protocol. docs/reference/irsp.md is the specification."""

import time
import zlib
from collections.abc import Callable

from irsd_drivers import irsp_codec as codec
from irsd_drivers import packing
from irsd_drivers.board import Board, NoOptions
from irsd_drivers.errors import BoardError, BoardReset, NoAnswer
from irsd_drivers.geometry import Geometry
from irsd_drivers.irsp_codec import Command, Frame, FrameDecoder, Status
from irsd_drivers.line import Line

REPLY_OVERHEAD = 48  # bytes: the framing, and the longest reply that holds no pattern


class IrspBoard(Board):
    """A board that answers each numbered request with a reply of the same number."""

    def __init__(self, line: Line, geometry: Geometry, options: NoOptions | None = None) -> None:
        super().__init__(line, geometry)
        self._decoder = FrameDecoder()
        self._seq = 0
        self._chunk_bytes = codec.MAX_CHUNK  # of a pattern, that the board takes in one frame

    def hello(self) -> str:
        """Check the board's version and geometry, and return its name."""
        reply = self._ask([(Command.HELLO, b"")])
        if reply[:1] != bytes([codec.VERSION]) or len(reply) < codec.HELLO_REPLY.size:
            raise BoardError(f"the board does not speak version {codec.VERSION} of irsp")
        _, rows, cols, bits, chunk = codec.HELLO_REPLY.unpack_from(reply)
        actual = Geometry(rows, cols, bits)
        # A wire with unused places is one row.
        if self.geometry not in (actual, Geometry(1, actual.elements, bits)):
            raise BoardError(
                f"geometry mismatch: the board has {actual}, but the config says {self.geometry}"
            )
        if chunk == 0:
            raise BoardError("the board says that it takes chunks of 0 bytes")
        self._chunk_bytes = min(chunk, codec.MAX_CHUNK)
        name = reply[codec.HELLO_REPLY.size :].decode(errors="replace")
        return f"irsp board {name!a}"

    def write(self, words: bytes) -> None:
        """Return once the board has latched this pattern."""
        await_ack = self.begin_write(words)
        await_ack()

    def begin_write(self, words: bytes) -> Callable[[], object]:
        """Send a pattern, and return what waits for its acknowledgement."""
        packed = packing.to_bytes(words, self.geometry.bits)
        return self._send(codec.pattern_frames(packed, self._chunk_bytes))

    def read(self) -> bytes:
        """Return the latched pattern, which is read chunk by chunk."""
        size = packing.byte_length(self.geometry.elements, self.geometry.bits)
        packed = b""
        for at in range(0, size, self._chunk_bytes):
            length = min(self._chunk_bytes, size - at)
            packed += self._ask([(Command.READ, codec.READ_REQUEST.pack(at, length))], length)
        if len(packed) != size:
            raise BoardError(f"the board read back {len(packed)} bytes, expected {size}")
        return packing.from_bytes(packed, self.geometry.elements, self.geometry.bits)

    def holds(self, words: bytes) -> bool:
        """Tell whether this pattern is latched, by its CRC: a few bytes, however large it is."""
        crc = zlib.crc32(packing.to_bytes(words, self.geometry.bits))
        return self._ask([(Command.STATUS, b"")]) == codec.CRC.pack(crc)

    def push_s(self) -> float:
        """Return how long a pattern's frames and their reply keep the line busy."""
        packed = packing.to_bytes(bytes(self.geometry.elements), self.geometry.bits)
        reply = (Command.LATCH, bytes(2))  # its status and its flags
        frames = [*codec.pattern_frames(packed, self._chunk_bytes), reply]
        size = sum(len(Frame(kind, 0, payload).encode()) for kind, payload in frames)
        return self.line.transfer_s(size)

    def _ask(self, commands: list[tuple[Command, bytes]], reply_size: int = 0) -> bytes:
        await_reply = self._send(commands, reply_size)
        return await_reply()

    def _send(
        self, commands: list[tuple[Command, bytes]], reply_size: int = 0
    ) -> Callable[[], bytes]:
        """Send the commands under one sequence number. Return what waits for the last's reply."""
        self._seq = (self._seq + 1) % 256
        request = b"".join(Frame(kind, self._seq, payload).encode() for kind, payload in commands)
        deadline = self.line.deadline(len(request) + reply_size + REPLY_OVERHEAD)
        self.line.send(request)
        last_command, _ = commands[-1]
        return lambda: self._checked_reply(last_command, deadline)

    def _checked_reply(self, command: Command, deadline: float) -> bytes:
        """Return what follows a reply's status and flags, or raise what those tell of."""
        reply = self._await_reply(command, deadline)
        status, flags = reply[:2]
        if command == Command.HELLO:
            self.saw_reset = bool(flags & codec.FLAG_RESET)
        elif flags & codec.FLAG_RESET:
            self.hello()  # which clears the flag, and shows whether it is the same board
            raise BoardReset("the board has restarted")
        if status != Status.OK:
            cause = next((known.name.lower() for known in Status if known == status), status)
            raise BoardError(f"the board refused {command.name}: {cause}")
        return reply[2:]

    def _await_reply(self, command: Command, deadline: float) -> bytes:
        has_heard_bytes = False
        is_late = False
        while not is_late:
            # Read once more past the deadline: it may be this process that was held up.
            is_late = time.monotonic() >= deadline
            data = self.line.receive(wait=not is_late)
            if data:
                has_heard_bytes = True
            for frame in self._decoder.feed(data):
                is_ours = frame.kind == command | codec.REPLY and frame.seq == self._seq
                if is_ours and len(frame.payload) >= 2:
                    return frame.payload
        cause = "sends bytes, but no irsp reply" if has_heard_bytes else "is silent"
        raise NoAnswer(f"the board {cause}. Check its power, the driver and {self.line.setting}")
