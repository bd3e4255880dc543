"""What the daemon holds for the edge server: what it runs, its demand, and an imposed share.

Each lapses unless it is said again, so a program that has died leaves nothing behind.
"""

import math
import time

from irsd.errors import BadInput
from irsd.model.values import integer, number, quoted
from irsd.wire.header import Json, as_list
from irsd.wire.messages import EdgeStatus

# The server says what it runs four times a second, and `irsd compare` its share once a second.
LAPSES_AFTER_S = 5.0


class Offloading:
    """Takes the commands `edge` and `share`."""

    def __init__(self) -> None:
        self._server: EdgeStatus | None = None
        self._server_at = -math.inf
        self._has_demand = False  # the demand in force is the server's
        self._share: float | None = None
        self._share_at = -math.inf

    @property
    def server(self) -> EdgeStatus | None:
        """What the server runs, while it is there."""
        return self._server if time.monotonic() < self._server_at + LAPSES_AFTER_S else None

    @property
    def is_server_up(self) -> bool | None:
        """Whether the server is there, or None if this daemon has never had one."""
        return None if self._server is None else self.server is not None

    @property
    def has_orphaned_demand(self) -> bool:
        """Whether the demand in force is that of a server which has gone."""
        return self._has_demand and self.server is None

    @property
    def share(self) -> float | None:
        """The part of its items that every device is to offload, whatever it would choose."""
        return self._share if time.monotonic() < self._share_at + LAPSES_AFTER_S else None

    def demand_changed(self) -> None:
        """Note a new demand. While a server is there, it counts as the server's."""
        self._has_demand = self.server is not None

    def take_server(self, command: Json) -> None:
        policy = command.get("policy")
        functions = as_list(command.get("functions"))
        if not isinstance(policy, str) or not all(isinstance(name, str) for name in functions):
            raise BadInput(f"policy and functions must be text, not {quoted([policy, functions])}")
        workers = integer("workers", command.get("workers"), 1, 2**31)
        self._server = {
            "policy": policy,
            "functions": list(map(str, functions)),
            "workers": workers,
        }
        self._server_at = time.monotonic()

    def take_share(self, command: Json) -> None:
        share = command.get("share")
        self._share = None if share is None else number("share", share, 0, 1)
        self._share_at = time.monotonic()
