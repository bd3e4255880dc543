"""The `stream` radio: an instrument that reports by itself, or that answers a line.

    source (sources.py, file_source.py) --bytes--> framing.py --reports--> picker.py --> a level

This file decides which report counts: one that was surely measured after the pattern changed.
"""

import contextlib
import socket
import time
from abc import abstractmethod
from pathlib import Path
from typing import NamedTuple, TypeAlias

from irsd.config.radios import StreamRadio
from irsd.radios.entries import Entry, spell_where
from irsd.radios.file_source import File
from irsd.radios.framing import Documents, Framed, Lines, Report
from irsd.radios.instrument import Measurement, Missing, NoReading, NothingFits
from irsd.radios.listening import Listener, ListeningInstrument, Source, Watch
from irsd.radios.picker import NoValue, Picker
from irsd.radios.roster import TURN_REPORTS, Attachment, TurnDetector, has_jumped, rivals_by_level
from irsd.radios.sources import Chunk, SerialPort, Socket, WebSocket
from irsd_drivers import Line

# This much silence ends an answer that has no prompt. An FTDI chip holds bytes for 16 ms.
QUIET_S = 0.03
# This much silence ends what an instrument says when it is opened.
GREETING_S = 0.1
# A report may have been on its way for this share of a period. A half costs no time in a round,
# where each probe follows a report, and the next but one is used.
TRANSIT_SHARE = 0.5
# Reports that name no device are looked through for several devices no more often than this.
LOOK_FOR_RIVALS_EVERY_S = 30.0


class _SharedSource(NamedTuple):
    """One base station's reports, and the devices that are read from them."""

    listener: Listener[Report]
    attachments: list[Attachment]


# By the source's name, the bracket that opens its JSON, and its prompt.
SharedSources: TypeAlias = dict[tuple[str, str | None, str | None], _SharedSource]


def stream_radio(config: StreamRadio, shared: SharedSources) -> ListeningInstrument[Report]:
    """Return the instrument for a config. It uses a source in `shared`, or adds one."""
    opening = None
    if config.field is not None:
        opening = "[" if config.field.startswith("[") else "{"
    key = (config.source, opening, config.prompt)
    if key not in shared:
        framer = Lines(config.prompt) if opening is None else Documents(opening)
        reports = Framed(_make_source(config), framer, config.send)
        shared[key] = _SharedSource(Listener(reports), [])

    listener, attachments = shared[key]
    if config.is_passive:
        return Reporting(config, listener, attachments)
    return Answering(config, listener)


def _make_source(config: StreamRadio) -> Source[Chunk]:
    address = config.source.partition("://")[2]
    match config.scheme:
        case "udp":
            has_nothing_to_send = not (config.send or config.ask)
            return Socket(address, socket.SOCK_DGRAM, config.timeout_s, listens=has_nothing_to_send)
        case "tcp":
            return Socket(address, socket.SOCK_STREAM, config.timeout_s)
        case "ws":
            return WebSocket(config.source, config.timeout_s)
        case "file":
            return File(Path(config.source.removeprefix("file:")))
        case _:
            return SerialPort(Line(config.source, config.baud, config.timeout_s))


class _Relevance(NamedTuple):
    """How much a line or a document tells of why there was no reading. The first field leads."""

    has_wanted_device: bool
    has_entries: bool
    is_json: bool
    is_no_echo: bool
    length_without_entries: int


class _Evidence(NamedTuple):
    """The line or the document to quote if there is no reading."""

    relevance: _Relevance
    item: object
    entries: list[Entry]


class _Stream(ListeningInstrument[Report]):
    """What both kinds share: they never mix two devices, and they explain a time-out."""

    # What to say if the device's values came, and yet made no reading.
    _VALUES_CAME: str

    def __init__(self, config: StreamRadio, listener: Listener[Report]) -> None:
        super().__init__(listener)
        self._config = config
        self._picker = Picker(config)
        self._turns = TurnDetector()
        self._has_read = False
        self._patience_s = config.timeout_s + 2 * config.wait_s
        self._begin_reading()

    def read(self) -> Measurement:
        self._begin_reading()
        with self._listener.watch(self._patience_s) as watch:
            measurement = self._measure(watch)
        if measurement is None:
            raise self._why_no_reading()
        self._has_read = True
        return measurement

    def _begin_reading(self) -> None:
        self._devices: set[str] = set()  # that fit `where`, in this reading
        self._evidence: _Evidence | None = None

    @abstractmethod
    def _measure(self, watch: Watch[Report]) -> Measurement | None:
        """Return a measurement that began after the watch did, or None if none comes in time."""

    def _take(self, report: Report, entries: list[Entry]) -> list[Entry]:
        """Return the device's entries among a report's. Raise NothingFits if several fit."""
        wanted = self._picker.wanted(entries)
        self._keep_evidence(report, entries, has_wanted=bool(wanted))

        # A base station goes on listing a UE that has left. Before the first reading from JSON, one
        # with no value may as well be a second device that is silent.
        attached = wanted
        if self._config.field is None or self._has_read:
            attached = [entry for entry in wanted if self._picker.has_value(entry)]
        if not attached:
            self._check_one_device([])
            return wanted

        self._devices |= {entry.device for entry in attached}
        rivals = [] if self._config.follow_new_rnti else self._turns.rivals(attached[0])
        self._check_one_device(rivals)
        return [entry for entry in wanted if entry.device in self._devices]

    def _check_one_device(self, rivals: list[str]) -> None:
        """Refuse several devices in this reading, or `rivals` that take turns across readings."""
        devices = sorted(self._devices)[:8] if len(self._devices) > 1 else rivals
        if devices:
            ways = [f"where = {{ {device} }}" for device in devices]
            raise NothingFits("it reports several devices. To choose one", *ways)

    def _keep_evidence(self, report: Report, entries: list[Entry], has_wanted: bool) -> None:
        for item in report.items:
            item_entries = self._picker.entries([item]) if len(report.items) > 1 else entries
            text = str(item)
            relevance = _Relevance(
                has_wanted_device=has_wanted and bool(item_entries),
                has_entries=bool(item_entries),
                is_json=not isinstance(item, str),
                is_no_echo=text not in (self._config.ask or ""),
                length_without_entries=0 if item_entries else len(text),
            )
            if self._evidence is None or relevance >= self._evidence.relevance:
                self._evidence = _Evidence(relevance, item, item_entries)

    def _why_no_reading(self) -> NoReading:
        waited = f"no reading within {self._patience_s:g} s"
        if self._evidence is not None:
            return self._unusable_error(waited, self._explain(self._evidence))
        cause = f"{waited}: nothing came"
        if self._config.ask and not self._config.ask.endswith(("\r", "\n")):
            cause += ", and ask has no line end"
        return self._silence_error(cause)

    def _explain(self, evidence: _Evidence) -> str:
        wanted = self._picker.wanted(evidence.entries)
        try:
            self._picker.measurement(wanted[:1])
        except NoValue:
            return self._picker.explain(evidence.item, evidence.entries)
        return self._VALUES_CAME

    def _unusable_error(self, waited: str, explanation: str) -> NothingFits:
        """Return the error for a reading in which something came, but nothing usable."""
        return NothingFits(f"{waited}: {explanation}")


class Reporting(_Stream):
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
        is_unnamed = config.field is not None and not config.where and config.reply == "dbm"
        if not is_unnamed or "rnti" in self._heard[-1].keys:
            return
        if watch.since < self._looks_for_rivals_at or not has_jumped(self._heard):
            return
        under_pattern = self._heard[-1:]
        ends_at = time.monotonic() + TURN_REPORTS * max(config.period_s, QUIET_S)
        while len(under_pattern) < TURN_REPORTS and (reports := watch.next(until=ends_at)):
            for report in reports:
                under_pattern += filter(self._picker.has_value, self._picker.entries(report.items))
        self._check_one_device(rivals_by_level(under_pattern[:TURN_REPORTS]))
        self._looks_for_rivals_at = watch.since + LOOK_FOR_RIVALS_EVERY_S

    def _explain(self, evidence: _Evidence) -> str:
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


class Answering(_Stream):
    """An instrument that answers the line `ask`, such as a modem or a tinySA.

    Nothing is asked while an answer is owed, or each would be that of the question before.
    """

    _VALUES_CAME = "its answer did not end in time. Check prompt and timeout_s"

    def __init__(self, config: StreamRadio, listener: Listener[Report]) -> None:
        super().__init__(config, listener)
        self._owes_answer = False
        self._echoes = False  # whether it has been seen to repeat the question

    def open(self) -> None:
        super().open()
        with self._listener.watch(self._config.timeout_s) as watch:
            while watch.next(until=time.monotonic() + GREETING_S):
                pass  # the answers to `send`, and to whoever had it before
        self._owes_answer = False

    def read(self) -> Measurement:
        if self._owes_answer:
            self._pass_over_late_answer()
        return super().read()

    def _pass_over_late_answer(self) -> None:
        self._begin_reading()
        self._echoes = False  # this answer's echo may be gone, so it is not waited for
        with self._listener.watch(self._config.timeout_s) as watch:
            self._await_answer(watch)

    def _measure(self, watch: Watch[Report]) -> Measurement | None:
        ask_at = watch.since + self._config.wait_s  # what it answers may be a period old
        while ask_at < watch.deadline:
            while watch.next(until=ask_at):
                pass  # what it says unasked
            self._owes_answer = True
            self._listener.source.send(self._config.ask or "")
            if entries := self._await_answer(watch):
                with contextlib.suppress(NoValue):
                    return self._picker.measurement(entries)
            ask_at = time.monotonic() + max(QUIET_S, self._config.period_s)
        return None

    def _await_answer(self, watch: Watch[Report]) -> list[Entry]:
        """Return the device's entries in the next answer, or none if that does not end in time.

        An answer begins at the question's echo, if there is one. It ends at the prompt, or with no
        prompt at a silence.
        """
        question = (self._config.ask or "").strip()
        prompt = (self._config.prompt or "").strip()
        answer: list[Entry] = []
        has_begun = not self._echoes
        quiet_at = None  # when the silence will be long enough
        while reports := watch.next(until=quiet_at):
            for report in reports:
                line = str(report.items[0])
                if question and line.removeprefix(prompt).strip() == question:
                    self._echoes = True
                    has_begun = True
                    answer = []
                    continue
                if has_begun and prompt and line.startswith(prompt):
                    self._owes_answer = False
                    return answer
                entries = self._take(report, self._picker.entries(report.items))
                if has_begun and entries:
                    answer += entries
                    if not prompt:
                        quiet_at = time.monotonic() + QUIET_S

        has_ended = quiet_at is not None and quiet_at <= watch.deadline
        self._owes_answer = not has_ended
        return answer if has_ended else []
