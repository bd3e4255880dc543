"""Solves the channels of a file or a recording, with no daemon. This is `irsd solve`."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from irsd.config import load_config
from irsd.config.sections import SolverSection
from irsd.errors import BadInput
from irsd.files.channels.sources import Source
from irsd.model.cell import Cell, Device, Tasks
from irsd.model.channel import Channel
from irsd.model.codebook import Codebook
from irsd.model.latency import allocate, units_warning
from irsd.model.values import printable
from irsd.solvers.solve import check_serves, installed_solver, load_solver, solve
from irsd.wire.devices import configured_devices
from irsd.wire.header import VERSION, Json
from irsd.wire.inbound import Estimate
from irsd.wire.messages import DeviceDecision
from irsd.wire.outbound import DECISION, detector_of, device_decisions, solver_report


class Solved(NamedTuple):
    """The solution for one realisation of a channel."""

    channel: Channel
    seq: int
    latency_s: float
    no_irs_latency_s: float
    devices: list[DeviceDecision]
    # What --json prints and --out saves. Unlike the daemon's decision it has the `reflection` and
    # the `source`, and with continuous phases its `states` are None.
    message: Json


class OfflineSolver:
    """Solves with the settings of the flags first, then the config, then the defaults.

    `tell` is given warnings for the user.
    """

    def __init__(
        self,
        config_path: Path | None,
        bits: int | None,
        solver: str | None,
        effort: int | None,
        noise_dbm: float | None,
        objective: str | None,
        tell: Callable[[str], None],
    ) -> None:
        config = None if config_path is None else load_config(config_path)
        settings = SolverSection() if config is None else config.solver
        self._config = config
        self._solver = solver or settings.name
        self._objective = objective or settings.objective
        self._effort = settings.effort if effort is None else effort
        self._seed = settings.seed
        self._noise_dbm = noise_dbm
        self._tell = tell
        self._has_warned_of_units = False
        check_serves(self._solver, self._objective)
        if config is not None:
            for doubt in config.warnings():
                tell(printable(f"warning: {doubt}"))

        # With --bits, the config's panels are ignored.
        self._surface = config if bits is None else None
        self._codebook = None if bits is None else Codebook.uniform(bits)
        self._stored = None
        if self._surface is not None:
            self._codebook = self._surface.codebook
            self._stored = self._surface.stored
        if self._stored is not None and not self._stored.has_states:
            raise BadInput("the config knows only its beams' names, so none can be predicted")

    @property
    def has_continuous_phases(self) -> bool:
        """Whether an element may take any phase, since neither --bits nor a config was given."""
        return self._codebook is None

    def solve(self, source: Source) -> Iterator[Solved]:
        """Yield the solution of each realisation. Each starts cold, and has no deadline."""
        if self._config is None:
            estimates = source.estimates(Cell(), Device())
        else:
            estimates = source.estimates(self._config.defaults.cell, self._config.defaults.device)
        for estimate in estimates:
            elements = estimate.channel.elements
            if self._surface is not None and self._surface.elements != elements:
                raise BadInput(
                    f"{source.path} has N={elements} elements, but the config's panels "
                    f"have {self._surface.elements}. Give --bits to ignore the panels"
                )
            self._apply_settings(estimate, source)
            yield self._solve_one(estimate, source)

    def _apply_settings(self, estimate: Estimate, source: Source) -> None:
        """Give an estimate the config's cell and devices. A recording keeps noise and devices."""
        if self._config is not None:
            defaults = self._config.defaults
            estimate.cell = replace(defaults.cell, noise_dbm=estimate.cell.noise_dbm)
            if defaults.devices and source.taken["kind"] != "recording":
                estimate.devices = configured_devices(estimate.channel.devices, defaults)
        if self._noise_dbm is not None:
            estimate.cell = replace(estimate.cell, noise_dbm=self._noise_dbm)

    def _solve_one(self, estimate: Estimate, source: Source) -> Solved:
        channel = estimate.channel
        if self._stored is None:
            # So that compiling does not count as solving.
            load_solver(installed_solver(self._solver, self._objective, estimate.cell))
        began = time.perf_counter()
        decision = solve(
            channel,
            estimate.devices,
            estimate.cell,
            self._codebook,
            self._solver,
            effort=self._effort,
            seed=self._seed,
            objective=self._objective,
            fixed=None if self._surface is None else self._surface.dead,
            patterns=self._stored,
        )
        solve_s = time.perf_counter() - began
        if not self._has_warned_of_units:
            doubt = units_warning(decision.power_dbm, estimate.cell)
            if doubt:
                self._has_warned_of_units = True
                self._tell(f"warning: {doubt}")

        tasks = Tasks.of(estimate.devices, channel.devices)
        no_irs = allocate(channel.h_d, tasks, estimate.cell, self._objective)
        label = None
        if self._stored and decision.states is not None:
            label = self._stored.label(decision.states)
        devices = device_decisions(estimate.devices, decision, no_irs)
        reflection = decision.reflection
        message: Json = {"stored": label} if label else {}
        message |= {
            "v": VERSION,
            "type": DECISION,
            "seq": estimate.seq,
            "states": None if decision.states is None else decision.states.tolist(),
            "latency_s": decision.latency_s,
            "no_irs_latency_s": no_irs.latency_s,
            "devices": devices,
            "detector": detector_of(decision),
            "reflection": {"re": reflection.real.tolist(), "im": reflection.imag.tolist()},
            "confirmed": False,
            "solver": solver_report(decision.solver, decision.iterations, decision.stop_reason),
            "timing_s": {"solve": solve_s, "push": 0.0, "total": solve_s},
            "source": source.taken,
        }
        return Solved(channel, estimate.seq, decision.latency_s, no_irs.latency_s, devices, message)
