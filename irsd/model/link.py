"""The uplink: the one place where a signal-to-noise ratio becomes a rate.

H is the combined channel, of F subcarriers, M antennas and K devices. Here it is scaled by √(p/σ²),
for transmit power p and noise σ². A device's *nats* are its mean of ln(1 + SINR) over the
subcarriers.
"""

import math

import numpy as np

from irsd.model.cell import Cell
from irsd.model.values import Complexes, Floats


def bps_per_nat(cell: Cell, senders: int) -> float:
    """Return the bits a second that a nat gives each device, when so many of them send."""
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
    q, _ = np.linalg.qr(np.concatenate([scaled, identity], axis=-2))
    upper = q[..., :antennas, :]
    inverse_r = q[..., antennas:, :]
    errors = (inverse_r.real**2 + inverse_r.imag**2).sum(axis=-1)
    return upper @ inverse_r.conj().mT, np.clip(errors, 1e-300, 1.0)


def best_detector(scaled: Complexes, cell: Cell) -> Complexes:
    """Return the MMSE detector [..., M, K] for H [..., M, K].

    On a scheduled link, each column is that of a device that sends alone.
    """
    if cell.is_scheduled:
        return np.asarray(scaled / (1 + _powers(scaled).sum(axis=-2, keepdims=True)))
    detector, _ = mmse(scaled)
    return detector


def achieved_nats(scaled: Complexes, detector: Complexes, cell: Cell) -> Floats:
    """Return the nats [K] that any detector achieves on H [M, K] or [F, M, K]."""
    detected = _powers(detector.conj().mT @ scaled)  # [..., detector's column, sending device]
    devices = np.arange(scaled.shape[-1])
    signal = detected[..., devices, devices]
    disturbance = _powers(detector).sum(axis=-2)  # the noise
    if not cell.is_scheduled:
        detected[..., devices, devices] = 0
        disturbance += detected.sum(axis=-1)
    sinr = signal / np.where(disturbance > 0, disturbance, np.inf)
    return np.asarray(np.log1p(sinr).reshape(-1, len(devices)).mean(axis=0))


def best_nats(scaled: Complexes, cell: Cell) -> Floats:
    """Return the nats [K, P] of many small H [F, M, K, P], each under its best detector.

    It inverts I + HᴴH by Gauss-Jordan steps. That is several times faster than `mmse`, and exact
    enough to rank patterns.
    """
    if cell.is_scheduled:
        return np.asarray(np.log1p(_powers(scaled).sum(axis=1)).mean(axis=0))
    _, antennas, devices, count = scaled.shape
    h = np.moveaxis(scaled, 0, 2).reshape(antennas, devices, -1)
    # [K, K, F·P]: I + HᴴH, which becomes its inverse in place.
    matrix = np.stack([(h[:, k, None].conj() * h).sum(axis=0) for k in range(devices)])
    diagonal = np.arange(devices)
    matrix[diagonal, diagonal] += 1
    for k in diagonal:
        inverse_pivot = 1 / np.maximum(matrix[k, k].real, 1)
        column = matrix[:, k].copy()
        column[k] = 0
        matrix[:, k] = 0
        matrix[k, k] = 1
        matrix[k] *= inverse_pivot
        matrix -= column[:, None] * matrix[k]
    errors = np.clip(matrix[diagonal, diagonal].real, 1e-300, 1.0)
    return np.asarray(-np.log(errors).reshape(devices, -1, count).mean(axis=1))


def _powers(values: Complexes) -> Floats:
    return values.real**2 + values.imag**2
