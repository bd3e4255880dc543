"""Finds a power meter's noise floor, by a compass search toward a null. All constants are tuned.

If a reading is of the received field, then adding a field of about the same size, at some phase,
lowers it. At the meter's floor, no phase does.
"""

from typing import NamedTuple

import numpy as np

from irsd.model.values import Complexes, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.record import Record
from irsd.sounding.meter.steps import levels_dbm
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Probing
from irsd.sounding.readings import amplitudes

DIRECTIONS = 5  # phases at which each step is tried
STEP_SHARES = (0.6, 0.35)  # the steps' sizes, over the reading's amplitude
MOST_MOVES = 8  # toward the null
LOWER_DB = 0.8  # by which a step must lower the level to be taken
FLAT_DB = 1.2  # within which a floor has neighbours
GOOD_ERROR_DB = 0.3  # a pattern is read until its mean level is this good
MOST_REPEATS = 16  # or so often


class Floor(NamedTuple):
    """The lowest level that was measured, and whether it is the meter's floor."""

    lowest_dbm: float
    is_floor: bool


class _Point(NamedTuple):
    """The groups' states, and what was read under them."""

    states: Ints
    level_dbm: float
    amplitude: float


def shift_field(
    aperture: Aperture, cascade: Complexes, states: Ints, change: complex
) -> tuple[Ints, float]:
    """Switch one group after another, greedily, to add `change` to the received field.

    Return the new states [G], and the magnitude of what they fall short by.
    """
    states = states.copy()
    groups = np.arange(len(states))
    state_counts = aperture.codebook.state_counts(len(states))
    is_padding = np.arange(aperture.reflections.shape[1]) >= state_counts[:, None]
    for _ in groups:
        present = aperture.reflections[groups, states]
        remainders = change - cascade[:, None] * (aperture.reflections - present[:, None])
        remainders[is_padding] = np.inf
        group, state = np.unravel_index(np.abs(remainders).argmin(), remainders.shape)
        if abs(remainders[group, state]) >= abs(change) * (1 - 1e-9):
            break
        states[group] = state
        change = complex(remainders[group, state])
    return states, abs(change)


def find_floor(
    plan: Plan, aperture: Aperture, cascade: Complexes, states: Ints, meter: Meter
) -> Probing[Floor]:
    """Descend from the groups' `states` to the floor. `cascade` [G] is of plain reflections."""
    repeats = int(np.clip(np.ceil((meter.noise_db / GOOD_ERROR_DB) ** 2), 2, MOST_REPEATS))
    least_step = 2 * np.sqrt(np.mean(np.abs(cascade) ** 2))  # what switching one group does

    def measure(states: Ints) -> Probing[_Point]:
        count = meter.stale_readings + repeats
        readings = yield from Record().hold(plan.spread(states), count, meter.delay_s)
        level_dbm = levels_dbm(readings[-repeats:]).mean(keepdims=True)
        amplitude = amplitudes(level_dbm, readings[-1].cell)
        return _Point(states, float(level_dbm[0]), float(amplitude[0]))

    def look_around(centre: _Point) -> Probing[tuple[list[_Point], bool]]:
        """Return the neighbours, lowest first, and whether the last steps were all possible."""
        neighbours = []
        for ring, share in enumerate(STEP_SHARES):
            step = share * centre.amplitude
            can_step = True
            for angle in 2 * np.pi * (np.arange(DIRECTIONS) + ring / 2) / DIRECTIONS:
                change = step * np.exp(1j * angle)
                shifted, shortfall = shift_field(aperture, cascade, centre.states, change)
                can_step = can_step and shortfall < max(step / 2, least_step)
                neighbours.append((yield from measure(shifted)))
            neighbours.sort(key=lambda point: point.level_dbm)
            if neighbours[0].level_dbm < centre.level_dbm - LOWER_DB:
                break
        return neighbours, can_step

    lowest_dbm = np.inf
    for _ in range(MOST_MOVES):
        centre = yield from measure(states)
        lowest_dbm = min(lowest_dbm, centre.level_dbm)
        if STEP_SHARES[0] * centre.amplitude < least_step:
            break
        neighbours, can_step = yield from look_around(centre)
        if neighbours[0].level_dbm < centre.level_dbm - LOWER_DB:
            states = neighbours[0].states
            continue

        again = yield from measure(states)
        if not can_step:  # the direct path is more than the surface can cancel
            break
        is_flat = neighbours[1].level_dbm < centre.level_dbm + FLAT_DB
        # A null wanders off, and a floor stays.
        is_steady = abs(again.level_dbm - centre.level_dbm) < LOWER_DB + meter.noise_db / 2
        if is_flat and is_steady:
            floor_dbm = np.median([centre.level_dbm, again.level_dbm, neighbours[0].level_dbm])
            return Floor(float(floor_dbm), is_floor=True)
    return Floor(lowest_dbm, is_floor=False)
