"""What a round will probe: its groups, and its budget of readings."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from irsd.errors import BadInput
from irsd.model.channel import Channel
from irsd.model.layout import Placement, group_grid, tile
from irsd.model.stored import StoredPatterns
from irsd.model.values import Ints

Mode: TypeAlias = Literal["coherent", "unsynchronized", "power"]

# Limits, from the memory and time of the dense fit.
MAX_GROUPS, MAX_READINGS = 4096, 20_000
# The sparse fit needs this many readings, and its time grows with their cube.
FEW_READINGS, MAX_SPARSE_READINGS = 32, 640
FEWEST_SPARSE_GROUPS = 32  # with fewer, the dense fit needs no more readings
LEAST_SPARSE_READINGS = 12  # twice the parameters of one wave and a direct path
AMPLE_SEARCH_READINGS = 64  # measured: with these a round on the usual surface rarely misses
STORED_READINGS, LEAST_STORED_READINGS = 128, 8
USUAL_GROUPS = 256  # counts of readings are tuned for this many

# The dense fit's readings for each complex unknown. The least are by counting: a power is one
# real number, and an unknown phase takes one from each reading. The others are tuned.
_LEAST = {"coherent": 1.0, "unsynchronized": 1.25, "power": 2.0}
_COMFORTABLE = {"coherent": 1.25, "unsynchronized": 2.5, "power": 4.0}
# With one antenna, an unsynchronized reading is no more than a power.
_ENOUGH = {"coherent": 1.25, "unsynchronized": 4.0, "power": 4.0}
_SPARE_READINGS = {"coherent": 16, "unsynchronized": 48, "power": 64}


def search_scale(groups: int) -> float:
    """Return how many times longer a search takes than on the usual surface."""
    return float(max(groups / USUAL_GROUPS, 1) ** 0.5)


def least_probes(mode: Mode, groups: int) -> int:
    """Return the probes below which a dense fit has nothing left over to be checked against."""
    return math.ceil(_LEAST[mode] * (groups + 1)) + 1


@dataclass(frozen=True, eq=False)
class Plan:
    """`groups` [N] is each element's group, or -1 for one that stays in its `resting` state."""

    mode: Mode
    readings: int
    groups: Ints
    resting: Ints
    panels: Sequence[Placement]
    group: tuple[int, int]
    advice: str | None = None
    stored: StoredPatterns | None = None  # the only patterns that it may probe

    @cached_property
    def leaders(self) -> Ints:
        """The first element of each group."""
        labels, first = np.unique(self.groups, return_index=True)
        return first[labels >= 0]

    @property
    def checks(self) -> int:
        """How often the old pattern and the new are each measured, to compare them."""
        return _checks(self.readings)

    @property
    def least_probes(self) -> int:
        return least_probes(self.mode, len(self.leaders))

    @property
    def allows_dense(self) -> bool:
        return _is_possible(self.mode, len(self.leaders), self.readings)

    @property
    def shortage(self) -> str | None:
        """Say so, if the readings may be too few to find a beam on this surface."""
        groups = len(self.leaders)
        needed = round(AMPLE_SEARCH_READINGS * (groups / USUAL_GROUPS) ** 0.5)
        if self.readings >= needed or self.allows_dense:
            return None
        return f"readings = {self.readings} is too few for {groups} groups: use {needed} or more"

    def spread(self, states: Ints) -> Ints:
        """Return the pattern [N] for the groups' states [G]."""
        return np.where(self.groups < 0, self.resting, states[self.groups])

    def element_numbers(self, groups: Ints) -> Ints:
        """Return the elements of those groups, counted from 1."""
        return np.flatnonzero(np.isin(self.groups, groups)) + 1

    def expand(self, fitted: Channel) -> Channel:
        """Share each group's cascade among its elements. Fixed ones are part of h_d."""
        free = self.groups >= 0
        share = free / np.bincount(self.groups[free])[self.groups]
        return fitted.like(h_d=fitted.h_d, cascade=fitted.cascade[..., self.groups] * share)


def make_plan(
    mode: Mode,
    readings: int | None,
    panels: Sequence[Placement],
    group: tuple[int, int],
    fixed: Mapping[int, int],
) -> Plan:
    """Raises a ValueError, with a grouping that would do, if the readings are too few."""
    tiles = tile(panels, group)[0]
    free, groups = ~np.isin(np.arange(len(tiles)), list(fixed)), np.full(len(tiles), -1)
    groups[free] = np.unique(tiles[free], return_inverse=True)[1]
    count = int(groups.max()) + 1
    if count == 0:
        raise BadInput("[sounding] has nothing to probe: every element is dead")
    readings = readings or min(_enough(mode, count), MAX_READINGS)
    resting = np.zeros(len(groups), np.int64)
    resting[list(fixed)] = list(fixed.values())
    advice = _advise(mode, count, readings, panels)
    return Plan(mode, readings, groups, resting, panels, group, advice)


def stored_plan(
    mode: Mode, readings: int | None, panels: Sequence[Placement], stored: StoredPatterns
) -> Plan:
    """Beyond each pattern once, the readings test the meter and repeat the leaders."""
    count = len(stored.distinct)
    every = min(count + count // 8 + FEW_READINGS, MAX_READINGS)
    usual = round(STORED_READINGS * search_scale(stored.states.shape[1]))
    readings = readings or (min(every, usual) if stored.has_states else every)
    if readings < LEAST_STORED_READINGS:
        raise BadInput(f"[sounding] readings = {readings} is too few: use {LEAST_STORED_READINGS}")
    advice = f"readings = {readings} cannot try all {count} names, which needs about {every}"
    is_short = not stored.has_states and readings < count + LEAST_STORED_READINGS
    elements = np.arange(stored.states.shape[1])
    return Plan(
        mode,
        readings,
        elements,
        stored.pattern(0),
        panels,
        (1, 1),
        advice * is_short or None,
        stored,
    )


def _checks(readings: int) -> int:
    return min(max(readings // 128, 2), 4)


def _enough(mode: Mode, groups: int) -> int:
    return math.ceil(_ENOUGH[mode] * groups) + _SPARE_READINGS[mode]


def _is_possible(mode: Mode, groups: int, readings: int) -> bool:
    return groups <= MAX_GROUPS and readings - 2 * _checks(readings) >= least_probes(mode, groups)


def _is_comfortable(mode: Mode, groups: int, readings: int) -> bool:
    return _is_possible(mode, groups, readings) and readings >= _COMFORTABLE[mode] * groups


def _advise(mode: Mode, groups: int, readings: int, panels: Sequence[Placement]) -> str | None:
    if _is_comfortable(mode, groups, readings):
        return None
    grouping = _smallest_group(mode, readings, panels)
    remedies = [f"readings = {_enough(mode, groups)}"] if groups <= MAX_GROUPS else []
    remedies += [f"group = {list(grouping)}"] if grouping else []
    remedy = " or ".join(remedies or ["more readings and larger groups"])
    unknowns = f"for {groups + 1} unknowns (the direct path and {groups} groups) in mode {mode!r}"
    if readings >= FEW_READINGS:
        return (
            f"readings = {readings} is enough if the signal takes a few paths, as in most rooms. "
            f"Rich scattering, or a wrong wiring, needs {remedy}"
        )
    if _is_possible(mode, groups, readings):
        return f"readings = {readings} is tight {unknowns}. Use {remedy}"
    raise BadInput(
        f"[sounding] readings = {readings} is too few {unknowns}. "
        f"Use at least {FEW_READINGS}, or {remedy}"
    )


def _smallest_group(
    mode: Mode, readings: int, panels: Sequence[Placement]
) -> tuple[int, int] | None:
    """Return the smallest, and then squarest, group for which the readings are enough."""
    sides = [2**power for power in range(15)]
    for group in sorted(itertools.product(sides, sides), key=lambda g: (g[0] * g[1], max(g))):
        count = sum(math.prod(group_grid(panel.rows, panel.cols, group)) for panel in panels)
        if _is_comfortable(mode, count, readings):
            return group
    return None
