"""The uplink: the one place where a signal-to-noise ratio becomes a rate.

Channels here are scaled by √(p/σ²). A device's *nats* are its mean of ln(1 + SINR) over the
subcarriers.
"""

import math

import numpy as np

from irsd.model.cell import Cell
from irsd.model.values import Complexes, Floats


def bps_per_nat(cell: Cell, senders: int) -> float:
    """Return what a nat is worth to each of so many devices that send."""
    share = 1 / max(senders, 1) if cell.is_scheduled else 1.0
    return share * cell.bandwidth_hz * cell.efficiency / math.log(2)


def top_nats(cell: Cell) -> float:
    """Return the nats at which the link reaches its highest modulation and coding."""
    return (cell.max_bits_per_hz or math.inf) * math.log(2) / cell.efficiency


def rates_of(nats: Floats, cell: Cell, senders: int) -> Floats:
    """Return the bits a second for nats of any shape."""
    return bps_per_nat(cell, senders) * np.minimum(nats, top_nats(cell))


def mmse(scaled: Complexes) -> tuple[Complexes, Floats]:
    """Return the MMSE detector [..., M, K] and its errors [..., K], for H [..., M, K].

    The errors are the diagonal of A = (I + HᴴH)⁻¹ and the detector is H·A. Both come
    from a QR of [H; I], since forming HᴴH loses half the digits at high SNR.
    """
    *batch, antennas, devices = scaled.shape
    identity = np.broadcast_to(np.eye(devices), (*batch, devices, devices))
    q = np.linalg.qr(np.concatenate([scaled, identity], axis=-2))[0]
    upper, inverse_r = q[..., :antennas, :], q[..., antennas:, :]
    errors = (inverse_r.real**2 + inverse_r.imag**2).sum(axis=-1)
    return upper @ inverse_r.conj().mT, np.clip(errors, 1e-300, 1.0)


def best_detector(scaled: Complexes, cell: Cell) -> Complexes:
    """On a scheduled link, each column is the MMSE detector of a device that sends alone."""
    if cell.is_scheduled:
        return np.asarray(scaled / (1 + _powers(scaled).sum(axis=-2, keepdims=True)))
    return mmse(scaled)[0]


def achieved_nats(scaled: Complexes, detector: Complexes, cell: Cell) -> Floats:
    """Return the nats [K] that any detector achieves on H [M, K] or [F, M, K]."""
    heard, own = _powers(detector.conj().mT @ scaled), np.arange(scaled.shape[-1])
    signal, disturbance = heard[..., own, own], _powers(detector).sum(axis=-2)
    if not cell.is_scheduled:
        heard[..., own, own] = 0
        disturbance += heard.sum(axis=-1)
    sinr = signal / np.where(disturbance > 0, disturbance, np.inf)
    return np.asarray(np.log1p(sinr).reshape(-1, len(own)).mean(axis=0))


def best_nats(scaled: Complexes, cell: Cell) -> Floats:
    """Return the nats [K, P] of many small H [F, M, K, P], each under its best detector.

    It inverts I + HᴴH by Gauss-Jordan steps. That is several times faster than `mmse`, and exact
    enough to rank patterns.
    """
    if cell.is_scheduled:
        return np.asarray(np.log1p(_powers(scaled).sum(axis=1)).mean(axis=0))
    _, antennas, devices, count = scaled.shape
    h = np.moveaxis(scaled, 0, 2).reshape(antennas, devices, -1)
    work = np.stack([(h[:, k, None].conj() * h).sum(axis=0) for k in range(devices)])
    own = np.arange(devices)
    work[own, own] += 1
    for k in own:
        pivot = 1 / np.maximum(work[k, k].real, 1)
        column = work[:, k].copy()
        work[:, k], work[k, k], column[k] = 0, 1, 0
        work[k] *= pivot
        work -= column[:, None] * work[k]
    errors = np.clip(work[own, own].real, 1e-300, 1.0)
    return np.asarray(-np.log(errors).reshape(devices, -1, count).mean(axis=1))


def _powers(values: Complexes) -> Floats:
    return values.real**2 + values.imag**2
