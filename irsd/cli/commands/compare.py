"""`irsd compare` times tasks under the steered surface and under fixed patterns."""

import contextlib
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsd.cli.connection import connect
from irsd.cli.options import ConfigOption, JsonOption, KeyOption
from irsd.cli.program import INTERRUPTED, note, say, say_json

if TYPE_CHECKING:
    from irsd.experiments.comparing import Comparison
    from irsd.files.trials import TrialLog


def compare(
    out: Annotated[Path, typer.Option(help="A new .csv file, which gets a row for each task.")],
    config: ConfigOption = None,
    against: Annotated[
        str,
        typer.Option(help="A list of baselines: random, zeros, a file, or a name in --patterns."),
    ] = "random,zeros",
    tasks: Annotated[
        int,
        typer.Option(
            min=1,
            help="The fewest tasks to time under the steered surface, and under each baseline.",
        ),
    ] = 30,
    patterns: Annotated[Path | None, typer.Option(help="A file of saved patterns.")] = None,
    seed: Annotated[
        int | None,
        typer.Option(
            min=0, help="The seed of the order and of the random patterns. Default: a new one."
        ),
    ] = None,
    key: KeyOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure how much sooner tasks finish with the steered surface than with fixed patterns."""
    import numpy as np

    from irsd import system
    from irsd.cli.output.progress import Progress
    from irsd.experiments.comparing import Comparison, baselines
    from irsd.files.common.saving import check_destination
    from irsd.files.trials import TrialLog

    check_destination(out, (".csv",))
    generator = np.random.default_rng(seed)
    system.on_ending_signals(signal.default_int_handler)  # so that no baseline is left on
    names = [name.strip() for name in against.split(",")]
    with contextlib.closing(TrialLog(out)) as log, connect(config, key) as client:
        conditions = baselines(client, names, patterns, generator)
        progress = Progress()
        comparison = Comparison(client, log, progress.show)
        try:
            with progress:
                comparison.run(conditions, tasks, generator)
        except KeyboardInterrupt:
            raise typer.Exit(INTERRUPTED) from None
        finally:
            _print_results(comparison, log, out, as_json)


def _print_results(comparison: "Comparison", log: "TrialLog", out: Path, as_json: bool) -> None:
    """Print what the tasks so far show, also of a comparison that was cut short."""
    from irsd.cli.output import comparison as output
    from irsd.experiments.trials import results

    found = results(log.trials)
    if found:
        if as_json:
            say_json(output.as_json(found))
        else:
            say(output.table(found))
        note(f"{out} has these tasks, and `irsd plot {out}` draws them.")
    if comparison.unsteered_tasks:
        note(f"warning: the daemon failed to steer for {comparison.unsteered_tasks} tasks.")
    if comparison.spoilt_blocks:
        note(f"warning: {comparison.spoilt_blocks} blocks were disturbed, and are left out.")
