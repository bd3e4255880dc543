"""A test stand: irsd's rounds and tracker on an emulated board, room and meter, with no daemon.

Its clock is simulated, and only readings advance it. So a seeded run is quick, and the same on any
machine.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from irsd import Cell, Channel, Codebook, Device, solve
from irsd.model.keeping import SnrFloor
from irsd.model.latency import received_dbm
from irsd.model.layout import Placement, positions_m
from irsd.model.stored import StoredPatterns
from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.meter.model import Meter
from irsd.sounding.methods import Caught, meter_after, new_tracker, round_for, sound
from irsd.sounding.plan import Mode, Plan, make_plan, stored_plan
from irsd.sounding.probing import Observation, Probe, ProbingFailed, Silence, drive
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.rounds.round import Round
from irsd.sounding.tracking.tracker import Report
from sim_hardware.studies.bench.links import ONE_BIT
from sim_hardware.world import room
from sim_hardware.world.benches import BENCHES, Bench
from sim_hardware.world.coupling import coupled
from sim_hardware.world.meter import EmulatedMeter
from sim_hardware.world.phone import PHONE_STEP_S, Attachment, Phone
from sim_hardware.world.scenario import complex_normal
from sim_hardware.world.truth import best_gain, random_dbm

# The Open Source RIS: its rows, its columns, and their pitches in metres.
BOARD = Placement(16, 16, (0.013, 0.020))
# A cell whose noise is so low that no pattern of a ray-traced link is lost in it.
QUIET = Cell(noise_dbm=-160)
# While the devices are away, the radio reads its own noise, this far under their beams.
NOISE_UNDER_DB = 35.0
# One reading of that noise averages so many samples.
NOISE_SAMPLES = 8
# How long a `stream` radio waits for a phone's level, with reports every 50 ms.
RADIO_PATIENCE_S = 2.2


def draw_room(
    seed: Sequence[int],
    panel: Placement = BOARD,
    devices: int = 1,
    distance_m: float | None = None,
    furnishing: room.Furnishing = room.Furnishing(),
) -> room.Room:
    """Return a room whose devices stand at random places, all at `distance_m` if that is given."""
    generator = np.random.default_rng([*seed, 1])
    routes = [room.standing(room.draw_device(generator, distance_m)) for _ in range(devices)]
    return room.Room(positions_m([panel]), routes, seed, furnishing)


class Shown(NamedTuple):
    """The pattern that was on during one reading."""

    time_s: float  # of the reading's end
    duration_s: float
    states: Ints


class _Push(NamedTuple):
    latched_s: float
    states: Ints


class _BestGain(NamedTuple):
    channel: Channel
    amplitude: float


class _TimeIsUp(Exception):
    """Ends the tracker, which would run for ever."""


@dataclass
class Stand:
    """Plays the daemon, the board and the radio, and knows the truth to judge a pattern by."""

    # The set-up.
    world: Callable[[float], Channel]  # gives the true channel at a time
    seed: int = 0
    panel: Placement = BOARD
    coupling: bool = True  # whether an element's reflection depends on its neighbours
    mode: Mode = "power"
    cell: Cell = QUIET
    devices: Sequence[Device] = (Device(),)
    objective: str = "latency"
    reading_s: float = 0.009  # the time of a push, after which the radio reads at once
    codebook: Codebook = ONE_BIT
    bench: Bench = BENCHES["ideal"]  # the flaws of the meter and the board
    stored: StoredPatterns | None = None  # if the board can show only these
    keep_snr_db: float | None = None  # as in the config
    phones: Sequence[Phone] = ()  # one for each device, if they can drop

    # What changes as it runs.
    now_s: float = 0.0
    is_away: bool = False  # whether the devices have left
    shown: list[Shown] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)  # of the tracker
    round: Round | None = None  # the last one
    outcome: Outcome | None = None  # of the last round that gave one
    failure: ProbingFailed | None = None  # of the last round
    meter: Meter | None = None  # what the rounds have learned of the meter
    doubts_meter: bool = False  # after a round that has failed, the next learns it again
    tracks: bool = False  # as `track` in the config: a round then hands a walker over

    def __post_init__(self) -> None:
        # The pattern that the last round or the tracker chose.
        self.served: Ints = np.zeros(self.panel.rows * self.panel.cols, np.int64)
        self._generator = np.random.default_rng(self.seed)
        self._missing: frozenset[int] = frozenset()  # the phones that the radio has said so of
        self._pushes: list[_Push] = []
        self._before_pushes: Ints = self.served
        self._best: _BestGain | None = None  # kept, since it is slow to find
        level_dbm = random_dbm(self.world(0), self.cell)
        self._meter = EmulatedMeter(
            self.bench.meter, self.mode, self.cell, self._generator, level_dbm
        )
        self.tracker = new_tracker(
            self.plan(64), self.codebook, self.choose, self.seed, self.objective, self._floor
        )

    # The truth

    def reflection(self, states: Ints) -> Complexes:
        """Return what the elements truly reflect in these states, with the board's flaws."""
        uncoupled = self.bench.reflected(self.codebook.reflection(states))
        return coupled(uncoupled, states, [self.panel]) if self.coupling else uncoupled

    @cached_property
    def stored_reflections(self) -> Complexes:
        """The true reflection [patterns, N] of each stored pattern."""
        assert self.stored is not None
        return self.reflection(self.stored.states.astype(int))

    def gains_db(self, states: Ints, time_s: float | None = None) -> Floats:
        """Return each device's true power in dBm under a pattern, now or at `time_s`."""
        channel = self.world(self.now_s if time_s is None else time_s)
        return received_dbm(channel.combined(self.reflection(states)), self.cell)

    def loss_db(self, states: Ints, time_s: float | None = None, device: int = 0) -> float:
        """Return how far a device's power at the first antenna is under that of its best beam."""
        channel = self.world(self.now_s if time_s is None else time_s)
        if device != 0:
            channel = channel.of_devices(np.arange(channel.devices) == device)
        if self._best is None or self._best.channel is not channel:
            self._best = _BestGain(channel, best_gain(channel, self.codebook, self.reflection))
        amplitude = abs(channel.combined(self.reflection(states))[0, 0])
        return float(20 * np.log10(self._best.amplitude / amplitude))

    def shown_since(self, since_s: float) -> list[Shown]:
        """Return the patterns of the readings that ended after that time."""
        return [shown for shown in self.shown if shown.time_s > since_s]

    def losses_db(self, since_s: float, device: int = 0) -> Floats:
        """Return [3, readings]: the times, the durations and the losses of what was shown since."""
        readings = [
            (shown.time_s, shown.duration_s, self.loss_db(shown.states, shown.time_s, device))
            for shown in self.shown_since(since_s)
        ]
        return np.transpose(readings)

    def mean_loss_db(self, since_s: float, device: int = 0) -> float:
        """Return the loss, averaged over the time since then. Probes count too."""
        _, durations_s, losses_db = self.losses_db(since_s, device)
        return float(np.average(losses_db, weights=durations_s))

    def no_irs_errors_db(self) -> list[float]:
        """Return how far the direct path is above the true one, in each report that states it."""
        errors_db = []
        for report in self.reports:
            if not report.direct_is_known[0]:
                continue
            reported_dbm = received_dbm(report.channel.h_d, self.cell)[0]
            true_dbm = received_dbm(self.world(report.seen.time_s).h_d, self.cell)[0]
            errors_db.append(float(reported_dbm - true_dbm))
        return errors_db

    # The board and the radio

    def measure(self, probe: Probe) -> Observation:
        """Push the probe's pattern, take a reading, and advance the clock by both."""
        meter_s = self.bench.meter.reading_s
        duration_s = self.reading_s + meter_s + probe.pause_s
        if not self._pushes or self._pushes[-1].states is not probe.states:
            self._pushes.append(_Push(self.now_s + self.reading_s, probe.states))
        self.now_s += duration_s
        self.shown.append(Shown(self.now_s, duration_s, probe.states))
        values = self._meter.read(self.now_s, self._channel_at_the_radio)
        began_s = self.now_s - meter_s
        settled_s = max(began_s - self._pushes[-1].latched_s, 0.0)
        return Observation(values, self.devices, self.cell, began_s, settled_s)

    def measure_or_miss(self, probe: Probe) -> Observation | Silence:
        """Do as `measure`, through a base station that reports only attached phones."""
        began_s = self.now_s
        seen = self.measure(probe)
        if not self.phones:
            return seen
        snr_db = self.gains_db(probe.states) - self.cell.noise_dbm
        silent = self._silent_after(self.now_s - began_s, snr_db)
        if silent - self._missing:  # a radio waits for a phone before it calls it missing
            self.now_s += RADIO_PATIENCE_S
            silent |= self._silent_after(RADIO_PATIENCE_S, snr_db)
        self._missing = silent
        return Silence(silent, len(self.phones), self.now_s) if silent else seen

    def _silent_after(self, seconds: float, snr_db: Floats) -> frozenset[int]:
        """Let the phones live that long, and return those that have then dropped."""
        steps = math.ceil(seconds / PHONE_STEP_S)
        for phone, its_snr_db in zip(self.phones, snr_db, strict=True):
            for _ in range(steps):
                phone.live(seconds / steps, its_snr_db)
        states = [phone.state for phone in self.phones]
        return frozenset(k for k, state in enumerate(states) if state is Attachment.DROPPED)

    def _channel_at_the_radio(self, time_s: float) -> Complexes:
        """Return the combined channel at a time, which for a late meter lies in the past."""
        channel = self.world(max(time_s, 0))
        combined = channel.combined(self.reflection(self._states_at(time_s)))
        if not self.is_away:
            return combined
        floor = channel.elements * np.abs(channel.cascade).mean() * 10 ** (-NOISE_UNDER_DB / 20)
        noise = complex_normal(self._generator, (*combined.shape, NOISE_SAMPLES))
        return np.asarray(floor * np.mean(np.abs(noise) ** 2, axis=-1) ** 0.5)

    def _states_at(self, time_s: float) -> Ints:
        for push in reversed(self._pushes):
            if push.latched_s <= time_s + 1e-9:
                return push.states
        return self._before_pushes

    def rewind(self, time_s: float) -> None:
        """Set the clock back, so that another method meets the same scene."""
        self.now_s = time_s
        self.shown = []
        self._pushes = []
        self._before_pushes = self.served

    def read(self, states: Ints) -> float:
        """Return one reading of the first device's power under a pattern, in dBm."""
        return float(self.measure(Probe(states)).values[0].real)

    def reader(self, hold: int) -> Callable[[Ints], float]:
        """Return a `read` for a method that is told the meter's true lag.

        It waits out the delay, takes `hold` readings, and averages those that are not stale.
        """
        flaws = self.bench.meter
        # With a meter that averages, only the last reading counts.
        stale = hold - 1 if flaws.keeps else min(flaws.late_readings, hold - 1)

        def read(states: Ints) -> float:
            first = self.measure(Probe(states, pause_s=flaws.late_s + flaws.period_s))
            levels_dbm = [float(first.values[0].real)]
            levels_dbm += [self.read(states) for _ in range(hold - 1)]
            return float(np.mean(levels_dbm[stale:]))

        return read

    # The daemon

    def plan(self, readings: int) -> Plan:
        """Return the plan of a round with so many readings."""
        if self.stored is not None:
            return stored_plan(self.mode, readings, [self.panel], self.stored)
        return make_plan(self.mode, readings, [self.panel], (1, 1), {})

    def choose(self, channel: Channel, seen: Observation) -> Ints:
        """Return the pattern that the solver picks for a fitted channel."""
        states = solve(
            channel, seen.devices, seen.cell, self.codebook, objective=self.objective
        ).states
        assert states is not None
        return states

    def _floor(self, devices: Sequence[Device], cell: Cell) -> SnrFloor | None:
        if self.keep_snr_db is None:
            return None
        return SnrFloor(self.keep_snr_db, self.codebook, is_fitted=True)

    def sound(self, readings: int, fresh: bool = False) -> Ints:
        """Run a round as the daemon does, and return its pattern, or the old one if it fails."""
        seed = self.seed + len(self.shown)
        plan = self.plan(readings)
        meter = None if self.doubts_meter else self.meter
        start = None if fresh or self.round is None else self.round.warm_start
        current = round_for(plan)(
            plan, self.codebook, self.served, self.choose, seed, self.objective, meter, start
        )
        self.round = current
        self.failure = None
        tracker = self.tracker if self.tracks else None
        probing = sound(current, tracker, self.served, self.meter, fresh)
        ended = None
        try:
            ended = drive(probing, self.measure_or_miss)
        except ProbingFailed as failure:
            self.failure = failure
        self.doubts_meter = ended is None
        self.meter = meter_after(current, self.meter, has_failed=not isinstance(ended, Outcome))
        if isinstance(ended, Caught):  # the tracker has taken a walker over
            self.served = ended.report.states
        elif ended is not None:
            self.outcome = ended
            self.served = ended.winner.states
            self.tracker.adopt(ended)
        return self.served

    def demand(self, devices: Sequence[Device]) -> None:
        """Turn the surface to those with work, on the channel that was last reported."""
        assert self.outcome is not None
        channel = self.reports[-1].channel if self.reports else self.outcome.channel
        self.devices = devices
        self.served = self.choose(channel, Observation(np.empty(0), devices, self.cell))
        floor = self._floor(devices, self.cell)
        if floor is not None:
            self.served = floor.kept(self.served, channel, devices, self.cell)
        combined = channel.combined(self.codebook.reflection(self.served))
        expected = Observation(received_dbm(combined, self.cell), devices, self.cell)
        self.tracker.redirect(self.served, expected)

    def run_tracker(self, seconds: float) -> None:
        """Run the tracker for so long on the simulated clock, and keep its reports."""
        end_s = self.now_s + seconds

        def measure(probe: Probe) -> Observation:
            if self.now_s > end_s:
                raise _TimeIsUp
            return self.measure(probe)

        def take(report: Report | None) -> None:
            if report is not None:
                self.served = report.states
                self.reports.append(report)

        with contextlib.suppress(_TimeIsUp):
            drive(self.tracker.run(self.served, take, self.meter or Meter()), measure)

    def track(self, seconds: float, device: int = 0) -> float:
        """Run the tracker, and return its mean loss."""
        began = self.now_s
        self.run_tracker(seconds)
        return self.mean_loss_db(began, device)
