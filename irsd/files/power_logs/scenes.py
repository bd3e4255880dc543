"""Keeps rows of different channels from being pooled: other frequencies, angles or positions."""

import math
from array import array

import numpy as np

from irsd.errors import BadInput
from irsd.files.power_logs.choices import Choices, Undecided
from irsd.model.values import Bools, Ints, quoted

# A marker's frequency jitters, so those within this share of each other count as one.
SAME_FREQUENCY = 2e-5
# If more than this share of the patterns recur under several values of a column, it sets the scene.
RECURRING_SHARE = 0.25
MAX_OFFERED = 8  # values that a refusal offers


class ColumnValues:
    """One column's value in every row, with each distinct value stored once."""

    def __init__(self) -> None:
        self.numbers: dict[object, int] = {}  # for each distinct value, from 0
        self.number_of_row = array("i")

    def add(self, value: object) -> None:
        """Note the value of the next row."""
        self.number_of_row.append(self.numbers.setdefault(value, len(self.numbers)))


def choose_frequency(
    frequencies: ColumnValues, kept: Bools, wanted_hz: float | None
) -> tuple[float | None, Bools]:
    """Return the wanted or the only frequency of the `kept` rows, and which of them are at it."""
    bands = _bands(frequencies, kept)
    if not bands and not wanted_hz:
        return None, kept
    if wanted_hz is None:
        if len(bands) > 1:
            raise _ask_for_frequency(f"it holds {len(bands)} frequencies", list(bands))
        (chosen_hz,) = bands
    else:
        close = [hz for hz in bands if math.isclose(hz, wanted_hz, rel_tol=SAME_FREQUENCY)]
        if not close:
            raise _ask_for_frequency(f"no row is at {wanted_hz:g} Hz", list(bands))
        chosen_hz = min(close, key=lambda hz: abs(hz - wanted_hz))
    return chosen_hz, kept & np.isin(frequencies.number_of_row, bands[chosen_hz])


def _bands(frequencies: ColumnValues, kept: Bools) -> dict[float, list[int]]:
    """Group the frequencies that count as one. Return each group's numbers, by its lowest."""
    present = set(np.asarray(frequencies.number_of_row)[kept].tolist())
    numbers = {
        hz: number
        for hz, number in frequencies.numbers.items()
        if isinstance(hz, float) and number in present
    }
    bands: dict[float, list[int]] = {}
    lowest_hz = -math.inf
    for hz in sorted(numbers):
        if hz - lowest_hz >= SAME_FREQUENCY * abs(hz):
            lowest_hz = hz
        bands.setdefault(lowest_hz, []).append(numbers[hz])
    return bands


def _ask_for_frequency(problem: str, found_hz: list[float]) -> BadInput:
    if not found_hz:
        return BadInput(problem)
    options = [Choices(frequency_hz=hz) for hz in found_hz[:MAX_OFFERED]]
    more = f"and {len(found_hz) - MAX_OFFERED} more" if len(found_hz) > MAX_OFFERED else ""
    return Undecided(f"{problem}. Choose with one of", options, more)


def refuse_mixed_scenes(
    label: str, values: ColumnValues, pattern_of_row: Ints, kept: Bools
) -> None:
    """Refuse a log whose patterns recur under several values of a column, such as a turntable's.

    A column that only labels the patterns, such as a beam's angle, is harmless.
    """
    count = len(values.numbers)
    # Each pair of a pattern and a value, as one number.
    pairs = np.unique(pattern_of_row[kept] * count + np.asarray(values.number_of_row)[kept])
    _, values_by_pattern = np.unique(pairs // count, return_counts=True)
    do_patterns_recur = np.mean(values_by_pattern > 1) > RECURRING_SHARE
    do_values_recur = 3 * count <= kept.sum()
    if do_patterns_recur and do_values_recur:
        offered = list(values.numbers)[:: math.ceil(count / MAX_OFFERED)]
        raise Undecided(
            f"its patterns were measured at {count} values of column "
            f"{quoted(label)}, which are different channels. Fit one at a time, as with",
            [Choices(where=[f"{label}={value}"]) for value in offered],
        )
