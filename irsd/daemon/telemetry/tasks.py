"""The measured latencies of tasks, as an edge server or a lab's application reports them."""

import math
import statistics
import time
from collections import OrderedDict, deque
from dataclasses import dataclass, field

from irsd.daemon.sockets import Sockets
from irsd.daemon.telemetry.metrics import Metrics
from irsd.daemon.telemetry.recorder import Recorder
from irsd.errors import BadInput
from irsd.model.channel import LIMITS
from irsd.model.values import quoted
from irsd.wire.header import Json, as_list, encode
from irsd.wire.messages import DeviceTasks, TaskReport
from irsd.wire.outbound import TASK, TASKS

RECENT_TASKS = 100  # of each device, over which the status has its statistics
# A device's rate is that of its recent tasks in this time, or of its last two if they are rarer.
RATE_WINDOW_S = 5.0
# It is 0 after so many of its periods with no task, and at least after that window.
IDLE_PERIODS = 3


@dataclass
class _DeviceTasks:
    """One device's tasks: how many there were, the recent ones, and the one that ended last."""

    last: TaskReport
    last_ended_at: float = -math.inf
    count: int = 0
    dropped: int = 0
    recent: deque[TaskReport] = field(default_factory=lambda: deque(maxlen=RECENT_TASKS))
    ended_at: deque[float] = field(default_factory=lambda: deque(maxlen=RECENT_TASKS))

    def add(self, report: TaskReport, now: float) -> None:
        self.count += 1
        if report.where == "dropped":
            self.dropped += 1
        self.recent.append(report)
        self.ended_at.append(now - report.age_s)
        if now - report.age_s >= self.last_ended_at:
            self.last = report
            self.last_ended_at = now - report.age_s

    def summary(self, now: float) -> DeviceTasks:
        latencies_s = sorted(report.counted_s for report in self.recent)
        verdicts = [report.on_time for report in self.recent if report.on_time is not None]
        return {
            "count": self.count,
            "last_s": self.last.counted_s,
            "median_s": statistics.median(latencies_s),
            "p95_s": latencies_s[math.ceil(0.95 * len(latencies_s)) - 1],
            "age_s": now - self.last_ended_at,
            "predicted_s": self.last.predicted_s,
            "steered": self.last.steered,
            "deadline_s": self.last.deadline_s,
            "where": self.last.where,
            "on_time": sum(verdicts) / len(verdicts) if verdicts else None,
            "dropped": self.dropped,
            "rate_hz": self._rate_hz(now),
        }

    def _rate_hz(self, now: float) -> float:
        times = sorted(self.ended_at)  # reports may come out of order
        count = max(sum(at > times[-1] - RATE_WINDOW_S for at in times), 2)
        counted = times[-count:]
        if counted[0] == counted[-1]:
            return 0.0
        period_s = (counted[-1] - counted[0]) / (len(counted) - 1)
        is_idle = now - counted[-1] > max(IDLE_PERIODS * period_s, RATE_WINDOW_S)
        return 0.0 if is_idle else 1 / period_s


class TaskLog:
    """Takes each report to the status, the metrics, the subscribers and the recording.

    Beyond the limit of devices, the one that has been quiet for longest is forgotten.
    """

    def __init__(self, sockets: Sockets, metrics: Metrics, recorder: Recorder | None) -> None:
        self._sockets = sockets
        self._metrics = metrics
        self._recorder = recorder
        self._devices: OrderedDict[str, _DeviceTasks] = OrderedDict()

    def take(self, command: Json) -> bytes:
        """Return the message that is published, or raise BadInput."""
        report = TaskReport.from_json(command)
        if report.device not in self._devices:
            self._devices[report.device] = _DeviceTasks(report)
        self._devices[report.device].add(report, time.monotonic())
        self._devices.move_to_end(report.device)
        if len(self._devices) > LIMITS["K"]:
            quietest, _ = self._devices.popitem(last=False)
            self._metrics.forget_tasks(quietest)
        self._metrics.observe_task(report)

        message = encode(TASK, report.to_json() | {"time": time.time() - report.age_s})
        self._sockets.publish_encoded(TASK, message)
        if self._recorder is not None:
            self._recorder.record_task(message)
        return message

    def take_many(self, command: Json) -> bytes:
        """Take each report of a list. The reply has the reason for each that was refused."""
        refused = []
        for report in as_list(command.get("tasks")):
            try:
                if not isinstance(report, dict):
                    raise BadInput(f"tasks must list objects, not {quoted(report)}")
                self.take(report)
            except BadInput as error:
                refused.append(str(error))
        return encode(TASKS, {"refused": refused})

    def report(self) -> dict[str, DeviceTasks]:
        """Return the status's `tasks`."""
        now = time.monotonic()
        return {device: tasks.summary(now) for device, tasks in sorted(self._devices.items())}
