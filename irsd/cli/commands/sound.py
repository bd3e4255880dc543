"""`irsd sound`."""

import time
from typing import Annotated

import typer

from irsd.cli.connection import connect, pattern_words
from irsd.cli.options import ConfigOption, HexOption, KeyOption
from irsd.cli.program import FAILED, note, say

ROUND_POLL_S = 0.2


def sound(
    config: ConfigOption = None,
    key: KeyOption = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait for the round, and say how it ended.")
    ] = False,
    fresh: Annotated[
        bool,
        typer.Option("--fresh", help="Search from the start, and ignore the last round's fit."),
    ] = False,
    under_hold: Annotated[
        bool,
        typer.Option(
            "--under-hold",
            help="Run the round though a pattern is held, and then hold the better pattern.",
        ),
    ] = False,
    as_hex: HexOption = False,
) -> None:
    """Find the best pattern from the radio's readings, in one round.

    A round sets a series of test patterns, and fits a channel to the readings under them.
    """
    from irsd.cli.output.progress import Progress
    from irsd.cli.output.status import last_round, round_progress

    tell, wait = note if as_hex else say, wait or as_hex
    with connect(config, key) as client, Progress() as progress:
        sounding = client.sound(fresh=fresh, under_hold=under_hold)["sounding"]
        number = sounding["round"]
        tell(f"Round {number} is under way, with up to {sounding['readings']} probes.")
        while wait and (sounding["last"] or {}).get("round", 0) < number:
            time.sleep(ROUND_POLL_S)
            sounding = client.status()["sounding"]
            if sounding["round"] < number:
                raise TimeoutError("the daemon restarted in mid-round")
            if sounding["seconds_left"] is not None:
                progress.show(round_progress(sounding))
    if wait:
        tell(last_round(sounding["last"]))
        if sounding["last"]["outcome"] == "failed":
            raise typer.Exit(FAILED)
    if as_hex:
        with connect(config, key) as client:
            say(pattern_words(client))
