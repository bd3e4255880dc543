"""`irsd solve` solves the channels of a file, with no daemon."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
from irsd.cli.program import note, say, say_json
from irsd.errors import BadInput

if TYPE_CHECKING:
    from irsd import Channel
    from irsd.experiments.offline import Solved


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
        str | None,
        typer.Option(help="The solver: fast (the default), bcd, greedy, random-phase or no-irs."),
    ] = None,
    effort: Annotated[
        int | None,
        typer.Option(
            help="How many extra starting points the solver `fast` tries. More take longer, and "
            "may find a better pattern."
        ),
    ] = None,
    objective: Annotated[
        str | None,
        typer.Option(
            help="What to optimize: the mean `latency` (the default), the `worst` latency, the "
            "`rate`, or the received `power`."
        ),
    ] = None,
    noise_dbm: NoiseOption = None,
    array: ArrayOption = None,
    hermitian: HermitianOption = False,
    conjugate: ConjugateOption = None,
    out: Annotated[
        Path | None, typer.Option(help="Save the results in this .mat, .npz or .csv file.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Compute a pattern for each channel of a file or a recording, with no hardware.

    It prints one decision on each line.
    """
    from irsd.cli.output import reports
    from irsd.experiments.offline import OfflineSolver
    from irsd.files.channels.results import save_results
    from irsd.files.channels.sources import Source
    from irsd.files.common.saving import check_destination

    if out is not None:
        check_destination(out)
        if out.resolve() == file.resolve():
            raise BadInput(f"--out {out} would overwrite the channel file")
    offline = OfflineSolver(config, bits, solver, effort, noise_dbm, objective, tell=note)
    source = Source(file, array or (), hermitian, conjugate or ())

    messages = []
    mean_latency = reports.MeanLatency()
    last_sizes = None
    for solved in offline.solve(source):
        if last_sizes is None:
            note(reports.channel_source(source.taken))
        sizes = _sizes(solved.channel, offline.has_continuous_phases)
        if sizes != last_sizes:  # they may change within a recording
            note(sizes)
            last_sizes = sizes
        if as_json:
            say_json(solved.message)
        else:
            say(_line(solved))
        mean_latency.add(solved.latency_s, solved.no_irs_latency_s)
        if out is not None:
            messages.append(solved.message)

    tell = note if as_json else say
    tell(str(mean_latency))
    if out is not None:
        save_results(out, messages)


def _sizes(channel: "Channel", has_continuous_phases: bool) -> str:
    text = f"M={channel.antennas} antennas, K={channel.devices} devices"
    text += f", N={channel.elements} elements"
    if channel.is_wideband:
        text += f", F={channel.subcarriers} subcarriers"
    if has_continuous_phases:
        text += ", continuous phases"
    return text


def _line(solved: "Solved") -> str:
    from irsd.cli.output import reports

    latencies = reports.latencies(solved.latency_s, solved.no_irs_latency_s)
    powers = reports.powers(solved.devices, is_measured=False)
    return reports.decision(solved.seq, latencies, powers)
