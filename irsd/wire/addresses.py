"""ZeroMQ addresses: which are valid, and which stay on this machine."""

import ipaddress
import re
import socket

from irsd.errors import BadInput
from irsd.system import HAS_UNIX_SOCKETS

# The default addresses: the daemon's three sockets, and the edge server's.
ESTIMATES = "tcp://127.0.0.1:5570"
DECISIONS = "tcp://127.0.0.1:5571"
CONTROL = "tcp://127.0.0.1:5572"
EDGE = "tcp://127.0.0.1:5580"

_HOST_AND_PORT = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.*-]+):([0-9]{1,5})", re.ASCII)
# Hosts that bind every interface, each with the host by which this machine reaches them.
_EVERY_INTERFACE = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "[::1]"}


def split_host(address: str) -> tuple[str, int]:
    """Return the host and port of `host:port`."""
    match = _HOST_AND_PORT.fullmatch(address)
    if match is None or not 0 < int(match[2]) < 65_536:
        raise BadInput(f"{address!r} is not HOST:PORT, with a port from 1 to 65535")
    return match[1].strip("[]"), int(match[2])


def family_of(host: str) -> socket.AddressFamily:
    """Return the socket family for a host: IPv6 if it is written as such, or else IPv4."""
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def is_loopback(host: str) -> bool:
    """Tell whether a host is this machine's loopback. No name is looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_local(address: str) -> bool:
    """Tell whether only this machine can reach an address. Raises BadInput if it is invalid."""
    scheme, _, rest = address.partition("://")
    if scheme not in ("tcp", "ipc") or not rest or "\0" in rest:
        raise BadInput(f"{address!r} is not tcp://HOST:PORT or ipc://PATH")
    if scheme == "ipc" and not HAS_UNIX_SOCKETS:
        raise BadInput(f"{address!r}: this system has no ipc://, so use tcp://127.0.0.1:PORT")
    return scheme == "ipc" or is_loopback(split_host(rest)[0])


def for_bind(address: str) -> str:
    """Return the address with `localhost` as a number, since libzmq binds no host names."""
    return address.replace("tcp://localhost:", "tcp://127.0.0.1:")


def for_connect(address: str) -> str:
    """Return where this machine reaches a socket that is bound to `address`."""
    if address.startswith("tcp://"):
        host, port = split_host(address.removeprefix("tcp://"))
        if host in _EVERY_INTERFACE:
            return f"tcp://{_EVERY_INTERFACE[host]}:{port}"
    return address
