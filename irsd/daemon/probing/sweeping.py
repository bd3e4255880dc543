"""A client's sweep or experiment. It holds the surface for as long as that client is there."""

import logging
import time
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from irsd.config.radios import reading_s
from irsd.daemon.probing.carrier import POLL_S, Carrier, Steps
from irsd.daemon.probing.request import Request
from irsd.daemon.probing.schedule import Schedule
from irsd.daemon.steering import Steering
from irsd.model.trace import Trace
from irsd.model.values import Ints
from irsd.sounding.calibration.survey import CAUTIOUS_READINGS, CAUTIOUS_S, find_lag
from irsd.sounding.meter.model import Meter
from irsd.sounding.probing import ProbingFailed
from irsd.sounding.sweep import Hold, measure
from irsd.wire.header import Json
from irsd.wire.outbound import MEASURED, REJECT

log = logging.getLogger(__name__)

MAX_IDLE_S = 10.0  # for a client that is stopped, and not gone
CHECK_SHARE = 0.2  # of a reading's time, that an experiment spends on reading the boards back
SLOW_READING_S, SLOW_CAUTIOUS_READINGS = 0.1, 2


@dataclass(eq=False)
class ForClient(ABC):
    """`mark` is the client's subscription."""

    steering: Steering
    carrier: Carrier
    mark: str
    schedule: Schedule
    request: int | None = field(default=None, init=False)

    def begin(self) -> Steps[None]:
        self.steering.intent.probing_began("sweeping", self.steering.surface.present())
        return self._while_client_is_there(self._run())

    def fail(self, reason: str) -> None:
        log.warning("a sweep has ended: %s", reason)
        body = {"seq": None, "mark": self.mark, "request": self.request}
        self.steering.sockets.publish(REJECT, body | {"reason": f"the sweep has ended: {reason}"})

    def publish(self, **body: object) -> None:
        own = {"mark": self.mark, "request": self.request, "time": time.time()}
        self.steering.sockets.publish(MEASURED, own | body)

    def _while_client_is_there(self, steps: Steps[None]) -> Steps[None]:
        for wait_s in steps:
            if not self.steering.sockets.is_subscribed(self.mark):
                steps.close()
                raise ProbingFailed("its client has gone")
            yield wait_s

    @abstractmethod
    def _run(self) -> Steps[None]: ...


@dataclass(eq=False)
class Sweeping(ForClient):
    def __post_init__(self) -> None:
        self._waiting: deque[Request] = deque()
        self._unchecked: int | None = None  # the disturbances at a reading with no read-back

    def ask(self, request: Request) -> None:
        self._waiting.append(request)
        self.request = request.number

    def _run(self) -> Steps[None]:
        surface, idle_since, keeps = self.steering.surface, time.monotonic(), False
        self._resting = self._on = surface.wiring.possible(self.steering.intent.pattern)
        self._push_s = max(panel.link.board.push_s() for panel in surface.panels)
        while keeps or time.monotonic() - idle_since < MAX_IDLE_S:
            while self._waiting:
                request = self._waiting.popleft()
                for states in request.patterns:
                    self._on = self._on if states is None else states
                    yield from self._measure(self._on, request)
                idle_since, keeps = time.monotonic(), request.keeps
            yield POLL_S
        raise ProbingFailed("its client sends no more patterns")

    def _measure(self, states: Ints, request: Request) -> Steps[None]:
        steering, surface = self.steering, self.steering.surface
        meter = yield from self._meter(may_probe=states is not self._resting)
        cost_s = meter.delay_s + (meter.stale_readings + request.repeats) * meter.reading_s
        checks = not request.keeps or self._push_s < CHECK_SHARE * cost_s
        taken = yield from self.carrier.carry(measure(states, meter, request.repeats, checks), 0)
        doubts_last = self._unchecked not in (None, surface.disturbances())
        self._unchecked = None if checks else surface.disturbances()
        power_dbm = np.mean([seen.power_dbm for seen in taken], axis=0) if taken else None
        if power_dbm is not None and states is self._resting:
            steering.standing.read(states, power_dbm, taken[-1].time_s)
        given, ids, powers = self.carrier.given, None, None
        if power_dbm is not None:
            ids = [device.id for device in given.all_devices(steering.config.defaults)]
            heard = dict(zip(given.heard, power_dbm.tolist(), strict=True))
            powers = [heard.get(place) for place in range(given.size)]
        self.publish(
            request=request.number,
            states=surface.wiring.possible(states).tolist(),
            devices=ids,
            power_dbm=powers,
            doubts_last=doubts_last,
            **(_trace_of(taken) if request.wants_traces else {}),
        )

    def _meter(self, may_probe: bool) -> Steps[Meter]:
        """With no round yet, the lag is measured, or waited out if the pattern must stay on."""
        config, schedule = self.steering.config, self.schedule
        if schedule.meter is None and may_probe:
            assert config.sounding_plan is not None
            finding = find_lag(config.sounding_plan, config.codebook, config.solver.seed)
            schedule.learnt((yield from self.carrier.carry(finding, 0)))
        if schedule.meter is not None:
            return schedule.meter
        is_slow = reading_s(config.radios, [r.wait_s for r in config.radios]) > SLOW_READING_S
        stale = SLOW_CAUTIOUS_READINGS if is_slow else CAUTIOUS_READINGS
        return Meter(delay_readings=stale, delay_s=CAUTIOUS_S)


def _trace_of(taken: Hold) -> Json:
    trace: Trace | None = taken[-1].trace if taken else None
    if trace is None:
        return {}
    hz = None if trace.frequencies_hz is None else trace.frequencies_hz.tolist()
    parts = {"re": trace.gains.real.tolist(), "im": trace.gains.imag.tolist()}
    return {"trace": {"frequencies_hz": hz, **parts}}
