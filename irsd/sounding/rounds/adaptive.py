"""Chooses each probe of a round from the readings before it, and makes the sparse fit.

Each device has an estimator, which first searches for the device's strongest wave and then fits
the weaker ones. A probe is the quantized sum of the cascades that the estimators ask for. An
*entry* is a pattern with the mean of its readings, and `noise_db` is the standard error of one.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from irsd.model.cell import snr_scale
from irsd.model.values import Complexes, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.meter.record import Entry
from irsd.sounding.plan import FEW_READINGS, MAX_SPARSE_READINGS, Plan
from irsd.sounding.readings import by_device
from irsd.sounding.result import Fit
from irsd.sounding.sparse.device_estimator import FIT_BATCH, DeviceEstimator

# The probes between two updates of a search. Fewer cost time, and gain nothing.
SEARCH_BATCH = 2
# Between two fits come this share as many probes as there are, since a fit takes ever longer.
BATCH_SHARE = 0.125
# A search takes at most this share of the readings. Tuned.
SEARCH_SHARE = 0.85
# A channel that shows no waves after the readings of so many searches has none.
SEARCHES_FOR_WAVES = 1.5
# With more readings for each group, the sparse fit gains under 0.05 dB.
READINGS_PER_GROUP = 1.5
# The RMS of the random phases that make a repeated probe new. They leave about 0.6 of its beam.
BLUR_RAD = 1.0
# So many changed entries are corrected in place. A pattern that is read again changes its entry.
MAX_CORRECTIONS = 8
# Probing stops once the fit's pattern is expected to be within this of the best.
GOOD_ENOUGH_DB = 0.1
# The amplitude of the beam that a phone keeps while others are searched for, over that of their
# probe. It leaves the phone about 11 dB under its own beam, and costs the others 0.4 dB.
KEPT_ARM = 0.3


class NextStep(Enum):
    """How a round should go on."""

    PROBE = auto()  # take more adaptive probes
    FIT = auto()  # more would not help the sparse fit
    TURN_DENSE = auto()  # the dense fit should take over


class AdaptiveProber:
    """The estimators of all devices in one round, kept in step with the round's entries."""

    def __init__(self, plan: Plan, aperture: Aperture, seed: int) -> None:
        self._plan = plan
        self._aperture = aperture
        self._generator = np.random.default_rng(seed)
        self._estimators: list[DeviceEstimator] = []
        self._entries: list[Entry] = []  # those that the estimators have taken in

    def next_step(self, entry_count: int) -> NextStep:
        """Tell how the round should go on after so many entries."""
        estimators = self._estimators
        if not estimators or any(estimator.fit is None for estimator in estimators):
            return NextStep.PROBE
        if entry_count < SEARCHES_FOR_WAVES * estimators[0].patience:
            return NextStep.PROBE

        allows_dense = self._plan.allows_dense
        if allows_dense and not all(estimator.has_waves() for estimator in estimators):
            return NextStep.TURN_DENSE
        enough = round(READINGS_PER_GROUP * self._aperture.size) + FEW_READINGS
        if entry_count >= enough:
            return NextStep.FIT
        if entry_count >= MAX_SPARSE_READINGS:
            return NextStep.TURN_DENSE if allows_dense else NextStep.FIT
        return NextStep.PROBE

    def next_probes(
        self, entries: list[Entry], noise_db: float, probes_left: int, may_stop: bool
    ) -> list[Ints]:
        """Return the next batch of patterns. If it `may_stop`, none once the fit is good enough."""
        self._catch_up(entries, noise_db)
        generator = self._generator
        if not self._estimators:  # no reading has told yet how many devices there are
            return [self._plan.spread(self._aperture.random_states(generator))]

        count = len(entries)
        self._refit(count, probes_left)
        loss_db = self._worst_expected_loss_db()
        if may_stop and loss_db < GOOD_ENOUGH_DB and count >= 2 * FEW_READINGS:
            return []

        # While any device is still searched for, the probes are for those alone.
        askers = [estimator for estimator in self._estimators if estimator.fit is None]
        if askers:
            batch = SEARCH_BATCH
        else:
            askers = self._estimators
            batch = max(FIT_BATCH, round(BATCH_SHARE * count))
        cascades = [estimator.probe_targets(batch, generator) for estimator in askers]
        if entries[-1][1].cell.is_scheduled:  # where a weak probe can drop a phone
            found = [each.beam() for each in self._estimators if each not in askers]
            cascades[0] = cascades[0] + KEPT_ARM * len(askers) ** 0.5 * np.sum(found, axis=0)
        tried = {states.tobytes() for states, _ in entries}
        return [self._new_pattern(cascade, tried) for cascade in np.sum(cascades, axis=0)]

    def fit(self, entries: list[Entry], noise_db: float) -> Fit:
        """Return the sparse fit of all the entries."""
        self._catch_up(entries, noise_db)
        fits = [estimator.refitted().result() for estimator in self._estimators]
        if self._plan.mode == "power":
            # Forecasts of a meter's drift may come true by chance. A beam makes patterns differ by
            # more than repeats do.
            scatters_db = np.std([seen.power_dbm for _, seen in entries], axis=0)
            fits = [
                replace(fit, significant=fit.significant and bool(scatter_db > noise_db))
                for fit, scatter_db in zip(fits, scatters_db, strict=True)
            ]
        _, last = entries[-1]
        return Fit("waves", fits, last.values.shape, unresolved=np.empty(0, int))

    def _refit(self, entry_count: int, probes_left: int) -> None:
        """Fit each device whose search has ended: it is sure, or has had its share of readings."""
        search_limit = min(SEARCH_SHARE * (entry_count + probes_left), self._estimators[0].patience)
        is_overdue = entry_count >= search_limit
        for device, estimator in enumerate(self._estimators):
            if estimator.fit is not None or is_overdue or estimator.search.is_sure():
                self._estimators[device] = estimator.refitted()

    def _worst_expected_loss_db(self) -> float:
        """Return how far a fit's pattern is expected to be under the best, for the worst device."""
        return max(
            estimator.fit.expected_loss_db(self._generator) if estimator.fit else np.inf
            for estimator in self._estimators
        )

    def _new_pattern(self, cascade: Complexes, tried: set[bytes]) -> Ints:
        """Quantize a cascade. Blur a repeat, or a search that is sure too soon learns no more."""
        states = self._plan.spread(self._aperture.quantize(cascade))
        if states.tobytes() not in tried:
            return states
        blurred = cascade * np.exp(1j * self._generator.normal(0, BLUR_RAD, len(cascade)))
        return self._plan.spread(self._aperture.quantize(blurred))

    def _catch_up(self, entries: list[Entry], noise_db: float) -> None:
        """Bring the estimators up to date. Entries may have been added, changed or taken back."""
        changed = self._changed_entries(entries)
        if changed is not None and len(changed) <= MAX_CORRECTIONS:
            for index in changed:
                self._correct(index, entries[index])
            new_entries = entries[len(self._entries) :]
        else:  # some were taken back, or are read through another meter
            self._start_over(entries)
            new_entries = entries
        for entry in new_entries:
            self._add(entry, noise_db)
        self._entries = entries

    def _changed_entries(self, entries: list[Entry]) -> list[int] | None:
        """Return which known entries have a new reading, or None if their patterns have changed."""
        if len(entries) < len(self._entries):
            return None
        changed = []
        for index, (entry, known) in enumerate(zip(entries, self._entries, strict=False)):
            if entry[0] is not known[0]:
                return None
            if entry is not known:
                changed.append(index)
        return changed

    def _correct(self, index: int, entry: Entry) -> None:
        _, seen = entry
        readings = by_device(seen.values, seen.cell)
        self._estimators = [
            estimator.corrected(index, readings[device])
            for device, estimator in enumerate(self._estimators)
        ]

    def _start_over(self, entries: list[Entry]) -> None:
        """Empty the estimators, or drop them if the readings have another shape."""
        if entries and _reading_shape(entries[0]) == _reading_shape(self._entries[0]):
            self._estimators = [estimator.emptied() for estimator in self._estimators]
        else:
            self._estimators = []

    def _add(self, entry: Entry, noise_db: float) -> None:
        states, seen = entry
        readings = by_device(seen.values, seen.cell)
        if not self._estimators:
            # Estimators are immutable, so the devices can start from the same one.
            noise_power = snr_scale(seen.cell) ** -2
            blank = DeviceEstimator(self._plan.mode, self._aperture, len(readings), noise_power)
            self._estimators = [blank] * len(readings)
        group_states = states[self._plan.leaders]
        self._estimators = [
            estimator.after(group_states, readings[device], noise_db)
            for device, estimator in enumerate(self._estimators)
        ]


def _reading_shape(entry: Entry) -> tuple[int, ...]:
    _, seen = entry
    return seen.values.shape
