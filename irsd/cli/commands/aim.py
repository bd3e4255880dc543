"""`irsd aim`: a beam from geometry alone."""

from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.connection import apply_pattern, connect
from irsd.cli.options import PLACE, ConfigOption, JsonOption, KeyOption, bearing, needed_config
from irsd.cli.program import say, say_json


def aim(
    source: Annotated[
        str,
        typer.Option(
            "--from", metavar=PLACE, help="One end of the link: degrees, and perhaps metres."
        ),
    ],
    target: Annotated[str, typer.Option("--to", metavar=PLACE, help="The other end.")],
    config: ConfigOption = None,
    key: KeyOption = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only print the pattern. This needs no daemon.")
    ] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the beam in this .png file.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Put on the beam that joins two directions or places, until `irsd resume`."""
    from irsd import beams
    from irsd.cli.output import plots
    from irsd.config import load_config
    from irsd.files.patterns import as_words

    loaded, ends = (
        load_config(needed_config(config)),
        (bearing("--from", source), bearing("--to", target)),
    )
    (states, gain_db, place, short_db), stored, which = beams.aim(loaded, *ends), loaded.stored, ""
    if stored is not None and place is not None:
        name = f" {stored.names[place]}".rstrip()
        which = f"\nIt is stored beam {place + 1}{name}, {short_db:.1f} dB under a free pattern."
    if plot is not None:
        plots.draw_beam(plot, loaded, states, *ends)
    if not dry_run:
        with connect(config, key) as client:
            apply_pattern(client, states)
    words = as_words(states, [panel.shape for panel in loaded.panels])
    if as_json:
        label = {"stored": stored.label(states)} if stored is not None and which else {}
        say_json({"states": states.tolist(), "pattern": words, "gain_db": gain_db, **label})
    else:
        held = "" if dry_run else "\nIt is on the surface, and held until `irsd resume`."
        say(words + which)
        say(f"In free space it gives {gain_db:.1f} dB against perfect elements.{held}")
