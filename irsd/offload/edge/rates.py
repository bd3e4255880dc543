"""Measures each device's rate as its bytes arrive: in its turns, and while several send at once.

A rate here is in bytes for each second of airtime. Devices that send at once are taken to share
the time equally, so each is charged its part of that.
"""

import math
from dataclasses import dataclass

# Until it is measured, a pattern for n devices is taken to carry n^(-1/3) of an own beam's rate.
# That is what a link that is shared in time gives. It flatters turns, so that they get tried.
COMMON_PATTERN_EXPONENT = -1 / 3
# Of airtime. It spans a whole turn, since a base station may take a second to raise the rate.
MEAN_OVER_S = 2.0
LEAST_AIRTIME_S = 0.03
# An older rate is forgotten, so that a way of sharing which once did badly is tried again.
EXPIRES_S = 60.0


@dataclass(slots=True)
class _Mean:
    size: float = 0.0
    airtime_s: float = 0.0
    at: float = -math.inf


class Rates:
    """Each device's two rates. One that was not measured is scaled from the other."""

    def __init__(self) -> None:
        self._means: dict[tuple[str, bool], _Mean] = {}  # by device, and whether it was alone

    def add(self, device: str, is_alone: bool, size: int, airtime_s: float, now: float) -> None:
        mean = self._means.setdefault((device, is_alone), _Mean())
        kept = math.exp(-airtime_s / MEAN_OVER_S) if now < mean.at + EXPIRES_S else 0.0
        mean.size = kept * mean.size + size
        mean.airtime_s = kept * mean.airtime_s + airtime_s
        mean.at = now

    def forget(self, device: str) -> None:
        self._means.pop((device, True), None)
        self._means.pop((device, False), None)

    def of(self, device: str, sharing: int, guess: float, now: float) -> tuple[float, float]:
        """Return a device's rate alone, and among so many. `guess` stands in for the first."""
        factor = float(sharing**COMMON_PATTERN_EXPONENT)
        alone = self._measured(device, True, now)
        common = self._measured(device, False, now)
        if alone is None:
            alone = guess if common is None else common / factor
        return alone, alone * factor if common is None else common

    def is_measured(self, device: str, is_alone: bool, now: float) -> bool:
        return self._measured(device, is_alone, now) is not None

    def _measured(self, device: str, is_alone: bool, now: float) -> float | None:
        mean = self._means.get((device, is_alone), _Mean())
        if mean.airtime_s < LEAST_AIRTIME_S or not mean.size or now > mean.at + EXPIRES_S:
            return None
        return mean.size / mean.airtime_s
