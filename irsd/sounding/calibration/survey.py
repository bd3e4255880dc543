"""The measurements of a calibration, from start to end.

`survey` finds a strong and a weak pattern by an ordinary round, and tests the meter with those.
`fit_elements` measures each element, to find the wiring.
"""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from irsd.model import beam
from irsd.model.channel import Channel
from irsd.model.codebook import Codebook
from irsd.model.values import Complexes, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.calibration.floor import Floor, find_floor, shift_field
from irsd.sounding.dense.fit import fit_channel
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.record import Record
from irsd.sounding.meter.steps import Response, Step, levels_dbm, step_response
from irsd.sounding.methods import round_for
from irsd.sounding.plan import Plan, make_plan, search_scale
from irsd.sounding.probing import Observation, Probing, Work
from irsd.sounding.result import DeviceFit
from irsd.sounding.rounds.round import Round
from irsd.sounding.rounds.verdict import NoDevice

READINGS = 256  # of the round, on the usual surface: enough on the office bench
# The weak pattern is well under the strong one, but no null, which would be too restless.
WEAK_SHARE = 0.2  # of the strong one's amplitude
STEP_DB = 14.0  # the same in dB
STEPS = 10  # that are read at once, for the step response
RANDOM_PATTERNS = 7  # that are measured first
CAUTIOUS_S = 0.6  # before the meter is known, a pattern is waited for so long
CAUTIOUS_READINGS = 16  # and then read so often
# For the wiring, a pattern is held until its reading is this good, with the average undone. Tuned.
GOOD_ERROR_DB = 0.8
LONGEST_HOLD = 8  # readings; tuned


@dataclass(frozen=True)
class Survey:
    """What a calibration found of the meter and the first device."""

    response: Response
    floor: Floor | None  # None if it was not looked for
    typical_dbm: float  # under random patterns
    probe_s: float  # a probe's time, with no wait
    fit_s: float  # the time that the first round spent on fitting

    @property
    def meter(self) -> Meter:
        """The meter of the step response, with the floor if one was found."""
        floor_dbm = self.floor.lowest_dbm if self.floor and self.floor.is_floor else None
        return replace(self.response.meter, floor_dbm=floor_dbm)


class _Level(NamedTuple):
    """A pattern of all elements, and the first device's settled level under it."""

    dbm: float
    states: Ints


def survey(
    plan: Plan, codebook: Codebook, seed: int, tell: Callable[[str], None]
) -> Probing[Survey]:
    """Measure the meter's noise, lag, average and floor, and `tell` each stage as it begins.

    A round that fails gets a second try, with twice the readings and the meter known.
    """
    aperture = Aperture(plan, codebook)
    plan = replace(plan, readings=_round_readings(plan, aperture))
    tell("measuring random patterns")
    levels = yield from _settled_levels(_random_patterns(plan, aperture, seed))
    typical_dbm = float(np.median([level.dbm for level in levels]))

    meter: Meter | None = None
    rounds: list[Round] = []
    choose = partial(_strongest, codebook)
    for _ in range(2):
        tell("looking for a strong pattern")
        rounds.append(round_for(plan)(plan, codebook, plan.resting, choose, seed, meter=meter))
        patterns, fit = yield from _patterns_of_round(rounds[-1], plan, aperture)
        levels += yield from _settled_levels(patterns)
        step = _choose_step(levels)

        tell("stepping between a strong pattern and a weak one")
        longest_lag_s = max(CAUTIOUS_S, 2 * rounds[-1].meter.delay_s)
        response = yield from step_response(plan.mode, step, Record(), STEPS, longest_lag_s)
        meter = response.meter
        round_found_strongest = bool(patterns) and step.strong is patterns[0]
        has_succeeded = round_found_strongest and response.moves
        if has_succeeded:
            break
        plan = replace(plan, readings=2 * plan.readings)

    floor = None
    if has_succeeded and fit is not None and fit.direct.size == 1:
        tell("looking for the floor")
        _, near_null = yield Work(partial(_strong_and_weak, aperture, fit, 0.0))
        floor = yield from find_floor(plan, aperture, fit.cascade[:, 0], near_null, response.meter)
    return Survey(response, floor, typical_dbm, rounds[0].log.record.probe_s(), rounds[0].fit_s)


def _round_readings(plan: Plan, aperture: Aperture) -> int:
    readings = round(READINGS * search_scale(aperture.size))
    if plan.stored is not None and not plan.stored.has_states:
        # Patterns that are known only by name must all be read.
        return max(readings, 2 * len(plan.stored))
    return readings


def _patterns_of_round(
    sounding: Round, plan: Plan, aperture: Aperture
) -> Probing[tuple[list[Ints], DeviceFit | None]]:
    """Run a round. Return the patterns that it suggests, the strongest first, and its fit."""
    patterns = []
    with contextlib.suppress(NoDevice):  # its fit may still be of use, and is tested by measuring
        outcome = yield from sounding.run()
        patterns = [outcome.winner.states]
    if sounding.fit is None:
        return patterns, None
    fit = sounding.fit.devices[0]
    strong, weak = yield Work(partial(_strong_and_weak, aperture, fit, WEAK_SHARE))
    return [plan.spread(strong), plan.spread(weak)], fit


def _choose_step(levels: list[_Level]) -> Step:
    """Return the strongest pattern, and the other one that is nearest to `STEP_DB` under it."""
    strong = max(levels, key=lambda level: level.dbm)

    def miss_db(level: _Level) -> float:
        penalty_db = 99 if level.states is strong.states else 0  # it serves only if it is alone
        return abs(strong.dbm - level.dbm - STEP_DB) + penalty_db

    return Step(strong.states, min(levels, key=miss_db).states)


def learn_meter(plan: Plan, codebook: Codebook, seed: int) -> Probing[Meter]:
    """Learn the meter as a first round does, for measurements that come before any round."""
    sounding = round_for(plan)(plan, codebook, plan.resting, partial(_strongest, codebook), seed)
    yield from sounding.learn_meter()
    return sounding.log.meter


def _random_patterns(plan: Plan, aperture: Aperture, seed: int) -> list[Ints]:
    generator = np.random.default_rng(seed)
    if plan.stored is None:
        return [plan.spread(aperture.random_states(generator)) for _ in range(RANDOM_PATTERNS)]
    places = generator.permutation(plan.stored.distinct)[:RANDOM_PATTERNS]
    return [plan.stored.pattern(place) for place in places]


def _settled_levels(patterns: list[Ints]) -> Probing[list[_Level]]:
    """Measure each pattern so slowly that an unknown meter's lag does not matter."""
    levels = []
    for states in patterns:
        readings = yield from Record().hold(states, CAUTIOUS_READINGS, CAUTIOUS_S)
        level_dbm = float(levels_dbm(readings[CAUTIOUS_READINGS // 2 :]).mean())
        levels.append(_Level(level_dbm, states))
    return levels


def _strongest(codebook: Codebook, channel: Channel, _: Observation) -> Ints:
    """Return the pattern that gives the first device most power, at its best mix of outputs."""
    direct = channel.h_d[..., 0].ravel()
    cascade = channel.cascade[..., 0, :].reshape(len(direct), -1)
    weights = np.linalg.svd(cascade, full_matrices=False)[0][:, 0].conj()
    return beam.strongest(complex(weights @ direct), weights @ cascade, codebook)


def _strong_and_weak(aperture: Aperture, fit: DeviceFit, share: float) -> tuple[Ints, Ints]:
    """Return the groups' states for the strongest field, and for that share of it or the least."""
    codebook = aperture.codebook
    direct, cascade = fit.strongest_output()
    strong = beam.strongest(direct, cascade, codebook)
    strong_field = complex(direct + cascade @ codebook.reflection(strong))

    # The weak pattern is a random one, with its field scaled to that share.
    start = aperture.random_states(np.random.default_rng(0))
    start_field = complex(direct + cascade @ codebook.reflection(start))
    change = start_field * (share * abs(strong_field / start_field) - 1)
    weak, _ = shift_field(aperture, cascade, start, change)
    return strong, weak


def element_plan(plan: Plan, span: slice, dead: Mapping[int, int], resting: Ints) -> Plan:
    """Return a plan that probes each element of one panel's `span`, and leaves others resting."""
    others = {
        element: int(state)
        for element, state in enumerate(resting)
        if not span.start <= element < span.stop
    }
    return make_plan(plan.mode, None, plan.panels, (1, 1), others | dict(dead))


def fit_elements(
    plan: Plan, codebook: Codebook, meter: Meter, seed: int, tell: Callable[[int, int], None]
) -> Probing[tuple[Complexes, float]]:
    """Measure random patterns. Return each element's cascade [N], and the share that it explains.

    The fit is the dense one, which assumes no wiring. `tell` gets the probes done, and their total.
    """
    aperture = Aperture(plan, codebook)
    generator = np.random.default_rng(seed)
    repeats = 1
    while meter.error_db(repeats) > GOOD_ERROR_DB and repeats < LONGEST_HOLD:
        repeats += 1

    record = Record()
    for done in range(plan.readings):
        tell(done, plan.readings)
        states = plan.spread(aperture.random_states(generator))
        yield from record.hold(states, repeats, meter.delay_s)
    result: tuple[Complexes, float] = yield Work(
        partial(_fit_record, plan, aperture, record, meter)
    )
    return result


def _fit_record(
    plan: Plan, aperture: Aperture, record: Record, meter: Meter
) -> tuple[Complexes, float]:
    entries = record.entries(meter)
    group_states = np.array([states[plan.leaders] for states, _ in entries])
    readings = [reading for _, reading in entries]
    first_device: Complexes = np.array([reading.values[..., :1] for reading in readings])
    reflections = aperture.codebook.reflection(group_states)
    fit = fit_channel(plan.mode, reflections, first_device, readings[0].cell).devices[0]
    _, by_group = fit.strongest_output()
    by_element = np.where(plan.groups < 0, 0, by_group[plan.groups])  # a fixed one has no group
    return by_element, fit.explained if fit.significant else 0.0
