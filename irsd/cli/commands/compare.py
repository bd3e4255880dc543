"""`irsd compare`."""

import contextlib
import signal
from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.connection import connect
from irsd.cli.options import ConfigOption, JsonOption, KeyOption
from irsd.cli.program import INTERRUPTED, note, say, say_json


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
    from irsd.cli.output import comparison as words
    from irsd.cli.output.progress import Progress
    from irsd.experiments.comparing import Comparison, baselines
    from irsd.experiments.trials import results
    from irsd.files.common.saving import check_destination
    from irsd.files.trials import TrialLog

    check_destination(out, (".csv",))
    generator = np.random.default_rng(seed)
    system.on_ending_signals(signal.default_int_handler)  # so that no baseline is left on
    with contextlib.closing(TrialLog(out)) as log, connect(config, key) as client:
        chosen = baselines(
            client, [name.strip() for name in against.split(",")], patterns, generator
        )
        progress = Progress()
        comparison = Comparison(client, log, progress.show)
        try:
            with progress:
                comparison.run(chosen, tasks, generator)
        except KeyboardInterrupt:
            raise typer.Exit(INTERRUPTED) from None
        finally:
            if found := results(log.trials):
                say_json(words.as_json(found)) if as_json else say(words.table(found))
                note(f"{out} has these tasks, and `irsd plot {out}` draws them.")
            if comparison.unsteered:
                note(f"warning: the daemon failed to steer for {comparison.unsteered} tasks.")
            if comparison.spoilt:
                note(f"warning: {comparison.spoilt} blocks were disturbed, and are left out.")
