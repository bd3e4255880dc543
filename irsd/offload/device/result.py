"""What a device's user is told of a task or a frame, and the energy that it took."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from irsd.errors import BadInput
from irsd.model.values import number, quoted
from irsd.wire.header import Json
from irsd.wire.messages import TaskReport, Where


@dataclass(frozen=True, slots=True)
class Result:
    """What became of one item of a stream. The four parts add up to `latency_s`.

    index      the item's place in the stream, from 0
    value      what the function returned, or None if the item was dropped
    where      "edge", "device" or "dropped"
    latency_s  from when irsd took the item until this result was ready, in its order
    on_time    whether the value came within the deadline. With no deadline it is True
    wait_s     the wait for the link, for a worker, for the device or for earlier results
    send_s     from the item's first byte until the server had confirmed its last
    edge_s     the server's computing
    device_s   the device's computing
    energy_j   what those times cost by the Offloader's `watts`, or None
    trouble    in words, what kept the item from the server or the surface from it, or None
    """

    index: int
    value: Any
    where: Where
    latency_s: float
    on_time: bool
    wait_s: float
    send_s: float
    edge_s: float
    device_s: float
    energy_j: float | None
    trouble: str | None


@dataclass(frozen=True, slots=True)
class Outcome:
    """How a task or a frame went: its report, and what only the device's user is told."""

    report: TaskReport
    items: int
    offloaded: int
    local_s: float | None  # that staying local would have taken
    trouble: str | None

    def as_last(self) -> Json:
        """Return the dict `Offloader.last`."""
        report = self.report
        last = {
            "latency_s": report.latency_s,
            "predicted_s": report.predicted_s,
            "local_s": self.local_s,
            "items": self.items,
            "offloaded": self.offloaded,
            "task_bits": report.task_bits,
            "offload_bits": report.offload_bits,
            "steered": report.steered,
            "trouble": self.trouble,
        }
        if report.energy_j is not None:
            last["energy_j"] = report.energy_j
        return last


@dataclass(frozen=True)
class Watts:
    """The power that a device draws while it computes, while it sends, and while it waits."""

    compute: float
    send: float
    idle: float

    @classmethod
    def from_user(cls, given: object) -> "Watts":
        """Return the powers in a user's dict, or raise BadInput."""
        names = [field.name for field in fields(cls)]
        if not isinstance(given, Mapping) or set(given) != set(names):
            raise BadInput(f"watts needs exactly the keys {', '.join(names)}, not {quoted(given)}")
        return cls(*(number(f"watts[{name!r}]", given[name], 0, 1e6) for name in names))

    def energy_j(self, latency_s: float, device_s: float, send_s: float) -> float:
        idle_s = max(latency_s - device_s - send_s, 0.0)
        return self.compute * device_s + self.send * send_s + self.idle * idle_s
