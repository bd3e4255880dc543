"""`irsd ports`."""

from dataclasses import asdict

from irsd.cli.options import JsonOption, UnusedConfig
from irsd.cli.program import say, say_json


def ports(as_json: JsonOption = False, config: UnusedConfig = None) -> None:
    """List serial ports, with the names to put in a config."""
    from irsd.cli.output import reports
    from irsd_drivers.ports import list_ports

    found = list_ports()
    if as_json:
        say_json([asdict(port) for port in found])
    else:
        say("\n".join(map(reports.port, found)) or "No serial ports. Is the board plugged in?")
