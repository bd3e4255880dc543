"""Decides which column of a power log is what: by the flags, by its name, or by what it holds.

Each function returns indices of columns. `taken` are those that already have a role.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.tables import parse_number
from irsd.files.common.text import refuse_lost_letters
from irsd.files.power_logs.cells import could_be_pattern, parse_frequency
from irsd.files.power_logs.choices import Choices, Undecided
from irsd.files.power_logs.columns import MAYBE_PATTERN, PATTERN, POWER, Columns
from irsd.files.power_logs.log import Reading
from irsd.files.power_logs.pattern_column import LEAST_ELEMENT_COLUMNS, NAMES
from irsd.files.power_logs.sweep_log import OWN_COLUMN
from irsd.model.values import quoted

MAX_OFFERED = 12  # columns that a refusal offers

# What is looked for in a column's name, as words in lower case.
_MAYBE_POWER = re.compile(r"\b(db|dbfs|s21|rsrp|level|mag\w*|ampl?\w*|gain|snr|prx|rx|mw|signal)\b")
_NOT_POWER = re.compile(
    r"\b(noise|floor|std\w*|sd|deviation|sigma|var|variance|err\w*|tx\w*|ptx|transmit\w*|gen\w*|source"
    r"|ref|reference|baseline|thresh\w*|delta|diff\w*|spread|range|supply|consum\w*)\b"
)
_STATISTIC = re.compile(
    r"\b(mean|avg|average|median|min\w*|max\w*|peak|best|raw|filtered|smooth\w*"
    r"|target|base)\b(?! station)"
)
_OF_ANY_POWER = re.compile(r"\b(power|pwr|dbm|db|mw|w|lin\w*|rssi?|rx|received|measured|in)\b|\W")
_OF_ONE_PANEL = re.compile(r"\d+|\b([a-d]|left|right|top|bottom)\b|\s")
_FREQUENCY = re.compile(r"freq|^f\b|^[kmg]?hz$|^fc\b|carrier")
_NOT_CARRIER = re.compile(r"sampl|offset|span|err|shift|rate|step|bandw|\b(if|lo|cfo)\b")
_CONDITION = re.compile(
    r"angle|\bdeg|turntable|azim|elev|theta|\bphi\b|\bpos|dist|locat|point|\b[xyz]\b|\btx\b|transmit"
    r"|receiver|\b(rx|ue|device|antenna|channel)\b"
)
_NOT_CONDITION = re.compile("noise|std|deviation|time")


def pattern_columns(columns: Columns, wanted: Sequence[str], reading: Reading) -> list[int]:
    """Return the pattern's column, or one for each panel, or one for each element."""
    if wanted:
        return [columns.find("--pattern", name) for name in wanted]
    of_sweep = columns.of_sweep(r"hex(_\d+)?")
    if of_sweep:
        return of_sweep

    with_words = [index for index in columns.indices if _holds_mostly_words(columns, index)]
    with_varied_words = [index for index in with_words if len(set(columns.samples[index])) > 1]
    of_elements = _element_columns(columns)
    if len(of_elements) >= LEAST_ELEMENT_COLUMNS and set(with_varied_words) <= set(of_elements):
        return of_elements
    if len(with_words) == len(reading.bits) > 1:  # as many as there are panels
        return with_words

    named = [index for index in columns.matching(PATTERN) if not _is_power(columns, index)]
    hinted = [index for index in columns.matching(MAYBE_PATTERN) if not _is_power(columns, index)]
    found = (
        [index for index in named if columns.says_hex(index)]
        or [index for index in named if index in with_words]
        or [index for index in hinted if index in with_words]
        or with_varied_words
        or named
        or hinted
    )
    if not found:
        return _column_of_labels(columns, reading)
    if len(found) == 1 or _are_panels(columns, found):
        return found
    raise Undecided(
        "more than one column could be the pattern. "
        "Choose, or give one for each panel, with one of",
        [Choices(patterns=labels) for labels in _each_or_all(columns, found)],
    )


def power_columns(columns: Columns, wanted: Sequence[str], taken: Sequence[int]) -> list[int]:
    """Return the received power's column, or one for each receiver."""
    if wanted:
        return [columns.find("--power", name) for name in wanted]
    of_sweep = columns.of_sweep(r"power_dbm(_\d+)?")
    if of_sweep:
        return of_sweep

    ruled_out = {*taken, *columns.matching(_NOT_POWER)}
    free = [index for index in columns.indices if index not in ruled_out]
    numeric = [index for index in free if columns.numbers(index).size]
    varied = [index for index in numeric if np.ptp(columns.numbers(index)) > 0]
    named = (
        [index for index in varied if POWER.search(columns.words[index])]
        or [index for index in varied if _MAYBE_POWER.search(columns.words[index])]
        or [index for index in numeric if POWER.search(columns.words[index])]
    )
    if len(named) > 1 and _are_receivers(columns, named):
        return named
    found = named or [index for index in varied if _looks_like_dbm(columns, index)]
    if len(found) == 1:
        return found
    if not found:
        _refuse_unreadable_power(columns, taken)
    if not found and not varied:
        raise BadInput("no column holds a received power. Name it with --power")
    raise Undecided(
        "the power's column cannot be told. Choose, or give one for each receiver, with one of",
        [Choices(powers=labels) for labels in _each_or_all(columns, found or varied)],
    )


def frequency_column(columns: Columns, taken: Sequence[int]) -> int | None:
    """Return the column of the carrier frequency, if there is one."""
    for index in columns.indices:
        if index not in taken and _is_frequency(columns, index):
            return index
    return None


def condition_columns(columns: Columns, taken: Sequence[int]) -> list[int]:
    """Return the columns that may say that the scene itself was changed, such as an angle."""
    users_columns = columns.of_sweep(f"(?!({OWN_COLUMN.pattern})$).+")
    if users_columns:
        return [index for index in users_columns if index not in taken]
    candidates = columns.matching(_CONDITION)
    for index, cells in enumerate(columns.samples):
        has_few_values = 3 * len(set(cells)) <= len(cells)
        if has_few_values and not columns.names[index]:
            candidates.append(index)
    ruled_out = {*taken, *columns.matching(_NOT_CONDITION)}
    return [
        index for index in candidates if index not in ruled_out and not _is_power(columns, index)
    ]


def _each_or_all(columns: Columns, indices: Sequence[int]) -> list[list[str]]:
    """Return the labels for each way out: each column alone, and all of them together."""
    labels = [columns.label(index) for index in indices[:MAX_OFFERED]]
    ways = [[label] for label in labels]
    if 1 < len(indices) <= MAX_OFFERED:
        ways.append(labels)
    return ways


# Patterns


def _holds_mostly_words(columns: Columns, index: int) -> bool:
    cells = columns.samples[index]
    return 2 * sum(map(could_be_pattern, cells)) > len(cells)


def _element_columns(columns: Columns) -> list[int]:
    """Return the largest family of columns, named alike, that hold nothing but states."""
    stems = {}
    for index, cells in enumerate(columns.samples):
        if cells and set(map(parse_number, set(cells))) <= {0, 1, 2, 3}:
            stems[index] = re.sub(r"\d+", "", columns.names[index])
    if not stems:
        return []
    usual_stem = Counter(stems.values()).most_common(1)[0][0]
    return [index for index, stem in stems.items() if stem == usual_stem]


def _are_panels(columns: Columns, indices: Sequence[int]) -> bool:
    """Tell whether the names differ only by a number, a letter or a side, as hex1 and hex2 do."""
    stems = {_OF_ONE_PANEL.sub("", columns.words[index]) for index in indices}
    return len(stems) == 1 and len({columns.names[index] for index in indices}) == len(indices)


def _column_of_labels(columns: Columns, reading: Reading) -> list[int]:
    """Return the one column that numbers or names a codebook's patterns, or ask which it is."""
    found = [index for index in columns.indices if _labels_patterns(columns, index, reading)]
    if not found:
        raise BadInput("no column holds patterns, or their numbers or names")
    if len(found) == 1 and reading.codebook is not None:
        return found
    found.sort(key=lambda index: -len(set(columns.samples[index])))
    form = None
    after = ""
    if not reading.codebook:
        form = NAMES
        after = "They are then known by name alone. If a file has their states, add --codebook FILE"
    raise Undecided(
        "no column holds patterns. If one numbers or names them, say which with one of",
        [Choices([columns.label(index)], form=form) for index in found[:MAX_OFFERED]],
        after,
    )


def _labels_patterns(columns: Columns, index: int, reading: Reading) -> bool:
    cells = set(columns.samples[index])
    if cells and cells <= set(reading.names):
        return True
    if len(cells) < 2 or _is_power(columns, index):
        return False
    numbers = [number for number in map(parse_number, cells) if number is not None]
    if not numbers:
        return reading.codebook is None and columns.numbers(index).size == 0
    if len(numbers) == len(cells) and _looks_like_dbm(columns, index):
        return False
    # Patterns are numbered one by one, where angles go in steps.
    values = np.unique(numbers)
    most = len(reading.codebook) if reading.codebook else np.inf
    are_places = not (values % 1).any() and values[0] >= 0 and values[-1] <= most
    return bool(are_places and np.diff(values).min(initial=2) == 1)


# Powers


def _is_power(columns: Columns, index: int) -> bool:
    """Tell whether a column's name says that it is a received power."""
    words = columns.words[index]
    return bool(POWER.search(words) and not _NOT_POWER.search(words) and "hex" not in words)


def _looks_like_dbm(columns: Columns, index: int) -> bool:
    """Tell whether a column is negative, and neither sorted nor named as an angle would be."""
    values = columns.numbers(index)
    steps = np.diff(values)
    is_sorted = len(values) > 3 and ((steps >= 0).all() or (steps <= 0).all())
    is_condition = _CONDITION.search(columns.words[index])
    return bool(-200 < np.median(values) < 0 and not is_sorted and not is_condition)


def _are_receivers(columns: Columns, indices: Sequence[int]) -> bool:
    """Tell whether each names something of its own, and not a statistic or a unit of one power."""
    subjects = [_OF_ANY_POWER.sub("", columns.words[index]) for index in indices]
    statistics = {tuple(_STATISTIC.findall(columns.words[index])) for index in indices}
    return all(subjects) and len(set(subjects)) == len(subjects) and len(statistics) == 1


def _refuse_unreadable_power(columns: Columns, taken: Sequence[int]) -> None:
    """Blame the cells of a column that is named as a power."""
    for index, cells in enumerate(columns.samples):
        if cells and index not in taken and _is_power(columns, index):
            refuse_lost_letters(cells[0])
            raise BadInput(
                f"column {quoted(columns.label(index))} holds {quoted(cells[0])}, "
                "which is no plain number"
            )


# Frequencies


def _is_frequency(columns: Columns, index: int) -> bool:
    words = columns.words[index]
    if columns.names[index]:
        parsed = map(parse_frequency, columns.samples[index])
        values = np.array([value for value in parsed if value is not None])
    else:
        values = columns.numbers(index)
    if not values.size or _NOT_CARRIER.search(words):
        return False
    is_letter = index > 0 and words == "f" and columns.words[index - 1] == "e"  # of a, b, c…
    if _FREQUENCY.search(words) and not is_letter:
        return True
    if columns.names[index]:
        return False
    # Unix time is as large as a carrier in Hz, but moves by a far smaller share.
    is_time = 0 < np.ptp(values) < 5e-4 * values.min()
    return bool(values.min() >= 1e8 and values.max() < 1e12 and not is_time)
