"""Measures a meter's step response: its noise, its lag and its running average.

A strong and a weak pattern are held in turn. A *hold* is the readings of one pattern in a row.
After a step from the level u to the level v, reading n of a hold is expected to be

    v + (u − v) · m^max(n − k + 1, 0)

where m is the meter's memory, and k the step's *onset*: the first reading that shows any of it.

The *prompt* steps are read at once. The *waited* steps are read after a wait, so their onset is
only the lag in readings. By as much as the prompt steps begin later, the meter lags in time.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.meter.model import Meter, Scale
from irsd.sounding.meter.outliers import LEAP_DB, without_spikes
from irsd.sounding.meter.record import Hold, Record
from irsd.sounding.plan import Mode
from irsd.sounding.probing import Observation, Probing

# The least readings of a prompt step: enough for a lag of 12 to show, or a memory of 0.85 to fade.
PROMPT_READINGS = 24
# The least readings of a waited step.
WAITED_READINGS = 8
# It gets so many more for each that a prompt step took to get halfway. An average then has faded.
READINGS_PER_HALFWAY = 3
# Prompt steps last up to this share longer than the first, so as not to keep time with reports.
STAGGER = 0.4

# The patterns must differ by so many standard errors.
SIGMAS = 4.0
# The longest lag that is tried, in readings.
MOST_LATE = 12
# The memories that are tried.
MEMORIES = tuple(percent / 100 for percent in range(15, 96))
# An average, or a later onset, must lower the squared error by so many noise variances. Tuned.
BETTER_FIT = 16.0
# An average must also do so in step after step, by so many standard errors. Fading does not.
STEADY_SIGMAS = 2.0
# The wait is this factor on the latest onset.
WAIT_MARGIN = 1.2
# Reports at intervals give onsets that scatter, and the latest was not the worst. So the wait also
# gets this share of their range.
RANGE_MARGIN = 0.25
# A scene whose levels wander by a smaller RMS is still.
STILL_DB = 0.5


class Step(NamedTuple):
    """Two patterns [N], of which the first gives that device more power."""

    strong: Ints
    weak: Ints
    device: int = 0


@dataclass(frozen=True)
class Response:
    """What the steps showed of their device. Pairs are for the strong pattern and the weak.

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


def levels_dbm(readings: Hold) -> Floats:
    """Return the first device's power in each reading."""
    return np.array([reading.power_dbm[0] for reading in readings])


def step_response(
    mode: Mode, step: Step, record: Record, steps: int, longest_lag_s: float
) -> Probing[Response]:
    """Take so many prompt steps and some waited ones, and return what they show of the meter."""
    in_turn = itertools.cycle((step.strong, step.weak))

    def hold_next(readings: int, wait_s: float = 0.0, seconds: float = 0.0) -> Probing[Hold]:
        taken = yield from record.hold(next(in_turn), readings, wait_s, seconds)
        return [_of_device(seen, step.device) for seen in taken]

    # The first hold is no step, but gives the level that the first step starts from.
    prompt = [(yield from hold_next(PROMPT_READINGS, longest_lag_s))]
    for number in range(steps):
        seconds = longest_lag_s * (1 + STAGGER * number / steps)
        prompt.append((yield from hold_next(PROMPT_READINGS, seconds=seconds)))
    reading_s = float(np.median(np.diff([seen.time_s for seen in prompt[-1]])))
    halfway = [_halfway(before, after) for before, after in itertools.pairwise(prompt)]
    # The strong pattern is the less disturbed by passers-by.
    meter = Meter(noise_db=_noise_db(prompt[0::2], max(halfway)), reading_s=reading_s)

    holds = prompt
    moves = _do_levels_differ(prompt, meter.noise_db)
    if moves:
        wait_s = _wait_s(prompt[1:], halfway)
        length = min(WAITED_READINGS + READINGS_PER_HALFWAY * max(halfway), PROMPT_READINGS)
        waited = [prompt[-1]]
        for _ in range(2 * steps):  # these are short, and must tell a lag from an average
            waited.append((yield from hold_next(length, wait_s)))
        meter = _with_lag_and_memory(meter, mode, waited)
        meter = replace(meter, delay_s=_lag_in_time_s(meter, mode, prompt))
        holds = [*prompt, *waited[1:]]

    settled_dbm = np.array([_settled_dbm(readings) for readings in prompt])
    strong_dbm = settled_dbm[0::2]
    weak_dbm = settled_dbm[1::2]
    return Response(
        levels_dbm=(float(np.median(strong_dbm)), float(np.median(weak_dbm))),
        moves=moves,
        meter=meter,
        wander_db=(_wander_db(strong_dbm, meter.noise_db), _wander_db(weak_dbm, meter.noise_db)),
        seconds=holds[-1][-1].time_s - holds[0][0].time_s,
    )


def _of_device(seen: Observation, device: int) -> Observation:
    return replace(seen, values=seen.values[..., [device]], devices=[seen.devices[device]])


def _tail(readings: Hold) -> Hold:
    """Return a hold's last quarter, by which it has settled."""
    return readings[-max(len(readings) // 4, 2) :]


def _settled_dbm(readings: Hold) -> float:
    return float(without_spikes(levels_dbm(_tail(readings))).mean())


def _noise_db(holds: list[Hold], halfway: int) -> float:
    """Return the standard deviation within holds, once steps that take so long have settled."""
    variances = []
    for readings in holds:
        first = min(WAITED_READINGS + READINGS_PER_HALFWAY * halfway, 3 * len(readings) // 4)
        settled_dbm = without_spikes(levels_dbm(readings[max(first, len(readings) // 3) :]))
        if len(settled_dbm) > 1:
            variances.append(settled_dbm.var(ddof=1))
    return math.sqrt(np.mean(variances)) if variances else 0.0


def _wander_db(settled_dbm: Floats, noise_db: float) -> float:
    """Return the RMS by which one pattern's settled levels differ, beyond the noise in them."""
    noise_variance = noise_db**2 / (PROMPT_READINGS // 4)
    return math.sqrt(max(settled_dbm.var(ddof=1) - noise_variance, 0))


def _do_levels_differ(holds: list[Hold], noise_db: float) -> bool:
    """Tell whether the steps go down and up in turn, by more than their scatter explains."""
    steps_db = np.diff([_settled_dbm(readings) for readings in holds])
    heights_db = steps_db * (-1.0) ** np.arange(len(steps_db))
    scatter_db = max(heights_db.std(ddof=1), noise_db / PROMPT_READINGS**0.5, 1e-3)
    return bool(abs(heights_db.mean()) > SIGMAS * scatter_db / len(heights_db) ** 0.5)


def _halfway(before: Hold, after: Hold) -> int:
    """Return how many readings after a step are nearer the level before it, as a change point."""
    before_dbm = _settled_dbm(before)
    after_dbm = _settled_dbm(after)
    halfway_dbm = (before_dbm + after_dbm) / 2
    past_halfway_db = (levels_dbm(after) - halfway_dbm) * np.sign(after_dbm - before_dbm)
    return int(np.argmin([0, *np.cumsum(past_halfway_db)]))


def _wait_s(holds: list[Hold], onsets: list[int]) -> float:
    """Return a wait that surely covers the time of those readings, one in each hold."""
    times_s = [
        readings[min(onset, len(readings) - 1)].settled_s - readings[0].settled_s
        for readings, onset in zip(holds, onsets, strict=True)
    ]
    return float(WAIT_MARGIN * max(times_s) + RANGE_MARGIN * np.ptp(times_s))


def _with_lag_and_memory(meter: Meter, mode: Mode, waited: list[Hold]) -> Meter:
    """Return the meter with the one onset and the average that explain all waited steps best."""
    steps = _Steps(mode, waited)
    scales: list[Scale] = ["gains"] if mode == "coherent" else ["db", "watts"]

    def fitted(memory: float, scale: Scale) -> tuple[Floats, Meter]:
        """Return each step's squared error under the best onset, and that meter."""
        errors = steps.squared_errors(memory, scale, MOST_LATE)
        lag = int(errors.sum(axis=0).argmin())
        return errors[:, lag], replace(meter, delay_readings=lag, memory=memory, scale=scale)

    plain_errors, plain = fitted(0.0, scales[0])
    fits = [fitted(memory, scale) for memory in MEMORIES for scale in scales]
    errors, averaging = min(fits, key=lambda fit: fit[0].sum())
    noise_variance = max(errors.sum() / steps.readings, 1e-4)
    gains = (plain_errors - errors).reshape(-1, 2).sum(axis=1)  # of a step up and one down
    is_steady = gains.mean() > STEADY_SIGMAS * gains.std(ddof=1) / len(gains) ** 0.5
    return averaging if is_steady and gains.sum() > BETTER_FIT * noise_variance else plain


def _lag_in_time_s(meter: Meter, mode: Mode, prompt: list[Hold]) -> float:
    """Return the wait that the prompt steps show to be needed, beyond the lag in readings."""
    steps = _Steps(mode, prompt)
    lag = meter.delay_readings
    errors = steps.squared_errors(meter.memory, meter.scale, steps.length)[:, lag:]
    noise_variance = max(errors.min(axis=1).sum() / steps.readings, 1e-4)
    # With an onset of its own, each step gains about two variances by chance.
    gain = errors[:, 0].sum() - errors.min(axis=1).sum()
    if gain < (BETTER_FIT + 2 * len(errors)) * noise_variance:
        return 0.0
    return _wait_s(prompt[1:], errors.argmin(axis=1).tolist())


class _Steps:
    """The steps from each hold to the next, cut to one `length`. In shapes, S counts them."""

    def __init__(self, mode: Mode, holds: list[Hold]) -> None:
        self.length = min(len(readings) for readings in holds[1:])
        self.readings = self.length * (len(holds) - 1)
        cut = np.array([_fields(mode, readings[: self.length]) for readings in holds[1:]])
        self._read_db = _norms_db(cut)  # [S, length]
        self._settled = np.array([_fields(mode, _tail(hold)).mean(axis=0) for hold in holds])

    def squared_errors(self, memory: float, scale: Scale, latest_onset: int) -> Floats:
        """Return each step's squared error in dB [S, onsets], for the onsets from 0 up."""
        # What a step reads before its onset, at it, and so on: [S, length + 1].
        old_shares = (memory ** np.arange(self.length + 1))[:, None]

        def averaged(levels: Complexes | Floats) -> Complexes | Floats:
            return old_shares * levels[:-1, None] + (1 - old_shares) * levels[1:, None]

        if scale == "db":
            curves_db = averaged(_norms_db(self._settled)[:, None])[..., 0].real
        elif scale == "watts":
            curves_db = _norms_db(averaged(np.abs(self._settled) ** 2)) / 2
        else:
            curves_db = _norms_db(averaged(self._settled))

        onsets = np.arange(min(latest_onset, self.length - 1) + 1)
        along_curve = np.maximum(np.arange(self.length) - onsets[:, None] + 1, 0)
        errors_db = self._read_db[:, None] - curves_db[:, along_curve]
        return np.asarray(np.minimum(errors_db**2, (3 * LEAP_DB) ** 2).sum(axis=2))


def _fields(mode: Mode, readings: Hold) -> Complexes:
    """Return the first device's gains [T, D], or its amplitude if their phase means nothing."""
    if mode == "coherent":
        return np.array([reading.values[..., 0].ravel() for reading in readings])
    return 10 ** (levels_dbm(readings)[:, None] / 20) + 0j


def _norms_db(fields: Complexes | Floats) -> Floats:
    return np.asarray(20 * np.log10(np.linalg.norm(fields, axis=-1) + 1e-300))
