"""Links of one device and one antenna for the studies of power sounding, and a pattern's loss."""

import numpy as np

from irsd import Cell, Channel, Codebook, Device, solve
from irsd.model.values import Ints
from sim_hardware.world.scenario import complex_normal

ELEMENTS = 256
# The RMS amplitude of the path through one element.
ELEMENT_GAIN = 1e-6
# The direct path's amplitude, over the RMS of what a random pattern reflects.
DIRECT_PATHS = {"no direct path": 0.0, "weak direct path": 0.3, "strong direct path": 5.0}
ONE_BIT = Codebook.uniform(1)


def rayleigh_link(direct: float, *seed: int) -> Channel:
    """Draw a link whose elements fade independently. `direct` is as in `DIRECT_PATHS`."""
    generator = np.random.default_rng(seed)
    h_d = direct * ELEMENTS**0.5 * np.exp(2j * np.pi * generator.random((1, 1)))
    cascade = complex_normal(generator, (1, 1, ELEMENTS))
    return Channel(ELEMENT_GAIN * h_d, ELEMENT_GAIN * cascade)


def strongest_pattern(link: Channel) -> Ints:
    """Return the 1-bit pattern that the solver finds if it knows the link."""
    states = solve(link, [Device()], Cell(), ONE_BIT).states
    assert states is not None
    return states


def loss_db(link: Channel, states: Ints) -> float:
    """Return how far the power under `states` is below that under the strongest pattern."""
    best = link.combined(ONE_BIT.reflection(strongest_pattern(link)))
    reached = link.combined(ONE_BIT.reflection(states))
    return float(20 * np.log10(np.abs(best / reached)).item())
