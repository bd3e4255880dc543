"""Moves the surface when the tasks change and the channel does not: on a demand, or a reload."""

import contextlib
import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

from irsd.daemon.demand import Demand
from irsd.daemon.steering import Hurry, Steering
from irsd.errors import BadInput
from irsd.wire.header import encode
from irsd.wire.outbound import WAITING

if TYPE_CHECKING:
    from irsd.daemon.probing.sounder import Sounder

log = logging.getLogger(__name__)


@dataclass
class Redirect:
    steering: Steering
    sounder: "Sounder | None"

    def demand(self, listed: object, reply: Hurry) -> None:
        """Take a client's demand, and reply with its decision, or with what that waits for."""
        steering, known = self.steering, self.steering.known
        if known is None or known.estimate.given is None:
            if listed is None:  # the channel may have been dropped since it was made
                steering.demand = Demand()
            source = "send an estimate" if self.sounder is None else "let a sounding round end"
            raise BadInput(f"the daemon has no channel to decide on yet: {source} first")
        devices, before = (
            known.estimate.given.all_devices(steering.config.defaults),
            steering.demand,
        )
        steering.demand = before.after(listed, devices)
        if (work := steering.demand.work) != before.work:
            steering.note("demand", "withdrawn" if work is None else ", ".join(work) or "nobody")
        if self._is_taken():
            return reply(encode(WAITING, {"mode": steering.intent.mode}))
        try:
            return self._decide("demand", reply)
        except BadInput:
            steering.demand = before
            raise

    def step(self) -> None:
        """Catch up with a reload, a device that has gone, or a demand that had to wait."""
        steering, needs = self.steering, self.steering.needs
        behind = steering.described_for
        if behind == needs and steering.intent.is_free:
            behind = steering.chosen_for
        behind = behind or needs._replace(demand=Demand())  # all so far came under a hold
        if behind == needs or steering.known is None or self._is_taken():
            return
        cause = "demand"
        if behind.demand == needs.demand:
            cause = "reload" if behind.missing == needs.missing else "devices"
        try:
            self._decide(cause)
        except Exception as error:  # whatever breaks, the daemon goes on
            log.warning("the channel that was known is dropped: %s", error)
            steering.known = None

    def _is_taken(self) -> bool:
        return self.steering.intent.mode in ("sounding", "sweeping")

    def _decide(self, cause: str, reply: Hurry = lambda _: None) -> None:
        sounder = self.sounder
        with contextlib.nullcontext() if sounder is None else sounder.standing_aside():
            draft = self.steering.decide_again(cause, reply)
            if sounder is not None:
                sounder.follow(draft.estimate, draft.power_dbm)
