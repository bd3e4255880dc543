"""An uplink that carries real bytes, at a speed that follows what the boards have latched.

Each device connects to a port of its own, and its bytes are passed on to the edge server. Those
with bytes waiting share the time equally. The downlink has one fixed speed.
"""

import contextlib
import math
import select
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from irsd.model.values import Floats
from irsd.wire.addresses import split_host

# The 15 steps of TS 38.214's table 5.2.2.1-2 in bit/s/Hz, and the SNR in dB that link-level
# simulations commonly give for each at 10% of errors.
STEPS = np.transpose(
    [
        (-6.7, -4.7, -2.3, 0.2, 2.4, 4.3, 5.9, 8.1, 10.3, 11.7, 14.1, 16.3, 18.7, 21.0, 22.7),
        (0.15, 0.23, 0.38, 0.6, 0.88, 1.18, 1.48, 1.91, 2.41, 2.73, 3.32, 3.9, 4.52, 5.12, 5.55),
    ]
)
# Under the first step a device puts its power into a narrower grant, down to a twentieth.
NARROWEST_DB = -13.0
PAYLOAD_SHARE = 12 / 14  # of a slot's symbols; the rest are pilots
SLOT_S, IDLE_S = 0.001, 0.05
BUFFER_BYTES = 2**18  # of a modem
DOWNLINK_PIECE_BYTES = 2**14


def table_bps(snr_db: Floats, bandwidth_hz: float) -> Floats:
    """Return what each device carries while it has the link to itself."""
    step = np.maximum(np.searchsorted(STEPS[:, 0], snr_db, "right") - 1, 0)
    width_db = np.minimum(snr_db - STEPS[0, 0], 0)
    width_hz = bandwidth_hz * 10 ** (width_db / 10) * (width_db >= NARROWEST_DB)
    return np.asarray(STEPS[step, 1] * PAYLOAD_SHARE * width_hz)


@dataclass(eq=False)
class _Connection:
    """`waiting` has not been on the air yet. Each of `delayed` arrives at its time."""

    device: int
    near: socket.socket
    far: socket.socket
    waiting: bytearray = field(default_factory=bytearray)
    delayed: tuple[deque[tuple[float, bytes]], ...] = field(
        default_factory=lambda: (deque(), deque())
    )
    credit: float = 0.0
    downlink_free_at: float = 0.0
    has_ended: bool = False


class Uplink:
    """`rates_bps` gives each device's speed now. Nothing passes either way while `is_frozen`."""

    def __init__(
        self,
        listen: Sequence[str],
        server: str,
        rates_bps: Callable[[], Floats],
        round_trip_s: float,
    ) -> None:
        self.addresses = [f"tcp://{own}" for own in listen]
        self.is_frozen: Callable[[], bool] = lambda: False
        self.downlink_bps = math.inf
        self._listen, self._server, self._rates_bps = listen, split_host(server), rates_bps
        self._one_way_s, self._is_over = round_trip_s / 2, False
        self._connections: list[_Connection] = []

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._ports = [
                stack.enter_context(socket.create_server(split_host(own))) for own in self._listen
            ]
            (thread := threading.Thread(target=self._run, name="uplink", daemon=True)).start()
            stack.callback(thread.join)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        self._cleanup.close()
        for connection in list(self._connections):
            self._close(connection)

    def _run(self) -> None:
        now = time.monotonic()
        while not self._is_over:
            backlog = [own for own in self._connections if own.waiting]
            is_busy = any(c.waiting or any(c.delayed) for c in self._connections)
            self._take(SLOT_S if is_busy else IDLE_S)
            began, now = now, time.monotonic()
            if not self.is_frozen():
                self._transmit(backlog, began, now)
                for connection in list(self._connections):
                    self._deliver(connection)

    def _take(self, wait_s: float) -> None:
        live = [own for own in self._connections if not own.has_ended]
        ends = {own.near: own for own in live if len(own.waiting) < BUFFER_BYTES}
        ends |= {own.far: own for own in live}
        for ready in select.select([*self._ports, *ends], [], [], wait_s)[0]:
            if (connection := ends.get(ready)) is None:
                self._accept(ready)
                continue
            data = b""
            with contextlib.suppress(OSError):
                data = ready.recv(BUFFER_BYTES)
            connection.has_ended |= not data
            if ready is connection.near:
                connection.waiting += data
            else:
                self._send_down(connection, data)

    def _send_down(self, connection: _Connection, data: bytes) -> None:
        sent_at = max(connection.downlink_free_at, time.monotonic())
        for start in range(0, len(data), DOWNLINK_PIECE_BYTES):
            piece = data[start : start + DOWNLINK_PIECE_BYTES]
            sent_at += 8 * len(piece) / self.downlink_bps
            connection.delayed[1].append((sent_at + self._one_way_s, piece))
        connection.downlink_free_at = sent_at

    def _accept(self, port: socket.socket) -> None:
        near = port.accept()[0]
        try:
            far = socket.create_connection(self._server)
        except OSError:
            return near.close()
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            end.setblocking(False)
        return self._connections.append(_Connection(self._ports.index(port), near, far))

    def _transmit(self, backlog: list[_Connection], began: float, now: float) -> None:
        """Time that one has no bytes for goes to the others."""
        if not backlog:
            return
        rates, left_s = self._rates_bps() / 8, now - began
        heard = [own for own in backlog if rates[own.device]]
        heard.sort(key=lambda own: len(own.waiting) / rates[own.device])
        for done, own in enumerate(heard):
            span_s = min(left_s / (len(heard) - done), len(own.waiting) / rates[own.device])
            size, own.credit = divmod(own.credit + span_s * rates[own.device] + 1e-6, 1)
            own.delayed[0].append((now + self._one_way_s, bytes(own.waiting[: int(size)])))
            del own.waiting[: int(size)]
            left_s -= span_s

    def _deliver(self, connection: _Connection) -> None:
        try:
            for end, line in zip(
                (connection.far, connection.near), connection.delayed, strict=True
            ):
                with contextlib.suppress(BlockingIOError):
                    while line and line[0][0] <= time.monotonic():
                        at, data = line[0]
                        rest = data[end.send(data) :]
                        line.popleft()
                        line.extendleft([(at, rest)] * bool(rest))
        except OSError:
            return self._close(connection)
        if connection.has_ended and not any(connection.delayed) and not connection.waiting:
            self._close(connection)
        return None

    def _close(self, connection: _Connection) -> None:
        self._connections.remove(connection)
        connection.near.close()
        connection.far.close()
