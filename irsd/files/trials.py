"""The log of `irsd compare`: a CSV with a row for each task that counted."""

import csv
from pathlib import Path
from typing import NamedTuple, TextIO

from irsd.errors import BadInput, about
from irsd.files.common.saving import as_cell
from irsd.files.common.tables import Row, parse_number, parse_rows
from irsd.files.common.text import read_start, read_text, refuse_lost_letters
from irsd.model.values import quoted
from irsd.wire.messages import TaskMessage, TaskReport

FORMAT_COLUMN = "irsd_compare_format"  # marks a file as such a log, and holds its version
FORMAT_VERSION = 1
STEERED = "steered"  # the condition in which irsd chooses the pattern
REPORTED = ("predicted_s", "task_bits", "offload_bits", "steered")  # empty where not known
COLUMNS = ("time_s", "cycle", "condition", "device", "latency_s", *REPORTED, FORMAT_COLUMN)


class Trial(NamedTuple):
    """One task's latency, and the cycle and the condition that it was measured in."""

    cycle: int
    condition: str
    latency_s: float


class TrialLog:
    """Writes the log, each row at once. The first makes the file, so a failed start leaves none."""

    def __init__(self, path: Path) -> None:
        if path.exists() and path.stat().st_size:
            raise BadInput(f"{path} exists, and measurements are never overwritten")
        self.trials: list[Trial] = []
        self._path = path
        self._file: TextIO | None = None

    def add(self, cycle: int, condition: str, task: TaskMessage) -> None:
        """Write a task's row, and keep it in `trials`."""
        if self._file is None:
            self._file = self._path.open("w", encoding="utf-8", newline="")
            csv.writer(self._file).writerow(COLUMNS)
        report = TaskReport.from_json(task)
        latency_s = report.counted_s
        row = [
            f"{task['time']:.3f}",
            cycle,
            as_cell(condition),
            as_cell(task["device"]),
            latency_s,
            task["predicted_s"],
            task["task_bits"],
            task["offload_bits"],
            None if report.steered is None else int(report.steered),
            FORMAT_VERSION,
        ]
        csv.writer(self._file).writerow(row)
        self._file.flush()
        self.trials.append(Trial(cycle, condition, latency_s))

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
    for name in (*Trial._fields, FORMAT_COLUMN):
        if name not in header:
            raise BadInput(f"{path} has lost its column {name}")

    trials = []
    skipped = 0
    for line, cells in rows:
        row = dict(zip(header, cells, strict=False))
        is_header = row.get(FORMAT_COLUMN, "").lower() == FORMAT_COLUMN
        if is_header or cells[0].startswith(("#", "sep=")):
            continue
        version = parse_number(row.get(FORMAT_COLUMN, ""))
        cycle = parse_number(row.get("cycle", ""))
        latency_s = parse_number(row.get("latency_s", ""))
        is_whole = len(cells) <= len(header) and row.get("condition")
        if not is_whole or version is None or cycle is None or latency_s is None or latency_s < 0:
            skipped += 1
        elif version != FORMAT_VERSION:
            raise BadInput(f"{path}, line {line}: format {quoted(version)} is that of a later irsd")
        else:
            trials.append(Trial(int(cycle), row["condition"].removeprefix("'"), latency_s))
    if not trials:
        raise BadInput(f"{path} holds no tasks")
    try:
        for trial in trials:
            refuse_lost_letters(trial.condition)
    except BadInput as error:
        raise about(path, error) from error
    return trials, skipped


def _find_header(rows: list[Row]) -> list[str]:
    for row in rows:
        names = [cell.lower() for cell in row.cells]
        if FORMAT_COLUMN in names:
            return names
    return []
