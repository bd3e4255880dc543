"""The one test that tells a device's motion from a flaw of the meter.

A flaw only delays a reading. Once it has been waited out, one pattern reads the same every time,
within the meter's noise. If it does not, the device moves.
"""

import numpy as np

from irsd.sounding.meter.record import Hold

# Readings that scatter by more show motion. The noisiest meter that a round copes with has 2 dB.
MOTION_DB = 2.5
# Where the noise is known, they must also scatter by so many times that.
NOISE_SIGMAS = 3.0


def scatter_db(readings: Hold) -> float:
    """Return the standard deviation of one pattern's levels, for the most restless device."""
    levels_dbm = np.array([seen.power_dbm for seen in readings])
    return float(levels_dbm.std(axis=0, ddof=1).max())


def shows_motion(readings: Hold, noise_db: float = 0.0) -> bool:
    """Tell whether settled readings of one pattern differ by more than noise."""
    return scatter_db(readings) > max(MOTION_DB, NOISE_SIGMAS * noise_db)
