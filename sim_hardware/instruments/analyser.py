"""An emulated spectrum analyser and VNA in one, on a SCPI socket."""

import contextlib
import re
import socket
import socketserver
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from irsd.model.values import Complexes
from sim_hardware.world.meter import POWER_NOISE_DB
from sim_hardware.world.scenario import complex_normal

SWEEP_S = 0.001  # how long a sweep takes
NO_VALUE = b"9.91E37"  # SCPI's "not a number"
TRACE_NOISE = 0.01  # of a trace's RMS
# Commands that are accepted, and change nothing.
_SETTINGS = re.compile(
    r"(SENS\w*:)?(FREQ|BAND|BWID|SWE|AVER|DET|POW)|CALC|DISP|SOUR|OUTP|TRIG\w*:SOUR|INIT\w*:CONT|UNIT|INP|ABOR"
)


class Analyser:
    """A SCPI instrument that measures the complex gains [F] that `gains` returns.

    A query gives the last sweep that has ended, so a client must trigger one and wait. `mishaps`
    replace the next replies to a query of a marker or a trace.
    """

    def __init__(
        self,
        gains: Callable[[], Complexes],
        tx_power_dbm: float,
        address: tuple[str, int],
        seed: int = 0,
        frequencies_hz: Sequence[float] = (),
    ) -> None:
        self.sweep_s = SWEEP_S
        self.waits = True  # whether *OPC? and *WAI wait for the sweep's end
        self.identity = b"irsd-sim,analyser,0,1"
        self._frequencies_hz = frequencies_hz
        self.mishaps: deque[bytes] = deque()
        self.errors: deque[str] = deque(maxlen=20)
        self._gains = gains
        self._tx_power_dbm = tx_power_dbm
        self._address = address
        self._generator = np.random.default_rng(seed)
        self._server: socketserver.ThreadingTCPServer | None = None
        self._peers: set[socket.socket] = set()
        self._preset()

    def _preset(self) -> None:
        self._last: Complexes | None = None
        self._next: Complexes | None = None
        self._ends_at = 0.0  # when the sweep `_next` takes the place of `_last`
        self._float_bytes = 0  # of each number of a trace, or 0 for ASCII
        self._byte_order = ">"

    def switch_on(self) -> None:
        """Reset the settings, and serve on a thread."""
        analyser = self

        class Handler(socketserver.StreamRequestHandler):
            disable_nagle_algorithm = True

            def handle(self) -> None:
                analyser._peers.add(self.request)
                with contextlib.suppress(OSError):
                    for line in self.rfile:
                        replies = [
                            analyser.execute(part) for part in line.decode("latin-1").split(";")
                        ]
                        self.wfile.write(b"".join(replies))
                analyser._peers.discard(self.request)

        class Server(socketserver.ThreadingTCPServer):
            allow_reuse_address = daemon_threads = True

        self._preset()
        self._server = Server(self._address, Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def switch_off(self) -> None:
        """Stop serving, and drop every connection."""
        server = self._server
        self._server = None
        if server is not None:
            server.shutdown()
            for peer in list(self._peers):
                with contextlib.suppress(OSError):
                    peer.shutdown(socket.SHUT_RDWR)
            server.server_close()

    def execute(self, text: str) -> bytes:
        """Carry out one SCPI command, and return its reply, which is empty if it has none."""
        command = text.strip().upper().lstrip(":")
        if command in ("*OPC?", "*WAI"):
            if self.waits:
                time.sleep(max(self._ends_at - time.monotonic(), 0))
            return b"1\n" if command == "*OPC?" else b""
        if re.fullmatch(r"INIT\w*(:IMM\w*)?|TRIG\w*:SING\w*|\*TRG", command):
            self._last = self._shown()
            self._next = self._gains()
            self._ends_at = time.monotonic() + self.sweep_s
        elif re.fullmatch(
            r"CALC\w*:MARK\w*:Y\?|CALC\w*:DATA\? [SF]DATA|TRAC\w*(:DATA)?\?.*", command
        ):
            return self.mishaps.popleft() if self.mishaps else self._measurement(command) + b"\n"
        elif re.fullmatch(r"SYST\w*:ERR\w*(:NEXT)?\?", command):
            return (self.errors.popleft() if self.errors else '+0,"No error"').encode() + b"\n"
        elif command == "*IDN?":
            return self.identity + b"\n"
        elif re.fullmatch(r"SENS\w*:(FREQ\w*:DATA|X)\?", command):
            return ",".join(map(str, self._frequencies_hz)).encode() + b"\n"
        elif command.startswith("FORM") and "BORD" in command:
            self._byte_order = "<" if "SWAP" in command else ">"
        elif command.startswith("FORM"):
            self._float_bytes = _float_bytes_of(command)
        elif command == "*RST":
            self._preset()
        elif command == "*CLS":
            self.errors.clear()
        elif command and ("?" in command or not _SETTINGS.match(command)):
            self.errors.append('-113,"Undefined header"')
        return b""

    def _shown(self) -> Complexes | None:
        return self._next if time.monotonic() >= self._ends_at else self._last

    def _measurement(self, query: str) -> bytes:
        gains = self._shown()
        if gains is None:
            return NO_VALUE
        power = np.mean(np.abs(gains) ** 2) + 1e-28
        if "MARK" in query:
            noise_db = POWER_NOISE_DB * self._generator.standard_normal()
            return b"%+.2f" % (self._tx_power_dbm + 10 * np.log10(power) + noise_db)
        gains = gains + TRACE_NOISE * power**0.5 * complex_normal(self._generator, gains.shape)
        if "SDATA" in query:
            parts = gains.view(float)
        elif "FDATA" in query:
            parts = (20 * np.log10(np.abs(gains)) + 0j).view(float)
        else:
            parts = self._tx_power_dbm + 20 * np.log10(np.abs(gains))
        if not self._float_bytes:
            return b",".join(b"%+.8E" % part for part in parts)
        block = parts.astype(f"{self._byte_order}f{self._float_bytes}").tobytes()
        return b"#%d%d%b" % (len(str(len(block))), len(block), block)


def _float_bytes_of(format_command: str) -> int:
    if "ASC" in format_command:
        return 0
    return 8 if "64" in format_command else 4
