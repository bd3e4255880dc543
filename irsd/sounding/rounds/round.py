"""One sounding round: probe, fit the channel, and let the radio judge the new pattern.

    probing     patterns are put on and read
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
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.outliers import leaps
from irsd.sounding.meter.record import Entry
from irsd.sounding.meter.settling import WAITS_S
from irsd.sounding.plan import FEWEST_SPARSE_GROUPS, LEAST_SPARSE_READINGS, Plan
from irsd.sounding.probing import Chooser, Probe, Probing, Work
from irsd.sounding.result import Fit
from irsd.sounding.rounds import verdict
from irsd.sounding.rounds import warm_start as warm
from irsd.sounding.rounds.adaptive import AdaptiveProber, NextStep
from irsd.sounding.rounds.comparison import Comparison, Measured
from irsd.sounding.rounds.nulling import finish_nulls, kept_for_nulls
from irsd.sounding.rounds.outcome import Outcome

T = TypeVar("T")

# A spike is looked for among so many of the latest entries.
LEAP_WINDOW = 16
# After so many readings, a good meter is known to be one.
STEADY_READINGS = 20
# The probes that a search takes before it has any idea, so that they mostly miss the beam.
FIRST_PROBES = 24
# How often a warm start's comparison reads each pattern, at least.
WARM_CHECKS = 2
# One probe of a warm start takes at most the round's budget of readings over this.
WARM_PROBE_DIVISOR = 8


class Round:
    """One round on a surface that takes any pattern. `run` is its probing.

    `before` is the pattern that serves, and `choose` solves for a pattern. The round takes over
    what an `earlier` round knows of the meter and, unless it is `fresh`, of the channel. A
    `calibrated` meter goes before the earlier round's.

    `StoredRound` overrides `_run_cold`, `_run_warm`, `_comparison` and `_readings_left`.
    """

    def __init__(
        self,
        plan: Plan,
        codebook: Codebook,
        before: Ints,
        choose: Chooser,
        seed: int,
        objective: str = "latency",
        earlier: "Round | None" = None,
        fresh: bool = False,
        calibrated: Meter | None = None,
    ) -> None:
        self.stage = "probing"
        self.readings = plan.readings  # the budget, which a warm start lowers
        self.fit: Fit | None = None
        self.fit_s = 0.0  # the time spent computing
        self.waited_s = 0.0  # and waiting for devices that had fallen silent
        self.is_fresh = fresh
        self.warm_start: warm.WarmStart | None = None  # for the next round

        self._plan = plan
        self._codebook = codebook
        self._before = before
        self._choose = choose
        self._seed = seed
        self._objective = objective
        self._start = None if earlier is None or fresh else earlier.warm_start
        self._aperture = Aperture(plan, codebook)
        self._found_no_waves = False
        self._is_small = self._aperture.size < FEWEST_SPARSE_GROUPS
        # Orthogonal probes are the best there are for a coherent fit that can afford them.
        prefers_dense = plan.mode == "coherent" or self._is_small
        self._starts_dense = prefers_dense and plan.allows_dense and plan.stored is None
        self.log: Log = self._new_log(earlier, calibrated)

    @property
    def meter(self) -> Meter:
        """All that the round has learnt of the meter."""
        last = self.log.record.last
        floor_dbm = self.fit.floor_dbm(last.cell) if self.fit and last else None
        reading_s = self.log.record.pace_s(is_held=True)
        return replace(self.log.meter, floor_dbm=floor_dbm, reading_s=reading_s)

    @property
    def has_probed(self) -> bool:
        """Whether it has got past its probes, at least once."""
        return self.fit is not None or self.stage != "probing"

    @property
    def has_nulls(self) -> bool:
        """Whether the last reading names a device to suppress."""
        last = self.log.record.last
        return last is not None and bool(last.suppressed(self._objective).any())

    @property
    def signs_of_motion(self) -> set[str]:
        """The signs, while it probes, that a device moves.

        A poor meter or a rich channel gives the same signs.
        """
        signs: set[str] = set()
        if self.stage != "probing":
            return signs
        if self.log.asked >= STEADY_READINGS and not self.log.is_steady:
            signs.add("unsteady")
        if self.log.meter.delay_s > WAITS_S[0] and not self.log.is_steady:
            signs.add("long waits")
        if self._found_no_waves:
            signs.add("no waves")
        return signs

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
        if self._start is not None and self._plan.readings >= 2 * warm.READINGS:
            outcome = yield from self._run_warm(self._start)
            if outcome is not None:
                self.warm_start = self._start
                return outcome
            self.stage = "probing"
            self.readings = self._plan.readings
        return (yield from self._run_cold())

    def _new_log(self, earlier: "Round | None", calibrated: Meter | None) -> Log:
        plan = self._plan
        spare_for_tests = math.inf
        if self._starts_dense:
            spare_for_tests = plan.readings - 2 * plan.checks - plan.least_probes

        meter_source = None
        if calibrated is not None:
            meter_source = Log.of_meter(plan.mode, calibrated)
        elif earlier is not None and (earlier.warm_start or earlier.log.belief.knows_lag):
            meter_source = earlier.log

        log = Log(plan.mode, plan.readings, spare_for_tests, meter_source)
        # A small surface has so few patterns that its fit needs the same one in several rows.
        log.record.merges = not self._is_small or plan.stored is not None
        return log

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
        prober = AdaptiveProber(plan, self._aperture, self._seed)
        is_dense = self._starts_dense
        if not is_dense:
            is_dense = yield from self._probe_adaptively(prober)
            self._found_no_waves = is_dense
        if is_dense:
            yield from self._probe_densely()
        yield from log.flush()
        # The old pattern serves while the fit runs.
        yield from log.take(Probe(self._before, listen=False))

        entries = log.entries
        if len(entries) < plan.least_probes and not self._is_small:
            is_dense = False
        needed = plan.least_probes if is_dense else LEAST_SPARSE_READINGS
        if len(entries) < needed:
            raise verdict.too_few_entries(log, len(entries), needed)

        self.stage = "fitting"
        if not is_dense:
            return (yield from self._timed(partial(prober.fit, entries, self._noise_db)))
        self.fit = yield from self._timed(partial(self._fit_densely, entries))
        if not self.fit.explains:
            raise verdict.explains_nothing(self.fit, log, plan)
        return self.fit

    def _probe_adaptively(self, prober: AdaptiveProber) -> Probing[bool]:
        """Probe for the sparse fit. Return whether the dense fit should take over."""
        log = self.log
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
                    yield from log.probe(states, self._readings_left())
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

        # Tests of the meter come first, since the design's size depends on what they leave.
        generator = np.random.default_rng([self._seed, 1])
        while log.is_testing and self._readings_left() > plan.least_probes + 1:
            yield from log.probe(
                plan.spread(aperture.random_states(generator)), self._readings_left()
            )

        # Patterns are held for long only if twice the least number of probes still fits.
        readings_per_probe = min(log.hold, max(self._readings_left() // (2 * plan.least_probes), 1))
        # The fit needs its least number of probes, even where that leaves a short comparison.
        fewest = min(plan.least_probes, plan.readings - 2 * plan.checks - log.asked)
        count = max(self._readings_left() // readings_per_probe, fewest)
        if self.has_nulls:
            count += kept_for_nulls(plan)
        for states in design_probes(plan.mode, aperture.codebook, aperture.size, count, self._seed):
            if self._readings_left() > 0 or len(log.entries) <= plan.least_probes:
                yield from log.probe(plan.spread(states), readings_per_probe)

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
                is_clear = yield from self._stands_out(new, entries)
            if not is_clear or verdict.is_saturated(new, entries, self._noise_db):
                failure = verdict.explains_nothing(fit, log, plan)
                if is_clear and improved:
                    failure.better = best  # the round fails, but this pattern may go on
                raise failure
        return Outcome(fit, channel, old, new, improved, self.meter)

    def _stands_out(self, winner: Measured, entries: Sequence[Entry]) -> Probing[bool]:
        """Tell whether a pattern reads clearly above the probes, which may take more readings."""
        return verdict.stands_out(
            winner, entries, self.log, self._objective, self._plan.readings, FIRST_PROBES
        )
