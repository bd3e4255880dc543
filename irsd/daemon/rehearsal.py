"""Decodes and solves the last estimate again, to no effect, just before the next is due.

After an idle gap the processor's caches are cold, and that work is slower.
"""

import contextlib
import math
import statistics
import time
from collections import deque

from irsd.daemon.inbox import Arrival
from irsd.daemon.steering import Steering
from irsd.wire.header import Frame
from irsd.wire.inbound import BadMessage, Estimate, decode

LEAD_S = 0.003  # 2 ms is nearly as good, on the benchmark's loop
GAPS = 5


class Rehearsal:
    """Only quick work is rehearsed, so an estimate that comes early waits only a few ms."""

    def __init__(self, steering: Steering) -> None:
        self._steering = steering
        self._gaps_s: deque[float] = deque(maxlen=GAPS)
        self._received = self._at = math.inf
        self._frames: list[Frame] = []

    def plan(self, served: Arrival, work_s: float) -> None:
        self._gaps_s.append(abs(served.received - self._received))
        self._received = served.received
        at = served.received + statistics.median(self._gaps_s) - LEAD_S
        is_worth_it = work_s < LEAD_S < at - time.monotonic()
        self._at, self._frames = (at, served.frames) if is_worth_it else (math.inf, [])

    def wait_s(self, most_s: float) -> float:
        return min(self._at - time.monotonic(), most_s)

    def step(self) -> None:
        if time.monotonic() < self._at:
            return
        self._at, steering = math.inf, self._steering
        if steering.intent.mode == "steering":
            with contextlib.suppress(BadMessage):  # under a config that was reloaded since
                estimate = decode(self._frames, steering.config.defaults)
                assert isinstance(estimate, Estimate)
                steering.solve(estimate)
