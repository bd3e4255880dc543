"""Gives the link to one device at a time, while the others compute. No I/O.

A turn ends with the last byte that the device asked for, or with its next Request or its Release.
Those come behind its last byte, so the link is then clear for the next one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from irsd.offload.edge.request import LinkRequest

# Returns the request that gets the next turn, or None to leave that to irsd.
Choose: TypeAlias = Callable[[list[LinkRequest], float], LinkRequest | None]

SILENT_S = 0.15  # beyond a round trip, after which a sender is taken to have gone
# The first to ask waits this long for those who asked along with it the last time.
GATHER_S = 0.015

# For each place that a device was behind the last time, it must be this much quicker to go ahead.
# Otherwise noise would shuffle devices that are alike, and none could predict its latency.
STICKINESS = 1.1
MOST_PLACES = 4

# A newcomer cuts a turn short if it needs under this share of the sender's time on the link, and
# if the sender still needs more than LEAST_TURN_S.
OVERTAKES_AT = 0.5
LEAST_TURN_S = 0.2
LEAST_FAIR_TURN_S = 0.05


class Turn(NamedTuple):
    """A grant to send so many bytes. A `size` of 0 calls the turn back."""

    request: LinkRequest
    size: float


class Rank(NamedTuple):
    """The least goes first."""

    is_last_resort: bool  # a turn would be wasted on it
    cost: float


class Turns:
    """The order of turns. It is the user's, if `choose` is given."""

    def __init__(self, choose: Choose | None = None) -> None:
        self.sender: LinkRequest | None = None
        self.is_fair = False  # the objective is "worst"
        self._choose = choose
        self._turn_began = 0.0
        self._is_recalled = False
        # A busy period lasts until nobody waits.
        self._busy_period: list[str] = []  # who has sent in this one, in order
        self._last_places: dict[str, int] = {}
        self._expected = 1  # senders, as in the last one

    def end(self, request: LinkRequest) -> None:
        if request is self.sender:
            self.sender = None

    def forget(self, device: str) -> None:
        self._last_places.pop(device, None)

    def step(self, requests: list[LinkRequest], now: float) -> list[Turn]:
        """Return the turns to grant and to call back now."""
        waiting = [each for each in requests if each is not self.sender and not each.is_silent]
        turns = []
        if self.sender is not None and waiting:
            turns += self._recall(self.sender, waiting, now)
        if self.sender is not None:
            return turns
        if not waiting:
            self._expected = len(self._busy_period) or self._expected
            self._busy_period = []
        elif self._busy_period or self._have_gathered(waiting, now):
            turns.append(self._grant_next(waiting, now))
        return turns

    def _have_gathered(self, waiting: list[LinkRequest], now: float) -> bool:
        first_at = min(request.asked_at for request in waiting)
        return len(waiting) >= self._expected or now > first_at + GATHER_S

    def _grant_next(self, waiting: list[LinkRequest], now: float) -> Turn:
        chosen = None if self._choose is None else self._choose(waiting, now)
        size = math.inf
        if chosen is None:
            chosen = min(waiting, key=lambda request: self._rank(request, now))
            if self.is_fair and len(waiting) > 1:
                size = _fair_size(chosen, waiting, now)

        self.sender = chosen
        self._turn_began = now
        self._is_recalled = False
        chosen.heard_at = now
        for request in waiting:
            if chosen.began > request.began + LEAST_TURN_S:
                request.times_passed += 1
        if chosen.device not in self._busy_period:
            self._last_places[chosen.device] = min(len(self._busy_period), MOST_PLACES)
            self._busy_period.append(chosen.device)
        return Turn(chosen, min(size, chosen.size))

    def _recall(self, sender: LinkRequest, waiting: list[LinkRequest], now: float) -> list[Turn]:
        """Take the link from a sender that is silent. Ask one that is overtaken to stop."""
        if has_fallen_silent(sender, now):
            sender.is_silent = True
            self.sender = None
        elif self._is_recalled or not self._is_overtaken(sender, waiting, now):
            return []
        self._is_recalled = True
        return [Turn(sender, 0)]

    def _is_overtaken(self, sender: LinkRequest, waiting: list[LinkRequest], now: float) -> bool:
        if self._choose is not None or sender.link_s(now) <= LEAST_TURN_S:
            return False
        cost = self._rank(sender, now).cost
        bar = Rank(False, cost - LEAST_TURN_S if self.is_fair else OVERTAKES_AT * cost)
        newcomers = [request for request in waiting if request.asked_at > self._turn_began]
        return any(self._rank(request, now) < bar for request in newcomers)

    def _rank(self, request: LinkRequest, now: float) -> Rank:
        """The least time on the link for each unit of weight goes first (Smith's rule).

        A task's weight doubles each time that a later one goes first, so that none starves. For
        fairness, the task that would finish last goes first instead.
        """
        stickiness = STICKINESS ** self._last_places.get(request.device, 0)
        is_nearly_done = request.alone_s(now) < 2 * request.round_trip_s
        if self.is_fair:
            is_last_resort = is_nearly_done or request.weight == 0
            return Rank(is_last_resort, -_latency_alone_s(request, now) / stickiness)
        urgency = max(request.weight, 1e-9) * 2 ** min(request.times_passed, 30)
        return Rank(is_nearly_done, request.link_s(now) * stickiness / urgency)


def has_fallen_silent(sender: LinkRequest, now: float) -> bool:
    return now > sender.heard_at + sender.round_trip_s + SILENT_S


def _latency_alone_s(request: LinkRequest, now: float) -> float:
    """Return its task's latency if it sent no more. Where it must send, that counts as a day."""
    return now - request.began + min(request.alone_s(now), 86_400)


def _fair_size(chosen: LinkRequest, waiting: list[LinkRequest], now: float) -> float:
    """Return the bytes that let it finish with all the others, if each sends just enough."""

    def needed_share(request: LinkRequest, latency_s: float) -> float:
        """Return the share of its rest that it must send, to finish with that latency."""
        excess_s = max(_latency_alone_s(request, now) - latency_s, 0.0)
        rest_s = _latency_alone_s(request, now) - (now - request.began)
        return min(excess_s / max(rest_s, 1e-9), 1.0)

    # Bisection for the least latency at which all of those turns fit.
    elapsed_s = sum(now - request.began for request in waiting) / len(waiting)
    low_s = 0.0
    high_s = _latency_alone_s(chosen, now)
    for _ in range(30):
        latency_s = (low_s + high_s) / 2
        turns_s = sum(
            needed_share(request, latency_s) * request.link_s(now) + request.round_trip_s
            for request in waiting
        )
        if elapsed_s + turns_s > latency_s:
            low_s = latency_s
        else:
            high_s = latency_s
    size = needed_share(chosen, high_s) * chosen.share_left(now) * chosen.size
    return max(size, LEAST_FAIR_TURN_S * chosen.rate_bps / 8)
