"""The arguments and options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsd.errors import BadInput

if TYPE_CHECKING:
    from irsd.model.layout import Bearing

# How the help writes an antenna's place: azimuth and elevation in degrees, and perhaps a distance.
PLACE = "AZ,EL[,METRES]"

ConfigArgument = Annotated[
    Path | None,
    typer.Argument(metavar="[CONFIG]", help="The config file. You may give it with -c instead."),
]
ConfigOption = Annotated[
    Path | None,
    typer.Option(
        "-c",
        "--config",
        help="The config file. A client reads the daemon's addresses from this file.",
    ),
]
KeyOption = Annotated[
    Path | None,
    typer.Option(
        "--key",
        help="This client's .key_secret file, from `irsd keygen`. Needed if the daemon's "
        "config has a secret_key.",
    ),
]
PatternArgument = Annotated[
    list[str] | None,
    typer.Argument(
        help="The pattern, as one hexadecimal number for each panel, or a file of patterns."
    ),
]
PickOption = Annotated[
    str | None,
    typer.Option(
        help="The name of the pattern to take from the file, or its number, counted from 1. "
        "With no file, the pattern is one of the daemon's stored patterns."
    ),
]
WhereOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN=VALUE", help="Use only the log's rows in which COLUMN has this VALUE."
    ),
]
HexOption = Annotated[
    bool,
    typer.Option(
        "--hex", help="Print only the pattern, in the hexadecimal form that `irsd set` takes."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
SeedOption = Annotated[int, typer.Option(min=0, help="The seed of all random choices.")]
RecordingArgument = Annotated[Path, typer.Argument(help="A file that the daemon has recorded.")]
FileArgument = Annotated[
    Path,
    typer.Argument(
        help="A channel file (.npz, .mat or HDF5), or a file that the daemon has recorded."
    ),
]
ArrayOption = Annotated[
    list[str] | None,
    typer.Option(
        "--array",
        metavar="ROLE=NAME[:AXES]",
        help="Take the file's variable NAME as the array ROLE, which is h_d, h_r, G or "
        "cascade. AXES gives the order of the variable's axes: F for subcarriers, M for "
        "antennas, K for devices, N for elements and T for realisations. For example: "
        "G=G_sig:NMT.",
    ),
]
HermitianOption = Annotated[
    bool,
    typer.Option(
        "--hermitian",
        help="The file's arrays follow the convention h_dᴴ + h_rᴴ·Θ·G, where G is N × M.",
    ),
]
ConjugateOption = Annotated[
    list[str] | None,
    typer.Option(
        "--conjugate",
        metavar="ROLE",
        help="Take the complex conjugate of this array: h_d, h_r, G or cascade.",
    ),
]
NoiseOption = Annotated[
    float | None, typer.Option("--noise-dbm", help="The noise power at each antenna, in dBm.")
]
FromOption = Annotated[
    str | None,
    typer.Option(
        "--from", metavar="TIME", help="Use the recording from this time of day on, as in 14:05:30."
    ),
]
ToOption = Annotated[
    str | None,
    typer.Option("--to", metavar="TIME", help="Use the recording up to this time of day."),
]


def one_config(argument: Path | None, option: Path | None) -> Path:
    """Return the config of a command that takes it either as an argument or with -c."""
    config = argument or option
    are_two = argument is not None and option is not None and argument != option
    if config is None or are_two:
        raise BadInput("give one config: as CONFIG, or with -c")
    return config


def needed_config(option: Path | None) -> Path:
    """Return the config of -c, for a command that cannot do without it."""
    if option is None:
        raise BadInput("this needs the config: give -c CONFIG")
    return option


def bearing(flag: str, text: str) -> "Bearing":
    """Return the place that a flag gives as AZ,EL[,METRES]."""
    from irsd.model.layout import checked_bearing

    return checked_bearing(flag, text)
