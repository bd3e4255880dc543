"""`irsd ports` lists the serial ports."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from irsd.cli.options import JsonOption
from irsd.cli.program import say, say_json

if TYPE_CHECKING:
    from irsd_drivers.ports import Port


def ports(as_json: JsonOption = False) -> None:
    """List serial ports, with the names to put in a config."""
    from irsd_drivers.ports import list_ports

    found = list_ports()
    if as_json:
        say_json([asdict(port) for port in found])
    elif found:
        say("\n".join(map(_described, found)))
    else:
        say("No serial ports. Is the board plugged in?")


def _described(port: "Port") -> str:
    """Return what is on a port, and under that the keys for its [[panels]]."""
    from irsd.model.values import printable

    lines = [f"{port.device}  {port.usb_id or ''}  {printable(port.description)}"]
    if port.driver:
        lines.append(f'  driver = "{port.driver}"')
    lines.append(f'  port = "{port.stable_name or port.device}"')
    return "\n".join(lines)
