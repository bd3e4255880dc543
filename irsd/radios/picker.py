"""Picks one device's entries out of a `stream` radio's reports, and reads its level. No I/O."""

import json
import logging
import math
import re
from collections.abc import Sequence

import numpy as np

from irsd.config.radios import StreamRadio, plain_key
from irsd.model.values import Floats
from irsd.radios.entries import (
    Entry,
    entries_in_json,
    entries_in_text,
    field_paths,
    is_same_value,
    spell_where,
    split_field,
    ways_to_choose,
)
from irsd.radios.instrument import (
    MAX_DB,
    Measurement,
    NothingFits,
    as_dbm,
    as_number,
    excerpt,
    excerpt_with_numbers,
    from_levels,
)

log = logging.getLogger(__name__)

# A message lists at most this many of a report's fields.
MAX_LISTED_FIELDS = 80
# A value that means "none" and is this high is a receiver's upper clamp.
SATURATED_DB = 99.0

# The mean RSRP of OpenAirInterface (OAI) has 8 to 32 measurements in it, if OAI resets it.
USUAL_MEASUREMENTS = 32
# A mean of more than these is never reset.
MOST_MEASUREMENTS = 256
# OAI's file catches the count at any time, and it mostly falls. So it rises at most this often.
MOST_RISES = 6


# A headroom is a constant if it stays the same over so many readings, whose levels span so much.
# A phone with power to spare would have cancelled that change of level.
CONSTANT_AFTER_READINGS = 8
CONSTANT_OVER_DB = 6.0
# Fewer values with no frequencies are more likely those of several devices than a trace.
LEAST_TRACE_POINTS = 16


class NoValue(Exception):
    """This report has no reading, but the next may."""


class _HeadroomCheck:
    """Refuses a headroom that has never changed. srsUE, for one, always reports 30 dB."""

    def __init__(self) -> None:
        self._first_db: float | None = None
        self._has_changed = False
        self._readings = 0
        self._lowest_db = math.inf
        self._highest_db = -math.inf

    def check(self, key: str, headroom_db: float, level_db: float) -> None:
        if self._first_db is None:
            self._first_db = headroom_db
        self._has_changed |= headroom_db != self._first_db
        if self._has_changed or headroom_db <= 0:  # which adds nothing
            return
        self._readings += 1
        self._lowest_db = min(self._lowest_db, level_db)
        self._highest_db = max(self._highest_db, level_db)
        span_db = self._highest_db - self._lowest_db
        if self._readings >= CONSTANT_AFTER_READINGS and span_db >= CONSTANT_OVER_DB:
            raise NothingFits(
                f"the headroom {excerpt(key)} never changes: it has stayed at {headroom_db:g} dB "
                f"while the level moved by {span_db:.0f} dB. So this phone does not control its "
                "power, and every reading would be too high by that much. Take headroom out"
            )


class Picker:
    """Applies one radio's `field` or `match`, its `where`, and its `reply` to reports."""

    def __init__(self, config: StreamRadio) -> None:
        # Its RNTI changes if the device attaches anew.
        self.where = {plain_key(key): value for key, value in config.where.items()}

        self._config = config
        self._pattern = None if config.match is None else re.compile(config.match)
        self._value_groups = config.value_groups
        self._path = split_field(config.field or "")
        self._last_count = 0  # of measurements in OAI's mean
        self._rises = 0  # of that count, since it last fell
        self._has_warned_of_headroom = False
        self._headrooms = _HeadroomCheck()

    def entries(self, items: Sequence[object]) -> list[Entry]:
        """Return the entries of all devices in a report's lines or JSON documents."""
        if self._pattern is not None:
            return entries_in_text(map(str, items), self._pattern, self._value_groups)
        entries: list[Entry] = []
        for document in items:
            entries += entries_in_json(document, self._path, {})
        return entries

    def is_wanted(self, entry: Entry, ignoring: str | None = None) -> bool:
        """Tell whether an entry fits each key of `where`, but for the one that is ignored."""
        return all(
            is_same_value(key, entry.keys.get(key), wanted)
            for key, wanted in self.where.items()
            if key != ignoring
        )

    def wanted(self, entries: Sequence[Entry]) -> list[Entry]:
        """Return the entries that fit `where`."""
        return [entry for entry in entries if self.is_wanted(entry)]

    def has_value(self, entry: Entry) -> bool:
        """Tell whether an entry holds a number that is a reading."""
        value = entry.values[0]
        return math.isfinite(as_number(value)) and not self._means_none(value)

    def check_mean_is_reset(self, entry: Entry) -> None:
        """Raise NothingFits if OAI's level is a mean over all time, which hardly follows a pattern.

        Call it for each report in turn.
        """
        count = entry.measurements
        if count > self._last_count:
            self._rises += 1
        elif count < self._last_count:
            self._rises = 0
        self._last_count = count

        keeps_growing = count > USUAL_MEASUREMENTS and self._rises > MOST_RISES
        if count > MOST_MEASUREMENTS or keeps_growing:
            raise NothingFits(
                f"its mean is never reset, and has grown to {count} measurements. OAI resets it "
                "only while it prints statistics: in MACRLCs, set stats_max_ue above the number "
                "of UEs, and start the gNB again"
            )

    def measurement(self, entries: Sequence[Entry]) -> Measurement:
        """Read the device's entries of one report: one level, or one for each point of a trace.

        Raises NoValue, or NothingFits where only the config can help.
        """
        reply = self._config.reply
        if reply == "dbm" and len(entries) > 1:
            raise _several_values(entries)
        if reply == "trace":
            parts = _numbers_in(entries)
            gains = parts[:, 0] + 1j * parts[:, 1]
            return Measurement(None, gains, self._frequencies_hz(entries))

        entries = [entry for entry in entries if not self._means_none(entry.values[0])]
        levels = _numbers_in(entries, columns=1)[:, 0]
        is_dbm = self._config.level_unit == "dbm"
        if reply == "dbm":
            level = as_dbm(str(levels[0])) if is_dbm else float(levels[0])
            return Measurement(level + self._headroom_db(entries[0], level))

        frequencies_hz = self._frequencies_hz(entries)
        if is_dbm and (levels >= 0).all():
            as_dbm(str(levels.max()), "have it show dBm")  # refuses a trace in watts
        return from_levels(levels, frequencies_hz)

    def _frequencies_hz(self, entries: Sequence[Entry]) -> Floats | None:
        """Return the frequency of each point, if `match` has a group `hz` that finds them all."""
        frequencies_hz = np.array([as_number(entry.keys.get("hz")) for entry in entries])
        if not np.isfinite(frequencies_hz).all():
            return None
        before_overflow_hz = round(frequencies_hz[0]) + 2**32
        if str(before_overflow_hz) in (self._config.ask or ""):
            raise NothingFits(
                f"it measures at {frequencies_hz[0] / 1e9:.3g} GHz, and not where ask says: it "
                "holds frequencies in 32 bits, so it cannot go above 4.29 GHz"
            )
        return frequencies_hz

    def _headroom_db(self, entry: Entry, level_db: float) -> float:
        """Return how far power control holds the device under its top power.

        A reported headroom below 0 says that it is at the top.
        """
        key = self._config.headroom
        if key is None:
            return 0.0
        headroom_db = as_number(entry.keys.get(key))
        if abs(headroom_db) <= MAX_DB:
            self._headrooms.check(key, headroom_db, level_db)
            return max(headroom_db, 0.0)
        if not self._has_warned_of_headroom:
            self._has_warned_of_headroom = True
            log.warning(
                "a report has no %s, so its level is taken as it is. That follows the pattern only "
                "if the device sends at a fixed power",
                excerpt(key),
            )
        return 0.0

    def _means_none(self, value: object) -> bool:
        """Tell whether a value is one of those that the config lists under `none`."""
        number = as_number(value)
        return any(math.isclose(number, marker, rel_tol=1e-6) for marker in self._config.none)

    def explain(self, item: object, entries: Sequence[Entry]) -> str:
        """Say why a line or a document with these entries gave no reading, and quote it."""
        cause = self._why_no_reading(entries)
        if isinstance(item, str):
            explanation = f"{cause}. It said {excerpt_with_numbers(item)}"
            expects_json = bool(self._path)
            return f"{explanation}, which is no JSON" if expects_json else explanation
        if any(entry.values[0] is not None for entry in entries):  # so `field` is right
            return cause

        fields = list(dict.fromkeys(field_paths(item)))
        listed = ", ".join(fields[:MAX_LISTED_FIELDS])
        if len(fields) > MAX_LISTED_FIELDS:
            listed += ", …"
        return f"{cause}. It said {excerpt(json.dumps(item))}, whose fields are {listed or 'none'}"

    def _why_no_reading(self, entries: Sequence[Entry]) -> str:
        wanted = self.wanted(entries)
        if entries and not wanted:
            reported = set()
            for entry in entries:
                reported.add(spell_where({key: entry.keys.get(key) for key in self.where}))
            others = "; ".join(sorted(reported)[:8])
            return f"where = {{ {spell_where(self.where)} }} is none of: {others}"

        value = wanted[0].values[0] if wanted else None
        if value is not None:
            cause = f"its value is {excerpt(str(value))}, which means none"
            if as_number(value) >= SATURATED_DB:
                cause += ", since it is saturated: lower the gain or the device's power"
            return cause
        if self._config.field is not None:
            return f"none has {self._config.field}"
        return "its device is out of sync" if wanted else "match fits no line"


def _several_values(entries: Sequence[Entry]) -> NothingFits:
    """Return the error for several levels in one report. It advises a mean only for a trace."""
    cause = f"{len(entries)} values fit at once"
    has_frequencies = all("hz" in entry.keys for entry in entries)
    if has_frequencies or len(entries) >= LEAST_TRACE_POINTS:
        return NothingFits(
            f"{cause}. Choose one with where. If they are one device's trace, for their mean",
            'reply = "dbm-trace"',
        )
    if ways := ways_to_choose(entries):
        return NothingFits(f"{cause}, as if of several devices. To choose one", *ways)
    return NothingFits(
        f"{cause}, and nothing beside them says whose each is. Choose one by its place, as with "
        "[0] for [] in field, or make match fit one alone"
    )


def _numbers_in(entries: Sequence[Entry], columns: int = 2) -> Floats:
    """Return the first values of each entry [entries, columns], or raise NoValue."""
    if not entries:
        raise NoValue
    numbers = np.array([list(map(as_number, entry.values[:columns])) for entry in entries])
    is_sane = (np.abs(numbers) <= MAX_DB).all()  # which NaN is not
    is_blank_trace = len(numbers) > 1 and not numbers.any()
    if not is_sane or is_blank_trace:
        raise NoValue
    return numbers
