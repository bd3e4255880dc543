"""Keeps track of which devices a base station reports. No I/O.

A base station knows each device by an RNTI, a number that changes whenever the device attaches.
"""

import logging
from collections import deque
from collections.abc import Collection
from typing import NamedTuple

from irsd.radios.entries import Entry, rnti_of, spell_where
from irsd.radios.picker import Picker

log = logging.getLogger(__name__)

# So many changes of a source's labels are remembered.
RECENT_CHANGES = 8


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

        self._picker = picker
        self._follows_new_rnti = follows_new_rnti
        self._siblings = siblings
        self._known: set[_Identity] | None = None  # all that were there when it was last heard
        siblings.append(self)

    def mark_heard(self, entries: Collection[Entry]) -> None:
        """Note that a report with these entries has a value for the device."""
        self.is_missing = False
        self._known = _identities(entries)

    def take_over_new_rnti(self, entries: Collection[Entry]) -> bool:
        """Move to the one RNTI that has appeared since the device went. Return whether it did.

        Call it for a report that lacks the device. It never guesses between two, be they new RNTIs
        or missing devices.
        """
        if self._known is None:
            self._known = _identities(entries)
        seeking = [sibling for sibling in self._siblings if sibling._seeks_new_rnti]
        if seeking != [self]:
            return False

        candidates = [entry for entry in entries if self._could_take_over(entry)]
        newcomers = _identities(candidates) - self._known
        if len(newcomers) != 1:
            return False
        rnti = newcomers.pop().rnti
        if not rnti:
            return False
        old_where = spell_where(self._picker.where)
        log.warning("where = { %s } has gone, and rnti = %#x takes its place", old_where, rnti)
        self._picker.where["rnti"] = rnti
        return True

    @property
    def _seeks_new_rnti(self) -> bool:
        return self.is_missing and self._follows_new_rnti

    def _could_take_over(self, entry: Entry) -> bool:
        is_claimed = any(sibling._picker.is_wanted(entry) for sibling in self._siblings)
        return not is_claimed and self._picker.is_wanted(entry, ignoring="rnti")


def _identities(entries: Collection[Entry]) -> set[_Identity]:
    return {
        _Identity(rnti_of(entry.keys.get("rnti")), str(entry.keys.get("pci"))) for entry in entries
    }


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
