"""`irsd aim` puts on a beam that is worked out from geometry alone."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsd.cli.connection import apply_pattern, connect
from irsd.cli.options import PLACE, ConfigOption, JsonOption, KeyOption, bearing, needed_config
from irsd.cli.program import say, say_json

if TYPE_CHECKING:
    from irsd.beams import Aimed
    from irsd.model.stored import StoredPatterns


def aim(
    source: Annotated[
        str,
        typer.Option(
            "--from",
            metavar=PLACE,
            help="One end of the link, seen from the surface: azimuth and elevation in degrees, "
            "and distance in metres. With no distance, that end is in the far field.",
        ),
    ],
    target: Annotated[
        str,
        typer.Option(
            "--to", metavar=PLACE, help="The other end of the link, in the same form as --from."
        ),
    ],
    config: ConfigOption = None,
    key: KeyOption = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only print the pattern. This needs no daemon.")
    ] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the beam in this .png file.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Aim a beam from one place to another by geometry, and hold it until `irsd resume`."""
    from irsd import beams
    from irsd.cli.output.surface_plots import draw_beam
    from irsd.config import load_config
    from irsd.files.patterns import as_words

    loaded = load_config(needed_config(config))
    source_place = bearing("--from", source)
    target_place = bearing("--to", target)
    aimed = beams.aim(loaded, source_place, target_place)
    if plot is not None:
        draw_beam(plot, loaded, aimed.states, source_place, target_place)
    if not dry_run:
        with connect(config, key) as client:
            apply_pattern(client, aimed.states)

    words = as_words(aimed.states, [panel.shape for panel in loaded.panels])
    if as_json:
        _print_json(aimed, words, loaded.stored)
    else:
        _print_text(aimed, words, loaded.stored)
        if not dry_run:
            say("It is on the surface, and held until `irsd resume`.")


def _print_json(aimed: "Aimed", words: str, stored: "StoredPatterns | None") -> None:
    result = {"states": aimed.states.tolist(), "pattern": words, "gain_db": aimed.gain_db}
    if stored is not None and aimed.place is not None:
        result["stored"] = stored.label(aimed.states)
    say_json(result)


def _print_text(aimed: "Aimed", words: str, stored: "StoredPatterns | None") -> None:
    say(words)
    if stored is not None and aimed.place is not None:
        beam = f"{aimed.place + 1} {stored.names[aimed.place]}".rstrip()
        say(f"It is stored beam {beam}, {aimed.short_db:.1f} dB under a free pattern.")
    say(f"In free space it gives {aimed.gain_db:.1f} dB against perfect elements.")
