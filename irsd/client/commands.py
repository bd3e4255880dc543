"""The client's methods for the status, demands, reports of tasks, and what is published."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal, overload

from irsd.errors import BadInput
from irsd.model.values import quoted
from irsd.wire.connection import Connection
from irsd.wire.encoding import Devices, device_entry
from irsd.wire.messages import (
    ComplexArray,
    DecisionMessage,
    EdgeStatus,
    Published,
    Status,
    TaskMessage,
    TaskReport,
    Waiting,
)

DEMAND_AGAIN_S = 0.05  # between tries, while a round or a sweep has the surface


class CommandClient(Connection):
    """The part of `Client` that asks the daemon, tells it of work, and listens to it."""

    def status(self) -> Status:
        """Return what the daemon is doing now, as `irsd status --json` prints it.

        Among its keys are the `mode`, the `states` that are on, the `panels`, any `faults`, and
        the last `decision`. docs/reference/messages.md explains them all.
        """
        return self._command("status")

    def decisions(self, seconds: float = math.inf) -> Iterator[DecisionMessage]:
        """Yield every decision that the daemon publishes in that time, whoever it is for."""
        return (message for message in self.published(seconds) if message["type"] == "decision")

    def published(self, seconds: float = math.inf) -> Iterator[Published]:
        """Yield every message that the daemon publishes in that time, but for probes."""
        self._subscribe()
        return self._messages(seconds)

    @overload
    def demand(self, devices: Devices | None, *, wait: Literal[True] = True) -> DecisionMessage: ...
    @overload
    def demand(self, devices: Devices | None, *, wait: bool) -> DecisionMessage | Waiting: ...
    def demand(self, devices: Devices | None, *, wait: bool = True) -> DecisionMessage | Waiting:
        """Say who has work now, and return the decision for that, on the channel that is known.

        Each dict has an `id`, `task_bits`, and any other key of a device. Devices that are not
        listed have no task. `[]` leaves the pattern alone, and `None` withdraws the demand.

        A sounding round that is under way is waited for, and a sweep for up to `timeout_s`.
        With `wait=False`, a reply of the type "waiting" is returned instead.
        """
        if isinstance(devices, str | Mapping) or not isinstance(devices, Iterable | None):
            raise BadInput(f"devices must be a list of dicts, or None, not {quoted(devices)}")
        entries = None if devices is None else list(map(device_entry, devices))
        deadline = time.monotonic() + self.timeout_s
        while True:
            reply = self._command("demand", devices=entries)
            if reply["type"] != "waiting" or not wait:
                return reply
            if reply["mode"] == "sounding":
                deadline = time.monotonic() + self.timeout_s
            elif time.monotonic() > deadline:
                raise TimeoutError("a sweep has the surface. The demand is served when that ends")
            time.sleep(DEMAND_AGAIN_S)

    def report_task(
        self,
        device: str,
        latency_s: float,
        *,
        predicted_s: float | None = None,
        task_bits: float | None = None,
        offload_bits: float | None = None,
        steered: bool | None = None,
        age_s: float = 0.0,
        deadline_s: float | None = None,
        where: str | None = None,
        energy_j: float | None = None,
    ) -> TaskMessage:
        """Tell the daemon how long a task took, and return the message that it publishes.

        `age_s` is how long ago the task ended, and `steered` whether the surface was turned to it.
        `where` is "edge", "device", or "dropped" for a frame that got no result.
        """
        given = {
            "device": device,
            "latency_s": latency_s,
            "age_s": age_s,
            "predicted_s": predicted_s,
            "task_bits": task_bits,
            "offload_bits": offload_bits,
            "steered": steered,
            "deadline_s": deadline_s,
            "where": where,
            "energy_j": energy_j,
        }
        return self._command("task", **TaskReport.from_json(given).to_json())

    def impose_share(self, share: float | None) -> Status:
        """Have every device of `irsd edge` offload that share of its items, and return the status.

        It holds for 5 s, so say it again meanwhile. `None` lets the devices choose again.
        """
        return self._command("share", share=share)

    def announce_edge(self, server: EdgeStatus) -> Status:
        """Tell the daemon what an edge server runs, and return the status."""
        return self._command("edge", **server)

    def cascades(self) -> dict[str, ComplexArray]:
        """Return the gain by way of each element, for the first devices of the known channel."""
        return self._command("cascades")["devices"]

    def send_reports(self, reports: Sequence[TaskReport]) -> list[str]:
        """Report many tasks in one message. Return the reason for each that the daemon refused."""
        return self._command("tasks", tasks=reports)["refused"]
