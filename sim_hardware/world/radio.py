"""The emulated radio: it estimates, answers probes, and measures what decisions achieve."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from irsd import Cell, Channel, Client, Device
from irsd.model.cell import Tasks, snr_scale
from irsd.model.latency import allocate, device_latency, received_dbm
from irsd.model.link import achieved_nats, rates_of
from irsd.model.values import Complexes, Floats, Ints
from irsd.wire.messages import DecisionMessage
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.world.fading import World
from sim_hardware.world.meter import EmulatedMeter, Flaws
from sim_hardware.world.scenario import complex_normal
from sim_hardware.world.truth import random_dbm

SAMPLES = 6  # moments that stand for a span of time, in a mean over it
STILL_FOR_S = 0.02  # `true_dbm` takes the channel to be constant for this long


class Gains(Protocol):
    """Returns a device's complex gains [F] now, or their RMS over the last `over_s`."""

    def __call__(self, over_s: float = 0.0) -> Complexes: ...


class _Truth(NamedTuple):
    key: object  # the moment and the pattern that it holds for
    power_dbm: Floats
    gains: Complexes


@dataclass(frozen=True)
class Measurement:
    """A decision, and the weighted latency on the true channel with and without the surface."""

    decision: DecisionMessage
    latency_s: float
    no_irs_latency_s: float


def achieved_latency_s(
    combined: Complexes,
    detector: Complexes,
    offload_bits: Floats | Ints,
    edge_hz: Floats,
    tasks: Tasks,
    cell: Cell,
) -> float:
    """Return what a decision comes to on a channel that may not be the one it was made for."""
    sends = tasks.senders("latency")
    nats = achieved_nats(combined * snr_scale(cell) * tasks.boosts(cell) * sends, detector, cell)
    rate_bps = np.maximum(rates_of(nats, cell, int(sends.sum())), 1e-9)
    latency_s = device_latency(tasks, rate_bps, edge_hz, offload_bits * 1.0, cell.round_trip_s)
    return float(tasks.weights @ latency_s)


class Radio:
    """The access point's receiver: it sees a world through what the emulated boards reflect.

    `error_db` is the power of the estimation error, over that of the channel.
    """

    def __init__(
        self,
        world: World,
        surface: EmulatedSurface,
        devices: Sequence[Device],
        seed: int = 0,
        error_db: float | None = None,
        pilots: int = 16,
    ) -> None:
        self.devices = devices
        self._world = world
        self._surface = surface
        self._cell = surface.config.defaults.cell
        self._tasks = Tasks.of(devices, world.at(0).devices)
        self._generator = np.random.default_rng(seed)
        self._error_db = error_db
        self._truth: _Truth | None = None
        self._began = time.monotonic()
        sounding = surface.config.sounding
        self._mode = "power" if sounding is None else sounding.mode
        self.meter = self._new_meter(surface.bench.meter, self._mode, pilots)

    def exchange(self, client: Client) -> Measurement:
        """Send one estimate, and measure its decision on the channel as it is by then."""
        measured_at = time.time()
        estimate = self._with_error(self.channel())
        decision = client.send(estimate, self.devices, measured_at=measured_at)
        measurement = self.measure(decision, estimate.h_d)
        self._world.advance()
        return measurement

    def read(self, states: Ints) -> Complexes | Floats:
        """Answer a probe. A radio sees what the boards have latched, not what they should have."""
        time.sleep(self.meter.flaws.reading_s)
        boosts = self._tasks.boosts(self._cell) if self._mode == "power" else 1.0
        return self.meter.read(self.now_s(), lambda time_s: self._combined(time_s) * boosts)

    def instrument(self, device: int) -> Gains:
        """Return what gives a device's gains [F] at antenna 1, as its meter reads them."""
        flaws = self.meter.flaws
        # An analyser adds its own noise, and does not round.
        noise_db = max(flaws.noise_db**2 - Flaws.noise_db**2, 0) ** 0.5
        is_vector = self._mode != "power"
        flaws = replace(flaws, noise_db=noise_db, step_db=1e-6)
        meter = self._new_meter(flaws, "coherent" if is_vector else "power", math.inf)

        def read(over_s: float = 0.0) -> Complexes:
            time.sleep(flaws.reading_s)
            now_s = self.now_s()
            values = meter.read(now_s, lambda time_s: self._combined(time_s, over_s)[..., :1, :])
            if is_vector:
                return np.array(values[..., 0, device], ndmin=1) + 0j
            # The true gains, scaled to the power that the meter read.
            gains = np.array(self._combined(now_s)[..., 0, device], ndmin=1)
            size = 10 ** ((values[device].real - self._cell.tx_power_dbm) / 20)
            return np.asarray(gains * size / (np.mean(np.abs(gains) ** 2) ** 0.5 + 1e-300))

        return read

    def _new_meter(self, flaws: Flaws, mode: str, pilots: float) -> EmulatedMeter:
        return EmulatedMeter(flaws, mode, self._cell, self._generator, self.random_dbm(), pilots)

    def true_dbm(self) -> Floats:
        """Return each device's power [K] now. It is quick enough to ask in every slot."""
        return self._truth_now().power_dbm

    def true_snr_db(self) -> Floats:
        """Return each device's SNR [K] now."""
        return self.true_dbm() - self._cell.noise_dbm

    def true_gains(self) -> Complexes:
        """Return the gains [K] now, whose powers are the SNRs, with their phases at antenna 1."""
        return self._truth_now().gains

    def _truth_now(self) -> _Truth:
        key = (self.now_s() // STILL_FOR_S, [board.words for board in self._surface.boards])
        truth = self._truth  # read once, since several threads ask
        if truth is None or truth.key != key:
            combined = self.channel().combined(self._surface.reflection())
            power_dbm = received_dbm(combined, self._cell, self._tasks)
            phases = np.angle(combined.reshape(-1, len(self.devices))[0])
            gains = 10 ** ((power_dbm - self._cell.noise_dbm) / 20) * np.exp(1j * phases)
            truth = _Truth(key, power_dbm, gains)
            self._truth = truth
        return truth

    def random_dbm(self) -> Floats:
        """Return the power [K] that a random pattern reflects."""
        return random_dbm(self._world.at(0), self._cell)

    def _combined(self, time_s: float, over_s: float = 0.0) -> Complexes:
        """Return H at a time, under the pattern that was on then.

        With `over_s`, return its RMS size under the patterns of so many seconds before.
        """
        channel = self._world.at(max(time_s, 0))
        surface = self._surface
        moments = self._began + time_s - np.linspace(0, over_s, SAMPLES if over_s else 1)
        samples = [channel.combined(surface.reflection_of(surface.states(at))) for at in moments]
        if not over_s:
            return samples[0]
        return np.asarray(np.mean(np.abs(samples) ** 2, axis=0) ** 0.5 + 0j)

    def measure(
        self, decision: DecisionMessage, estimated_h_d: Complexes | None = None
    ) -> Measurement:
        """Return what a decision achieves now. Give `estimated_h_d` if it was for an estimate."""
        channel = self.channel()
        tasks = self._tasks
        cell = self._cell
        combined = self._combined(self.now_s())
        if estimated_h_d is None:
            # After sounding a radio has H itself, and derives its own detector from that.
            latencies = (allocate(h, tasks, cell).latency_s for h in (combined, channel.h_d))
            return Measurement(decision, *latencies)
        detector = np.array(decision["detector"]["re"]) + 1j * np.array(decision["detector"]["im"])
        offload_bits = np.array([device["offload_bits"] for device in decision["devices"]])
        edge_hz = np.array([device["edge_hz"] for device in decision["devices"]])
        bare = allocate(estimated_h_d, tasks, cell)
        return Measurement(
            decision,
            achieved_latency_s(combined, detector, offload_bits, edge_hz, tasks, cell),
            achieved_latency_s(
                channel.h_d, bare.detector, bare.offload_bits, bare.edge_hz, tasks, cell
            ),
        )

    def now_s(self) -> float:
        """Return the world's time: the seconds since this radio was made."""
        return time.monotonic() - self._began

    def channel(self) -> Channel:
        """Return the true channel now."""
        return self._world.at(self.now_s())

    def _with_error(self, channel: Channel) -> Channel:
        """Add Gaussian estimation error, in proportion to each device's RMS gain."""
        if self._error_db is None:
            return channel
        noisy = {}
        for name, array, device_axis in (
            ("h_d", channel.h_d, -1),
            ("cascade", channel.cascade, -2),
        ):
            others = tuple(axis for axis in range(-array.ndim, 0) if axis != device_axis)
            size = np.sqrt(np.mean(np.abs(array) ** 2, axis=others, keepdims=True))
            error = complex_normal(self._generator, array.shape) * 10 ** (self._error_db / 20)
            noisy[name] = array + size * error
        return channel.like(**noisy)
