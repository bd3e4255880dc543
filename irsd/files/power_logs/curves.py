"""A log as curves: power against one column, for each pattern, device and other setting."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.tables import parse_number, split_rows
from irsd.files.common.text import read_lines
from irsd.files.power_logs.columns import Columns, split_unit
from irsd.files.power_logs.log import Reading, in_dbm
from irsd.files.power_logs.sweep_log import TRACE_COLUMNS, read_runs, traces_path
from irsd.files.power_logs.table_log import MAX_LOG_BYTES, cell_value, open_table, where_filter
from irsd.model.values import quoted

MAX_POINTS = 2_000_000
CURVE_KEYS = ("device", "pattern")  # for --where, as the legend has them
TRACE_AXES = ("frequency_hz", "point")
_NO_VALUE = re.compile(r"|nan|n/a|[+-]?inf|#N/A|#.*[!?]", re.IGNORECASE)


class Curves(NamedTuple):
    """`points` has (x, level) by each curve's label. Levels are dBm, or a trace's gain in dB."""

    x_name: str
    points: dict[str, list[tuple[object, float]]]
    are_gains: bool
    skipped: int


class _Row(NamedTuple):
    time_s: object
    label: str
    x: object
    levels: list[float]


def read_curves(path: Path, x: str, where: Sequence[str]) -> Curves:
    """`x` is a column, or frequency_hz or point for the traces beside a sweep's log."""
    try:
        columns, lines, delimiter = open_table(path)
        of_traces = x in TRACE_AXES and x not in columns.names and traces_path(path).exists()
        at = None if of_traces else columns.find("--x", x)
        chosen = {
            n: v
            for n, _, v in (flag.partition("=") for flag in where)
            if n in CURVE_KEYS and n not in columns.names
        }
        where = [flag for flag in where if flag.partition("=")[0] not in chosen]
        listed = _rows(path, columns, lines, delimiter, at, where, chosen.get("pattern"))
    except BadInput as error:
        raise BadInput(str(error) if str(path) in str(error) else f"{path}: {error}") from error
    rows = [row for row in listed if row.levels]
    if not rows:
        raise BadInput(f"{path}: no row is left" + " by --where" * bool(where))
    devices, points = len(rows[0].levels), defaultdict(list)
    found = (
        _trace_points(traces_path(path), _by_time(rows), x)
        if at is None
        else ((r, k, r.x, dbm) for r in rows for k, dbm in enumerate(r.levels, 1))
    )
    for count, (row, device, own_x, level) in enumerate(found):
        if count == MAX_POINTS:
            raise BadInput(f"{path} has over {MAX_POINTS} points: choose some with --where")
        if chosen.get("device", str(device)) == str(device):
            points[row.label + f", device {device}" * (devices > 1)].append((own_x, level))
    if not points and "device" in chosen:
        raise BadInput(f"{path} has nothing of that device. They are numbered 1 to {devices}")
    if not points:
        raise BadInput(f"{traces_path(path)} has no trace with those rows' time_s. Was it rounded?")
    return Curves(
        x if at is None else columns.label(at), points, of_traces, len(listed) - len(rows)
    )


def _rows(
    path: Path,
    columns: Columns,
    lines: Iterator[str],
    delimiter: str,
    at: int | None,
    where: Sequence[str],
    pattern: str | None,
) -> list[_Row]:
    """A row with no levels could not be read."""
    patterns = columns.patterns((), 1, Reading())
    powers, filters = columns.powers((), patterns), dict(where_filter(columns, f) for f in where)
    others = columns.conditions([*patterns, *powers, *filters, *([] if at is None else [at])])
    names = {words: str(name) for run in read_runs(path) for words, name in run["names"].items()}
    numbers, kept = dict[str, int](), []
    for line, cells in split_rows(lines, delimiter):
        if line >= columns.first_line and cells != columns.header:
            is_whole = (
                len(cells) > max(*patterns, *powers, at or 0)
                and all(cells[index] for index in patterns)  # a row of totals has none
                and (at is None or not _NO_VALUE.fullmatch(cells[at]))
            )
            words = " ".join(cells[index] for index in patterns) if is_whole else ""
            number = numbers.setdefault(words, len(numbers) + 1) if is_whole else 0
            if all(cell_value(cells, index) == wanted for index, wanted in filters.items()):
                name = names.get(words) or (words if len(words) <= 12 else f"pattern {number}")
                kept += [(name, cells if is_whole else [])] * (pattern in (None, name))
    others = [i for i in others if len({cell_value(c, i) for *_, c in kept if c}) > 1]
    values = np.array(
        [[split_unit(cells[i])[0] if cells else None for i in powers] for *_, cells in kept], float
    ).reshape(-1, len(powers))
    is_read = ~np.isnan(values).any(axis=1)
    for index, column in zip(powers, values.T, strict=True):
        what = f"column {quoted(columns.label(index))}"
        column[is_read] = in_dbm(column[is_read], columns.unit(index) or "dbm", what)
    return [
        _Row(
            cell_value(cells, 0),
            ", ".join(
                [name, *(f"{columns.label(i)} = {cells[i]}" for i in others if i < len(cells))]
            ),
            None if at is None else cell_value(cells, at),
            levels.tolist() if np.isfinite(levels).all() else [],
        )
        for (name, cells), levels in zip(kept, values, strict=True)
    ]


def _by_time(rows: Sequence[_Row]) -> dict[object, _Row]:
    counts = Counter(row.time_s for row in rows)
    return {row.time_s: row for row in rows if counts[row.time_s] == 1}


def _trace_points(
    path: Path, rows: dict[object, _Row], x: str
) -> Iterator[tuple[_Row, int, object, float]]:
    """Of antenna 1."""
    lines = csv.reader(line for line in read_lines(path, MAX_LOG_BYTES) if line.endswith("\n"))
    if next(lines, None) != TRACE_COLUMNS:
        raise BadInput(f"{path} is not as a sweep wrote it")
    for cells in lines:
        own = dict(zip(TRACE_COLUMNS, map(parse_number, cells), strict=False))
        if (row := rows.get(own.get("time_s"))) and own.get("antenna") == 1:
            if own.get(x) is None or (gain_db := own.get("gain_db")) is None:
                raise BadInput(f"{path} has a trace with no {x}: use --x point")
            yield row, int(own["device"] or 1), own[x], gain_db
