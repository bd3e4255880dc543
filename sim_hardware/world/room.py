"""A room with the surface on one wall: spherical waves, their reflections, and walkers."""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from irsd import Channel
from irsd.model.layout import LIGHT_M_PER_S, Bearing
from irsd.model.values import Complexes, Floats
from sim_hardware.world.scenario import Wander, complex_normal

CARRIER_HZ = 5.5e9  # unless the config gives one
ELEMENT_AREA_M2 = 0.013 * 0.020  # of one element of the surface
WALK_M = 2.0  # how far a device walks to either side
NEAREST_M = 2.0  # that a roaming device comes to the surface's wall
FURTHEST_M = 4.5  # that it goes from there
HEIGHT_M = 2.9  # from floor to ceiling
PASSING_S = 1.5  # after about this long, the path by passers-by has changed
AWAY_EVERY_S = 20.0  # devices that leave do so once in this time
AWAY_GAIN = 1e-4  # scales their paths' amplitudes meanwhile
# A device's place [3] at a time.
Route = Callable[[float], Floats]


def place(bearing: Bearing) -> Floats:
    """Return the point [3] at a bearing, in metres from the surface: right, up, and in front."""
    return bearing.distance_m * bearing.direction


def standing(where: Floats) -> Route:
    """Return the route of a device that stays there."""
    return lambda _: where


def walking(start: Floats, speed_m_per_s: float) -> Route:
    """Return a walk to and fro across the room, which turns at once."""

    def at(time_s: float) -> Floats:
        gone = (start[0] + speed_m_per_s * time_s + WALK_M) % (4 * WALK_M)
        return np.array([WALK_M - abs(gone - 2 * WALK_M), start[1], start[2]])

    return at


def roaming(start: Floats, speed_m_per_s: float, generator: np.random.Generator) -> Route:
    """Return a walk in all directions: straight to a random place, and on to the next."""
    corners = [start]
    gone_m = [0.0]  # the length of the walk up to each corner

    def at(time_s: float) -> Floats:
        while gone_m[-1] <= speed_m_per_s * time_s:
            x, z = generator.uniform((-WALK_M, NEAREST_M), (WALK_M, FURTHEST_M))
            corners.append(np.array([x, start[1], z]))
            gone_m.append(gone_m[-1] + float(np.linalg.norm(corners[-1] - corners[-2])))
        leg = bisect.bisect(gone_m, speed_m_per_s * time_s)
        share = (speed_m_per_s * time_s - gone_m[leg - 1]) / (gone_m[leg] - gone_m[leg - 1])
        return corners[leg - 1] + share * (corners[leg] - corners[leg - 1])

    return at


def draw_device(generator: np.random.Generator, distance_m: float | None = None) -> Floats:
    """Return a place 2 to 6 m away, inside the walls."""
    distance_m = distance_m or generator.uniform(2, 6)
    widest = math.degrees(math.asin(min(WALK_M / distance_m, 0.8)))
    return place(Bearing(generator.uniform(-widest, widest), generator.uniform(-8, 5), distance_m))


@dataclass(frozen=True)
class Furnishing:
    """What a room is like: its walls, its direct path, and the radio that is used in it."""

    reflectivity: float = 0.35  # of the walls, in amplitude
    bounces: int = 1  # the most that a path has. With one, the ceiling absorbs
    passers_by: float = 0.0  # the amplitude of a changing path, in the unit of `direct`
    away_s: float = 0.0  # the devices leave for so much of the end of every 20 s
    direct: float = 1.0  # the direct path's amplitude, over the RMS that a random pattern reflects
    direct_turn_rad_per_s: float = 0.0
    gain_spread: float = 0.1  # the standard deviation among the elements
    phase_spread_rad: float = 0.25  # the same of their phases
    carrier_hz: float = CARRIER_HZ
    antennas: int = 1
    subcarriers: int | None = None  # None is narrowband
    bandwidth_hz: float = 100e6


class Room:
    """The channel in a room of a random size, by the method of images.

    `positions` [N, 3] are the elements', and each device follows one of `routes`. The access point
    stands about 2 m from the surface, unless it is given a place.
    """

    def __init__(
        self,
        positions: Floats,
        routes: Sequence[Route],
        seed: int | Sequence[int] = 0,
        furnishing: Furnishing = Furnishing(),
        access_point: Floats | None = None,
    ) -> None:
        generator = np.random.default_rng(seed)
        self.positions = positions
        self.routes = list(routes)
        self.furnishing = furnishing
        floor_m = -generator.uniform(1.0, 1.5)
        walls_m = generator.uniform(2.5, 4.0, 2) * [-1, 1]
        self._images = _images(walls_m, np.array([floor_m, floor_m + HEIGHT_M]), furnishing)
        drawn = place(Bearing(*generator.uniform([-45, -5, 1.7], [45, 15, 2.3])))
        self.access_point = drawn if access_point is None else access_point

        count = furnishing.subcarriers or 1
        offsets_hz = furnishing.bandwidth_hz * (np.arange(count) - (count - 1) / 2) / count
        frequencies = furnishing.carrier_hz + offsets_hz
        self._phase_per_m = -2j * np.pi * frequencies[:, None] / LIGHT_M_PER_S
        half_wave = np.array([LIGHT_M_PER_S / furnishing.carrier_hz / 2, 0, 0])
        self._antennas = self.access_point + np.arange(furnishing.antennas)[:, None] * half_wave

        # The link G [F, M, N] from the surface to the antennas, with each element's flaws.
        spread = generator.standard_normal((2, len(positions)))
        gains = 1 + furnishing.gain_spread * spread[0]
        flaws = gains * np.exp(1j * furnishing.phase_spread_rad * spread[1])
        flaws *= ELEMENT_AREA_M2 / (4 * np.pi)
        onward = [flaws * self._paths(antenna, positions) for antenna in self._antennas]
        self._onward = np.stack(onward, axis=1)
        self._direct_phase = np.exp(1j * np.angle(complex_normal(generator, (len(routes),))))
        self._passing = [Wander(generator, PASSING_S) for _ in routes]
        self._last: tuple[tuple[bytes, float], Channel] | None = None

    def at(self, time_s: float) -> Channel:
        """Return the channel at a time.

        While nothing moves, it is the same object, since most studies ask at each reading.
        """
        places = [route(time_s) for route in self.routes]
        furnishing = self.furnishing
        changes = furnishing.passers_by or furnishing.direct_turn_rad_per_s or furnishing.away_s
        scene = (np.array(places).tobytes(), time_s if changes else 0.0)
        last = self._last  # read once, since several threads ask
        if last is None or last[0] != scene:
            last = (scene, self._channel(places, time_s))
            self._last = last
        return last[1]

    def _channel(self, places: Sequence[Floats], time_s: float) -> Channel:
        furnishing = self.furnishing
        incident = np.stack([self._paths(where, self.positions) for where in places], axis=2)
        direct = np.stack([self._paths(where, self._antennas) for where in places], axis=2)
        # Scale each device's direct path to the power that a random pattern reflects.
        reflected = np.mean(np.abs(self._onward) ** 2 @ np.abs(incident) ** 2, axis=(0, 1))
        direct *= np.sqrt(reflected / np.mean(np.abs(direct) ** 2, axis=(0, 1)))
        turn = np.exp(1j * furnishing.direct_turn_rad_per_s * time_s)
        steady = furnishing.direct * self._direct_phase * turn
        direct *= steady + [furnishing.passers_by * path.at(time_s) for path in self._passing]
        if max(time_s, 0) % AWAY_EVERY_S > AWAY_EVERY_S - furnishing.away_s:
            direct = AWAY_GAIN * direct
            incident = AWAY_GAIN * incident
        if furnishing.subcarriers is None:
            return Channel.from_links(direct[0], incident[0], self._onward[0])
        return Channel.wideband(h_d=direct, h_r=incident, G=self._onward)

    def walk(self, device: int, began_s: float, speed_m_per_s: float) -> None:
        """Have a device walk to and fro across the room, from that time on."""
        route = walking(self.routes[device](began_s), speed_m_per_s)
        self.routes[device] = lambda time_s: route(max(time_s - began_s, 0))

    def roam(self, device: int, began_s: float, speed_m_per_s: float, seed: Sequence[int]) -> None:
        """Have a device walk from one random place to the next, from that time on."""
        generator = np.random.default_rng([*seed, device, 3])
        route = roaming(self.routes[device](began_s), speed_m_per_s, generator)
        self.routes[device] = lambda time_s: route(max(time_s - began_s, 0))

    def jump(self, device: int, time_s: float) -> None:
        """Put a device 2 m aside, toward the other wall."""
        where = self.routes[device](time_s)
        self.routes[device] = standing(where - [WALK_M * np.sign(where[0]), 0, 0])

    def advance(self) -> None:
        pass

    def _paths(self, source: Floats, targets: Floats) -> Complexes:
        """Return the field [F, targets] of a source, and of its images."""
        signs, shifts, gains = self._images
        lengths = np.linalg.norm((signs * source + shifts)[:, None] - targets, axis=2)
        lengths = np.maximum(lengths, 0.01)
        sizes = gains[:, None] / lengths
        field: Complexes = (sizes[:, None] * np.exp(self._phase_per_m * lengths[:, None])).sum(
            axis=0
        )
        return field


def _images(
    walls_m: Floats, levels_m: Floats, furnishing: Furnishing
) -> tuple[Floats, Floats, Floats]:
    """Return each image's signs and shift [I, 3], and its gain [I].

    Image n along an axis has bounced |n| times, first off the lower plane if n is negative.
    """
    counts = range(-furnishing.bounces, furnishing.bounces + 1)
    kept = []
    for across, up in itertools.product(counts, counts):
        is_absorbed = furnishing.bounces <= 1 and up > 0  # by the ceiling
        if abs(across) + abs(up) <= furnishing.bounces and not is_absorbed:
            kept.append((across, up, 0))
    orders = np.array(kept)
    low, high = np.transpose([walls_m, levels_m, (0, 0)])
    shifts = orders * (high - low) + orders % 2 * (low + high)
    signs = (-1.0) ** orders
    gains = (-furnishing.reflectivity) ** np.abs(orders).sum(axis=1)
    return signs, shifts, gains
