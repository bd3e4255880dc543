"""A calibration from start to end: a round finds two patterns, and those then test the meter."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from irsd.model import beam
from irsd.model.channel import Channel
from irsd.model.codebook import Codebook
from irsd.model.values import Complexes, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.calibration.floor import Floor, find_floor, moved
from irsd.sounding.calibration.steps import Effort, Response, levels_dbm, step_response
from irsd.sounding.dense.fit import fit_channel
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.record import Record
from irsd.sounding.methods import round_for
from irsd.sounding.plan import Plan, make_plan, search_scale
from irsd.sounding.probing import Observation, Probing, Work
from irsd.sounding.result import DeviceFit
from irsd.sounding.rounds.round import Round
from irsd.sounding.rounds.verdict import NoDevice
from irsd.sounding.sweep import hold

READINGS = 256  # of the round, on the usual surface: enough on the office bench
# The weak pattern is about so far under the strong one: a null would be too restless.
WEAK_SHARE, STEP_DB = 0.2, 14.0
# Before the meter is known, a pattern is waited for so long, and then read so often.
RANDOM_PATTERNS, CAUTIOUS_S, CAUTIOUS_READINGS = 7, 0.6, 16
# Patterns must differ by so many times their scatter, which a memory of a fifth would prevent.
PROMPT_CONTRAST, LEAST_STEP_DB = 4.0, 0.5
HURRIED = Effort(long_s=0.7, long_readings=30, steps=6)
# For the wiring, a pattern is held until its undone reading is this good. Tuned.
GOOD_ERROR_DB, LONGEST_HOLD = 0.8, 8


@dataclass(frozen=True)
class Survey:
    """`typical_dbm` is under random patterns. `probe_s` is a probe's time, with no wait."""

    response: Response
    floor: Floor | None
    typical_dbm: float
    probe_s: float
    fit_s: float

    @property
    def meter(self) -> Meter:
        floor_dbm = self.floor.lowest_dbm if self.floor and self.floor.is_floor else None
        return replace(self.response.meter, floor_dbm=floor_dbm)


def survey(
    plan: Plan, codebook: Codebook, seed: int, tell: Callable[[str], None]
) -> Probing[Survey]:
    """All figures are of the first device. A round that fails gets a second, with a known meter."""
    aperture = Aperture(plan, codebook)
    plan = replace(plan, readings=round(READINGS * search_scale(aperture.size)))
    randoms = _random_patterns(plan, aperture, seed)
    if plan.stored is not None:
        plan = replace(
            plan, readings=max(plan.readings, 2 * len(plan.stored) * (not plan.stored.has_states))
        )
    tell("measuring random patterns")
    known = yield from _settled(randoms)
    typical_dbm = float(np.median([level_dbm for level_dbm, _ in known]))

    meter, rounds = Meter(), list[Round]()
    for _ in range(2):
        tell("looking for a strong pattern")
        choose, known_meter = partial(_strongest, codebook), meter if rounds else None
        rounds.append(
            round_for(plan)(plan, codebook, plan.resting, choose, seed, calibrated=known_meter)
        )
        patterns = []
        with contextlib.suppress(NoDevice):  # its fit may still be of use, and is measured below
            patterns = [(yield from rounds[-1].run()).winner.states]
        fit = None if rounds[-1].fit is None else rounds[-1].fit.devices[0]
        if fit is not None:
            found = yield Work(partial(_strong_and_weak, aperture, fit, WEAK_SHARE))
            patterns = list(map(plan.spread, found))
        known += yield from _settled(patterns)
        high_dbm, strong = max(known, key=lambda pair: pair[0])
        low = min(
            known, key=lambda pair: abs(high_dbm - pair[0] - STEP_DB) + 99 * (pair[1] is strong)
        )
        tell("stepping between a strong pattern and a weak one")
        response = yield from step_response(plan.mode, (strong, low[1]), Effort())
        meter = response.meter
        if is_sound := any(strong is own for own in patterns[:1]) and response.moves:
            break
        plan = replace(plan, readings=2 * plan.readings)

    floor = None
    if is_sound and fit is not None and fit.direct.size == 1:
        tell("looking for the floor")
        _, start = yield Work(partial(_strong_and_weak, aperture, fit, 0.0))
        floor = yield from find_floor(plan, aperture, fit.cascade[:, 0], start, meter)
    return Survey(response, floor, typical_dbm, rounds[0].log.record.probe_s(), rounds[0].fit_s)


def find_lag(plan: Plan, codebook: Codebook, seed: int) -> Probing[Meter]:
    """Return a meter that is good enough to wait out, for measurements before any round.

    Patterns that read the same after different ones show at once that there is no lag.
    """
    randoms = _random_patterns(plan, Aperture(plan, codebook), seed)
    order = [n * step % len(randoms) for step in (1, 2, 3) for n in range(len(randoms))]
    seen = []
    for number in order:
        seen += yield from hold(randoms[number], 1)
    levels = levels_dbm(seen)
    means = np.bincount(order, levels) / np.bincount(order)
    noise_db = float(np.sqrt(np.sum((levels - means[order]) ** 2) / (len(order) - len(means))))
    prompt = Meter(noise_db=noise_db, reading_s=(seen[-1].time_s - seen[0].time_s) / len(seen))
    if means.std() > PROMPT_CONTRAST * max(noise_db, 0.1):
        return prompt
    known = sorted((yield from _settled(randoms)), key=lambda pair: pair[0])
    if known[-1][0] - known[0][0] < LEAST_STEP_DB:
        return prompt
    return (yield from step_response(plan.mode, (known[-1][1], known[0][1]), HURRIED)).meter


def _random_patterns(plan: Plan, aperture: Aperture, seed: int) -> list[Ints]:
    generator = np.random.default_rng(seed)
    if plan.stored is None:
        return [plan.spread(aperture.random_states(generator)) for _ in range(RANDOM_PATTERNS)]
    return [
        *map(plan.stored.pattern, generator.permutation(plan.stored.distinct)[:RANDOM_PATTERNS])
    ]


def _settled(patterns: list[Ints]) -> Probing[list[tuple[float, Ints]]]:
    found = []
    for states in patterns:
        readings = yield from hold(states, CAUTIOUS_READINGS, CAUTIOUS_S)
        found.append((float(levels_dbm(readings[CAUTIOUS_READINGS // 2 :]).mean()), states))
    return found


def _strongest(codebook: Codebook, channel: Channel, _: Observation) -> Ints:
    direct, cascade = channel.h_d[..., 0].ravel(), channel.cascade[..., 0, :]
    cascade = cascade.reshape(len(direct), -1)
    weights = np.linalg.svd(cascade, full_matrices=False)[0][:, 0].conj()
    return beam.strongest(complex(weights @ direct), weights @ cascade, codebook)


def _strong_and_weak(aperture: Aperture, fit: DeviceFit, share: float) -> tuple[Ints, Ints]:
    """Return the groups' states for the strongest field, and for that share of it or the least."""
    (direct, cascade), codebook = fit.strongest_output(), aperture.codebook
    strong = beam.strongest(direct, cascade, codebook)
    start = aperture.random_states(np.random.default_rng(0))
    high, low = (complex(direct + cascade @ codebook.reflection(own)) for own in (strong, start))
    return strong, moved(aperture, cascade, start, low * (share * abs(high / low) - 1))[0]


def element_plan(plan: Plan, span: slice, dead: Mapping[int, int], resting: Ints) -> Plan:
    """Return a plan that probes each element of one panel, and leaves the others resting."""
    others = {n: int(state) for n, state in enumerate(resting) if not span.start <= n < span.stop}
    return make_plan(plan.mode, None, plan.panels, (1, 1), others | dict(dead))


def fit_elements(
    plan: Plan, codebook: Codebook, meter: Meter, seed: int, tell: Callable[[int, int], None]
) -> Probing[tuple[Complexes, float]]:
    """Return each element's cascade [N], and what it explains. The dense fit assumes no wiring."""
    aperture, generator, record = Aperture(plan, codebook), np.random.default_rng(seed), Record()
    repeats = 1
    while meter.error_db(repeats) > GOOD_ERROR_DB and repeats < LONGEST_HOLD:
        repeats += 1
    for done in range(plan.readings):
        tell(done, plan.readings)
        states = record.known(plan.spread(aperture.random_states(generator)))
        record.raw += [(states, seen) for seen in (yield from hold(states, repeats, meter.delay_s))]

    def fit() -> tuple[Complexes, float]:
        entries = record.entries(meter)
        leading = np.array([states[plan.leaders] for states, _ in entries])
        values: Complexes = np.array([seen.values[..., :1] for _, seen in entries])
        reflections = aperture.codebook.reflection(leading)
        own = fit_channel(plan.mode, reflections, values, entries[0][1].cell).devices[0]
        cascade = np.where(plan.groups < 0, 0, own.strongest_output()[1][plan.groups])
        return cascade, own.explained * own.significant

    result: tuple[Complexes, float] = yield Work(fit)
    return result
