"""Solving and fitting files, with no daemon."""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from drivers import packing
from irsd.cli.program import note
from irsd.config import load_config
from irsd.config.sections import SolverSection
from irsd.errors import BadInput
from irsd.files.channels import save_channel
from irsd.files.power_log import read_power_log
from irsd.files.results import check_destination
from irsd.files.sources import Source
from irsd.model.cell import Cell, Device, Tasks
from irsd.model.codebook import Codebook
from irsd.model.latency import allocate, doubt_about_units
from irsd.solvers.solve import load_solver, solve
from irsd.sounding import budget
from irsd.sounding.fit import fit_channel
from irsd.wire.header import VERSION, Json
from irsd.wire.inbound import Estimate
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
    ) -> None:
        self._config = config = None if config_path is None else load_config(config_path)
        settings = SolverSection() if config is None else config.solver
        self._solver = solver or settings.name
        self._effort = settings.effort if effort is None else effort
        self._seed = settings.seed
        self._doubt = False
        self._noise_dbm = noise_dbm
        self._surface = config if bits is None else None
        self._codebook = None if self._surface is None else self._surface.codebook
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
            if self._noise_dbm is not None:
                estimate.cell = replace(estimate.cell, noise_dbm=self._noise_dbm)
            decision = self._decide(estimate)
            if sizes != (sizes := (channel.antennas, channel.devices, channel.elements)):
                phases = ", continuous phases" if self._codebook is None else ""
                note("M={} antennas, K={} devices, N={} elements".format(*sizes) + phases)
            yield decision

    def _decide(self, estimate: Estimate) -> Json:
        channel, devices, cell = estimate.channel, estimate.devices, estimate.cell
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
            fixed=None if self._surface is None else self._surface.dead,
        )
        solve_s = time.perf_counter() - began
        if not self._doubt and (doubt := doubt_about_units(decision.rate_bps, cell)):
            self._doubt = True
            note(f"warning: {doubt}")
        no_irs = allocate(channel.h_d, Tasks.of(devices, channel.devices), cell)
        reflection = decision.reflection
        return {
            "v": VERSION,
            "type": DECISION,
            **decision_body(estimate.seq, decision.states, decision, devices, no_irs),
            "reflection": {"re": reflection.real.tolist(), "im": reflection.imag.tolist()},
            "confirmed": False,
            "solver": solver_body(self._solver, decision.iterations, decision.stop_reason),
            "timing_s": {"solve": solve_s, "push": 0.0, "total": solve_s},
        }


def fit_log(path: Path, bits: int, tx_power_dbm: float, out: Path | None) -> Json:
    """Return the report of `irsd fit`. Its best pattern is None if the fit explains nothing."""
    if out is not None:
        check_destination(out, (".npz", ".mat"))
    codebook, cell = Codebook.uniform(bits), Cell(tx_power_dbm=tx_power_dbm)
    states, power_dbm = read_power_log(path, bits)
    rows, elements = states.shape
    if elements > budget.MAX_GROUPS or rows > budget.MAX_READINGS:
        raise BadInput(
            f"{path} has {rows} rows of {elements} elements, past the limits of "
            f"{budget.MAX_READINGS} and {budget.MAX_GROUPS}"
        )
    # Elements that always change together count once.
    distinct = len({column.tobytes() for column in states.T})
    if rows < budget.least_probes("power", distinct):
        enough = budget.enough_readings("power", elements)
        raise BadInput(f"{path} has {rows} rows, too few for {elements} elements: take {enough}")
    fit = fit_channel("power", codebook.reflection(states), power_dbm, cell)
    report = {
        "rows": rows,
        "elements": elements,
        "held_out_error_db": fit.held_out_error_db,
        "explained": fit.explained,
        "shrinkage": fit.shrinkage,
        "unresolved_elements": (fit.unresolved + 1).tolist(),
        "best_pattern": None,
    }
    if fit.explains and len(fit.unresolved) < elements:
        # The log says nothing of other states of an element that never changed.
        fixed = {
            n: int(states[0, n]) for n in fit.unresolved if (states[:, n] == states[0, n]).all()
        }
        best = solve(fit.channel, [Device()] * fit.channel.devices, cell, codebook, fixed=fixed)
        assert best.states is not None
        report["best_pattern"] = "0x" + packing.to_hex(bytes(best.states.tolist()), bits).upper()
        if out is not None:
            save_channel(out, fit.channel)
    return report
