"""What the edge server keeps of each device. No I/O."""

import math
import secrets
from collections import deque
from dataclasses import dataclass, field

CLOCK_DRIFT = 2e-4  # at most, between two quartz clocks


@dataclass(eq=False)
class Session:
    """An Offloader, over all of its connections. `noted` is the last task that it has reported."""

    noted: int = 0
    _behind_s: float = math.inf
    _compared_at: float = 0.0

    def compare_clocks(self, sent_at: float, now: float) -> None:
        """The quickest message tells most, since another may have waited for the link."""
        drifted_s = self._behind_s + CLOCK_DRIFT * (now - self._compared_at)
        self._behind_s, self._compared_at = min(drifted_s, now - sent_at), now

    def our_time(self, its_time: float) -> float:
        return its_time + self._behind_s


@dataclass(eq=False)
class Peer:
    """One connection. `partial` is the item that is coming in, and `waiting` are whole ones.

    Each of those has its index, and the time that it would take on the device.
    """

    route: bytes
    device: str
    session: Session
    heard_at: float
    token: str = field(default_factory=lambda: secrets.token_hex(8))
    task: int = 0
    received: int = 0
    partial: tuple[int, bytearray] = field(default_factory=lambda: (-1, bytearray()))
    waiting: deque[tuple[int, bytes, float]] = field(default_factory=deque)
    edge_share: float = 1.0
    edge_used: float = 0.0  # items over that share, so that the least goes next
