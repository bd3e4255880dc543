"""An uplink that carries real bytes, at the speeds that a `Link` gives.

Each device connects to a port of its own, and its bytes are passed on to the edge server. In each
direction, bytes first wait for the air, and are then under way for half a round trip.
"""

import contextlib
import select
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from irsd.wire.addresses import split_host
from sim_hardware.world.link import Link

SLOT_S = 0.001  # the thread's longest wait while bytes are under way
IDLE_S = 0.05  # and while none are
BUFFER_BYTES = 2**18  # of a modem, or of the base station
# A phone whose buffer was empty waits for its next chance to ask for the uplink. On srsRAN 4G that
# comes every 20 ms, in a mean round trip of 28 ms.
REQUEST_PERIOD_SHARE = 20 / 28


@dataclass(eq=False)
class _Stream:
    """One direction of a TCP connection."""

    device: int
    source: socket.socket
    sink: socket.socket
    waiting: bytearray = field(default_factory=bytearray)  # has not been on the air yet
    under_way: deque[tuple[float, bytes]] = field(default_factory=deque)  # with its time of arrival
    starts_at: float = 0.0  # before that, none of `waiting` can be on the air
    credit: float = 0.0  # the fraction of a byte that the last slot left over

    def transmit(self, bits: float, arrives_at: float) -> None:
        size, self.credit = divmod(self.credit + bits / 8, 1)
        if size:
            self.under_way.append((arrives_at, bytes(self.waiting[: int(size)])))
            del self.waiting[: int(size)]

    def deliver(self) -> None:
        """Send the bytes whose time has come, as far as the socket takes them."""
        with contextlib.suppress(BlockingIOError):
            while self.under_way and self.under_way[0][0] <= time.monotonic():
                arrives_at, data = self.under_way[0]
                sent = self.sink.send(data)
                if sent < len(data):
                    self.under_way[0] = (arrives_at, data[sent:])
                else:
                    self.under_way.popleft()


@dataclass(eq=False)
class _Connection:
    """One TCP connection from a device to the server."""

    up: _Stream
    down: _Stream
    has_ended: bool = False

    def has_bytes(self) -> bool:
        return any(stream.waiting or stream.under_way for stream in (self.up, self.down))


class Uplink:
    """A TCP relay from the devices to the server, which runs on a thread during a `with` block.

    Nothing passes either way while `is_frozen`.
    """

    def __init__(self, listen: Sequence[str], server: str, link: Link, round_trip_s: float) -> None:
        self.addresses = [f"tcp://{address}" for address in listen]
        self.is_frozen: Callable[[], bool] = lambda: False
        self._listen = listen
        self._server = split_host(server)
        self._link = link
        self._request_period_s = REQUEST_PERIOD_SHARE * round_trip_s
        # The mean waits for a chance to ask, and for the next slot, are part of the round trip.
        self._one_way_s = max((round_trip_s - self._request_period_s / 2) / 2 - SLOT_S, 0.0)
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
            sending = [
                each.up
                for each in self._connections
                if each.up.waiting and now >= each.up.starts_at
            ]
            receiving = [each.down for each in self._connections if each.down.waiting]
            is_busy = any(connection.has_bytes() for connection in self._connections)
            self._take(SLOT_S if is_busy else IDLE_S)
            began = now
            now = time.monotonic()
            if self.is_frozen():
                continue

            senders = {stream.device for stream in sending}
            receivers = {stream.device for stream in receiving}
            slot = self._link.carry(now - began, senders, receivers)
            _transmit(sending, slot.up, now + self._one_way_s)
            _transmit(receiving, slot.down, now + self._one_way_s)
            for connection in list(self._connections):
                self._deliver(connection)

    def _take(self, wait_s: float) -> None:
        """Wait that long at most for new connections and bytes, and take them in."""
        sources = {
            stream.source: (connection, stream)
            for connection in self._connections
            for stream in (connection.up, connection.down)
            if not connection.has_ended and len(stream.waiting) < BUFFER_BYTES
        }
        for ready in select.select([*self._ports, *sources], [], [], wait_s)[0]:
            if ready not in sources:
                self._accept(ready)
                continue
            connection, stream = sources[ready]
            data = b""
            with contextlib.suppress(OSError):
                data = ready.recv(BUFFER_BYTES)
            if stream is connection.up and not stream.waiting:
                stream.starts_at = self._next_chance_to_ask(stream.device)
            stream.waiting += data
            if not data:
                connection.has_ended = True

    def _next_chance_to_ask(self, device: int) -> float:
        """Return its time. The devices' chances are spread evenly over the period."""
        now = time.monotonic()
        period_s = self._request_period_s
        if not period_s:
            return now
        return now + (period_s * device / len(self._ports) - now) % period_s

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
        device = self._ports.index(port)
        up = _Stream(device, device_socket, server_socket)
        down = _Stream(device, server_socket, device_socket)
        self._connections.append(_Connection(up, down))

    def _deliver(self, connection: _Connection) -> None:
        """Pass on the bytes that have arrived, and close a connection that is finished."""
        try:
            connection.up.deliver()
            connection.down.deliver()
        except OSError:
            self._close(connection)
            return
        if connection.has_ended and not connection.has_bytes():
            self._close(connection)

    def _close(self, connection: _Connection) -> None:
        self._connections.remove(connection)
        connection.up.source.close()
        connection.down.source.close()


def _transmit(streams: Sequence[_Stream], bits: Mapping[int, float], arrives_at: float) -> None:
    """Give each device's bits of this slot to its streams, in equal parts."""
    devices = [stream.device for stream in streams]
    for stream in streams:
        stream.transmit(bits.get(stream.device, 0.0) / devices.count(stream.device), arrives_at)
