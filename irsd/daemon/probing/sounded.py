"""The channel that a round or the tracker leaves: a fit, and the measured patterns. No I/O."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from irsd.config import Config
from irsd.daemon.channel_state import ChannelState, Choice, PatternView, Solve
from irsd.model.cell import Device
from irsd.model.channel import Channel
from irsd.model.keeping import SnrFloor, kindest, roles
from irsd.model.values import Bools, Ints
from irsd.sounding.meter.record import Entry
from irsd.sounding.probing import Observation
from irsd.sounding.rounds.comparison import costs
from irsd.sounding.stored.search import as_measured
from irsd.wire.inbound import Estimate, Given


class _Target(NamedTuple):
    """A device that a pattern is for: to give it a beam, or to suppress it."""

    id: str | None
    is_suppressed: bool


@dataclass(frozen=True)
class SoundedChannel(ChannelState):
    """A channel that was fitted to readings. A measured pattern outranks what the fit predicts.

    Among stored patterns nothing is fitted, and the channel only reproduces what was measured.
    """

    measured: Sequence[Entry]  # patterns, each with its reading. The first is the winner
    config: Config
    judged_by: Observation  # the winner's reading, with the tasks and the cell that it won for
    direct_is_known: Bools  # [K]

    @classmethod
    def of(
        cls,
        number: int,
        channel: Channel,
        direct_is_known: Bools,
        measured: Sequence[Entry],
        given: Given,
        config: Config,
    ) -> Self:
        """Return the channel of the round with that number."""
        _, winning = measured[0]
        estimate = Estimate(number, channel, winning.devices, winning.cell, given=given)
        return cls(estimate, measured, config, winning, direct_is_known)

    def choose(self, present: Estimate, solve: Solve) -> Choice:
        targets = _targets(present.devices)
        if self._does_winner_hold(present, targets):
            winner, _ = self.measured[0]
            return Choice(winner, None)
        if len(targets) == 1 and not targets[0].is_suppressed:
            return self._choose_for_one(present, solve)
        return self._choose_for_several(present, solve)

    def kept(self, states: Ints, present: Estimate, floor: SnrFloor, config: Config) -> Ints:
        options = [option for option, _ in self.measured]
        snr_db = np.array([seen.power_dbm for _, seen in self.measured]) - present.cell.noise_dbm
        places = [n for n, option in enumerate(options) if np.array_equal(option, states)]
        if not self._is_fitted:
            if not places:
                return states
            return options[kindest(snr_db, places[0], present.devices, floor.snr_db)]

        _, is_waiting = roles(present.devices)
        if places and (snr_db[places[0], is_waiting] >= floor.snr_db).all():
            return states
        floor = replace(floor, is_fitted=True, groups=self._groups)
        return floor.kept(states, present.channel, present.devices, present.cell)

    def view_of(self, states: Ints) -> PatternView:
        channel = self.estimate.channel
        seen = self._reading_of(states)
        if self.config.stored is not None:
            if seen is None:  # a stored beam that was not read is taken to point elsewhere
                channel = channel.like(h_d=channel.h_d, cascade=0 * channel.cascade)
            else:
                channel = as_measured(channel.h_d, seen, self.config.codebook.reflection(states))
        return PatternView(channel, None if seen is None else seen.power_dbm)

    def knows_direct(self) -> Bools:
        return self.direct_is_known

    def without(self, missing: Collection[int]) -> Self:
        given = self.estimate.given
        assert given is not None
        stays = np.array([place not in missing for place in given.heard])
        if stays.all() or not stays.any():
            return self
        given = given._replace(missing=given.missing | set(missing))
        estimate = replace(_of_devices(self.estimate, stays), given=given)
        measured = [
            (states, replace(seen, values=seen.values[..., stays], devices=estimate.devices))
            for states, seen in self.measured
        ]
        return replace(
            self, estimate=estimate, measured=measured, direct_is_known=self.direct_is_known[stays]
        )

    def _does_winner_hold(self, present: Estimate, targets: list[_Target]) -> bool:
        """One device's best pattern is that for any task, and no fit is exact enough for a null."""
        judged = self.judged_by
        if list(present.devices) == list(judged.devices) and present.cell == judged.cell:
            return True
        if targets != _targets(judged.devices):
            return False
        suppresses = any(target.is_suppressed for target in targets)
        return len(targets) == 1 or (suppresses and self.config.solver.objective == "power")

    def _choose_for_one(self, present: Estimate, solve: Solve) -> Choice:
        """For one device the power says it all, and is quicker to find than the latency."""
        has_task = np.array([device.task_bits > 0 for device in present.devices])
        options = [states for states, _ in self.measured]
        powers_dbm = [seen.power_dbm[has_task].item() for seen in self._readings_for(present)]
        if self._is_fitted:
            solved = solve(_of_devices(present, has_task), self._groups)
            if solved.states is not None and self._reading_of(solved.states) is None:
                options.append(solved.states)
                powers_dbm.append(solved.power_dbm.item())
        return Choice(options[int(np.argmax(powers_dbm))], None)

    def _choose_for_several(self, present: Estimate, solve: Solve) -> Choice:
        options = [Choice(states, None) for states, _ in self.measured]
        readings = self._readings_for(present)
        if self._is_fitted:
            solved = solve(present, self._groups)
            if solved.states is not None and self._reading_of(solved.states) is None:
                # What the radio would read, if the fit is right.
                is_power = readings[0].values.ndim == 1
                values = (
                    solved.power_dbm if is_power else present.channel.combined(solved.reflection)
                )
                options.append(Choice(solved.states, solved))
                readings.append(Observation(values, present.devices, present.cell))
        return options[int(costs(readings, self.config.solver.objective).argmin())]

    @property
    def _is_fitted(self) -> bool:
        plan = self.config.sounding_plan
        return plan is not None and plan.stored is None

    @property
    def _groups(self) -> Ints | None:
        plan = self.config.sounding_plan
        return None if plan is None else plan.groups

    def _readings_for(self, present: Estimate) -> list[Observation]:
        """Return the measured patterns' readings, with the tasks and the cell of now."""
        return [
            Observation(seen.values, present.devices, present.cell) for _, seen in self.measured
        ]

    def _reading_of(self, states: Ints) -> Observation | None:
        for measured_states, seen in self.measured:
            if np.array_equal(measured_states, states):
                return seen
        return None


def _targets(devices: Sequence[Device]) -> list[_Target]:
    return [
        _Target(device.id, device.suppress)
        for device in devices
        if device.task_bits or device.suppress
    ]


def _of_devices(estimate: Estimate, chosen: Bools) -> Estimate:
    """Return the estimate of only some devices [K]."""
    channel = estimate.channel.of_devices(chosen)
    if estimate.given is not None and estimate.given.is_power:
        # In a fit from powers, each device has an antenna of its own.
        channel = channel.like(h_d=channel.h_d[chosen], cascade=channel.cascade[chosen])
    devices = list(itertools.compress(estimate.devices, chosen))
    return replace(estimate, channel=channel, devices=devices)
