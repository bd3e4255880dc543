"""The measured latencies of tasks, as an edge server or a lab's application reports them."""

import math
import statistics
import time
from collections import OrderedDict, deque
from dataclasses import dataclass, field

from irsd.daemon.sockets import Sockets
from irsd.daemon.telemetry.metrics import Metrics
from irsd.daemon.telemetry.recorder import Recorder
from irsd.model.channel import LIMITS
from irsd.wire.header import Json, encode
from irsd.wire.inbound import task_report
from irsd.wire.outbound import TASK

RECENT_TASKS = 100


@dataclass
class _Record:
    count: int = 0
    last: Json = field(default_factory=dict)
    ended_at: float = -math.inf
    recent_s: deque[float] = field(default_factory=lambda: deque(maxlen=RECENT_TASKS))


class TaskLog:
    """Beyond the limit of devices, the one that has been quiet for longest is forgotten."""

    def __init__(self, sockets: Sockets, metrics: Metrics, recorder: Recorder | None) -> None:
        self._sockets, self._metrics, self._recorder = sockets, metrics, recorder
        self._devices: OrderedDict[str, _Record] = OrderedDict()

    def take(self, command: Json) -> bytes:
        """Return the message that is published, or raise BadInput."""
        report = task_report(command)
        device, metrics = report["device"], self._metrics
        own = self._devices[device] = self._devices.pop(device, _Record())
        if len(self._devices) > LIMITS["K"]:
            metrics.forget_tasks(self._devices.popitem(last=False)[0])
        own.count += 1
        own.recent_s.append(report["latency_s"])
        if (ended_at := time.monotonic() - report["age_s"]) >= own.ended_at:
            own.last, own.ended_at = report, ended_at
        metrics.observe_task(report)
        message = encode(TASK, report | {"time": time.time() - report["age_s"]})
        self._sockets.publish_encoded(TASK, message)
        if self._recorder is not None:
            self._recorder.record_task(message)
        return message

    def report(self) -> Json:
        return {
            device: {
                "count": own.count,
                "last_s": own.last["latency_s"],
                "median_s": statistics.median(own.recent_s),
                "p95_s": sorted(own.recent_s)[math.ceil(0.95 * len(own.recent_s)) - 1],
                "age_s": time.monotonic() - own.ended_at,
                "predicted_s": own.last["predicted_s"],
                "steered": own.last["steered"],
            }
            for device, own in sorted(self._devices.items())
        }
