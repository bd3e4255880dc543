"""What every instrument does, and how it fails."""

import math
import re
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from irsd.errors import KeyAdvised
from irsd.model.values import Complexes, Floats

SHOWN = 200  # characters
MAX_DB = 300
SANE_DBM = (-220.0, 30.0)  # from far under any noise, to the watt that destroys most receivers
MOST_WATTS = 0.01  # a level this near to 0 is in watts or volts, and not in dBm


class NoReading(KeyAdvised):
    """The instrument gave nothing that can be trusted. The text says why."""


class NothingFits(NoReading):
    """The connection works, so opening it anew would not help, and might reset the instrument."""


class Missing(NothingFits):
    """A base station goes on reporting, but has no value for this device."""


class Measured(NamedTuple):
    """A power in dBm, or gains [F]. With both, the power gives the gains their scale.

    Gains of which only the size is known are real.
    """

    power_dbm: float | None = None
    gains: Complexes | Floats | None = None
    frequencies_hz: Floats | None = None


class Instrument(ABC):
    """After a NoReading the caller closes it, and opens it anew."""

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def read(self) -> Measured:
        """Return a measurement that began after this call."""

    @abstractmethod
    def close(self) -> None: ...


def shown(text: str) -> str:
    return ascii(text[:SHOWN]) + "…" * (len(text) > SHOWN)


def with_fields(text: str) -> str:
    """Show what an instrument said, and the numbers in it, for the user to choose from."""
    numbers = re.findall(r"(?<![\w.])[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?(?![\w.])", text[:2000])
    return shown(text) + f", whose numbers are {', '.join(numbers[:16])[:SHOWN]}" * bool(numbers)


def as_number(value: object) -> float:
    """Return NaN for what is none."""
    try:
        return float(str(value).strip().lower().removesuffix("dbm").replace("_", "?"))
    except ValueError:
        return math.nan


def as_dbm(text: str, *if_watts: str) -> float:
    """`if_watts` are the ways out for a level that looks like watts."""
    if not abs(value := as_number(text)) <= MAX_DB:
        meaning = "means that it has no value" if abs(value) > 9e37 else "is not a power in dBm"
        raise NoReading(f"it said {shown(text.strip())}, which {meaning}")
    if 0 < value < MOST_WATTS:
        cause = f"it said {shown(text.strip())}, which looks like watts"
        raise NoReading(cause if if_watts else f"{cause}: have it give dBm", *if_watts)
    return value


def power_of(gains: Complexes | Floats) -> float:
    """Return their mean power in dB."""
    return float(10 * np.log10(np.mean(np.abs(gains) ** 2) + 1e-300))


def of_levels(levels_dbm: Floats, frequencies_hz: Floats | None = None) -> Measured:
    """Return an analyser's trace, at its mean power."""
    sizes = 10 ** (levels_dbm / 20)
    return Measured(power_of(sizes), sizes, frequencies_hz)
