"""`irsd sound` starts a sounding round, and may wait for its end."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

from irsd.cli.connection import connect, pattern_words
from irsd.cli.options import ConfigOption, HexOption, KeyOption
from irsd.cli.program import FAILED, note, say

if TYPE_CHECKING:
    from irsd import Client
    from irsd.wire.messages import RoundReport, SoundingStatus

# How often the status is read, while a round is waited for.
ROUND_POLL_S = 0.2


def sound(
    config: ConfigOption = None,
    key: KeyOption = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait for the round to end, and print its result.")
    ] = False,
    fresh: Annotated[
        bool,
        typer.Option(
            "--fresh",
            help="Search from scratch, and ignore the channel that the last round fitted.",
        ),
    ] = False,
    under_hold: Annotated[
        bool,
        typer.Option(
            "--under-hold",
            help="Run the round even while a pattern is held. Afterwards the daemon holds the old "
            "pattern or the new, whichever is better.",
        ),
    ] = False,
    as_hex: HexOption = False,
) -> None:
    """Find the best pattern from the radio's readings, in one round.

    A round sets a series of test patterns, and fits a channel to the readings under them.
    """
    from irsd.cli.output.progress import Progress
    from irsd.cli.output.status import last_round

    tell = note if as_hex else say  # with --hex, standard output has the pattern alone
    with connect(config, key) as client, Progress() as progress:
        sounding = client.sound(fresh=fresh, under_hold=under_hold)["sounding"]
        assert sounding is not None  # a daemon with no [sounding] refuses the command
        tell(f"Round {sounding['round']} is under way, with up to {sounding['readings']} probes.")
        if not (wait or as_hex):
            return
        report = _await_round(client, sounding, progress.show)

    tell(last_round(report))
    if report["outcome"] == "failed":
        raise typer.Exit(FAILED)
    if as_hex:
        with connect(config, key) as client:
            say(pattern_words(client))


def _await_round(
    client: "Client", sounding: "SoundingStatus", show: Callable[[str], None]
) -> "RoundReport":
    """Wait for the end of the round that `sounding` shows under way, and return its report."""
    from irsd.cli.output.status import round_progress

    number = sounding["round"]
    while sounding["last"] is None or sounding["last"]["round"] < number:
        time.sleep(ROUND_POLL_S)
        latest = client.status()["sounding"]
        if latest is None or latest["round"] < number:
            raise TimeoutError("the daemon restarted in mid-round")
        sounding = latest
        if sounding["seconds_left"] is not None:
            show(round_progress(sounding))
    return sounding["last"]
