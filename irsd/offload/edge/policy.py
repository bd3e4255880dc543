"""Loads a user's own policy, and keeps its mistakes from stopping the server."""

import copy
import logging

from irsd.config.network import POLICIES
from irsd.model.values import quoted
from irsd.offload import functions
from irsd.offload.edge.request import LinkRequest
from irsd.offload.edge.turns import Choose
from irsd.throttle import Throttle

log = logging.getLogger(__name__)


def load_policy(name: str) -> str | Choose:
    """Return the name of a built-in policy as it is, or else the user's function at MODULE:NAME."""
    if name in POLICIES:
        return name
    users_choose = functions.load(name)
    mistakes = Throttle(log, "mistakes of the policy", burst=3, window_s=60)

    def choose(waiting: list[LinkRequest], now: float) -> LinkRequest | None:
        copies = [copy.copy(request) for request in waiting]  # which it may change as it likes
        try:
            chosen = users_choose(list(copies), now)
        except Exception as error:  # whatever the user's function raises
            mistake = f"raised {error!r}"
        else:
            for request, its_copy in zip(waiting, copies, strict=True):
                if chosen is its_copy:
                    return request
            mistake = f"returned {quoted(chosen)}, which is not one of the waiting requests"
        mistakes.warn(f"the policy {name} {mistake}. irsd has chosen this turn in its place")
        return None

    return choose
