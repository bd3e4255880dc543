"""`irsd save` adds the pattern that is on to a file."""

from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.connection import connect, serving_states
from irsd.cli.options import ConfigOption, KeyOption
from irsd.cli.program import say


def save(
    file: Annotated[
        Path,
        typer.Argument(help="The file of patterns to add to. It is created if it does not exist."),
    ],
    name: Annotated[
        str,
        typer.Option(
            help="A name for the pattern. `irsd set FILE --pick NAME` then puts the pattern on "
            "again."
        ),
    ] = "",
    config: ConfigOption = None,
    key: KeyOption = None,
) -> None:
    """Add the surface's present pattern to a file of patterns."""
    import numpy as np

    from irsd.client import shapes_of
    from irsd.files.patterns import add_pattern

    with connect(config, key) as client:
        states = np.array(serving_states(client))
        shapes = shapes_of(client.status())
    number = add_pattern(file, states, name, shapes)
    label = f"{number}, {name}" if name else str(number)
    say(f"{file}: it is pattern {label}.")
