"""`irsd solve`."""

from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.options import (
    ArrayOption,
    ConfigOption,
    ConjugateOption,
    FileArgument,
    HermitianOption,
    JsonOption,
    NoiseOption,
)
from irsd.cli.program import note, say, show
from irsd.errors import BadInput


def solve(
    file: FileArgument,
    config: ConfigOption = None,
    bits: Annotated[
        int | None,
        typer.Option(
            help="Bits for each element, 1 to 4. Default: the config's, or continuous phases."
        ),
    ] = None,
    solver: Annotated[
        str | None, typer.Option(help="fast (the default), bcd, greedy, random-phase or no-irs.")
    ] = None,
    effort: Annotated[
        int | None,
        typer.Option(help="How many more starts the solver fast tries, for a better pattern."),
    ] = None,
    objective: Annotated[
        str | None, typer.Option(help="latency (the default), worst, rate or power.")
    ] = None,
    noise_dbm: NoiseOption = None,
    array: ArrayOption = None,
    hermitian: HermitianOption = False,
    conjugate: ConjugateOption = None,
    out: Annotated[Path | None, typer.Option(help="Save results as .mat, .npz or .csv.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Solve a channel file or a recording, with no hardware: one decision a line."""
    from irsd.cli.offline import Offline
    from irsd.cli.output import reports
    from irsd.files.channels.results import save_results
    from irsd.files.channels.sources import Source
    from irsd.files.common.saving import check_destination

    if out is not None:
        check_destination(out)
        if out.resolve() == file.resolve():
            raise BadInput(f"--out {out} would overwrite the channel file")
    offline = Offline(config, bits, solver, effort, noise_dbm, objective)
    decisions, summary = [], reports.Summary()
    for decision in offline.solve(Source(file, array or (), hermitian, conjugate or ())):
        show(decision, reports.decision, as_json)
        summary.add(decision)
        if out is not None:
            decisions.append(decision)
    (note if as_json else say)(str(summary))
    if out is not None:
        save_results(out, decisions)
