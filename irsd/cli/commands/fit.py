"""`irsd fit` fits a channel to a log, and recommends a pattern."""

from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.log_options import (
    CodebookOption,
    FormOption,
    FrequencyOption,
    PatternColumns,
    PowerColumns,
    UnitOption,
)
from irsd.cli.options import ConfigOption, JsonOption, WhereOption
from irsd.cli.program import FAILED, note, show


def fit(
    log: Annotated[
        Path,
        typer.Argument(
            help="A log of patterns and their readings: a table of text, or arrays in a .mat, "
            ".npz or HDF5 file."
        ),
    ],
    config: ConfigOption = None,
    bits: Annotated[
        int | None, typer.Option(help="Bits for each element. Default: the config's, or 1.")
    ] = None,
    tx_power_dbm: Annotated[
        float | None,
        typer.Option(
            help="The transmit power in dBm, by which the log's powers become channel gains. "
            "Default: the config's, or 0."
        ),
    ] = None,
    pattern: PatternColumns = None,
    power: PowerColumns = None,
    pattern_format: FormOption = None,
    unit: UnitOption = None,
    codebook: CodebookOption = None,
    frequency_hz: FrequencyOption = None,
    where: WhereOption = None,
    sent: Annotated[
        str | None,
        typer.Option(
            metavar="ARRAY",
            help="The name of the log's array of transmitted symbols. Complex readings are "
            "divided by these symbols.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Save the fitted channel in this .npz or .mat file.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Fit a channel to a log of (pattern, power) rows."""
    from irsd.cli.output.fitted_log import fitted_log
    from irsd.config import load_config
    from irsd.experiments.fitting import fit_log
    from irsd.files.power_logs.choices import Choices

    loaded = None if config is None else load_config(config)
    choices = Choices(
        patterns=pattern or (),
        powers=power or (),
        unit=None if unit is None else unit.value,
        where=where or (),
        frequency_hz=frequency_hz,
        form=None if pattern_format is None else pattern_format.value,
        sent=sent,
    )
    report = fit_log(log, loaded, bits, tx_power_dbm, codebook, choices, out, tell=note)
    show(report, fitted_log, as_json)
    if report["best_pattern"] is None:
        raise typer.Exit(FAILED)
