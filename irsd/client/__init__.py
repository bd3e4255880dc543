"""`irsd.Client`: a radio's, an operator's or an experiment's side of the daemon.

Each file adds the methods for one job to the class of the file before it:

    wire/connection.py   the sockets
    commands.py          the status, demands, reports of tasks, and what the daemon publishes
    patterns.py          patterns from hex words and from files
    measuring.py         holding a pattern, and measuring through the daemon's radio
    radio.py             estimates, readings and sounding rounds
"""

from pathlib import Path
from typing import TYPE_CHECKING, Self

from irsd.client.patterns import shapes_of
from irsd.client.radio import Measure, RadioClient
from irsd.errors import BadInput

if TYPE_CHECKING:
    from irsd.config.network import SocketsSection

__all__ = ["Client", "Measure", "shapes_of"]


class Client(RadioClient):
    """Talks to a running daemon. Use it from one thread, and close it.

    Replies are plain dicts. A refusal raises Refused, and a daemon that does not answer raises
    TimeoutError. After Ctrl-C in any call, the client can go on being used.

    With CURVE, `server_key` is the daemon's .key file and `secret_key` this client's
    .key_secret file.
    """

    @classmethod
    def from_config(
        cls, config: str | Path | None, *, key: str | Path | None = None, timeout_s: float = 5.0
    ) -> Self:
        """Return a client of the daemon that runs this config. `key` is a .key_secret file."""
        from irsd.config import load_sockets

        sockets = load_sockets(None if config is None else Path(config))
        return cls.of_sockets(sockets, None if key is None else Path(key), timeout_s)

    @classmethod
    def of_sockets(
        cls, sockets: "SocketsSection", key: Path | None = None, timeout_s: float = 5.0
    ) -> Self:
        """Return a client of the daemon that has this [sockets] section.

        With no `key`, the client uses the daemon's own, if that has one.
        """
        server_key = sockets.secret_key
        if key is not None:
            if server_key is None:
                raise BadInput("--key is for a daemon with secret_key in [sockets]")
            server_key = server_key.with_suffix(".key")
        return cls(
            sockets.estimates,
            sockets.decisions,
            sockets.control,
            timeout_s=timeout_s,
            server_key=server_key,
            secret_key=key or sockets.secret_key,
        )
