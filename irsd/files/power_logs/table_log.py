"""Reads a log that is a table of text, with a pattern and a power in each row.

The first rows show which column is what. All rows then stream through a `Table`, which keeps a
few numbers for each. Only at the end are the patterns decoded, since their form shows in all.
"""

import itertools
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.tables import Row, find_delimiter, split_rows
from irsd.files.common.text import count_lines, read_lines, refuse_lost_letters
from irsd.files.power_logs import roles
from irsd.files.power_logs.cells import cell_value as cell_value
from irsd.files.power_logs.cells import (
    holds_number,
    is_data,
    is_name_and_number,
    parse_frequency,
    parse_trace,
    split_unit,
)
from irsd.files.power_logs.choices import Choices
from irsd.files.power_logs.columns import Columns
from irsd.files.power_logs.log import MAX_LEVEL_DB, PowerLog, Reading, pool_repeats
from irsd.files.power_logs.pattern_column import NAMES, Decoded, Words, decode_patterns, look_up
from irsd.files.power_logs.scenes import ColumnValues, choose_frequency, refuse_mixed_scenes
from irsd.files.power_logs.units import in_dbm, trace_level
from irsd.model.values import Bools, Floats, Ints, quoted
from irsd.wire.header import Json

MAX_LOG_BYTES = 2**30
MAX_ROWS = 4_000_000
TOO_LONG = f"it has more than {MAX_ROWS} rows, which is the limit"
# The columns are told from the start of the file, up to whichever of these comes first.
SAMPLE_LINES = 1500
SAMPLE_CHARACTERS = 2**20
DELIMITER_LINES = 300  # of that sample, on which each delimiter is tried
PROGRESS_EVERY_ROWS = 100_000
# From this scatter between repeats, a column with no name is taken to change the scene.
MIXED_SCATTER_DB = 0.7
MIXED_SCATTER_OF_COUNTER_DB = 2.5  # the same for one that counts up, as a repeat's number does
CURVE_KEYS = {"device", "pattern"}  # for a plot's --where, as its legend has them
MAX_WORD_AS_LABEL = 12  # characters. A plot calls a longer pattern by its number


def read_table(
    path: Path,
    reading: Reading,
    choices: Choices,
    progress: Callable[[str], None] = lambda _: None,
    keeps_cells: bool = False,
) -> "Table":
    """Read every row. A fit then calls `pooled`. A plot sets `keeps_cells`, and calls `rows`."""
    if choices.sent is not None:
        raise BadInput("--sent names an array, and this is a table")
    lines = read_lines(path, MAX_LOG_BYTES)
    sample = _take_sample(lines)
    for is_data_row in (is_data, is_name_and_number):  # the stricter test, if most rows pass it
        delimiter = find_delimiter(sample[:DELIMITER_LINES], is_data_row)
        rows = list(split_rows(sample, delimiter))
        passing = sum(is_data_row(row.cells) for row in rows)
        with_number = sum(is_name_and_number(row.cells) for row in rows)
        if 0 < with_number < 2 * passing:
            break
    if not choices.where and count_lines(path) > MAX_ROWS + SAMPLE_LINES:
        raise BadInput(TOO_LONG)

    table = Table(Columns(rows, is_data_row), choices, reading, keeps_cells)
    all_lines = table.noting_line_ends(itertools.chain(sample, lines))
    for count, row in enumerate(split_rows(all_lines, delimiter), 1):
        table.take(row)
        if count % PROGRESS_EVERY_ROWS == 0:
            progress(f"{count} rows read")
    return table


def _take_sample(lines: Iterator[str]) -> list[str]:
    sample = []
    characters = 0
    for line in itertools.islice(lines, SAMPLE_LINES):
        sample.append(line)
        characters += len(line)
        if characters >= SAMPLE_CHARACTERS:
            break
    return sample


def _parse_where(columns: Columns, flag: str) -> tuple[int, object]:
    """Return the column of a --where, and its value as `cell_value` gives it."""
    name, equals, value = flag.partition("=")
    if name not in columns.names:  # the name itself may have an =
        name, equals, value = flag.rpartition("=")
    if not equals:
        raise BadInput(f"--where {quoted(flag)} is not COLUMN=VALUE")
    return columns.find("--where", name), cell_value([value], 0)


class PlotRow(NamedTuple):
    """One row of a log, as a plot needs it."""

    pattern: str  # its name
    cells: list[str]
    power_dbm: Floats  # [K]


class _Skipped:
    """Counts the rows that could not be read, by the reason."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._first_lines: dict[str, int] = {}

    def add(self, reason: str, line: int, count: int = 1) -> None:
        self.counts[reason] += count
        self._first_lines.setdefault(reason, line)

    def as_text(self) -> str:
        return "".join(
            f"; {count} {reason}, from line {self._first_lines[reason]}"
            for reason, count in self.counts.items()
        )

    def as_json(self) -> Json:
        return {
            reason: {"rows": count, "first_line": self._first_lines[reason]}
            for reason, count in self.counts.items()
        }


class Table:
    """Takes a log's rows one at a time, and keeps the text of each distinct pattern only once."""

    def __init__(
        self, columns: Columns, choices: Choices, reading: Reading, keeps_cells: bool
    ) -> None:
        self.columns = columns
        self._choices = choices
        self._reading = reading

        # Which column is what.
        self._pattern_columns = roles.pattern_columns(columns, choices.patterns, reading)
        self._power_columns = roles.power_columns(columns, choices.powers, self._pattern_columns)
        used = [*self._pattern_columns, *self._power_columns]
        self._last_used_column = max(used)
        self._units = [choices.unit or columns.unit(index) for index in self._power_columns]
        self._frequency_column = roles.frequency_column(columns, used)
        if choices.frequency_hz is not None and self._frequency_column is None:
            raise BadInput("--frequency-hz finds no column of frequencies: --where takes any")

        self.chosen: dict[str, str] = {}  # a plot's --where, by one of CURVE_KEYS
        self._filters: dict[int, object] = {}  # any other --where, by its column
        for flag in choices.where:
            key, _, value = flag.partition("=")
            if keeps_cells and key in CURVE_KEYS and key not in columns.names:
                self.chosen[key] = value
            else:
                index, wanted = _parse_where(columns, flag)
                self._filters[index] = wanted
        self.conditions = roles.condition_columns(columns, [*used, *self._filters])

        # What is kept of each good row.
        self._word_numbers: dict[Words, int] = {}  # for each distinct pattern, as it is written
        self._word_number_of_row = array("i")
        self._line_of_row = array("i")
        self._levels = array("d")  # [rows · K], in their columns' units
        self._cells_of_row: list[list[str]] | None = [] if keeps_cells else None
        watched = [self._frequency_column, *self.conditions]
        self._watched = {index: ColumnValues() for index in watched if index is not None}

        self._skipped = _Skipped()
        self._filtered_out = 0
        self._traces = 0
        self._has_zero = False  # in a pattern column, so that a codebook is counted from 0
        self._line_ended = True

    def noting_line_ends(self, lines: Iterable[str]) -> Iterator[str]:
        """Pass the lines on. One with no end is the last, and may have been cut short."""
        for line in lines:
            self._line_ended = line.endswith("\n")
            yield line

    def take(self, row: Row) -> None:
        """Keep a row, or count it as skipped or as filtered out."""
        line, cells = row
        is_comment = cells[0].startswith(("#", "%", "//")) and cells[0][:3].lower() != "#0x"
        if line < self.columns.first_line or is_comment or cells == self.columns.header:
            return
        # Whether numbers start at 0 must not depend on which rows are kept.
        for index in self._pattern_columns:
            if index < len(cells) and cells[index] in ("0", "0.0", "00"):
                self._has_zero = True
        damage = self._damage(cells)
        if damage is not None:
            self._skipped.add(damage, line)
            return
        power_cells = (cells[index] for index in self._power_columns)
        levels = list(map(self._level, power_cells, self._units))
        if None in levels:
            self._skipped.add("with no power", line)
            return

        words = tuple(cells[index] for index in self._pattern_columns)
        if self._cells_of_row is not None:  # a pattern's number must not depend on --where
            self._word_numbers.setdefault(words, len(self._word_numbers))
        for index, wanted in self._filters.items():
            value = cell_value(cells, index)
            if value != wanted:
                if isinstance(value, str):
                    refuse_lost_letters(value)
                self._filtered_out += 1
                return
        self._keep(row, words, levels)

    def _damage(self, cells: list[str]) -> str | None:
        """Return how a row's length shows it to be damaged, if it does."""
        width = len(self.columns.names)
        last = len(cells) - 1
        if last < self._last_used_column:
            return "cut short or empty"
        ends_early = not self._line_ended or len(cells) < width
        ends_in_used_cell = last == self._last_used_column
        if ends_early and ends_in_used_cell and len(cells[last]) < self.columns.shortest[last]:
            return "cut short or empty"
        if len(cells) > width and any(map(holds_number, cells[width:])):
            return "with too many cells"
        return None

    def _level(self, cell: str, unit: str | None) -> float | None:
        """Return a cell's number, or for a trace the level of its mean power."""
        trace = parse_trace(cell)
        if trace is None:
            return split_unit(cell)[0]
        self._traces += 1
        return trace_level(trace, unit)

    def _keep(self, row: Row, words: Words, levels: list[float | None]) -> None:
        line, cells = row
        if len(self._line_of_row) == MAX_ROWS:
            raise BadInput(TOO_LONG)
        if self._cells_of_row is not None:
            self._cells_of_row.append(cells)
        word_number = self._word_numbers.setdefault(words, len(self._word_numbers))
        self._word_number_of_row.append(word_number)
        self._line_of_row.append(line)
        self._levels.extend(level or 0.0 for level in levels)
        for index, values in self._watched.items():
            if index == self._frequency_column and index < len(cells):
                values.add(parse_frequency(cells[index]))
            else:
                values.add(cell_value(cells, index))

    def rows(self, names: Mapping[str, str]) -> tuple[list[PlotRow], int]:
        """Return the rows for a plot, and how many were skipped. `names` is by hex words."""
        labels = self._pattern_labels(names)
        has_pattern = np.array([all(words) for words in self._word_numbers])  # totals have none
        kept = has_pattern[self._require_rows()]
        power_dbm = self._power_dbm(kept)
        kept &= np.isfinite(power_dbm).all(axis=1)
        skipped = self._skipped.counts.total() + int((~kept).sum())
        if self._choices.frequency_hz is not None:
            _, kept = self._at_one_frequency(kept)
        label_of_row = [labels[number] for number in self._word_number_of_row]
        rows = map(PlotRow, label_of_row, self._cells_of_row or (), power_dbm)
        return list(itertools.compress(rows, kept)), skipped

    def _pattern_labels(self, names: Mapping[str, str]) -> list[str]:
        """Return what a legend calls each distinct pattern."""
        texts = list(map(" ".join, self._word_numbers))
        refuse_lost_letters("".join(texts))
        reading = self._reading
        if reading.codebook is not None:
            name_by_states = dict(zip(reading.codebook, reading.names, strict=True))
            found = look_up(list(self._word_numbers), reading, self._has_zero).states
            pairs = zip(texts, found, strict=True)
            names = {text: name_by_states.get(states or b"", "") for text, states in pairs}
        labels = []
        for number, text in enumerate(texts, 1):
            unnamed = text if len(text) <= MAX_WORD_AS_LABEL else f"pattern {number}"
            labels.append(names.get(text) or unnamed)
        return labels

    def pooled(self) -> PowerLog:
        """Return each distinct pattern with its mean power. This uses the table up."""
        word_number_of_row = self._require_rows()
        form, decoded = self._decode()
        # Words that are written differently may be one pattern. A damaged one gets -1.
        numbers: dict[bytes, int] = {}
        of_word = [numbers.setdefault(states, len(numbers)) if states else -1 for states in decoded]
        pattern_of_row = np.array(of_word)[word_number_of_row]

        has_pattern = pattern_of_row >= 0
        self._skip_rows("with no pattern", ~has_pattern)
        power_dbm = self._power_dbm(has_pattern)
        has_power = (np.abs(power_dbm) <= MAX_LEVEL_DB).all(axis=1)
        self._skip_rows("with no power", has_pattern & ~has_power)
        kept = has_pattern & has_power
        if kept.sum() < self._skipped.counts.total():
            raise BadInput(f"most rows cannot be read{self._skipped.as_text()}")
        frequency_hz, kept = self._at_one_frequency(kept)

        used, pattern_of_kept = np.unique(pattern_of_row[kept], return_inverse=True)
        mean_dbm, scatter_db = pool_repeats(pattern_of_kept, power_dbm[kept])
        for index, values in self._watched.items():
            if self._may_change_scene(index, scatter_db or 0.0):
                refuse_mixed_scenes(self.columns.label(index), values, pattern_of_row, kept)

        distinct = list(numbers)
        patterns = [distinct[number] for number in used]
        taken = self._report(int(kept.sum()), len(patterns), form, frequency_hz, scatter_db)
        if form == NAMES:
            no_states = np.empty((len(patterns), 0), np.uint8)
            return PowerLog(no_states, mean_dbm, taken, [name.decode() for name in patterns])
        states = np.frombuffer(b"".join(patterns), np.uint8).reshape(len(patterns), -1)
        return PowerLog(states, mean_dbm, taken, [])

    def _report(
        self,
        rows: int,
        patterns: int,
        form: str,
        frequency_hz: float | None,
        scatter_db: float | None,
    ) -> Json:
        """Return what tells the user how the log was read."""
        label = self.columns.label
        used = {*self._pattern_columns, *self._power_columns}
        return {
            "rows": rows,
            "patterns": patterns,
            "pattern_columns": list(map(label, self._pattern_columns)),
            "pattern_format": form,
            "power_columns": list(map(label, self._power_columns)),
            "units": [unit or "dbm" for unit in self._units],
            "other_columns": [label(index) for index in self.columns.indices if index not in used],
            "frequency": frequency_hz,
            "rows_skipped": self._skipped.counts.total(),
            "skipped": self._skipped.as_json(),
            "rows_filtered_out": self._filtered_out,
            "scatter_db": scatter_db,
            "traces": self._traces,
        }

    def _require_rows(self) -> Ints:
        """Return the number of each row's words, or refuse a table that has kept no row."""
        if not self._word_number_of_row:
            cause = " by --where" if self._filtered_out else ""
            raise BadInput(f"no row is left{cause}{self._skipped.as_text()}")
        for values in self._watched.values():  # two places must not pass for one
            refuse_lost_letters("".join(text for text in values.numbers if isinstance(text, str)))
        return np.asarray(self._word_number_of_row)

    def _skip_rows(self, reason: str, rows: Bools) -> None:
        if rows.any():
            self._skipped.add(reason, self._line_of_row[int(rows.argmax())], int(rows.sum()))

    def _decode(self) -> Decoded:
        words = list(self._word_numbers)
        self._word_numbers.clear()  # to free the memory of a large log
        if self._reading.codebook is not None:
            return look_up(words, self._reading, self._has_zero)
        says_hex = self.columns.says_hex(self._pattern_columns[0])
        return decode_patterns(words, self._reading, self._choices.form, says_hex)

    def _power_dbm(self, valid: Bools) -> Floats:
        """Return the levels [rows, K], with those of the `valid` rows turned into dBm in place."""
        levels = np.reshape(self._levels, (len(valid), -1))
        for index, unit, column in zip(self._power_columns, self._units, levels.T, strict=True):
            what = f"column {quoted(self.columns.label(index))}"
            column[valid] = in_dbm(column[valid], unit, what)
        return levels

    def _at_one_frequency(self, kept: Bools) -> tuple[float | None, Bools]:
        """Return the frequency in Hz if the log states one, and which kept rows are at it."""
        if self._frequency_column is None:
            return None, kept
        frequencies = self._watched.pop(self._frequency_column)
        frequency_hz, at_it = choose_frequency(frequencies, kept, self._choices.frequency_hz)
        self._filtered_out += int(kept.sum() - at_it.sum())
        return frequency_hz, at_it

    def _may_change_scene(self, index: int, scatter_db: float) -> bool:
        """Tell whether to suspect a column. One with no name is cleared if repeats agree."""
        if self.columns.names[index]:
            return True
        values = self._watched[index].numbers
        is_counter = set(values) <= set(range(len(values) + 1))
        if is_counter:
            return scatter_db >= MIXED_SCATTER_OF_COUNTER_DB
        # If --where had to choose by one unnamed column, the next is likely a setting too.
        if not all(self.columns.names[filtered] for filtered in self._filters):
            return True
        return scatter_db >= MIXED_SCATTER_DB
