"""The log of `irsd compare`: a CSV with a row for each task that counted."""

import csv
from pathlib import Path
from typing import NamedTuple, TextIO

from irsd.errors import BadInput
from irsd.files.common.saving import as_cell
from irsd.files.common.tables import parse_number, parse_rows
from irsd.files.common.text import encoding_of, read_start, read_text
from irsd.model.values import quoted
from irsd.wire.header import Json
from irsd.wire.messages import TaskReport

FORMAT_COLUMN, FORMAT_VERSION = "irsd_compare_format", 1
STEERED = "steered"
REPORTED = ("predicted_s", "task_bits", "offload_bits", "steered")  # if they are known
COLUMNS = ("time_s", "cycle", "condition", "device", "latency_s", *REPORTED, FORMAT_COLUMN)


class Trial(NamedTuple):
    cycle: int
    condition: str
    latency_s: float


class TrialLog:
    """Each row is written at once. The first makes the file, so a failed start leaves none."""

    def __init__(self, path: Path) -> None:
        if path.exists() and path.stat().st_size:
            raise BadInput(f"{path} exists, and measurements are never overwritten")
        self.trials: list[Trial] = []
        self._path = path
        self._file: TextIO | None = None

    def add(self, cycle: int, condition: str, task: Json) -> None:
        if self._file is None:
            self._file = self._path.open("w", encoding="utf-8", newline="")
            csv.writer(self._file).writerow(COLUMNS)
        latency_s = TaskReport.from_json(task).counted_s
        names = map(as_cell, (condition, task["device"]))
        known = [int(own) if isinstance(own := task[key], bool) else own for key in REPORTED]
        row = [f"{task['time']:.3f}", cycle, *names, latency_s, *known, FORMAT_VERSION]
        csv.writer(self._file).writerow(row)
        self._file.flush()
        self.trials.append(Trial(cycle, condition, latency_s))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


def is_trial_log(path: Path) -> bool:
    start = read_start(path)
    return FORMAT_COLUMN in start.decode(encoding_of(start), errors="ignore").lower()


def read_trials(path: Path) -> tuple[list[Trial], int]:
    """Return the rows, and how many could not be read, such as a last one that was cut short."""
    text = read_text(path, only_numbers_matter=True)
    rows = parse_rows(text, lambda cells: len(cells) > 4)
    headers = ([cell.lower() for cell in row.cells] for row in rows)
    header = next((own for own in headers if FORMAT_COLUMN in own), [])
    if lacking := [name for name in (*Trial._fields, FORMAT_COLUMN) if name not in header]:
        raise BadInput(f"{path} has lost its column {lacking[0]}")
    trials, skipped = [], 0
    for line, cells in rows:
        own = dict(zip(header, cells, strict=False))
        if own.get(FORMAT_COLUMN, "").lower() == FORMAT_COLUMN or cells[0].startswith(
            ("#", "sep=")
        ):
            continue
        version, cycle, latency_s = (
            parse_number(own.get(key, "")) for key in (FORMAT_COLUMN, "cycle", "latency_s")
        )
        is_whole = len(cells) <= len(header) and own.get("condition")
        if not is_whole or version is None or cycle is None or latency_s is None or latency_s < 0:
            skipped += 1
        elif version != FORMAT_VERSION:
            raise BadInput(f"{path}, line {line}: format {quoted(version)} is that of a later irsd")
        else:
            trials.append(Trial(int(cycle), own["condition"].removeprefix("'"), latency_s))
    if not trials:
        raise BadInput(f"{path} holds no tasks")
    return trials, skipped
