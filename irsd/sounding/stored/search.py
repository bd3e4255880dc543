"""Chooses which stored pattern to measure next, and makes a channel of such readings."""

from collections.abc import Collection, Sequence

import numpy as np

from irsd.model.channel import Channel
from irsd.model.objectives import costs_of_powers
from irsd.model.values import Complexes, Ints
from irsd.sounding.plan import FEW_READINGS
from irsd.sounding.probing import Observation
from irsd.sounding.readings import as_channel_matrix
from irsd.sounding.stored.likeness import Likeness
from irsd.sounding.stored.posterior import expected_amplitudes

OPTIMISM = 1.0  # standard deviations; tuned
DIRECT_QUANTILE = 0.2  # of readings off the beam, which side lobes mostly raise; tuned


def most_promising(
    likeness: Likeness,
    measured: Sequence[tuple[int, Observation]],
    tried: Collection[int],
    objective: str,
    noise_db: float,
) -> int | None:
    """Return the index of the untried pattern with the best upper confidence bound, if any is left.

    `measured` holds the readings so far, each with its pattern's index.
    """
    untried = np.setdiff1d(likeness.stored.distinct, list(tried))
    if not untried.size:
        return None
    if not measured:
        return int(untried[len(untried) // 2])
    places = np.array([place for place, _ in measured])
    readings = [reading for _, reading in measured]
    last = readings[-1]
    by_device = 10 ** (np.array([reading.power_dbm for reading in readings]).T / 20)
    bounds = []
    for amplitudes, is_suppressed in zip(by_device, last.suppressed(objective), strict=True):
        mean, deviation = expected_amplitudes(likeness, places, amplitudes, noise_db)
        bounds.append(mean if is_suppressed else mean + OPTIMISM * deviation)
    power_dbm = 20 * np.log10(np.transpose(bounds)[untried])
    return int(untried[costs_of_powers(objective, power_dbm, last.tasks, last.cell).argmin()])


def usual_reading(readings: Sequence[Observation]) -> Complexes:
    """Return H under a beam that points elsewhere, for each device. It stands for no IRS."""
    # A search's later readings are near the beam.
    early = readings[: max(len(readings) // 3, FEW_READINGS // 2)]
    weakest_first: Ints = np.argsort([reading.power_dbm for reading in early], axis=0)
    columns = []
    for device, index in enumerate(weakest_first[int(DIRECT_QUANTILE * len(early))]):
        reading = early[index]
        columns.append(as_channel_matrix(reading.values, reading.cell)[..., device])
    return np.stack(columns, axis=-1)


def as_measured(direct: Complexes, seen: Observation, reflection: Complexes) -> Channel:
    """Return the channel with the least cascade that gives `seen` under that reflection [N]."""
    added = as_channel_matrix(seen.values, seen.cell) - direct
    cascade = added[..., None] * reflection.conj() / (np.vdot(reflection, reflection).real + 1e-30)
    return Channel.from_arrays({"h_d": direct, "cascade": cascade}, wideband=direct.ndim == 3)
