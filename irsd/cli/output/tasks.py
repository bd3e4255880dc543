"""Measured tasks, as plain text. A device loads this, so it imports nothing heavy."""

from typing import Any

from irsd.wire.header import Json

FRESH_S = 2.0  # a figure that is older says so


def ms(seconds: float | None) -> str:
    return "–" if seconds is None else f"{seconds * 1e3:.{int(seconds < 0.1)}f} ms"


def task(last: Json) -> str:
    parts: list[Any] = [
        f"task {last['task']}: {ms(last['latency_s'])} measured",
        last["predicted_s"] is not None and f"{ms(last['predicted_s'])} predicted",
        f"{last['offloaded']} of {last['items']} items offloaded",
    ]
    return ", ".join(filter(None, parts)) + f"; {last['trouble']}" * bool(last["trouble"])


def of_device(name: str, own: Json) -> str:
    """For an entry of the status's `tasks`."""
    notes: list[Any] = [
        own["predicted_s"] is not None and f"{ms(own['predicted_s'])} predicted",
        own["steered"] is False and "not steered",
        own["age_s"] >= FRESH_S and f"{own['age_s']:.0f} s ago",
    ]
    last = ", ".join([f"{ms(own['last_s'])} measured", *filter(None, notes)])
    recent = f"median {ms(own['median_s'])}, 95th percentile {ms(own['p95_s'])}"
    return f"{name}: {last}; {recent}; {own['count']} in all"


class Summary:
    def __init__(self) -> None:
        self.count = self.offloaded = self._steered = 0
        self._latency_s = self._local_s = 0.0

    def add(self, last: Json) -> None:
        self.count += 1
        self.offloaded += last["offloaded"]
        self._steered += last["steered"]
        self._latency_s += last["latency_s"]
        self._local_s = last["local_s"]

    def __str__(self) -> str:
        if not self.count:
            return "No task has ended."
        local = f", against {ms(self._local_s)} predicted for staying local" * bool(self._local_s)
        return (
            f"Mean of {self.count}: {ms(self._latency_s / self.count)} measured{local}. "
            f"The surface was steered for {self._steered} of them."
        )
