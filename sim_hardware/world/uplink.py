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
SLOT_S = 0.001  # the thread's longest wait while bytes are under way
IDLE_S = 0.05  # and while none are
BUFFER_BYTES = 2**18  # of a modem
DOWNLINK_PIECE_BYTES = 2**14  # a long reply arrives in pieces of this size

# Bytes that are under way, each with the time at which they arrive.
_DelayLine = deque[tuple[float, bytes]]


def table_bps(snr_db: Floats, bandwidth_hz: float) -> Floats:
    """Return what each device carries while it has the link to itself."""
    step = np.maximum(np.searchsorted(STEPS[:, 0], snr_db, "right") - 1, 0)
    width_db = np.minimum(snr_db - STEPS[0, 0], 0)
    width_hz = bandwidth_hz * 10 ** (width_db / 10) * (width_db >= NARROWEST_DB)
    return np.asarray(STEPS[step, 1] * PAYLOAD_SHARE * width_hz)


@dataclass(eq=False)
class _Connection:
    """One TCP connection from a device to the server, and its bytes that are under way."""

    device: int
    device_socket: socket.socket
    server_socket: socket.socket
    waiting: bytearray = field(default_factory=bytearray)  # has not been on the air yet
    to_server: _DelayLine = field(default_factory=deque)
    to_device: _DelayLine = field(default_factory=deque)
    credit: float = 0.0  # the fraction of a byte that the last slot left over
    downlink_free_at: float = 0.0
    has_ended: bool = False

    def has_bytes(self) -> bool:
        return bool(self.waiting or self.to_server or self.to_device)


class Uplink:
    """A TCP relay from the devices to the server, which runs on a thread during a `with` block.

    `rates_bps` gives each device's speed now. Nothing passes either way while `is_frozen`.
    """

    def __init__(
        self,
        listen: Sequence[str],
        server: str,
        rates_bps: Callable[[], Floats],
        round_trip_s: float,
    ) -> None:
        self.addresses = [f"tcp://{address}" for address in listen]
        self.is_frozen: Callable[[], bool] = lambda: False
        self.downlink_bps = math.inf
        self._listen = listen
        self._server = split_host(server)
        self._rates_bps = rates_bps
        self._one_way_s = round_trip_s / 2
        self._is_over = False
        self._connections: list[_Connection] = []

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._ports = [
                stack.enter_context(socket.create_server(split_host(address)))
                for address in self._listen
            ]
            thread = threading.Thread(target=self._run, name="uplink", daemon=True)
            thread.start()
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
            backlog = [connection for connection in self._connections if connection.waiting]
            is_busy = any(connection.has_bytes() for connection in self._connections)
            self._take(SLOT_S if is_busy else IDLE_S)
            began = now
            now = time.monotonic()
            if not self.is_frozen():
                self._transmit(backlog, began, now)
                for connection in list(self._connections):
                    self._deliver(connection)

    def _take(self, wait_s: float) -> None:
        """Wait that long at most for new connections and bytes, and take them in."""
        live = [connection for connection in self._connections if not connection.has_ended]
        ends = {
            connection.device_socket: connection
            for connection in live
            if len(connection.waiting) < BUFFER_BYTES
        }
        ends |= {connection.server_socket: connection for connection in live}
        for ready in select.select([*self._ports, *ends], [], [], wait_s)[0]:
            connection = ends.get(ready)
            if connection is None:
                self._accept(ready)
                continue
            data = b""
            with contextlib.suppress(OSError):
                data = ready.recv(BUFFER_BYTES)
            if not data:
                connection.has_ended = True
            if ready is connection.device_socket:
                connection.waiting += data
            else:
                self._send_down(connection, data)

    def _send_down(self, connection: _Connection, data: bytes) -> None:
        sent_at = max(connection.downlink_free_at, time.monotonic())
        for start in range(0, len(data), DOWNLINK_PIECE_BYTES):
            piece = data[start : start + DOWNLINK_PIECE_BYTES]
            sent_at += 8 * len(piece) / self.downlink_bps
            connection.to_device.append((sent_at + self._one_way_s, piece))
        connection.downlink_free_at = sent_at

    def _accept(self, port: socket.socket) -> None:
        device_socket = port.accept()[0]
        try:
            server_socket = socket.create_connection(self._server)
        except OSError:
            device_socket.close()
            return
        for end in (device_socket, server_socket):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            end.setblocking(False)
        self._connections.append(_Connection(self._ports.index(port), device_socket, server_socket))

    def _transmit(self, backlog: list[_Connection], began: float, now: float) -> None:
        """Share the air time since `began` equally. What one does not need goes to the others."""
        if not backlog:
            return
        bytes_per_s = self._rates_bps() / 8

        def needed_s(connection: _Connection) -> float:
            return float(len(connection.waiting) / bytes_per_s[connection.device])

        senders = [connection for connection in backlog if bytes_per_s[connection.device]]
        senders.sort(key=needed_s)
        left_s = now - began
        for served, sender in enumerate(senders):
            span_s = min(left_s / (len(senders) - served), needed_s(sender))
            # The small addition keeps rounding from holding back a last byte.
            allowed = sender.credit + span_s * bytes_per_s[sender.device] + 1e-6
            size, sender.credit = divmod(allowed, 1)
            sender.to_server.append((now + self._one_way_s, bytes(sender.waiting[: int(size)])))
            del sender.waiting[: int(size)]
            left_s -= span_s

    def _deliver(self, connection: _Connection) -> None:
        """Pass on the bytes that have arrived, and close a connection that is finished."""
        try:
            _send_due(connection.to_server, connection.server_socket)
            _send_due(connection.to_device, connection.device_socket)
        except OSError:
            self._close(connection)
            return
        if connection.has_ended and not connection.has_bytes():
            self._close(connection)

    def _close(self, connection: _Connection) -> None:
        self._connections.remove(connection)
        connection.device_socket.close()
        connection.server_socket.close()


def _send_due(line: _DelayLine, receiver: socket.socket) -> None:
    """Send the bytes whose time has come, as far as the socket takes them."""
    with contextlib.suppress(BlockingIOError):
        while line and line[0][0] <= time.monotonic():
            arrives_at, data = line[0]
            sent = receiver.send(data)
            if sent < len(data):
                line[0] = (arrives_at, data[sent:])
            else:
                line.popleft()
