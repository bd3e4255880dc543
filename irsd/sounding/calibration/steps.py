"""Measures a meter's step response: its noise, its lag and its running average.

A strong and a weak pattern are held in turn. A *hold* is the readings of one pattern in a row.
All constants are tuned.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.meter.model import Meter, Scale
from irsd.sounding.meter.outliers import LEAP_DB
from irsd.sounding.plan import Mode
from irsd.sounding.probing import Probing
from irsd.sounding.sweep import Hold, hold

LONG_HOLDS = 3  # at the start, which show how long the others must be
SHORTEST_HOLD = 8  # readings
SIGMAS = 4.0  # that the patterns must differ by, and that a response must be late by
LATE_SHARE = 0.06  # of the step, that a response must be late by
WAIT_MARGIN = 1.2  # the factor on the measured lag in time
NOISE_READINGS = 10  # in a row, within which the scene changes little
MOST_LATE = 12  # readings: the longest lag that is tried
MEMORIES = [percent / 100 for percent in range(15, 96)]  # tried: what an average keeps of its past
BETTER_FIT = 16.0  # in noise variances, by which an average must explain the steps better
STILL_DB = 0.5  # RMS: a scene whose levels wander less is still


class Effort(NamedTuple):
    """How long to measure. The long holds bound the lag that can be found."""

    long_s: float = 3.0  # the least time of a long hold
    long_readings: int = 36  # and its least count of readings
    steps: int = 10  # with no wait, and as many again after one


@dataclass(frozen=True)
class Response:
    """What the steps showed of the first device. Pairs are for the strong pattern and the weak.

    `moves` says that the two levels differ: only then can a lag show. `wander_db` is the RMS by
    which each level changed in `seconds`, beyond the noise.
    """

    levels_dbm: tuple[float, float]
    moves: bool
    meter: Meter
    wander_db: tuple[float, float]
    seconds: float

    @property
    def is_still(self) -> bool:
        """Whether the scene hardly changed while it was measured."""
        return max(self.wander_db) < max(STILL_DB, self.meter.noise_db / 2)


class _Lag(NamedTuple):
    """A meter that is so many readings `late`, and keeps a running average on that `scale`."""

    late: int
    memory: float
    scale: Scale


def levels_dbm(readings: Hold) -> Floats:
    """Return the first device's power in each reading."""
    return np.array([reading.power_dbm[0] for reading in readings])


def step_response(mode: Mode, patterns: tuple[Ints, Ints], effort: Effort) -> Probing[Response]:
    """Step between a strong and a weak pattern, and return what that shows of the meter.

    Steps that are read at once are compared with steps that are read after a wait. What the wait
    mends is a lag in time. What it leaves is a lag in readings, or an average.
    """
    in_turn = itertools.cycle(patterns)
    long: list[Hold] = []
    for _ in range(LONG_HOLDS):
        long.append((yield from hold(next(in_turn), effort.long_readings, seconds=effort.long_s)))
    length = _hold_length(long)
    reading_s = float(np.median(np.diff([reading.time_s for reading in long[-1]])))

    prompt: list[Hold] = []
    for step in range(effort.steps):
        # Their lengths are unequal, so as not to keep time with periodic reports.
        extra = step * length // (2 * effort.steps)
        prompt.append((yield from hold(next(in_turn), length + extra)))

    waited: list[Hold] = []
    wait_s = min(length * reading_s, effort.long_s)
    for _ in range(effort.steps):
        waited.append((yield from hold(next(in_turn), min(length, effort.long_readings), wait_s)))

    holds = [*long, *prompt, *waited]
    settled_dbm = np.array([_settled_dbm(readings) for readings in holds])
    strong_dbm = settled_dbm[0::2]
    weak_dbm = settled_dbm[1::2]
    noise_db = _noise_db(long, max(NOISE_READINGS, length))
    steps_db = strong_dbm[: len(weak_dbm)] - weak_dbm
    scatter_db = max(steps_db.std(ddof=1), noise_db / effort.long_readings**0.5)
    standard_error_db = scatter_db / len(steps_db) ** 0.5
    moves = bool(abs(steps_db.mean()) > SIGMAS * standard_error_db + 1e-3)

    meter = Meter(noise_db=noise_db, reading_s=reading_s)
    if moves:
        tolerance = SIGMAS * noise_db * (2 / effort.steps) ** 0.5 / abs(steps_db.mean())
        late = _readings_behind(
            _progress(prompt, long[-1]), _progress(waited, prompt[-1]), tolerance
        )
        delay_s = 0.0
        if late:
            delay_s = WAIT_MARGIN * max(readings[late].settled_s for readings in prompt)
        lag = _fit_lag(mode, [prompt[-1], *waited])
        meter = replace(
            meter, delay_s=delay_s, delay_readings=lag.late, memory=lag.memory, scale=lag.scale
        )
    return Response(
        levels_dbm=(float(np.median(strong_dbm)), float(np.median(weak_dbm))),
        moves=moves,
        meter=meter,
        wander_db=(_wander_db(strong_dbm, noise_db), _wander_db(weak_dbm, noise_db)),
        seconds=holds[-1][-1].time_s - holds[0][0].time_s,
    )


def _hold_length(long: list[Hold]) -> int:
    """Return how many readings a step needs to settle, by the long holds."""
    slowest = max(
        _readings_to_halfway(after, _settled_dbm(before), _settled_dbm(after))
        for before, after in itertools.pairwise(long)
    )
    return min(SHORTEST_HOLD + round(2.5 * slowest), min(map(len, long)))


def _settled_dbm(readings: Hold) -> float:
    """Return the level at which a hold ends."""
    count = max(len(readings) // 4, SHORTEST_HOLD // 2)
    return float(_levels_without_spikes(readings[-count:]).mean())


def _levels_without_spikes(readings: Hold) -> Floats:
    levels = levels_dbm(readings)
    median = np.sort(levels)[len(levels) // 2]  # one of the levels, so that at least it is kept
    return np.asarray(levels[np.abs(levels - median) < LEAP_DB])


def _readings_to_halfway(readings: Hold, before_dbm: float, after_dbm: float) -> int:
    """Return how many readings are nearer the level before, as a change point."""
    halfway_dbm = (before_dbm + after_dbm) / 2
    past_halfway_db = (levels_dbm(readings) - halfway_dbm) * np.sign(after_dbm - before_dbm)
    return int(np.argmin([0, *np.cumsum(past_halfway_db)]))


def _noise_db(holds: list[Hold], block: int) -> float:
    """Return the standard deviation within blocks of readings, in each hold's second half."""
    variances = []
    for readings in holds:
        tail = readings[len(readings) // 2 :]
        for start in range(0, max(len(tail) - block, 0) + 1, block):
            levels = _levels_without_spikes(tail[start : start + block])
            if len(levels) > 1:
                variances.append(levels.var(ddof=1))
    return math.sqrt(np.mean(variances)) if variances else 0.0


def _wander_db(settled_dbm: Floats, noise_db: float) -> float:
    """Return the RMS by which one pattern's settled levels differ, beyond the noise in them."""
    noise_variance = noise_db**2 / (SHORTEST_HOLD // 2)
    return math.sqrt(max(settled_dbm.var(ddof=1) - noise_variance, 0))


def _progress(holds: list[Hold], before: Hold) -> Floats:
    """Return the mean share of its step that a hold has made at each reading, from 0 to 1."""
    settled_dbm = [_settled_dbm(readings) for readings in (before, *holds)]
    steps_db = np.diff(settled_dbm)
    length = min(map(len, holds))
    made_db = [
        levels_dbm(readings[:length]) - start_dbm
        for readings, start_dbm in zip(holds, settled_dbm[:-1], strict=True)
    ]
    return np.asarray(steps_db @ made_db / (steps_db @ steps_db + 1e-300))


def _readings_behind(prompt: Floats, waited: Floats, tolerance: float) -> int:
    """Return the fewest readings by which the prompt steps' progress is behind the others'."""
    for late in range(len(prompt)):
        count = min(len(prompt) - late, len(waited))
        behind = waited[:count] - prompt[late : late + count]
        if max(behind[: max(count // 2, 1)]) < max(tolerance, LATE_SHARE):
            break
    return late


def _fit_lag(mode: Mode, holds: list[Hold]) -> _Lag:
    """Return the lag in readings and the running average that explain the steps best.

    The first hold gives only the level at the start. A round's `Belief` needs many different
    patterns. On these steps it had the lag wrong on 38 of 148 drawn benches, and this fit on 1.
    """
    length = min(map(len, holds[1:]))
    fields = [_fields(mode, readings) for readings in holds]
    read_db = _norms_db(np.array([field[:length] for field in fields[1:]]))
    settled = np.array([field[-max(len(field) // 4, 2) :].mean(axis=0) for field in fields])
    settled_by_scale = {
        "gains": settled,
        "watts": np.abs(settled) ** 2,
        "db": _norms_db(settled)[:, None],
    }

    def misfit(lag: _Lag) -> float:
        old_share = (lag.memory ** np.maximum(np.arange(length) - lag.late + 1, 0))[:, None]
        values = settled_by_scale[lag.scale]
        averaged = old_share * values[:-1, None] + (1 - old_share) * values[1:, None]
        if lag.scale == "db":
            expected_db = averaged[..., 0]
        elif lag.scale == "watts":
            expected_db = _norms_db(averaged) / 2
        else:
            expected_db = _norms_db(averaged)
        return float(np.sum(np.minimum((read_db - expected_db) ** 2, (3 * LEAP_DB) ** 2)))

    scales: list[Scale] = ["gains"] if mode == "coherent" else ["db", "watts"]
    lates = range(min(MOST_LATE, length - 1) + 1)
    plain = min((_Lag(late, 0.0, scales[0]) for late in lates), key=misfit)
    averaging = min(itertools.starmap(_Lag, itertools.product(lates, MEMORIES, scales)), key=misfit)
    noise_variance = max(misfit(averaging) / read_db.size, 1e-4)
    if misfit(averaging) < misfit(plain) - BETTER_FIT * noise_variance:
        return averaging
    return plain


def _fields(mode: Mode, readings: Hold) -> Complexes:
    """Return the first device's gains [T, D], or its amplitude if their phase means nothing."""
    if mode == "coherent":
        return np.array([reading.values[..., 0].ravel() for reading in readings])
    return 10 ** (levels_dbm(readings)[:, None] / 20) + 0j


def _norms_db(fields: Complexes) -> Floats:
    return np.asarray(20 * np.log10(np.linalg.norm(fields, axis=-1) + 1e-300))
