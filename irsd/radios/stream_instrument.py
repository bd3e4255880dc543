"""What both kinds of `stream` radio share: they never mix two devices, and explain a time-out."""

from abc import abstractmethod
from typing import NamedTuple

from irsd.config.radios import StreamRadio
from irsd.radios.entries import Entry
from irsd.radios.framing import Report
from irsd.radios.instrument import Measurement, NoReading, NothingFits
from irsd.radios.listening import Listener, ListeningInstrument, Watch
from irsd.radios.picker import NoValue, Picker
from irsd.radios.roster import TurnDetector


class _Relevance(NamedTuple):
    """How much a line or a document tells of why there was no reading. The first field leads."""

    has_wanted_device: bool
    has_entries: bool
    is_json: bool
    is_no_echo: bool
    length_without_entries: int


class Evidence(NamedTuple):
    """The line or the document to quote if there is no reading."""

    relevance: _Relevance
    item: object
    entries: list[Entry]


class StreamInstrument(ListeningInstrument[Report]):
    """A reading is a watch on the source's reports, in which `_measure` looks for a level."""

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
        self._evidence: Evidence | None = None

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
                self._evidence = Evidence(relevance, item, item_entries)

    def _why_no_reading(self) -> NoReading:
        waited = f"no reading within {self._patience_s:g} s"
        if self._evidence is not None:
            return self._unusable_error(waited, self._explain(self._evidence))
        cause = f"{waited}: nothing came"
        if self._config.ask and not self._config.ask.endswith(("\r", "\n")):
            cause += ", and ask has no line end"
        return self._silence_error(cause)

    def _explain(self, evidence: Evidence) -> str:
        wanted = self._picker.wanted(evidence.entries)
        try:
            self._picker.measurement(wanted[:1])
        except NoValue:
            return self._picker.explain(evidence.item, evidence.entries)
        return self._VALUES_CAME

    def _unusable_error(self, waited: str, explanation: str) -> NothingFits:
        """Return the error for a reading in which something came, but nothing usable."""
        return NothingFits(f"{waited}: {explanation}")
