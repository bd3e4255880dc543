"""Who may send, and so whom the surface serves. No I/O.

The link is either *open*, so that all devices send at once under one pattern, or it goes in turns.
The policy says which.
"""

from irsd.offload.edge.auto import Auto
from irsd.offload.edge.request import LinkRequest
from irsd.offload.edge.turns import Choose, Turn, Turns, has_fallen_silent

# On an open link, a device that sends short requests, such as frames, stays served for LINGER_S
# after each. Otherwise the surface would turn for every frame, and always too late.
SHORT_REQUEST_BYTES = 2**18
LINGER_S = 2.0

# After the link has changed between open and turns, bytes that were sent before still take their
# part of it, so rates are not measured.
SETTLE_S = 0.5
# Nor are they while the surface is being turned to a device that has just begun to send.
TURNING_S = 0.05
LONGEST_GAP_S = 0.25  # between two chunks. A longer one is a fault, and not the link's rate


class Schedule:
    """The devices' requests, under a `policy`: "auto", "turns", "together" or the user's own."""

    def __init__(self, policy: str | Choose) -> None:
        self.is_open = False
        self._policy = policy
        self._turns = Turns(None if isinstance(policy, str) else policy)
        self._auto = Auto()
        self._requests: list[LinkRequest] = []  # that stand
        self._last_short: dict[str, LinkRequest] = {}  # by device
        self._served: list[LinkRequest] = []
        self._last_chunk_at = 0.0
        self._measure_from = 0.0

    @property
    def has_requests(self) -> bool:
        return bool(self._requests)

    @property
    def served(self) -> list[LinkRequest]:
        """One request of each device that the surface should serve now."""
        return self._served

    def add(self, request: LinkRequest, is_first: bool) -> None:
        self._requests.append(request)
        if is_first:
            self._auto.add(request)
            if request.size <= SHORT_REQUEST_BYTES:
                self._last_short[request.device] = request

    def remove(self, request: LinkRequest) -> None:
        self._requests.remove(request)
        self._turns.end(request)

    def forget(self, device: str) -> None:
        self._last_short.pop(device, None)
        self._turns.forget(device)
        self._auto.rates.forget(device)

    def chunk_arrived(self, request: LinkRequest, size: int, now: float) -> None:
        if now > self._measure_from:
            self._measure_rates(request, size, now)
        self._last_chunk_at = now
        request.arrived += size
        request.heard_at = now
        request.is_silent = False

    def _measure_rates(self, sender: LinkRequest, size: int, now: float) -> None:
        """Charge the time since the last chunk to those who were on the air."""
        if self.is_open:
            if len(self._served) <= 1:
                return  # it has its own beam, but none of a turn's slow start
            on_air = [each for each in self._requests if not each.is_silent]
        else:
            # Before its first chunk, a turn is waiting for the round trip.
            on_air = [sender] if sender is self._turns.sender and sender.arrived else []
        for request in on_air:
            span_s = now - max(self._last_chunk_at, request.asked_at)
            if 0 <= span_s < LONGEST_GAP_S:
                is_alone = not self.is_open
                its_size = size if request is sender else 0
                self._auto.rates.add(request.device, is_alone, its_size, span_s / len(on_air), now)

    def may_send_at_once(self, weight: float) -> bool:
        """Tell whether a device needs no turn. One of weight 0 gets only a link that is idle."""
        return self.is_open and weight > 0

    def step(self, connected: int, is_fair: bool, now: float) -> list[Turn]:
        """Return the turns to grant and to call back now, with so many devices connected."""
        self._turns.is_fair = is_fair
        is_open = self._should_be_open(connected, is_fair, now)
        if is_open != self.is_open and self._requests:
            self._measure_from = now + SETTLE_S
        self.is_open = is_open
        sending = [each for each in self._requests if self.may_send_at_once(each.weight)]
        for request in sending:
            self._turns.end(request)
            if len(sending) > 1 and has_fallen_silent(request, now):
                request.is_silent = True
        sending = [request for request in sending if not request.is_silent]

        asking = [each for each in self._requests if not self.may_send_at_once(each.weight)]
        turns = [] if sending else self._turns.step(asking, now)

        served = {}
        if self.is_open:
            lingering = self._last_short.values()
            served = {each.device: each for each in lingering if now < each.heard_at + LINGER_S}
        served |= {request.device: request for request in sending}
        if self._turns.sender is not None:
            served[self._turns.sender.device] = self._turns.sender
        if self.is_open and served.keys() - {request.device for request in self._served}:
            self._measure_from = max(self._measure_from, now + TURNING_S)
        self._served = list(served.values())
        return turns

    def _should_be_open(self, connected: int, is_fair: bool, now: float) -> bool:
        if self._policy == "together":
            return True
        if self._policy == "auto":
            return not self._auto.do_turns_pay(connected, is_fair, now)
        return self._policy == "turns" and connected == 1
