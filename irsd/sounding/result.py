"""The result of a channel fit: for one device, and for all.

In shapes, G counts the groups, and M a device's outputs: its antennas times its subcarriers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from irsd.model.cell import Cell
from irsd.model.channel import Channel
from irsd.model.values import Bools, Complexes, Floats, Ints
from irsd.sounding.readings import decibels

# A fit that predicts this share of the held-out variation needs no test of significance.
CLEARLY_EXPLAINED = 0.5

# A direct path is known if its error is under this share of its amplitude, which is 3 dB.
KNOWN_SHARE = 0.29
# What a search's first probes add in the median, over the RMS that a random pattern does.
BLIND_SHARE = 0.7


class _ErrorShares(NamedTuple):
    """The parts of the error in a fit's direct path, each as a share of an amplitude."""

    random: float  # of what a random pattern reflects
    mirror: float  # of what a uniform one does, which elements that are coupled mix into any
    held_out: float  # of the error on held-out readings
    floor: float  # of the meter's floor


# Tuned on 220 rooms, so that hardly a direct path that counts as known is 3 dB off.
SPARSE_ERRORS = _ErrorShares(random=0.15, mirror=0.3, held_out=0.5, floor=0.4)
# Random probes point at nothing, so they leave less doubt.
DENSE_ERRORS = _ErrorShares(random=0.05, mirror=0.15, held_out=0.2, floor=0.4)


@dataclass(frozen=True)
class DeviceFit:
    """One device's channel, `direct + reflections @ cascade`, and how well that predicts."""

    direct: Complexes  # [M]
    cascade: Complexes  # [G, M]
    shrinkage: float  # the ridge penalty of a dense fit
    held_out: Complexes  # [H, M] readings that were predicted without using them
    predicted: Complexes  # [H, M] what the fit made of them
    explained: float  # the share of their variation that it predicts
    significant: bool  # whether the fit is more than noise
    curvature: float = 0.0  # of the strongest wave, if the fit has one
    floor: float = 0.0  # the amplitude that the meter adds in power, if the fit found one
    # The direct paths and cascades of other fits, which each left some readings out.
    refits: Sequence[tuple[Complexes, Complexes]] = ()
    unresolved: Ints | None = None  # groups that it cannot tell apart, if it has looked for them
    blind_amplitude: float | None = None  # the median under a search's first probes

    @property
    def combiner(self) -> Complexes:
        """The mix [M] of outputs that the surface moves most, at norm 1."""
        _, _, directions = np.linalg.svd(self.cascade, full_matrices=False)
        return np.asarray(directions[0])

    def strongest_output(self) -> tuple[complex, Complexes]:
        """Return the direct path and the cascade [G] behind the `combiner`."""
        weights = self.combiner.conj()
        return complex(self.direct @ weights), self.cascade @ weights

    @property
    def errors_db(self) -> Floats:
        """How far each predicted power [H] is above the held-out one."""
        predicted, measured = np.linalg.norm([self.predicted, self.held_out], axis=2) + 1e-300
        return np.asarray(20 * (np.log10(predicted) - np.log10(measured)))


@dataclass(frozen=True)
class Fit:
    """The fits of all devices, and how far to trust them."""

    kind: str  # "dense", "waves", or "pilots" that leave none to hold out
    devices: Sequence[DeviceFit]
    shape: tuple[int, ...]  # of a reading
    unresolved: Ints  # the groups, counted from 0, that the probes cannot tell apart

    @property
    def channel(self) -> Channel:
        """The fitted channel, with one element for each group."""
        return as_channel([(fit.direct, fit.cascade) for fit in self.devices], self.shape)

    @property
    def explained(self) -> float:
        """The share of the variation in held-out readings that it predicts."""
        return float(np.mean([fit.explained for fit in self.devices]))

    @property
    def held_out_error_db(self) -> float:
        """The RMS error of the powers that it predicts for held-out readings."""
        mean_squares = [np.mean(fit.errors_db**2) for fit in self.devices]
        return float(np.sqrt(np.mean(mean_squares)))

    @property
    def explains(self) -> bool:
        """Whether it is more than noise, for any device."""
        return any(fit.significant for fit in self.devices)

    @property
    def direct_is_known(self) -> Bools:
        """Whether the readings fix each device's [K] power with no surface within 3 dB."""
        shares = SPARSE_ERRORS if self.kind == "waves" else DENSE_ERRORS
        return np.array([_direct_is_known(fit, shares) for fit in self.devices])

    def floor_dbm(self, cell: Cell) -> float | None:
        """Return the meter's noise floor: the lowest that any device's fit found."""
        floors = [fit.floor for fit in self.devices if fit.floor]
        if not floors:
            return None
        return cell.tx_power_dbm + decibels(min(floors))

    @property
    def shrinkage(self) -> list[float]:
        """Each device's ridge penalty."""
        return [fit.shrinkage for fit in self.devices]


def _direct_is_known(fit: DeviceFit, shares: _ErrorShares) -> bool:
    held_out_errors = np.linalg.norm(fit.predicted - fit.held_out, axis=1)
    random_amplitude = float(np.linalg.norm(fit.cascade))
    direct_amplitude = float(np.linalg.norm(fit.direct))
    # Probes that point at nothing yet read the direct path, and about what a random pattern adds.
    disagreement = 0.0
    if fit.blind_amplitude is not None:
        expected = math.hypot(direct_amplitude, BLIND_SHARE * random_amplitude)
        disagreement = expected - fit.blind_amplitude
    error = math.hypot(
        disagreement,
        shares.random * random_amplitude,
        shares.mirror * np.linalg.norm(fit.cascade.sum(axis=0)),
        shares.held_out * np.sqrt(np.mean(held_out_errors**2)) if len(held_out_errors) else 0.0,
        shares.floor * fit.floor,
    )
    return bool(error < KNOWN_SHARE * direct_amplitude)


def as_channel(devices: Sequence[tuple[Complexes, Complexes]], shape: tuple[int, ...]) -> Channel:
    """Join the devices' direct paths [M] and cascades [G, M], for readings of that shape."""
    h_d = np.stack([direct for direct, _ in devices], axis=1)
    cascades = np.stack([cascade.T for _, cascade in devices], axis=1)
    if len(shape) == 1:  # powers show no interference, so each device gets an antenna of its own
        return Channel(np.diag(h_d[0]), np.eye(shape[0])[:, :, None] * cascades)
    arrays = {"h_d": h_d.reshape(shape), "cascade": cascades.reshape(*shape, -1)}
    return Channel.from_arrays(arrays, wideband=len(shape) == 3)
