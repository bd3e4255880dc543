"""A `stream` radio that reports by itself, such as a base station.

This file decides which report counts: one that was surely measured after the pattern changed.
"""

import time

from irsd.config.radios import StreamRadio
from irsd.radios.entries import Entry, spell_where
from irsd.radios.framing import Report
from irsd.radios.instrument import Measurement, Missing, NothingFits
from irsd.radios.listening import Listener, Watch
from irsd.radios.picker import NoValue
from irsd.radios.roster import TURN_REPORTS, Attachment, has_jumped, rivals_by_level
from irsd.radios.stream_instrument import Evidence, StreamInstrument

# A report may have been on its way for this share of a period. A half costs no time in a round,
# where each probe follows a report, and the next but one is used.
TRANSIT_SHARE = 0.5
# Reports that name no device are looked through for several devices no more often than this.
LOOK_FOR_RIVALS_EVERY_S = 30.0
# Each further report is waited for at least this long then, whatever `period_s` says.
LEAST_PERIOD_S = 0.03


class Reporting(StreamInstrument):
    """An instrument that reports by itself every `period_s`, such as a base station."""

    _VALUES_CAME = (
        "too few reports came, and none that surely began after the probe. Is period_s right?"
    )

    def __init__(
        self, config: StreamRadio, listener: Listener[Report], siblings: list[Attachment]
    ) -> None:
        super().__init__(config, listener)
        self._attachment = Attachment(self._picker, config.follow_new_rnti, siblings)
        self._looks_for_rivals_at = 0.0

    def note_pattern(self, pattern: int) -> None:
        self._attachment.pattern = pattern

    def _begin_reading(self) -> None:
        super()._begin_reading()
        self._heard: list[Entry] = []  # the device's entry in each report that has a value for it
        self._device_reports = 0
        self._missed_reports = 0  # in a row, up to the last one
        self._newcomers: list[Entry] = []  # in the last report that lacked the device

    def _measure(self, watch: Watch[Report]) -> Measurement | None:
        # A report that is made from then on covers only time under the new pattern.
        clean_at = watch.since + self._config.period_s * (1 + TRANSIT_SHARE)
        all_reports = 0
        while reports := watch.next():
            all_reports += len(reports)
            newest = None
            for report in reports:
                is_clean = report.at - report.held_for * self._config.period_s >= clean_at
                newest = self._read_report(report, is_clean) or newest
            if newest is not None:
                self._refuse_unnamed_rivals(watch)
                return newest
            # A device that is known to be missing keeps the others waiting no longer than it must.
            if self._attachment.is_missing and all_reports > 1 and is_clean:
                break
        return None

    def _read_report(self, report: Report, is_clean: bool) -> Measurement | None:
        """Return the device's measurement in a report, if it has one that counts."""
        entries = self._picker.entries(report.items)
        if report.is_repeat and self._is_a_log(entries):
            return None  # it was only touched
        if entries and not self._attachment.is_in(entries):
            self._newcomers = self._attachment.newcomers(entries)
            if self._attachment.take_over_new_rnti(entries, is_clean, report.at):
                self._devices.clear()

        wanted = self._take(report, entries)
        if wanted:
            self._device_reports += 1
            self._picker.check_mean_is_reset(wanted[0])
        if not any(map(self._picker.has_value, wanted)):
            # In text, other lines may come between the device's.
            self._missed_reports += bool(entries) or self._config.field is not None
            return None
        missed_reports, self._missed_reports = self._missed_reports, 0
        self._heard.append(wanted[0])
        self._attachment.mark_heard(entries, report.at)

        # The first may have been under way, whatever `period_s` says.
        if self._device_reports == 1 or not is_clean:
            return None
        try:
            measurement = self._picker.measurement(wanted)
        except NoValue:
            return None
        self._attachment.remember(wanted[0])
        return measurement._replace(missed_reports=missed_reports)

    def _is_a_log(self, entries: list[Entry]) -> bool:
        """Tell whether a whole file has several levels, where one report has one."""
        return self._config.reply == "dbm" and len(self._picker.wanted(entries)) > 1

    def _refuse_unnamed_rivals(self, watch: Watch[Report]) -> None:
        """If the level has jumped, hear a few more reports, to see whether devices take turns.

        That is for JSON whose key for a device, if it has one, is not among those that irsd knows.
        """
        config = self._config
        is_unnamed = config.field is not None and config.reply == "dbm"
        if not is_unnamed or "rnti" in self._heard[-1].keys:
            return
        if watch.since < self._looks_for_rivals_at or not has_jumped(self._heard):
            return
        under_pattern = self._heard[-1:]
        ends_at = time.monotonic() + TURN_REPORTS * max(config.period_s, LEAST_PERIOD_S)
        while len(under_pattern) < TURN_REPORTS and (reports := watch.next(until=ends_at)):
            for report in reports:
                wanted = self._picker.wanted(self._picker.entries(report.items))
                under_pattern += filter(self._picker.has_value, wanted)
        self._check_one_device(rivals_by_level(under_pattern[:TURN_REPORTS]))
        self._looks_for_rivals_at = watch.since + LOOK_FOR_RIVALS_EVERY_S

    def _explain(self, evidence: Evidence) -> str:
        if self._heard and self._missed_reports > 1:
            return "the reports go on, but no longer have a level for the device"
        return super()._explain(evidence)

    def _unusable_error(self, waited: str, explanation: str) -> NothingFits:
        if self._heard and self._missed_reports <= 1:
            return super()._unusable_error(waited, explanation)
        if self._attachment.is_missing:  # so the whole time was not waited
            waited = "no reading"
        self._attachment.is_missing = True
        cause = f"{waited}: {explanation}"
        if not self._has_read:
            return Missing(cause)
        cause = f"its device is too weak under this pattern, has dropped, or sends nothing: {cause}"
        if self._newcomers and not self._config.follow_new_rnti and "rnti" in self._picker.where:
            newcomer = spell_where({"rnti": self._newcomers[0].keys["rnti"]})
            return Missing(
                f"{cause}. It may be back as {newcomer}. To follow it", "follow_new_rnti = true"
            )
        return Missing(cause)
