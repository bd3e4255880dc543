"""The result of a channel fit: for one device, and for all.

In shapes, G counts the groups, and M a device's outputs: its antennas times its subcarriers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsd.model.cell import Cell
from irsd.model.channel import Channel
from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.readings import decibels

# A fit that predicts this share of the held-out variation needs no test of significance.
CLEARLY_EXPLAINED = 0.5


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


def as_channel(devices: Sequence[tuple[Complexes, Complexes]], shape: tuple[int, ...]) -> Channel:
    """Join the devices' direct paths [M] and cascades [G, M], for readings of that shape."""
    h_d = np.stack([direct for direct, _ in devices], axis=1)
    cascades = np.stack([cascade.T for _, cascade in devices], axis=1)
    if len(shape) == 1:  # powers show no interference, so each device gets an antenna of its own
        return Channel(np.diag(h_d[0]), np.eye(shape[0])[:, :, None] * cascades)
    arrays = {"h_d": h_d.reshape(shape), "cascade": cascades.reshape(*shape, -1)}
    return Channel.from_arrays(arrays, wideband=len(shape) == 3)
