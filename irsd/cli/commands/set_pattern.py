"""`irsd set` puts a given pattern on, and holds it."""

from irsd.cli.connection import apply_pattern, connect
from irsd.cli.options import ConfigOption, KeyOption, PatternArgument, PickOption
from irsd.cli.program import say
from irsd.errors import BadInput


def set_pattern(
    pattern: PatternArgument = None,
    config: ConfigOption = None,
    key: KeyOption = None,
    pick: PickOption = None,
) -> None:
    """Put a pattern on the surface, and hold it until `irsd resume`."""
    if not pattern and pick is None:
        raise BadInput("give hex words, a file of patterns, or --pick for a stored one")
    with connect(config, key) as client:
        wanted = client.read_pattern(" ".join(pattern or ()), pick, say)
        status = apply_pattern(client, wanted)
    say("The pattern is on the surface, and held until `irsd resume`.")
    differing = int((wanted != status["states"]).sum())
    if differing:
        say(f"Dead elements stay as they are, so it differs in {differing}.")
