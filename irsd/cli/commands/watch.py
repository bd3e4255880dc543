"""`irsd watch` shows the daemon's status, live."""

import math
import time
from typing import Annotated

import typer

from irsd.cli.connection import connect
from irsd.cli.options import ConfigOption, KeyOption

# How often the status is read and drawn.
WATCH_EVERY_S = 0.1


def watch(
    config: ConfigOption = None,
    key: KeyOption = None,
    seconds: Annotated[float, typer.Option(min=0, help="Stop after this many seconds.")] = math.inf,
) -> None:
    """Show a live view of the pattern, the latencies, and the time that a decision takes."""
    from irsd.cli.output.live import LiveView

    deadline = time.monotonic() + seconds
    with connect(config, key) as client, LiveView() as view:
        view.show(client.status())
        while time.monotonic() < deadline:
            time.sleep(WATCH_EVERY_S)
            view.show(client.status())
