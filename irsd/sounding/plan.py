"""The plan of a sounding round: which elements it switches together, and its budget of readings.

A *group* is a tile of elements that always share a state, so that a fit has one unknown for it.
"""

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

# What a radio reads: the channel H, H with an unknown phase and delay, or only powers.
Mode: TypeAlias = Literal["coherent", "unsynchronized", "power"]

# The most groups of a dense fit: a limit from its memory and time.
MAX_GROUPS = 4096
# The most readings of a round, for the same reason.
MAX_READINGS = 20_000

# The readings that the sparse fit needs.
FEW_READINGS = 32
# The most that it takes, since its time grows with their cube.
MAX_SPARSE_READINGS = 640
# The usable readings under which it fails: twice the parameters of one wave and a direct path.
LEAST_SPARSE_READINGS = 12
# With fewer groups, the dense fit needs no more readings than the sparse one.
FEWEST_SPARSE_GROUPS = 32

# The groups of the usual surface, for which counts of readings are tuned.
USUAL_GROUPS = 256
# With so many readings, a round on the usual surface rarely misses the beam. Measured.
AMPLE_SEARCH_READINGS = 64
# The default budget among stored patterns, on the usual surface.
STORED_READINGS = 128
# The least budget among stored patterns.
LEAST_STORED_READINGS = 8

# The dense fit's least readings for each complex unknown, by counting: a power is one real number,
# and an unknown phase takes one from each reading.
_LEAST_PER_UNKNOWN = {"coherent": 1.0, "unsynchronized": 1.25, "power": 2.0}
# With so many for each unknown, a plan needs no advice. Tuned.
_COMFORTABLE_PER_UNKNOWN = {"coherent": 1.25, "unsynchronized": 2.5, "power": 4.0}
# The default for each unknown. With one antenna, an unsynchronized reading is only a power. Tuned.
_DEFAULT_PER_UNKNOWN = {"coherent": 1.25, "unsynchronized": 4.0, "power": 4.0}
# The readings that the default has beyond those. Tuned.
_SPARE_READINGS = {"coherent": 16, "unsynchronized": 48, "power": 64}


def search_scale(groups: int) -> float:
    """Return how many times longer a search takes than on the usual surface."""
    return float(max(groups / USUAL_GROUPS, 1) ** 0.5)


def least_probes(mode: Mode, groups: int) -> int:
    """Return the probes below which a dense fit has nothing left over to be checked against."""
    unknowns = groups + 1  # the direct path is one
    return math.ceil(_LEAST_PER_UNKNOWN[mode] * unknowns) + 1


@dataclass(frozen=True, eq=False)
class Plan:
    """What a round may probe on a surface of N elements in G groups, and with how many readings."""

    mode: Mode
    readings: int
    groups: Ints  # [N] each element's group, or -1 for one that is fixed
    resting: Ints  # [N] a default pattern, which has the states of the fixed elements
    panels: Sequence[Placement]
    group: tuple[int, int]  # the rows and columns of one group
    advice: str | None = None  # for the user, if the readings may be too few
    stored: StoredPatterns | None = None  # the only patterns that it may probe

    @cached_property
    def leaders(self) -> Ints:
        """The first element [G] of each group, so `pattern[leaders]` are the groups' states."""
        labels, first = np.unique(self.groups, return_index=True)
        return first[labels >= 0]

    @property
    def checks(self) -> int:
        """How often the old pattern and the new are each measured, to compare them."""
        return _checks(self.readings)

    @property
    def least_probes(self) -> int:
        """The fewest probes of a dense fit."""
        return least_probes(self.mode, len(self.leaders))

    @property
    def allows_dense(self) -> bool:
        """Whether the budget is enough for a dense fit."""
        return _allows_dense(self.mode, len(self.leaders), self.readings)

    @property
    def shortage(self) -> str | None:
        """A warning, if the readings may be too few to find a beam on this surface."""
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
        """Turn a channel by group into one by element.

        A group's elements share its cascade evenly. Fixed ones get none: they are part of h_d.
        """
        is_free = self.groups >= 0
        group_sizes = np.bincount(self.groups[is_free])
        shares = np.where(is_free, 1 / group_sizes[self.groups], 0.0)
        return fitted.like(h_d=fitted.h_d, cascade=fitted.cascade[..., self.groups] * shares)


def make_plan(
    mode: Mode,
    readings: int | None,
    panels: Sequence[Placement],
    group: tuple[int, int],
    fixed: Mapping[int, int],
) -> Plan:
    """Return the plan for a surface that takes any pattern.

    `fixed` maps each dead element to its state. With no `readings`, there are enough for a dense
    fit. Raises BadInput, with a grouping that would do, if they are too few.
    """
    tiles, _, _ = tile(panels, group)
    is_free = ~np.isin(np.arange(len(tiles)), list(fixed))
    # Tiles with no free element drop out, and the rest are numbered from 0.
    live_tiles, labels = np.unique(tiles[is_free], return_inverse=True)
    group_count = len(live_tiles)
    if group_count == 0:
        raise BadInput("[sounding] has nothing to probe: every element is dead")
    groups = np.full(len(tiles), -1)
    groups[is_free] = labels

    resting = np.zeros(len(groups), np.int64)
    resting[list(fixed)] = list(fixed.values())
    readings = readings or min(_default_readings(mode, group_count), MAX_READINGS)
    advice = _advise(mode, group_count, readings, panels)
    return Plan(mode, readings, groups, resting, panels, group, advice)


def stored_plan(
    mode: Mode, readings: int | None, panels: Sequence[Placement], stored: StoredPatterns
) -> Plan:
    """Return the plan for a round among stored patterns. Raises BadInput for too few readings."""
    count = len(stored.distinct)
    element_count = stored.states.shape[1]
    # Beyond each pattern once, readings test the meter and repeat the best few.
    exhaustive = min(count + count // 8 + FEW_READINGS, MAX_READINGS)
    if not readings:
        readings = exhaustive
        if stored.has_states:  # a search can then skip most patterns
            readings = min(exhaustive, round(STORED_READINGS * search_scale(element_count)))
    if readings < LEAST_STORED_READINGS:
        raise BadInput(f"[sounding] readings = {readings} is too few: use {LEAST_STORED_READINGS}")

    advice = None
    if not stored.has_states and readings < count + LEAST_STORED_READINGS:
        advice = (
            f"readings = {readings} cannot try all {count} names, which needs about {exhaustive}"
        )
    return Plan(
        mode,
        readings,
        groups=np.arange(element_count),
        resting=stored.pattern(0),
        panels=panels,
        group=(1, 1),
        advice=advice,
        stored=stored,
    )


def _checks(readings: int) -> int:
    return min(max(readings // 128, 2), 4)


def _default_readings(mode: Mode, groups: int) -> int:
    return math.ceil(_DEFAULT_PER_UNKNOWN[mode] * groups) + _SPARE_READINGS[mode]


def _allows_dense(mode: Mode, groups: int, readings: int) -> bool:
    probes = readings - 2 * _checks(readings)
    return groups <= MAX_GROUPS and probes >= least_probes(mode, groups)


def _is_comfortable(mode: Mode, groups: int, readings: int) -> bool:
    wanted = _COMFORTABLE_PER_UNKNOWN[mode] * groups
    return _allows_dense(mode, groups, readings) and readings >= wanted


def _advise(mode: Mode, groups: int, readings: int, panels: Sequence[Placement]) -> str | None:
    """Return advice if the readings are tight for a dense fit. Raises BadInput if no fit works."""
    if _is_comfortable(mode, groups, readings):
        return None
    remedy = _remedy(mode, groups, readings, panels)
    if readings >= FEW_READINGS:
        return (
            f"readings = {readings} is enough if the signal takes a few paths, as in most rooms. "
            f"Rich scattering, or a wrong wiring, needs {remedy}"
        )
    unknowns = f"for {groups + 1} unknowns (the direct path and {groups} groups) in mode {mode!r}"
    if _allows_dense(mode, groups, readings):
        return f"readings = {readings} is tight {unknowns}. Use {remedy}"
    raise BadInput(
        f"[sounding] readings = {readings} is too few {unknowns}. "
        f"Use at least {FEW_READINGS}, or {remedy}"
    )


def _remedy(mode: Mode, groups: int, readings: int, panels: Sequence[Placement]) -> str:
    """Name the settings that would make a dense fit comfortable."""
    remedies = []
    if groups <= MAX_GROUPS:
        remedies.append(f"readings = {_default_readings(mode, groups)}")
    group = _smallest_group(mode, readings, panels)
    if group is not None:
        remedies.append(f"group = {list(group)}")
    if not remedies:
        return "more readings and larger groups"
    return " or ".join(remedies)


def _smallest_group(
    mode: Mode, readings: int, panels: Sequence[Placement]
) -> tuple[int, int] | None:
    """Return the smallest, and then squarest, group for which the readings are enough."""
    sides = [2**power for power in range(15)]
    shapes = itertools.product(sides, sides)
    for group in sorted(shapes, key=lambda shape: (math.prod(shape), max(shape))):
        count = sum(math.prod(group_grid(panel.rows, panel.cols, group)) for panel in panels)
        if _is_comfortable(mode, count, readings):
            return group
    return None
