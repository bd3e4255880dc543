"""The host's side of `irsp`."""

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

REPLY_OVERHEAD = 48  # framing, and the longest reply that holds no pattern


class IrspBoard(Board):
    def __init__(self, line: Line, geometry: Geometry, options: NoOptions | None = None) -> None:
        super().__init__(line, geometry)
        self._decoder = FrameDecoder()
        self._seq = 0
        self._chunk = codec.MAX_CHUNK

    def hello(self) -> str:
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
        self._chunk = min(chunk, codec.MAX_CHUNK)
        return f"irsp board {reply[codec.HELLO_REPLY.size :].decode(errors='replace')!a}"

    def write(self, words: bytes) -> None:
        self.begin_write(words)()

    def begin_write(self, words: bytes) -> Callable[[], object]:
        packed = packing.to_bytes(words, self.geometry.bits)
        return self._send(codec.pattern_frames(packed, self._chunk))

    def read(self) -> bytes:
        size = packing.byte_length(self.geometry.elements, self.geometry.bits)
        packed = b""
        for at in range(0, size, self._chunk):
            length = min(self._chunk, size - at)
            packed += self._ask([(Command.READ, codec.READ_REQUEST.pack(at, length))], length)
        if len(packed) != size:
            raise BoardError(f"the board read back {len(packed)} bytes, expected {size}")
        return packing.from_bytes(packed, self.geometry.elements, self.geometry.bits)

    def holds(self, words: bytes) -> bool:
        # The CRC costs a few bytes however large the board is.
        crc = zlib.crc32(packing.to_bytes(words, self.geometry.bits))
        return self._ask([(Command.STATUS, b"")]) == codec.CRC.pack(crc)

    def push_s(self) -> float:
        packed = packing.to_bytes(bytes(self.geometry.elements), self.geometry.bits)
        frames = [*codec.pattern_frames(packed, self._chunk), (Command.LATCH, bytes(2))]
        return self.line.transfer_s(
            sum(len(Frame(kind, 0, body).encode()) for kind, body in frames)
        )

    def _ask(self, commands: list[tuple[Command, bytes]], reply_size: int = 0) -> bytes:
        return self._send(commands, reply_size)()

    def _send(
        self, commands: list[tuple[Command, bytes]], reply_size: int = 0
    ) -> Callable[[], bytes]:
        """Send the commands under one sequence number. Return what waits for the last's reply."""
        self._seq = (self._seq + 1) % 256
        request = b"".join(Frame(kind, self._seq, payload).encode() for kind, payload in commands)
        deadline = self.line.deadline(len(request) + reply_size + REPLY_OVERHEAD)
        self.line.send(request)
        return lambda: self._reply(commands[-1][0], deadline)

    def _reply(self, command: Command, deadline: float) -> bytes:
        reply = self._await(command, deadline)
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

    def _await(self, command: Command, deadline: float) -> bytes:
        heard = late = False
        while not late:
            # Read once more past the deadline: it may be this process that was held up.
            late = time.monotonic() >= deadline
            data = self.line.receive(wait=not late)
            heard = heard or bool(data)
            for frame in self._decoder.feed(data):
                ours = (frame.kind, frame.seq) == (command | codec.REPLY, self._seq)
                if ours and len(frame.payload) >= 2:
                    return frame.payload
        cause = "sends bytes, but no irsp reply" if heard else "is silent"
        raise NoAnswer(f"the board {cause}. Check its power, the driver and {self.line.setting}")
