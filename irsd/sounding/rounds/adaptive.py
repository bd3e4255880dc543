"""Chooses each probe of a round by the readings before it, for all devices at once."""

from dataclasses import replace

import numpy as np

from irsd.model.values import Ints
from irsd.sounding import plan as budget
from irsd.sounding.aperture import Aperture
from irsd.sounding.meter.record import Entry
from irsd.sounding.plan import Plan
from irsd.sounding.readings import by_device
from irsd.sounding.result import Fit
from irsd.sounding.sparse.device_estimator import FIT_BATCH, DeviceEstimator

SEARCH_BATCH = 2  # probes between updates: fewer cost time, and gain nothing
SEARCH_SHARE = 0.85  # of the readings, at most; tuned
SEARCHES_FOR_WAVES = 1.5  # the readings after which a channel that shows no waves has none
READINGS_A_GROUP = 1.5  # with more, the sparse fit gains under 0.05 dB
BLUR_RAD = 1.0  # RMS, which leaves a probe about 0.6 of its beam
FEW_CHANGES = 8  # of entries: as many as the tests of one batch make
GOOD_ENOUGH_DB = 0.1  # of expected loss


class Adaptive:
    """`noise_db` is that of an entry."""

    def __init__(self, plan: Plan, aperture: Aperture, seed: int) -> None:
        self._plan, self._aperture, self._generator = plan, aperture, np.random.default_rng(seed)
        self._estimators: list[DeviceEstimator] = []
        self._estimated: list[Entry] = []

    def needs_dense(self, count: int) -> bool | None:
        """Tell whether the dense fit should take over after so many entries. None: go on."""
        estimators, allows_dense = self._estimators, self._plan.allows_dense
        enough = round(READINGS_A_GROUP * self._aperture.size) + budget.FEW_READINGS
        fitted = bool(estimators) and all(estimator.fit for estimator in estimators)
        if fitted and count >= SEARCHES_FOR_WAVES * estimators[0].patience:
            if allows_dense and not all(estimator.has_waves() for estimator in estimators):
                return True
            if count >= min(enough, budget.MAX_SPARSE_READINGS):
                return allows_dense and count < enough
        return None

    def next_probes(
        self, entries: list[Entry], noise_db: float, left: int, may_stop: bool
    ) -> list[Ints]:
        """Return none once more would not help. There is room for `left` probes."""
        self._catch_up(entries, noise_db)
        generator, count, estimators = self._generator, len(entries), self._estimators
        if not estimators:
            return [self._plan.spread(self._aperture.random_states(generator))]
        overdue = count >= min(SEARCH_SHARE * (count + left), estimators[0].patience)
        estimators = self._estimators = [
            each.refitted() if each.fit or overdue or each.search.is_sure() else each
            for each in estimators
        ]
        losses_db = [e.fit.expected_loss_db(generator) if e.fit else np.inf for e in estimators]
        if may_stop and max(losses_db) < GOOD_ENOUGH_DB and count >= 2 * budget.FEW_READINGS:
            return []
        searching = [estimator for estimator in estimators if estimator.fit is None]
        batch = SEARCH_BATCH if searching else max(FIT_BATCH, count // 4)
        targets = [each.probe_targets(batch, generator) for each in searching or estimators]
        patterns, tried = [], {states.tobytes() for states, _ in entries}
        for target in np.sum(targets, axis=0):
            states = self._plan.spread(self._aperture.quantize(target))
            if states.tobytes() in tried:  # a search that is sure too soon would learn no more
                blurred = target * np.exp(1j * generator.normal(0, BLUR_RAD, len(target)))
                states = self._plan.spread(self._aperture.quantize(blurred))
            patterns.append(states)
        return patterns

    def fit(self, entries: list[Entry], noise_db: float) -> Fit:
        self._catch_up(entries, noise_db)
        fits = [estimator.refitted().result() for estimator in self._estimators]
        if self._plan.mode == "power":
            # Forecasts of a meter's drift may come true by chance. A beam makes patterns differ by
            # more than repeats do.
            differ = np.std([seen.power_dbm for _, seen in entries], axis=0) > noise_db
            fits = [
                replace(fit, significant=fit.significant and bool(own))
                for fit, own in zip(fits, differ, strict=True)
            ]
        return Fit("waves", fits, entries[-1][1].values.shape, np.empty(0, int))

    def _catch_up(self, entries: list[Entry], noise_db: float) -> None:
        known, pairs = len(self._estimated), list(zip(entries, self._estimated, strict=False))
        changed = [index for index, (new, old) in enumerate(pairs) if new is not old]
        is_same = len(pairs) == known and all(new[0] is old[0] for new, old in pairs)
        if is_same and len(changed) <= FEW_CHANGES:
            for index in changed:
                readings = by_device(entries[index][1].values, entries[index][1].cell)
                self._estimators = [
                    e.corrected(index, readings[k]) for k, e in enumerate(self._estimators)
                ]
        else:  # some were taken back, or are read through another meter
            is_alike = bool(pairs) and entries[0][1].values.shape == pairs[0][1][1].values.shape
            self._estimators, known = [each.emptied() for each in self._estimators if is_alike], 0
        for states, seen in entries[known:]:
            readings = by_device(seen.values, seen.cell)
            if not self._estimators:
                blank = DeviceEstimator(self._plan.mode, self._aperture, len(readings))
                self._estimators = [blank] * len(readings)
            leading = states[self._plan.leaders]
            self._estimators = [
                e.after(leading, readings[k], noise_db) for k, e in enumerate(self._estimators)
            ]
        self._estimated = entries
