"""Measures the patterns that a client asks for: a sweep, or an experiment."""

import logging
import time
from abc import ABC, abstractmethod
from collections import deque
from typing import TYPE_CHECKING

import numpy as np

from irsd.config.radios import reading_s
from irsd.daemon.probing.requests import SweepRequest
from irsd.daemon.probing.runner import POLL_S, ProbeRunner, Steps
from irsd.daemon.probing.schedule import RoundSchedule
from irsd.daemon.refusals import refusal
from irsd.model.trace import Trace
from irsd.model.values import Floats, Ints
from irsd.sounding.calibration.survey import CAUTIOUS_READINGS, CAUTIOUS_S, learn_meter
from irsd.sounding.meter.model import Meter, raised
from irsd.sounding.probing import ProbingFailed
from irsd.sounding.sweep import measure
from irsd.wire.messages import Measured, RefusalCode, TraceMessage

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

log = logging.getLogger(__name__)

MAX_IDLE_S = 10.0  # between a sweep's commands, for a client that is stopped and not gone
# An experiment reads the boards back only if that takes under this share of a measurement's time.
READ_BACK_SHARE = 0.2
# Of a radio with an unknown lag that takes longer than this for a reading, fewer are waited out.
SLOW_READING_S = 0.1
SLOW_CAUTIOUS_READINGS = 2


class ClientActivity(ABC):
    """Probing for a client. It has the surface until it ends, or the client's `mark` goes away."""

    def __init__(
        self, daemon: "Daemon", runner: ProbeRunner, schedule: RoundSchedule, mark: str
    ) -> None:
        self.mark = mark  # the client's own subscription
        self._daemon = daemon
        self._runner = runner
        self._schedule = schedule
        self._last_request: int | None = None

    def begin(self) -> Steps[None]:
        self._daemon.intent.probing_began("sweeping", self._daemon.surface.present())
        return self._while_client_is_there(self._run())

    def fail(self, reason: str, code: RefusalCode) -> None:
        log.warning("a sweep has ended: %s", reason)
        message = refusal(code, f"the sweep has ended: {reason}")
        message["mark"] = self.mark
        message["request"] = self._last_request
        self._daemon.sockets.publish(message)

    def _while_client_is_there(self, steps: Steps[None]) -> Steps[None]:
        for wait_s in steps:
            if not self._daemon.sockets.is_subscribed(self.mark):
                steps.close()
                raise ProbingFailed("its client has gone")
            yield wait_s

    @abstractmethod
    def _run(self) -> Steps[None]: ...


class Sweeping(ClientActivity):
    """Measures each pattern of each request in turn, and publishes its reading."""

    def __init__(
        self, daemon: "Daemon", runner: ProbeRunner, schedule: RoundSchedule, mark: str
    ) -> None:
        super().__init__(daemon, runner, schedule, mark)
        self._waiting: deque[SweepRequest] = deque()
        self._push_s = max(panel.link.board.push_s() for panel in daemon.surface.panels)
        # The surface's count of disturbances at the last reading, if that had no read-back.
        self._unchecked_at: int | None = None

    def ask(self, request: SweepRequest) -> None:
        self._waiting.append(request)
        self._last_request = request.number

    def _run(self) -> Steps[None]:
        serving = self._daemon.surface.wiring.possible(self._daemon.intent.pattern)
        states_on = serving
        idle_since = time.monotonic()
        keeps_surface = False
        while keeps_surface or time.monotonic() - idle_since < MAX_IDLE_S:
            while self._waiting:
                request = self._waiting.popleft()
                for states in request.patterns:
                    if states is not None:
                        states_on = states
                    yield from self._measure(states_on, states_on is serving, request)
                idle_since = time.monotonic()
                keeps_surface = request.keeps_surface
            yield POLL_S
        raise ProbingFailed("its client sends no more patterns")

    def _measure(self, states: Ints, is_serving: bool, request: SweepRequest) -> Steps[None]:
        """Measure one pattern, which `is_serving` if it was on before the sweep."""
        daemon = self._daemon
        meter = yield from self._meter(may_probe=not is_serving)
        measuring_s = meter.delay_s + (meter.stale_readings + request.repeats) * meter.reading_s
        reads_back = not request.keeps_surface or self._push_s < READ_BACK_SHARE * measuring_s
        probing = measure(states, meter, request.repeats, reads_back)
        readings = yield from self._runner.run(probing, 0)

        disturbances = daemon.surface.disturbances()
        message: Measured = {
            "type": "measured",
            "mark": self.mark,
            "request": request.number,
            "time": time.time(),
            "states": daemon.surface.wiring.possible(states).tolist(),
            "devices": None,
            "power_dbm": None,
            "doubts_last": self._unchecked_at not in (None, disturbances),
        }
        self._unchecked_at = None if reads_back else disturbances
        if readings:
            power_dbm = np.mean([seen.power_dbm for seen in readings], axis=0)
            if is_serving:
                mean = raised(readings[-1], power_dbm - readings[-1].power_dbm)
                daemon.validity.take_reading(states, mean, was_asked=True)
            self._add_powers(message, power_dbm)
            if request.wants_traces and readings[-1].trace is not None:
                message["trace"] = _trace_message(readings[-1].trace)
        daemon.sockets.publish(message)

    def _add_powers(self, message: Measured, heard_dbm: Floats) -> None:
        """Give the message each device's power, which is None for one that is missing."""
        given = self._runner.last_given
        devices = given.all_devices(self._daemon.config.defaults)
        by_place = dict(zip(given.heard, heard_dbm.tolist(), strict=True))
        message["devices"] = [device.id or "" for device in devices]
        message["power_dbm"] = [by_place.get(place) for place in range(given.size)]

    def _meter(self, may_probe: bool) -> Steps[Meter]:
        """A meter that is not known is learnt, or waited out if the pattern must stay on."""
        config = self._daemon.config
        if self._schedule.trusted_meter is None and may_probe:
            assert config.sounding_plan is not None
            finding = learn_meter(config.sounding_plan, config.codebook, config.solver.seed)
            found = yield from self._runner.run(finding, 0)
            self._schedule.learn_meter(found)
        if self._schedule.meter is not None:
            return self._schedule.meter
        waits_s = [radio.wait_s for radio in config.radios]
        is_slow = reading_s(config.radios, waits_s) > SLOW_READING_S
        stale_readings = SLOW_CAUTIOUS_READINGS if is_slow else CAUTIOUS_READINGS
        return Meter(delay_readings=stale_readings, delay_s=CAUTIOUS_S)


def _trace_message(trace: Trace) -> TraceMessage:
    return {
        "frequencies_hz": None if trace.frequencies_hz is None else trace.frequencies_hz.tolist(),
        "re": trace.gains.real.tolist(),
        "im": trace.gains.imag.tolist(),
    }
