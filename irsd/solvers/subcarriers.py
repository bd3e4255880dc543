"""How few subcarriers a wideband search needs. Neighbours are alike, so every nth will do."""

import numpy as np

from irsd.model.channel import Channel
from irsd.model.values import Complexes, Floats, Ints

# The least correlation between subcarriers that are a stride apart.
COARSE_CORRELATION = 0.45  # while a pattern is found
FINE_CORRELATION = 0.93  # while it is refined
# The fewest subcarriers that a stride may leave.
FEWEST_COARSE = 4
FEWEST_FINE = 32
# The correlation is estimated from about so many subcarriers, and so many elements.
SAMPLES = 16


def strides(channel: Channel) -> tuple[int, int]:
    """Return the coarse stride, for finding a pattern, and the fine one, for refining it."""
    count = channel.subcarriers
    if count < 2 * FEWEST_COARSE:
        return 1, 1
    lags = 2 ** np.arange(int(np.log2(count / FEWEST_COARSE)) + 1)
    # A lag counts only if all shorter ones do.
    correlations = np.minimum.accumulate(_correlations(channel, lags))
    coarse_lags = lags[correlations >= COARSE_CORRELATION]
    fine_lags = lags[(correlations >= FINE_CORRELATION) & (lags * FEWEST_FINE <= count)]
    return int(coarse_lags.max(initial=1)), int(fine_lags.max(initial=1))


def _correlations(channel: Channel, lags: Ints) -> Floats:
    """Return, for each lag, the least correlation of any device's paths with those a lag on."""
    firsts = np.linspace(0, channel.subcarriers - 1 - lags[-1], SAMPLES).astype(int)
    subcarriers = firsts + np.append(0, lags)[:, None]  # [1 + lags, SAMPLES]
    paths = _sampled_paths(channel, subcarriers)
    paths /= np.abs(paths).max() or 1.0
    energy = (paths.real**2 + paths.imag**2).sum(axis=-1)
    overlap = np.abs((paths[1:] * paths[0].conj()).sum(axis=-1)).sum(axis=1)
    mean_energy = (energy[1:] + energy[0]).sum(axis=1) / 2
    return np.asarray(((overlap + 1e-30) / (mean_energy + 1e-30)).min(axis=1))


def _sampled_paths(channel: Channel, subcarriers: Ints) -> Complexes:
    """Return the gains [..., K, paths] to the first antenna: by some elements, and direct."""
    elements = slice(0, None, channel.elements // SAMPLES + 1)
    arrays = channel.arrays
    reflected: Complexes
    if "G" in arrays:
        incident = arrays["h_r"][:, elements][subcarriers].mT
        reflected = incident * arrays["G"][:, :1, elements][subcarriers]
    else:
        reflected = arrays["cascade"][:, 0, :, elements][subcarriers]
    # The direct path's delay differs from the surface's. It counts at its weight under a beam.
    direct_weight = reflected.shape[-1] ** 0.5 * 4 / channel.elements
    direct = channel.h_d[:, 0, np.arange(channel.devices), None][subcarriers] * direct_weight
    return np.concatenate([reflected, direct], axis=-1)


def thinned(channel: Channel, stride: int) -> Channel:
    """Return the channel on every `stride`th subcarrier."""
    if stride == 1:
        return channel
    kept = slice(stride // 2, None, stride)
    return channel.like(**{name: array[kept] for name, array in channel.arrays.items()})
