"""Changes a pattern a little, so that the devices which wait for their turn keep a usable SNR.

A beam for one device leaves the others at random levels, and some in a null. A phone there cannot
ask for its turn. But many elements do little for the served device, since their phase is far from
its own. Switching a few of those lifts a waiting device, at almost no cost.

Amplitudes here are roots of SNRs. In shapes, K counts devices, N elements, G groups, S states and
O outputs, where an output is one antenna at one subcarrier.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from irsd.model.cell import Cell, Device, Tasks, snr_scale
from irsd.model.channel import Channel
from irsd.model.codebook import Codebook, state_table
from irsd.model.values import Bools, Complexes, Floats, Ints

# On a scheduled link, unless the config says otherwise. srsRAN 4G carries 2 Mbit/s there.
USUAL_KEEP_SNR_DB = 3.0
# The most that a served device may lose by the channel at hand. The promise is 1 dB, and the rest
# is left for the error of a fit.
MOST_COST_DB = 0.6
# Off its beam, a fit has a device's amplitude wrong by 0.2 of what a random pattern gives it (RMS,
# on 40 rooms). So it is lifted by twice that more.
FIT_MARGIN = 0.4
# Nothing is spent on a device that would still be this far under the floor.
HOPELESS_DB = 12.0
# What that cost can add to a waiting device's amplitude, over what a random pattern gives it.
MOST_LIFT = 3.0
# Each pass lifts the fields along their directions, which turns them a little. Tuned.
PASSES = 5
# Two devices that stand close may have opposite fields, so that what lifts one lowers the other.
# If lifting falls short, the weakest one's field is led these other ways in turn.
OTHER_WAYS = (1j, -1j, -1)
# A lack of under this share of the floor's amplitude is not worth another pass.
NEAR_ENOUGH = 0.05


class _Goal(NamedTuple):
    """The channel in amplitudes, and the least amplitude [K] that each device should have."""

    direct: Complexes  # [O, K]
    cascade: Complexes  # [O, K, N]
    floors: Floats  # of those that wait, and 0 for the others
    limits: Floats  # of those that are served, and 0 for the others


@dataclass(frozen=True)
class SnrFloor:
    """The SNR that waiting devices keep. `is_fitted` if the channel is a fit to readings."""

    snr_db: float
    codebook: Codebook
    is_fitted: bool = False
    groups: Ints | None = None  # [N] labels of elements that share a state, from 0; -1 is fixed
    fixed: Mapping[int, int] | None = None

    def kept(self, states: Ints, channel: Channel, devices: Sequence[Device], cell: Cell) -> Ints:
        """Return the pattern [N] with the waiting devices lifted, or itself if none need be."""
        is_served, is_waiting = roles(devices)
        if not (is_served.any() and is_waiting.any()):
            return states
        direct, cascade = _in_roots_of_snr(channel, devices, cell)
        fields = direct + cascade @ self.codebook.reflection(states)
        amplitudes = np.linalg.norm(fields, axis=0) + 1e-30
        random_amplitudes = np.linalg.norm(cascade, axis=(0, 2))
        floor = 10 ** (self.snr_db / 20)
        reaches = amplitudes + MOST_LIFT * random_amplitudes
        is_in_reach = reaches > floor * 10 ** (-HOPELESS_DB / 20)
        margins = FIT_MARGIN * random_amplitudes if self.is_fitted else 0.0
        floors = np.where(is_waiting & is_in_reach, floor + margins, 0.0)
        best_amplitudes = amplitudes
        if is_served.sum() == 1:  # the pattern may have paid for a floor already
            changes = self._changes(states, cascade, fields / amplitudes)
            best_amplitudes = amplitudes + changes.max(axis=2).sum(axis=1)
        limits = is_served * np.minimum(best_amplitudes * 10 ** (-MOST_COST_DB / 20), amplitudes)
        goal = _Goal(direct, cascade, floors, limits)

        best = states
        least_lack = self._lack(goal, states)
        for way in (1, *OTHER_WAYS):
            if least_lack < NEAR_ENOUGH:
                break
            lifted = self._lifted(goal, states, way)
            lack = self._lack(goal, lifted)
            if lack < least_lack:
                best = lifted
                least_lack = lack
        return best

    def kept_among(
        self, options: Ints, channel: Channel, devices: Sequence[Device], cell: Cell
    ) -> Ints:
        """Do as `kept` for the first of some patterns [P, N], where only those can be put on."""
        direct, cascade = _in_roots_of_snr(channel, devices, cell)
        fields = direct[..., None] + cascade @ self.codebook.reflection(options).T  # [O, K, P]
        snr_db = 20 * np.log10(np.linalg.norm(fields, axis=0).T + 1e-30)
        states: Ints = options[kindest(snr_db, 0, devices, self.snr_db)]
        return states

    def _lack(self, goal: _Goal, states: Ints) -> float:
        """Return the largest share of its floor that a device lacks."""
        fields = goal.direct + goal.cascade @ self.codebook.reflection(states)
        lacks = goal.floors - np.linalg.norm(fields, axis=0)
        return float((lacks / (goal.floors + 1e-30)).max(initial=0))

    def _lifted(self, goal: _Goal, states: Ints, way: complex) -> Ints:
        """Lift all that lack anything. At first the weakest one's field is turned by `way`."""
        for number in range(PASSES):
            fields = goal.direct + goal.cascade @ self.codebook.reflection(states)  # [O, K]
            amplitudes = np.linalg.norm(fields, axis=0) + 1e-30
            if (amplitudes >= (1 - NEAR_ENOUGH) * goal.floors).all():
                break
            directions = fields / amplitudes
            if number == 0:
                weakest = (goal.floors - amplitudes).argmax()
                directions[:, weakest] *= way
                amplitudes[weakest] *= way.real
            changes = self._changes(states, goal.cascade, directions)
            groups, new_states = _cheapest_switches(changes, amplitudes, goal)
            if not len(groups):
                break
            states = self._switched(states, groups, new_states)
        return states

    def _changes(self, states: Ints, cascade: Complexes, directions: Complexes) -> Floats:
        """Return what each switch [K, G, S] adds to each amplitude.

        It is the part along the field as it is, so the true amplitude is never less than the sum.
        """
        elements = len(states)
        table = state_table(self.codebook)
        steps = table - self.codebook.reflection(states)[:, None]  # [N, S]
        steps = steps * (np.arange(table.shape[1]) < self.codebook.state_counts(elements)[:, None])
        steps[list(self.fixed or ())] = 0
        along = np.einsum("ok,okn->kn", directions.conj(), cascade)
        changes: Floats = (along[:, :, None] * steps).real
        if self.groups is None:
            return changes
        sums = np.zeros((self.groups.max() + 2, len(changes), changes.shape[2]))
        np.add.at(sums, self.groups, changes.swapaxes(0, 1))
        return sums[:-1].swapaxes(0, 1)  # the last had the label -1

    def _switched(self, states: Ints, groups: Ints, new_states: Ints) -> Ints:
        labels = np.arange(len(states)) if self.groups is None else self.groups
        by_group = np.full(labels.max() + 2, -1)
        by_group[groups] = new_states
        wanted = by_group[labels]
        wanted[list(self.fixed or ())] = -1
        is_switched = (wanted >= 0) & (wanted < self.codebook.state_counts(len(states)))
        return np.where(is_switched, wanted, states)


def roles(devices: Sequence[Device]) -> tuple[Bools, Bools]:
    """Return which devices [K] are served, and which wait. One to suppress does neither."""
    has_task = np.array([device.task_bits > 0 for device in devices])
    is_wanted = np.array([not device.suppress for device in devices])
    return has_task & is_wanted, ~has_task & is_wanted


def kindest(snr_db: Floats, chosen: int, devices: Sequence[Device], floor_db: float) -> int:
    """Choose among whole patterns, by their SNRs [P, K], where no element can be switched alone.

    Of those that serve nearly as well as the `chosen` one, return the one that leaves the weakest
    waiting device nearest to the floor. A tie goes to the one that serves best.
    """
    is_served, is_waiting = roles(devices)
    if not (is_served.any() and is_waiting.any()) or snr_db[chosen, is_waiting].min() >= floor_db:
        return chosen
    costs_db = (snr_db[chosen, is_served] - snr_db[:, is_served]).max(axis=1)
    lacks_db = np.maximum(floor_db - snr_db[:, is_waiting].min(axis=1), 0)
    return int(np.lexsort((costs_db, lacks_db, costs_db > MOST_COST_DB))[0])


def _in_roots_of_snr(
    channel: Channel, devices: Sequence[Device], cell: Cell
) -> tuple[Complexes, Complexes]:
    """Return the direct path [O, K] and the cascade [O, K, N]. A norm over O is an amplitude."""
    count = channel.devices
    subcarriers = channel.h_d.size // (channel.h_d.shape[-2] * count)
    boosts = np.broadcast_to(Tasks.of(devices, count).boosts(cell), count)
    scales = boosts * snr_scale(cell) / subcarriers**0.5
    direct = channel.h_d.reshape(-1, count) * scales
    return direct, channel.cascade.reshape(-1, count, channel.elements) * scales[:, None]


def _cheapest_switches(changes: Floats, amplitudes: Floats, goal: _Goal) -> tuple[Ints, Ints]:
    """Return the groups to switch, and their new states.

    The switches with the most gain for their cost go first. It takes as many as leave the least
    lack, with no served device under its limit.
    """
    is_waiting = goal.floors > 0
    is_served = goal.limits > 0
    lacks = np.maximum(goal.floors - amplitudes, 0) * is_waiting
    gains = np.tensordot(lacks, changes, 1)  # [G, S]
    costs = np.maximum(-changes[is_served] / amplitudes[is_served, None, None], 0).sum(axis=0)
    # The small term puts large gains first among switches that cost next to nothing.
    merits = gains / (costs + 0.1 / len(costs))
    best_merits = merits.max(axis=1)
    groups = np.argsort(-best_merits)[: np.count_nonzero(best_merits > 0)]
    states = merits.argmax(axis=1)[groups]

    # Each device's amplitude [K, count + 1] after none of them, after one, and so on.
    steps = np.column_stack([amplitudes, changes[:, groups, states]])
    after = np.cumsum(steps, axis=1)
    squared_lacks = np.maximum(goal.floors[is_waiting, None] - after[is_waiting], 0) ** 2
    is_too_dear = (after[is_served] < goal.limits[is_served, None]).any(axis=0)
    count = np.where(is_too_dear, np.inf, squared_lacks.sum(axis=0)).argmin()
    return groups[:count], states[:count]
