"""Channels that change in time."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from irsd import Cell, Channel, Device
from irsd.errors import BadInput
from irsd.files.channels.sources import Source
from irsd.model.values import Complexes
from sim_hardware.world.scenario import Scenario, complex_normal

PATHS = 8  # scattered paths in each entry of a link
# Clarke's model: the coherence time is 0.423 over the largest Doppler shift.
COHERENCE_CYCLES = 0.423


class World(Protocol):
    """The true channel, as it changes in time."""

    def at(self, time_s: float) -> Channel:
        """Return the true channel at that time."""

    def advance(self) -> None:
        """Move on to the next estimate."""


class Fading:
    """A narrowband channel that fades by Clarke's model.

    Each entry is a sum of Doppler-shifted paths, plus a fixed line of sight if Rician. `rician_k`
    is the power ratio of the two, on the links to and from the surface.
    """

    def __init__(
        self, scenario: Scenario, seed: int, coherence_s: float = math.inf, rician_k: float = 0.0
    ) -> None:
        if not (coherence_s > 0 and 0 <= rician_k < math.inf):
            raise BadInput("the coherence time must be positive, and the Rician factor finite")
        generator = np.random.default_rng(seed)
        self._links = {}
        for name, gain in scenario.mean_gains(generator).items():
            sight = 0.0 if name == "h_d" else rician_k / (rician_k + 1)
            shape = (*gain.shape, PATHS)
            paths = complex_normal(generator, shape) * math.sqrt((1 - sight) / PATHS)
            angles = 2 * np.pi * generator.random(shape)
            self._links[name] = (
                gain * math.sqrt(sight) * _line_of_sight(name, gain.shape, generator),
                gain[..., None] * paths,
                2 * np.pi * COHERENCE_CYCLES / coherence_s * np.cos(angles),
            )
        self._still: Channel | None = None
        if coherence_s == math.inf:
            self._still = self.at(0.0)

    def at(self, time_s: float) -> Channel:
        return self._still or Channel.from_arrays(
            {
                name: fixed + (paths * np.exp(1j * time_s * doppler_rad_per_s)).sum(axis=-1)
                for name, (fixed, paths, doppler_rad_per_s) in self._links.items()
            }
        )

    def advance(self) -> None:
        pass


def _line_of_sight(name: str, shape: tuple[int, ...], generator: np.random.Generator) -> Complexes:
    """Return plane waves on half-wavelength linear arrays: one a device, or one for all of G."""
    rows, cols = np.indices(shape)
    slopes = np.pi * generator.uniform(-1, 1, shape[1] + 1)
    phase = rows * slopes[0] + cols * slopes[1] if name == "G" else rows * slopes[cols]
    waves: Complexes = np.exp(1j * phase)
    return waves


class Taps:
    """A wideband channel: each link is some delayed copies that fade apart, ever weaker."""

    def __init__(self, taps: Sequence[World], subcarriers: int) -> None:
        self._taps = taps
        delays = np.arange(len(taps))
        sizes = np.sqrt(np.exp(-2 * delays / len(taps)))
        turns = np.exp(-2j * np.pi * np.outer(np.arange(subcarriers) / subcarriers, delays))
        self._responses = turns * sizes / np.linalg.norm(sizes)

    def at(self, time_s: float) -> Channel:
        taps = [tap.at(time_s).arrays for tap in self._taps]
        links = {
            name: np.tensordot(self._responses, [tap[name] for tap in taps], 1) for name in taps[0]
        }
        return Channel.wideband(**links)

    def advance(self) -> None:
        pass


class Replay:
    """Given realisations, one an estimate, round and round."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._channels = channels
        self._index = 0

    @classmethod
    def of_file(cls, path: Path, arrays: Sequence[str]) -> "Replay":
        """Return a replay of the channels that a file holds."""
        return cls(
            [estimate.channel for estimate in Source(path, arrays).estimates(Cell(), Device())]
        )

    def at(self, time_s: float) -> Channel:
        return self._channels[self._index % len(self._channels)]

    def advance(self) -> None:
        self._index += 1
