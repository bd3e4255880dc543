"""`irsd export`."""

from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.options import RecordingArgument, UnusedConfig, check_recording
from irsd.cli.program import say
from irsd.errors import BadInput


def export(
    recording: RecordingArgument,
    out: Annotated[Path, typer.Option(help="A .csv, .mat or .npz file.")],
    readings: Annotated[
        bool, typer.Option("--readings", help="Probes and their readings.")
    ] = False,
    tasks: Annotated[bool, typer.Option("--tasks", help="Measured tasks.")] = False,
    config: UnusedConfig = None,
) -> None:
    """Write out the decisions that were recorded, with their times."""
    from irsd.files.common.saving import check_destination
    from irsd.files.recordings import history

    check_destination(out)
    check_recording(recording, out)
    if readings and tasks:
        raise BadInput("give --readings or --tasks, not both")
    kind = "reading" if readings else "task" if tasks else "decision"
    say(f"{out}: {history.export(recording, kind, out)} {kind}s.")
