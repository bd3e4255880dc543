"""`irsd compare` times tasks under the steered surface and under baselines."""

import contextlib
import secrets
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
    from irsd.wire.header import Json
    from irsd.wire.messages import Status


def compare(
    out: Annotated[Path, typer.Option(help="A new .csv file, which gets a row for each task.")],
    config: ConfigOption = None,
    against: Annotated[
        str,
        typer.Option(
            help="The baselines, separated by commas. `random` is a new random pattern for each "
            "block of tasks. `zeros` has every element in state 0. `common` is one pattern "
            "for all devices. `local` offloads nothing, and `edge` offloads everything. A "
            "baseline may also be a file of patterns, or the name of a pattern in the file "
            "of --patterns."
        ),
    ] = "random,zeros",
    tasks: Annotated[
        int,
        typer.Option(
            min=1,
            help="The fewest tasks to time under the steered surface, and under each baseline.",
        ),
    ] = 30,
    patterns: Annotated[
        Path | None, typer.Option(help="A file of saved patterns, whose names --against may use.")
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(
            min=0,
            help="The seed for the order of the measurements, and for the random patterns. "
            "Default: a new seed for each run.",
        ),
    ] = None,
    deadline_s: Annotated[
        float | None,
        typer.Option(
            help="A task counts as on time if it ends within this many seconds. This applies only "
            "to tasks that have no deadline of their own."
        ),
    ] = None,
    label: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="Add the column KEY, with VALUE in every row. `irsd plot --x KEY` then draws "
            "several runs against their values.",
        ),
    ] = None,
    key: KeyOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure how much sooner tasks finish with the steered surface than under baselines."""
    import numpy as np

    from irsd import system
    from irsd.cli.output.progress import Progress
    from irsd.experiments.baselines import baselines
    from irsd.experiments.comparing import Comparison
    from irsd.files.common.saving import check_destination
    from irsd.files.trials import TrialLog, parse_labels
    from irsd.model.values import number

    check_destination(out, (".csv",))
    labels = parse_labels(label or [])
    if deadline_s is not None:
        number("--deadline-s", deadline_s, 1e-9, 1e6)
    if seed is None:
        seed = secrets.randbelow(2**31)
    generator = np.random.default_rng(seed)
    system.on_ending_signals(signal.default_int_handler)  # so that no baseline is left on
    names = [name.strip() for name in against.split(",")]

    def settings() -> "Json":
        return _settings(client.status(), config, seed, labels)

    with contextlib.closing(TrialLog(out, labels, settings)) as log, connect(config, key) as client:
        conditions = baselines(client, names, patterns, generator)
        progress = Progress()
        comparison = Comparison(client, log, progress.show, deadline_s)
        try:
            with progress:
                comparison.run(conditions, tasks, generator)
        except KeyboardInterrupt:
            raise typer.Exit(INTERRUPTED) from None
        finally:
            _print_results(comparison, log, out, as_json)


def _settings(status: "Status", config: Path | None, seed: int, labels: dict[str, str]) -> "Json":
    """Return what a reviewer needs to repeat the run."""
    import os
    import shlex
    import sys
    from datetime import UTC, datetime
    from importlib.metadata import version

    from irsd.cli.supervisor import STARTED_BY
    from irsd.files.common.text import read_text

    return {
        "command": shlex.join(["irsd", *sys.argv[1:]]),
        "started_by": os.environ.get(STARTED_BY),
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "version": version("irsd"),
        "daemon_version": status["version"],
        "seed": seed,
        "labels": labels,
        "edge": status["edge"],
        "solver": status["configured_solver"],
        "objective": status["objective"],
        "link": status["link"],
        "devices": status["devices"],
        "config": None if config is None else read_text(config),
    }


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
    for warning in (*output.gaps(log.trials), *comparison.warnings()):
        note(f"warning: {warning}.")
