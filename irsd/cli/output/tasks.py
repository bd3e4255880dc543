"""Measured tasks and frames, as plain text. A device loads this, so it imports nothing heavy."""

import collections
import dataclasses
import math
import statistics

import numpy as np

from irsd.model.values import quoted
from irsd.offload.device.result import Result
from irsd.wire.header import Json
from irsd.wire.messages import DeviceTasks

FRESH_S = 2.0  # a figure that is older says so
REMEMBERED_FRAMES = 100_000  # for the median, so that an endless run does not grow


def ms(seconds: float | None) -> str:
    if seconds is None:
        return "–"
    return f"{seconds * 1e3:.1f} ms" if seconds < 0.1 else f"{seconds * 1e3:.0f} ms"


def task(last: Json) -> str:
    """Return the line for `Offloader.last`, to which the task's number was added."""
    line = f"task {last['task']}: {ms(last['latency_s'])} measured"
    if last["predicted_s"] is not None:
        line += f", {ms(last['predicted_s'])} predicted"
    line += f", {last['offloaded']} of {last['items']} items offloaded"
    return f"{line}; {last['trouble']}" if last["trouble"] else line


def frame(result: Result) -> str:
    """Return the line for a frame. Its trouble is left to the Offloader's own warning."""
    if result.where == "dropped":
        return f"frame {result.index}: dropped"
    line = f"frame {result.index}: {ms(result.latency_s)} on the {result.where}"
    if not result.on_time:
        line += ", late"
    return f"{line}: {quoted(result.value)}"


def frame_as_json(result: Result) -> Json:
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return fields | {"value": _as_json(result.value)}


def _as_json(value: object) -> object:
    """Return a result in JSON's own types. Bytes become hex digits, and NaN becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_as_json(each) for each in value]
    if isinstance(value, dict):
        return {str(key): _as_json(each) for key, each in value.items()}
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else repr(value)


def of_device(name: str, tasks: DeviceTasks) -> str:
    """Return the line for an entry of the status's `tasks`."""
    last = "dropped" if tasks["where"] == "dropped" else f"{ms(tasks['last_s'])} measured"
    if tasks["predicted_s"] is not None:
        last += f", {ms(tasks['predicted_s'])} predicted"
    if tasks["steered"] is False:
        last += ", not steered"
    if tasks["age_s"] >= FRESH_S:
        last += f", {tasks['age_s']:.0f} s ago"
    recent = f"median {ms(tasks['median_s'])}, 95th percentile {ms(tasks['p95_s'])}"
    if tasks["on_time"] is not None:
        recent += f", {math.floor(100 * tasks['on_time'])}% on time"
    if tasks["rate_hz"]:
        recent += f", {tasks['rate_hz']:.1f} a second"
    return f"{name}: {last}; {recent}; {tasks['count']} in all"


class TaskSummary:
    """The last line of a run of tasks."""

    def __init__(self) -> None:
        self.offloaded = 0
        self._count = 0
        self._steered = 0
        self._latency_s = 0.0
        self._local_s: float | None = None

    def add(self, last: Json) -> None:
        self.offloaded += last["offloaded"]
        self._count += 1
        self._steered += last["steered"]
        self._latency_s += last["latency_s"]
        self._local_s = last["local_s"]

    def __str__(self) -> str:
        if not self._count:
            return "No task has ended."
        line = f"Mean of {self._count}: {ms(self._latency_s / self._count)} measured"
        if self._local_s:
            line += f", against {ms(self._local_s)} predicted for staying local"
        return f"{line}. The surface was steered for {self._steered} of them."


class FrameSummary:
    """The last line of a stream."""

    def __init__(self, deadline_s: float | None) -> None:
        self._deadline_s = deadline_s
        self._places = collections.Counter[str]()
        self._on_time = 0
        self._latencies_s: collections.deque[float] = collections.deque(maxlen=REMEMBERED_FRAMES)

    @property
    def offloaded(self) -> int:
        return self._places["edge"]

    def add(self, result: Result) -> None:
        self._places[result.where] += 1
        self._on_time += result.on_time
        if result.where != "dropped":
            self._latencies_s.append(result.latency_s)

    def __str__(self) -> str:
        count = self._places.total()
        if not count:
            return "No frame has ended."
        line = (
            f"{count} frames: {self._places['edge']} on the edge, "
            f"{self._places['device']} on the device, {self._places['dropped']} dropped."
        )
        if self._deadline_s is not None:
            line += f" {100 * self._on_time // count}% were on time."
        if self._latencies_s:
            line += f" The median result took {ms(statistics.median(self._latencies_s))}."
        return line
