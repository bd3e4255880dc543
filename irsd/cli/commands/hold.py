"""`irsd hold` stops the daemon from changing the pattern."""

from irsd.cli.connection import connect, pattern_words
from irsd.cli.options import ConfigOption, HexOption, KeyOption
from irsd.cli.program import say


def hold(config: ConfigOption = None, key: KeyOption = None, as_hex: HexOption = False) -> None:
    """Stop steering, and keep the present pattern on the surface until `irsd resume`."""
    with connect(config, key) as client:
        client.hold()
        say(pattern_words(client) if as_hex else "The pattern is held until `irsd resume`.")
