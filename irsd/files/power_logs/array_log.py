"""Reads a log that is two arrays of a .mat, .npz or HDF5 file: the patterns, and their readings."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsd.errors import BadInput
from irsd.files.common.containers import Stored, open_arrays
from irsd.files.patterns.states import STATES_FROM_0_OR_1, are_counted_from_one
from irsd.files.power_logs.choices import Choices, Undecided
from irsd.files.power_logs.log import MAX_LEVEL_DB, PowerLog, Reading, in_dbm, pool_repeats
from irsd.model.channel import LIMITS, MAX_ENTRIES
from irsd.model.stored import MAX_STATES
from irsd.model.values import Complexes, Floats, quoted

MAX_LISTED = 20  # arrays that a refusal names
MAX_OFFERED = 24  # pairs of arrays that it offers


def read_array_log(path: Path, reading: Reading, choices: Choices) -> PowerLog:
    """Return the log in the arrays that `choices` names.

    Real readings are powers, one for each device. Complex ones are gains, by subcarrier.
    """
    if choices.where or choices.frequency_hz or choices.form or reading.codebook:
        raise BadInput("arrays have no columns or text, so only the names of two can be given")
    with open_arrays(path) as stored:
        pattern_arrays = {_split_axis(flag)[0] for flag in choices.patterns}
        if len(pattern_arrays) != 1 or len(choices.powers) != 1:
            raise _ask_for_names(stored, choices)
        patterns_name, axis = _split_axis(choices.patterns[-1])
        readings_name, _ = _split_axis(choices.powers[0])
        patterns = _load_matrix(stored, patterns_name)
        readings = _load_matrix(stored, readings_name)
        sent = 1.0 if choices.sent is None else _load_matrix(stored, choices.sent)

    # Turn both so that each row is one measurement.
    axis = _pattern_axis(patterns, patterns_name, axis, readings.shape, reading.total_sizes)
    if axis == "columns":
        patterns = patterns.T
    is_square = readings.shape == (len(patterns), len(patterns))  # then it lies as the patterns do
    if len(readings) != len(patterns) or (is_square and axis == "columns"):
        readings = readings.T
    if np.size(sent) not in (1, readings.shape[1]) or not np.all(sent):
        raise BadInput(f"--sent needs {readings.shape[1]} symbols, one a subcarrier, and none 0")

    states, form = _as_states(patterns, patterns_name, max(reading.bits))
    kept = np.isfinite(readings).all(axis=1)
    gains = None
    if np.iscomplexobj(readings):
        gains = readings[kept] / np.ravel(sent)
        power_dbm, unit = _power_of_gains(gains, elements=states.shape[1])
    else:
        power_dbm, unit = _power_of_levels(readings[kept], readings_name, choices.unit)
    if not kept.any():
        raise BadInput(f"{readings_name} holds no finite reading")

    distinct, pattern_of_row = np.unique(states[kept], axis=0, return_inverse=True)
    means, scatter_db = pool_repeats(pattern_of_row.ravel(), power_dbm)
    lost = {"with no power": {"rows": int((~kept).sum()), "first_line": int(kept.argmin()) + 1}}
    taken = {
        "rows": int(kept.sum()),
        "patterns": len(distinct),
        "pattern_columns": [patterns_name],
        "pattern_format": f"{form}, in {axis}",
        "power_columns": [readings_name],
        "units": [unit],
        "other_columns": [],
        "frequency": None,
        "rows_skipped": int((~kept).sum()),
        "skipped": {} if kept.all() else lost,
        "rows_filtered_out": 0,
        "scatter_db": scatter_db,
        "is_arrays": True,
    }
    return PowerLog(distinct, means, taken, gains=None if gains is None else (states[kept], gains))


def _power_of_gains(gains: Complexes, elements: int) -> tuple[Floats, str]:
    """Return the mean power [R, 1] in dB of gains [R, F], and words for their unit."""
    subcarriers = gains.shape[1]
    if subcarriers > LIMITS["F"] or subcarriers * elements > MAX_ENTRIES:
        raise BadInput(f"{subcarriers} subcarriers of {elements} elements are past the limit")
    power_db = 10 * np.log10(np.mean(np.abs(gains) ** 2, axis=1, keepdims=True) + 1e-40)
    if subcarriers > 1:
        return power_db, f"complex gains on {subcarriers} subcarriers"
    return power_db, "complex gains"


def _power_of_levels(levels: NDArray[Any], name: str, unit: str | None) -> tuple[Floats, str]:
    """Return levels [R, K] in dBm, and the unit that they were taken to have."""
    if unit is None and "db" in name.lower():
        unit = "dbm"
    power_dbm = in_dbm(levels.astype(float), unit, f"array {name}")
    if power_dbm.shape[1] > LIMITS["K"] or not (np.abs(power_dbm) <= MAX_LEVEL_DB).all():
        raise BadInput(f"{name} must hold a power for each of up to {LIMITS['K']} devices")
    return power_dbm, unit or "dbm"


def _split_axis(flag: str) -> tuple[str, str | None]:
    """Split NAME:rows or NAME:columns. Any other flag is all name."""
    name, _, axis = flag.rpartition(":")
    return (name, axis) if axis in ("rows", "columns") else (flag, None)


def _contents(stored: Mapping[str, Stored]) -> str:
    return ", ".join(f"{name} {list(stored[name].shape)}" for name in list(stored)[:MAX_LISTED])


def _ask_for_names(stored: Mapping[str, Stored], choices: Choices) -> BadInput:
    """Return a refusal that offers each pair of arrays that have a length in common."""
    lengths = {name: _long_axes(array) for name, array in stored.items()}
    matrices = [name for name in stored if len(lengths[name]) == 2]
    options = []
    for patterns, powers in itertools.product(
        choices.patterns or matrices, choices.powers or stored
    ):
        if patterns != powers and set(lengths.get(patterns, ())) & set(lengths.get(powers, ())):
            # An option has only the flags that are still missing.
            option = Choices(
                patterns=[] if choices.patterns else [patterns],
                powers=[] if choices.powers else [powers],
            )
            options.append(option)
    problem = f"it holds arrays: {_contents(stored) or 'none'}. Two must be patterns and readings"
    if not options or max(len(choices.patterns), len(choices.powers)) > 1:
        return BadInput(problem)
    return Undecided(problem + ". Name them with one of", options[:MAX_OFFERED])


def _long_axes(array: Stored) -> list[int]:
    return [size for size in array.shape if size != 1]


def _load_matrix(stored: Mapping[str, Stored], name: str) -> NDArray[Any]:
    """Return an array with two axes. A vector becomes a column."""
    if name not in stored:
        raise BadInput(f"{quoted(name)} is none of its arrays: {_contents(stored)}")
    shape = _long_axes(stored[name])
    if len(shape) > 2 or not 0 < math.prod(shape) <= MAX_STATES:
        raise BadInput(f"{name} is {shape}: it must be a matrix of 1 to {MAX_STATES} entries")
    array = np.asarray(stored[name].load())
    if array.dtype.kind not in "biufc":
        raise BadInput(f"{name} holds no numbers")
    return array.reshape([*shape, 1, 1][:2])


def _pattern_axis(
    patterns: NDArray[Any],
    name: str,
    stated: str | None,
    readings_shape: tuple[int, ...],
    sizes: list[int],
) -> str:
    """Return whether the patterns are "rows" or "columns". `sizes` are their likely lengths."""
    shapes = {"rows": patterns.shape, "columns": patterns.T.shape}
    allowed = list(shapes) if stated is None else [stated]
    fitting = [axis for axis in allowed if shapes[axis][0] in readings_shape]
    fitting = [axis for axis in fitting if shapes[axis][1] in sizes] or fitting
    if not fitting:
        raise BadInput(
            f"{name} is {list(patterns.shape)}, and the readings {list(readings_shape)}: "
            "no axis agrees"
        )
    if len(fitting) > 1 and not np.array_equal(patterns, patterns.T):
        options = [Choices([f"{name}:{axis}"]) for axis in shapes]
        raise Undecided(
            f"a pattern could be a row of {name}, or a column. Say which, with one of", options
        )
    return fitting[-1]


def _as_states(patterns: NDArray[Any], name: str, bits: int) -> tuple[NDArray[np.uint8], str]:
    """Return the states from 0 of states or of signs, and words for their form."""
    if np.isin(patterns, (-1, 1)).all() and (patterns == -1).any():
        half_turn = 2 ** (bits - 1)  # the state whose phase is 180°
        states = np.where(patterns == -1, np.uint8(half_turn), np.uint8(0))
        return states, f"signs, with -1 as state {half_turn}"
    if np.iscomplexobj(patterns) or not np.isin(patterns, STATES_FROM_0_OR_1).all():
        raise BadInput(f"{name} must hold whole states, or signs")
    states = patterns.astype(np.uint8)
    if are_counted_from_one(patterns, 2**bits):
        return states - np.uint8(1), "states, counted from 1"
    highest = int(states.max())
    if highest >= 2**bits:
        highest_from_zero = highest - 1 if states.min() > 0 else highest
        needed = max(highest_from_zero.bit_length(), bits + 1)
        raise BadInput(f"{name} has state {highest}: give --bits {needed}")
    return states, "states"
