"""The policy `auto`: decides whether turns pay. No I/O.

It replays the recent requests twice, as fluids: once in turns, and once all together. A turn costs
a round trip, and has the rate of the device's own beam. Together nobody waits, but all share the
lower rate of a common pattern. Both rates are measured, since a base station that is slow to raise
a phone's rate can make the own beam's the lower one.
"""

import math
from collections import deque

from irsd.offload.edge.rates import Rates
from irsd.offload.edge.request import LinkRequest
from irsd.offload.edge.turns import GATHER_S

# So many of each device's requests are replayed, and never more than the most.
REQUESTS_A_DEVICE = 3
MOST_REQUESTS = 64
REPLAY_EVERY_S = 0.02  # at most
# The other way must be this much sooner before the policy changes over to it.
MARGIN = 1.02
# A frame gains nothing by being sooner than this share of its deadline. So the surface is not
# turned for each frame while all are on time anyway.
SAFE_SHARE_OF_DEADLINE = 0.8
# Frames and tasks up to this size get no turns, whatever the rates seem to be. At LTE's 9 Mbit/s,
# one is on the air for two round trips, and each turn leaves the link idle for one.
SMALL_BYTES = 2**16


class Auto:
    """Says whether turns pay, for requests like the recent ones."""

    def __init__(self) -> None:
        self.rates = Rates()
        self._recent: deque[LinkRequest] = deque(maxlen=MOST_REQUESTS)
        self._do_turns_pay = False
        self._has_news = False
        self._replayed_at = -math.inf

    def add(self, request: LinkRequest) -> None:
        """Take the first request of a task or of a frame."""
        self._recent.append(request)
        self._has_news = True

    def do_turns_pay(self, connected: int, is_fair: bool, now: float) -> bool:
        if self._has_news and now >= self._replayed_at + REPLAY_EVERY_S:
            self._has_news = False
            self._replayed_at = now
            requests = list(self._recent)[-REQUESTS_A_DEVICE * max(connected, 1) :]
            gain = self._gain_of_turns(requests, is_fair, now)
            self._do_turns_pay = gain > 1 / MARGIN if self._do_turns_pay else gain > MARGIN
        return self._do_turns_pay

    def _gain_of_turns(self, requests: list[LinkRequest], is_fair: bool, now: float) -> float:
        """Return how many times sooner these requests would end in turns."""
        served = len({request.device for request in requests})
        if served == 1:
            return 0.0  # it has its own beam anyway, and need not ask
        if all(map(_is_small, requests)):
            return 0.0
        if self._has_tried_only_turns(requests, now):
            return 0.0
        own_rates = []
        common_rates = []
        for request in requests:
            alone, common = self.rates.of(request.device, served, request.rate_bps / 8, now)
            own_rates.append(alone)
            common_rates.append(common)

        in_turns = _costs_s(requests, replay_in_turns(requests, own_rates))
        together = _costs_s(requests, replay_together(requests, common_rates))
        if is_fair:
            return max(together) / max(in_turns)
        # Requests of each size are compared apart, so that long tasks do not drown out frames.
        log_gain = 0.0
        for places in _places_by_size(requests):
            ratio = sum(together[i] for i in places) / sum(in_turns[i] for i in places)
            log_gain += len(places) / len(requests) * math.log(ratio)
        return math.exp(log_gain)

    def _has_tried_only_turns(self, requests: list[LinkRequest], now: float) -> bool:
        """Tell whether the other way is due for a trial, since its rates are only guessed."""
        devices = {request.device for request in requests}
        in_turns = [self.rates.is_measured(device, True, now) for device in devices]
        together = [self.rates.is_measured(device, False, now) for device in devices]
        return all(in_turns) and not any(together)


def _is_small(request: LinkRequest) -> bool:
    """A stream's request may be for several frames, each of which is sent by itself."""
    frames = request.items if request.deadline < math.inf else 1
    return request.size / frames <= SMALL_BYTES


def _places_by_size(requests: list[LinkRequest]) -> list[list[int]]:
    """Return the places of the requests, in groups whose sizes are within a factor of two."""
    groups: dict[int, list[int]] = {}
    for place, request in enumerate(requests):
        groups.setdefault(request.size.bit_length(), []).append(place)
    return list(groups.values())


def _costs_s(requests: list[LinkRequest], ends: list[float]) -> list[float]:
    """Return each request's latency, where the device alone would not have been sooner."""
    costs_s = []
    for request, end in zip(requests, ends, strict=True):
        latency_s = min(end - request.asked_at + request.round_trip_s, request.local_s or math.inf)
        if request.deadline < math.inf:
            latency_s = max(latency_s, SAFE_SHARE_OF_DEADLINE * (request.deadline - request.began))
        costs_s.append(max(latency_s, 1e-4))
    return costs_s


def _local_rate(request: LinkRequest) -> float:
    """Return the bytes a second that the device takes off its own request, by computing them.

    An item cannot be cut, so a device is no help with its last one.
    """
    if not request.local_s:
        return 0.0
    return request.size / request.local_s * (1 - 1 / request.items)


def replay_in_turns(requests: list[LinkRequest], rates: list[float]) -> list[float]:
    """Return when each request's last byte arrives, if they get the link one after another.

    Of those that wait, the one with the least time on the link goes first.
    """
    ends = [math.inf] * len(requests)
    unserved = list(range(len(requests)))
    free_at = -math.inf
    while unserved:
        free_at = max(free_at, requests[unserved[0]].asked_at + GATHER_S / 2)
        waiting = [place for place in unserved if requests[place].asked_at <= free_at]
        place = min(waiting, key=lambda each: requests[each].size / rates[each])
        unserved.remove(place)

        request = requests[place]
        starts_at = free_at + request.round_trip_s
        waited_s = starts_at - request.asked_at
        left = request.size - _local_rate(request) * waited_s
        ends_at = starts_at + left / (rates[place] + _local_rate(request))
        if left > 0 and ends_at - request.asked_at < (request.local_s or math.inf):
            ends[place] = free_at = ends_at  # or else the device is sooner alone
    return ends


def replay_together(requests: list[LinkRequest], rates: list[float]) -> list[float]:
    """Return when each request's last byte arrives, if all that have any share the time equally."""
    ends = [math.inf] * len(requests)
    local_rates = [_local_rate(request) for request in requests]
    left: dict[int, float] = {}  # bytes, by the request's place
    now = requests[0].asked_at
    for place in range(len(requests) + 1):
        next_at = requests[place].asked_at if place < len(requests) else math.inf
        while left and now < next_at:
            drains = {each: rates[each] / len(left) + local_rates[each] for each in left}
            first = min(left, key=lambda each: left[each] / drains[each])
            ends_at = now + left[first] / drains[first]
            span_s = min(ends_at, next_at) - now
            for each in left:
                left[each] -= span_s * drains[each]
            now = min(ends_at, next_at)
            if ends_at <= next_at:
                ends[first] = ends_at
                del left[first]
        if place < len(requests):
            now = next_at
            left[place] = requests[place].size
    return ends
