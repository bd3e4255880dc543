"""Commands that work on files."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from irsd.cli.operate import connect
from irsd.cli.program import FAILED, ConfigOption, JsonOption, KeyOption, note, say, say_json
from irsd.errors import BadInput

FileArgument = Annotated[Path, typer.Argument(help="A .npz, .mat or HDF5 file, or a recording.")]
ArrayOption = Annotated[
    list[str] | None,
    typer.Option(
        "--array",
        metavar="ROLE=NAME[:AXES]",
        help="Which variable is h_d, h_r, G or cascade. AXES is letters of MKNT: G=G_sig:NMT",
    ),
]
HermitianOption = Annotated[
    bool, typer.Option("--hermitian", help="The file means h_dᴴ + h_rᴴ·Θ·G, with G as N × M.")
]
ConjugateOption = Annotated[
    list[str] | None, typer.Option("--conjugate", metavar="ROLE", help="Conjugate this array.")
]
NoiseOption = Annotated[float | None, typer.Option("--noise-dbm", help="Noise per antenna.")]


def solve(
    file: FileArgument,
    config: ConfigOption = None,
    bits: Annotated[
        int | None, typer.Option(help="1 to 4. Default: the config's panels, or continuous phases.")
    ] = None,
    solver: Annotated[
        str | None, typer.Option(help="fast (the default), bcd, random-phase or no-irs.")
    ] = None,
    effort: Annotated[int | None, typer.Option(help="Restarts with annealing, for fast.")] = None,
    noise_dbm: NoiseOption = None,
    array: ArrayOption = None,
    hermitian: HermitianOption = False,
    conjugate: ConjugateOption = None,
    out: Annotated[Path | None, typer.Option(help="Save results as .mat, .npz or .csv.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Solve a channel file or a recording, with no hardware: one decision a line."""
    from irsd.cli import reports
    from irsd.cli.offline import Offline
    from irsd.files.results import check_destination, save_results
    from irsd.files.sources import Source

    if out is not None:
        check_destination(out)
        if out.resolve() == file.resolve():
            raise BadInput(f"--out {out} would overwrite the channel file")
    offline = Offline(config, bits, solver, effort, noise_dbm)
    decisions, summary = [], reports.Summary()
    for decision in offline.solve(Source(file, array or (), hermitian, conjugate or ())):
        _print(decision, reports.decision, as_json)
        summary.add(decision)
        if out is not None:
            decisions.append(decision)
    (note if as_json else say)(str(summary))
    if out is not None:
        save_results(out, decisions)


def send(
    file: FileArgument,
    config: ConfigOption = None,
    key: KeyOption = None,
    interval_s: Annotated[float, typer.Option(min=0, help="Pause after each decision.")] = 0.0,
    noise_dbm: NoiseOption = None,
    array: ArrayOption = None,
    hermitian: HermitianOption = False,
    conjugate: ConjugateOption = None,
    as_json: JsonOption = False,
) -> None:
    """Play a channel file or a recording into a daemon, and print its decisions."""
    from irsd import Cell, Device, Refused
    from irsd.cli import reports
    from irsd.files.sources import Source

    source = Source(file, array or (), hermitian, conjugate or ())
    summary, refused, recorded = reports.Summary(), False, source.is_recording
    with connect(config, key) as client:
        for count, estimate in enumerate(source.estimates(Cell(), Device())):
            if count == 0:
                client.status()  # says at once that no daemon is there, where `send` would wait
            own_noise_dbm = estimate.cell.noise_dbm if recorded else None
            try:
                decision = client.send(
                    estimate.channel,
                    estimate.devices if recorded else None,
                    seq=estimate.seq,
                    noise_dbm=own_noise_dbm if noise_dbm is None else noise_dbm,
                )
            except Refused as refusal:
                note(f"refused {refusal}")
                refused = True
                continue
            _print(decision, reports.decision, as_json)
            summary.add(decision)
            time.sleep(interval_s)
    (note if as_json else say)(str(summary))
    if refused:
        raise typer.Exit(FAILED)


def fit(
    log: Annotated[Path, typer.Argument(help="A table with a hex pattern and dBm in each row.")],
    bits: Annotated[int, typer.Option(help="Bits for each element or group in the hex word.")] = 1,
    tx_power_dbm: Annotated[float, typer.Option(help="Turns powers into gains.")] = 0.0,
    out: Annotated[Path | None, typer.Option(help="Save the channel as .npz or .mat.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Fit a channel to a log of (pattern, power) rows."""
    from irsd.cli import reports
    from irsd.cli.offline import fit_log

    report = fit_log(log, bits, tx_power_dbm, out)
    _print(report, reports.fitted_log, as_json)
    if report["best_pattern"] is None:
        raise typer.Exit(FAILED)


def _print(value: dict[str, Any], as_text: Callable[[dict[str, Any]], str], as_json: bool) -> None:
    if as_json:
        say_json(value)
    else:
        say(as_text(value))
