"""A device walks through a room, and a daemon that is given only powers follows it."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsd.model import beam
from irsd.model.layout import Bearing, wave
from irsd.model.values import Floats, Ints
from sim_hardware.bench import EmulatedBench
from sim_hardware.bench_config import BOARD
from sim_hardware.world.benches import Bench
from sim_hardware.world.room import CARRIER_HZ
from sim_hardware.world.truth import best_gain

TRACKING = f'{BOARD}[sounding]\nmode = "power"\nreadings = 64\ntrack = true\n'
AZIMUTHS_DEG = np.linspace(-60, 60, 61)


class Moment(NamedTuple):
    """True powers in dBm: with the pattern that is on, the first, the best, and no IRS."""

    time_s: float
    states: Ints
    azimuth_deg: float
    tracked: float
    held: float
    best: float
    bare: float


class Scene(EmulatedBench):
    """A bench that is not held, with its parts in view. The device stands until told otherwise."""

    def __init__(
        self, seed: int, solver: str = "fast", config: str = TRACKING, bench: Bench | str = "ideal"
    ) -> None:
        super().__init__(f'{config}[solver]\nname = "{solver}"\n', bench, seed)
        self._speed_m_per_s = 1e-9  # which puts it where a walker starts
        self.first: Ints | None = None
        self.blocked, self.readings = False, 0

    def _start(self, folder: Path) -> None:
        super()._start(folder)
        self.room, self.surface = self._room, self._surface
        self.radio, self.daemon = self._radio, self._daemon
        self.client.resume()

    def await_round(self, waiting: Callable[[], object] = lambda: None) -> None:
        while not self.client.status()["sounding"]["last"]:
            waiting()
            time.sleep(0.02)
        self.first = self.surface.states()

    def moment(self, time_s: float, states: Ints) -> Moment:
        channel, surface = self.room.at(time_s), self.surface
        held = states if self.first is None else self.first
        gains = [abs(channel.combined(surface.reflection_of(s)).item()) for s in (states, held)]
        gains += [best_gain(channel, surface.config.codebook, surface.reflection_of)]
        gains += [abs(channel.h_d.item())]
        powers = surface.config.cell.tx_power_dbm + 20 * np.log10(gains)
        x, _, z = self.room.routes[0](time_s)
        return Moment(time_s, states, float(np.degrees(np.arctan2(x, z))), *powers)

    def beam_db(self, moment: Moment) -> Floats:
        """Return the free-space beam over AZIMUTHS_DEG, at the device's height and distance."""
        source, device = (
            bearing_of(self.room.access_point),
            bearing_of(self.room.routes[0](moment.time_s)),
        )
        lit = wave(self.room.positions, source, CARRIER_HZ) * self.surface.reflection_of(
            moment.states
        )
        around = [device._replace(azimuth_deg=azimuth) for azimuth in AZIMUTHS_DEG]
        return beam.gains_db(self.room.positions, lit, around, CARRIER_HZ)

    def _read(self, states: Ints) -> Floats:
        self.readings += 1
        return self._radio.read(states).real - 25.0 * self.blocked


def bearing_of(place: Floats) -> Bearing:
    distance_m = float(np.linalg.norm(place))
    angles = np.arctan2(place[0], place[2]), np.arcsin(place[1] / distance_m)
    return Bearing(*[*np.degrees(angles).tolist(), distance_m])
