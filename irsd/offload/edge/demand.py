"""What the daemon is told of the devices that the surface should serve. No I/O."""

from irsd.offload.edge.request import LinkRequest
from irsd.offload.edge.schedule import SHORT_REQUEST_BYTES
from irsd.wire.header import Json

NEVER_S = 100.0  # stands for the local time of a task that must all be sent
MEMORY = 0.95  # of the workers' pace, at each item


class Demands:
    """Makes a demand's entries, and says when the last demand no longer fits."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._seconds = 0.0  # that the workers have lately taken, and for how many bytes
        self._size = 0.0
        self._last: dict[str, LinkRequest | None] = {}

    def add_result(self, size: int, seconds: float) -> None:
        self._seconds = MEMORY * self._seconds + seconds
        self._size = MEMORY * self._size + size

    def update(self, served: list[LinkRequest], edge_hz: float, now: float) -> list[Json] | None:
        """Return a new demand, or None if the last one holds.

        A long request asks for a new one, since its size counts. One more frame does not.
        """
        wanted = {
            request.device: request if request.size > SHORT_REQUEST_BYTES else None
            for request in served
        }
        if wanted == self._last:
            return None
        self._last = wanted
        return [self._entry(request, edge_hz, now) for request in served]

    def _entry(self, request: LinkRequest, edge_hz: float, now: float) -> Json:
        """Cycles are whatever makes the daemon's model agree with the times that were measured."""
        size = float(request.size)
        local_s = NEVER_S  # a frame cannot be split, so the device takes no part of it
        if request.local_s and request.size > SHORT_REQUEST_BYTES:
            size *= request.share_left(now)
            local_s = request.local_s

        edge_bit_s = 0.0
        if self._size:
            edge_bit_s = self._seconds / (8 * self._size) / self._workers
        cycles_per_bit = min(max(edge_hz * edge_bit_s, 1e-3), 1e12)
        local_hz = min(max(cycles_per_bit * 8 * request.size / local_s, 1e-3), 1e21)
        return {
            "id": request.device,
            "task_bits": 8 * max(round(size), 1),
            "cycles_per_bit": cycles_per_bit,
            "local_hz": local_hz,
        }
