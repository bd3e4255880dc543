"""Neighbouring subcarriers are alike, so a search can do with every nth."""

import numpy as np

from irsd.model.channel import Channel

# The least correlation between subcarriers that are a stride apart.
COARSE, FINE = 0.45, 0.93
FEWEST_COARSE, FEWEST_FINE = 4, 32
SAMPLES = 16  # of subcarriers, and of elements


def strides(channel: Channel) -> tuple[int, int]:
    """Return the stride for finding a pattern, and that for refining it."""
    count = channel.subcarriers
    if count < 2 * FEWEST_COARSE:
        return 1, 1
    lags = 2 ** np.arange(int(np.log2(count / FEWEST_COARSE)) + 1)
    firsts = np.linspace(0, count - 1 - lags[-1], SAMPLES).astype(int)
    chosen, some = (
        firsts + np.append(0, lags)[:, None],
        slice(0, None, channel.elements // SAMPLES + 1),
    )
    arrays, devices = channel.arrays, np.arange(channel.devices)
    if "G" in arrays:
        reflected = arrays["h_r"][:, some][chosen].mT * arrays["G"][:, :1, some][chosen]
    else:
        reflected = arrays["cascade"][:, 0, :, some][chosen]
    # With the direct path, whose delay differs from the surface's, at its weight under a beam.
    direct = channel.h_d[:, 0, devices, None][chosen] * (
        reflected.shape[-1] ** 0.5 * 4 / channel.elements
    )
    paths = np.concatenate([reflected, direct], axis=-1)
    paths /= np.abs(paths).max() or 1.0
    energy = (paths.real**2 + paths.imag**2).sum(axis=-1)
    shared = np.abs((paths[1:] * paths[0].conj()).sum(axis=-1)).sum(axis=1)
    alike = ((shared + 1e-30) / ((energy[1:] + energy[0]).sum(axis=1) / 2 + 1e-30)).min(axis=1)
    alike = np.minimum.accumulate(alike)
    coarse = lags[alike >= COARSE].max(initial=1)
    return int(coarse), int(lags[(alike >= FINE) & (lags * FEWEST_FINE <= count)].max(initial=1))


def thinned(channel: Channel, stride: int) -> Channel:
    if stride == 1:
        return channel
    return channel.like(**{name: a[stride // 2 :: stride] for name, a in channel.arrays.items()})
