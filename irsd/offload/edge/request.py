"""A device's request for the link, as the schedule and a user's own policy see it."""

import math
from dataclasses import dataclass

# For a device that has never sent: about what one phone gets from a small LTE cell.
USUAL_RATE_BPS = 16e6


@dataclass(eq=False, slots=True)
class LinkRequest:
    """What one device has to send. Times are on the server's `time.monotonic` clock."""

    device: str
    size: int  # bytes
    began: float  # its task
    deadline: float  # infinite if the task has none
    rate_bps: float  # that the device has lately sent at
    weight: float

    items: int = 1
    local_s: float | None = None  # that the device would take for all of it, if it may do any
    round_trip_s: float = 0.0
    asked_at: float = 0.0

    arrived: int = 0  # bytes since then
    heard_at: float = 0.0
    is_silent: bool = False  # it had the link, and fell silent
    times_passed: int = 0  # by tasks that began later

    def share_left(self, now: float) -> float:
        """Return the share of it that has neither arrived nor been computed on the device."""
        done_locally = (now - self.asked_at) / self.local_s if self.local_s else 0.0
        return max(1 - done_locally - self.arrived / self.size, 0.0)

    def link_s(self, now: float) -> float:
        """Return how long the rest would take on the link."""
        return self.share_left(now) * 8 * self.size / self.rate_bps

    def alone_s(self, now: float) -> float:
        """Return how long the rest would take on the device."""
        if self.local_s is None:
            return math.inf
        return self.share_left(now) * self.local_s
