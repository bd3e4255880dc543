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
from irsd.files.power_logs.log import MAX_LEVEL_DB, PowerLog, Reading, pool_repeats
from irsd.files.power_logs.units import decibel_unit, in_dbm, trace_level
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
        pattern_arrays = {_split_suffix(flag)[0] for flag in choices.patterns}
        power_arrays = {_split_suffix(flag)[0] for flag in choices.powers}
        if len(pattern_arrays) != 1 or len(power_arrays) != 1:
            raise _ask_for_names(stored, choices)
        patterns_name, axis = _split_suffix(choices.patterns[-1])
        readings_name, kind = _split_suffix(choices.powers[-1])
        patterns_name = _full_name(stored, patterns_name)
        readings_name = _full_name(stored, readings_name)
        patterns = _load(stored, patterns_name, most_axes=3)
        readings = _load(stored, readings_name)
        sent = 1.0 if choices.sent is None else _load(stored, _full_name(stored, choices.sent))
        if stored[patterns_name].of_cells and patterns.ndim == 3:
            axis = "columns"  # the cells are the last axis

    # Turn both so that each row is one measurement.
    axis = _pattern_axis(patterns, patterns_name, axis, readings.shape, reading.total_sizes)
    if axis == "columns":
        patterns = np.moveaxis(patterns, -1, 0)
    arrangement = f"in {axis}"
    if patterns.ndim == 3:
        count, rows, columns = patterns.shape
        arrangement = f"in grids of {rows} × {columns}"
        patterns = patterns.reshape(count, -1)[:, reading.places_in_grid([columns] * rows)]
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
        power_dbm, unit = _power_of_levels(readings[kept], readings_name, choices.unit, kind)
    if not kept.any():
        raise BadInput(f"{readings_name} holds no finite reading")

    distinct, pattern_of_row = np.unique(states[kept], axis=0, return_inverse=True)
    means, scatter_db = pool_repeats(pattern_of_row.ravel(), power_dbm)
    lost = {"with no power": {"rows": int((~kept).sum()), "first_line": int(kept.argmin()) + 1}}
    taken = {
        "rows": int(kept.sum()),
        "patterns": len(distinct),
        "pattern_columns": [patterns_name],
        "pattern_format": f"{form}, {arrangement}",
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


def _power_of_levels(
    levels: NDArray[Any], name: str, unit: str | None, kind: str | None
) -> tuple[Floats, str]:
    """Return levels [R, K] in dBm, and the unit that they were taken to have.

    If `kind` is "trace", each row is one device's trace, and counts as its mean power.
    """
    what = f"array {name}"
    unit = unit or decibel_unit(name, what)
    levels = levels.astype(float)
    if kind == "trace":
        levels = np.array([trace_level(trace, unit) for trace in levels]).reshape(-1, 1)
    if levels.shape[1] > LIMITS["K"]:
        problem = f"{name} has {levels.shape[1]} values a pattern, which are too many for devices"
        raise Undecided(
            f"{problem}. If they are a trace, say so with", [Choices(powers=[f"{name}:trace"])]
        )
    power_dbm = in_dbm(levels, unit, what)
    if not (np.abs(power_dbm) <= MAX_LEVEL_DB).all():
        raise BadInput(f"{name} holds a level beyond ±{MAX_LEVEL_DB} dBm, which is no power")
    return power_dbm, unit or "dbm"


def _split_suffix(flag: str) -> tuple[str, str | None]:
    """Split NAME:rows, NAME:columns or NAME:trace. Any other flag is all name."""
    name, _, suffix = flag.rpartition(":")
    return (name, suffix) if suffix in ("rows", "columns", "trace") else (flag, None)


def _contents(stored: Mapping[str, Stored]) -> str:
    return ", ".join(f"{name} {list(stored[name].shape)}" for name in list(stored)[:MAX_LISTED])


def _ask_for_names(stored: Mapping[str, Stored], choices: Choices) -> BadInput:
    """Return a refusal that offers each pair of arrays that have a length in common."""
    lengths = {name: _long_axes(array) for name, array in stored.items()}
    matrices = [name for name in stored if len(lengths[name]) in (2, 3)]
    options = []
    for patterns, powers in itertools.product(
        choices.patterns or matrices, choices.powers or stored
    ):
        if (
            patterns != powers
            and len(lengths.get(powers, ())) < 3
            and set(lengths.get(patterns, ())) & set(lengths.get(powers, ()))
        ):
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


def _full_name(stored: Mapping[str, Stored], name: str) -> str:
    """Return the name of that array, or of the only array in that struct or group."""
    if name in stored:
        return name
    inside = [found for found in stored if found.startswith((f"{name}.", f"{name}/"))]
    if len(inside) != 1:
        raise BadInput(f"{quoted(name)} is none of its arrays: {_contents(stored)}")
    return inside[0]


def _load(stored: Mapping[str, Stored], name: str, most_axes: int = 2) -> NDArray[Any]:
    """Return an array without its axes of length 1. A vector becomes a column."""
    shape = _long_axes(stored[name])
    if len(shape) > most_axes or not 0 < math.prod(shape) <= MAX_STATES:
        raise BadInput(
            f"{name} is {shape}: it must have at most {most_axes} axes, "
            f"and 1 to {MAX_STATES} entries"
        )
    array = np.asarray(stored[name].load())
    if array.dtype.kind not in "biufc":
        raise BadInput(f"{name} holds no numbers")
    return array.reshape(shape + [1] * (2 - len(shape)))


def _pattern_axis(
    patterns: NDArray[Any],
    name: str,
    stated: str | None,
    readings_shape: tuple[int, ...],
    sizes: list[int],
) -> str:
    """Return "rows" if the first axis counts the patterns, or "columns" if the last does.

    `sizes` are the likely numbers of states in a pattern.
    """
    counts = {"rows": patterns.shape[0], "columns": patterns.shape[-1]}
    allowed = [stated] if stated in counts else list(counts)
    fitting = [axis for axis in allowed if counts[axis] in readings_shape]
    fitting = [axis for axis in fitting if patterns.size // counts[axis] in sizes] or fitting
    if not fitting:
        raise BadInput(
            f"{name} is {list(patterns.shape)}, and the readings {list(readings_shape)}: "
            "no axis agrees"
        )
    if len(fitting) > 1 and not np.array_equal(patterns, np.moveaxis(patterns, -1, 0)):
        raise Undecided(
            f"the patterns of {name} could be along its first axis (rows), or its last (columns). "
            "Say which, with one of",
            [Choices([f"{name}:{axis}"]) for axis in counts],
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
