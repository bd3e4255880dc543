"""Keeps track of which devices a base station reports. No I/O.

A base station knows each device by an RNTI, a number that changes whenever the device attaches.
"""

import itertools
import logging
import math
from collections import deque
from collections.abc import Collection, Sequence
from typing import NamedTuple

from irsd.radios.entries import Entry, rnti_of, spell_where
from irsd.radios.instrument import as_number
from irsd.radios.picker import Picker

log = logging.getLogger(__name__)

# An RNTI that was taken over may be one that the base station is about to reject. So for this long,
# others that appear beside it are not put down as strangers.
PROBATION_S = 5.0
# Nor are they until the device has had a value in so many reports in a row. Now and then, srsRAN 4G
# reports noise as a value for a phone that has left.
STEADY_REPORTS = 4
# A phone is known by its level if that is within this of what it had under the same pattern, and
# as much further from what any other missing phone had. On srsRAN 4G, levels repeat within 1 dB.
SAME_LEVEL_DB = 3.0
REMEMBERED_PATTERNS = 4096
# A phone that had been away for this long when another went is taken to be switched off.
SWITCHED_OFF_S = 30.0

# So many changes of a source's labels are remembered.
RECENT_CHANGES = 8
# Levels that are this far apart under one pattern may be those of two devices.
LEVELS_APART_DB = 3.0
# So many reports show whether they are: two turns of three devices.
TURN_REPORTS = 6


class _Identity(NamedTuple):
    """An RNTI is unique only in its cell."""

    rnti: int | None
    cell: str


class Attachment:
    """Whether one radio's device is still reported, and under which RNTI.

    `siblings` has the attachments of all radios that share the source. This one adds itself.
    """

    def __init__(
        self, picker: Picker, follows_new_rnti: bool, siblings: list["Attachment"]
    ) -> None:
        self.is_missing = False
        self.pattern: int | None = None  # a number for the one that is on

        self._picker = picker
        self._follows_new_rnti = follows_new_rnti
        self._siblings = siblings
        self._strangers: set[_Identity] | None = None  # all that were there when it was last heard
        self._took_over_at = -math.inf
        self._heard_at = -math.inf
        self._heard_in_a_row = 0
        self._levels_db: dict[int, float] = {}  # by pattern, the oldest first
        siblings.append(self)

    def mark_heard(self, entries: Collection[Entry], now: float) -> None:
        """Note that a report with these entries has a value for the device."""
        self.is_missing = False
        self._heard_at = now
        self._heard_in_a_row += 1
        is_steady = self._heard_in_a_row >= STEADY_REPORTS or self._strangers is None
        if is_steady and now > self._took_over_at + PROBATION_S:
            self._strangers = _identities(entries)

    def remember(self, entry: Entry) -> None:
        """Keep the device's level under the pattern that is on, to know it by later."""
        if self.pattern is None or not self._follows_new_rnti:
            return
        self._levels_db.pop(self.pattern, None)
        self._levels_db[self.pattern] = _level_db(entry)
        if len(self._levels_db) > REMEMBERED_PATTERNS:
            del self._levels_db[next(iter(self._levels_db))]

    def newcomers(self, entries: Collection[Entry]) -> list[Entry]:
        """Return the entries with a value that have appeared since the device went."""
        if self._strangers is None:
            self._strangers = _identities(entries)
        return [
            entry
            for entry in entries
            if self._picker.has_value(entry)
            and self._picker.is_wanted(entry, ignoring="rnti")
            and _identity(entry).rnti
            and _identity(entry) not in self._strangers
            and not any(sibling._picker.is_wanted(entry) for sibling in self._siblings)
        ]

    def take_over_new_rnti(self, entries: Collection[Entry], is_clean: bool, now: float) -> bool:
        """Move to the device's new RNTI, if it can be told. Return whether it did.

        Call it for a report that lacks the device. That `is_clean` if it is all of the pattern
        that is on. With several new RNTIs, or several missing devices, only the level tells.
        """
        self._heard_in_a_row = 0
        candidates = self.newcomers(entries)
        if not (self.is_missing and self._follows_new_rnti):
            return False
        rivals = [sibling for sibling in self._siblings if self._has_rival(sibling, entries)]
        if rivals or len(candidates) > 1:
            candidates = [each for each in candidates if is_clean and self._reads_as(each, rivals)]
        if len(candidates) != 1:
            return False

        rnti = _identity(candidates[0]).rnti
        old_where = spell_where(self._picker.where)
        log.warning("where = { %s } has gone, and rnti = %#x takes its place", old_where, rnti)
        self._picker.where["rnti"] = rnti
        self._took_over_at = now
        return True

    def is_in(self, entries: Collection[Entry]) -> bool:
        """Tell whether a report has a value for the device."""
        return any(
            self._picker.is_wanted(each) and self._picker.has_value(each) for each in entries
        )

    def _has_rival(self, sibling: "Attachment", entries: Collection[Entry]) -> bool:
        """Tell whether a new RNTI in this report might as well be the sibling's."""
        if sibling is self or not sibling._follows_new_rnti or sibling.is_in(entries):
            return False
        return sibling._heard_at >= self._heard_at - SWITCHED_OFF_S

    def _reads_as(self, entry: Entry, rivals: Sequence["Attachment"]) -> bool:
        """Tell whether an entry has this device's level under the pattern, and no rival's."""

        def gap_db(attachment: Attachment) -> float:
            """It is NaN, and fails each test, if that device was not read under this pattern."""
            return abs(_level_db(entry) - attachment._levels_db.get(self.pattern or 0, math.nan))

        is_near = gap_db(self) <= SAME_LEVEL_DB
        return is_near and all(gap_db(rival) >= gap_db(self) + SAME_LEVEL_DB for rival in rivals)


def _level_db(entry: Entry) -> float:
    return as_number(entry.values[0])


def _identity(entry: Entry) -> _Identity:
    return _Identity(rnti_of(entry.keys.get("rnti")), str(entry.keys.get("pci")))


def _identities(entries: Collection[Entry]) -> set[_Identity]:
    return set(map(_identity, entries))


def has_jumped(entries: Sequence[Entry]) -> bool:
    """Tell whether the levels of successive reports are as far apart as two devices' might be."""
    levels_db = list(map(_level_db, entries))
    return max(levels_db) - min(levels_db) >= LEVELS_APART_DB


def rivals_by_level(entries: Sequence[Entry]) -> list[str]:
    """Return the labels of devices that take turns in these reports, under a key of any name.

    The reports are of one pattern. Such a key goes to and fro between a few values, and the level
    goes with it.
    """
    if len(entries) < TURN_REPORTS or not has_jumped(entries):
        return []
    levels_db = list(map(_level_db, entries))
    span_db = max(levels_db) - min(levels_db)
    for key in entries[0].keys:
        values = [entry.keys.get(key) for entry in entries]
        if isinstance(values[0], float) or values[0] is entries[0].values[0]:
            continue  # a measurement
        groups: dict[object, list[float]] = {}
        for value, level_db in zip(values, levels_db, strict=True):
            groups.setdefault(value, []).append(level_db)
        changes = sum(first != second for first, second in itertools.pairwise(values))
        is_steady = all(
            len(group) > 1 and max(group) - min(group) < span_db / 2 for group in groups.values()
        )
        if changes >= 3 and is_steady:
            return sorted(spell_where({key: value}) for value in groups)
    return []


class TurnDetector:
    """Notices devices that take turns in one source, however far apart their reports are.

    A label that goes from A to B may be one device that has attached again. That one never comes
    back under its old name, so A, B, A means two devices.
    """

    def __init__(self) -> None:
        self._recent: deque[list[str]] = deque(maxlen=RECENT_CHANGES)

    def rivals(self, entry: Entry) -> list[str]:
        """Take the next entry. Return the two labels that have taken turns, or an empty list."""
        labels = entry.labels
        comparable = [earlier for earlier in self._recent if len(earlier) == len(labels)]
        for index, label in enumerate(labels):
            history = [earlier[index] for earlier in comparable]
            if label in history and history[-1] != label:
                return sorted({label, history[-1]})
        if not self._recent or self._recent[-1] != labels:
            self._recent.append(labels)
        return []
