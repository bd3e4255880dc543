"""The air between a base station and its phones: a gain for each phone, and noise. No I/O.

    uplink      y   = Σ_k √(N / P_phone)   ·     g_k · x_k + n
    downlink    y_k =     √(N / P_station) · d · g_k · x   + n

|g_k|² is phone k's true SNR, d² is what the downlink has over that, and N is the power of the
noise n. So a sender whose samples have the power P is received at exactly that SNR.
"""

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from irsd.model.values import Complexes
from sim_hardware.world.scenario import complex_normal

Samples: TypeAlias = NDArray[np.complex64]

# A sender whose samples have this power is received at the true SNR. These were set so that
# srsRAN 4G's own estimates agree with that SNR, on 25 resource blocks and with tx_gain = 1.
PHONE_POWER = 0.017
STATION_POWER = 0.059
# Any value would do, since the samples are floats. This one gives levels that srsRAN expects.
NOISE_POWER = 1e-4
# To draw noise costs more than all else here, so it is drawn once, and cut at random places.
NOISE_SAMPLES = 2**20


class Air:
    """`gains` returns g [K] as it is now."""

    def __init__(self, gains: Callable[[], Complexes], downlink_db: float, seed: int) -> None:
        self._gains_now = gains
        self._gains = gains()
        self._uplink_scale = math.sqrt(NOISE_POWER / PHONE_POWER)
        self._downlink_scale = math.sqrt(NOISE_POWER / STATION_POWER) * 10 ** (downlink_db / 20)
        self._generator = np.random.default_rng(seed)
        noise = math.sqrt(NOISE_POWER) * complex_normal(self._generator, (NOISE_SAMPLES,))
        self._noise = noise.astype(np.complex64)

    def update(self) -> None:
        """Take up the gains of this moment."""
        self._gains = self._gains_now()

    def uplink(self, sent: Mapping[int, Samples], count: int) -> Samples:
        """Return `count` samples at the base station. `sent` has as many of each phone's."""
        received = self._some_noise(count)
        for phone, samples in sent.items():
            received = received + np.complex64(self._uplink_scale * self._gains[phone]) * samples
        return received

    def downlink(self, sent: Samples, phone: int) -> Samples:
        """Return what a phone receives of the base station's samples."""
        received: Samples = np.complex64(self._downlink_scale * self._gains[phone]) * sent
        received += self._some_noise(len(sent))
        return received

    def _some_noise(self, count: int) -> Samples:
        if count > NOISE_SAMPLES // 2:
            return np.concatenate([self._some_noise(n) for n in (count // 2, count - count // 2)])
        start = int(self._generator.random() * (NOISE_SAMPLES - count))
        return self._noise[start : start + count]
