"""The interface of an instrument, its errors, and helpers to read and quote what it says."""

import math
import re
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from irsd.errors import KeyAdvised
from irsd.model.values import Complexes, Floats

# A message quotes at most this many characters of what an instrument said.
EXCERPT_CHARACTERS = 200
# A number of a greater magnitude is no level in dB.
MAX_DB = 300
# From far under any noise, to the watt that destroys most receivers.
SANE_DBM = (-220.0, 30.0)
# A positive level below this is in watts or volts, and not in dBm.
MOST_WATTS = 0.01

_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?(?![\w.])")


class NoReading(KeyAdvised):
    """The instrument gave nothing that can be trusted.

    `problem` says why, and each of `ways` is a line for its `[[radios]]` table that may help.
    """


class NothingFits(NoReading):
    """The instrument talks, but says nothing usable.

    The connection works, so opening it anew would not help, and might reset the instrument.
    """


class Missing(NothingFits):
    """A base station goes on reporting, but has no value for this device."""


class Measurement(NamedTuple):
    """What an instrument read: a power in dBm, amplitude gains on F subcarriers, or both.

    With both, the power gives the gains their scale. Gains are real if their phase is unknown.
    """

    power_dbm: float | None = None
    gains: Complexes | Floats | None = None  # [F]
    frequencies_hz: Floats | None = None  # [F]
    missed_reports: int = 0  # that came meanwhile, and had no value for the device


class Instrument(ABC):
    """Measures what one device receives.

    After a NoReading that is no NothingFits, the caller closes it and opens it anew.
    """

    @abstractmethod
    def open(self) -> None:
        """Connect and set it up, or raise NoReading."""

    @abstractmethod
    def read(self) -> Measurement:
        """Return a measurement that began after this call, or raise NoReading."""

    def note_pattern(self, pattern: int) -> None:  # noqa: B027
        """Take a number for the pattern that the next reading is under."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the connection, if there is one."""


def excerpt(text: str) -> str:
    """Quote the start of what an instrument said, in ASCII."""
    start = ascii(text[:EXCERPT_CHARACTERS])
    return f"{start}…" if len(text) > EXCERPT_CHARACTERS else start


def excerpt_with_numbers(text: str) -> str:
    """Quote what an instrument said, and list the numbers in it for the user to choose from."""
    numbers = _NUMBER.findall(text[:2000])
    if not numbers:
        return excerpt(text)
    listed = ", ".join(numbers[:16])[:EXCERPT_CHARACTERS]
    return f"{excerpt(text)}, whose numbers are {listed}"


def cause_of(error: Exception) -> str:
    """Return an error's text, without the number that an OSError puts before it."""
    return getattr(error, "strerror", None) or str(error)


def as_number(value: object) -> float:
    """Return the number that a value spells, with or without "dBm" after it, or else NaN."""
    text = str(value).strip().lower().removesuffix("dbm")
    if "_" in text:  # Python alone takes 1_0 for 10
        return math.nan
    try:
        return float(text)
    except ValueError:
        return math.nan


def as_dbm(text: str, *ways_if_watts: str) -> float:
    """Return the level in dBm that a text spells, or raise NoReading.

    `ways_if_watts` is the advice for a level that looks like watts.
    """
    value = as_number(text)
    if math.isnan(value) or abs(value) > MAX_DB:
        is_scpi_nan = abs(value) > 9e37  # SCPI spells infinity 9.9E37, and NaN 9.91E37
        meaning = "means that it has no value" if is_scpi_nan else "is not a power in dBm"
        raise NoReading(f"it said {excerpt(text.strip())}, which {meaning}")
    if 0 < value < MOST_WATTS:
        cause = f"it said {excerpt(text.strip())}, which looks like watts"
        if ways_if_watts:
            raise NoReading(cause, *ways_if_watts)
        raise NoReading(f"{cause}: have it give dBm")
    return value


def mean_power_db(gains: Complexes | Floats) -> float:
    """Return the mean power of amplitude gains in dB: 10 log10(mean |g|²)."""
    return float(10 * np.log10(np.mean(np.abs(gains) ** 2) + 1e-300))


def from_levels(levels_dbm: Floats, frequencies_hz: Floats | None = None) -> Measurement:
    """Return an analyser's trace of levels [F] as magnitudes, with their mean power."""
    magnitudes = 10 ** (levels_dbm / 20)
    return Measurement(mean_power_db(magnitudes), magnitudes, frequencies_hz)
