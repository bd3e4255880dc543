"""How many readings a round needs, for a number of groups."""

import math
from typing import Literal, TypeAlias

Mode: TypeAlias = Literal["coherent", "unsynchronized", "power"]

MAX_GROUPS = 4096
MAX_READINGS = 20_000
# The fit of a few waves. Its cost grows with the cube of its readings.
FEW_READINGS, MAX_WAVE_READINGS = 32, 640

# Readings for each complex unknown. A power is one real number, and an unknown phase
# takes one real number from each reading.
_LEAST = {"coherent": 1.0, "unsynchronized": 1.25, "power": 2.0}
# With one antenna, an unsynchronized reading is no more than a power.
_ENOUGH = {"coherent": 1.25, "unsynchronized": 4.0, "power": 4.0}
_MARGIN = {"coherent": 16, "unsynchronized": 48, "power": 64}


def checks(readings: int) -> int:
    """Return how often the old pattern and the new are each measured, to compare them."""
    return min(max(readings // 128, 2), 4)


def least_probes(mode: Mode, groups: int) -> int:
    """Return the probes below which a fit has nothing left over to be checked against."""
    return math.ceil(_LEAST[mode] * (groups + 1)) + 1


def is_possible(mode: Mode, groups: int, readings: int) -> bool:
    return groups <= MAX_GROUPS and readings - 2 * checks(readings) >= least_probes(mode, groups)


def enough_readings(mode: Mode, groups: int) -> int:
    return math.ceil(_ENOUGH[mode] * groups) + _MARGIN[mode]


def is_comfortable(mode: Mode, groups: int, readings: int) -> bool:
    ratio = 2.5 if mode == "unsynchronized" else _ENOUGH[mode]
    return is_possible(mode, groups, readings) and readings >= ratio * groups
