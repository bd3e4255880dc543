"""The flags that say how to read a log, which `irsd fit` and `irsd plot` share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Unit(StrEnum):
    DBM = "dbm"
    MW = "mw"
    W = "w"
    AMPLITUDE = "amplitude"


class Form(StrEnum):
    HEX = "hex"
    BINARY = "binary"
    STATES = "states"
    DECIMAL = "decimal"
    NAMES = "names"


PatternColumns = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN", help="A name, or a number from 1; one a panel."),
]
PowerColumns = Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="One a device.")]
FormOption = Annotated[Form | None, typer.Option(help="Where the log leaves it open.")]
UnitOption = Annotated[Unit | None, typer.Option(case_sensitive=False, help="Of the powers.")]
CodebookOption = Annotated[Path | None, typer.Option(help="Patterns are numbers in this file.")]
FrequencyOption = Annotated[float | None, typer.Option(help="One frequency of several.")]
