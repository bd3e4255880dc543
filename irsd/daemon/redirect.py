"""Turns the surface when the tasks change and the channel does not: on a demand, or a reload."""

import logging
from typing import TYPE_CHECKING

from irsd.daemon.needs import Cause
from irsd.daemon.steering import Reply
from irsd.errors import BadInput
from irsd.wire.messages import Waiting
from irsd.wire.outbound import encode_message

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

log = logging.getLogger(__name__)


class Redirect:
    """Asks the steering for a new decision, once no round or sweep has the surface."""

    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon

    def take_demand(self, listed: object, reply: Reply) -> None:
        """Take a client's demand, and reply with its decision or with what that waits for.

        Raises BadInput, and then nothing has changed.
        """
        daemon = self._daemon
        steering = daemon.steering
        earlier = steering.demand
        demand = earlier.replaced_by(listed, steering.devices_to_demand())
        steering.set_demand(demand)
        if self._is_surface_taken():
            waiting: Waiting = {"type": "waiting", "mode": daemon.intent.mode}
            reply(encode_message(waiting))
            return
        try:
            self._decide("demand", reply)
        except BadInput:
            steering.set_demand(earlier)
            raise

    def step(self) -> None:
        """Catch up with a reload, a device that has gone, or a demand that had to wait."""
        steering = self._daemon.steering
        cause = steering.cause_to_decide()
        if cause is None or self._is_surface_taken():
            return
        try:
            self._decide(cause, None)
        except Exception as error:  # whatever breaks, the daemon goes on
            log.warning("the channel that was known is dropped: %s", error)
            steering.forget_channel()

    def _is_surface_taken(self) -> bool:
        return self._daemon.intent.mode in ("sounding", "sweeping")

    def _decide(self, cause: Cause, reply: Reply | None) -> None:
        steering = self._daemon.steering
        sounder = self._daemon.sounder
        if sounder is None:
            steering.decide_again(cause, reply)
            return
        with sounder.tracker_paused():
            draft = steering.decide_again(cause, reply)
            sounder.follow_new_pattern(draft.estimate, draft.power_dbm)
