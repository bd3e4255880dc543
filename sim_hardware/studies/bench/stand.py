"""Rounds and tracking with no daemon, on a clock that only readings advance."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from irsd import Cell, Channel, Codebook, Device, solve
from irsd.model.latency import received_dbm
from irsd.model.layout import Placement, positions_m
from irsd.model.stored import StoredPatterns
from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.methods import Caught, meter_to_keep, new_tracker, round_for, sound
from irsd.sounding.plan import Mode, Plan, make_plan, stored_plan
from irsd.sounding.probing import Observation, Probe, ProbingFailed, drive
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.rounds.round import Round
from irsd.sounding.tracking.tracker import Report
from sim_hardware.studies.bench.links import ONE_BIT
from sim_hardware.world import room
from sim_hardware.world.benches import BENCHES, Bench
from sim_hardware.world.coupling import coupled
from sim_hardware.world.meter import EmulatedMeter
from sim_hardware.world.scenario import complex_normal
from sim_hardware.world.truth import best_gain, random_dbm

BOARD = Placement(16, 16, (0.013, 0.020))
# Low enough that no pattern of a ray-traced link is lost in the noise.
QUIET = Cell(noise_dbm=-160)
NOISE_UNDER_DB, NOISE_SAMPLES = 35.0, 8


def draw_room(
    seed: Sequence[int],
    panel: Placement = BOARD,
    devices: int = 1,
    distance_m: float | None = None,
    furnishing: room.Furnishing = room.Furnishing(),
) -> room.Room:
    generator = np.random.default_rng([*seed, 1])
    routes = [room.standing(room.draw_device(generator, distance_m)) for _ in range(devices)]
    return room.Room(positions_m([panel]), routes, seed, furnishing)


class _Over(Exception):
    pass


@dataclass
class Stand:
    """`shown` has the time, the duration and the states of each pattern that was on.

    While the devices are away, the radio reads its own noise, `NOISE_UNDER_DB` under their beams.
    """

    world: Callable[[float], Channel]
    seed: int = 0
    panel: Placement = BOARD
    coupling: bool = True
    mode: Mode = "power"
    cell: Cell = QUIET
    devices: Sequence[Device] = (Device(),)
    objective: str = "latency"
    reading_s: float = 0.009
    codebook: Codebook = ONE_BIT
    bench: Bench = BENCHES["ideal"]
    stored: StoredPatterns | None = None
    now_s: float = 0.0
    is_away: bool = False
    shown: list[tuple[float, float, Ints]] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    round: Round | None = None
    outcome: Outcome | None = None
    failure: ProbingFailed | None = None  # of the last round
    meter: Meter | None = None
    tracks: bool = False  # as `track` in the config: a round then hands a walker over

    def __post_init__(self) -> None:
        self._generator = np.random.default_rng(self.seed)
        self.served: Ints = np.zeros(self.panel.rows * self.panel.cols, np.int64)
        self._changes: list[tuple[float, Ints]] = []
        self._found: Ints = self.served
        self._best: tuple[Channel, float] | None = None
        level_dbm = random_dbm(self.world(0), self.cell)
        self._meter = EmulatedMeter(
            self.bench.meter, self.mode, self.cell, self._generator, level_dbm
        )
        self.tracker = new_tracker(
            self.plan(64), self.codebook, self.choose, self.seed, self.objective
        )

    def reflection(self, states: Ints) -> Complexes:
        ideal = self.bench.reflected(self.codebook.reflection(states))
        return coupled(ideal, states, [self.panel]) if self.coupling else ideal

    @cached_property
    def stored_reflections(self) -> Complexes:
        assert self.stored is not None
        return self.reflection(self.stored.states.astype(int))

    def gains_db(self, states: Ints, time_s: float | None = None) -> Floats:
        channel = self.world(self.now_s if time_s is None else time_s)
        return received_dbm(channel.combined(self.reflection(states)), self.cell)

    def loss_db(self, states: Ints, time_s: float | None = None, device: int = 0) -> float:
        """For one device at one antenna, under its own best pattern."""
        channel = self.world(self.now_s if time_s is None else time_s)
        channel = channel.of_devices(np.arange(channel.devices) == device) if device else channel
        if self._best is None or self._best[0] is not channel:
            self._best = channel, best_gain(channel, self.codebook, self.reflection)
        own = abs(channel.combined(self.reflection(states))[0, 0])
        return float(20 * np.log10(self._best[1] / own))

    def losses_db(self, since_s: float, device: int = 0) -> Floats:
        """Return rows of the times, durations and losses of what was shown since."""
        shown = [each for each in self.shown if each[0] > since_s]
        return np.transpose(
            [(at, span, self.loss_db(states, at, device)) for at, span, states in shown]
        )

    def mean_loss_db(self, since_s: float, device: int = 0) -> float:
        _, durations, losses = self.losses_db(since_s, device)
        return float(np.average(losses, weights=durations))

    def no_irs_errors_db(self) -> list[float]:
        """Return how far each report of the tracker is above the true direct path."""
        pairs = [(report.channel, self.world(report.seen.time_s)) for report in self.reports]
        return [
            float(received_dbm(told.h_d, self.cell)[0] - received_dbm(true.h_d, self.cell)[0])
            for told, true in pairs
        ]

    def measure(self, probe: Probe) -> Observation:
        """A push takes `reading_s`, and then the radio reads at once."""
        span_s = self.reading_s + self.bench.meter.reading_s + probe.pause_s
        if not self._changes or self._changes[-1][1] is not probe.states:
            self._changes.append((self.now_s + self.reading_s, probe.states))
        self.now_s += span_s
        self.shown.append((self.now_s, span_s, probe.states))
        values, took_s = self._meter.read(self.now_s, self._combined), self.bench.meter.reading_s
        settled_s = max(self.now_s - took_s - self._changes[-1][0], 0.0)
        return Observation(values, self.devices, self.cell, self.now_s - took_s, settled_s)

    def _combined(self, time_s: float) -> Complexes:
        on = (states for at, states in reversed(self._changes) if at <= time_s + 1e-9)
        channel = self.world(max(time_s, 0))
        combined = channel.combined(self.reflection(next(on, self._found)))
        if not self.is_away:
            return combined
        beam = channel.elements * np.abs(channel.cascade).mean() * 10 ** (-NOISE_UNDER_DB / 20)
        noise = complex_normal(self._generator, (*combined.shape, NOISE_SAMPLES))
        return np.asarray(beam * np.mean(np.abs(noise) ** 2, axis=-1) ** 0.5)

    def rewind(self, time_s: float) -> None:
        """Go back, for another method to meet the same scene."""
        self.now_s, self.shown = time_s, []
        self._changes, self._found = [], self.served

    def read(self, states: Ints) -> float:
        return float(self.measure(Probe(states)).values[0].real)

    def reader(self, hold: int) -> Callable[[Ints], float]:
        """Return a `read` that waits out the true lag in time, and takes so many readings."""
        flaws = self.bench.meter

        def read(states: Ints) -> float:
            first = self.measure(Probe(states, pause_s=flaws.late_s + flaws.period_s))
            levels = [float(first.values[0].real), *(self.read(states) for _ in range(hold - 1))]
            stale = hold - 1 if flaws.keeps else min(flaws.late_readings, hold - 1)
            return float(np.mean(levels[stale:]))

        return read

    def plan(self, readings: int) -> Plan:
        if self.stored is not None:
            return stored_plan(self.mode, readings, [self.panel], self.stored)
        return make_plan(self.mode, readings, [self.panel], (1, 1), {})

    def choose(self, channel: Channel, seen: Observation) -> Ints:
        states = solve(
            channel, seen.devices, seen.cell, self.codebook, objective=self.objective
        ).states
        assert states is not None
        return states

    def sound(self, readings: int, fresh: bool = False, calibrated: Meter | None = None) -> Ints:
        """Run a round, as the daemon does. One that fails leaves the pattern from before it."""
        seed, plan = self.seed + len(self.shown), self.plan(readings)
        known, tracker = (self.round, fresh, calibrated), self.tracker if self.tracks else None
        self.round = current = round_for(plan)(
            plan, self.codebook, self.served, self.choose, seed, self.objective, *known
        )
        try:
            ended = drive(sound(current, tracker, self.served, self.meter), self.measure)
        except ProbingFailed as failure:
            self.failure, self.meter = failure, meter_to_keep(self.meter, current, True)
            return self.served
        if isinstance(ended, Caught):
            self.served, self.meter, self.round = ended.report.states, ended.meter, known[0]
        else:
            self.outcome, self.served = ended, ended.winner.states
            self.meter = meter_to_keep(self.meter, current, False)
            self.tracker.adopt(ended)
        self.failure = None
        return self.served

    def demand(self, devices: Sequence[Device]) -> None:
        """Turn the surface to those with work, on the channel that was last reported."""
        assert self.outcome is not None
        channel, self.devices = (
            (self.reports[-1] if self.reports else self.outcome).channel,
            devices,
        )
        self.served = self.choose(channel, Observation(np.empty(0), devices, self.cell))
        combined = channel.combined(self.codebook.reflection(self.served))
        expected = Observation(received_dbm(combined, self.cell), devices, self.cell)
        self.tracker.redirect(self.served, expected)

    def run_tracker(self, seconds: float) -> None:
        end_s = self.now_s + seconds

        def measure(probe: Probe) -> Observation:
            if self.now_s > end_s:
                raise _Over
            return self.measure(probe)

        def take(report: Report | None) -> None:
            if report is not None:
                self.served = report.states
                self.reports.append(report)

        with contextlib.suppress(_Over):
            drive(self.tracker.run(self.served, take, self.meter or Meter()), measure)

    def track(self, seconds: float, device: int = 0) -> float:
        """Run the tracker, and return its mean loss."""
        began = self.now_s
        self.run_tracker(seconds)
        return self.mean_loss_db(began, device)
