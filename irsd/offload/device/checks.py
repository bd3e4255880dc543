"""Decides whether the server's results may be used for one function of the device. No I/O.

They may if the user has named the server's function with `remote=`. Otherwise the server must run
the very same function, and one item that both sides computed must agree. Until then the server's
results are held back. Later items are computed twice now and then, and one that differs ends the
trust for as long as that server runs.
"""

import math

from irsd.offload.device.job import LEAST_SAMPLES, Item, Speeds
from irsd.offload.functions import Identity
from irsd.offload.messages import Offer, Welcome

# Checks take at most this share of a side's time, and are at least so far apart.
CHECK_SHARE = 0.05
CHECK_EVERY_S = 1.0
# In a shorter batch, one more item on the link would be felt.
LEAST_ITEMS_FOR_A_CHECK = 8
# Steps of the golden ratio spread the checked items evenly over the places in a batch.
CHECK_STEP = (math.sqrt(5) - 1) / 2
# While the server fails, or frames are dropped, it is tried again after this pause.
RETRY_AFTER_S = 0.15


class Checks:
    """The standing of the server's function, and when each side is next due for a check."""

    def __init__(self, identity: Identity | None, remote: str | None) -> None:
        self.speeds = Speeds()
        self.function: int | None = None  # its place among the server's, while it may be used
        self.trouble: str | None = None  # why it may not
        self.is_verified = False
        self.differences = 0  # checks that have failed, over all servers
        self.instance: str | None = None  # of the server that was met last
        self.witness: Item | None = None  # the last item that the device began
        self.held: list[Item] = []  # answered by the server before it was verified

        self._identity = identity
        self._remote = remote
        self._offer: Offer | None = None
        self._unchecked_items = 0
        self._check_place = 0.0  # as a share of a batch's length
        self._edge_used_at = -math.inf
        self._device_used_at = -math.inf

    def meet(self, welcome: Welcome) -> bool:
        """Judge what a server offers. Return whether its source differs from the last server's."""
        if welcome.instance == self.instance:
            return False
        earlier = self._offer
        self.instance = welcome.instance
        self._offer, self.trouble = _choose(welcome.offers, self._identity, self._remote)
        self.function = None if self._offer is None else welcome.offers.index(self._offer)
        self.is_verified = self._remote is not None
        self.held = []
        if self.witness is not None:
            # The device's answer still holds, so only the new server need compute it.
            self.witness.sent_at = None
        return earlier is not None and self._offer is not None and earlier != self._offer

    def compare(self, item: Item) -> bool:
        """Compare the two sides' answers, if both have come. Return whether they differ."""
        if self._remote is not None or self._offer is None or self.function is None:
            return False
        has_edge_answer = item.edge_answer is not None and item.answered_by == self.instance
        if item.device_answer is None or not has_edge_answer:
            return False
        if item.device_answer == item.edge_answer:
            self.is_verified = True
            return False
        self.function = None
        self.differences += 1
        self.trouble = _with_advice(
            "the server's function gave another result than this device's for the same item",
            self._offer,
        )
        return True

    def item_to_check(self, count: int) -> int | None:
        """Count the items of a batch. If a check is due, return which of them both sides get."""
        self._unchecked_items += count
        if count < LEAST_ITEMS_FOR_A_CHECK or self._unchecked_items < 1 / CHECK_SHARE:
            return None
        self._unchecked_items = 0
        self._check_place = (self._check_place + CHECK_STEP) % 1
        return int(self._check_place * count)

    def device_began(self, item: Item, now: float) -> None:
        self.witness = item
        self._device_used_at = now

    def edge_was_used(self, now: float) -> None:
        self._edge_used_at = now

    def is_edge_due(self, cost_s: float, is_urgent: bool, now: float) -> bool:
        """Tell whether the server has gone unused for so long that a check of `cost_s` is due."""
        if is_urgent or self.speeds.edge.samples < LEAST_SAMPLES:
            return now > self._edge_used_at + RETRY_AFTER_S
        return now > self._edge_used_at + max(CHECK_EVERY_S, cost_s / CHECK_SHARE)

    def is_device_due(self, cost_s: float, is_urgent: bool, now: float) -> bool:
        """Tell the same of the device."""
        pace = self.speeds.device
        if pace.samples < LEAST_SAMPLES or (is_urgent and pace.is_unsure):
            return True
        return now > self._device_used_at + max(CHECK_EVERY_S, cost_s / CHECK_SHARE)


def _choose(
    offers: list[Offer], identity: Identity | None, remote: str | None
) -> tuple[Offer | None, str | None]:
    """Return the server's function to use, or else why there is none."""
    names = ", ".join(offer.name for offer in offers)
    if remote is not None:
        for offer in offers:
            if offer.name == remote:
                return offer, None
        return None, f"the server has no function {remote}, only {names}"

    assert identity is not None
    ours = identity.defined_as
    namesake = next((offer for offer in offers if offer.defined_as == ours), None)
    if identity.obstacle is not None:
        problem = f"this device's function {identity.obstacle}"
    elif namesake is None:
        problem = f"this device runs {ours}, but the server runs {names}"
    elif namesake.obstacle is not None:
        problem = f"the server's function {namesake.obstacle}"
    elif namesake.source_digest != identity.source_digest:
        problem = (
            f"the server's {ours} has another source than this device's. Give both the same "
            "file, and restart whichever began before the last edit"
        )
    else:
        return namesake, None
    return None, _with_advice(problem, *([namesake] if namesake else offers))


def _with_advice(problem: str, *offers: Offer) -> str:
    choices = " or ".join(f'remote="{offer.name}"' for offer in offers)
    return f"{problem}. The work stays local. To accept the server's results, pass {choices}"
