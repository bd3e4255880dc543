"""The columns of a power log: their names, and a sample of their cells.

`roles.py` decides from these which column is the pattern, the power or the frequency.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.tables import Row, parse_number, words_of
from irsd.files.common.text import refuse_lost_letters
from irsd.files.power_logs.cells import could_be_pattern, split_unit
from irsd.files.power_logs.sweep_log import is_sweep_header
from irsd.files.power_logs.units import stated_unit, unknown_unit
from irsd.model.values import Floats, quoted

# What is looked for in a column's name, as words in lower case.
PATTERN = re.compile(r"hex|pattern|word")
MAYBE_PATTERN = re.compile(r"state|config|mask|code|\bbi(n|nary|ts?)\b|beam|\b(ris|irs|panel)\b")
POWER = re.compile(r"power|dbm|rss|\bpwr\b")

MAX_LISTED = 30  # columns that a refusal names
# What a row of units may have for a column that has none.
_NO_UNIT = re.compile(r"(?i)[\W\d]*|\W*(a\.?u\.?|n/?a|none|float\d*|int\d*|double|number)\W*")


class Columns:
    """What a log's first rows show of its columns. A column is known by its index from 0."""

    def __init__(self, rows: Sequence[Row], is_data: Callable[[list[str]], bool]) -> None:
        header = next(
            (row for row in rows if _names_pattern_and_power(row.cells) and not is_data(row.cells)),
            None,
        )
        header_line = header.line if header else 0
        data = [row for row in rows if is_data(row.cells) and row.line > header_line]
        if not data:
            raise BadInput("no row holds a pattern and a power")
        width = Counter(len(row.cells) for row in data).most_common(1)[0][0]
        least_width = width - 1 if header else width  # the last cell may be empty
        first_data = next(row for row in data if len(row.cells) >= least_width)
        above = [row for row in rows if row.line < first_data.line and not is_data(row.cells)]
        if header is None:  # it is the last row above, or the one before a row of units
            header = next((row for row in above[-2:] if len(row.cells) >= width), None)

        self.header = header.cells if header else []
        self.names = _column_names(self.header, width)  # empty where there is none
        self.words = list(map(words_of, self.names))  # the names and units, in lower case
        self.first_line = header.line + 1 if header else first_data.line  # of the data
        self._unit_row: list[str] = []
        if header is not None:
            self._take_units([row for row in above if row.line > header.line])
        # For each column, its cells that are not empty.
        self.samples = [_cells_of(data, index) for index in range(len(self.names))]
        # And the length of the shortest. The last is left out, since it may be cut short.
        self.shortest = [min(map(len, cells[:-1]), default=0) for cells in self.samples]

    def _take_units(self, below_header: list[Row]) -> None:
        """If the row under the header holds units, add them to the columns' words."""
        if not below_header:
            return
        line, cells = below_header[0]
        if any(parse_number(cell) is not None for cell in cells):
            return
        if any(could_be_pattern(cell) for cell in cells if cell.lower() != "db"):  # dB is hex
            return
        self.first_line = line + 1
        self._unit_row = cells
        for index, cell in enumerate(cells[: len(self.words)]):
            self.words[index] += " " + words_of(cell)

    @property
    def indices(self) -> range:
        """Every column."""
        return range(len(self.names))

    def label(self, index: int) -> str:
        """Return the column as a flag takes it: its name, or else its number from 1."""
        name = self.names[index]
        if name and self.names.count(name) == 1 and not name.isdecimal():
            return name
        return str(index + 1)

    def find(self, flag: str, wanted: str) -> int:
        """Return the column that a flag gives by its name, in any case, or by its number."""
        if self.names.count(wanted) == 1:
            return self.names.index(wanted)
        lowered = [name.lower() for name in self.names]
        if lowered.count(wanted.lower()) == 1:
            return lowered.index(wanted.lower())
        if wanted.isascii() and wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(self.names):
            return int(wanted) - 1
        listed = ", ".join(map(self.label, self.indices[:MAX_LISTED]))
        refuse_lost_letters(listed)
        raise BadInput(f"{flag} {quoted(wanted)} is none of its columns: {listed}")

    def matching(self, words: re.Pattern[str]) -> list[int]:
        """Return the columns whose name or unit has one of those words."""
        return [index for index in self.indices if words.search(self.words[index])]

    def of_sweep(self, name: str) -> list[int]:
        """In the log of `irsd sweep`, return the columns whose whole name fits that expression."""
        if not is_sweep_header(self.names):
            return []
        return [index for index in self.indices if re.fullmatch(name, self.names[index])]

    def says_hex(self, index: int) -> bool:
        """Tell whether a column's name says that it is hex."""
        return "hex" in self.words[index]

    def numbers(self, index: int) -> Floats:
        """Return the numbers in a column's sample, or none unless most of its cells have one."""
        parsed = [split_unit(cell)[0] for cell in self.samples[index]]
        values = [value for value in parsed if value is not None]
        return np.array(values if 2 * len(values) > len(parsed) else [])

    def unit(self, index: int) -> str | None:
        """Return the unit of power that a column's header or its cells state."""
        refuse_lost_letters(self.words[index])
        what = f"column {quoted(self.label(index))}"
        in_row = self._unit_row[index] if index < len(self._unit_row) else ""
        in_cells = {split_unit(cell)[1] or "" for cell in self.samples[index]}
        unit = stated_unit(", ".join([self.names[index], in_row, *sorted(in_cells)]), what)
        if unit is None and not _NO_UNIT.fullmatch(in_row):
            raise unknown_unit(what, in_row)
        return unit


def _names_pattern_and_power(cells: list[str]) -> bool:
    """Tell whether a row is surely the header: it names a pattern, and apart from that a power."""
    names = list(map(words_of, cells))
    of_patterns = [name for name in names if PATTERN.search(name) or MAYBE_PATTERN.search(name)]
    of_powers = list(filter(POWER.search, names))
    names_both = any(power != pattern for power in of_powers for pattern in of_patterns)
    return names_both and max(map(len, names)) < 60  # a longer one is a sentence


def _column_names(header: list[str], width: int) -> list[str]:
    if len(header) > width:  # a comment mark may stand in a cell of its own
        header = [cell for cell in header if cell not in ("#", "%")]
    names = [cell.lstrip("#% ") for cell in header]
    return names + [""] * (width - len(names))


def _cells_of(rows: list[Row], index: int) -> list[str]:
    return [cells[index] for _, cells in rows if index < len(cells) and cells[index]]
