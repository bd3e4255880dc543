"""The log of `irsd compare`: a CSV with a row for each task that counted, and its settings."""

import csv
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, TextIO

from irsd.errors import BadInput, about
from irsd.files.common.saving import as_cell, replacing
from irsd.files.common.tables import Row, parse_number, parse_rows
from irsd.files.common.text import read_start, read_text, refuse_lost_letters
from irsd.model.values import quoted
from irsd.wire.header import Json
from irsd.wire.messages import TaskReport

FORMAT_COLUMN = "irsd_compare_format"  # marks a file as such a log, and holds its version
FORMAT_VERSION = 2  # version 1 lacks the last four of REPORTED, and labels
SETTINGS_VERSION = 1
STEERED = "steered"  # the condition in which irsd chooses the pattern
# These are empty where they are not known.
REPORTED = (
    "predicted_s",
    "task_bits",
    "offload_bits",
    "steered",
    "where",
    "deadline_s",
    "on_time",
    "energy_j",
)
# The user's labels stand between these and FORMAT_COLUMN, which shows that a row is whole.
COLUMNS = ("time_s", "cycle", "condition", "device", "latency_s", *REPORTED)


class Trial(NamedTuple):
    """One task or frame, and the cycle and the condition that it was measured in."""

    cycle: int
    condition: str
    latency_s: float  # of a dropped frame, its whole deadline
    device: str = ""
    on_time: bool | None = None
    energy_j: float | None = None
    is_dropped: bool = False
    deadline_s: float | None = None
    labels: tuple[tuple[str, str], ...] = ()  # each key with its value


def parse_labels(texts: list[str]) -> dict[str, str]:
    """Return the labels that are given as KEY=VALUE, or raise BadInput."""
    labels: dict[str, str] = {}
    for text in texts:
        key, _, value = (part.strip() for part in text.partition("="))
        if not (key.isidentifier() and value):
            raise BadInput(f"--label {quoted(text)} is not KEY=VALUE, as in devices=3")
        if key.lower() in (*COLUMNS, FORMAT_COLUMN, *labels):
            raise BadInput(f"--label: the log has a column {quoted(key)} already")
        labels[key.lower()] = value
    return labels


def settings_path(log: Path) -> Path:
    """Return the file beside a log that says how it was measured."""
    return log.with_suffix(".settings.json")


class TrialLog:
    """Writes the log, each row at once. The first makes the files, so a failed start leaves none.

    `settings` returns what is needed to repeat the run.
    """

    def __init__(
        self,
        path: Path,
        labels: Mapping[str, str] | None = None,
        settings: Callable[[], Json] | None = None,
    ) -> None:
        if path.exists() and path.stat().st_size:
            raise BadInput(f"{path} exists, and measurements are never overwritten")
        self.trials: list[Trial] = []
        self._path = path
        self._labels = dict(labels or {})
        self._settings = settings
        self._file: TextIO | None = None

    def add(self, cycle: int, condition: str, ended: float, report: TaskReport) -> None:
        """Write the row of a task that ended at that Unix time, and keep it in `trials`."""
        file = self._file or self._open()
        reported = [getattr(report, key) for key in REPORTED]
        row = [f"{ended:.3f}", cycle, as_cell(condition), as_cell(report.device), report.counted_s]
        row += [int(value) if isinstance(value, bool) else value for value in reported]
        row += map(as_cell, self._labels.values())
        csv.writer(file).writerow([*row, FORMAT_VERSION])
        file.flush()
        trial = Trial(
            cycle,
            condition,
            report.counted_s,
            report.device,
            report.on_time,
            report.energy_j,
            is_dropped=report.where == "dropped",
            deadline_s=report.deadline_s,
            labels=tuple(self._labels.items()),
        )
        self.trials.append(trial)

    def _open(self) -> TextIO:
        if self._settings is not None:
            settings = {"irsd_compare_settings_format": SETTINGS_VERSION, **self._settings()}
            with replacing(settings_path(self._path)) as file:
                file.write(json.dumps(settings, indent=2).encode() + b"\n")
        self._file = self._path.open("w", encoding="utf-8", newline="")
        csv.writer(self._file).writerow([*COLUMNS, *self._labels, FORMAT_COLUMN])
        return self._file

    def close(self) -> None:
        """Close the file, if a row has made one."""
        if self._file is not None:
            self._file.close()


def is_trial_log(path: Path) -> bool:
    """Tell whether a file is a log of `irsd compare`."""
    return FORMAT_COLUMN.encode() in read_start(path).lower()


def read_trials(path: Path) -> tuple[list[Trial], int]:
    """Return the rows, and how many could not be read, such as a last one that was cut short."""
    text = read_text(path, only_numbers_matter=True)
    rows = parse_rows(text, lambda cells: len(cells) > 4)
    header = _find_header(rows)
    for name in ("cycle", "condition", "latency_s", FORMAT_COLUMN):
        if name not in header:
            raise BadInput(f"{path} has lost its column {name}")

    trials = []
    skipped = 0
    for line, cells in rows:
        row = dict(zip(header, cells, strict=False))
        if FORMAT_COLUMN in map(str.lower, cells):  # of a log that was appended to this one
            header = [cell.lower() for cell in cells]
            continue
        if cells[0].startswith(("#", "sep=")):
            continue
        version = parse_number(row.get(FORMAT_COLUMN, ""))
        cycle = parse_number(row.get("cycle", ""))
        latency_s = parse_number(row.get("latency_s", ""))
        is_whole = len(cells) <= len(header) and row.get("condition")
        if not is_whole or version is None or cycle is None or latency_s is None or latency_s < 0:
            skipped += 1
        elif version not in (1, FORMAT_VERSION):
            raise BadInput(f"{path}, line {line}: format {quoted(version)} is that of a later irsd")
        else:
            trials.append(_trial(int(cycle), latency_s, row))
    if not trials:
        raise BadInput(f"{path} holds no tasks")
    try:
        for trial in trials:
            refuse_lost_letters(trial.condition)
    except BadInput as error:
        raise about(path, error) from error
    return trials, skipped


def _trial(cycle: int, latency_s: float, row: Mapping[str, str]) -> Trial:
    texts = {key: cell.removeprefix("'") for key, cell in row.items()}
    on_time = parse_number(row.get("on_time", ""))
    return Trial(
        cycle,
        texts["condition"],
        latency_s,
        texts.get("device", ""),
        None if on_time is None else bool(on_time),
        parse_number(row.get("energy_j", "")),
        is_dropped=row.get("where", "").lower() == "dropped",
        deadline_s=parse_number(row.get("deadline_s", "")),
        labels=tuple(
            (key, text)
            for key, text in texts.items()
            if key and key not in (*COLUMNS, FORMAT_COLUMN)
        ),
    )


def _find_header(rows: list[Row]) -> list[str]:
    for row in rows:
        names = [cell.lower() for cell in row.cells]
        if FORMAT_COLUMN in names:
            return names
    return []
