"""A meter: how its readings follow the pattern, and how to undo that.

With z_i the true level under the pattern of reading i, a lag of L readings and a memory m,

    y_i = m · y_(i−1) + (1 − m) · z_(i−L) + noise
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from irsd.model.values import Floats
from irsd.sounding.meter.outliers import LEAP_DB
from irsd.sounding.probing import Observation

# What a meter averages: levels in dB, powers, or the complex channel.
Scale: TypeAlias = Literal["db", "watts", "gains"]

# The noise of a good meter: 0.3 dB, rounded to whole dB.
USUAL_NOISE_DB = 0.42
# An average has settled once only this share of a step is still to come: 0.3 dB of 10.
SETTLED_SHARE = 0.03
# Undoing an average of watts leaves at least this share of a reading. Less is lost in its noise.
LEAST_UNDONE = 0.1


@dataclass(frozen=True)
class Meter:
    """What is known of a meter. The defaults are those of a good one."""

    delay_readings: int = 0  # L
    delay_s: float = 0.0  # how long a pattern must have been on for a reading to show it
    memory: float = 0.0  # m
    scale: Scale = "db"
    noise_db: float = USUAL_NOISE_DB  # the standard deviation of one pattern's readings
    floor_dbm: float | None = None  # no pattern reads under this
    reading_s: float = 0.0  # from one reading of a held pattern to the next

    @property
    def is_flawed(self) -> bool:
        """Whether it is late, or averages."""
        return bool(self.delay_s or self.delay_readings or self.memory)

    @property
    def stale_readings(self) -> int:
        """The readings to pass over after `delay_s`, if nothing is undone."""
        if not self.memory:
            return self.delay_readings
        share_left = SETTLED_SHARE
        if self.scale == "watts":  # a beam's watts linger over a null
            share_left = SETTLED_SHARE**2
        return self.delay_readings + math.floor(math.log(share_left) / math.log(self.memory))

    def report(self) -> dict[str, float | None]:
        """Return the keys of status and of `irsd calibrate --json`."""
        waited = math.ceil(self.delay_s / self.reading_s) if self.reading_s else 0
        return {
            "noise_db": self.noise_db,
            "floor_dbm": self.floor_dbm,
            "settle_readings": waited + self.stale_readings,
            "settle_s": self.delay_s + self.stale_readings * self.reading_s,
            "delay_readings": self.delay_readings,
            "delay_s": self.delay_s,
            "memory": self.memory,
            "reading_s": self.reading_s,
        }

    def has_settled(self, seen: Observation) -> bool:
        """Tell whether a reading was taken after the wait."""
        return seen.settled_s >= 0.99 * self.delay_s  # clocks round

    def error_db(self, readings: int = 1) -> float:
        """Return the standard error of the mean of n undone readings in a row.

        Undoing amplifies the noise σ, but neighbours cancel: σ · √(1/n + 2m / ((1 − m)·n)²).
        """
        at_the_ends = 2 * self.memory / (1 - self.memory) ** 2
        return self.noise_db * math.sqrt(1 / readings + at_the_ends / readings**2)

    def undone(self, seen: Observation, before: Observation) -> Observation:
        """Return what a reading would be without the average: (y_i − m · y_(i−1)) / (1 − m)."""
        memory = self.memory
        if not memory:
            return seen
        if self.scale == "gains":
            return replace(seen, values=(seen.values - memory * before.values) / (1 - memory))
        rise_db = seen.power_dbm - before.power_dbm
        if self.scale == "db":
            return raised(seen, rise_db * memory / (1 - memory))
        power_ratio = 10 ** (np.minimum(-rise_db, 100) / 10)  # of the reading before, to this one
        share = (1 - memory * power_ratio) / (1 - memory)
        return raised(seen, 10 * np.log10(np.maximum(share, LEAST_UNDONE)))

    def merged(self, readings: Sequence[Observation]) -> Observation:
        """Return the last of one pattern's undone readings, at their mean level less spikes."""
        if len(readings) == 1:
            return readings[0]
        levels_dbm = np.array([seen.power_dbm for seen in readings])  # [T, K]
        strongest_dbm = levels_dbm.max(axis=1)
        median_dbm = np.sort(strongest_dbm)[(len(readings) - 1) // 2]
        agrees = np.abs(strongest_dbm - median_dbm) < LEAP_DB + 3 * self.error_db()
        last = readings[np.flatnonzero(agrees)[-1]]
        return raised(last, levels_dbm[agrees].mean(axis=0) - last.power_dbm)


def raised(seen: Observation, by_db: Floats) -> Observation:
    """Return a reading with each device [K] stronger by that much."""
    if seen.values.ndim == 1:  # powers in dBm
        return replace(seen, values=seen.values + by_db)
    return replace(seen, values=seen.values * 10 ** (by_db / 20))
