"""`irsd export` writes a recording's decisions, readings, tasks or events as a table."""

from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.options import FromOption, RecordingArgument, ToOption
from irsd.cli.program import say
from irsd.errors import BadInput


def export(
    recording: RecordingArgument,
    out: Annotated[Path, typer.Option(help="The .csv, .mat or .npz file to write.")],
    readings: Annotated[
        bool,
        typer.Option(
            "--readings", help="Write the probes and their readings, in place of the decisions."
        ),
    ] = False,
    tasks: Annotated[
        bool, typer.Option("--tasks", help="Write the measured tasks, in place of the decisions.")
    ] = False,
    events: Annotated[
        bool,
        typer.Option(
            "--events",
            help="Write the outages, holds, rounds and restarts, in place of the decisions.",
        ),
    ] = False,
    first: FromOption = None,
    last: ToOption = None,
) -> None:
    """Write a recording's decisions, with their times, as a table."""
    from irsd.files.common.saving import check_destination
    from irsd.files.recordings import history
    from irsd.files.recordings.recording import is_recording

    check_destination(out)
    if not is_recording(recording):
        raise BadInput(f"{recording} is not a recording")
    if out.resolve() == recording.resolve():
        raise BadInput(f"--out {out} would overwrite the recording")
    flags = {"reading": readings, "task": tasks, "event": events}
    kinds = [kind for kind, is_given in flags.items() if is_given]
    if len(kinds) > 1:
        raise BadInput("give only one of --readings, --tasks and --events")
    kind = kinds[0] if kinds else "decision"

    span_s = history.clock_span(recording, first, last) if first or last else None
    count = history.export(recording, kind, out, span_s)
    say(f"{out}: {count} {kind}s.")
