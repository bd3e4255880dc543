"""A meter's step response: a strong and a weak pattern, held in turn. All constants are tuned."""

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

LONG_HOLDS, SHORTEST_HOLD = 3, 8
SIGMAS = 4.0  # that the patterns must differ by, and that a response must be late by
LATE_SHARE = 0.06  # of the step, that it must be late by
WAIT_MARGIN = 1.2
NOISE_READINGS = 10  # in a row, within which the scene changes little
MOST_LATE, MEMORIES = 12, [percent / 100 for percent in range(15, 96)]
BETTER_FIT = 16.0  # in noise variances, by which an average must explain the steps better
STILL_DB = 0.5


class Effort(NamedTuple):
    """The first holds are this long, in both measures. They bound the lag that can be measured."""

    long_s: float = 3.0
    long_readings: int = 36
    steps: int = 10


@dataclass(frozen=True)
class Response:
    """Of the first device, under the strong pattern and the weak. A lag shows only if it `moves`.

    `wander_db` is the RMS by which each level changed in `seconds`, beyond the noise.
    """

    levels_dbm: tuple[float, float]
    moves: bool
    meter: Meter
    wander_db: tuple[float, float]
    seconds: float

    @property
    def is_still(self) -> bool:
        return max(self.wander_db) < max(STILL_DB, self.meter.noise_db / 2)


def levels_dbm(readings: Hold) -> Floats:
    return np.array([seen.power_dbm[0] for seen in readings])


def step_response(mode: Mode, patterns: tuple[Ints, Ints], effort: Effort) -> Probing[Response]:
    """Steps with no wait are compared with steps after one. What the wait mends is lag in time."""
    long_s, long_readings, steps = effort
    turns, long = itertools.cycle(patterns), list[Hold]()
    for _ in range(LONG_HOLDS):
        long.append((yield from hold(next(turns), long_readings, seconds=long_s)))
    ends = [_end_dbm(own) for own in long]
    halfway = [_halfway(long[n], ends[n - 1], ends[n]) for n in range(1, LONG_HOLDS)]
    length = min(SHORTEST_HOLD + round(2.5 * max(halfway)), min(map(len, long)))
    reading_s = float(np.median(np.diff([seen.time_s for seen in long[-1]])))

    prompt, waited, wait_s = list[Hold](), list[Hold](), min(length * reading_s, long_s)
    for step in range(steps):  # of unequal lengths, so as not to keep time with periodic reports
        prompt.append((yield from hold(next(turns), length + step * length // (2 * steps))))
    for _ in range(steps):
        waited.append((yield from hold(next(turns), min(length, long_readings), wait_s)))

    holds = [*long, *prompt, *waited]
    ends_dbm = [np.array([_end_dbm(own) for own in holds[side::2]]) for side in (0, 1)]
    strong_dbm, weak_dbm = (float(np.median(own)) for own in ends_dbm)
    noise_db = _noise_db(long, max(NOISE_READINGS, length))
    rises_db = ends_dbm[0][: len(ends_dbm[1])] - ends_dbm[1]
    error_db = max(rises_db.std(ddof=1), noise_db / long_readings**0.5) / len(rises_db) ** 0.5
    moves = bool(abs(rises_db.mean()) > SIGMAS * error_db + 1e-3)
    meter = Meter(noise_db=noise_db, reading_s=reading_s)
    if moves:
        tolerance = SIGMAS * noise_db * (2 / steps) ** 0.5 / abs(rises_db.mean())
        late = _shift(_shares(prompt, long[-1]), _shares(waited, prompt[-1]), tolerance)
        wait_s = WAIT_MARGIN * max(own[late].settled_s for own in prompt) if late else 0.0
        meter = replace(_fitted(mode, meter, [prompt[-1], *waited]), delay_s=wait_s)
    in_ends = noise_db**2 / (SHORTEST_HOLD // 2)
    strong_db, weak_db = (math.sqrt(max(own.var(ddof=1) - in_ends, 0)) for own in ends_dbm)
    seconds = holds[-1][-1].time_s - holds[0][0].time_s
    return Response((strong_dbm, weak_dbm), moves, meter, (strong_db, weak_db), seconds)


def _end_dbm(readings: Hold) -> float:
    return float(_tame(readings[-max(len(readings) // 4, SHORTEST_HOLD // 2) :]).mean())


def _tame(readings: Hold) -> Floats:
    levels = levels_dbm(readings)
    return np.asarray(levels[np.abs(levels - np.sort(levels)[len(levels) // 2]) < LEAP_DB])


def _halfway(readings: Hold, before_dbm: float, after_dbm: float) -> int:
    """Return how many readings are nearer the level before, as a change point."""
    toward = (levels_dbm(readings) - (before_dbm + after_dbm) / 2) * np.sign(after_dbm - before_dbm)
    return int(np.argmin([0, *np.cumsum(toward)]))


def _noise_db(holds: list[Hold], block: int) -> float:
    tails = [own[len(own) // 2 :] for own in holds]
    blocks = [
        _tame(own[start : start + block])
        for own in tails
        for start in range(0, max(len(own) - block, 0) + 1, block)
    ]
    return math.sqrt(np.mean([own.var(ddof=1) for own in blocks if len(own) > 1] or [0]))


def _shares(holds: list[Hold], before: Hold) -> Floats:
    """Return the mean share of its step that each reading has made."""
    ends, length = [_end_dbm(own) for own in (before, *holds)], min(map(len, holds))
    steps = np.diff(ends)
    made = [levels_dbm(own[:length]) - start for own, start in zip(holds, ends, strict=False)]
    return np.asarray(steps @ made / (steps @ steps + 1e-300))


def _shift(prompt: Floats, waited: Floats, tolerance: float) -> int:
    """Return the fewest readings by which the prompt response is behind the other."""
    for late in range(len(prompt)):
        behind = [then - now for now, then in zip(prompt[late:], waited, strict=False)]
        if max(behind[: max(len(behind) // 2, 1)]) < max(tolerance, LATE_SHARE):
            break
    return late


def _fitted(mode: Mode, meter: Meter, holds: list[Hold]) -> Meter:
    """Return the lag in readings and the running average that explain the steps best.

    A round's `Belief` needs many different patterns. On these steps it had the lag wrong on 38 of
    148 drawn benches, and this fit on 1.
    """
    length = min(map(len, holds[1:]))
    fields = [_fields(mode, own) for own in holds]
    read_db = _sizes_db(np.array([own[:length] for own in fields[1:]]))
    ends = np.array([own[-max(len(own) // 4, 2) :].mean(axis=0) for own in fields])
    averaged_as = {"gains": ends, "watts": np.abs(ends) ** 2, "db": _sizes_db(ends)[:, None]}

    def misfit(late: int, memory: float, scale: Scale) -> float:
        left = (memory ** np.maximum(np.arange(length) - late + 1, 0))[:, None]
        own = averaged_as[scale]
        mixed = left * own[:-1, None] + (1 - left) * own[1:, None]
        level_db = mixed[..., 0] if scale == "db" else _sizes_db(mixed) / (1 + (scale == "watts"))
        return float(np.sum(np.minimum((read_db - level_db) ** 2, (3 * LEAP_DB) ** 2)))

    scales: list[Scale] = ["gains"] if mode == "coherent" else ["db", "watts"]
    lags = range(min(MOST_LATE, length - 1) + 1)
    plain = min(((late, 0.0, scales[0]) for late in lags), key=lambda each: misfit(*each))
    averaged = min(itertools.product(lags, MEMORIES, scales), key=lambda each: misfit(*each))
    variance = max(misfit(*averaged) / read_db.size, 1e-4)
    is_better = misfit(*averaged) < misfit(*plain) - BETTER_FIT * variance
    late, memory, scale = averaged if is_better else plain
    return replace(meter, delay_readings=late, memory=memory, scale=scale)


def _fields(mode: Mode, readings: Hold) -> Complexes:
    """Return the first device's gains [T, D], or its amplitude if their phase means nothing."""
    if mode == "coherent":
        return np.array([seen.values[..., 0].ravel() for seen in readings])
    return 10 ** (levels_dbm(readings)[:, None] / 20) + 0j


def _sizes_db(fields: Complexes) -> Floats:
    return np.asarray(20 * np.log10(np.linalg.norm(fields, axis=-1) + 1e-300))
