"""Whether a base station still reports an entry's device, and under which RNTI. No I/O."""

import logging
from collections import deque
from collections.abc import Collection

from irsd.radios.entries import Entry, Picker, rnti_of

log = logging.getLogger(__name__)

RECENT_CHANGES = 8  # of labels, that are remembered

Place = tuple[int | None, str]  # an RNTI, and its cell if the reports name one


class Attachment:
    """One entry's device. `siblings` are those of all entries that share its source."""

    def __init__(self, picker: Picker, takes_over: bool, siblings: list["Attachment"]) -> None:
        self.is_missing = False
        self._picker, self._takes_over, self._siblings = picker, takes_over, siblings
        self._beside: set[Place] | None = None  # all that were there when it was last heard
        siblings.append(self)

    def heard(self, entries: Collection[Entry]) -> None:
        self.is_missing, self._beside = False, _places(entries)

    def moves_on(self, entries: Collection[Entry]) -> bool:
        """For a report that lacks the device: take over the one RNTI that has appeared since.

        That is never a guess between two, be they RNTIs or entries that could own it.
        """
        if self._beside is None:
            self._beside = _places(entries)
        if not (self._takes_over and self.is_missing):
            return False
        if any(other.is_missing and other._takes_over for other in self._siblings if other != self):
            return False
        unclaimed = [
            entry
            for entry in entries
            if self._picker.is_own(entry, but="rnti")
            and not any(other._picker.is_own(entry) for other in self._siblings)
        ]
        if len(new := _places(unclaimed) - self._beside) != 1 or not (rnti := new.pop()[0]):
            return False
        log.warning("where = { %s } has gone, and rnti = %#x takes its place", self._picker, rnti)
        self._picker.where["rnti"] = rnti
        return True


def _places(entries: Collection[Entry]) -> set[Place]:
    return {(rnti_of(entry.keys.get("rnti")), str(entry.keys.get("pci"))) for entry in entries}


class Turns:
    """Notices devices that take turns in one source, however far apart their reports are.

    One that has attached again under a new name never comes back under the old.
    """

    def __init__(self) -> None:
        self._recent: deque[list[str]] = deque(maxlen=RECENT_CHANGES)

    def rivals(self, entry: Entry) -> list[str]:
        """Return the labels of those that have taken turns, if this entry's has come back."""
        labels, recent = entry.labels, self._recent
        for place, label in enumerate(labels):
            earlier = [own[place] for own in recent if len(own) == len(labels)]
            if label in earlier and earlier[-1] != label:
                return sorted({label, earlier[-1]})
        if not recent or recent[-1] != labels:
            recent.append(labels)
        return []
