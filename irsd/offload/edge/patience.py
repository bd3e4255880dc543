"""How long an item may take before its worker is taken to hang. No I/O.

Nothing tells a heavy item from one that hangs, so there are two limits. When an item is *overdue*,
another worker is started to stand in, and the item goes on. Only much later is its worker killed.
"""

from collections import deque
from typing import NamedTuple

# A model may load or compile in any of a worker's first calls: TorchScript does in its second.
WARM_UP_CALLS = 3
# Until one worker has been through such a call, nobody knows how long it takes.
FIRST_WARM_UP_OVERDUE_S = 5.0

# An item is overdue after the longest of these three.
LEAST_OVERDUE_S = 0.5
TIMES_RECENT = 4  # the longest recent item
TIMES_LOCAL = 2  # its time on its own device
RECENT_ITEMS = 200

LEAST_KILL_S = 10.0
TIMES_OVERDUE = 4
MOST_KILL_S = 600.0  # unless the items are known to be longer


class Limits(NamedTuple):
    overdue_s: float
    kill_s: float
    is_first_warm_up: bool = False


class Patience:
    """What one function's calls have taken. A `timeout_s` of the user's replaces all of that."""

    def __init__(self, timeout_s: float | None) -> None:
        self._timeout_s = timeout_s
        self._recent_s: deque[float] = deque(maxlen=RECENT_ITEMS)
        self._warm_up_s: dict[int, float] = {}  # the longest, by the number of calls before it
        self._least_kill_s = LEAST_KILL_S

    def limits(self, calls_before: int, local_s: float) -> Limits:
        """Return the limits for a worker's next call, of an item that takes `local_s` locally."""
        if self._timeout_s is not None:
            return Limits(self._timeout_s, self._timeout_s)
        longest_s = max(self._recent_s, default=0.0)
        if calls_before < WARM_UP_CALLS or not self._recent_s:
            longest_s = max([longest_s, *self._warm_up_s.values()])
        local_s = min(local_s, MOST_KILL_S)
        overdue_s = max(LEAST_OVERDUE_S, TIMES_RECENT * longest_s, TIMES_LOCAL * local_s)
        kill_s = max(self._least_kill_s, TIMES_OVERDUE * overdue_s)
        if calls_before < WARM_UP_CALLS and calls_before not in self._warm_up_s:
            return Limits(max(overdue_s, FIRST_WARM_UP_OVERDUE_S), max(kill_s, MOST_KILL_S), True)
        return Limits(overdue_s, kill_s)

    def ended(self, calls_before: int, seconds: float) -> None:
        if calls_before < WARM_UP_CALLS:
            self._warm_up_s[calls_before] = max(seconds, self._warm_up_s.get(calls_before, 0.0))
        else:
            self._recent_s.append(seconds)

    def was_killed(self) -> None:
        """Wait twice as long from now on, in case that item was only heavy."""
        self._least_kill_s = min(2 * self._least_kill_s, MOST_KILL_S)
