"""`irsd sweep` measures patterns into a log, at each setting of a campaign."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsd import system
from irsd.cli.connection import connect, failures_of_the_bench
from irsd.cli.options import ConfigOption, KeyOption, SeedOption
from irsd.cli.program import FAILED, INTERRUPTED, note, say
from irsd.errors import BadInput

if TYPE_CHECKING:
    from irsd.experiments.sweeping import Sweep


def sweep(
    out: Annotated[
        Path, typer.Option(help="The .csv log to write. `irsd fit` and `irsd plot` can read it.")
    ],
    patterns: Annotated[
        Path | None, typer.Argument(help="A file of the patterns to measure.")
    ] = None,
    config: ConfigOption = None,
    key: KeyOption = None,
    random: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Measure N random patterns, in place of a file of patterns."
        ),
    ] = None,
    repeats: Annotated[
        int, typer.Option(min=1, help="How many times to go through all the patterns.")
    ] = 1,
    seed: SeedOption = 0,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=FROM:TO:STEP",
            help="Repeat the sweep at each value of a setting, such as a turntable's angle. Give "
            "a range, or a list as in NAME=A,B,C.",
        ),
    ] = None,
    run: Annotated[
        list[str] | None,
        typer.Option(
            metavar='"PROGRAM {NAME}"',
            help="Your program that applies each value of --vary, for example by turning a "
            "turntable. {NAME} stands for the value. The program runs with no shell.",
        ),
    ] = None,
    run_timeout_s: Annotated[
        float,
        typer.Option(min=0.01, max=1e6, help="How many seconds the program of --run may take."),
    ] = 120,
    tag: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="Add the column NAME to the log, with VALUE in every row."
        ),
    ] = None,
    append: Annotated[
        bool, typer.Option("--append", help="Add rows to a log that exists.")
    ] = False,
    resume: Annotated[
        bool,
        typer.Option(
            "--resume",
            help="Finish an interrupted sweep: measure only the rows that the log lacks.",
        ),
    ] = False,
) -> None:
    """Measure the power under each of a list of patterns, and write the readings to a log."""
    from irsd.experiments.campaign import Campaign
    from irsd.experiments.sweeping import Passes, Sweep, provenance
    from irsd.files.common.saving import check_destination
    from irsd.files.power_logs.sweep_log import SweepLog

    if (patterns is None) == (random is None):
        raise BadInput("give either a file of patterns, or --random N")
    campaign = Campaign(vary or (), tag or (), run or (), run_timeout_s)
    check_destination(out, (".csv",))
    if out.exists() and out.stat().st_size and not (append or resume):
        raise BadInput(
            f"{out} exists, and a sweep never overwrites measurements: use --append or --resume"
        )

    system.on_ending_signals(signal.default_int_handler)  # so that a program under way is ended too
    with connect(config, key) as client:
        status = client.status()
        passes = Passes(client, status, patterns, random, repeats, seed)
        with SweepLog(out, campaign.names, len(passes.shapes)) as log:
            measurement = Sweep(client, campaign, passes, log)
            command = ["irsd", *sys.argv[1:]]
            measurement.begin(provenance(status, config, command), append=append, resume=resume)
            _run(measurement, out)


def _run(measurement: "Sweep", out: Path) -> None:
    """Run a sweep with its progress shown. However it ends, say what the log has."""
    from irsd.cli.output.progress import Progress

    try:
        with Progress() as progress, failures_of_the_bench():
            measurement.run(progress.show)
    except KeyboardInterrupt:
        raise typer.Exit(INTERRUPTED) from None
    finally:
        _print_counts(measurement, out)
    lost = measurement.lost_rows
    if lost:
        note(f"{lost} patterns got no usable reading of every device, and have no row.")
        raise typer.Exit(FAILED)


def _print_counts(measurement: "Sweep", out: Path) -> None:
    from irsd.files.power_logs.sweep_log import traces_path

    if measurement.finished_rows:
        text = f"{out}: {measurement.finished_rows} of {measurement.total_rows} rows"
        if measurement.earlier_rows:
            text += f", {measurement.earlier_rows} of them from before"
        say(f"{text}.")
    if 0 < measurement.finished_rows < measurement.total_rows:
        note("The same command with --resume measures the rest.")
    if measurement.last_trace is not None:
        text = f"{traces_path(out)}: their traces"
        if not measurement.last_trace["frequencies_hz"]:
            text += ", by point: frequency_query in [[radios]] would give their frequencies"
        say(f"{text}.")
