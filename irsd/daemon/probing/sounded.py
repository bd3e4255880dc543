"""What a round or the tracker knows: a fitted channel, and patterns that were measured. No I/O."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from irsd.config import Config
from irsd.daemon.known import Known, Solve
from irsd.model.cell import Cell, Device
from irsd.model.channel import Channel
from irsd.model.values import Bools, Floats, Ints
from irsd.solvers.solve import Decision
from irsd.sounding.meter.record import Entry
from irsd.sounding.probing import Observation
from irsd.sounding.rounds.comparison import costs
from irsd.sounding.stored.search import as_measured
from irsd.wire.inbound import Estimate, Given


@dataclass(frozen=True)
class Sounded(Known):
    """The first of `measured` was `judged_for` some devices and their cell, and won.

    Among stored patterns nothing is fitted, and only the channel's direct path means anything.
    """

    measured: Sequence[Entry]
    config: Config
    judged_for: tuple[list[Device], Cell]

    @classmethod
    def of(
        cls, number: int, channel: Channel, measured: Sequence[Entry], given: Given, config: Config
    ) -> Self:
        seen = measured[0][1]
        estimate = Estimate(number, channel, seen.devices, seen.cell, given=given)
        return cls(estimate, measured, config, (list(seen.devices), seen.cell))

    def choose(self, now: Estimate, solve: Solve) -> tuple[Ints, Decision | None]:
        """A measurement outranks the fit.

        One device's best pattern is that for any task, and no fit is exact enough for a null.
        """
        served = [_with_tasks(devices) for devices in (now.devices, self.judged_for[0])]
        has_null = self.config.solver.objective == "power" and any(own for _, own in served[0])
        is_settled = served[0] == served[1] and (len(served[0]) == 1 or has_null)
        if is_settled or (list(now.devices), now.cell) == self.judged_for:
            return self.measured[0][0], None
        plan, options = self.config.sounding_plan, [states for states, _ in self.measured]
        is_fitted = plan is not None and plan.stored is None
        readings = [Observation(seen.values, now.devices, now.cell) for _, seen in self.measured]
        groups = None if plan is None else plan.groups
        if len(served[0]) == 1 and not served[0][0][1]:  # its power says it all, and sooner
            own = np.array([device.task_bits > 0 for device in now.devices])
            losses = [-seen.power_dbm[own].item() for seen in readings]
            alone = solve(_of_devices(now, own), groups) if is_fitted else None
            if alone and alone.states is not None and self._reading(alone.states) is None:
                options, losses = [*options, alone.states], [*losses, -alone.power_dbm.item()]
            return options[int(np.argmin(losses))], None
        decision = solve(now, groups) if is_fitted else None
        if decision and decision.states is not None and self._reading(decision.states) is None:
            is_power = readings[0].values.ndim == 1
            values = decision.power_dbm if is_power else now.channel.combined(decision.reflection)
            options.append(decision.states)
            readings.append(Observation(values, now.devices, now.cell))
        best = int(costs(readings, self.config.solver.objective).argmin())
        return options[best], decision if best == len(self.measured) else None

    def under(self, states: Ints) -> tuple[Channel, Floats | None]:
        channel, entry = self.estimate.channel, self._reading(states)
        if self.config.stored is not None and entry is None:  # taken to point elsewhere
            channel = channel.like(h_d=channel.h_d, cascade=0 * channel.cascade)
        elif self.config.stored is not None and entry is not None:
            channel = as_measured(channel.h_d, entry[1], self.config.codebook.reflection(states))
        return channel, entry and entry[1].power_dbm

    def without(self, missing: Collection[int]) -> Self:
        estimate, given = self.estimate, self.estimate.given
        assert given is not None
        stays = np.array([place not in missing for place in given.heard])
        if stays.all() or not stays.any():
            return self
        given = given._replace(missing=given.missing | set(missing))
        left = replace(_of_devices(estimate, stays), given=given)
        measured = [
            (states, replace(seen, values=seen.values[..., stays], devices=left.devices))
            for states, seen in self.measured
        ]
        return replace(self, estimate=left, measured=measured)

    def _reading(self, states: Ints) -> Entry | None:
        return next((entry for entry in self.measured if np.array_equal(entry[0], states)), None)


def _with_tasks(devices: Sequence[Device]) -> list[tuple[str | None, bool]]:
    return [(own.id, own.suppress) for own in devices if own.task_bits or own.suppress]


def _of_devices(estimate: Estimate, chosen: Bools) -> Estimate:
    channel = estimate.channel.of_devices(chosen)
    if estimate.given is not None and estimate.given.is_power:  # each has an antenna of its own
        channel = channel.like(h_d=channel.h_d[chosen], cascade=channel.cascade[chosen])
    devices = list(itertools.compress(estimate.devices, chosen))
    return replace(estimate, channel=channel, devices=devices)
