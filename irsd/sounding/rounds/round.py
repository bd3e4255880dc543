"""One sounding round: probe, fit the channel, and let the radio judge the new pattern.

    probing     patterns are put on and read. If the meter is unknown, it is learnt first
    fitting     a channel is fitted to the readings, and the solver chooses a pattern for it
    comparing   that pattern and the one from before the round are read in turn

The fit is *sparse* (a few waves, from probes that adapt to the readings) or *dense* (one unknown
for each group, from probes that are fixed in advance). After a good round, the next first tries a
*warm start*, which only adjusts the last fit. An *entry* of the log is a pattern with the mean of
its readings. The *meter* is what is known of the radio's noise and lag, and the log's `hold` is
how many readings each pattern needs because of them.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from irsd.model.codebook import Codebook
from irsd.model.latency import received_dbm
from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.dense.fit import fit_channel
from irsd.sounding.dense.probe_design import design_probes
from irsd.sounding.meter.learning import Learner, Learnt, TrackerTry
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.motion import shows_motion
from irsd.sounding.meter.outliers import leaps
from irsd.sounding.meter.record import Entry, Record
from irsd.sounding.plan import FEWEST_SPARSE_GROUPS, LEAST_SPARSE_READINGS, Plan
from irsd.sounding.probing import Chooser, Probe, Probing, Work
from irsd.sounding.result import DeviceFit, Fit
from irsd.sounding.rounds import verdict
from irsd.sounding.rounds import warm_start as warm
from irsd.sounding.rounds.adaptive import AdaptiveProber, NextStep
from irsd.sounding.rounds.comparison import Comparison, Measured
from irsd.sounding.rounds.nulling import finish_nulls, kept_for_nulls
from irsd.sounding.rounds.outcome import Outcome

T = TypeVar("T")

# A spike is looked for among so many of the latest entries.
LEAP_WINDOW = 16
# With a tracker, a round looks for motion after every so many readings, at the cost of one.
LOOK_FOR_MOTION_EVERY = 32
# A round of so many readings keeps some back to test a doubtful beam. A shorter one needs all.
READINGS_FOR_A_BEAM_TEST = 96
# It keeps back at least readings / this, since a long round is for a surface that adds little.
BEAM_TEST_DIVISOR = 32
# How often a warm start's comparison reads each pattern, at least.
WARM_CHECKS = 2
# One probe of a warm start takes at most the round's budget of readings over this.
WARM_PROBE_DIVISOR = 8


class Round:
    """One round on a surface that takes any pattern. `run` is its probing.

    `before` is the pattern that serves, and `choose` solves for a pattern. With no `meter`, the
    round learns it. Otherwise it tries a warm `start`, if it is given one.

    `StoredRound` overrides `_scout`, `_run_cold`, `_run_warm`, `_comparison` and `_readings_left`.
    """

    def __init__(
        self,
        plan: Plan,
        codebook: Codebook,
        before: Ints,
        choose: Chooser,
        seed: int,
        objective: str = "latency",
        meter: Meter | None = None,
        start: warm.WarmStart | None = None,
    ) -> None:
        self.stage = "probing"
        self.readings = plan.readings  # the budget, which a warm start lowers
        self.fit: Fit | None = None
        self.fit_s = 0.0  # the time spent computing
        self.waited_s = 0.0  # and waiting for devices that had fallen silent
        self.learnt: Learnt | None = None  # if this round has learnt the meter
        self.let_tracker_try: TrackerTry | None = None  # if there is a tracker
        self.warm_start: warm.WarmStart | None = None  # for the next round

        self._plan = plan
        self._codebook = codebook
        self._before = before
        self._choose = choose
        self._seed = seed
        self._objective = objective
        self._start = None if meter is None else start
        self._knows_meter = meter is not None
        self._aperture = Aperture(plan, codebook)
        self._prober = AdaptiveProber(plan, self._aperture, seed)
        self._learner: Learner | None = None
        self._looked_for_motion_at = 0  # a count of readings
        self._is_small = self._aperture.size < FEWEST_SPARSE_GROUPS
        # Orthogonal probes are the best there are for a coherent fit that can afford them.
        prefers_dense = plan.mode == "coherent" or self._is_small
        self._starts_dense = prefers_dense and plan.allows_dense and plan.stored is None
        # A small surface has so few patterns that its fit needs the same one in several rows.
        record = Record(merges=not self._is_small or plan.stored is not None)
        self.log = Log(meter or Meter(), plan.readings, record)

    @property
    def probes(self) -> int:
        """All its readings so far, with those that the meter took beyond the budget."""
        return len(self.log.record.raw)

    @property
    def meter(self) -> Meter:
        """The meter, with the floor that the fit has found if none was known."""
        last = self.log.record.last
        if self.log.meter.floor_dbm is not None or self.fit is None or last is None:
            return self.log.meter
        return replace(self.log.meter, floor_dbm=self.fit.floor_dbm(last.cell))

    @property
    def is_learning_meter(self) -> bool:
        """Whether it is busy with a meter that has not passed at once."""
        return self.learnt is None and self._learner is not None and self._learner.is_cautious

    @property
    def saw_motion(self) -> bool:
        """Whether held patterns did not read steadily while it learnt the meter."""
        return self.learnt is not None and self.learnt.moves

    @property
    def has_nulls(self) -> bool:
        """Whether the last reading names a device to suppress."""
        last = self.log.record.last
        return last is not None and bool(last.suppressed(self._objective).any())

    def random_pattern(self, number: int) -> Ints:
        """Return a pattern that the round may probe. Each number gives another."""
        generator = np.random.default_rng([self._seed, 2, number])
        stored = self._plan.stored
        if stored is not None:
            return stored.pattern(int(generator.integers(len(stored.states))))
        return self._plan.spread(self._aperture.random_states(generator))

    def run(self) -> Probing[Outcome]:
        """Try a warm start if there is one, and else run the whole round.

        Raises ProbingFailed, or its subclass NoDevice if the readings show no beam.
        """
        if not self._knows_meter:
            yield from self.learn_meter()
        if self._start is not None and self._plan.readings >= 2 * warm.READINGS:
            outcome = yield from self._run_warm(self._start)
            if outcome is not None:
                self.warm_start = self._start
                return outcome
            self.stage = "probing"
            self.readings = self._plan.readings
        return (yield from self._run_cold())

    # The meter, and motion

    def learn_meter(self) -> Probing[None]:
        """Learn the meter. The readings of one that passes at once count toward the budget."""
        log = self.log
        plan = self._plan
        self._learner = Learner(plan.mode, log.record, self._scout, self.let_tracker_try)
        self.learnt = yield from self._learner.run()
        log.meter = self.learnt.meter

        counted = plan.readings // 2 if self.learnt.has_passed else 0
        if self._starts_dense:
            counted = min(counted, plan.readings - 2 * plan.checks - plan.least_probes)
        log.extra_readings = max(self.probes - counted, 0)
        log.may_overrun = log.meter.is_flawed

    def _scout(self, entries: list[Entry], noise_db: float) -> Probing[Sequence[Ints]]:
        """Return the next patterns for the meter to be learnt with: those of a search."""
        if self._starts_dense:
            return [self.random_pattern(self.probes)]
        choose_batch = partial(
            self._prober.next_probes, entries, noise_db, self._plan.readings, may_stop=False
        )
        return (yield from self._timed(choose_batch))

    def _probe(self, states: Ints, most: int) -> Probing[None]:
        """Measure a probe. With a tracker, now and then read an earlier one again."""
        log = self.log
        yield from log.probe(states, most)
        is_due = log.asked >= self._looked_for_motion_at + LOOK_FOR_MOTION_EVERY
        if self.let_tracker_try is None or not is_due:
            return
        self._looked_for_motion_at = log.asked
        entries = log.entries
        if len(entries) < 2 or self._readings_left() < 2 * (log.hold + log.meter.delay_readings):
            return
        older = entries[: len(entries) // 2]
        states, earlier = max(older, key=lambda entry: entry[1].power_dbm.min())
        for _ in range(2):  # since one reading may be wild
            again = yield from log.read(states)
            if again is None or not shows_motion([earlier, again], self._noise_db):
                return
        yield from self.let_tracker_try(True)

    # The budget

    @property
    def _comparison(self) -> Comparison:
        is_warm = self.readings < self._plan.readings
        checks = WARM_CHECKS if is_warm else self._plan.checks
        return Comparison(self.log, self._objective, checks, self.readings)

    @property
    def _noise_db(self) -> float:
        """The standard error of one entry."""
        return self.log.meter.error_db(self.log.hold)

    def _readings_left(self) -> int:
        """Return how many more readings the fit may have."""
        kept = self._comparison.needed
        if self.readings >= READINGS_FOR_A_BEAM_TEST:
            kept += max(verdict.least_readings(self.log), self.readings // BEAM_TEST_DIVISOR)
        if self.has_nulls:
            kept += kept_for_nulls(self._plan)
        return self.readings - kept - self.log.meter.delay_readings - self.log.asked

    def _timed(self, work: Callable[[], T]) -> Probing[T]:
        """Have a computation run off the daemon's loop, and add its time to `fit_s`."""
        began = time.monotonic()
        result: T = yield Work(work)
        self.fit_s += time.monotonic() - began
        return result

    # A warm start

    def _run_warm(self, start: warm.WarmStart) -> Probing[Outcome | None]:
        """Repeat some of the last round's probes, and adjust its fit to them.

        Return None if more than a little has changed. The readings then count for the whole round.
        """
        log = self.log
        self.readings = warm.READINGS
        for count, states in enumerate([start.winner.states, *reversed(start.probes)]):
            if count >= warm.FEWEST_PROBES and self._readings_left() <= 0:
                break
            yield from log.probe(states, most=self._plan.readings // WARM_PROBE_DIVISOR)
            if start.has_faded(log.entries, self._noise_db):
                return None
        yield from log.flush()

        leaders = self._plan.leaders
        adjust = partial(start.adjusted, self._aperture, leaders, log.entries, self._noise_db)
        fit = yield from self._timed(adjust)
        if fit is None or self.has_nulls:
            return None

        self.readings = max(self.readings, log.asked + self._comparison.needed)
        outcome = yield from self._judge(fit)
        error_db = math.hypot(outcome.winner.error_db, start.winner.error_db)
        if not start.is_near(outcome.winner.power_dbm, warm.MAX_SHORTFALL_DB + error_db):
            return None
        return outcome

    # A whole round

    def _run_cold(self) -> Probing[Outcome]:
        """Run a round that assumes nothing of the channel. If it goes well, leave a warm start."""
        fit = yield from self._probe_and_fit()
        last_probes = [states for states, _ in self.log.entries[-warm.READINGS :]]
        outcome = yield from self._judge(fit)
        if outcome.fit_holds and warm.is_worth_keeping(fit, self._noise_db) and not self.has_nulls:
            self.warm_start = warm.WarmStart(fit, last_probes, outcome.new)
        return outcome

    def _probe_and_fit(self) -> Probing[Fit]:
        plan = self._plan
        log = self.log
        is_dense = self._starts_dense
        if not is_dense:
            is_dense = yield from self._probe_adaptively()
        if is_dense:
            yield from self._probe_densely()
        yield from log.flush()
        # The old pattern serves while the fit runs.
        yield from log.record.take(Probe(self._before, listen=False))

        entries = log.entries
        if len(entries) < plan.least_probes and not self._is_small:
            is_dense = False
        needed = plan.least_probes if is_dense else LEAST_SPARSE_READINGS
        if len(entries) < needed:
            raise verdict.too_few_entries(log, len(entries), needed)

        self.stage = "fitting"
        if not is_dense:
            return (yield from self._timed(partial(self._prober.fit, entries, self._noise_db)))
        self.fit = yield from self._timed(partial(self._fit_densely, entries))
        if not self.fit.explains:
            raise self._explains_nothing(self.fit)
        return self.fit

    def _probe_adaptively(self) -> Probing[bool]:
        """Probe for the sparse fit. Return whether the dense fit should take over."""
        log = self.log
        prober = self._prober
        while self._readings_left() > 0:
            entries = log.entries
            step = prober.next_step(len(entries))
            if step is not NextStep.PROBE:
                return step is NextStep.TURN_DENSE
            choose_batch = partial(
                prober.next_probes,
                entries,
                self._noise_db,
                probes_left=self._readings_left() // log.hold,
                may_stop=not self.has_nulls,
            )
            batch = yield from self._timed(choose_batch)
            if not batch:
                break
            for states in batch:
                if self._readings_left() > 0:
                    yield from self._probe(states, self._readings_left())
                    yield from self._repeat_leaps()
        return False

    def _repeat_leaps(self) -> Probing[None]:
        """Read again what leapt above the rest, since a spike looks like a beam that has hit."""
        recent = self.log.entries[-LEAP_WINDOW:]
        if len(recent) < 3:
            return
        levels_dbm = np.array([seen.power_dbm.max() for _, seen in recent])
        for index in np.flatnonzero(leaps(levels_dbm)):
            states, _ = recent[index]
            times_read = sum(probed is states for probed, _ in self.log.record.raw)
            if self._readings_left() > 0 and times_read == 1:
                yield from self.log.probe(states, 1)

    def _probe_densely(self) -> Probing[None]:
        """Spend the readings that are left on a design of probes for the dense fit."""
        plan = self._plan
        log = self.log
        aperture = self._aperture

        # Patterns are held for long only if twice the least number of probes still fits.
        readings_per_probe = min(log.hold, max(self._readings_left() // (2 * plan.least_probes), 1))
        # The fit needs its least number of probes, even where that leaves a short comparison.
        fewest = min(plan.least_probes, plan.readings - 2 * plan.checks - log.asked)
        count = max(self._readings_left() // readings_per_probe, fewest)
        if self.has_nulls:
            count += kept_for_nulls(plan)
        for states in design_probes(plan.mode, aperture.codebook, aperture.size, count, self._seed):
            if self._readings_left() > 0 or len(log.entries) <= plan.least_probes:
                yield from self._probe(plan.spread(states), readings_per_probe)

    def _fit_densely(self, entries: list[Entry]) -> Fit:
        group_states = np.array([states[self._plan.leaders] for states, _ in entries])
        reflections = self._aperture.codebook.reflection(group_states)
        values: Complexes = np.array([seen.values for _, seen in entries])
        _, last = entries[-1]
        return fit_channel(self._plan.mode, reflections, values, last.cell)

    # The judgement

    def _judge(self, fit: Fit) -> Probing[Outcome]:
        """Solve for the fit's best pattern, and measure it against the old one."""
        plan = self._plan
        log = self.log
        self.fit = fit
        channel = plan.expand(fit.channel)
        entries = log.entries
        _, last = entries[-1]
        best = yield Work(partial(self._choose, channel, last))

        self.stage = "comparing"
        if self.has_nulls:
            left = self.readings - self._comparison.needed - log.asked
            best = yield from finish_nulls(log, plan, self._aperture, fit.channel, best, left)

        def predict_dbm(states: Ints) -> Floats:
            combined = channel.combined(self._codebook.reflection(states))
            return received_dbm(combined, last.cell, last.tasks)

        old, new, improved = yield from self._comparison.run(self._before, best, predict_dbm)
        if not fit.explains:
            # Few readings leave little to hold out, so a clear gain also vouches for a fit.
            is_clear = old is not None and new.is_far_above(old)
            if not is_clear:
                rivals = [self._opposed(device) for device in fit.devices]
                expected = [(states, predict_dbm(states)) for states in rivals]
                is_clear = yield from self._stands_out(new, entries, expected)
            is_saturated = verdict.is_saturated(new, entries, self._noise_db)
            if not is_clear or is_saturated or self.saw_motion:
                failure = self._explains_nothing(fit)
                if is_clear and improved:
                    failure.better = best  # the round fails, but this pattern may go on
                raise failure
        return Outcome(fit, channel, old, new, improved, self.meter)

    def _explains_nothing(self, fit: Fit) -> verdict.NoDevice:
        is_tracked = self.let_tracker_try is not None
        return verdict.explains_nothing(fit, self.log, self._plan, self.saw_motion, is_tracked)

    def _opposed(self, fit: DeviceFit) -> Ints:
        """Return the pattern whose beam is out of phase with a device's direct path."""
        direct, cascade = fit.strongest_output()
        centred_direct, centred = self._aperture.to_centred(np.asarray(direct), cascade)
        return self._plan.spread(self._aperture.quantize(-centred * centred_direct.conj()))

    def _stands_out(
        self,
        winner: Measured,
        entries: Sequence[Entry],
        expected: Sequence[tuple[Ints, Floats]] = (),
    ) -> Probing[bool]:
        """Tell whether a pattern reads clearly above others, which may take more readings."""
        return verdict.stands_out(
            winner, entries, expected, self.log, self._objective, self._plan.readings
        )
