"""One round: probe, fit, and let the radio judge the new pattern against the old."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from irsd.model.cell import Tasks
from irsd.model.channel import Channel
from irsd.model.codebook import Codebook
from irsd.model.latency import allocate
from irsd.model.values import Complexes, Ints
from irsd.sounding.fit import Fit, as_channel_matrix, fit_channel
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Log, Observation, Probe, Probing, ProbingFailed, Work

# Returns the best pattern for a fitted channel, and for the devices and cell of a reading.
Chooser = Callable[[Channel, Observation], Ints]


@dataclass
class Outcome:
    channel: Channel
    improved: bool
    states: Ints
    readings: list[Observation]  # under `states`


class Round:
    def __init__(
        self, plan: Plan, codebook: Codebook, before: Ints, choose: Chooser, seed: int
    ) -> None:
        self.stage = "probing"
        self.fit: Fit | None = None
        self.fit_s = 0.0
        self.log = Log()
        self._plan, self._codebook, self._before = plan, codebook, before
        self._choose, self._seed = choose, seed

    def run(self) -> Probing[Outcome]:
        plan, log = self._plan, self.log
        for states in plan.probes(self._codebook, self._seed):
            yield from log.take(Probe(states))
        yield from log.take(Probe(self._before, listen=False))
        if len(log.entries) < plan.least_probes:
            raise ProbingFailed(
                f"only {len(log.entries)} of {log.asked} probes got a usable reading, "
                f"and the fit needs {plan.least_probes}"
            )
        self.stage = "fitting"
        last, began = log.entries[-1][1], time.monotonic()
        leading = np.array([states[plan.leaders] for states, _ in log.entries])
        reflections = self._codebook.select(plan.leaders).reflection(leading)
        values: Complexes = np.array([seen.values for _, seen in log.entries])
        fit = self.fit = yield Work(lambda: fit_channel(plan.mode, reflections, values, last.cell))
        self.fit_s = time.monotonic() - began
        if not fit.explains:
            raise ProbingFailed(
                f"the fit explains nothing ({fit.explained:.0%} of held-out variation). "
                "Is the surface in the path, the channel still, and settle_s long enough?"
            )
        channel = plan.expand(fit.channel)
        best = yield Work(lambda: self._choose(channel, last))

        self.stage = "comparing"
        for states in [self._before] * plan.checks + [best] * plan.checks:
            yield from log.take(Probe(states))
        old, new = ([s for on, s in log.entries if on is each] for each in (self._before, best))
        if not old or not new:
            raise ProbingFailed("no usable reading came to compare the new pattern with the old")
        if _mean_latency_s(new) <= _mean_latency_s(old):
            return Outcome(channel, True, best, new)
        return Outcome(channel, False, self._before, old)


def _mean_latency_s(readings: list[Observation]) -> float:
    tasks, cell = Tasks.of(readings[0].devices, len(readings[0].devices)), readings[0].cell
    matrices = (as_channel_matrix(seen.values, cell) for seen in readings)
    return float(np.mean([allocate(matrix, tasks, cell).latency_s for matrix in matrices]))
