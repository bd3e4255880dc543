"""Learns a meter, by steps between a strong and a weak pattern.

    scout      read patterns until two of them differ enough
    step       alternate between those two (promptness.py). A good meter is done here
    measure    the step response gives a flawed meter's lag and average (steps.py)

Scouting first takes each reading at once. A late meter then shows other patterns than those that
are on, and the steps fail. Unless the device moves (motion.py), it scouts again with more caution.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from irsd.model.values import Floats, Ints
from irsd.sounding.meter import promptness
from irsd.sounding.meter.model import USUAL_NOISE_DB, Meter
from irsd.sounding.meter.motion import MOTION_DB, scatter_db, shows_motion
from irsd.sounding.meter.promptness import Finding
from irsd.sounding.meter.record import CutsOff, Entry, Record
from irsd.sounding.meter.steps import Response, Step, step_response
from irsd.sounding.plan import Mode
from irsd.sounding.probing import Probing

# Returns the next patterns to try, or none, given those so far and their standard error in dB.
Scout: TypeAlias = Callable[[list[Entry], float], Probing[Sequence[Ints]]]
# Lets a tracker look for the device, given whether that is known to move. It raises an exception if
# it takes over.
TrackerTry: TypeAlias = Callable[[bool], Probing[None]]


class Caution(NamedTuple):
    """How patterns are read while the meter is unknown, and for how long that is tried."""

    wait_s: float  # after a change of pattern
    stale_readings: int  # that are passed over after that
    kept_readings: int  # whose mean is then the pattern's level
    patterns: int  # that are scouted, if nothing shows that they differ
    most_patterns: int  # and if something does
    most_steps: int  # between one pair
    least_spread_db: float  # of the levels so far, for this to be worth its time
    is_patient: bool = False  # it takes erratic steps for fading, and scouts for a higher one


# The waits are for a prompt meter, a quick sweep, a base station, and the slowest meter that is
# allowed for. The rest is tuned, so that a deaf radio with little noise is given up in 10 s.
AT_ONCE = Caution(0.0, 0, 1, patterns=72, most_patterns=72, most_steps=40, least_spread_db=0.0)
CAUTIOUS = (
    Caution(0.06, 3, 2, patterns=48, most_patterns=72, most_steps=20, least_spread_db=0.0),
    Caution(
        0.6,
        6,
        4,
        patterns=24,
        most_patterns=72,
        most_steps=16,
        least_spread_db=0.45,
        is_patient=True,
    ),
    Caution(2.5, 12, 4, patterns=6, most_patterns=6, most_steps=6, least_spread_db=2.5),
)
# Levels show that patterns differ if they spread by so many times their noise.
PROMISING_SPREAD = 1.25

# So many patterns are scouted first. The strongest and the weakest then differ by about 10 dB.
FIRST_PATTERNS = 6
# A pair that differs by less than this is tried only after `PATIENT_PATTERNS`.
AMPLE_CONTRAST_DB = 6.0
PATIENT_PATTERNS = 24
# After a pair has failed, so many more patterns are scouted before the next.
PATTERNS_BETWEEN_PAIRS = 12
# The weak pattern is about so far under the strong one. A deep null is restless.
STEP_DB = 12.0
# On a scheduled link it should leave each phone this SNR, since one drops under about −9 dB.
SAFE_SNR_DB = -6.0

# The prompt steps of a step response.
STEPS = 6
# It allows for a lag of so many times the wait that has served, and of at least `LEAST_LAG_S`.
LAG_MARGIN = 1.4
LEAST_LAG_S = 0.7
# A flaw that it finds is checked with so many steps, each with so many settled readings.
CHECK_STEPS = 16
CHECK_READINGS = 2
# They must show this share of the step's height.
CHECK_SHARE = 0.7

# The test for motion waits so long under the weak pattern, and so long under the strong one.
MOTION_WAITS_S = (0.6, 2.5)
# It then passes over so many readings, for a lag in readings or an average.
MOTION_STALE_READINGS = 8
# It judges at least so many.
MOTION_READINGS = 12
# They span this long, in which a walker crosses a beam.
MOTION_S = 0.5


class Learnt(NamedTuple):
    """The result. Unless steps show it, which `is_shown` says, it is only the best guess."""

    meter: Meter
    is_shown: bool
    has_passed: bool = False  # at once, so that the record's readings are sound probes
    moves: bool = False  # the device, so that its fading passes for noise


class Learner:
    """Learns a meter into an empty `record`."""

    def __init__(
        self,
        mode: Mode,
        record: Record,
        scout: Scout,
        let_tracker_try: TrackerTry | None = None,
    ) -> None:
        self.is_cautious = False  # once the meter has failed to pass at once
        self._mode = mode
        self._record = record
        self._scout = scout
        self._let_tracker_try = let_tracker_try
        self._noise_db = USUAL_NOISE_DB  # of one reading, as last measured

    def run(self) -> Probing[Learnt]:
        """Learn the meter. Unless it passes at once, the record counts all its readings as lost."""
        record = self._record
        finding, step = yield from self._find_step(AT_ONCE)
        if step is None:  # there are no two patterns to step between
            return Learnt(self._plain_meter(), is_shown=False, has_passed=True)
        if finding is Finding.PROMPT:
            return Learnt(self._plain_meter(), is_shown=True, has_passed=True)
        self.is_cautious = True
        if self._let_tracker_try is not None:  # at once, since a walker cannot wait
            yield from self._let_tracker_try(False)
        try:
            learnt = yield from self._learn_with_caution(finding, step)
        except CutsOff:  # a round can cope with that, where long holds cannot
            learnt = Learnt(self._plain_meter(), is_shown=False)
        record.forget(range(len(record.raw)))
        return learnt

    def _learn_with_caution(self, finding: Finding, step: Step | None) -> Probing[Learnt]:
        """Go on from what scouting at once has found of that `step`."""
        caution = AT_ONCE
        likeliest: Meter | None = None  # if no response is borne out
        cautions_left = list(CAUTIOUS)
        while step is not None:
            spread_db = _spread_db(self._entries())
            if (yield from self._device_moves(step)):
                return Learnt(self._plain_meter(), is_shown=False, moves=True)
            if finding.has_contrast:
                lag_s = max(LAG_MARGIN * caution.wait_s, LEAST_LAG_S)
                response = yield from step_response(self._mode, step, self._record, STEPS, lag_s)
                if response.moves and (yield from self._is_borne_out(response, step)):
                    return Learnt(response.meter, is_shown=True)
                if response.moves:
                    likeliest = response.meter
            if not cautions_left:
                break
            caution = cautions_left.pop(0)
            if finding is Finding.FLAT and spread_db < caution.least_spread_db:
                break
            finding, step = yield from self._find_step(caution)
        return Learnt(likeliest or self._plain_meter(), is_shown=False)

    def _is_borne_out(self, response: Response, step: Step) -> Probing[bool]:
        """Tell whether irregular steps read as they should through the meter of a response.

        They do not if the lag is longer than its steps were, or if the device moves slowly.
        """
        meter = response.meter
        if min(response.wander_db) > MOTION_DB:
            return False
        if not meter.is_flawed:
            return True
        count = meter.stale_readings + CHECK_READINGS
        levels_dbm: dict[bool, list[float]] = {True: [], False: []}  # by whether it is the strong
        for is_strong in promptness.ORDER[:CHECK_STEPS]:
            states = step.strong if is_strong else step.weak
            readings = yield from self._record.hold(states, count, meter.delay_s)
            settled = readings[-CHECK_READINGS:]
            levels_dbm[is_strong] += [seen.power_dbm[step.device] for seen in settled]
        height_db = np.mean(levels_dbm[True]) - np.mean(levels_dbm[False])
        strong_dbm, weak_dbm = response.levels_dbm
        return bool(height_db / (strong_dbm - weak_dbm) > CHECK_SHARE)

    def _plain_meter(self) -> Meter:
        return Meter(noise_db=self._noise_db, reading_s=self._record.reading_s())

    def _entries(self) -> list[Entry]:
        return self._record.entries(Meter())

    def _error_db(self, caution: Caution) -> float:
        return float(self._noise_db / caution.kept_readings**0.5)

    def _find_step(self, caution: Caution) -> Probing[tuple[Finding, Step | None]]:
        """Scout until two patterns prove to differ, or the readings prove erratic.

        Return the last pair that was tried, or None if there are no two patterns.
        """
        earlier_readings = range(len(self._record.raw))
        entries: list[Entry] = []
        scouted = 0
        try_at = FIRST_PATTERNS
        while True:
            batch = yield from self._scout(entries, self._error_db(caution))
            for states in batch:
                with contextlib.suppress(CutsOff):
                    yield from self._read(states, caution)
            scouted += len(batch)
            # Only now, since a phone that drops is called back with the best pattern in the record.
            self._record.forget(earlier_readings)
            entries = self._entries()
            silenced = {id(states) for states in self._record.silenced}
            safe = [entry for entry in entries if id(entry[0]) not in silenced]
            if len(safe) < 2:
                if not batch or scouted >= caution.most_patterns:
                    return Finding.FLAT, None
                continue

            step, contrast_db = _widest_step(safe)
            is_promising = _spread_db(entries) > PROMISING_SPREAD * self._error_db(caution)
            enough = caution.most_patterns if is_promising else caution.patterns
            is_over = not batch or scouted >= enough
            is_ample = contrast_db > AMPLE_CONTRAST_DB or scouted >= PATIENT_PATTERNS
            if is_over or (is_ample and scouted >= try_at):
                finding = yield from self._take_steps(step, entries, caution)
                needs_caution = finding is Finding.ERRATIC and not caution.is_patient
                if finding.has_contrast or needs_caution or is_over:
                    return finding, step
                entries = self._entries()
                try_at = scouted + PATTERNS_BETWEEN_PAIRS

    def _take_steps(self, step: Step, entries: list[Entry], caution: Caution) -> Probing[Finding]:
        """Alternate between a pair until that shows something."""
        scouted_dbm = {id(states): seen.power_dbm[step.device] for states, seen in entries}
        weak_dbm = scouted_dbm[id(step.weak)]
        height_db = scouted_dbm[id(step.strong)] - weak_dbm
        last_pattern, _ = self._record.raw[-1]
        share_before = (scouted_dbm.get(id(last_pattern), weak_dbm) - weak_dbm) / (height_db or 1)

        levels_dbm: list[float] = []
        finding = None
        while finding is None:
            is_strong = promptness.ORDER[len(levels_dbm)]
            try:
                power_dbm = yield from self._read(step.strong if is_strong else step.weak, caution)
            except CutsOff:
                return Finding.FLAT
            levels_dbm.append(float(power_dbm[step.device]))
            if len(levels_dbm) >= promptness.FEWEST_READINGS:
                fit = promptness.fit_steps(levels_dbm, share_before)
                finding = fit.finding(is_last_look=len(levels_dbm) == caution.most_steps)
        if caution is AT_ONCE:
            self._noise_db = fit.noise_db
        return finding

    def _read(self, states: Ints, caution: Caution) -> Probing[Floats]:
        """Return the devices' levels [K] under a pattern. The record keeps no stale reading."""
        record = self._record
        first = len(record.raw)
        count = caution.stale_readings + caution.kept_readings
        readings = yield from record.hold(states, count, caution.wait_s)
        record.forget(range(first, len(record.raw) - caution.kept_readings))
        kept = readings[-caution.kept_readings :]
        return np.asarray(np.mean([seen.power_dbm for seen in kept], axis=0))

    def _device_moves(self, step: Step) -> Probing[bool]:
        """Hold a pair's patterns, and tell whether both fail to read steadily.

        The weak one shows motion soonest, but passers-by or a long lag can also unsettle it.
        """
        count = MOTION_STALE_READINGS + MOTION_READINGS
        for states, wait_s in zip((step.weak, step.strong), MOTION_WAITS_S, strict=True):
            readings = yield from self._record.hold(states, count, wait_s, MOTION_S)
            settled = readings[MOTION_STALE_READINGS:]
            self._noise_db = scatter_db(settled)
            if not shows_motion(settled):
                return False
            if self._let_tracker_try is not None:
                yield from self._let_tracker_try(True)
        return True


def _spread_db(entries: list[Entry]) -> float:
    """Return the standard deviation of the patterns' levels, for the device that has the most."""
    return float(np.std([seen.power_dbm for _, seen in entries], axis=0).max())


def _widest_step(entries: list[Entry]) -> tuple[Step, float]:
    """Return a step for the device whose levels differ most, and the step's height."""
    levels_dbm = np.array([seen.power_dbm for _, seen in entries])  # [T, K]
    contrasts_db = np.ptp(levels_dbm, axis=0)
    device = int(contrasts_db.argmax())
    strong = levels_dbm[:, device].argmax()
    misses_db = np.abs(levels_dbm[strong, device] - levels_dbm[:, device] - STEP_DB)
    cell = entries[0][1].cell
    if cell.is_scheduled:
        misses_db += np.where(levels_dbm.min(axis=1) - cell.noise_dbm < SAFE_SNR_DB, STEP_DB, 0.0)
    misses_db[strong] = np.inf
    weak = misses_db.argmin()
    strong_states, _ = entries[strong]
    weak_states, _ = entries[weak]
    return Step(strong_states, weak_states, device), float(
        levels_dbm[strong, device] - levels_dbm[weak, device]
    )
