"""The paper's cell: its geometry, path loss and random tasks."""

from dataclasses import dataclass

import numpy as np

from irsd import Channel, Device
from irsd.model.values import Complexes, Floats

# The paper's places in the plane, and its path loss at the reference distance.
ACCESS_POINT_M = np.array([0.0, 0.0])
SURFACE_M = np.array([300.0, 0.0])
LOSS_AT_ONE_METRE_DB = 30.0


def complex_normal(generator: np.random.Generator, shape: tuple[int, ...]) -> Complexes:
    """Draw from CN(0, 1)."""
    draws: Complexes = generator.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    return draws


def path_gain(distance_m: Floats, exponent: float) -> Floats:
    """Return the amplitude gain of a path."""
    loss_db = LOSS_AT_ONE_METRE_DB + 10 * exponent * np.log10(np.maximum(distance_m, 1.0))
    gain: Floats = 10 ** (-loss_db / 20)
    return gain


@dataclass(frozen=True)
class Scenario:
    """The sizes and the geometry of a cell, from which channels and tasks are drawn.

    Devices stand 10 m off the line from the access point to the surface. `distances_m` is how far
    along it: one value for all, or one a device. With `spread_m`, each is drawn from the disc of
    that radius around its place.
    """

    devices: int = 5
    antennas: int = 5
    elements: int = 40
    distances_m: tuple[float, ...] = (280.0,)
    spread_m: float = 0.0
    direct_exponent: float = 3.5
    surface_exponent: float = 2.2

    @classmethod
    def sized(cls, devices: int, antennas: int, elements: int) -> "Scenario":
        """Return a cell with one or two devices at (280, 10) m, or more within 10 m of there."""
        return cls(devices, antennas, elements, spread_m=10.0 if devices > 2 else 0.0)

    def mean_gains(self, generator: np.random.Generator) -> dict[str, Floats]:
        """Place the devices, and return the RMS gain of each entry of h_d, h_r and G."""
        radius = self.spread_m * np.sqrt(generator.random(self.devices))
        angle = 2 * np.pi * generator.random(self.devices)
        places = np.column_stack(
            [np.array(self.distances_m) + radius * np.cos(angle), 10.0 + radius * np.sin(angle)]
        )
        direct = path_gain(np.linalg.norm(places - ACCESS_POINT_M, axis=1), self.direct_exponent)
        incident = path_gain(np.linalg.norm(places - SURFACE_M, axis=1), self.surface_exponent)
        onward = path_gain(np.hypot(*(SURFACE_M - ACCESS_POINT_M)), self.surface_exponent)
        return {
            "h_d": np.broadcast_to(direct, (self.antennas, self.devices)),
            "h_r": np.broadcast_to(incident, (self.elements, self.devices)),
            "G": np.broadcast_to(onward, (self.antennas, self.elements)),
        }

    def draw_channel(self, generator: np.random.Generator) -> Channel:
        """Draw a Rayleigh channel."""
        gains = self.mean_gains(generator)
        return Channel.from_arrays(
            {name: gain * complex_normal(generator, gain.shape) for name, gain in gains.items()}
        )

    def draw_devices(self, generator: np.random.Generator) -> list[Device]:
        """Draw each device's task and processor speed."""
        return [
            Device(
                task_bits=int(generator.integers(250_000, 350_001)),
                cycles_per_bit=generator.uniform(700, 800),
                local_hz=generator.uniform(4e8, 6e8),
                id=f"ue{index + 1}",
            )
            for index in range(self.devices)
        ]

    def draw(self, *seed: int) -> tuple[Channel, list[Device]]:
        """Draw a channel and devices. The devices come first, so a sweep over a size keeps them."""
        generator = np.random.default_rng(seed)
        devices = self.draw_devices(generator)
        return self.draw_channel(generator), devices


class Wander:
    """A complex value of RMS 1 that has changed after about that many seconds."""

    def __init__(self, generator: np.random.Generator, seconds: float, paths: int = 8) -> None:
        self._rates = generator.normal(0, 2 / seconds, paths)
        self._starts = np.exp(2j * np.pi * generator.random(paths)) / paths**0.5

    def at(self, time_s: float) -> complex:
        """Return the value at a time."""
        return complex(self._starts @ np.exp(1j * self._rates * time_s))

    def real_at(self, time_s: float) -> float:
        """Return its real part, scaled to an RMS of 1."""
        return float(2**0.5 * self.at(time_s).real)
