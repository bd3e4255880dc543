"""A meter: how its readings follow the pattern, and how to undo that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from irsd.model.values import Floats
from irsd.sounding.meter.outliers import LEAP_DB
from irsd.sounding.probing import Observation

Scale: TypeAlias = Literal["db", "watts", "gains"]

USUAL_NOISE_DB = 0.42  # 0.3 dB, rounded to 1 dB
SETTLED_SHARE = 0.03  # of a step that is still to come: 0.3 dB of 10
LEAST_UNDONE = 0.1  # of what an average of watts lets through: less is lost in its noise


@dataclass(frozen=True)
class Meter:
    """Reading i shows the pattern of reading i − `delay_readings`, if that was on for `delay_s`.

    It is a running average of `scale` that keeps `memory` of its last value. One pattern's readings
    scatter by `noise_db`, and come every `reading_s`. No pattern reads under `floor_dbm`.
    """

    delay_readings: int = 0
    delay_s: float = 0.0
    memory: float = 0.0
    scale: Scale = "db"
    noise_db: float = USUAL_NOISE_DB
    floor_dbm: float | None = None
    reading_s: float = 0.0

    @property
    def is_flawed(self) -> bool:
        return bool(self.delay_s or self.delay_readings or self.memory)

    @property
    def stale_readings(self) -> int:
        """Those to pass over, after `delay_s`, if nothing is undone."""
        left = SETTLED_SHARE ** (1 + (self.scale == "watts"))  # a beam's watts linger over a null
        fading = math.log(left) / math.log(self.memory) if self.memory else 0
        return self.delay_readings + math.floor(fading)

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
        return seen.settled_s >= 0.99 * self.delay_s  # clocks round

    def error_db(self, readings: int = 1) -> float:
        """Return the noise in the mean of so many undone readings in a row. Most of it cancels."""
        ends = 2 * self.memory / (1 - self.memory) ** 2
        return self.noise_db * math.sqrt(1 / readings + ends / readings**2)

    def undone(self, seen: Observation, before: Observation) -> Observation:
        """Return what a reading would be without the average, from the one before it."""
        if not (memory := self.memory):
            return seen
        if self.scale == "gains":
            return replace(seen, values=(seen.values - memory * before.values) / (1 - memory))
        rise_db = seen.power_dbm - before.power_dbm
        if self.scale == "db":
            return raised(seen, rise_db * memory / (1 - memory))
        share = (1 - memory * 10 ** (np.minimum(-rise_db, 100) / 10)) / (1 - memory)
        return raised(seen, 10 * np.log10(np.maximum(share, LEAST_UNDONE)))

    def merged(self, readings: Sequence[Observation]) -> Observation:
        """Return the last of one pattern's undone readings, at their mean level."""
        if len(readings) == 1:
            return readings[0]
        levels_db = np.array([seen.power_dbm for seen in readings])
        middle = np.sort(levels_db.max(axis=1))[(len(readings) - 1) // 2]
        agrees = np.abs(levels_db.max(axis=1) - middle) < LEAP_DB + 3 * self.error_db()
        last = readings[np.flatnonzero(agrees)[-1]]
        return raised(last, levels_db[agrees].mean(axis=0) - last.power_dbm)


def raised(seen: Observation, by_db: Floats) -> Observation:
    """Return a reading with each device [K] stronger by that much."""
    is_power = seen.values.ndim == 1
    return replace(
        seen, values=seen.values + by_db if is_power else seen.values * 10 ** (by_db / 20)
    )
