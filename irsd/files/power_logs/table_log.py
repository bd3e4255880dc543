"""A log as a table of text, with a pattern and a power in each row."""

import itertools
import math
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from irsd.errors import BadInput
from irsd.files.common.tables import Row, find_delimiter, parse_number, split_rows
from irsd.files.common.text import count_lines, read_lines
from irsd.files.power_logs.choices import Choices, Undecided
from irsd.files.power_logs.columns import (
    Columns,
    is_data,
    is_named,
    parse_frequency,
    parse_trace,
    split_unit,
)
from irsd.files.power_logs.log import PowerLog, Reading, in_dbm, pooled
from irsd.files.power_logs.pattern_column import NAMES, Decoded, decode_words, look_up
from irsd.model.values import Floats, Ints, quoted

MAX_LOG_BYTES = 2**30
MAX_ROWS = 4_000_000
TOO_LONG = f"it has more than {MAX_ROWS} rows, which is the limit"
SAMPLE_LINES, SAMPLE_CHARACTERS = 1500, 2**20
RECURRING_SHARE = 0.25  # of the patterns, under more than one value of a column
# The scatter between repeats from which a column with no name is a scene; and one that counts up.
MIXED_DB = (0.7, 2.5)
MAX_SHOWN = 8
CURVE_KEYS = {"device", "pattern"}  # for a plot's --where, as its legend has them
SAME_FREQUENCY = 2e-5


def read_table(
    path: Path,
    reading: Reading,
    choices: Choices,
    progress: Callable[[str], None] = lambda _: None,
    keeps_cells: bool = False,
) -> "Table":
    if choices.sent is not None:
        raise BadInput("--sent names an array, and this is a table")
    lines, sample, size = read_lines(path, MAX_LOG_BYTES), list[str](), 0
    while len(sample) < SAMPLE_LINES and size < SAMPLE_CHARACTERS and (line := next(lines, None)):
        sample.append(line)
        size += len(line)
    for test in (is_data, is_named):
        delimiter = find_delimiter(sample[:300], test)
        rows = list(split_rows(sample, delimiter))
        if 2 * sum(test(row.cells) for row in rows) > sum(is_named(row.cells) for row in rows) > 0:
            break
    if not choices.where and count_lines(path) > MAX_ROWS + SAMPLE_LINES:
        raise BadInput(TOO_LONG)
    table = Table(Columns(rows, test), choices, reading, keeps_cells)
    for count, row in enumerate(split_rows(table.watch(itertools.chain(sample, lines)), delimiter)):
        table.take(row)
        if count % 100_000 == 99_999:
            progress(f"{count + 1} rows read")
    return table


def _where_filter(columns: Columns, flag: str) -> tuple[int, object]:
    """Return the column of a --where, and its value as `cell_value` gives it."""
    name, equals, value = flag.partition("=")
    if name not in columns.names:
        name, equals, value = flag.rpartition("=")
    if not equals:
        raise BadInput(f"--where {quoted(flag)} is not COLUMN=VALUE")
    return columns.find("--where", name), cell_value([value], 0)


class Table:
    """Takes rows one at a time, and keeps each distinct word once, or for a plot all `cells`."""

    def __init__(
        self, columns: Columns, choices: Choices, reading: Reading, keeps_cells: bool
    ) -> None:
        self.columns, self._choices, self._reading = columns, choices, reading
        self.cells: list[list[str]] | None = [] if keeps_cells else None
        self._patterns = columns.patterns(choices.patterns, len(reading.bits), reading)
        self._powers = columns.powers(choices.powers, self._patterns)
        used = [*self._patterns, *self._powers]
        self._frequency = columns.frequency(used)
        if choices.frequency_hz is not None and self._frequency is None:
            raise BadInput("--frequency-hz finds no column of frequencies: --where takes any")
        pairs = [flag.partition("=")[::2] for flag in choices.where if keeps_cells]
        self.chosen = {key: own for key, own in pairs if key in CURVE_KEYS - set(columns.names)}
        where = [flag for flag in choices.where if flag.partition("=")[0] not in self.chosen]
        self._filters = dict(_where_filter(columns, flag) for flag in where)
        self._last_used, self._line_ended = max(used), True
        self.conditions = columns.conditions([*used, *self._filters])
        watched = [self._frequency, *self.conditions]
        # For each watched column: a number for each of its values, and each row's.
        self._watched = {i: (dict[object, int](), array("i")) for i in watched if i is not None}
        self._words: dict[tuple[str, ...], int] = {}
        self._word_of, self._lines, self._values = array("i"), array("i"), array("d")
        self._skipped: Counter[str] = Counter()
        self._first_skipped: dict[str, int] = {}
        self._left_out, self._has_zero, self._traces = 0, False, 0
        self._units = [choices.unit or columns.unit(index) for index in self._powers]

    def watch(self, lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            self._line_ended = line.endswith("\n")
            yield line

    def take(self, row: Row) -> None:
        cells, columns = row.cells, self.columns
        is_comment = cells[0].startswith(("#", "%", "//")) and cells[0][:3].lower() != "#0x"
        if row.line < columns.first_line or is_comment or cells == columns.header:
            return None
        last = len(cells) - 1
        # Whether numbers start at 0 must not depend on which rows are kept.
        self._has_zero |= any(
            at <= last and cells[at] in ("0", "0.0", "00") for at in self._patterns
        )
        cut = last == self._last_used and len(cells[last]) < columns.shortest[last]
        if last < self._last_used or (
            cut and (not self._line_ended or last < len(columns.names) - 1)
        ):
            return self._skip("cut short or empty", row.line)
        if last >= len(columns.names) and any(
            split_unit(c)[0] is not None for c in cells[len(columns.names) :]
        ):
            return self._skip("with too many cells", row.line)
        values = list(map(self._power, (cells[index] for index in self._powers), self._units))
        if None in values:
            return self._skip("with no power", row.line)
        words = tuple(cells[index] for index in self._patterns)
        if self.cells is not None:  # a pattern's number must not depend on --where
            self._words.setdefault(words, len(self._words))
        if any(cell_value(cells, index) != wanted for index, wanted in self._filters.items()):
            self._left_out += 1
            return None
        if len(self._word_of) == MAX_ROWS:
            raise BadInput(TOO_LONG)
        if self.cells is not None:
            self.cells.append(cells)
        self._word_of.append(self._words.setdefault(words, len(self._words)))
        self._lines.append(row.line)
        self._values.extend(each or 0.0 for each in values)
        for index, (numbers, of_row) in self._watched.items():
            is_frequency = index == self._frequency and index < len(cells)
            value = parse_frequency(cells[index]) if is_frequency else cell_value(cells, index)
            of_row.append(numbers.setdefault(value, len(numbers)))
        return None

    def _power(self, cell: str, unit: str | None) -> float | None:
        """A trace counts as its mean power."""
        if (trace := parse_trace(cell)) is None:
            return split_unit(cell)[0]
        self._traces += 1
        if unit == "dbm" or (unit is None and trace.min() < 0):
            return float(10 * np.log10(np.mean(10 ** (trace.clip(-400, 400) / 10))))
        return float(np.mean(trace**2) ** 0.5 if unit == "amplitude" else trace.mean())

    def rows(self, names: Mapping[str, str]) -> tuple[list[tuple[str, list[str], Floats]], int]:
        """Return each row's pattern by name, its cells and its dBm; and how many were skipped."""
        words, reading = list(map(" ".join, self._words)), self._reading
        if reading.codebook is not None:
            known = dict(zip(reading.codebook, reading.names, strict=True))
            listed = look_up(list(self._words), reading, self._has_zero).states
            names = {
                own: known.get(states or b"", "") for own, states in zip(words, listed, strict=True)
            }
        labels = [
            names.get(own) or (own if len(own) <= 12 else f"pattern {n}")
            for n, own in enumerate(words, 1)
        ]
        kept = np.array([all(own) for own in self._words])[self._some_rows()]  # not one of totals
        powers = self._in_dbm(np.reshape(self._values, (len(kept), -1)), kept)[1]
        kept &= np.isfinite(powers).all(axis=1)
        skipped = self._skipped.total() + int((~kept).sum())
        kept = kept if self._choices.frequency_hz is None else self._one_frequency(kept)[1]
        rows = zip((labels[n] for n in self._word_of), self.cells or (), powers, strict=True)
        return list(itertools.compress(rows, kept)), skipped

    def _some_rows(self) -> Ints:
        if not self._word_of:
            raise BadInput(
                "no row is left" + " by --where" * bool(self._left_out) + self._why_skipped()
            )
        return np.asarray(self._word_of)

    def pooled(self) -> PowerLog:
        word_of, (form, patterns) = self._some_rows(), self._decode(self._reading)
        distinct: dict[bytes, int] = {}
        numbers = [distinct.setdefault(each, len(distinct)) if each else -1 for each in patterns]
        pattern_of = np.array(numbers)[word_of]
        self._skip_all("with no pattern", pattern_of < 0)
        units, powers = self._in_dbm(
            np.reshape(self._values, (len(pattern_of), -1)), pattern_of >= 0
        )
        wild = (pattern_of >= 0) & ~(np.abs(powers) <= 300).all(axis=1)
        self._skip_all("with no power", wild)
        kept = (pattern_of >= 0) & ~wild
        if kept.sum() < self._skipped.total():
            raise BadInput(f"most rows cannot be read{self._why_skipped()}")
        frequency, kept = self._one_frequency(kept)
        used, own = np.unique(pattern_of[kept], return_inverse=True)
        means, scatter_db = pooled(own, powers[kept])
        self._refuse_mixed_scenes(pattern_of, kept, scatter_db or 0.0)
        listed, label = list(distinct), self.columns.label
        names = [listed[n].decode() for n in used] if form == NAMES else []
        joined = b"" if names else b"".join(listed[n] for n in used)
        states = np.frombuffer(joined, np.uint8).reshape(len(used), len(joined) // len(used))
        others = sorted(set(range(len(self.columns.names))) - {*self._patterns, *self._powers})
        taken = {
            "rows": int(kept.sum()),
            "patterns": len(used),
            "pattern_columns": list(map(label, self._patterns)),
            "pattern_format": form,
            "power_columns": list(map(label, self._powers)),
            "units": units,
            "other_columns": list(map(label, others)),
            "frequency": frequency,
            "rows_skipped": self._skipped.total(),
            "skipped": {
                why: {"rows": n, "first_line": self._first_skipped[why]}
                for why, n in self._skipped.items()
            },
            "rows_filtered_out": self._left_out,
            "scatter_db": scatter_db,
            "traces": self._traces,
        }
        return PowerLog(states, means, taken, names)

    def _skip(self, why: str, line: int, count: int = 1) -> None:
        self._skipped[why] += count
        self._first_skipped.setdefault(why, line)

    def _skip_all(self, why: str, rows: NDArray[np.bool_]) -> None:
        if rows.any():
            self._skip(why, self._lines[int(rows.argmax())], int(rows.sum()))

    def _why_skipped(self) -> str:
        return "".join(
            f"; {n} {why}, from line {self._first_skipped[why]}" for why, n in self._skipped.items()
        )

    def _decode(self, reading: Reading) -> Decoded:
        words = list(self._words)
        self._words.clear()
        if reading.codebook is not None:
            return look_up(words, reading, self._has_zero)
        if self._choices.form == NAMES:
            return Decoded(NAMES, [" ".join(each).strip().encode() for each in words])
        count, says_hex = len(self._patterns), self.columns.says_hex(self._patterns[0])
        if count >= 8 and all(
            parse_number(word) in range(16) and len(word) != 4 for word in words[0]
        ):
            words = [
                tuple(f"{parse_number(w):g}" if parse_number(w) else w[:1] for w in each)
                for each in words
            ]
            return decode_words(
                [" ".join(w) for w in words], max(reading.bits), "states", False, ()
            )
        if count == 1 < len(reading.bits) and len(words[0][0].split()) == len(reading.bits):
            count = len(reading.bits)  # a word for each panel, in one cell
            words = [(*word.split(), *[""] * count)[:count] for (word,) in words]
        if count == len(reading.bits):
            shapes = list(zip(reading.bits, reading.sizes, strict=True))
        elif len(set(reading.bits)) == 1:
            whole = [sum(sizes) for sizes in zip(*reading.sizes, strict=True)]
            shapes = [(reading.bits[0], whole if count == 1 else [])] * count
        else:
            raise BadInput("the panels differ in bits, so each needs a pattern of its own")
        parts = [
            decode_words([each[n] for each in words], bits, self._choices.form, says_hex, sizes)
            for n, (bits, sizes) in enumerate(shapes)
        ]
        rows = zip(*(part.states for part in parts), strict=True)
        return Decoded(parts[0].form, [None if None in row else b"".join(row) for row in rows])

    def _in_dbm(self, values: Floats, valid: NDArray[np.bool_]) -> tuple[list[str], Floats]:
        for index, unit, column in zip(self._powers, self._units, values.T, strict=True):
            column[valid] = in_dbm(
                column[valid], unit, f"column {quoted(self.columns.label(index))}"
            )
        return [unit or "dbm" for unit in self._units], values

    def _one_frequency(self, kept: NDArray[np.bool_]) -> tuple[float | None, NDArray[np.bool_]]:
        if self._frequency is None:
            return None, kept
        numbers, of_row = self._watched.pop(self._frequency)
        present = set(np.asarray(of_row)[kept].tolist())
        found = {
            value: n for value, n in numbers.items() if isinstance(value, float) and n in present
        }
        # A marker's frequency jitters, so those that are close count as one.
        bands: dict[float, list[int]] = {}
        for hz in sorted(found):
            last = next(reversed(bands), -math.inf)
            bands.setdefault(last if hz - last < SAME_FREQUENCY * abs(hz) else hz, []).append(
                found[hz]
            )
        wanted = self._choices.frequency_hz
        chosen = [
            hz for hz in bands if wanted is None or math.isclose(hz, wanted, rel_tol=SAME_FREQUENCY)
        ]
        chosen = chosen if wanted is None else sorted(chosen, key=lambda hz: abs(hz - wanted))[:1]
        if len(chosen) != 1 and (found or wanted):
            options = [Choices(frequency_hz=hz) for hz in list(bands)[:MAX_SHOWN]]
            more = f"and {len(bands) - MAX_SHOWN} more" * (len(bands) > MAX_SHOWN)
            problem = (
                f"it holds {len(bands)} frequencies" if chosen else f"no row is at {wanted:g} Hz"
            )
            raise (
                Undecided(f"{problem}. Choose with one of", options, more)
                if options
                else BadInput(problem)
            )
        if not chosen:
            return None, kept
        own = kept & np.isin(of_row, bands[chosen[0]])
        self._left_out += int(kept.sum() - own.sum())
        return chosen[0], own

    def _refuse_mixed_scenes(
        self, pattern_of: Ints, kept: NDArray[np.bool_], scatter_db: float
    ) -> None:
        """A column that only labels the patterns, such as a beam's angle, is harmless."""
        for index, (numbers, of_row) in self._watched.items():
            counts = set(numbers) - {0} <= set(range(len(numbers) + 1))  # as of repeats
            is_plain = counts or all(self.columns.names[own] for own in self._filters)
            if not self.columns.names[index] and is_plain and scatter_db < MIXED_DB[counts]:
                continue
            pairs = np.unique(pattern_of[kept] * len(numbers) + np.asarray(of_row)[kept])
            values_of_pattern = np.unique(pairs // len(numbers), return_counts=True)[1]
            if np.mean(values_of_pattern > 1) > RECURRING_SHARE and 3 * len(numbers) <= kept.sum():
                name, shown = (
                    self.columns.label(index),
                    list(numbers)[:: -(-len(numbers) // MAX_SHOWN)],
                )
                raise Undecided(
                    f"its patterns were measured at {len(numbers)} values of column "
                    f"{quoted(name)}, which are different channels. Fit one at a time, as with",
                    [Choices(where=[f"{name}={value}"]) for value in shown],
                )


def cell_value(cells: list[str], index: int) -> object:
    cell = cells[index] if index < len(cells) else ""
    return re.sub("^'(?=[-=+@])", "", cell) if (number := parse_number(cell)) is None else number
