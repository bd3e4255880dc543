"""A log as curves: power against one column, for each pattern, device and other setting."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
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
from irsd.files.power_logs.table_log import MAX_LOG_BYTES, cell_value, read_table
from irsd.model.values import quoted

MAX_POINTS = 2_000_000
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


def read_curves(
    path: Path,
    x: str,
    where: Sequence[str],
    against: str | None = None,
    choices: Choices = Choices(),  # noqa: B008
    reading: Reading = Reading(),  # noqa: B008
) -> Curves:
    """`x` is a column, pattern, or frequency_hz or point for the traces beside a sweep's log."""
    return advised(path, replace(choices, where=where), partial(_read, path, x, against, reading))


def _read(path: Path, x: str, against: str | None, reading: Reading, choices: Choices) -> Curves:
    table = read_table(path, reading, choices, keeps_cells=True)
    columns, chosen = table.columns, table.chosen
    of_traces = x in TRACE_AXES and x not in columns.names and traces_path(path).exists()
    by_name = x == "pattern" and x not in columns.names
    at = None if of_traces or by_name else columns.find("--x", x)
    names = {words: str(name) for run in read_runs(path) for words, name in run["names"].items()}
    listed, skipped = table.rows(names)
    valued = [
        row for row in listed if at is None or not _NO_VALUE.fullmatch(str(cell_value(row[1], at)))
    ]
    wanted = (against, chosen["pattern"]) if "pattern" in chosen else None
    kept = [row for row in valued if wanted is None or row[0] in wanted]
    others = [
        i for i in table.conditions if i != at and len({cell_value(c, i) for _, c, _ in kept}) > 1
    ]
    rows = [
        _Row(
            cell_value(cells, 0),
            name,
            ", ".join(f"{columns.label(i)} = {cells[i]}" for i in others if i < len(cells)),
            None if at is None else cell_value(cells, at),
            levels.tolist(),
        )
        for name, cells, levels in kept
    ]
    if not rows:
        chosen_by = " that --where chooses" * bool(choices.where)
        raise BadInput(f"no row{chosen_by} has a pattern, a power and a value for --x {x}")
    every = ((r, k, r.x, dbm) for r in rows for k, dbm in enumerate(r.levels, 1))
    found = list(
        islice(_trace_points(traces_path(path), rows, x) if of_traces else every, MAX_POINTS + 1)
    )
    if len(found) > MAX_POINTS:
        raise BadInput(f"{path} has over {MAX_POINTS} points: choose some with --where")
    devices, points = len(rows[0].levels), defaultdict(list)
    for row, device, own_x, level in found if against is None else _over(found, against, by_name):
        if chosen.get("device", str(device)) == str(device):
            parts = (row.name * (not by_name), row.setting, f"device {device}" * (devices > 1))
            points[", ".join(filter(None, parts))].append((row.name if by_name else own_x, level))
    if not points and "device" in chosen:
        raise BadInput(f"{path} has nothing of that device. They are numbered 1 to {devices}")
    if not points:
        raise BadInput(f"{traces_path(path)} has no trace with those rows' time_s. Was it rounded?")
    skipped += len(listed) - len(valued)
    return Curves(x if at is None else columns.label(at), points, of_traces, skipped, against)


def _over(found: list[_Point], against: str, keeps_it: bool) -> Iterator[_Point]:
    """Yield each level less the mean of that pattern's, for the same device, setting and x."""
    bases = defaultdict[object, list[float]](list)
    for row, device, x, level in found:
        bases[row.setting, device, x] += [level] * (row.name == against)
    if not any(bases.values()) or {row.name for row, *_ in found} == {against}:
        names = ", ".join(map(quoted, list(dict.fromkeys(row.name for row, *_ in found))[:8]))
        raise BadInput(f"--against needs one of several patterns. The log has {names}")
    for row, device, x, level in found:
        if (keeps_it or row.name != against) and (base := bases[row.setting, device, x]):
            yield row, device, x, level - sum(base) / len(base)


def _trace_points(path: Path, listed: list[_Row], x: str) -> Iterator[_Point]:
    """Of antenna 1."""
    counts = Counter(row.time_s for row in listed)
    rows = {row.time_s: row for row in listed if counts[row.time_s] == 1}
    lines = csv.reader(line for line in read_lines(path, MAX_LOG_BYTES) if line.endswith("\n"))
    if next(lines, None) != TRACE_COLUMNS:
        raise BadInput(f"{path} is not as a sweep wrote it")
    for cells in lines:
        own = dict(zip(TRACE_COLUMNS, map(parse_number, cells), strict=False))
        if (row := rows.get(own.get("time_s"))) and own.get("antenna") == 1:
            if own.get(x) is None or (gain_db := own.get("gain_db")) is None:
                raise BadInput(f"{path} has a trace with no {x}: use --x point")
            yield row, int(own["device"] or 1), own[x], gain_db
