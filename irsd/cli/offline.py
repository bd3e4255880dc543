"""Solving files, with no daemon."""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from irsd.cli.output import reports
from irsd.cli.program import note
from irsd.config import load_config
from irsd.config.sections import SolverSection
from irsd.errors import BadInput
from irsd.files.channels.sources import Source
from irsd.model.cell import Cell, Device, Tasks
from irsd.model.codebook import Codebook
from irsd.model.latency import allocate, doubt_about_units
from irsd.model.values import printable
from irsd.solvers.solve import check_serves, load_solver, solve
from irsd.wire.header import VERSION, Json
from irsd.wire.inbound import Estimate, configured_devices
from irsd.wire.outbound import DECISION, decision_body, solver_body


class Offline:
    """The settings of `irsd solve`: flags first, then the config, then the defaults."""

    def __init__(
        self,
        config_path: Path | None,
        bits: int | None,
        solver: str | None,
        effort: int | None,
        noise_dbm: float | None,
        objective: str | None,
    ) -> None:
        self._config = config = None if config_path is None else load_config(config_path)
        settings = SolverSection() if config is None else config.solver
        self._solver = solver or settings.name
        self._objective = objective or settings.objective
        check_serves(self._solver, self._objective)
        for doubt in [] if config is None else config.doubts():
            note(printable(f"warning: {doubt}"))
        self._effort = settings.effort if effort is None else effort
        self._seed = settings.seed
        self._doubt = False
        self._noise_dbm = noise_dbm
        self._surface = config if bits is None else None
        self._codebook = None if self._surface is None else self._surface.codebook
        self._stored = None if self._surface is None else self._surface.stored
        if self._stored is not None and not self._stored.has_states:
            raise BadInput("the config knows only its beams' names, so none can be predicted")
        if bits is not None:
            self._codebook = Codebook.uniform(bits)

    def solve(self, source: Source) -> Iterator[Json]:
        """Yield decision messages. Each realisation starts cold, and has no deadline."""
        defaults = None if self._config is None else self._config.defaults
        cell, device = (defaults.cell, defaults.device) if defaults else (Cell(), Device())
        sizes = None
        for estimate in source.estimates(cell, device):
            channel = estimate.channel
            if self._surface is not None and self._surface.elements != channel.elements:
                raise BadInput(
                    f"{source.path} has N={channel.elements} elements, but the config's panels "
                    f"have {self._surface.elements}. Give --bits to ignore the panels"
                )
            if defaults is not None:  # a recording keeps its noise, which came with the estimate
                estimate.cell = replace(cell, noise_dbm=estimate.cell.noise_dbm)
                if defaults.devices and source.taken["kind"] != "recording":
                    estimate.devices = configured_devices(channel.devices, defaults)
            if self._noise_dbm is not None:
                estimate.cell = replace(estimate.cell, noise_dbm=self._noise_dbm)
            decision = self._decide(estimate)
            if sizes is None:
                note(reports.channel_source(source.taken))
            if sizes != (
                sizes := (channel.antennas, channel.devices, channel.elements, channel.subcarriers)
            ):
                more = f", F={channel.subcarriers} subcarriers" * channel.is_wideband
                more += ", continuous phases" * (self._codebook is None)
                note("M={} antennas, K={} devices, N={} elements".format(*sizes) + more)
            yield decision | {"source": source.taken}

    def _decide(self, estimate: Estimate) -> Json:
        channel, devices, cell = estimate.channel, estimate.devices, estimate.cell
        if self._stored is None:
            load_solver(self._solver)  # so that compiling does not count as solving
        began = time.perf_counter()
        decision = solve(
            channel,
            devices,
            cell,
            self._codebook,
            self._solver,
            effort=self._effort,
            seed=self._seed,
            objective=self._objective,
            fixed=None if self._surface is None else self._surface.dead,
            patterns=self._stored,
        )
        solve_s = time.perf_counter() - began
        if not self._doubt and (doubt := doubt_about_units(decision.power_dbm, cell)):
            self._doubt = True
            note(f"warning: {doubt}")
        no_irs = allocate(channel.h_d, Tasks.of(devices, channel.devices), cell, self._objective)
        reflection = decision.reflection
        label = self._stored and decision.states is not None and self._stored.label(decision.states)
        return {
            **({"stored": label} if label else {}),
            "v": VERSION,
            "type": DECISION,
            **decision_body(estimate.seq, decision.states, decision, devices, no_irs),
            "reflection": {"re": reflection.real.tolist(), "im": reflection.imag.tolist()},
            "confirmed": False,
            "solver": solver_body(decision.solver, decision.iterations, decision.stop_reason),
            "timing_s": {"solve": solve_s, "push": 0.0, "total": solve_s},
        }
