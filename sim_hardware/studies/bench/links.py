"""Single links for the studies of power sounding, and how far a pattern is from their best."""

import numpy as np

from irsd import Cell, Channel, Codebook, Device, solve
from irsd.model.values import Ints
from sim_hardware.world.scenario import complex_normal

ELEMENTS = 256
ELEMENT_GAIN = 1e-6
# The direct path's amplitude, over the RMS of what a random pattern reflects.
DIRECT_PATHS = {"no direct path": 0.0, "weak direct path": 0.3, "strong direct path": 5.0}
ONE_BIT = Codebook.uniform(1)


def rayleigh_link(direct: float, *seed: int) -> Channel:
    generator = np.random.default_rng(seed)
    h_d = direct * ELEMENTS**0.5 * np.exp(2j * np.pi * generator.random((1, 1)))
    return Channel(ELEMENT_GAIN * h_d, ELEMENT_GAIN * complex_normal(generator, (1, 1, ELEMENTS)))


def strongest_pattern(link: Channel) -> Ints:
    states = solve(link, [Device()], Cell(), ONE_BIT).states
    assert states is not None
    return states


def loss_db(link: Channel, states: Ints) -> float:
    best, own = (link.combined(ONE_BIT.reflection(s)) for s in (strongest_pattern(link), states))
    return float(20 * np.log10(np.abs(best / own)).item())
