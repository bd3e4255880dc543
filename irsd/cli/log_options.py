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
        help="The name or number of the log's column of patterns. Give this option once for "
        "each panel.",
    ),
]
PowerColumns = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN", help="The log's column of powers. Give this option once for each device."
    ),
]
FormOption = Annotated[
    Form | None,
    typer.Option(
        help="How the log writes its patterns. Needed only if irsd cannot tell from the log."
    ),
]
UnitOption = Annotated[
    Unit | None, typer.Option(case_sensitive=False, help="The unit of the log's powers.")
]
CodebookOption = Annotated[
    Path | None,
    typer.Option(
        help="A file of patterns. Needed if the log gives only each pattern's number or name."
    ),
]
FrequencyOption = Annotated[
    float | None, typer.Option(help="The frequency to use, in Hz, if the log has several.")
]
