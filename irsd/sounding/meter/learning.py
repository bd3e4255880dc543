"""Learns a meter, by steps between a strong and a weak pattern.

1. Find such a pair, taking each reading at once (scouting.py). A good meter is done here.
2. Otherwise hold the pair's patterns, to see whether the device moves (motion.py).
3. If the pair differs, its step response gives the meter's lag and average (steps.py).
4. If not, a late meter may have hidden the pair. Scout again with more caution, and go to 2.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from irsd.sounding.meter import promptness
from irsd.sounding.meter.model import USUAL_NOISE_DB, Meter
from irsd.sounding.meter.motion import MOTION_DB, scatter_db, shows_motion
from irsd.sounding.meter.promptness import Finding
from irsd.sounding.meter.record import CutsOff, Record
from irsd.sounding.meter.scouting import Caution, Scout, Scouted, Scouting
from irsd.sounding.meter.steps import Response, Step, step_response
from irsd.sounding.plan import Mode
from irsd.sounding.probing import Probing

# Lets a tracker look for the device, given whether that is known to move. It raises an exception if
# it takes over.
TrackerTry: TypeAlias = Callable[[bool], Probing[None]]

# The waits are for a prompt meter, a quick sweep, a base station, and the slowest meter that is
# allowed for. The counts are tuned on drawn benches.
AT_ONCE = Caution(0.0, 0, 1, patterns=72, most_patterns=72, most_steps=40)
BRIEF_WAIT = Caution(0.06, 3, 2, patterns=48, most_patterns=72, most_steps=20)
LONG_WAIT = Caution(0.6, 6, 4, patterns=24, most_patterns=72, most_steps=16, is_patient=True)
LONGEST_WAIT = Caution(2.5, 12, 4, patterns=6, most_patterns=6, most_steps=6)
# Each is worth its time only if the levels before it have spread by so many dB. So a deaf radio
# with little noise is given up in 10 s.
LEAST_SPREAD_DB = {BRIEF_WAIT: 0.0, LONG_WAIT: 0.45, LONGEST_WAIT: 2.5}

# The prompt steps of a step response.
STEPS = 6
# It allows for a lag of so many times the wait that has served.
LAG_MARGIN = 1.4
# And always for this lag.
LEAST_LAG_S = 0.7
# A flaw that it finds is checked with so many irregular steps.
CHECK_STEPS = 16
# Each of those has so many settled readings.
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
# With a tracker, the test for motion is made this many times, since
# a walker's fading can pause for half a second.
TRACKED_MOTION_TESTS = 2


class Learnt(NamedTuple):
    """A meter, and how far to trust it."""

    meter: Meter
    is_shown: bool  # by steps. Otherwise it is only the best guess
    has_passed: bool = False  # at once, so that the record's readings are sound probes
    moves: bool = False  # the device, so that its fading passes for noise


class Learner:
    """Learns a meter into an empty `record`, with patterns from a `scout`."""

    def __init__(
        self, mode: Mode, record: Record, scout: Scout, let_tracker_try: TrackerTry | None = None
    ) -> None:
        self.is_cautious = False  # once the meter has failed to pass at once
        self._mode = mode
        self._record = record
        self._scout = scout
        self._let_tracker_try = let_tracker_try
        self._noise_db = USUAL_NOISE_DB  # of one reading, as last measured

    def run(self) -> Probing[Learnt]:
        """Learn the meter. Unless it passes at once, the record counts all its readings as lost."""
        scouted = yield from self._find_step(AT_ONCE)
        if scouted is None:
            return Learnt(self._plain_meter(), is_shown=False, has_passed=True)
        self._noise_db = scouted.noise_db
        if scouted.finding is Finding.PROMPT:
            return Learnt(self._plain_meter(), is_shown=True, has_passed=True)

        self.is_cautious = True
        if self._let_tracker_try is not None:  # at once, since a walker cannot wait
            yield from self._let_tracker_try(False)
        try:
            learnt = yield from self._learn_with_caution(scouted)
        except CutsOff:  # a round can cope with that, where long holds cannot
            learnt = Learnt(self._plain_meter(), is_shown=False)
        self._record.forget(range(len(self._record.raw)))
        return learnt

    def _learn_with_caution(self, scouted: Scouted | None) -> Probing[Learnt]:
        """Go on from what was `scouted` at once."""
        caution = AT_ONCE
        cautions_left = list(LEAST_SPREAD_DB)
        likeliest: Meter | None = None  # if no response is borne out
        while scouted is not None:
            step = scouted.step
            for _ in range(1 if self._let_tracker_try is None else TRACKED_MOTION_TESTS):
                if (yield from self._device_moves(step)):
                    return Learnt(self._plain_meter(), is_shown=False, moves=True)
            if scouted.finding.has_contrast:
                lag_s = max(LAG_MARGIN * caution.wait_s, LEAST_LAG_S)
                response = yield from step_response(self._mode, step, self._record, STEPS, lag_s)
                if response.moves and (yield from self._is_borne_out(response, step)):
                    return Learnt(response.meter, is_shown=True)
                if response.moves:
                    likeliest = response.meter

            if not cautions_left:
                break
            caution = cautions_left.pop(0)
            if scouted.finding is Finding.FLAT and scouted.spread_db < LEAST_SPREAD_DB[caution]:
                break
            scouted = yield from self._find_step(caution)
        return Learnt(likeliest or self._plain_meter(), is_shown=False)

    def _find_step(self, caution: Caution) -> Probing[Scouted | None]:
        return Scouting(self._record, self._scout, caution, self._noise_db).run()

    def _plain_meter(self) -> Meter:
        return Meter(noise_db=self._noise_db, reading_s=self._record.reading_s())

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
