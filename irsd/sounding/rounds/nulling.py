"""Deepens a null by trial and measurement, since no fit of a real board is exact enough for one."""

import numpy as np

from irsd.model.channel import Channel
from irsd.model.values import Floats, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.outliers import LEAP_DB
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Observation, Probing

# A round keeps this share of its readings for a null. Tuned.
KEPT_SHARE = 0.35
# It keeps no more readings than this. Tuned.
MAX_KEPT_READINGS = 96
# Readings that the fit has left over are used too, up to so many trials in all. Tuned.
MAX_TRIALS = 160
# So many changes for each group are tried: those that cost the served devices least. Tuned.
CHANGES_PER_GROUP = 0.25
# On a small surface, at least so many are. Tuned.
FEWEST_CHANGES = 8
# A null is deep enough once its power and the noise together are this far over the noise.
DEEP_ENOUGH_DB = 0.5


def kept_for_nulls(plan: Plan) -> int:
    """Return the readings that a round keeps back from its fit, if it is to make a null."""
    return min(round(KEPT_SHARE * plan.readings), MAX_KEPT_READINGS)


def finish_nulls(
    log: Log, plan: Plan, aperture: Aperture, fitted: Channel, start: Ints, readings: int
) -> Probing[Ints]:
    """Return the pattern `start` [N] with deeper nulls, from at most so many readings.

    It changes one group at a time, and keeps what measures lower. `fitted` has one element for
    each group.
    """
    per_trial = log.hold + log.meter.delay_readings
    budget = min(readings, MAX_TRIALS * per_trial)
    stop_at = log.asked + budget - 2 * per_trial + 1  # the last trial may be read twice

    seen = yield from log.read(start)
    if seen is None:
        return start
    changes = _cheap_changes(aperture, fitted, start[plan.leaders], seen)
    best = start
    best_leak_db = _leak_db(seen)
    generator = np.random.default_rng(0)
    while log.asked < stop_at and len(changes) and best_leak_db > DEEP_ENOUGH_DB:
        for group, state in generator.permutation(changes):
            if log.asked >= stop_at:
                break
            # Make the change, or undo it if it has been made.
            members = plan.groups == group
            trial = best.copy()
            trial[members] = np.where(best[members] == state, start[members], state)

            seen = yield from log.read(trial)
            if seen is not None and _leak_db(seen) < best_leak_db - LEAP_DB:
                seen = yield from log.read(trial)  # it may have been a drop-out
            if seen is not None and _leak_db(seen) < best_leak_db:
                best = trial
                best_leak_db = _leak_db(seen)
    return best


def _leak_db(seen: Observation) -> float:
    """Return the weighted mean of 1 + SNR, in dB, of the devices to suppress."""
    weights = np.maximum(-seen.tasks.power_weights, 0)
    over_noise_db = 10 * np.log10(1 + 10 ** ((seen.power_dbm - seen.cell.noise_dbm) / 10))
    return float(weights @ over_noise_db / (weights.sum() + 1e-300))


def _cheap_changes(
    aperture: Aperture, fitted: Channel, group_states: Ints, seen: Observation
) -> Ints:
    """Return rows (group, other state) of the changes that matter least to the served devices.

    To first order, a change Δr of a group's reflection changes the weighted sum of their log
    powers by 2·Re(gradient · Δr), with gradient = Σ weight · conj(h) · cascade / ‖h‖².
    """
    reflection = aperture.codebook.reflection(group_states)
    combined = fitted.combined(reflection)
    powers = (np.abs(combined) ** 2).reshape(-1, fitted.devices).sum(axis=0)
    served_weights = np.maximum(seen.tasks.power_weights, 0)
    sensitivity = combined.conj() * served_weights / (powers + 1e-300)
    gradient = np.tensordot(sensitivity, fitted.cascade, sensitivity.ndim)  # [G]
    steps = aperture.reflections - reflection[:, None]  # [G, states]
    effects: Floats = np.abs((gradient[:, None] * steps).real)

    states = np.arange(effects.shape[1])
    state_counts = aperture.codebook.state_counts(len(group_states))
    is_change = (states != group_states[:, None]) & (states < state_counts[:, None])
    count = max(round(CHANGES_PER_GROUP * len(group_states)), FEWEST_CHANGES)
    cheapest = np.argsort(effects[is_change], kind="stable")[:count]
    return np.argwhere(is_change)[cheapest]
