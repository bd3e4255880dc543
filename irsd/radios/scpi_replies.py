"""What a SCPI instrument's numbers mean, with no I/O. A form that is in doubt is refused."""

import logging
import re
import tomllib

import numpy as np

from irsd.config.radios import ScpiRadio
from irsd.model.values import Floats
from irsd.radios.instrument import (
    MAX_DB,
    MOST_WATTS,
    Measured,
    NoReading,
    as_dbm,
    of_levels,
    power_of,
    shown,
)
from irsd.throttle import warn_once

log = logging.getLogger(__name__)

SURELY_WATTS = 1e-3  # a marker in dBm has at most three decimals
NO_VALUE = 9.9e37  # and 9.91E37; SCPI's infinity and NaN
SANE_SIZES = (1e-16, 1e4)
# A wrong type makes a sane number about one time in four. So it hardly passes the first count of
# values, and one that passes the second is no accident.
ENOUGH_VALUES, PLENTY_VALUES = 6, 24
LEAST_GAIN = 1e-8  # -160 dB, under any VNA's noise
MOST_GAIN_DB = 10.0  # of a path through a room


class BlockType:
    """A block does not say what its numbers are, but a wrong type makes absurd ones.

    Blocks rule types out until one is left, which then holds for the connection.
    """

    def __init__(self, config: ScpiRadio) -> None:
        stated = re.findall(r"REAL\s*,?\s*(32|64)", " ".join(config.setup).upper())
        sizes = [int(stated[-1]) // 8] if stated else [4, 8]
        self.settled = config.block and str(config.block)
        self._in_pairs = config.reply in ("trace", "db-pairs")
        self._seen = {f"{order}f{size}": set[float]() for size in sizes for order in "<>"}

    def values(self, block: bytes) -> Floats | None:
        """Return None while more blocks are needed."""
        if self.settled is None:
            self._learn(block)
        if self.settled is None:
            return None
        if len(block) % int(self.settled[2]):
            raise NoReading(f"{len(block)} bytes are no whole numbers of {self.settled}")
        with np.errstate(all="ignore"):
            return np.frombuffer(block, self.settled).astype(float)

    def settle(self) -> None:
        """No more blocks will be asked for."""
        if len(self._seen) != 1:
            trouble = "could be of several types" if self._seen else "are absurd in every type"
            kinds = self._seen or (">f4", "<f4", ">f8", "<f8")
            raise NoReading(
                f"its block's numbers {trouble}", *(f'block = "{own}"' for own in kinds)
            )
        [self.settled] = self._seen

    def _learn(self, block: bytes) -> None:
        for kind, seen in list(self._seen.items()):
            is_whole = len(block) % (int(kind[2]) * (1 + self._in_pairs)) == 0
            with np.errstate(all="ignore"):
                sizes = np.abs(np.frombuffer(block * is_whole, kind).astype(float))
            if ((sizes > 0.999 * NO_VALUE) & (sizes < 1.002 * NO_VALUE)).sum() > 0.4 * sizes.size:
                raise NoReading("it said 9.91E37, which means that it has no value")
            sizes = sizes[sizes != 0]
            if sizes.size and sizes.min() > SANE_SIZES[0] and sizes.max() < SANE_SIZES[1]:
                seen.update(sizes[: 2 * PLENTY_VALUES].tolist())
            else:
                del self._seen[kind]
        # Pairs of sane floats may make sane doubles, but a double's lower half is noise.
        floats = {k: seen for k, seen in self._seen.items() if k[2] == "4"}
        if len(floats) == 1 and len(*floats.values()) >= PLENTY_VALUES:
            self._seen = floats
        if not self._seen or (len(self._seen) == 1 and len(*self._seen.values()) >= ENOUGH_VALUES):
            self.settle()


def numbers_in(text: str) -> tuple[Floats, Floats | None]:
    """Return the numbers, and the frequencies if each point is [f, re, im], as a LibreVNA's is."""
    try:
        values = np.array(re.sub(r"(?i)[][,;]|dbm|_", " ", text).split(), float)
    except ValueError:
        raise NoReading(f"it said {shown(text.strip())}, which is not a power or a trace") from None
    if not (points := text.count("[")):
        return values, None
    if text.count("]") != points or len(values) not in (2 * points, 3 * points):
        raise NoReading(f"it said {shown(text.strip())}, whose points are not [f, re, im]")
    table = values.reshape(points, -1)
    return table[:, 1:].ravel(), table[:, 0]


def _marker_dbm(value: float, config: ScpiRadio) -> float:
    """The config has named the unit, so only what cannot be dBm is refused."""
    if not (value == 0 or SURELY_WATTS <= value < 1):
        return as_dbm(str(value), *_replies("watts"))
    if config.unit is None:
        cause = "may be linear" if value else "is also what it shows before any sweep"
        warn_once(
            log, f'a marker near 0 is taken as dBm, but {cause}. If it is dBm, give unit = "dbm"'
        )
    return value


def interpret(config: ScpiRadio, values: Floats, frequencies_hz: Floats | None) -> Measured:
    """A refusal offers only the keys under which these very numbers would be read."""

    def works(way: str) -> bool:
        try:
            _interpret(config.model_copy(update=tomllib.loads(way)), values, frequencies_hz)
        except NoReading:
            return False
        return True

    try:
        return _interpret(config, values, frequencies_hz)
    except NoReading as refusal:
        raise NoReading(refusal.problem, *filter(works, refusal.ways)) from None


def _replies(*kinds: str) -> list[str]:
    return [f'reply = "{kind}"' for kind in kinds]


def _interpret(config: ScpiRadio, values: Floats, frequencies_hz: Floats | None) -> Measured:
    # Linear magnitudes reach 1. So levels within 1 dB of 0 need a `unit` that says they are dB.
    reply, most_linear = config.reply, MOST_WATTS if config.unit else 1.0
    said = (
        "it said " + shown(",".join(f"{value:g}" for value in values[:6])) + "…" * (len(values) > 6)
    )
    if not values.size or not np.abs(values).max() < 1e9:
        raise NoReading(f"{said}, which means that it has no value, as 9.91E37 does")
    if reply == "dbm" and len(values) == 1:
        return Measured(_marker_dbm(float(values[0]), config))
    if not values.any():
        raise NoReading(f"{said}, which is what it shows before any sweep")
    is_padded = len(values) % 2 == 0 and not values[1::2].any()  # as formatted data are
    if reply in ("dbm", "watts"):
        if len(values) != 1 + is_padded:
            ways = _replies("db-pairs") if is_padded else _replies("dbm-trace", "trace")
            raise NoReading(f"{said}: {len(values)} numbers, and not one", *ways)
        if reply == "dbm" and MOST_WATTS <= values[0] < most_linear:
            raise NoReading(
                f"{said}, which looks linear. Have it show dB, or if it does", 'unit = "dbm"'
            )
        if reply == "dbm":
            return Measured(as_dbm(str(values[0]), *_replies("watts")))
        if values[0] <= 0:
            raise NoReading(f"{said}, which is no power in watts", *_replies("dbm"))
        return Measured(float(10 * np.log10(values[0]) + 30))
    if reply != "dbm-trace" and len(values) % 2:
        raise NoReading(f"{said}: its {len(values)} numbers are no pairs", *_replies("dbm-trace"))
    if reply == "trace":
        gains = values[::2] + 1j * values[1::2]
        if is_padded and (values.min() < 0 or values.max() > 1):
            raise NoReading(f"{said}, which are pairs of dB and 0", *_replies("db-pairs"))
        if len(values) > 2 and 0 < values.min() <= values.max() < LEAST_GAIN:
            raise NoReading(f'{said}, which look like watts: have it show dBm, with "dbm-trace"')
        if values.max() < 0 and power_of(gains) > MOST_GAIN_DB:
            raise NoReading(f"{said}, which are levels, not parts", *_replies("dbm-trace"))
        return Measured(None, gains, frequencies_hz)
    if is_padded != (reply == "db-pairs"):
        ways = _replies("db-pairs") if is_padded else _replies("trace", "dbm-trace")
        raise NoReading(f"{said}, which is not what reply says", *ways)
    levels = values[:: 1 + is_padded]
    if np.abs(levels).max() < most_linear or np.abs(levels).max() > MAX_DB:
        cause = (
            f"{said}, which are not in dB. Have it show dB, unless they are a VNA's complex parts"
        )
        raise NoReading(cause, *_replies("trace") * (not is_padded))
    if reply == "db-pairs":
        return Measured(None, 10 ** (levels / 20), frequencies_hz)
    return of_levels(levels, frequencies_hz)
