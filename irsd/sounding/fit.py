"""From readings under known patterns to a channel."""

from dataclasses import dataclass

import numpy as np

from irsd.model.cell import Cell
from irsd.model.channel import Channel
from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.budget import Mode
from irsd.sounding.coherent import fit_coherent
from irsd.sounding.device_fit import DeviceFit
from irsd.sounding.phaseless import fit_phaseless
from irsd.sounding.ridge import Ridge


@dataclass(frozen=True)
class Fit:
    """A channel with one element a group, and how far to trust it.

    `explained` is the share of the variation in held-out readings that it predicts, and
    `held_out_error_db` the RMS error of their powers. `explains` is true if the fit is
    more than noise for any device. `unresolved` lists groups, from 0.
    """

    channel: Channel
    explained: float
    held_out_error_db: float
    explains: bool
    shrinkage: list[float]
    unresolved: Ints


def amplitudes(power_dbm: Floats, cell: Cell) -> Floats:
    return 10 ** ((power_dbm - cell.tx_power_dbm) / 20)


def as_channel_matrix(values: Complexes | Floats, cell: Cell) -> Complexes:
    """Return one reading as H. Powers show no interference, so each gets an antenna of its own."""
    matrix = np.diag(amplitudes(values.real, cell)) if values.ndim == 1 else values
    return matrix.astype(complex)


def fit_channel(mode: Mode, reflections: Complexes, values: Complexes | Floats, cell: Cell) -> Fit:
    """Fit H [T, M, K], or powers in dBm [T, K], read under reflections [T, G]."""
    ridge = Ridge(reflections)
    readings = (amplitudes(values.real, cell)[:, None] if mode == "power" else values) + 0j
    fits = [
        fit_coherent(ridge, own)
        if mode == "coherent"
        else fit_phaseless(reflections, own, noise_in_db=mode == "power")
        for own in np.moveaxis(readings, 2, 0)
    ]
    h_d = np.stack([fit.direct for fit in fits], axis=1)
    cascade = np.stack([fit.cascade.T for fit in fits], axis=1)
    if mode == "power":
        h_d, cascade = np.diag(h_d[0]), np.eye(len(fits))[:, :, None] * cascade
    return Fit(
        Channel(h_d, cascade),
        float(np.mean([fit.explained for fit in fits])),
        float(np.sqrt(np.mean([_power_errors_db(fit) ** 2 for fit in fits]))),
        any(fit.significant for fit in fits),
        [fit.shrinkage for fit in fits],
        ridge.unresolved(),
    )


def _power_errors_db(fit: DeviceFit) -> Floats:
    sizes = np.linalg.norm([fit.predicted, fit.held_out], axis=2) + 1e-300
    errors: Floats = 20 * (np.log10(sizes[0]) - np.log10(sizes[1]))
    return errors
