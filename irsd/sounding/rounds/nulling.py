"""Finishes a null by measurement, since no fit of a real board is exact enough for one."""

import numpy as np

from irsd.model.channel import Channel
from irsd.model.values import Floats, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.outliers import LEAP_DB
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Observation, Probing

# A round keeps this share of its readings for a null, up to so many, and adds any that the fit
# has left over, up to the last. Tuned.
SHARE, MOST_KEPT, MOST_READINGS = 0.35, 96, 160
# The changes that are tried: those that cost the served devices least. Tuned.
CHANGES_A_GROUP, FEWEST_CHANGES = 0.25, 8
DEEP_ENOUGH_DB = 0.5  # of power and noise, over the noise


def kept_for_nulls(plan: Plan) -> int:
    return min(round(SHARE * plan.readings), MOST_KEPT)


def finish_nulls(
    log: Log, plan: Plan, aperture: Aperture, fitted: Channel, start: Ints, readings: int
) -> Probing[Ints]:
    """Change one group at a time, and keep what measures lower. `fitted` is of groups."""
    each = log.hold + log.meter.delay_readings
    last = log.asked + min(readings, MOST_READINGS * each) - 2 * each + 1  # one may be read again
    if (seen := (yield from log.read(start))) is None:
        return start
    best, changes = start, _cheap_changes(aperture, fitted, start[plan.leaders], seen)
    generator = np.random.default_rng(0)
    while log.asked < last and len(changes) and _leak_db(seen) > DEEP_ENOUGH_DB:
        for group, state in generator.permutation(changes):
            if log.asked >= last:
                break
            states, members = best.copy(), plan.groups == group
            states[members] = np.where(best[members] == state, start[members], state)
            tried = yield from log.read(states)
            if tried is not None and _leak_db(tried) < _leak_db(seen) - LEAP_DB:
                tried = yield from log.read(states)  # it may have been a drop-out
            if tried is not None and _leak_db(tried) < _leak_db(seen):
                best, seen = states, tried
    return best


def _leak_db(seen: Observation) -> float:
    """Return the weighted mean of 1 + SNR, in dB, of the devices to suppress."""
    weights = np.maximum(-seen.tasks.power_weights, 0)
    over_noise_db = 10 * np.log10(1 + 10 ** ((seen.power_dbm - seen.cell.noise_dbm) / 10))
    return float(weights @ over_noise_db / (weights.sum() + 1e-300))


def _cheap_changes(aperture: Aperture, fitted: Channel, held: Ints, seen: Observation) -> Ints:
    """Return rows of a group and another state for it."""
    tasks, reflection = seen.tasks, aperture.codebook.reflection(held)
    combined = fitted.combined(reflection)
    gains = (np.abs(combined) ** 2).reshape(-1, fitted.devices).sum(axis=0)
    worth = combined.conj() * np.maximum(tasks.power_weights, 0) / (gains + 1e-300)
    gradient = np.tensordot(worth, fitted.cascade, worth.ndim)
    losses: Floats = np.abs((gradient[:, None] * (aperture.reflections - reflection[:, None])).real)
    states, counts = np.arange(losses.shape[1]), aperture.codebook.state_counts(len(held))
    valid = (states != held[:, None]) & (states < counts[:, None])
    count = max(round(CHANGES_A_GROUP * len(held)), FEWEST_CHANGES)
    return np.argwhere(valid)[np.argsort(losses[valid], kind="stable")[:count]]
