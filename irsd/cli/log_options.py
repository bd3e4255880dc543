"""The flags that say how to read a log, which `irsd fit` and `irsd plot` share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Unit(StrEnum):
    """The units that a log's powers may be in."""

    DBM = "dbm"
    MW = "mw"
    W = "w"
    AMPLITUDE = "amplitude"


class Form(StrEnum):
    """The ways in which a log's patterns may be written."""

    HEX = "hex"
    BINARY = "binary"
    STATES = "states"
    DECIMAL = "decimal"
    NAMES = "names"


PatternColumns = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN",
        help="The column of patterns, by name or number. Repeat it for each panel.",
    ),
]
PowerColumns = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN", help="The column of powers. Repeat it for each device."),
]
FormOption = Annotated[
    Form | None, typer.Option(help="How patterns are written, if the log does not show that.")
]
UnitOption = Annotated[
    Unit | None, typer.Option(case_sensitive=False, help="The unit of the powers.")
]
CodebookOption = Annotated[
    Path | None,
    typer.Option(help="A file of patterns, for a log that has only their numbers or names."),
]
FrequencyOption = Annotated[
    float | None, typer.Option(help="Take this frequency, if the log has several.")
]
