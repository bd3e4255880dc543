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
    typer.Option("-c", "--config", help="The daemon's config file, which has its addresses."),
]
KeyOption = Annotated[
    Path | None,
    typer.Option("--key", help="Your own .key_secret file, for a daemon that uses keys."),
]
PatternArgument = Annotated[
    list[str] | None, typer.Argument(help="A hex word for each panel, or a file of patterns.")
]
PickOption = Annotated[
    str | None,
    typer.Option(
        help="Which pattern of the file, or of the daemon's list: a number from 1, or a name."
    ),
]
WhereOption = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN=VALUE", help="Take only the rows that have this value."),
]
HexOption = Annotated[bool, typer.Option("--hex", help="Print only the pattern, for `irsd set`.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON alone.")]
SeedOption = Annotated[int, typer.Option(min=0, help="The seed of all random choices.")]
RecordingArgument = Annotated[Path, typer.Argument(help="A recording of a daemon.")]
FileArgument = Annotated[Path, typer.Argument(help="A .npz, .mat or HDF5 file, or a recording.")]
ArrayOption = Annotated[
    list[str] | None,
    typer.Option(
        "--array",
        metavar="ROLE=NAME[:AXES]",
        help="Which variable is h_d, h_r, G or cascade. AXES is letters of FMKNT: G=G_sig:NMT",
    ),
]
HermitianOption = Annotated[
    bool, typer.Option("--hermitian", help="The file means h_dᴴ + h_rᴴ·Θ·G, with G as N × M.")
]
ConjugateOption = Annotated[
    list[str] | None, typer.Option("--conjugate", metavar="ROLE", help="Conjugate this array.")
]
NoiseOption = Annotated[
    float | None, typer.Option("--noise-dbm", help="The noise power at each antenna.")
]
FromOption = Annotated[
    str | None,
    typer.Option("--from", metavar="TIME", help="Start a recording at this time, as in 14:05:30."),
]
ToOption = Annotated[str | None, typer.Option("--to", metavar="TIME", help="End it at this time.")]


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
