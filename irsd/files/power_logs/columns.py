"""Which column of a power log is what: by the flags, by its name, or by what it holds."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from irsd.errors import BadInput
from irsd.files.calibration.touchstone import UNITS as HERTZ
from irsd.files.common.tables import Row, parse_number, words_of
from irsd.files.power_logs.choices import Choices, Undecided
from irsd.files.power_logs.log import Reading
from irsd.files.power_logs.sweep_log import OWN_COLUMN, is_sweep_header
from irsd.model.values import Floats, quoted

_PATTERN = re.compile(r"hex|pattern|word")
_MAYBE_PATTERN = re.compile(r"state|config|mask|code|\bbi(n|nary|ts?)\b|beam|\b(ris|irs|panel)\b")
_POWER = re.compile(r"power|dbm|rss|\bpwr\b")
_MAYBE_POWER = re.compile(r"\b(db|dbfs|s21|rsrp|level|mag\w*|ampl?\w*|gain|snr|prx|rx|mw|signal)\b")
_NOT_POWER = re.compile(
    r"\b(noise|floor|std\w*|sd|deviation|sigma|var|variance|err\w*|tx\w*|ptx|transmit\w*|gen\w*|source"
    r"|ref|reference|baseline|thresh\w*|delta|diff\w*|spread|range|supply|consum\w*)\b"
)
_STATISTIC = re.compile(
    r"\b(mean|avg|average|median|min\w*|max\w*|peak|best|raw|filtered|smooth\w*"
    r"|target|base)\b(?! station)"
)
_GENERIC = re.compile(r"\b(power|pwr|dbm|db|mw|w|lin\w*|rssi?|rx|received|measured|in)\b|\W")
_FREQUENCY = re.compile(r"freq|^f\b|^[kmg]?hz$|^fc\b|carrier")
_CONDITION = re.compile(
    r"angle|\bdeg|turntable|azim|elev|theta|\bphi\b|\bpos|dist|locat|point|\b[xyz]\b|\btx\b|transmit"
    r"|receiver|\b(rx|ue|device|antenna|channel)\b"
)
_WORD = re.compile(r"(?i)[!#']?(0[xb][0-9a-f_]+|[0-9a-f]{2,})")
_LIST = re.compile(r"[\[({]?\s*\d+(\.0*)?([\s,;|]+\d+(\.0*)?){3,}[\s,]*[\])}]?")
_WITH_UNIT = re.compile(r"(?i)(.*?)\s*(dbm|dbfs|db|[muµ]?w)?")
_HERTZ = re.compile(r"(?i)(.*?)\s*([kmg]?hz)")
_NOT_CARRIER = re.compile(r"sampl|offset|span|err|shift|rate|step|bandw|\b(if|lo|cfo)\b")


def parse_trace(cell: str) -> Floats | None:
    """Return a list of levels in one cell. Whole numbers from 0 are states, and no trace."""
    if not (len(cell) > 8 and cell[-1] in "])}0123456789" and parse_number(cell) is None):
        return None
    values = [parse_number(part) for part in re.split(r"[\s;|]+|,\s*", cell.strip("[](){} ,"))]
    numbers = np.array([value for value in values if value is not None])
    is_trace = len(numbers) == len(values) > 3 or (
        cell[0] == "[" and len(numbers) == len(values) > 1
    )
    return numbers if is_trace and ((numbers < 0) | (numbers % 1 > 0)).any() else None


def split_unit(cell: str) -> tuple[float | None, str | None]:
    if (value := parse_number(cell)) is not None:
        return value, None
    if (trace := parse_trace(cell)) is not None:
        return float(trace.mean()), None
    match = _WITH_UNIT.fullmatch(cell[:80])
    return (parse_number(match[1]), match[2]) if match else (None, None)


def parse_frequency(cell: str) -> float | None:
    """Return hertz. With no unit, the size shows it: the one that gives 0.3 to 300 GHz."""
    match = _HERTZ.fullmatch(cell[:80])
    if (value := parse_number(match[1] if match else cell)) is None or (value >= 1e8 and not match):
        return value
    if match:
        return value * HERTZ[match[2].lower()]
    return value * next((unit for unit in (1e3, 1e6) if value * unit >= 2.99e8), 1e9)


def is_data(cells: list[str]) -> bool:
    numbers = sum(split_unit(cell)[0] is not None for cell in cells[:40])
    return numbers > 1 or (numbers == 1 and any(map(_is_word, cells[:40])))


def is_named(cells: list[str]) -> bool:
    """Tell whether a row could be a beam's name and its power, in a log that has nothing better."""
    return len(cells) > 1 and any(split_unit(cell)[0] is not None for cell in cells[:40])


def _is_word(cell: str) -> bool:
    """Tell whether a cell could be a pattern, and is not plainly a number."""
    if _LIST.fullmatch(cell):
        return True
    parts = cell.split() or [""]
    plain = parse_number(cell) is not None and "e" not in cell.lower() and len(cell) < 14
    return all(map(_WORD.fullmatch, parts)) and not (plain and not re.fullmatch("[01]{8,}", cell))


class Columns:
    """The header of a sample of rows, and the questions that are put to it."""

    def __init__(self, rows: Sequence[Row], is_data: Callable[[list[str]], bool]) -> None:
        named = (row for row in rows if _names_both(row.cells) and not is_data(row.cells))
        header = next(named, None)
        data = [
            row for row in rows if is_data(row.cells) and row.line > (header.line if header else 0)
        ]
        if not data:
            raise BadInput("no row holds a pattern and a power")
        width = Counter(len(row.cells) for row in data).most_common(1)[0][0]
        first = next(row for row in data if len(row.cells) >= width - (header is not None))
        above = [row for row in rows if row.line < first.line and not is_data(row.cells)]
        header = header or next((row for row in above[-2:] if len(row.cells) >= width), None)
        self.header = header.cells if header else []
        self.names = [
            cell.lstrip("#% ")
            for cell in self.header
            if cell not in ("#", "%") or len(self.header) <= width
        ]
        self.names += [""] * (width - len(self.names))
        self._words = list(map(words_of, self.names))
        self.first_line = header.line + 1 if header else first.line
        units = next((row for row in above if header and row.line > header.line), None)
        if (
            units
            and all(parse_number(c) is None for c in units.cells)
            and not any(map(_is_word, [c for c in units.cells if c.lower() != "db"]))
        ):
            self.first_line = units.line + 1
            for index, cell in enumerate(units.cells[: len(self._words)]):
                self._words[index] += " " + words_of(cell)
        self._cells = [
            [r.cells[i] for r in data if i < len(r.cells) and r.cells[i]]
            for i in range(len(self.names))
        ]
        self.shortest = [min(map(len, cells[:-1]), default=0) for cells in self._cells]

    def own(self, stem: str) -> list[int]:
        """In a sweep's log, return the columns of a stem. Users' names there may look like any."""
        is_sweep = is_sweep_header(self.names)
        return [i for i, name in enumerate(self.names) if is_sweep and re.fullmatch(stem, name)]

    def label(self, index: int) -> str:
        """Return the column as a flag takes it."""
        name = self.names[index]
        return (
            name
            if name and self.names.count(name) == 1 and not name.isdecimal()
            else str(index + 1)
        )

    def find(self, flag: str, wanted: str) -> int:
        for fold in (str, str.lower):
            if [fold(name) for name in self.names].count(fold(wanted)) == 1:
                return [fold(name) for name in self.names].index(fold(wanted))
        if wanted.isascii() and wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(self.names):
            return int(wanted) - 1
        listed = ", ".join(self.label(index) for index in range(min(len(self.names), 30)))
        raise BadInput(f"{flag} {quoted(wanted)} is none of its columns: {listed}")

    def says_hex(self, index: int) -> bool:
        return "hex" in self._words[index]

    def patterns(self, wanted: Sequence[str], panels: int, reading: Reading) -> list[int]:
        if wanted:
            return [self.find("--pattern", name) for name in wanted]
        if own := self.own(r"hex(_\d+)?"):
            return own
        wordy = [
            i for i, cells in enumerate(self._cells) if 2 * sum(map(_is_word, cells)) > len(cells)
        ]
        varied = [i for i in wordy if len(set(self._cells[i])) > 1]
        sure, maybe = (
            [i for i in self._named(kind) if not self._is_power(i)]
            for kind in (_PATTERN, _MAYBE_PATTERN)
        )
        if len(states := self._element_columns()) >= 8 and not set(varied) - set(states):
            return states
        if len(wordy) == panels > 1:
            return wordy
        tiers = (
            [i for i in sure if self.says_hex(i)],
            [i for i in sure if i in wordy],
            [i for i in maybe if i in wordy],
            varied,
            sure,
            maybe,
        )
        found = next(filter(None, tiers), [])
        if len(found) == 1 or (found and self._are_siblings(found)):
            return found
        if found:
            raise self._either("more than one column could be the pattern", "patterns", found)
        found = [i for i in range(len(self.names)) if self._labels_patterns(i, reading)]
        if not found:
            raise BadInput("no column holds patterns, or their numbers or names")
        if len(found) == 1 and reading.codebook is not None:
            return found
        found.sort(key=lambda index: -len(set(self._cells[index])))
        form = None if reading.codebook else "names"
        raise Undecided(
            "no column holds patterns. If one numbers or names them, say which with one of",
            [Choices([self.label(index)], form=form) for index in found[:12]],
            "They are then known by name alone. If a file has their states, add --codebook FILE"
            * bool(form),
        )

    def _labels_patterns(self, index: int, reading: Reading) -> bool:
        cells = set(self._cells[index])
        if reading.names and cells and cells <= set(reading.names):
            return True
        numbers = [parse_number(cell) for cell in cells]
        if (
            len(cells) < 2
            or self._is_power(index)
            or (None not in numbers and self._looks_like_dbm(index))
        ):
            return False
        if not any(own is not None for own in numbers):
            return reading.codebook is None and self._numbers(index).size == 0
        # Patterns are numbered one by one, where angles go in steps.
        values = np.unique([own for own in numbers if own is not None])
        most = len(reading.codebook) if reading.codebook else np.inf
        is_whole = not (values % 1).any() and values[0] >= 0 and values[-1] <= most
        return bool(is_whole and np.diff(values).min(initial=2) == 1)

    def powers(self, wanted: Sequence[str], taken: Sequence[int]) -> list[int]:
        if wanted:
            return [self.find("--power", name) for name in wanted]
        if own := self.own(r"power_dbm(_\d+)?"):
            return own
        free = [i for i in range(len(self.names)) if i not in taken and self._numbers(i).size]
        free = [i for i in free if not _NOT_POWER.search(self._words[i])]
        varied = [i for i in free if np.ptp(self._numbers(i)) > 0]
        tiers = [
            [i for i in varied if kind.search(self._words[i])] for kind in (_POWER, _MAYBE_POWER)
        ]
        tiers.append([i for i in free if _POWER.search(self._words[i])])
        named = next(filter(None, tiers), [])
        if len(named) == 1 or (named and self._are_receivers(named)):
            return named
        found = named or [i for i in varied if self._looks_like_dbm(i)]
        if len(found) == 1:
            return found
        for index in [] if found else filter(self._is_power, range(len(self.names))):
            if self._cells[index] and index not in taken:
                example = quoted(self._cells[index][0])
                raise BadInput(
                    f"column {quoted(self.label(index))} holds {example}, which is no plain number"
                )
        if not (found or varied):
            raise BadInput("no column holds a received power. Name it with --power")
        raise self._either("the power's column cannot be told", "powers", found or varied)

    def unit(self, index: int) -> str | None:
        """Return the unit that the header or the cells state."""
        stated = {unit.lower() for cell in self._cells[index] if (unit := split_unit(cell)[1])}
        name = re.sub(r"\bw/o?|\bu w\b", lambda found: "uw" * (" " in found[0]), self._words[index])
        words = set(re.findall("[a-zµ]+", name)) | stated
        for unit, spellings in (
            ("dbm", {"dbm", "db", "dbfs"}),
            ("mw", {"mw", "milliwatt", "milliwatts"}),
            ("uw", {"uw", "µw", "microwatt", "microwatts"}),
            ("w", {"w", "watt", "watts"}),
        ):
            if words & spellings:
                return unit
        if words & {"lin", "linear"}:
            return "mw" if "power" in words else None
        return "dbm" if "rssi" in words else None

    def frequency(self, taken: Sequence[int]) -> int | None:
        for index, cells in enumerate(self._cells):
            read = (
                self._numbers(index)
                if not self.names[index]
                else [parse_frequency(cell) for cell in cells]
            )
            values = np.array([value for value in read if value is not None])
            if index in taken or not values.size or _NOT_CARRIER.search(self._words[index]):
                continue
            # Unix time is as large, but moves by a far smaller share.
            unnamed = (
                not self.names[index]
                and values.min() >= 1e8
                and not 0 < np.ptp(values) < 5e-4 * values.min()
            )
            is_letter = self._words[max(index - 1, 0) : index + 1] == ["e", "f"]  # of a, b, c…
            if (_FREQUENCY.search(self._words[index]) and not is_letter) or (
                unnamed and values.max() < 1e12
            ):
                return index
        return None

    def conditions(self, taken: Sequence[int]) -> list[int]:
        """Return the columns that may say that the scene itself was changed."""
        if varied := self.own(f"(?!({OWN_COLUMN.pattern})$).+"):
            return [index for index in varied if index not in taken]
        unnamed = [i for i, cells in enumerate(self._cells) if 3 * len(set(cells)) <= len(cells)]
        unnamed = [index for index in unnamed if not self.names[index]]
        named = [i for i in [*self._named(_CONDITION), *unnamed] if i not in taken]
        return [
            i
            for i in named
            if not (self._is_power(i) or re.search("noise|std|deviation|time", self._words[i]))
        ]

    def _element_columns(self) -> list[int]:
        """Return the largest family of columns, named alike, that hold nothing but states."""
        small = [
            i
            for i, cells in enumerate(self._cells)
            if cells and set(map(parse_number, set(cells))) <= {0, 1, 2, 3}
        ]
        stems = [re.sub(r"\d+", "", self.names[index]) for index in small]
        usual = Counter(stems).most_common(1)
        return [index for index, stem in zip(small, stems, strict=True) if stem == usual[0][0]]

    def _named(self, kind: re.Pattern[str]) -> list[int]:
        return [index for index, words in enumerate(self._words) if kind.search(words)]

    def _is_power(self, index: int) -> bool:
        words = self._words[index]
        return bool(_POWER.search(words) and not _NOT_POWER.search(words) and "hex" not in words)

    def _numbers(self, index: int) -> Floats:
        values = [v for cell in self._cells[index] if (v := split_unit(cell)[0]) is not None]
        return np.array(values if 2 * len(values) > len(self._cells[index]) else [])

    def _looks_like_dbm(self, index: int) -> bool:
        values = self._numbers(index)
        in_order = len(values) > 3 and abs(np.sign(np.diff(values)).sum()) == np.count_nonzero(
            np.diff(values)
        )
        return bool(
            -200 < np.median(values) < 0
            and not in_order
            and not _CONDITION.search(self._words[index])
        )

    def _are_siblings(self, indices: Sequence[int]) -> bool:
        stems = {
            re.sub(r"\d+|\b([a-d]|left|right|top|bottom)\b|\s", "", self._words[i]) for i in indices
        }
        return len(stems) == 1 and len({self.names[index] for index in indices}) == len(indices)

    def _are_receivers(self, indices: Sequence[int]) -> bool:
        """Each must name something of its own, and not a statistic or a unit of one power."""
        own = [_GENERIC.sub("", self._words[index]) for index in indices]
        statistics = {tuple(_STATISTIC.findall(self._words[index])) for index in indices}
        return all(own) and len(set(own)) == len(own) and len(statistics) == 1

    def _either(self, problem: str, key: str, indices: Sequence[int]) -> BadInput:
        labels = [self.label(index) for index in indices[:12]]
        ways = [[label] for label in labels] + [labels] * (1 < len(labels) == len(indices))
        options = [
            Choices(patterns=own) if key == "patterns" else Choices(powers=own) for own in ways
        ]
        each = "panel" if key == "patterns" else "receiver"
        return Undecided(f"{problem}. Choose, or give one for each {each}, with one of", options)


def _names_both(cells: list[str]) -> bool:
    words = list(map(words_of, cells))
    patterns = [w for w in words if _PATTERN.search(w) or _MAYBE_PATTERN.search(w)]
    return (
        any(w != p and _POWER.search(w) for w in words for p in patterns)
        and max(map(len, words)) < 60
    )
