"""Turns the numbers in a SCPI instrument's reply into a measurement. No I/O.

The config's `reply` says what they are. Numbers that look like something else are refused.

    "dbm"        one level in dBm
    "watts"      one power in watts
    "trace"      a real and an imaginary part for each point
    "dbm-trace"  a level in dBm for each point
    "db-pairs"   a gain in dB and a 0 for each point, as in a VNA's formatted data
"""

import logging
import re
import tomllib
from typing import NamedTuple

import numpy as np

from irsd.config.radios import ScpiRadio
from irsd.model.values import Floats
from irsd.radios.instrument import (
    MAX_DB,
    MOST_WATTS,
    Measurement,
    NoReading,
    as_dbm,
    excerpt,
    from_levels,
    mean_power_db,
)
from irsd.throttle import warn_once

log = logging.getLogger(__name__)

# A positive marker below this is in watts, since one in dBm has at most three decimals.
SURELY_WATTS = 1e-3
# SCPI's infinity. Its NaN is 9.91E37.
NO_VALUE = 9.9e37
# A number in a block has a magnitude between these, unless it is 0 or was read as a wrong type.
SANE_MAGNITUDES = (1e-16, 1e4)
# A wrong type makes a sane number about one time in four, so it hardly makes this many.
ENOUGH_VALUES = 6
# A type that makes this many sane numbers is no accident.
PLENTY_VALUES = 24
# In amplitude: -160 dB, which is under any VNA's noise.
LEAST_GAIN = 1e-8
# No path through a room has more.
MOST_GAIN_DB = 10.0


class Numbers(NamedTuple):
    """The numbers in a reply, and each point's frequency if the reply has those."""

    values: Floats
    frequencies_hz: Floats | None = None


class BlockType:
    """Finds out whether binary blocks hold floats or doubles, and in which byte order.

    A block does not say, but a wrong type makes absurd numbers. So blocks rule types out until one
    is left, which then holds for the connection.
    """

    def __init__(self, config: ScpiRadio) -> None:
        self.dtype: str | None = config.block  # as NumPy spells it, once it is known
        self._values_per_point = 2 if config.reply in ("trace", "db-pairs") else 1

        stated_bits = re.findall(r"REAL\s*,?\s*(32|64)", " ".join(config.setup).upper())
        sizes = [int(stated_bits[-1]) // 8] if stated_bits else [4, 8]
        # Each type that is still possible, with the distinct sane magnitudes that it has made.
        self._candidates: dict[str, set[float]] = {}
        for size in sizes:
            self._candidates[f"<f{size}"] = set()
            self._candidates[f">f{size}"] = set()

    def values(self, block: bytes) -> Floats | None:
        """Return a block's numbers, or None while more blocks are needed to tell their type."""
        if self.dtype is None:
            self._learn(block)
        if self.dtype is None:
            return None
        if len(block) % np.dtype(self.dtype).itemsize:
            raise NoReading(f"{len(block)} bytes are no whole numbers of {self.dtype}")
        return _decode(block, self.dtype)

    def settle(self) -> None:
        """Take the one type that is left, or raise NoReading."""
        if len(self._candidates) == 1:
            [self.dtype] = self._candidates
            return
        trouble = "could be of several types" if self._candidates else "are absurd in every type"
        dtypes = self._candidates or (">f4", "<f4", ">f8", "<f8")
        ways = [f'block = "{dtype}"' for dtype in dtypes]
        raise NoReading(f"its block's numbers {trouble}", *ways)

    def _learn(self, block: bytes) -> None:
        for dtype in list(self._candidates):
            magnitudes = self._sane_magnitudes(block, dtype)
            if magnitudes is None:
                del self._candidates[dtype]
            else:
                self._candidates[dtype].update(magnitudes[: 2 * PLENTY_VALUES].tolist())

        # Pairs of sane floats may make sane doubles, but a double's lower half is noise.
        floats = {dtype: seen for dtype, seen in self._candidates.items() if dtype.endswith("f4")}
        if _is_one_type_with(floats, PLENTY_VALUES):
            self._candidates = floats
        if not self._candidates or _is_one_type_with(self._candidates, ENOUGH_VALUES):
            self.settle()

    def _sane_magnitudes(self, block: bytes, dtype: str) -> Floats | None:
        """Return the magnitudes other than 0 in a block of that type, or None if it cannot be."""
        if len(block) % (np.dtype(dtype).itemsize * self._values_per_point):
            return None
        with np.errstate(all="ignore"):
            magnitudes = np.abs(_decode(block, dtype))
        is_no_value = (magnitudes > 0.999 * NO_VALUE) & (magnitudes < 1.002 * NO_VALUE)
        if is_no_value.sum() > 0.4 * magnitudes.size:
            raise NoReading("it said 9.91E37, which means that it has no value")

        nonzero: Floats = magnitudes[magnitudes != 0]
        least, most = SANE_MAGNITUDES
        if nonzero.size and nonzero.min() > least and nonzero.max() < most:
            return nonzero
        return None


def _decode(block: bytes, dtype: str) -> Floats:
    with np.errstate(all="ignore"):
        return np.frombuffer(block, dtype).astype(float)


def _is_one_type_with(candidates: dict[str, set[float]], least_values: int) -> bool:
    if len(candidates) != 1:
        return False
    [seen] = candidates.values()
    return len(seen) >= least_values


def numbers_in(text: str) -> Numbers:
    """Parse a reply in text: a list of numbers, or of points [f, re, im] as a LibreVNA sends."""
    words = re.sub(r"(?i)[][,;]|dbm|_", " ", text).split()
    try:
        values = np.array(words, float)
    except ValueError:
        said = excerpt(text.strip())
        raise NoReading(f"it said {said}, which is not a power or a trace") from None
    points = text.count("[")
    if points == 0:
        return Numbers(values)
    if text.count("]") != points or len(values) not in (2 * points, 3 * points):
        raise NoReading(f"it said {excerpt(text.strip())}, whose points are not [f, re, im]")
    table = values.reshape(points, -1)
    return Numbers(table[:, 1:].ravel(), table[:, 0])


def interpret(config: ScpiRadio, numbers: Numbers) -> Measurement:
    """Return the measurement that the numbers are, or raise NoReading.

    A refusal advises only those keys under which these very numbers would be read.
    """
    try:
        return _interpret(config, numbers)
    except NoReading as refusal:
        ways = [way for way in refusal.ways if _would_be_read(config, numbers, way)]
        raise NoReading(refusal.problem, *ways) from None


def _would_be_read(config: ScpiRadio, numbers: Numbers, toml_line: str) -> bool:
    try:
        _interpret(config.model_copy(update=tomllib.loads(toml_line)), numbers)
    except NoReading:
        return False
    return True


def _interpret(config: ScpiRadio, numbers: Numbers) -> Measurement:
    values = numbers.values
    if not values.size or not np.abs(values).max() < 1e9:
        raise NoReading(f"{_said(values)}, which means that it has no value, as 9.91E37 does")
    if config.reply == "dbm" and len(values) == 1:
        return Measurement(_marker_dbm(config, float(values[0])))
    if not values.any():
        raise NoReading(f"{_said(values)}, which is what it shows before any sweep")
    if config.reply in ("dbm", "watts"):
        return Measurement(_one_power_dbm(config, values))
    if config.reply != "dbm-trace" and len(values) % 2:
        cause = f"{_said(values)}: its {len(values)} numbers are no pairs"
        raise NoReading(cause, *_replies("dbm-trace"))
    if config.reply == "trace":
        return _complex_trace(numbers)
    return _trace_in_db(config, numbers)


def _marker_dbm(config: ScpiRadio, value: float) -> float:
    """Read an analyser's marker. The config says dBm, so only what cannot be dBm is refused."""
    is_near_zero = value == 0 or SURELY_WATTS <= value < 1
    if not is_near_zero:
        return as_dbm(str(value), *_replies("watts"))
    if config.unit is None:
        cause = "may be linear" if value else "is also what it shows before any sweep"
        warn_once(
            log, f'a marker near 0 is taken as dBm, but {cause}. If it is dBm, give unit = "dbm"'
        )
    return value


def _one_power_dbm(config: ScpiRadio, values: Floats) -> float:
    """Read one power in dBm or in watts. A VNA's marker has a 0 after it."""
    is_padded = _is_padded(values)
    if len(values) != (2 if is_padded else 1):
        ways = _replies("db-pairs") if is_padded else _replies("dbm-trace", "trace")
        raise NoReading(f"{_said(values)}: {len(values)} numbers, and not one", *ways)

    if config.reply == "watts":
        if values[0] <= 0:
            raise NoReading(f"{_said(values)}, which is no power in watts", *_replies("dbm"))
        return float(10 * np.log10(values[0]) + 30)
    if MOST_WATTS <= values[0] < _most_linear(config):
        cause = f"{_said(values)}, which looks linear. Have it show dB, or if it does"
        raise NoReading(cause, 'unit = "dbm"')
    return as_dbm(str(values[0]), *_replies("watts"))


def _complex_trace(numbers: Numbers) -> Measurement:
    values = numbers.values
    gains = values[::2] + 1j * values[1::2]
    if _is_padded(values) and (values.min() < 0 or values.max() > 1):
        raise NoReading(f"{_said(values)}, which are pairs of dB and 0", *_replies("db-pairs"))
    if len(values) > 2 and 0 < values.min() <= values.max() < LEAST_GAIN:
        raise NoReading(
            f'{_said(values)}, which look like watts: have it show dBm, with "dbm-trace"'
        )
    if values.max() < 0 and mean_power_db(gains) > MOST_GAIN_DB:
        raise NoReading(f"{_said(values)}, which are levels, not parts", *_replies("dbm-trace"))
    return Measurement(None, gains, numbers.frequencies_hz)


def _trace_in_db(config: ScpiRadio, numbers: Numbers) -> Measurement:
    """Read a "dbm-trace" or "db-pairs"."""
    values = numbers.values
    is_padded = _is_padded(values)
    expects_padding = config.reply == "db-pairs"
    if is_padded != expects_padding:
        ways = _replies("db-pairs") if is_padded else _replies("trace", "dbm-trace")
        raise NoReading(f"{_said(values)}, which is not what reply says", *ways)

    levels_db = values[::2] if is_padded else values
    if not _most_linear(config) <= np.abs(levels_db).max() <= MAX_DB:
        ways = [] if is_padded else _replies("trace")
        raise NoReading(
            f"{_said(values)}, which are not in dB. Have it show dB, unless they are a VNA's "
            "complex parts",
            *ways,
        )
    if config.reply == "db-pairs":
        return Measurement(None, 10 ** (levels_db / 20), numbers.frequencies_hz)
    return from_levels(levels_db, numbers.frequencies_hz)


def _is_padded(values: Floats) -> bool:
    """Tell whether a 0 follows each number, as in a VNA's formatted data."""
    return len(values) % 2 == 0 and not values[1::2].any()


def _most_linear(config: ScpiRadio) -> float:
    """Return the magnitude below which a level is taken for a linear one.

    Linear magnitudes reach 1. So levels within 1 dB of 0 need a `unit` that says they are in dB.
    """
    return MOST_WATTS if config.unit else 1.0


def _said(values: Floats) -> str:
    """Begin a refusal with the first numbers."""
    start = excerpt(",".join(f"{value:g}" for value in values[:6]))
    return f"it said {start}…" if len(values) > 6 else f"it said {start}"


def _replies(*kinds: str) -> list[str]:
    return [f'reply = "{kind}"' for kind in kinds]
