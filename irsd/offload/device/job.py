"""What the jobs of `map` and of `stream` have in common: their items, and what the planner asks."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from irsd.offload.device.speeds import Outlook, Pace, Recent

# Sending an item and taking its result costs the device about this much of its own time. An item
# that is quicker to compute is never sent.
SENDING_COSTS_S = 0.0002

# A function's first call is often slow, so a side's pace is trusted only from its second.
LEAST_SAMPLES = 2

# Work is overdue after this many times its predicted time.
OVERDUE_FACTOR = 1.6
LEAST_GRACE_S = 0.003  # for a thread that wakes late

# Where only the server can compute an item, it is given up after so many failures there.
MOST_FAILURES = 3


@dataclass(eq=False)
class Speeds:
    """What the device has learnt of one function, over all of its jobs."""

    device: Pace = field(default_factory=Pace)
    edge: Pace = field(default_factory=Pace)
    download_s: Recent = field(default_factory=lambda: Recent(5))
    # By how much recent batches' last results came later than an idle link would have had them.
    delays_s: Recent = field(default_factory=lambda: Recent(3))

    def device_s(self, count: int, size: int) -> float | None:
        """Return the device's time for so many items, or None until it has timed one."""
        return self.device.seconds(count, size) if self.device.is_known else None


@dataclass(eq=False, slots=True)
class Item:
    """One item, and how far each side has come with it. Times are on the device's clock."""

    index: int
    payload: bytes

    device_began_at: float | None = None
    device_due_at: float | None = None  # while the device has it: when it becomes overdue
    device_s: float = 0.0
    device_answer: bytes | None = None  # encoded, so that the two sides' answers can be compared

    sent_at: float | None = None  # its first byte
    acked_at: float | None = None  # its last byte
    expected_at: float = 0.0  # its result
    edge_due_at: float | None = None  # while the server has it: when it becomes overdue
    is_check: bool = False  # it was sent against the plan, so its result is not counted on
    edge_s: float = 0.0
    edge_answer: bytes | None = None
    answered_by: str | None = None  # which run of the server
    edge_failures: int = 0
    was_steered: bool = False
    trouble: str | None = None  # why the server did not answer


class Run(NamedTuple):
    """Items for the device to compute in a row. Only tiny items come several at a time."""

    first: Item
    payloads: list[bytes]


class Backlog(NamedTuple):
    """What a job would send to the server now."""

    items: int
    size: int
    local_s: float | None  # that the device would take for it, if it may do any
    began: float
    deadline_s: float | None


class Job(ABC):
    """One call of `map` or of `stream`. It decides which side gets each of its items.

    With a `share`, that part of the items is left to the server for as long as the server works.
    """

    def __init__(self, speeds: Speeds, has_function: bool, share: float | None) -> None:
        self.speeds = speeds
        self.has_function = has_function  # on the device
        self.share = share if has_function else 1.0

    @property
    @abstractmethod
    def is_over(self) -> bool:
        """Whether nothing is left to compute."""

    @property
    @abstractmethod
    def is_waiting(self) -> bool:
        """Whether any item has no result yet."""

    def needs_plan(self, now: float) -> bool:
        """Tell whether any item may need a side. If none does, a plan's cost is saved."""
        return self.is_waiting

    @abstractmethod
    def next_for_device(self, outlook: Outlook, now: float) -> Run | None:
        """Take what the idle device should compute next, or return None if it should wait."""

    @abstractmethod
    def backlog(self, outlook: Outlook, now: float) -> Backlog | None:
        """Return what is worth sending now, if anything is."""

    @abstractmethod
    def next_for_edge(self) -> Item:
        """Take the next item of the backlog that was just returned."""

    @abstractmethod
    def wants(self, item: Item) -> bool:
        """Tell whether this job still needs the item's result."""

    @abstractmethod
    def device_answered(self, run: Run, values: list[Any]) -> None:
        """Take the device's results."""

    @abstractmethod
    def device_raised(self, run: Run, error: BaseException) -> None:
        """Take what the user's function has raised."""

    @abstractmethod
    def edge_answered(self, item: Item, value: Any, now: float) -> None:
        """Take the server's result for an item that this job `wants`."""

    @abstractmethod
    def edge_lost(self, item: Item) -> None:
        """Take back an item that this job `wants`, and that the server will not answer."""

    @abstractmethod
    def discard_edge_results(self) -> None:
        """Forget the server's results that the caller does not have yet."""

    @abstractmethod
    def give_up(self, item: Item, error: Exception) -> None:
        """Take note that the server keeps failing on an item that only it can compute."""

    @abstractmethod
    def fail(self, error: BaseException) -> None:
        """End the job, so that the caller gets this error."""

    @abstractmethod
    def check_for_edge(self, witness: Item | None, is_due: bool, has_backlog: bool) -> Item | None:
        """Return an item to send although the plan does not, if a check is to be made now.

        `witness` is the last item that the device began.
        """

    def check_for_device(self) -> Item | None:
        """Return an item for the idle device although the plan has none, when a check is due."""
        return None

    @property
    def has_unassigned(self) -> bool:
        """Whether the job has items that it might send, if the link turned out to be quicker."""
        return False

    @property
    def is_dropping(self) -> bool:
        """Whether the job has items that it expects neither side to finish in time."""
        return False

    def expire(self, now: float) -> None:  # noqa: B027
        """Give up on the items whose deadline has passed."""


def grace_s(predicted_s: float, local_s: float = 0.0) -> float:
    """Return how much later than predicted a result may come before it is overdue.

    Waiting for 8% of the device's own time is cheap, and rides out a hiccup of a fast link.
    """
    return max((OVERDUE_FACTOR - 1) * predicted_s, 0.08 * local_s, LEAST_GRACE_S)
