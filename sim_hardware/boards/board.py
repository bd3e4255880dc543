"""An emulated board: firmware on a cable, at the line's pace, with faults to order."""

import random
import threading
import time
from collections import deque
from typing import Literal, Self, TypeAlias

from irsd_drivers.line import BITS_PER_BYTE
from sim_hardware.boards.cables import Cable, open_cable
from sim_hardware.boards.firmware import Firmware

BOOT_S = 0.54  # of an Open Source RIS
POLL_S = 0.01  # the longest wait for bytes, before the thread looks whether it is unplugged
HISTORY = 4096  # patterns that a board remembers, for meters that lag

Noise: TypeAlias = Literal["lose", "change", "add"]


class EmulatedBoard:
    """Runs a firmware on a thread, behind a port, as slowly as a serial line would.

    `history` holds (time, words) for each change of the latched pattern.
    """

    def __init__(self, firmware: Firmware, port: str, baud: int = 115_200, seed: int = 0) -> None:
        self.firmware = firmware
        self.silent = False
        self.boot_s = BOOT_S
        self.resets_on_connecting = False  # as an Arduino behind a network bridge does
        self.history = deque([(time.monotonic(), firmware.words)], maxlen=HISTORY)
        self._port = port
        self._byte_s = BITS_PER_BYTE / baud
        self._random = random.Random(seed)
        self._cable: Cable | None = None
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()
        self._boots_at: float | None = None
        self._inbound_noise: deque[Noise] = deque()
        self._outbound_noise: deque[Noise] = deque()
        self._ack_delays: deque[float] = deque()
        self._wrong_latches = 0

    def __enter__(self) -> Self:
        self.plug()
        return self

    def __exit__(self, *_: object) -> None:
        self.unplug()

    @property
    def words(self) -> bytes:
        """The latched pattern: a byte for each place on the wire."""
        return self.firmware.words

    def plug(self) -> None:
        """Appear, under a new tty behind the same link."""
        if self._cable is None:
            self._cable = open_cable(self._port, self._connected)
            self._thread = threading.Thread(target=self._serve, args=(self._cable,), daemon=True)
            self._thread.start()

    def unplug(self) -> None:
        """Pull the cable. A board that it powered needs `reset` as well."""
        cable = self._cable
        self._cable = None  # which ends the thread
        if cable is not None and self._thread is not None:
            self._thread.join()
            cable.close()

    def reset(self) -> None:
        """Go blank and deaf, and then say whatever this firmware says as it starts."""
        with self._lock:
            self.firmware.boot()
            self._boots_at = time.monotonic() + self.boot_s
            self._note_latch()

    def block_writes(self, blocked: bool) -> None:
        """Stop taking the host's bytes, so that its writes hang, or take them again."""
        if self._cable is not None:
            self._cable.block(blocked)

    def garble(self, noise: Noise, *, toward_board: bool) -> None:
        """Spoil one byte of the next transfer in that direction."""
        pending = self._inbound_noise if toward_board else self._outbound_noise
        pending.append(noise)

    def delay_ack(self, seconds: float) -> None:
        """Acknowledge the next pattern that much later."""
        self._ack_delays.append(seconds)

    def latch_wrongly(self) -> None:
        """Acknowledge the next pattern, but latch one element wrong."""
        self._wrong_latches += 1

    def _connected(self) -> None:
        if self.resets_on_connecting:
            self.reset()

    def _serve(self, cable: Cable) -> None:
        while self._cable is cable:
            data = cable.read(POLL_S)
            arrived = time.monotonic() + len(data) * self._byte_s
            _sleep_until(arrived)
            with self._lock:
                reply, delay_s = self._react(data)
            if self.firmware.wants_reset:
                self.reset()
            if reply and not self.silent:
                _sleep_until(arrived + delay_s + len(reply) * self._byte_s)
                cable.write(self._spoil(reply, self._outbound_noise))

    def _react(self, data: bytes) -> tuple[bytes, float]:
        """Feed bytes to the firmware. Return its reply, and the seconds to delay that by."""
        firmware = self.firmware
        if self._boots_at is not None:
            if time.monotonic() < self._boots_at:
                return b"", 0.0
            self._boots_at = None
            return firmware.boot(), 0.0
        if not data or self.silent:
            return b"", 0.0
        latches = firmware.latches
        reply = firmware.feed(self._spoil(data, self._inbound_noise))
        if firmware.latches == latches:
            return reply, 0.0
        if self._wrong_latches:
            self._wrong_latches -= 1
            words = bytearray(firmware.words)
            words[self._random.randrange(len(words))] ^= 1
            firmware.words = bytes(words)
        self._note_latch()
        delay_s = self._ack_delays.popleft() if self._ack_delays else 0.0
        return reply, delay_s

    def words_at(self, moment: float) -> bytes:
        """Return what was latched at a monotonic time, or else the oldest that is remembered."""
        if moment >= self.history[-1][0]:
            return self.words
        history = self.history.copy()  # the board's thread may add to it
        return next((words for at, words in reversed(history) if at <= moment), history[0][1])

    def _note_latch(self) -> None:
        self.history.append((time.monotonic(), self.firmware.words))

    def _spoil(self, data: bytes, noises: deque[Noise]) -> bytes:
        if not noises:
            return data
        at = self._random.randrange(len(data))
        match noises.popleft():
            case "lose":
                return data[:at] + data[at + 1 :]
            case "add":
                return data[:at] + self._random.randbytes(1) + data[at:]
        flipped = data[at] ^ (1 << self._random.randrange(8))
        return data[:at] + bytes([flipped]) + data[at + 1 :]


def _sleep_until(moment: float) -> None:
    if (left_s := moment - time.monotonic()) > 0:
        time.sleep(left_s)
