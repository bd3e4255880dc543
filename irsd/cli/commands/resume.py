"""`irsd resume` ends a hold."""

from irsd.cli.connection import connect
from irsd.cli.options import ConfigOption, KeyOption
from irsd.cli.program import say


def resume(config: ConfigOption = None, key: KeyOption = None) -> None:
    """Let the daemon steer the surface again."""
    with connect(config, key) as client:
        client.resume()
    say("The daemon steers again.")
