"""The emulated radio: it estimates, answers probes, and measures what decisions achieve."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsd import Cell, Channel, Client, Device
from irsd.model.cell import Tasks, snr_scale
from irsd.model.latency import allocate, device_latency, rates, received_dbm
from irsd.model.values import Complexes, Floats, Ints
from irsd.wire.header import Json
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.world.fading import World
from sim_hardware.world.scenario import complex_normal

POWER_NOISE_DB = 0.3
MAX_SLOPE_RAD = 0.5  # of a packet's own delay, from one subcarrier to the next


@dataclass(frozen=True)
class Measurement:
    decision: Json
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
    rate_bps = rates(combined * snr_scale(cell) * tasks.boosts(cell), detector, cell.bandwidth_hz)
    latency_s = device_latency(tasks, np.maximum(rate_bps, 1e-9), edge_hz, offload_bits * 1.0)
    return float(tasks.weights @ latency_s)


def probe_reading(
    mode: str, combined: Complexes, cell: Cell, pilots: int, generator: np.random.Generator
) -> Complexes | Floats:
    """Return what a radio of that mode reports of H [M, K] or [F, M, K]."""
    if mode == "power":
        gain_db = np.maximum(received_dbm(combined, cell) - cell.tx_power_dbm, -280)
        noise_db = POWER_NOISE_DB * generator.standard_normal(len(gain_db))
        power_dbm: Floats = np.round(cell.tx_power_dbm + gain_db + noise_db)
        return power_dbm
    reading: Complexes = combined + complex_normal(generator, combined.shape) / (
        snr_scale(cell) * pilots**0.5
    )
    if mode == "unsynchronized":
        reading = reading * np.exp(2j * np.pi * generator.random(combined.shape[-1]))
        if combined.ndim == 3:
            slopes = generator.uniform(-MAX_SLOPE_RAD, MAX_SLOPE_RAD, combined.shape[-1])
            reading *= np.exp(1j * np.arange(len(combined))[:, None, None] * slopes)
    return reading


class Radio:
    """`error_db` is the power of the estimation error, over that of the channel."""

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
        self._world, self._surface = world, surface
        self._cell = surface.config.defaults.cell
        self._tasks = Tasks.of(devices, world.at(0).devices)
        self._generator = np.random.default_rng(seed)
        self._error_db, self._pilots = error_db, pilots
        self._began = time.monotonic()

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
        sounding = self._surface.config.sounding
        assert sounding is not None
        combined = self.channel().combined(self._surface.reflection())
        if sounding.mode == "power":
            combined = combined * self._tasks.boosts(self._cell)
        return probe_reading(sounding.mode, combined, self._cell, self._pilots, self._generator)

    def gains(self, device: int) -> Complexes:
        """Return a device's true gains [F] at antenna 1."""
        return np.array(
            self.channel().combined(self._surface.reflection())[..., 0, device], ndmin=1
        )

    def measure(self, decision: Json, estimated_h_d: Complexes | None = None) -> Measurement:
        channel, tasks, cell = self.channel(), self._tasks, self._cell
        combined = channel.combined(self._surface.reflection())
        if estimated_h_d is None:
            # After sounding a radio has H itself, and derives its own detector from that.
            latencies = (allocate(h, tasks, cell).latency_s for h in (combined, channel.h_d))
            return Measurement(decision, *latencies)
        detector = np.array(decision["detector"]["re"]) + 1j * np.array(decision["detector"]["im"])
        offload_bits, edge_hz = (
            np.array([device[key] for device in decision["devices"]])
            for key in ("offload_bits", "edge_hz")
        )
        bare = allocate(estimated_h_d, tasks, cell)
        return Measurement(
            decision,
            achieved_latency_s(combined, detector, offload_bits, edge_hz, tasks, cell),
            achieved_latency_s(
                channel.h_d, bare.detector, bare.offload_bits, bare.edge_hz, tasks, cell
            ),
        )

    def now_s(self) -> float:
        return time.monotonic() - self._began

    def channel(self) -> Channel:
        return self._world.at(self.now_s())

    def _with_error(self, channel: Channel) -> Channel:
        if self._error_db is None:
            return channel
        noisy = {}
        for name, array, devices in (("h_d", channel.h_d, -1), ("cascade", channel.cascade, -2)):
            others = tuple(axis for axis in range(-array.ndim, 0) if axis != devices)
            size = np.sqrt(np.mean(np.abs(array) ** 2, axis=others, keepdims=True))
            error = complex_normal(self._generator, array.shape) * 10 ** (self._error_db / 20)
            noisy[name] = array + size * error
        return channel.like(**noisy)
