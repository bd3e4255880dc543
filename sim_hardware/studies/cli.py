"""The commands of `irsd-sim` that measure: paper, bench, soak and chamber.

Each imports its study when it runs, so that `irsd-sim --help` stays quick.
"""

import importlib.util
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsd.cli.options import ArrayOption, JsonOption, NoiseOption, SeedOption
from irsd.cli.program import FAILED, note, say, say_json
from irsd.errors import BadInput
from sim_hardware.studies.bench.parts import PARTS, Part
from sim_hardware.studies.bench.runs import ChannelFile, Run

if TYPE_CHECKING:
    from irsd.wire.header import Json


# Typer takes an option's choices from an enum.
PartName = StrEnum("PartName", {part.name: part.name for part in PARTS})  # type: ignore[misc]

# With --quick: the share of the draws that is taken, and the largest surface.
QUICK_SHARE = 0.05
QUICK_MAX_ELEMENTS = 256


def paper(
    out: Annotated[Path, typer.Option(help="The folder to write the plots and CSV files into.")],
    draws: Annotated[
        int, typer.Option(min=1, help="How many random channels to draw for each point of a curve.")
    ] = 200,
    seed: SeedOption = 0,
) -> None:
    """Reproduce the figures of Bai et al., and print the paper's numbers beside irsd's."""
    from sim_hardware.studies.paper.reproduce import reproduce
    from sim_hardware.studies.tables import as_table

    _prepare_folder(out)
    claims = reproduce(out, draws, seed)
    say(as_table([claim._asdict() for claim in claims]))


def bench(
    only: Annotated[
        list[PartName] | None,
        typer.Option(
            help="Run only this part of the benchmark. Repeat the option for several parts. "
            "Default: all."
        ),
    ] = None,
    quick: Annotated[
        bool,
        typer.Option(
            "--quick",
            help="Run faster: use 5% of the random draws, and surfaces of at most 256 elements.",
        ),
    ] = False,
    channel: Annotated[
        Path | None,
        typer.Option(
            help="A channel file. The solvers are then compared on its channels, and the sounding "
            "benchmarks include them."
        ),
    ] = None,
    array: ArrayOption = None,
    noise_dbm: NoiseOption = None,
    table: Annotated[
        Path | None,
        typer.Option(help="A table of the measured powers of beams. The part `replay` needs it."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder in which the part `curves` saves its plot.")
    ] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Benchmark offloading, sounding, tracking and the solvers. A full run takes over an hour."""
    from irsd.model.channel import LIMITS
    from sim_hardware.studies.parallel import workers
    from sim_hardware.studies.tables import as_table

    channels = _read_channels(channel, array, noise_dbm)
    if out is not None:
        _prepare_folder(out)
    parts = _chosen_parts(only, has_table=table is not None)
    if any(part.name == "solvers" for part in parts) and not importlib.util.find_spec("pymanopt"):
        note("Pymanopt is missing, so it is left out. In a clone: pip install '.[bench]'")

    results = {}
    with workers() as pool:
        run = Run(
            pool,
            seed,
            share=QUICK_SHARE if quick else 1.0,
            max_elements=QUICK_MAX_ELEMENTS if quick else LIMITS["N"],
            channels=channels,
            beam_table=table,
            out=out,
        )
        for part in parts:
            for name, rows in part.run(run):
                results[name] = list(rows)
                if not as_json:
                    say(f"\n{name}\n\n{as_table(results[name])}")
    # JSON comes last, so that a run that fails or is stopped prints none.
    if as_json:
        say_json(results)


def _read_channels(
    path: Path | None, arrays: list[str] | None, noise_dbm: float | None
) -> ChannelFile | None:
    from irsd import Cell, Device
    from irsd.files.channels.sources import Source

    if path is None:
        if arrays or noise_dbm is not None:
            raise BadInput("--array and --noise-dbm are about the file of --channel")
        return None
    cell = Cell() if noise_dbm is None else replace(Cell(), noise_dbm=noise_dbm)
    estimates = Source(path, arrays or ()).estimates(cell, Device())
    return ChannelFile(path.name, list(estimates))


def _chosen_parts(only: list[PartName] | None, has_table: bool) -> list[Part]:
    """Return the parts that `--only` names, or else all that can run."""
    if not only:
        return [part for part in PARTS if has_table or not part.needs_table]
    parts = [part for part in PARTS if part.name in only]
    for part in parts:
        if part.needs_table and not has_table:
            raise BadInput(f"the part {part.name} needs --table FILE")
    return parts


def soak(
    estimates: Annotated[
        int,
        typer.Option(
            min=1, help="How many channel estimates to send. A second daemon gets as many readings."
        ),
    ] = 100_000,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Load the daemon while faults occur, and check for leaks of memory, files and threads."""
    from sim_hardware.studies.bench import soak as study

    report = study.soak(estimates, seed)
    if as_json:
        say_json(report)
    else:
        _say_soak(report)
    if not report["flat"]:
        raise typer.Exit(FAILED)


def _say_soak(report: "Json") -> None:
    from sim_hardware.studies.bench.soak import LEAST_READINGS_FOR_MEMORY
    from sim_hardware.studies.tables import as_table

    say(as_table(report["samples"]))
    say(
        "{seconds:.0f} s, {faults} faults, {unconfirmed} unconfirmed decisions, "
        "{unanswered} estimates lost to floods, {log_lines} lines of log.".format(**report)
    )
    counted = ", ".join(f"{count} {outcome}" for outcome, count in report["counted"].items())
    say(f"The daemon counted {counted}.")

    probing = report["probing"]
    say(f"\n{as_table(probing['samples'])}")
    say(
        "{seconds:.0f} s, {faults} faults, {rounds} rounds, {losses} losses of the device, "
        "{log_lines} lines of log.".format(**probing)
    )
    if not probing["memory_judged"]:
        least = LEAST_READINGS_FOR_MEMORY
        say(f"The second daemon's memory was not judged: that takes {least} readings.")
    say("Resources are flat." if report["flat"] else "Resources GREW.")


def chamber(
    log: Annotated[
        Path,
        typer.Argument(
            help="A CSV file with a header line. Each row has the turntable's angle in degrees, a "
            "pattern's number, and the power in dBm."
        ),
    ],
    patterns: Annotated[
        Path, typer.Argument(help="The file of patterns that the log's pattern numbers refer to.")
    ],
) -> None:
    """Compare the emulated board with a real board's measurements from an anechoic chamber."""
    from sim_hardware.studies.chamber import compare
    from sim_hardware.studies.tables import as_table

    say(as_table(compare(log, patterns)))


def _prepare_folder(folder: Path) -> None:
    """Make the folder of `--out`, and warn if no plot can be drawn into it."""
    from sim_hardware.studies.figures import NO_PLOTS, can_plot

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"--out {folder} cannot be a folder: {error.strerror}") from error
    if not can_plot():
        note(NO_PLOTS)
