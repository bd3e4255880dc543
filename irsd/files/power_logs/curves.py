"""A log as curves: power against one column, for each pattern, device and other setting."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeAlias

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
    against: str | None = None  # the pattern that levels are gains over


class _Row(NamedTuple):
    time_s: object
    name: str
    setting: str
    x: object
    levels: list[float]


_Point: TypeAlias = tuple[_Row, int, object, float]  # with its device, x and level


def read_curves(path: Path, x: str, where: Sequence[str], against: str | None = None) -> Curves:
    """`x` is a column, pattern, or frequency_hz or point for the traces beside a sweep's log."""
    try:
        columns, lines, delimiter = open_table(path)
        of_traces = x in TRACE_AXES and x not in columns.names and traces_path(path).exists()
        by_name = x == "pattern" and x not in columns.names
        at = None if of_traces or by_name else columns.find("--x", x)
        chosen = {
            n: v
            for n, _, v in (flag.partition("=") for flag in where)
            if n in CURVE_KEYS and n not in columns.names
        }
        where = [flag for flag in where if flag.partition("=")[0] not in chosen]
        listed = _rows(
            path, columns, lines, delimiter, at, where, None if against else chosen.get("pattern")
        )
    except BadInput as error:
        raise BadInput(str(error) if str(path) in str(error) else f"{path}: {error}") from error
    rows = [row for row in listed if row.levels]
    if not rows:
        raise BadInput(f"{path}: no row is left" + " by --where" * bool(where))
    devices, points = len(rows[0].levels), defaultdict(list)
    found: Iterable[_Point] = (
        _trace_points(traces_path(path), _by_time(rows), x)
        if of_traces
        else ((r, k, r.x, dbm) for r in rows for k, dbm in enumerate(r.levels, 1))
    )
    if against is not None:
        found = _over(list(islice(found, MAX_POINTS + 1)), against, chosen.get("pattern"), by_name)
    for count, (row, device, own_x, level) in enumerate(found):
        if count == MAX_POINTS:
            raise BadInput(f"{path} has over {MAX_POINTS} points: choose some with --where")
        if chosen.get("device", str(device)) == str(device):
            parts = (row.name * (not by_name), row.setting, f"device {device}" * (devices > 1))
            points[", ".join(filter(None, parts))].append((row.name if by_name else own_x, level))
    if not points and "device" in chosen:
        raise BadInput(f"{path} has nothing of that device. They are numbered 1 to {devices}")
    if not points:
        raise BadInput(f"{traces_path(path)} has no trace with those rows' time_s. Was it rounded?")
    return Curves(
        x if at is None else columns.label(at), points, of_traces, len(listed) - len(rows), against
    )


def _over(found: list[_Point], against: str, only: str | None, keeps_it: bool) -> Iterator[_Point]:
    """Yield each level less the mean of that pattern's, for the same device, setting and x."""
    bases = defaultdict[object, list[float]](list)
    for row, device, x, level in found:
        bases[row.setting, device, x] += [level] * (row.name == against)
    if not any(bases.values()) or {row.name for row, *_ in found} == {against}:
        names = ", ".join(map(quoted, list(dict.fromkeys(row.name for row, *_ in found))[:8]))
        raise BadInput(f"--against needs one of several patterns. The log has {names}")
    for row, device, x, level in found:
        is_shown = only in (None, row.name) and (keeps_it or row.name != against)
        if is_shown and (base := bases[row.setting, device, x]):
            yield row, device, x, level - sum(base) / len(base)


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
            name,
            ", ".join(f"{columns.label(i)} = {cells[i]}" for i in others if i < len(cells)),
            None if at is None else cell_value(cells, at),
            levels.tolist() if np.isfinite(levels).all() else [],
        )
        for (name, cells), levels in zip(kept, values, strict=True)
    ]


def _by_time(rows: Sequence[_Row]) -> dict[object, _Row]:
    counts = Counter(row.time_s for row in rows)
    return {row.time_s: row for row in rows if counts[row.time_s] == 1}


def _trace_points(path: Path, rows: dict[object, _Row], x: str) -> Iterator[_Point]:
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
