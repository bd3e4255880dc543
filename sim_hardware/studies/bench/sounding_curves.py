"""Gain against the number of power readings: our fit, beside what labs do today."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from irsd import Cell, Channel
from irsd.model.values import Ints
from irsd.sounding.fit import fit_channel
from irsd.sounding.plan import make_plan, suggest_group
from sim_hardware.studies.bench.links import ONE_BIT, loss_db, strongest_pattern
from sim_hardware.studies.figures import Figure
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.radio import probe_reading

READINGS = (64, 128, 256, 512, 1024, 2048)

Meter = Callable[[Ints], float]


def by_fit(read: Meter, shape: tuple[int, int], readings: int) -> Ints:
    """The daemon's probes and fit, with the grouping that `irsd check` would suggest."""
    plan = make_plan(
        "power", readings, [shape], suggest_group("power", readings, [shape]) or shape, {}
    )
    probes = np.array(list(plan.probes(ONE_BIT, seed=0)))
    powers = np.array([[read(states)] for states in probes])
    fit = fit_channel("power", ONE_BIT.reflection(probes[:, plan.leaders]), powers, Cell())
    return strongest_pattern(fit.channel)[plan.groups] if fit.explains else plan.resting


def by_flipping(read: Meter, shape: tuple[int, int], readings: int) -> Ints:
    """Flip each element in turn, and keep the flip if the power reads higher."""
    states = np.zeros(shape[0] * shape[1], np.int64)
    best = read(states)
    for step in range(readings - 1):
        states[step % len(states)] ^= 1
        if (power := read(states)) > best:
            best = power
        else:
            states[step % len(states)] ^= 1
    return states


def by_conditional_means(read: Meter, shape: tuple[int, int], readings: int) -> Ints:
    """Give each element the state under which random probes were stronger on average."""
    probes = np.random.default_rng(0).integers(2, size=(readings, shape[0] * shape[1]))
    powers = 10 ** (np.array([read(states) for states in probes]) / 10)
    states: Ints = ((powers - powers.mean()) @ probes > 0).astype(np.int64)
    return states


METHODS = {"irsd": by_fit, "one at a time": by_flipping, "conditional means": by_conditional_means}


def gain_against_readings(links: Mapping[str, Sequence[Channel]], pool: Workers) -> Figure:
    figure = Figure(
        "sounding",
        "Sounding from power alone: 0.3 dB of noise, rounded to 1 dB",
        "readings",
        "gain, against the best pattern (dB)",
        log_x=True,
    )
    for panel, own in links.items():
        gains = np.mean(pool.map(panel, _gains_db, list(enumerate(own))), axis=0)
        for method, curve in zip(METHODS, gains, strict=True):
            figure.add(method, READINGS, curve, panel=panel)
    return figure


def _gains_db(seed: int, link: Channel) -> list[list[float]]:
    generator, side = np.random.default_rng(seed), round(link.elements**0.5)
    shape = (side, side) if side**2 == link.elements else (1, link.elements)

    def read(states: Ints) -> float:
        combined = link.combined(ONE_BIT.reflection(states))
        return float(probe_reading("power", combined, Cell(), 1, generator)[0])

    return [
        [-loss_db(link, method(read, shape, readings)) for readings in READINGS]
        for method in METHODS.values()
    ]
