"""Finds a strong and a weak pattern through a meter that is not known yet.

It *scouts* patterns until two of them differ enough, and then steps between those (promptness.py).
If they prove alike after all, it scouts on.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from irsd.model.values import Floats, Ints
from irsd.sounding.meter import promptness
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.promptness import Finding
from irsd.sounding.meter.record import CutsOff, Entry, Record
from irsd.sounding.meter.steps import Step
from irsd.sounding.probing import Probing

# Returns the next patterns to try, or none, given those so far and their standard error in dB.
Scout: TypeAlias = Callable[[list[Entry], float], Probing[Sequence[Ints]]]

# So many patterns are scouted first. The strongest and the weakest then differ by about 10 dB.
FIRST_PATTERNS = 6
# A pair that differs by less than this is tried only after `PATIENT_PATTERNS`.
AMPLE_HEIGHT_DB = 6.0
PATIENT_PATTERNS = 24
# After a pair has failed, so many more patterns are scouted before the next.
PATTERNS_BETWEEN_PAIRS = 12
# Levels show that patterns differ if they spread by so many times their noise. Tuned.
PROMISING_SPREAD = 1.25
# The weak pattern is about so far under the strong one. A deep null is restless.
STEP_DB = 12.0
# On a scheduled link it should leave each phone this SNR, since one drops under about −9 dB.
SAFE_SNR_DB = -6.0


class Caution(NamedTuple):
    """How patterns are read, and for how long that is tried."""

    wait_s: float  # after a change of pattern
    stale_readings: int  # that are passed over after that
    kept_readings: int  # whose mean is then the pattern's level
    patterns: int  # that are scouted, if nothing shows that they differ
    most_patterns: int  # and if something does
    most_steps: int  # between one pair
    is_patient: bool = False  # it takes erratic steps for fading, and scouts for a higher one


class Scouted(NamedTuple):
    """The last pair that was tried, and what it showed."""

    step: Step
    finding: Finding
    noise_db: float  # of one level
    spread_db: float  # the standard deviation of all patterns' levels


class Scouting:
    """One search for a step. The `record` then counts its earlier readings as lost."""

    def __init__(self, record: Record, scout: Scout, caution: Caution, noise_db: float) -> None:
        self._record = record
        self._scout = scout
        self._caution = caution
        self._error_db: float = noise_db / caution.kept_readings**0.5  # of one level

    def run(self) -> Probing[Scouted | None]:
        """Scout until two patterns prove to differ, or the readings prove erratic.

        Return None if there are no two patterns to step between.
        """
        caution = self._caution
        earlier_readings = range(len(self._record.raw))
        entries: list[Entry] = []
        count = 0
        next_pair_at = FIRST_PATTERNS
        while True:
            batch = yield from self._scout(entries, self._error_db)
            for states in batch:
                with contextlib.suppress(CutsOff):
                    yield from self._read(states)
            count += len(batch)
            # Only now, since a phone that drops is called back with the best pattern in the record.
            self._record.forget(earlier_readings)
            entries = self._record.entries(Meter())
            silenced = {id(states) for states in self._record.silenced}
            safe = [(states, seen) for states, seen in entries if id(states) not in silenced]
            if len(safe) < 2:
                if not batch or count >= caution.most_patterns:
                    return None
                continue

            step, height_db = _widest_step(safe)
            spread_db = float(np.std([seen.power_dbm for _, seen in entries], axis=0).max())
            is_promising = spread_db > PROMISING_SPREAD * self._error_db
            enough = caution.most_patterns if is_promising else caution.patterns
            is_over = not batch or count >= enough
            is_ample = height_db > AMPLE_HEIGHT_DB or count >= PATIENT_PATTERNS
            if not is_over and not (is_ample and count >= next_pair_at):
                continue

            finding = yield from self._take_steps(step, entries)
            needs_more_caution = finding is Finding.ERRATIC and not caution.is_patient
            if finding.has_contrast or needs_more_caution or is_over:
                return Scouted(step, finding, self._error_db, spread_db)
            entries = self._record.entries(Meter())
            next_pair_at = count + PATTERNS_BETWEEN_PAIRS

    def _take_steps(self, step: Step, entries: list[Entry]) -> Probing[Finding]:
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
                power_dbm = yield from self._read(step.strong if is_strong else step.weak)
            except CutsOff:
                return Finding.FLAT
            levels_dbm.append(float(power_dbm[step.device]))
            if len(levels_dbm) >= promptness.FEWEST_READINGS:
                fit = promptness.fit_steps(levels_dbm, share_before)
                finding = fit.finding(is_last_look=len(levels_dbm) == self._caution.most_steps)
        if self._caution.wait_s == 0:  # after a wait, the noise is known from a long hold
            self._error_db = fit.noise_db
        return finding

    def _read(self, states: Ints) -> Probing[Floats]:
        """Return the devices' levels [K] under a pattern. The record keeps no stale reading."""
        record = self._record
        caution = self._caution
        first = len(record.raw)
        count = caution.stale_readings + caution.kept_readings
        readings = yield from record.hold(states, count, caution.wait_s)
        record.forget(range(first, len(record.raw) - caution.kept_readings))
        kept = readings[-caution.kept_readings :]
        return np.asarray(np.mean([seen.power_dbm for seen in kept], axis=0))


def _widest_step(entries: list[Entry]) -> tuple[Step, float]:
    """Return a step for the device whose levels differ most, and the step's height in dB."""
    levels_dbm = np.array([seen.power_dbm for _, seen in entries])  # [T, K]
    device = int(np.ptp(levels_dbm, axis=0).argmax())
    strong = levels_dbm[:, device].argmax()
    heights_db = levels_dbm[strong, device] - levels_dbm[:, device]

    misses_db = np.abs(heights_db - STEP_DB)
    strong_states, seen = entries[strong]
    if seen.cell.is_scheduled:
        is_unsafe = levels_dbm.min(axis=1) - seen.cell.noise_dbm < SAFE_SNR_DB
        misses_db[is_unsafe] += STEP_DB
    misses_db[strong] = np.inf
    weak = misses_db.argmin()
    weak_states, _ = entries[weak]
    return Step(strong_states, weak_states, device), float(heights_db[weak])
