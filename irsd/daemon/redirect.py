"""Chooses a new pattern when the devices' work changes, on the channel that is already known.

The work changes by a reload of the config, or by a *demand*: a client's list of the devices that
have tasks now. That needs no new measurement, so it takes only a solve and a push.
"""

import logging
from typing import TYPE_CHECKING

from irsd.daemon.demand import Demand
from irsd.daemon.needs import Cause
from irsd.daemon.steering import Reply
from irsd.errors import BadInput
from irsd.wire.messages import Waiting
from irsd.wire.outbound import encode_message

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

log = logging.getLogger(__name__)


class Redirect:
    """Asks the steering for a new decision, but not while test patterns are being measured."""

    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon

    def take_demand(self, devices: object, reply: Reply) -> None:
        """Take a client's demand, whose `devices` are not checked yet, and reply with a decision.

        While a sounding round or a sweep of patterns runs, the reply is `waiting`. `step` then
        decides later, and the client sees that decision published, as every subscriber does.
        Raises BadInput, and then nothing has changed.
        """
        daemon = self._daemon
        steering = daemon.steering
        earlier = steering.demand
        demand = earlier.replaced_by(devices, steering.demandable_devices())
        steering.set_demand(demand)
        daemon.offloading.demand_changed()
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
        """Catch up with a reload, a device that has gone, or a demand that waited or lapsed."""
        steering = self._daemon.steering
        offloading = self._daemon.offloading
        if offloading.has_orphaned_demand:
            log.warning("the edge server has gone, so its demand lapses")
            steering.set_demand(Demand())
            offloading.demand_changed()
        cause = steering.cause_to_decide()
        if cause is None or self._is_surface_taken():
            return
        try:
            self._decide(cause, None)
        except Exception as error:  # whatever breaks, the daemon goes on
            # Usually the config now lists other devices than the channel has. Kept, that channel
            # would fail again at every step.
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
            decided = steering.decide_again(cause, reply)
            sounder.follow_new_pattern(decided.estimate, decided.power_dbm)
