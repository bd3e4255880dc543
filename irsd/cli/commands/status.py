"""`irsd status` prints the daemon's status."""

from irsd.cli.connection import connect, pattern_words
from irsd.cli.options import ConfigOption, HexOption, JsonOption, KeyOption
from irsd.cli.program import say, say_json


def status(
    config: ConfigOption = None,
    key: KeyOption = None,
    as_json: JsonOption = False,
    as_hex: HexOption = False,
) -> None:
    """Say what the daemon is doing."""
    from irsd.cli.output.status import summary

    with connect(config, key) as client:
        if as_json and as_hex:
            say_json({**client.status(), "pattern": pattern_words(client)})
        elif as_json:
            say_json(client.status())
        elif as_hex:
            say(pattern_words(client))
        else:
            say(summary(client.status()))
