"""Writes and resumes the log of `irsd sweep`, with its settings and its traces in files beside it.

The log stays a plain table, which may be sorted or thinned: a row's time ties it to its run and
its trace. A trace is written before its row, so a row never lacks one.

A *run* is one sweep into the log. Its record in the settings file has the `plan` and the `varied`
values that it was asked for, the time `after_s` that its rows follow, and the runs it `resumes`.
"""

import contextlib
import csv
import io
import itertools
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, Self, TypeAlias

import numpy as np

from irsd import system
from irsd.errors import BadInput
from irsd.files.common.saving import as_cell, replacing
from irsd.files.common.tables import parse_number
from irsd.files.common.text import ENCODING, NOT_UTF_8, read_start, read_text, refuse_binary
from irsd.wire.header import Json
from irsd.wire.messages import Measured, TraceMessage

FORMAT_VERSION = 1  # of all three files. The settings state it
FIRST_COLUMNS = ["time_s", "number", "repeat"]
# The columns that irsd fills. Any other is one that the user varied or tagged.
OWN_COLUMN = re.compile(r"time_s|number|repeat|(hex|power_dbm)(_\d+)?")
TRACE_COLUMNS = ["time_s", "device", "antenna", "point", "frequency_hz", "gain_db", "phase_deg"]
_WHOLE_POWER = re.compile(rb".*,-?\d+\.\d{3}")  # a row that ends as `add` ends it

Setting: TypeAlias = dict[str, str]  # the value of each of the user's columns
# A row's setting, repeat and number.
Key: TypeAlias = tuple[object, ...]


def settings_path(log: Path) -> Path:
    """Return the file that records each run of a log."""
    return log.with_suffix(".settings.json")


def traces_path(log: Path) -> Path:
    """Return the file that holds the traces of a log's rows."""
    return log.with_suffix(".traces.csv")


def is_sweep_header(names: list[str]) -> bool:
    """Tell whether those are the columns of a sweep's log."""
    return names[:3] == FIRST_COLUMNS and names[-1].startswith("power_dbm")


def read_runs(log: Path) -> list[Json]:
    """Return what each sweep into this log was asked for. A log may have no such file."""
    path = settings_path(log)
    if not path.exists():
        return []
    try:
        document = json.loads(read_text(path))
        version = document["irsd_sweep_format"]
        runs = document["runs"]
        is_whole = version != FORMAT_VERSION or all(map(_is_whole_run, runs))
    except (ValueError, RecursionError, LookupError, TypeError, OverflowError):
        is_whole = False
    if not is_whole:
        raise BadInput(f"{path} is damaged. Without it, the log can still be read and added to")
    if version != FORMAT_VERSION:
        raise BadInput(f"{path} is of format {version!a}, and this irsd reads {FORMAT_VERSION}")
    return list(runs)


def _is_whole_run(run: Json) -> bool:
    return (
        math.isfinite(run["after_s"])
        and all(type(number) is int for number in run["resumes"])
        and all(type(run[key]) is dict for key in ("plan", "names", "varied"))
    )


def key_of(setting: Mapping[str, str], repeat: object, number: object) -> Key:
    """Return what identifies a row when a sweep resumes. 30 and 30.0 are one value."""
    cells = [_cell(setting[name]) for name in sorted(setting)] + [str(repeat), str(number)]
    key: list[object] = []
    for cell in cells:
        value = parse_number(cell)
        key.append(cell if value is None else value)
    return tuple(key)


class SweepLog(contextlib.ExitStack):
    """One writer's hold on a log. Nothing in it is changed before the first `add`.

    Times rise from row to row, and a run's rows are those from its `after_s` to the next run's.
    """

    def __init__(self, path: Path, names: Sequence[str], panels: int) -> None:
        super().__init__()
        self.rows = 0
        self._path = path
        self._names = list(names)  # of the user's columns
        self._hex_columns = _numbered("hex", panels)
        self._header: list[str] = []
        self._is_prepared = False
        self._traces: BinaryIO | None = None
        self._resumes: list[int] = []  # the runs that this one continues, by their numbers from 1
        self._last_s = 0.0  # the latest time in the log

    def __enter__(self) -> Self:
        _check_traces(traces_path(self._path))
        with contextlib.ExitStack() as stack:
            self._file = stack.enter_context(self._path.open("a+b"))
            try:
                system.lock(self._file, wait=False)
            except BlockingIOError:
                raise BadInput(f"another sweep is writing to {self._path}") from None
            self._whole_bytes = self._read_through()
            self._runs = read_runs(self._path)  # also those of a log that was moved away
            self.callback(self._remove_if_empty)
            self.push(stack.pop_all())
        return self

    def done(self, run: Json, is_appending: bool, words: Iterable[str]) -> set[Key]:
        """Return the rows of the last run with this `plan` and `varied`, and of those it resumed.

        With other values, all runs of that plan count. A log with no settings must show by its
        hex `words` that it is of the same patterns.
        """
        if not self.rows:
            return set()
        plan = run["plan"]
        runs = dict(enumerate(self._runs, 1))
        same_plan = [number for number in runs if runs[number]["plan"] == plan]
        if runs and not same_plan:
            if is_appending:
                return set()
            last_plan = self._runs[-1]["plan"]
            differing = [key for key in plan if plan[key] != last_plan.get(key)]
            raise self._of_another(" and ".join(differing))

        same_values = [number for number in same_plan if runs[number]["varied"] == run["varied"]]
        chosen = same_values[-1:] or same_plan
        resumed = set(chosen)
        for number in chosen:
            resumed.update(runs[number]["resumes"])
        self._resumes = sorted(resumed) or [0]

        stored = itertools.islice(self._stored_rows(), self.rows)
        rows = [row for row in stored if self._run_at(row["time_s"]) in self._resumes]
        if not runs:
            self._check_patterns(rows, words)
        keys = set()
        for row in rows:
            setting = {name: row[name] for name in self._names}
            keys.add(key_of(setting, row["repeat"], row["number"]))
        return keys

    def _check_patterns(self, rows: list[dict[str, str]], words: Iterable[str]) -> None:
        """Refuse rows that have another pattern than this sweep has under their number."""
        expected = {str(number): pattern for number, pattern in enumerate(words, 1)}
        for row in rows:
            found = " ".join(row[name] for name in self._hex_columns)
            if row["number"] in expected and expected[row["number"]] != found:
                raise self._of_another("patterns")

    def _run_at(self, time_cell: str) -> int:
        """Return the number from 1 of the run that wrote a row, or 0 if it is before them all."""
        time_s = parse_number(time_cell) or 0.0
        digits = 3 if "." in time_cell else 0  # a spreadsheet may have rounded it to seconds
        found = 0
        for number, run in enumerate(self._runs, 1):
            if time_s > round(run["after_s"], digits):
                found = number
        return found

    def _of_another(self, what: str) -> BadInput:
        return BadInput(
            f"{self._path} was swept with other {what}: repeat that command with --resume, "
            "or add this sweep with --append"
        )

    def begin(self, run: Json) -> None:
        """Begin a run. One that adds to a log is saved at once, to be resumable with no row."""
        if self.rows:  # rows may have been deleted since
            self._last_s = max([self._last_s, *(earlier["after_s"] for earlier in self._runs)])
        self._runs.append(run | {"after_s": self._last_s, "resumes": self._resumes})
        if self.rows:
            self._write_settings()

    def _write_settings(self) -> None:
        document = {"irsd_sweep_format": FORMAT_VERSION, "runs": self._runs}
        with replacing(settings_path(self._path)) as file:
            file.write(json.dumps(document, indent=1).encode())

    def add(
        self, setting: Setting, repeat: int, number: int, words: str, measured: Measured
    ) -> None:
        """Append a row. `measured` has its `time`, its `power_dbm`, and perhaps a `trace`."""
        power_dbm = measured["power_dbm"]
        assert power_dbm is not None  # a lost reading is taken again, and gets no row
        powers = _numbered("power_dbm", len(power_dbm))
        if not self._is_prepared:
            self._prepare([*FIRST_COLUMNS, *self._names, *self._hex_columns, *powers])
        self._last_s = round(max(measured["time"], self._last_s + 0.001), 3)
        cells = {"time_s": f"{self._last_s:.3f}", "number": number, "repeat": repeat}
        cells |= {name: _cell(value) for name, value in setting.items()}
        cells |= dict(zip(self._hex_columns, words.split(), strict=True))
        cells |= {name: f"{dbm:.3f}" for name, dbm in zip(powers, power_dbm, strict=True)}
        if set(cells) != set(self._header):
            raise OSError(f"the radio now has {len(powers)} devices, and {self._path} has others")
        if "trace" in measured:
            self._add_trace(measured["trace"])
        _append(self._file, [[cells[name] for name in self._header]])
        self.rows += 1

    def _remove_if_empty(self) -> None:
        if not self._path.stat().st_size:
            self._path.unlink()

    def _read_through(self) -> int:
        """Check the header and count the rows. Return the length without a torn last line."""
        self._file.seek(0)
        refuse_binary(self._path, self._file.read(16))
        self._file.seek(0)
        size = 0
        was_resaved = False  # a spreadsheet drops trailing zeros, so a short number shows no kill
        for line in self._file:
            if b"\r" in line.rstrip(b"\r\n"):
                raise _ends_lines_with_cr(self._path)
            cells = _cells(line)
            is_header = size == 0
            ends_as_written = bool(_WHOLE_POWER.fullmatch(line.rstrip()))
            if not line.endswith(b"\n"):
                if is_header:
                    is_torn = ",".join(FIRST_COLUMNS).encode().startswith(line[:20])
                else:
                    has_every_cell = len(cells) == len(self._header)
                    is_torn = not (has_every_cell and (ends_as_written or was_resaved))
                if is_torn:
                    break
            self._require_utf_8(line)
            if is_header:
                self._check_header(cells)
            elif cells:
                self._count_row(cells)
                if not ends_as_written:
                    was_resaved = True
            size += len(line)
        return size

    def _require_utf_8(self, line: bytes) -> None:
        """Refuse a log in another encoding, with which the rows to come would not agree."""
        try:
            line.decode(ENCODING)
        except UnicodeDecodeError as error:
            raise BadInput(f"{self._path}: {NOT_UTF_8}") from error

    def _count_row(self, cells: list[str]) -> None:
        if len(cells) != len(self._header):
            raise BadInput(f"{self._path}: row {self.rows + 1} is not as a sweep wrote it")
        self.rows += 1
        self._last_s = max(self._last_s, parse_number(cells[0]) or 0.0)

    def _check_header(self, header: list[str]) -> None:
        if not is_sweep_header(header):
            raise BadInput(f"{self._path} is not as a sweep wrote it, so nothing is added to it")
        theirs = [name for name in header[3:] if not re.fullmatch(r"power_dbm(_\d+)?", name)]
        ours = [*self._names, *self._hex_columns]
        if sorted(theirs) != sorted(ours):
            raise BadInput(
                f"{self._path} has the columns {', '.join(theirs)}, and this sweep has "
                f"{', '.join(ours)}. Give a --tag or a --vary for each, or use a new log"
            )
        self._header = header

    def _stored_rows(self) -> Iterator[dict[str, str]]:
        self._file.seek(0)
        self._file.readline()  # the header
        for line in self._file:
            cells = _cells(line)
            if cells:
                yield dict(zip(self._header, cells, strict=False))

    def _prepare(self, header: list[str]) -> None:
        """Ready the log for a first new row: drop a torn line, or end the last, or add a header."""
        self._is_prepared = True
        if not self.rows:
            self._write_settings()
        self._file.truncate(self._whole_bytes)
        self._file.seek(max(self._whole_bytes - 1, 0))
        if self._file.read(1) not in (b"", b"\n"):
            self._file.write(b"\n")
        if not self._header:
            self._header = header
            _append(self._file, [header])

    def _open_traces(self) -> BinaryIO:
        """Open the file of traces to append to, without a last line that a kill has cut short."""
        file = self.enter_context(traces_path(self._path).open("a+b"))
        file.seek(0)
        size = sum(len(line) for line in file if line.endswith(b"\n"))
        file.truncate(size)
        if not size:
            _append(file, [TRACE_COLUMNS])
        return file

    def _add_trace(self, trace: TraceMessage) -> None:
        """Append a row for each gain [points, antennas, devices] that is not zero."""
        gains = np.array(trace["re"]) + 1j * np.array(trace["im"])
        frequencies_hz = trace["frequencies_hz"]
        has_phase = gains.imag.any() or (gains.real < 0).any()
        time_s = f"{self._last_s:.3f}"
        rows = []
        for (device, antenna, point), gain in np.ndenumerate(gains.T):
            if not gain:
                continue
            hz = "" if frequencies_hz is None else f"{frequencies_hz[point]:.0f}"
            gain_db = f"{20 * np.log10(abs(gain)):.3f}"
            phase_deg = f"{np.angle(gain, deg=True):.2f}" if has_phase else ""
            rows.append([time_s, device + 1, antenna + 1, point + 1, hz, gain_db, phase_deg])
        if self._traces is None:
            self._traces = self._open_traces()
        _append(self._traces, rows)


def _check_traces(path: Path) -> None:
    """Refuse a file of traces that was saved again in a form that appending would spoil."""
    if not path.is_file():
        return
    start = read_start(path)
    refuse_binary(path, start)
    if b"\r" in start and b"\n" not in start:
        raise _ends_lines_with_cr(path)


def _ends_lines_with_cr(path: Path) -> BadInput:
    return BadInput(f"{path} ends lines with CR alone: save it with CRLF or LF")


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{n}" for n in range(1, count + 1)]


def _cell(value: str) -> str:
    return as_cell(value) if parse_number(value) is None else value


def _cells(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode(ENCODING, "replace").rstrip("\r\n")]), [])
    except csv.Error:
        return ["?"]  # which passes for neither a header nor a row


def _append(file: BinaryIO, rows: Sequence[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    file.seek(0, os.SEEK_END)
    file.write(text.getvalue().encode())
    file.flush()
