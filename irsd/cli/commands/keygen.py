"""`irsd keygen` writes a pair of CURVE keys."""

from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.program import say


def keygen(
    name: Annotated[
        Path,
        typer.Argument(
            help="The public key is written to NAME.key, and the secret key to NAME.key_secret."
        ),
    ],
) -> None:
    """Make a pair of keys, for a daemon, radio or device that talks over a network."""
    from irsd.wire.keys import write_pair

    public, secret = write_pair(name)
    say(f"{public}: the public key, for the other side\n{secret}: the secret key, to keep here")
