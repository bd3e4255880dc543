"""One round: probe, fit, and let the radio judge the new pattern against the old."""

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
from irsd.sounding import plan as budget
from irsd.sounding.aperture import Aperture
from irsd.sounding.dense.fit import fit_channel
from irsd.sounding.dense.probe_design import design_probes
from irsd.sounding.meter.contrast import is_beam, needs_no_test
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.outliers import leaps
from irsd.sounding.meter.record import Entry
from irsd.sounding.meter.settling import WAITS_S
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Chooser, Probe, Probing, ProbingFailed, Work
from irsd.sounding.result import Fit
from irsd.sounding.rounds import warm_start as warm
from irsd.sounding.rounds.adaptive import Adaptive
from irsd.sounding.rounds.comparison import Comparison, Measured
from irsd.sounding.rounds.nulling import finish_nulls, kept_for_nulls
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.rounds.verdict import NoDevice, explains_nothing, is_levelled

T = TypeVar("T")

LEAP_WINDOW = 16  # readings
STEADY_READINGS = 20  # after which a good meter is known to be one
FIRST_PROBES = 24  # that a search takes before it has any idea
OFF_QUANTILE = 0.3  # of those, since some are near the beam by then


class Round:
    """It takes over what an `earlier` round knows of the meter and, unless `fresh`, of the channel.

    A `calibrated` meter goes before that. `readings` is the most that it now expects to take.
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
        self.stage, self.fit_s, self.readings = "probing", 0.0, plan.readings
        self.fit: Fit | None = None
        self.is_fresh, self._found_no_waves = fresh, False
        self.warm_start: warm.WarmStart | None = None  # for the next round
        self._start = None if earlier is None or fresh else earlier.warm_start
        self._plan, self._codebook, self._before = plan, codebook, before
        self._choose, self._seed, self._objective = choose, seed, objective
        self._aperture = Aperture(plan, codebook)
        self._is_small = self._aperture.size < budget.FEWEST_SPARSE_GROUPS
        # Orthogonal probes are the best there are for a coherent fit that can afford them.
        self._is_dense = plan.allows_dense and (plan.mode == "coherent" or self._is_small)
        self._is_dense &= plan.stored is None
        spare = plan.readings - 2 * plan.checks - plan.least_probes if self._is_dense else math.inf
        is_sound = earlier is not None and (earlier.warm_start or earlier.log.belief.knows_lag)
        known = earlier.log if earlier is not None and is_sound else None
        known = known if calibrated is None else Log.of_meter(plan.mode, calibrated)
        self.log: Log = Log(plan.mode, plan.readings, spare, known)
        self.log.record.merges = not self._is_small or plan.stored is not None

    @property
    def meter(self) -> Meter:
        last = self.log.record.last
        floor_dbm = self.fit.floor_dbm(last.cell) if self.fit and last else None
        return replace(
            self.log.meter, floor_dbm=floor_dbm, reading_s=self.log.record.pace_s(is_held=True)
        )

    @property
    def has_probed(self) -> bool:
        return self.fit is not None or self.stage != "probing"

    @property
    def signs_of_motion(self) -> set[str]:
        """A poor meter or a rich channel gives the same signs."""
        signs = {
            "unsteady": self.log.asked >= STEADY_READINGS and not self.log.is_steady,
            "long waits": self.log.meter.delay_s > WAITS_S[0] and not self.log.is_steady,
            "no waves": self._found_no_waves,
        }
        return {name for name, shows in signs.items() if shows and self.stage == "probing"}

    def run(self) -> Probing[Outcome]:
        if self._start is not None and self._plan.readings >= 2 * warm.READINGS:
            if outcome := (yield from self._warm(self._start)):
                self.warm_start = self._start
                return outcome
            self.stage, self.readings = "probing", self._plan.readings
        return (yield from self._whole())

    def _whole(self) -> Probing[Outcome]:
        fit = yield from self._cold()
        probes = [states for states, _ in self.log.entries[-warm.READINGS :]]
        outcome = yield from self._judge(fit)
        is_noise = fit.held_out_error_db < warm.OF_NOISE * self._noise_db
        if (
            outcome.fit_holds
            and (fit.explained > warm.SOUND_FIT or is_noise)
            and not self.has_nulls
        ):
            self.warm_start = warm.WarmStart(fit, probes, outcome.new)
        return outcome

    def _warm(self, start: warm.WarmStart) -> Probing[Outcome | None]:
        """Return None if more than a little has changed. The readings then still count."""
        log, self.readings = self.log, warm.READINGS
        for count, states in enumerate([start.winner.states, *reversed(start.probes)]):
            if count >= warm.FEWEST_PROBES and self._left() <= 0:
                break
            yield from log.probe(states, self._plan.readings // 8)
            first = [seen for on, seen in log.entries if np.array_equal(on, start.winner.states)]
            if first and not start.is_near(first[0].power_dbm, warm.FADED_DB + self._noise_db):
                return None
        yield from log.flush()
        adjust = partial(start.adjusted, self._aperture, self._plan.leaders)
        fit = yield from self._timed(partial(adjust, log.entries, self._noise_db))
        if fit is None or self.has_nulls:
            return None
        self.readings = max(self.readings, log.asked + self._comparison.needed)
        outcome = yield from self._judge(fit)
        within_db = warm.SHORT_DB + math.hypot(outcome.winner.error_db, start.winner.error_db)
        return outcome if start.is_near(outcome.winner.power_dbm, within_db) else None

    def _cold(self) -> Probing[Fit]:
        plan, log = self._plan, self.log
        adaptive = Adaptive(plan, self._aperture, self._seed)
        if dense := self._is_dense or (yield from self._probe_adaptively(adaptive)):
            self._found_no_waves = not self._is_dense
            yield from self._probe_densely()
        yield from log.flush()
        yield from log.take(Probe(self._before, listen=False))
        entries = log.entries
        dense &= len(entries) >= plan.least_probes or self._is_small
        if len(entries) < (least := plan.least_probes if dense else budget.LEAST_SPARSE_READINGS):
            if log.meter.delay_s and 2 * sum(bool(seen) for _, seen in log.record.raw) > log.asked:
                raise NoDevice(
                    f"readings did not repeat, and only {len(entries)} were taken after a wait of "
                    f"{log.meter.delay_s:.2g} s: the meter is late or noisy, or the device moves. "
                    "`irsd calibrate` tells more"
                )
            raise ProbingFailed(
                f"only {len(entries)} of {log.asked} probes got a usable reading, "
                f"and the fit needs {least}"
            )
        self.stage = "fitting"
        if not dense:
            return (yield from self._timed(partial(adaptive.fit, entries, self._noise_db)))
        self.fit = yield from self._timed(partial(self._fit_densely, entries))
        if not self.fit.explains:
            raise explains_nothing(self.fit, log, plan)
        return self.fit

    def _judge(self, fit: Fit) -> Probing[Outcome]:
        plan, log, self.fit = self._plan, self.log, fit
        channel, entries = plan.expand(fit.channel), log.entries
        last = entries[-1][1]
        best = yield Work(lambda: self._choose(channel, last))
        self.stage = "comparing"
        if self.has_nulls:
            left = self.readings - self._comparison.needed - log.asked
            best = yield from finish_nulls(log, plan, self._aperture, fit.channel, best, left)

        def predict_dbm(states: Ints) -> Floats:
            combined = channel.combined(self._codebook.reflection(states))
            return received_dbm(combined, last.cell, last.tasks)

        old, new, improved = yield from self._comparison.run(self._before, best, predict_dbm)
        # Few readings leave little to hold out, so a clear gain also vouches for a fit.
        is_clear = fit.explains or new.is_far_above(old)
        is_clear = is_clear or (yield from self._stands_out(new, entries))
        if not fit.explains and (not is_clear or is_levelled(new, entries, self._noise_db)):
            failure = explains_nothing(fit, log, plan)
            failure.better = best if is_clear and improved else None
            raise failure
        return Outcome(fit, channel, old, new, improved, self.meter)

    def _stands_out(self, winner: Measured, entries: Sequence[Entry]) -> Probing[bool]:
        """Unless it is far above the first probes, the readings that are left go on a test."""
        log, first = self.log, [own for own in entries if own[0] is not winner.states]
        signs = np.where(winner.mean.suppressed(self._objective), -1, 1)  # a null stands out below
        off_db = signs * np.array([seen.power_dbm for _, seen in first])
        lows_db = [
            np.quantile(own, OFF_QUANTILE, axis=0) for own in (off_db, off_db[:FIRST_PROBES])
        ]
        rises_db = signs * winner.power_dbm - np.min(lows_db, axis=0)
        if needs_no_test(rises_db[device := rises_db.argmax()], winner.error_db, is_in_turn=False):
            return True
        patterns, verdict = (winner.states, first[off_db[:, device].argmin()][0]), None
        turns: tuple[list[float], list[float]] = ([], [])
        last_turn = self._plan.readings - 2 * (log.hold + log.meter.delay_readings)
        while verdict is None and log.asked <= last_turn:
            for states, own in zip(patterns, turns, strict=True):
                if seen := (yield from log.read(states)):
                    own.append((signs * seen.power_dbm)[device])
            verdict = is_beam(*turns)
        return bool(verdict)

    @property
    def _comparison(self) -> Comparison:
        checks = 2 if self.readings < self._plan.readings else self._plan.checks
        return Comparison(self.log, self._objective, checks, self.readings)

    @property
    def _noise_db(self) -> float:
        return self.log.meter.error_db(self.log.hold)

    @property
    def has_nulls(self) -> bool:
        return (last := self.log.record.last) is not None and bool(
            last.suppressed(self._objective).any()
        )

    def _left(self) -> int:
        """Return how many more readings the fit may have."""
        kept = self._comparison.needed + kept_for_nulls(self._plan) * self.has_nulls
        return self.readings - kept - self.log.meter.delay_readings - self.log.asked

    def _timed(self, work: Callable[[], T]) -> Probing[T]:
        began = time.monotonic()
        result: T = yield Work(work)
        self.fit_s += time.monotonic() - began
        return result

    def _probe_adaptively(self, adaptive: Adaptive) -> Probing[bool]:
        """Return whether the dense fit should take over."""
        log = self.log
        while self._left() > 0:
            if (dense := adaptive.needs_dense(len(entries := log.entries))) is not None:
                return dense
            known = (entries, self._noise_db, self._left() // log.hold, not self.has_nulls)
            if not (patterns := (yield from self._timed(partial(adaptive.next_probes, *known)))):
                break
            for states in patterns:
                if self._left() > 0:
                    yield from log.probe(states, self._left())
                    yield from self._check_leaps()
        return False

    def _check_leaps(self) -> Probing[None]:
        """A spike looks like a beam that has hit, so a leap is measured again."""
        if len(recent := self.log.entries[-LEAP_WINDOW:]) < 3:
            return
        for index in np.flatnonzero(leaps(np.array([seen.power_dbm.max() for _, seen in recent]))):
            states = recent[index][0]
            if self._left() > 0 and sum(on is states for on, _ in self.log.record.raw) == 1:
                yield from self.log.probe(states, 1)

    def _probe_densely(self) -> Probing[None]:
        plan, log, aperture = self._plan, self.log, self._aperture
        generator = np.random.default_rng([self._seed, 1])
        while log.is_testing and self._left() > plan.least_probes + 1:  # before the design is cut
            yield from log.probe(plan.spread(aperture.random_states(generator)), self._left())
        hold = min(log.hold, max(self._left() // (2 * plan.least_probes), 1))
        count = max(
            self._left() // hold,
            min(plan.least_probes, plan.readings - 2 * plan.checks - log.asked),
        )
        count += kept_for_nulls(plan) * self.has_nulls
        for states in design_probes(plan.mode, aperture.codebook, aperture.size, count, self._seed):
            if self._left() > 0 or len(log.entries) <= plan.least_probes:
                yield from log.probe(plan.spread(states), hold)

    def _fit_densely(self, entries: list[Entry]) -> Fit:
        leading = np.array([states[self._plan.leaders] for states, _ in entries])
        values: Complexes = np.array([seen.values for _, seen in entries])
        reflections = self._aperture.codebook.reflection(leading)
        return fit_channel(self._plan.mode, reflections, values, entries[-1][1].cell)
