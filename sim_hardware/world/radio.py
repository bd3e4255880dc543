"""The emulated radio: it estimates, answers probes, and measures what decisions achieve."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsd import Cell, Channel, Client, Device
from irsd.model.cell import Tasks, snr_scale
from irsd.model.latency import allocate, device_latency, rates
from irsd.model.values import Complexes, Floats, Ints
from irsd.wire.header import Json
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.world.fading import World
from sim_hardware.world.scenario import complex_normal

POWER_NOISE_DB = 0.3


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
    rate_bps = rates(combined * snr_scale(cell), detector, cell.bandwidth_hz)
    latency_s = device_latency(tasks, np.maximum(rate_bps, 1e-9), edge_hz, offload_bits * 1.0)
    return float(tasks.weights @ latency_s)


def probe_reading(
    mode: str, combined: Complexes, cell: Cell, pilots: int, generator: np.random.Generator
) -> Complexes | Floats:
    """Return what a radio of that mode reports of H [M, K]."""
    if mode == "power":
        gain_db = 20 * np.log10(np.linalg.norm(combined, axis=0) + 1e-14)
        noise_db = POWER_NOISE_DB * generator.standard_normal(len(gain_db))
        power_dbm: Floats = np.round(cell.tx_power_dbm + gain_db + noise_db)
        return power_dbm
    reading: Complexes = combined + complex_normal(generator, combined.shape) / (
        snr_scale(cell) * pilots**0.5
    )
    if mode == "unsynchronized":
        reading = reading * np.exp(2j * np.pi * generator.random(combined.shape[1]))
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
        estimate = self._with_error(self._channel())
        decision = client.send(estimate, self.devices, measured_at=measured_at)
        measurement = self.measure(decision, estimate.h_d)
        self._world.advance()
        return measurement

    def read(self, states: Ints) -> Complexes | Floats:
        """Answer a probe. A radio sees what the boards have latched, not what they should have."""
        sounding = self._surface.config.sounding
        assert sounding is not None
        combined = self._channel().combined(self._surface.reflection())
        return probe_reading(sounding.mode, combined, self._cell, self._pilots, self._generator)

    def measure(self, decision: Json, estimated_h_d: Complexes | None = None) -> Measurement:
        channel, tasks, cell = self._channel(), self._tasks, self._cell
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

    def _channel(self) -> Channel:
        return self._world.at(time.monotonic() - self._began)

    def _with_error(self, channel: Channel) -> Channel:
        if self._error_db is None:
            return channel
        noisy = []
        for array in (channel.h_d, channel.cascade):
            size = np.sqrt(
                np.mean(np.abs(array) ** 2, axis=(0, *range(2, array.ndim)), keepdims=True)
            )
            error = (
                size * 10 ** (self._error_db / 20) * complex_normal(self._generator, array.shape)
            )
            noisy.append(array + error)
        return Channel(*noisy)
