"""The commands of `irsd-sim` that measure."""

import importlib.util
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.options import ArrayOption, JsonOption, NoiseOption, SeedOption
from irsd.cli.program import FAILED, note, say, say_json
from irsd.errors import BadInput


class Part(StrEnum):
    SOLVERS = "solvers"
    EXHAUSTIVE = "exhaustive"
    LINKS = "links"
    DEMAND = "demand"
    FRAMES = "frames"
    CAPACITY = "capacity"
    POLICIES = "policies"
    OVERHEAD = "overhead"
    SAVING = "saving"
    OFFLOAD = "offload"
    WALKER = "walker"
    FAULTS = "faults"
    TASKS = "tasks"
    LOOP = "loop"
    RECOVERY = "recovery"
    SOUNDING = "sounding"
    CURVES = "curves"
    FEW = "few"
    TRACKING = "tracking"
    BENCHES = "benches"
    DRAWN = "drawn"
    ABSENCE = "absence"
    EMPTY = "empty"
    LIVE = "live"
    WIDEBAND = "wideband"
    OBJECTIVES = "objectives"
    STORED = "stored"
    REPLAY = "replay"
    LOGS = "logs"
    FILES = "files"
    ENTRIES = "entries"
    MEASURE = "measure"
    PAGES = "pages"
    STARTING = "starting"


def paper(
    out: Annotated[Path, typer.Option(help="The folder for plots and CSV.")],
    draws: Annotated[
        int, typer.Option(min=1, help="How many channels to draw for each point.")
    ] = 200,
    seed: SeedOption = 0,
) -> None:
    """Reproduce the paper's figures, and set its numbers beside ours."""
    from sim_hardware.studies.paper.reproduce import reproduce
    from sim_hardware.studies.tables import as_table

    _prepare(out)
    claims = reproduce(out, draws, seed)
    say(as_table([dict(zip(("quantity", "paper", "irsd"), row, strict=True)) for row in claims]))


def bench(
    only: Annotated[list[Part] | None, typer.Option(help="Run this part. Default: all.")] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Take few draws, and at most 256 elements.")
    ] = False,
    channel: Annotated[
        Path | None, typer.Option(help="Compare solvers on this file, and add it to the curves.")
    ] = None,
    array: ArrayOption = None,
    noise_dbm: NoiseOption = None,
    table: Annotated[Path | None, typer.Option(help="Measured beams, for the part replay.")] = None,
    out: Annotated[Path | None, typer.Option(help="The folder for the plot of the curves.")] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Measure offloading, sounding, tracking and the solvers. All parts take over an hour."""
    from irsd import Cell, Device
    from irsd.files.channels.sources import Source
    from irsd.model.channel import LIMITS
    from sim_hardware.studies.bench.parts import Settings, run_bench
    from sim_hardware.studies.tables import as_table

    file = None
    if channel is not None:
        cell = Cell() if noise_dbm is None else replace(Cell(), noise_dbm=noise_dbm)
        file = (channel.name, list(Source(channel, array or ()).estimates(cell, Device())))
    elif array or noise_dbm is not None:
        raise BadInput("--array and --noise-dbm are about the file of --channel")
    if out is not None:
        _prepare(out)
    if table is None and Part.REPLAY in (only or ()):
        raise BadInput("the part replay needs --table FILE")
    parts = only or list(Part)
    if Part.SOLVERS in parts and not importlib.util.find_spec("pymanopt"):
        note("Pymanopt is missing, so it is left out. In a clone: pip install '.[bench]'")
    share, max_elements = (0.05, 256) if quick else (1.0, LIMITS["N"])
    results = {}
    for part, rows in run_bench(Settings(parts, share, max_elements, file, out, seed, table)):
        results[part] = rows
        if not as_json:
            say(f"\n{part}\n\n{as_table(rows)}")
    if as_json:
        say_json(results)


def soak(
    estimates: Annotated[
        int, typer.Option(min=1, help="How many to send, and readings too.")
    ] = 100_000,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Send estimates and readings among faults, and watch memory, descriptors and threads."""
    from sim_hardware.studies.bench import soak as study
    from sim_hardware.studies.tables import as_table

    report = study.soak(estimates, seed)
    if as_json:
        say_json(report)
    else:
        counted = ", ".join(f"{count} {outcome}" for outcome, count in report["counted"].items())
        say(as_table(report["samples"]))
        say(
            "{seconds:.0f} s, {faults} faults, {unconfirmed} unconfirmed decisions, "
            "{unanswered} estimates lost to floods, {log_lines} lines of log.".format(**report)
        )
        say(f"The daemon counted {counted}.")
        say(f"\n{as_table(report['probing']['samples'])}")
        say(
            "{seconds:.0f} s, {faults} faults, {rounds} rounds, {losses} losses of the device, "
            "{log_lines} lines of log.".format(**report["probing"])
        )
        if not report["probing"]["memory_judged"]:
            least = study.LEAST_READINGS_FOR_MEMORY
            say(f"The second daemon's memory was not judged: that takes {least} readings.")
        say("Resources are flat." if report["flat"] else "Resources GREW.")
    if not report["flat"]:
        raise typer.Exit(FAILED)


def chamber(
    log: Annotated[Path, typer.Argument(help="Rows of turntable angle, pattern number and dBm.")],
    patterns: Annotated[Path, typer.Argument(help="The patterns that those numbers name.")],
) -> None:
    """Set the emulated board beside a chamber's measurements of a real one."""
    from sim_hardware.studies.chamber import compare
    from sim_hardware.studies.tables import as_table

    say(as_table(compare(log, patterns)))


def _prepare(folder: Path) -> None:
    from sim_hardware.studies.figures import NO_PLOTS, can_plot

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"--out {folder} cannot be a folder: {error.strerror}") from error
    if not can_plot():
        note(NO_PLOTS)
