"""A sweep's log, with its settings and its traces in two files beside it.

The log stays a plain table, which may be sorted or thinned: a row's time ties it to its run and
its trace. A trace is written before its row, so a row never lacks one.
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
from irsd.files.common.text import read_text
from irsd.wire.header import Json

FORMAT_VERSION = 1
FIRST_COLUMNS = ["time_s", "number", "repeat"]
OWN_COLUMN = re.compile(r"time_s|number|repeat|(hex|power_dbm)(_\d+)?")
TRACE_COLUMNS = ["time_s", "device", "antenna", "point", "frequency_hz", "gain_db", "phase_deg"]
_WHOLE_POWER = re.compile(rb".*,-?\d+\.\d{3}")

Setting: TypeAlias = dict[str, str]
# A row's setting, repeat and number.
Key: TypeAlias = tuple[object, ...]


def settings_path(log: Path) -> Path:
    return log.with_suffix(".settings.json")


def traces_path(log: Path) -> Path:
    return log.with_suffix(".traces.csv")


def is_sweep_header(names: list[str]) -> bool:
    return names[:3] == FIRST_COLUMNS and names[-1].startswith("power_dbm")


def read_runs(log: Path) -> list[Json]:
    """Return what each sweep into this log was asked for. A log may have no such file."""
    if not (path := settings_path(log)).exists():
        return []
    try:
        document = json.loads(read_text(path))
        version, runs = document["irsd_sweep_format"], document["runs"]
        is_whole = version != FORMAT_VERSION or all(
            math.isfinite(run["after_s"])
            and all(type(number) is int for number in run["resumes"])
            and type(run["plan"]) is type(run["names"]) is type(run["varied"]) is dict
            for run in runs
        )
    except (ValueError, RecursionError, LookupError, TypeError, OverflowError):
        is_whole = False
    if not is_whole:
        raise BadInput(f"{path} is damaged. Without it, the log can still be read and added to")
    if version != FORMAT_VERSION:
        raise BadInput(f"{path} is of format {version!a}, and this irsd reads {FORMAT_VERSION}")
    return list(runs)


def key_of(setting: Mapping[str, str], repeat: object, number: object) -> Key:
    """30 and 30.0 are one value."""
    cells = [_cell(setting[name]) for name in sorted(setting)] + [str(repeat), str(number)]
    return tuple(cell if (own := parse_number(cell)) is None else own for cell in cells)


class SweepLog(contextlib.ExitStack):
    """One writer's hold on a log. Nothing in it is changed before the first `add`.

    Times rise from row to row, and a run's rows are those from its `after_s` to the next run's.
    """

    def __init__(self, path: Path, names: Sequence[str], panels: int) -> None:
        super().__init__()
        self._path, self._names, self._hex = path, list(names), _numbered("hex", panels)
        self._header: list[str] = []
        self._is_prepared = False
        self._traces: BinaryIO | None = None
        self._resumes: list[int] = []
        self._last_s, self.rows = 0.0, 0

    def __enter__(self) -> Self:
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
        runs, plan = dict(enumerate(self._runs, 1)), run["plan"]
        same = [number for number, own in runs.items() if own["plan"] == plan]
        if not self.rows or (runs and not same and is_appending):
            return set()
        if runs and not same:
            last = self._runs[-1]["plan"]
            raise self._of_another(" and ".join(key for key in plan if plan[key] != last.get(key)))
        chosen = [number for number in same if runs[number]["varied"] == run["varied"]][-1:] or same
        earlier = [number for own in chosen for number in runs[own]["resumes"]]
        self._resumes = sorted({*chosen, *earlier}) or [0]
        stored = itertools.islice(self._stored_rows(), self.rows)
        rows = [row for row in stored if self._run_at(row["time_s"]) in self._resumes]
        if not runs:
            expected = {str(number): own for number, own in enumerate(words, 1)}
            found = ((row["number"], " ".join(row[name] for name in self._hex)) for row in rows)
            if any(expected.get(number, own) != own for number, own in found):
                raise self._of_another("patterns")
        return {
            key_of({n: row[n] for n in self._names}, row["repeat"], row["number"]) for row in rows
        }

    def _run_at(self, cell: str) -> int:
        """Return its number from 1, or 0. A spreadsheet may have rounded the time to seconds."""
        time_s, digits = parse_number(cell) or 0.0, 3 if "." in cell else 0
        starts = [round(run["after_s"], digits) for run in self._runs]
        return max((n for n, after_s in enumerate(starts, 1) if time_s > after_s), default=0)

    def _of_another(self, what: str) -> BadInput:
        return BadInput(
            f"{self._path} was swept with other {what}: repeat that command with --resume, "
            "or add this sweep with --append"
        )

    def begin(self, run: Json) -> None:
        """A run that adds to a log is noted at once, so that it can be resumed with no row."""
        if self.rows:  # rows may have been deleted since
            self._last_s = max([self._last_s, *(own["after_s"] for own in self._runs)])
        self._runs.append(run | {"after_s": self._last_s, "resumes": self._resumes})
        if self.rows:
            self._write_settings()

    def _write_settings(self) -> None:
        document = {"irsd_sweep_format": FORMAT_VERSION, "runs": self._runs}
        with replacing(settings_path(self._path)) as file:
            file.write(json.dumps(document, indent=1).encode())

    def add(self, setting: Setting, repeat: int, number: int, words: str, measured: Json) -> None:
        powers = _numbered("power_dbm", len(measured["power_dbm"]))
        if not self._is_prepared:
            self._prepare([*FIRST_COLUMNS, *self._names, *self._hex, *powers])
        self._last_s = round(max(measured["time"], self._last_s + 0.001), 3)
        cells = {"time_s": f"{self._last_s:.3f}", "number": number, "repeat": repeat}
        cells |= {name: _cell(value) for name, value in setting.items()}
        cells |= dict(zip(self._hex, words.split(), strict=True))
        cells |= {
            name: f"{dbm:.3f}" for name, dbm in zip(powers, measured["power_dbm"], strict=True)
        }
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
        """Return the length without a last line that a kill has cut short.

        A spreadsheet drops trailing zeros, so after one a short number shows no kill.
        """
        self._file.seek(0)
        size, was_resaved = 0, False
        for line in self._file:
            if b"\r" in line.rstrip(b"\r\n"):
                raise BadInput(f"{self._path} ends lines with CR alone: save it with CRLF or LF")
            cells, is_ours = _cells(line), bool(_WHOLE_POWER.fullmatch(line.rstrip()))
            is_whole = (is_ours or was_resaved) and len(cells) == len(self._header)
            could_be_header = not size and ",".join(FIRST_COLUMNS).encode().startswith(line[:20])
            if not (line.endswith(b"\n") or is_whole) and (size or could_be_header):
                break
            if not size:
                self._check_header(cells)
            elif cells and len(cells) != len(self._header):
                raise BadInput(f"{self._path}: row {self.rows + 1} is not as a sweep wrote it")
            if size and cells:
                self.rows += 1
                self._last_s = max(self._last_s, parse_number(cells[0]) or 0.0)
            was_resaved |= bool(size and cells and not is_ours)
            size += len(line)
        return size

    def _check_header(self, header: list[str]) -> None:
        if not is_sweep_header(header):
            raise BadInput(f"{self._path} is not as a sweep wrote it, so nothing is added to it")
        theirs = [name for name in header[3:] if not re.fullmatch(r"power_dbm(_\d+)?", name)]
        if sorted(theirs) != sorted(ours := [*self._names, *self._hex]):
            raise BadInput(
                f"{self._path} has the columns {', '.join(theirs)}, and this sweep has "
                f"{', '.join(ours)}. Give a --tag or a --vary for each, or use a new log"
            )
        self._header = header

    def _stored_rows(self) -> Iterator[dict[str, str]]:
        self._file.seek(0)
        for cells in filter(None, map(_cells, itertools.islice(self._file, 1, None))):
            yield dict(zip(self._header, cells, strict=False))

    def _prepare(self, header: list[str]) -> None:
        self._is_prepared = True
        if not self.rows:
            self._write_settings()
        self._file.truncate(self._whole_bytes)
        self._file.seek(max(self._whole_bytes - 1, 0))
        self._file.write(b"" if self._file.read(1) in (b"", b"\n") else b"\n")
        if not self._header:
            self._header = header
            _append(self._file, [header])

    def _open_traces(self) -> BinaryIO:
        """Drop a last line that a kill has cut short."""
        self._traces = file = self.enter_context(traces_path(self._path).open("a+b"))
        file.seek(0)
        size = sum(len(line) for line in file if line.endswith(b"\n"))
        file.truncate(size)
        _append(file, [] if size else [TRACE_COLUMNS])
        return file

    def _add_trace(self, trace: Json) -> None:
        gains, hz = np.array(trace["re"]) + 1j * np.array(trace["im"]), trace["frequencies_hz"]
        has_phase = gains.imag.any() or (gains.real < 0).any()
        rows = [
            [
                *(f"{self._last_s:.3f}", device + 1, antenna + 1, point + 1),
                "" if hz is None else f"{hz[point]:.0f}",
                f"{20 * np.log10(abs(gain)):.3f}",
                f"{np.angle(gain, True):.2f}" * bool(has_phase),
            ]
            for (device, antenna, point), gain in np.ndenumerate(gains.T)
            if gain
        ]
        _append(self._traces or self._open_traces(), rows)


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{n}" for n in range(1, count + 1)]


def _cell(value: str) -> str:
    return as_cell(value) if parse_number(value) is None else value


def _cells(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode("utf-8-sig", "replace").rstrip("\r\n")]), [])
    except csv.Error:
        return ["?"]


def _append(file: BinaryIO, rows: Sequence[Sequence[object]]) -> None:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    file.seek(0, os.SEEK_END)
    file.write(text.getvalue().encode())
    file.flush()
