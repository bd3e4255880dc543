"""The `stream` radio: whatever reports by itself, or answers a line."""

import contextlib
import socket
import time
from abc import abstractmethod
from pathlib import Path

from irsd.config.radios import StreamRadio
from irsd.radios.entries import Entry, NoValue, Picker
from irsd.radios.file_source import File
from irsd.radios.framing import Documents, Framed, Lines, Report
from irsd.radios.instrument import Measured, Missing, NothingFits
from irsd.radios.listening import Listener, Listening, Source, Watch
from irsd.radios.roster import Attachment, Turns
from irsd.radios.sources import Chunk, Port, Socket, WebSocket
from irsd_drivers import Line

QUIET_S = 0.03  # ends an answer that has no prompt: an FTDI chip holds bytes for 16 ms
GREETING_S = 0.1
# A report may have been on its way for this share of a period. A half costs no time in a round,
# where each probe follows a report, and the next but one is used.
TRANSIT_SHARE = 0.5

Listeners = dict[tuple[str | None, ...], tuple[Listener[Report], list[Attachment]]]


def stream_radio(config: StreamRadio, shared: Listeners) -> Listening[Report]:
    """The radios of one base station's devices share its source."""
    opening = config.field and ("[" if config.field.startswith("[") else "{")
    if (key := (config.source, opening, config.prompt)) not in shared:
        framer = Documents(opening) if opening else Lines(config.prompt)
        shared[key] = Listener(Framed(_source(config), framer, config.send)), []
    return (
        Reporting(config, *shared[key]) if config.is_passive else Answering(config, shared[key][0])
    )


def _source(config: StreamRadio) -> Source[Chunk]:
    address, speaks = config.source.partition("://")[2], bool(config.send or config.ask)
    match config.scheme:
        case "udp":
            return Socket(address, socket.SOCK_DGRAM, config.timeout_s, speaks)
        case "tcp":
            return Socket(address, socket.SOCK_STREAM, config.timeout_s)
        case "ws":
            return WebSocket(config.source, config.timeout_s)
        case "file":
            return File(Path(config.source.removeprefix("file:")))
    return Port(Line(config.source, config.baud, config.timeout_s))


class _Stream(Listening[Report]):
    def __init__(self, config: StreamRadio, listener: Listener[Report]) -> None:
        super().__init__(listener)
        self._config, self._picker = config, Picker(config)
        self._turns = Turns()
        self._patience_s = config.timeout_s + 2 * config.wait_s

    def read(self) -> Measured:
        self._devices: set[str] = set()
        self._telling: tuple[tuple[int, ...], object, list[Entry]] | None = None
        with self._listener.watch(self._patience_s) as watch:
            if (measured := self._measure(watch)) is not None:
                return measured
        cause = f"no reading within {self._patience_s:g} s"
        if self._telling is None:
            is_unended = (self._config.ask or "\n")[-1] not in "\r\n"
            raise self._nothing(
                f"{cause}: nothing came" + ", and ask has no line end" * is_unended, False
            )
        raise self._unfit(cause, self._complaint(*self._telling[1:]))

    def _unfit(self, waited: str, complaint: str) -> NothingFits:
        return NothingFits(f"{waited}: {complaint}")

    @abstractmethod
    def _measure(self, watch: Watch[Report]) -> Measured | None: ...

    def _complaint(self, item: object, entries: list[Entry]) -> str:
        with contextlib.suppress(NoValue):
            if own := list(filter(self._picker.is_own, entries)):
                self._picker.measured(own[:1])
                return self._too_few()
        return self._picker.complaint(item, entries)

    @abstractmethod
    def _too_few(self) -> str:
        """Say why values that fit made no reading."""

    def _own(self, report: Report, entries: list[Entry]) -> list[Entry]:
        """Also keep the item that would tell the user most, should there be no reading."""
        own = list(filter(self._picker.is_own, entries))
        for item in report.items:
            fitting = self._picker.entries([item]) if len(report.items) > 1 else entries
            is_data = not isinstance(item, str), str(item) not in (self._config.ask or "")
            rank = (bool(own and fitting), bool(fitting), *is_data, len(str(item)) * (not fitting))
            if self._telling is None or rank >= self._telling[0]:
                self._telling = (rank, item, fitting)
        # A gNB's log goes on listing a UE that has left. In JSON, one with no value is only silent.
        live = own if self._config.field else list(filter(self._picker.has_value, own))
        self._devices |= {entry.whose for entry in live}
        rivals = self._turns.rivals(live[0]) if live and not self._config.follow_new_rnti else []
        if len(heard := sorted(self._devices)[:8]) > 1 or (heard := rivals):
            raise NothingFits(
                "it reports several devices. To choose one",
                *(f"where = {{ {own} }}" for own in heard),
            )
        return [entry for entry in own if entry.whose in self._devices] if live else own


class Reporting(_Stream):
    """The first report after a probe may have been under way, whatever `period_s` says."""

    def __init__(
        self, config: StreamRadio, listener: Listener[Report], siblings: list[Attachment]
    ) -> None:
        super().__init__(config, listener)
        self._attachment = Attachment(self._picker, config.follow_new_rnti, siblings)
        self._was_heard = False  # in this reading

    def _measure(self, watch: Watch[Report]) -> Measured | None:
        """A device that is known to be missing keeps the others waiting no longer than it must."""
        picker, attachment, self._was_heard = self._picker, self._attachment, False
        count, seen, clean_at = 0, 0, watch.since + self._config.period_s * (1 + TRANSIT_SHARE)
        while reports := watch.next():
            newest, seen = None, seen + len(reports)
            for report in reports:
                entries = picker.entries(report.items)
                is_heard = any(map(picker.has_value, filter(picker.is_own, entries)))
                if entries and not is_heard and attachment.moves_on(entries):
                    self._devices.clear()
                if own := self._own(report, entries):
                    count += 1
                    picker.check_mean_is_reset(own[0])
                    is_clean = count > 1 and report.at >= clean_at
                    with contextlib.suppress(NoValue):
                        newest = picker.measured(own) if is_clean else newest
                if any(map(picker.has_value, own)):
                    self._was_heard = True
                    attachment.heard(entries)
            if newest is not None:
                return newest
            if attachment.is_missing and seen > 1 and reports[-1].at >= clean_at:
                break
        return None

    def _unfit(self, waited: str, complaint: str) -> NothingFits:
        if self._was_heard:
            return super()._unfit(waited, complaint)
        was_missing, self._attachment.is_missing = self._attachment.is_missing, True
        return Missing(f"{'no reading' if was_missing else waited}: {complaint}")

    def _too_few(self) -> str:
        return (
            "too few reports came, and none that surely began after the probe. Is period_s right?"
        )


class Answering(_Stream):
    """Nothing is asked while an answer is owed, or each would be that of the question before."""

    _is_owed = _echoes = False

    def open(self) -> None:
        super().open()
        with self._listener.watch(self._config.timeout_s) as watch:
            while watch.next(time.monotonic() + GREETING_S):
                pass  # the answers to `send`, and to whoever had it before
        self._is_owed = False

    def read(self) -> Measured:
        if self._is_owed:
            self._devices, self._telling, self._echoes = set(), None, False
            with self._listener.watch(self._config.timeout_s) as watch:
                self._answer(watch)
        return super().read()

    def _measure(self, watch: Watch[Report]) -> Measured | None:
        ask_at = watch.since + self._config.wait_s  # what it answers may be a period old
        while ask_at < watch.deadline:
            while watch.next(ask_at):
                pass
            self._is_owed = True
            self._listener.source.send(self._config.ask or "")
            with contextlib.suppress(NoValue):
                if own := self._answer(watch):
                    return self._picker.measured(own)
            ask_at = time.monotonic() + max(QUIET_S, self._config.period_s)
        return None

    def _answer(self, watch: Watch[Report]) -> list[Entry]:
        """Return the entries of a whole answer. One that echoes the question begins there."""
        ask, prompt = (self._config.ask or "").strip(), (self._config.prompt or "").strip()
        own, has_begun, until = list[Entry](), not self._echoes, None
        while reports := watch.next(until):
            for report in reports:
                line = str(report.items[0])
                if ask and line.removeprefix(prompt).strip() == ask:
                    own, has_begun, self._echoes = [], True, True
                elif has_begun and prompt and line.startswith(prompt):
                    self._is_owed = False
                    return own
                elif (
                    entries := self._own(report, self._picker.entries(report.items))
                ) and has_begun:
                    own += entries
                    until = None if prompt else time.monotonic() + QUIET_S
        self._is_owed = until is None or until > watch.deadline
        return [] if self._is_owed else own

    def _too_few(self) -> str:
        return "its answer did not end in time. Check prompt and timeout_s"
