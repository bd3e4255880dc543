"""`irsd measure` prints each device's power, as the daemon's radio reads it."""

import math
from typing import Annotated

import typer

from irsd.cli.connection import connect, failures_of_the_bench
from irsd.cli.options import ConfigOption, JsonOption, KeyOption, PatternArgument, PickOption
from irsd.cli.program import note, say, say_json
from irsd.throttle import heartbeat


def measure(
    pattern: PatternArgument = None,
    config: ConfigOption = None,
    key: KeyOption = None,
    pick: PickOption = None,
    repeats: Annotated[int, typer.Option(min=1, help="How many readings to average.")] = 1,
    as_json: JsonOption = False,
) -> None:
    """Read each device's power, under the present pattern or under a given pattern.

    A given pattern is on the surface only during the measurement.
    """
    with connect(config, key) as client, heartbeat("measuring", note):
        states = None
        if pattern or pick is not None:
            states = client.read_pattern(" ".join(pattern or ()), pick, note)
        with failures_of_the_bench():
            measured = client.measure(states, repeats).tolist()
    power_dbm = [None if math.isnan(value) else value for value in measured]
    if as_json:
        say_json({"power_dbm": power_dbm, "repeats": repeats})
    else:
        levels = ["missing" if value is None else f"{value:.2f}" for value in power_dbm]
        say(f"{', '.join(levels)} dBm")
