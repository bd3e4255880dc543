"""Which stored pattern to measure next, and which of those measured is the best."""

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
    """Return the untried place that is best if all goes well (an upper confidence bound)."""
    untried = np.setdiff1d(likeness.stored.distinct, list(tried))
    if not untried.size:
        return None
    if not measured:
        return int(untried[len(untried) // 2])
    places, last = np.array([place for place, _ in measured]), measured[-1][1]
    amplitudes = 10 ** (np.array([seen.power_dbm for _, seen in measured]).T / 20)
    hoped = []
    for own, is_suppressed in zip(amplitudes, last.suppressed(objective), strict=True):
        mean, spread = expected_amplitudes(likeness, places, own, noise_db)
        hoped.append(mean if is_suppressed else mean + OPTIMISM * spread)
    power_dbm = 20 * np.log10(np.transpose(hoped)[untried])
    return int(untried[costs_of_powers(objective, power_dbm, last.tasks, last.cell).argmin()])


def usual_reading(readings: Sequence[Observation]) -> Complexes:
    """Return H under a beam that points elsewhere, for each device. It stands for no IRS."""
    readings = readings[
        : max(len(readings) // 3, FEW_READINGS // 2)
    ]  # later ones are near the beam
    orders: Ints = np.argsort([seen.power_dbm for seen in readings], axis=0)
    usual = [readings[row] for row in orders[int(DIRECT_QUANTILE * len(readings))]]
    columns = [as_channel_matrix(own.values, own.cell)[..., k] for k, own in enumerate(usual)]
    return np.stack(columns, axis=-1)


def as_measured(direct: Complexes, seen: Observation, reflection: Complexes) -> Channel:
    """Return a channel that gives that reading under that reflection [N], and says no more."""
    added = as_channel_matrix(seen.values, seen.cell) - direct
    cascade = added[..., None] * reflection.conj() / (np.vdot(reflection, reflection).real + 1e-30)
    return Channel.from_arrays({"h_d": direct, "cascade": cascade}, wideband=direct.ndim == 3)
