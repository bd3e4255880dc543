"""Who may send, and so whom the surface serves. No I/O.

A device asks for the link, gets a numbered leave to send so many bytes, and ends that leave with
another ask. That comes behind its last byte, so the link is then clear of it.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

K = TypeVar("K", bound=Hashable)

UNLIMITED = 1e12  # bytes of a leave that no task uses up
SILENT_S = 0.15  # beyond a round trip, after which a sender is taken to have gone
GATHER_S = 0.015  # that the first waits for those who asked along with it the last time
# A device that waited before must be this much quicker to go ahead now. Otherwise noise would
# shuffle devices that are alike, and none could predict its latency.
STICKINESS, MOST_PLACES = 1.1, 4
OVERTAKES_AT, LEAST_TURN_S = 0.5, 0.2  # of the sender's time on the link, and what is left of that
LEAST_FAIR_TURN_S = 0.05
DECISION_S = 0.1  # that a device waits for the daemon
USUAL_RATE = 2e6  # bytes a second, for a device that has never sent


class Leave(NamedTuple, Generic[K]):
    """A `size` of 0 takes an earlier leave back."""

    key: K
    number: int
    size: float


@dataclass
class Want:
    """What a device had left `at` a time: so many bytes, which would take it `local_s` alone."""

    size: float
    local_s: float | None
    rate: float | None
    round_trip_s: float
    began: float
    at: float
    weight: float = 1.0
    arrived: int = 0
    heard_at: float = 0.0
    leave: int | None = None
    is_silent: bool = False
    times_passed: int = 0  # by tasks that began later

    def left(self, now: float) -> float:
        """Return the share of that which neither side has done by now."""
        done_here = (now - self.at) / self.local_s if self.local_s else 0.0
        return max(1 - done_here - self.arrived / self.size, 0.0)

    def link_s(self, now: float) -> float:
        return self.left(now) * self.size / (self.rate or USUAL_RATE)

    def alone_s(self, now: float) -> float:
        """Return its task's latency if it sent no more."""
        return now - self.began + self.left(now) * (self.local_s or self.size)


class Schedule(ABC, Generic[K]):
    """`is_fair` is for the objective "worst"."""

    def __init__(self) -> None:
        self.wants: dict[K, Want] = {}
        self.is_fair = False
        self._numbers = itertools.count(1)

    @property
    @abstractmethod
    def served(self) -> list[K]:
        """Those whom the surface should serve now."""

    @abstractmethod
    def step(self, now: float) -> Iterator[Leave[K]]: ...

    def ask(self, key: K, want: Want | None) -> None:
        """This ends any leave. None wants no more."""
        self.wants.pop(key, None)
        self.wants |= {} if want is None else {key: want}

    def heard(self, key: K, now: float, size: int = 0) -> None:
        if (want := self.wants.get(key)) is not None:
            want.heard_at, want.is_silent = now, False
            want.arrived += size

    def decided(self, splits: Mapping[K, tuple[float, float] | None]) -> None:
        """Take each device's share to offload and its bytes a second, if the daemon gave them."""

    def forget(self, key: K) -> None:
        self.ask(key, None)

    def _grant(self, key: K, size: float, now: float) -> Leave[K]:
        want = self.wants[key]
        want.leave, want.heard_at = next(self._numbers), now
        return Leave(key, want.leave, min(size, UNLIMITED))

    def _is_silent(self, want: Want, now: float) -> bool:
        return now > want.heard_at + want.round_trip_s + SILENT_S


class Turns(Schedule[K]):
    """One device sends at a time. The others compute meanwhile."""

    def __init__(self) -> None:
        super().__init__()
        self._sender: K | None = None
        self._since, self._is_recalled = 0.0, False
        self._places: dict[K, int] = {}
        self._spell: list[K] = []  # who has sent since the link was last idle
        self._expected = 1

    @property
    def served(self) -> list[K]:
        return [] if self._sender is None else [self._sender]

    def ask(self, key: K, want: Want | None) -> None:
        super().ask(key, want)
        self._sender = None if key == self._sender else self._sender

    def forget(self, key: K) -> None:
        super().forget(key)
        self._places.pop(key, None)

    def step(self, now: float) -> Iterator[Leave[K]]:
        waiting = [k for k, want in self.wants.items() if k != self._sender and not want.is_silent]
        if self._sender is not None and waiting:
            yield from self._recall(self._sender, waiting, now)
        if self._sender is not None:
            return
        if not waiting:
            self._expected, self._spell = len(self._spell) or self._expected, []
        elif self._spell or self._has_gathered(waiting, now):
            key = min(waiting, key=lambda own: self._rank(own, now))
            self._sender, self._since, self._is_recalled = key, now, False
            for own in map(self.wants.__getitem__, waiting):
                own.times_passed += self.wants[key].began > own.began + LEAST_TURN_S
            if key not in self._spell:
                self._places[key] = min(len(self._spell), MOST_PLACES)
                self._spell.append(key)
            size = self._fair_size(key, waiting, now) if self.is_fair else UNLIMITED
            yield self._grant(key, size, now)

    def _has_gathered(self, waiting: list[K], now: float) -> bool:
        first_at = min(self.wants[key].at for key in waiting)
        return len(waiting) >= self._expected or now > first_at + GATHER_S

    def _recall(self, key: K, waiting: list[K], now: float) -> Iterator[Leave[K]]:
        """A sender that falls silent loses the link at once. A newcomer may cut a turn short."""
        want, rank = self.wants[key], self._rank(key, now)[1]
        bar = rank - LEAST_TURN_S if self.is_fair else OVERTAKES_AT * rank
        newcomers = [own for own in waiting if self.wants[own].at > self._since]
        is_overtaken = any(self._rank(own, now) < (False, bar) for own in newcomers)
        want.is_silent = self._is_silent(want, now)
        if not self._is_recalled and (
            want.is_silent or (is_overtaken and want.link_s(now) > LEAST_TURN_S)
        ):
            self._is_recalled = True
            yield Leave(key, want.leave or 0, 0)
        self._sender = None if want.is_silent else key

    def _rank(self, key: K, now: float) -> tuple[bool, float]:
        """The least time on the link for each unit of weight goes first (Smith's rule).

        A task's weight doubles each time that a later one goes first, so that none starves.
        For fairness, the one that would finish last does. One that is about to finish by itself
        would only waste a round trip.
        """
        want, stickiness = self.wants[key], STICKINESS ** self._places.get(key, 0)
        is_nearly_done = want.left(now) * (want.local_s or math.inf) < 2 * want.round_trip_s
        urgency = max(want.weight, 1e-9) * 2 ** min(want.times_passed, 30)
        if self.is_fair:
            return is_nearly_done or not want.weight, -want.alone_s(now) / stickiness
        return is_nearly_done, want.link_s(now) * stickiness / urgency

    def _fair_size(self, key: K, waiting: list[K], now: float) -> float:
        """Return what lets it finish with all the others, if each sends just enough in turn."""
        wants, own = [self.wants[k] for k in waiting], self.wants[key]
        if len(wants) == 1:
            return UNLIMITED

        def needed(want: Want, latency_s: float) -> float:
            """The share of what it has left."""
            alone_s = want.alone_s(now)
            return min(max(alone_s - latency_s, 0) / max(alone_s - (now - want.began), 1e-9), 1)

        low, high = 0.0, own.alone_s(now)
        start_s = sum(now - want.began for want in wants) / len(wants)
        for _ in range(30):
            latency_s = (low + high) / 2
            link_s = sum(needed(w, latency_s) * w.link_s(now) + w.round_trip_s for w in wants)
            low, high = (latency_s, high) if start_s + link_s > latency_s else (low, latency_s)
        least = LEAST_FAIR_TURN_S * (own.rate or USUAL_RATE)
        return max(needed(own, high) * own.left(now) * own.size, least)


class Together(Schedule[K]):
    """The paper's scheme: all send at once, each as much as the daemon's decision says.

    The odds of that share are corrected by how the link did against the last decision's rate. A
    device that has used up its share, and would still gain by sending, asks again.
    """

    def __init__(self) -> None:
        super().__init__()
        self._splits: dict[K, tuple[float, float] | None] = {}
        self._promised: dict[K, float] = {}

    @property
    def served(self) -> list[K]:
        return [key for key, want in self.wants.items() if not want.is_silent]

    def ask(self, key: K, want: Want | None) -> None:
        super().ask(key, want)
        self._splits.pop(key, None)

    def forget(self, key: K) -> None:
        super().forget(key)
        self._promised.pop(key, None)

    def decided(self, splits: Mapping[K, tuple[float, float] | None]) -> None:
        self._splits |= {key: own for key, own in splits.items() if key in self.wants}

    def step(self, now: float) -> Iterator[Leave[K]]:
        for key, want in self.wants.items():
            if want.leave is not None:
                want.is_silent = self._is_silent(want, now) and len(self.wants) > 1
            elif not want.weight and want.local_s and len(self.wants) > 1:
                continue  # the decision gives it nothing
            elif key in self._splits or now > want.at + DECISION_S:
                yield self._grant(key, self._size(key, want), now)

    def _size(self, key: K, want: Want) -> float:
        if (split := self._splits.get(key)) is None or want.local_s is None:
            return UNLIMITED
        share, rate = split
        before, self._promised[key] = self._promised.get(key, rate), rate
        odds = share * (want.rate / before if want.rate and before else 1.0)
        return max(want.size * odds / max(odds + 1 - share, 1e-9), 1)
