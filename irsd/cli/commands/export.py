"""`irsd export`."""

from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.options import FromOption, RecordingArgument, ToOption, UnusedConfig, check_recording
from irsd.cli.program import say
from irsd.errors import BadInput


def export(
    recording: RecordingArgument,
    out: Annotated[Path, typer.Option(help="A .csv, .mat or .npz file.")],
    readings: Annotated[
        bool, typer.Option("--readings", help="Write the probes and their readings instead.")
    ] = False,
    tasks: Annotated[
        bool, typer.Option("--tasks", help="Write the measured tasks instead.")
    ] = False,
    events: Annotated[
        bool,
        typer.Option("--events", help="Write the outages, holds, rounds and restarts instead."),
    ] = False,
    first: FromOption = None,
    last: ToOption = None,
    config: UnusedConfig = None,
) -> None:
    """Write out the decisions that were recorded, with their times."""
    from irsd.files.common.saving import check_destination
    from irsd.files.recordings import history

    check_destination(out)
    check_recording(recording, out)
    if readings + tasks + events > 1:
        raise BadInput("give only one of --readings, --tasks and --events")
    kind = "reading" if readings else "task" if tasks else "event" if events else "decision"
    span_s = history.clock_span(recording, first, last) if first or last else None
    say(f"{out}: {history.export(recording, kind, out, span_s)} {kind}s.")
