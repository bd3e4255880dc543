"""The world that `irsd-sim run` is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from irsd.config import Config
from irsd.errors import BadInput
from irsd.model.channel import check_shapes
from irsd.model.layout import LIGHT_M_PER_S, positions_m
from irsd.wire.devices import configured_devices
from sim_hardware.settings import emulator_section
from sim_hardware.world import room
from sim_hardware.world.fading import Fading, Replay, Taps, World
from sim_hardware.world.room import Furnishing
from sim_hardware.world.scenario import Scenario

TRACE_POINTS = 33  # subcarriers of a channel that an analyser takes traces of


def has_traces(config: Config) -> bool:
    """Tell whether an analyser is asked for a trace, which needs a wideband channel."""
    return any(
        radio.kind == "scpi" and radio.reply not in ("dbm", "watts") for radio in config.radios
    )


@dataclass(frozen=True)
class Choice:
    """The sizes of a channel for a config's panels. Each method builds one kind of world."""

    config: Config
    devices: int
    antennas: int
    subcarriers: int | None
    seed: int

    def __post_init__(self) -> None:
        sizes = (self.subcarriers or 1, self.antennas, self.devices)
        check_shapes({"h_d": sizes, "cascade": (*sizes, self.config.elements)}, wideband=True)

    def of_file(self, path: Path, arrays: Sequence[str]) -> World:
        """Return a world that replays the channels of a file."""
        world = Replay.of_file(path, arrays)
        elements = self.config.elements
        if world.at(0).elements != elements:
            raise BadInput(f"{path} has N={world.at(0).elements}, but the panels have {elements}")
        return world

    def fading(self, coherence_s: float, rician_k: float, taps: int) -> World:
        """Return the paper's cell with fading. If it is wideband, each link has `taps` delays."""
        scenario = Scenario.sized(self.devices, self.antennas, self.config.elements)
        if self.subcarriers is None:
            return Fading(scenario, self.seed, coherence_s, rician_k)
        drawn = [Fading(scenario, self.seed * taps + n, coherence_s, rician_k) for n in range(taps)]
        return Taps(drawn, self.subcarriers)

    def room(self, speed_m_per_s: float = 0.0, furnishing: Furnishing = Furnishing()) -> room.Room:
        """Return a room with the devices where `[emulator]` has them, or else at random places.

        A walker stays 3 m away. A panel with no pitch has half a wavelength.
        """
        generator = np.random.default_rng([self.seed, 1])
        carrier_hz = self.config.cell.carrier_hz or room.CARRIER_HZ
        places = [
            room.draw_device(generator, 3.0 if speed_m_per_s else None) for _ in range(self.devices)
        ]
        furnishing = replace(
            furnishing,
            carrier_hz=carrier_hz,
            antennas=self.antennas,
            subcarriers=self.subcarriers,
        )
        positions = positions_m(self.config.placements, LIGHT_M_PER_S / carrier_hz / 2)
        section = emulator_section(self.config)
        ids = [device.id for device in configured_devices(self.devices, self.config.defaults)]
        section.check_names(ids)
        routes = []
        for device_id, drawn in zip(ids, places, strict=True):
            given = section.places.get(device_id or "")
            speed = section.speeds.get(device_id or "", speed_m_per_s)
            if given is not None and not speed:
                routes.append(room.standing(np.array(given)))
            else:
                routes.append(room.walking(drawn if given is None else np.array(given), speed))
        return room.Room(positions, routes, self.seed, furnishing)
