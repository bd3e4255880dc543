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
AZIMUTHS_DEG = np.linspace(-60, 60, 61)  # at which the beam is drawn
BLOCKAGE_DB = 25.0  # that the readings lose while the scene is `blocked`


class Moment(NamedTuple):
    """The walk at one time. Its last four fields are true powers in dBm."""

    time_s: float
    states: Ints
    azimuth_deg: float
    tracked: float  # under `states`
    held: float  # under the first round's pattern
    best: float  # under the best ideal beam
    bare: float  # with no surface


class Scene(EmulatedBench):
    """A bench that is not held, with its parts in view. The device stands until told otherwise."""

    def __init__(
        self, seed: int, solver: str = "fast", config: str = TRACKING, bench: Bench | str = "ideal"
    ) -> None:
        super().__init__(f'{config}[solver]\nname = "{solver}"\n', bench, seed)
        self._speed_m_per_s = 1e-9  # which puts it where a walker starts
        self.first: Ints | None = None
        self.blocked = False
        self.readings = 0

    def _start(self, folder: Path) -> None:
        super()._start(folder)
        self.room = self._room
        self.surface = self._surface
        self.radio = self._radio
        self.daemon = self._daemon
        self.client.resume()

    def await_round(self, waiting: Callable[[], object] = lambda: None) -> None:
        """Call `waiting` until a round has ended, and keep that round's pattern as `first`."""
        while True:
            sounding = self.client.status()["sounding"]
            assert sounding is not None
            if sounding["last"]:
                break
            waiting()
            time.sleep(0.02)
        self.first = self.surface.states()

    def moment(self, time_s: float, states: Ints) -> Moment:
        """Return the device's azimuth and true powers at that time, with `states` on."""
        channel = self.room.at(time_s)
        surface = self.surface
        held = states if self.first is None else self.first
        gains = [
            abs(channel.combined(surface.reflection_of(states)).item()),
            abs(channel.combined(surface.reflection_of(held)).item()),
            best_gain(channel, surface.config.codebook, surface.reflection_of),
            abs(channel.h_d.item()),
        ]
        powers = surface.config.cell.tx_power_dbm + 20 * np.log10(gains)
        x, _, z = self.room.routes[0](time_s)
        return Moment(time_s, states, float(np.degrees(np.arctan2(x, z))), *powers)

    def beam_db(self, moment: Moment) -> Floats:
        """Return the free-space beam over AZIMUTHS_DEG, at the device's height and distance."""
        source = bearing_of(self.room.access_point)
        device = bearing_of(self.room.routes[0](moment.time_s))
        incident = wave(self.room.positions, source, CARRIER_HZ)
        reflected = incident * self.surface.reflection_of(moment.states)
        around = [device._replace(azimuth_deg=azimuth) for azimuth in AZIMUTHS_DEG]
        return beam.gains_db(self.room.positions, reflected, around, CARRIER_HZ)

    def _read(self, states: Ints) -> Floats:
        self.readings += 1
        power_dbm = self._radio.read(states).real
        return power_dbm - BLOCKAGE_DB if self.blocked else power_dbm


def bearing_of(place: Floats) -> Bearing:
    """Return the direction and distance of a place [3], as seen from the surface's centre."""
    distance_m = float(np.linalg.norm(place))
    azimuth_deg = float(np.degrees(np.arctan2(place[0], place[2])))
    elevation_deg = float(np.degrees(np.arcsin(place[1] / distance_m)))
    return Bearing(azimuth_deg, elevation_deg, distance_m)
