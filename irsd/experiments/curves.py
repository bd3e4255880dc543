"""Reads a log as curves for `irsd plot`: power against one column.

There is a curve for each pattern, each device, and each value of any other column that changes.
"""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeAlias

from irsd.errors import BadInput
from irsd.files.common.tables import parse_number
from irsd.files.common.text import read_lines
from irsd.files.power_logs.choices import Choices
from irsd.files.power_logs.log import Reading
from irsd.files.power_logs.power_log import advised
from irsd.files.power_logs.sweep_log import TRACE_COLUMNS, read_runs, traces_path
from irsd.files.power_logs.table_log import MAX_LOG_BYTES, Table, cell_value, read_table
from irsd.model.values import quoted

# The most points in one plot.
MAX_POINTS = 2_000_000
# The most patterns that a refusal lists by name.
MAX_LISTED_NAMES = 8
# The values of --x that mean the traces beside a sweep's log, unless the log has such a column.
TRACE_AXES = ("frequency_hz", "point")
# A cell that is empty, is no number, or holds a spreadsheet's error such as #REF!.
_NO_VALUE = re.compile(r"|nan|n/a|[+-]?inf|#N/A|#.*[!?]", re.IGNORECASE)


class Curves(NamedTuple):
    """What is to be drawn of a log."""

    x_name: str
    points: dict[str, list[tuple[object, float]]]  # (x, level), by each curve's label
    are_gains: bool  # whether levels are a trace's gain in dB, and not dBm
    skipped: int  # rows that could not be read
    against: str | None = None  # the pattern that the levels are gains over


class _Row(NamedTuple):
    """A row of the log."""

    time_s: object  # its first cell, by which its traces are found
    pattern: str  # its name, or its hex words
    setting: str  # the other columns that change, as in "distance_m = 2"
    x: object
    levels: list[float]  # dBm for each device


# A row, a device's number from 1, x and the level. There may be millions, so it is a plain tuple.
_Point: TypeAlias = tuple[_Row, int, object, float]


def read_curves(
    path: Path,
    x: str,
    where: Sequence[str],
    against: str | None = None,
    choices: Choices = Choices(),  # noqa: B008
    reading: Reading = Reading(),  # noqa: B008
) -> Curves:
    """Return the curves of the rows that `where` chooses.

    `x` is a column, or "pattern", or "frequency_hz" or "point" for the traces beside a sweep's
    log. With `against`, the levels are gains over that pattern.
    """
    return advised(path, replace(choices, where=where), partial(_read, path, x, against, reading))


def _read(path: Path, x: str, against: str | None, reading: Reading, choices: Choices) -> Curves:
    table = read_table(path, reading, choices, keeps_cells=True)
    is_column = x in table.columns.names
    of_traces = x in TRACE_AXES and not is_column and traces_path(path).exists()
    by_pattern = x == "pattern" and not is_column
    x_column = None if of_traces or by_pattern else table.columns.find("--x", x)

    rows, skipped = _chosen_rows(path, table, x_column, against)
    if not rows:
        chosen_by = " that --where chooses" if choices.where else ""
        raise BadInput(f"no row{chosen_by} has a pattern, a power and a value for --x {x}")

    all_points = _trace_points(traces_path(path), rows, x) if of_traces else _power_points(rows)
    points = list(islice(all_points, MAX_POINTS + 1))
    if len(points) > MAX_POINTS:
        raise BadInput(f"{path} has over {MAX_POINTS} points: choose some with --where")
    drawn = points if against is None else _gains_over(points, against, by_pattern)

    device_count = len(rows[0].levels)
    chosen_device = table.chosen.get("device")
    curves = _by_curve(drawn, chosen_device, device_count, by_pattern)
    if not curves and chosen_device is not None:
        raise BadInput(f"{path} has nothing of that device. They are numbered 1 to {device_count}")
    if not curves:
        raise BadInput(f"{traces_path(path)} has no trace with those rows' time_s. Was it rounded?")
    x_name = x if x_column is None else table.columns.label(x_column)
    return Curves(x_name, curves, of_traces, skipped, against)


def _chosen_rows(
    path: Path, table: Table, x_column: int | None, against: str | None
) -> tuple[list[_Row], int]:
    """Return the rows to draw, and how many could not be read or have no x."""
    readable, skipped = table.rows(_pattern_names(path))
    wanted_pattern = table.chosen.get("pattern")
    kept = []
    for pattern, cells, levels in readable:
        if x_column is not None and _NO_VALUE.fullmatch(str(cell_value(cells, x_column))):
            skipped += 1
        elif wanted_pattern is None or pattern in (wanted_pattern, against):
            kept.append((pattern, cells, levels))

    changing_columns = []
    for column in table.conditions:
        if column != x_column and len({cell_value(cells, column) for _, cells, _ in kept}) > 1:
            changing_columns.append(column)

    rows = []
    for pattern, cells, levels in kept:
        setting = ", ".join(
            f"{table.columns.label(column)} = {cells[column]}"
            for column in changing_columns
            if column < len(cells)
        )
        x = None if x_column is None else cell_value(cells, x_column)
        rows.append(_Row(cell_value(cells, 0), pattern, setting, x, levels.tolist()))
    return rows, skipped


def _pattern_names(path: Path) -> dict[str, str]:
    """Return the names that the sweeps into a log gave to patterns, by their hex words."""
    names = {}
    for run in read_runs(path):
        for words, name in run["names"].items():
            names[words] = str(name)
    return names


def _power_points(rows: list[_Row]) -> Iterator[_Point]:
    for row in rows:
        for device, power_dbm in enumerate(row.levels, 1):
            yield row, device, row.x, power_dbm


def _trace_points(path: Path, rows: list[_Row], x: str) -> Iterator[_Point]:
    """Yield the points of those rows' traces, for antenna 1."""
    time_counts = Counter(row.time_s for row in rows)
    rows_by_time = {row.time_s: row for row in rows if time_counts[row.time_s] == 1}
    whole_lines = (line for line in read_lines(path, MAX_LOG_BYTES) if line.endswith("\n"))
    reader = csv.reader(whole_lines)
    if next(reader, None) != TRACE_COLUMNS:
        raise BadInput(f"{path} is not as a sweep wrote it")
    for cells in reader:
        values = dict(zip(TRACE_COLUMNS, map(parse_number, cells), strict=False))
        row = rows_by_time.get(values.get("time_s"))
        if row is None or values.get("antenna") != 1:
            continue
        gain_db = values.get("gain_db")
        if values.get(x) is None or gain_db is None:
            raise BadInput(f"{path} has a trace with no {x}: use --x point")
        yield row, int(values["device"] or 1), values[x], gain_db


def _gains_over(points: list[_Point], reference: str, keeps_reference: bool) -> Iterator[_Point]:
    """Yield each level minus the reference pattern's mean at the same setting, device and x."""
    reference_levels = defaultdict[object, list[float]](list)
    for row, device, x, level in points:
        if row.pattern == reference:
            reference_levels[row.setting, device, x].append(level)
    patterns = list(dict.fromkeys(row.pattern for row, *_ in points))
    if not reference_levels or patterns == [reference]:
        names = ", ".join(map(quoted, patterns[:MAX_LISTED_NAMES]))
        raise BadInput(f"--against needs one of several patterns. The log has {names}")

    for row, device, x, level in points:
        levels = reference_levels.get((row.setting, device, x))
        if levels and (keeps_reference or row.pattern != reference):
            yield row, device, x, level - sum(levels) / len(levels)


def _by_curve(
    points: Iterable[_Point], chosen_device: str | None, device_count: int, by_pattern: bool
) -> dict[str, list[tuple[object, float]]]:
    """Sort points by their curves' labels. With `by_pattern`, the pattern is x and no label."""
    curves = defaultdict(list)
    for row, device, x, level in points:
        if chosen_device is not None and chosen_device != str(device):
            continue
        label_parts = [row.setting] if by_pattern else [row.pattern, row.setting]
        if device_count > 1:
            label_parts.append(f"device {device}")
        label = ", ".join(filter(None, label_parts))
        curves[label].append((row.pattern if by_pattern else x, level))
    return curves
