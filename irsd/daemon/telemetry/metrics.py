"""What Prometheus sees."""

from collections.abc import Callable, Iterator

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from irsd.daemon.hearing import Hearing
from irsd.daemon.intent import MODES, Intent
from irsd.daemon.standing import Standing
from irsd.surface.panel import Panel, State
from irsd.wire.header import Json
from irsd.wire.messages import TaskReport

OUTCOMES = ("solved", "superseded", "stale", "rejected")
STAGES = ("decode", "solve", "push", "total")
SOLVER_OUTCOMES = ("converged", "iteration-limit", "deadline", "error")
ROUND_OUTCOMES = ("applied", "unexplained", "kept", "failed")
TRACKING_STATES = ("still", "moving", "searching", "paused")
# Fine between 5 and 10 ms, where the push to a 256-element board falls.
STAGE_BUCKETS_MS = (0.05, 0.1, 0.2, 0.5, 1, 2, 3.5, 5, 6, 6.5, 7, 8, 10, 15, 25, 50, 100, 250, 1000)
# Steps of a quarter, so that a quantile is good to about a tenth: from 5 ms to a minute.
TASK_BUCKETS_S = [float(f"{0.005 * 1.25**step:.2g}") for step in range(43)]
TASK_SUMS = {
    "predictions": "Tasks that had a predicted latency",
    "predicted_seconds": "The sum of their predicted latencies",
    "overrun_seconds": "The sum of what they took beyond that",
    "unsteered": "Tasks for which the surface was not steered",
    "deadlines": "Tasks that had a deadline",
    "on_time": "Tasks that met their deadline",
    "dropped": "Frames that could be on time nowhere, and got no result",
    "energy_joules": "The energy of the tasks that reported one",
}
PANEL_EVENTS = {
    "pushes": "Patterns that the board acknowledged",
    "retries": "Exchanges with the board that were repeated",
    "resets": "Restarts that the board announced",
    "repairs": "Read-backs that found a wrong pattern",
}


class Metrics(Collector):
    def __init__(
        self, panels: list[Panel], intent: Intent, hearing: Hearing, standing: Standing
    ) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        self.counts = dict.fromkeys(OUTCOMES, 0)
        self._standing = standing
        self.tracking: Callable[[], Json | None] = lambda: None
        self.roll: Callable[[], dict[str, bool]] = dict
        self.dropped_peers = {"handshake": 0, "oversize": 0}
        self._panels, self._intent, self._hearing = panels, intent, hearing
        self._values: dict[str, tuple[str, float]] = {}

        stages = self._histogram(
            "stage_seconds", "Time in each stage", [ms / 1000 for ms in STAGE_BUCKETS_MS], "stage"
        )
        self.stages = {stage: stages.labels(stage) for stage in STAGES}
        self.iterations = self._histogram(
            "solver_iterations", "Iterations of a solve", [1, 2, 3, 5, 8, 12, 20, 30, 50, 100, 200]
        )
        self._task_latency = self._histogram(
            "task_latency_seconds", "Measured latency of tasks", TASK_BUCKETS_S, "device"
        )
        self._task_sums = {
            key: Counter(f"irsd_task_{key}", meaning, ["device"], registry=self.registry)
            for key, meaning in TASK_SUMS.items()
        }
        self.solver_runs = self._counter("solver_runs", "Solves, by their end", SOLVER_OUTCOMES)
        self.readings = self._counter(
            "readings", "Readings, by outcome", ("used", "plain", "ignored", "rejected")
        )
        self.rounds = self._counter(
            "sounding_rounds", "Sounding rounds, by their end", ROUND_OUTCOMES
        )
        self.faults = Counter(
            "irsd_faults", "Faults of irsd itself, while it probed", registry=self.registry
        )
        self.commands = self._counter("commands", "Control commands", ("answered", "refused"))
        self.reloads = self._counter("reloads", "Reloads of the config", ("applied", "refused"))
        ProcessCollector(registry=self.registry)
        self.registry.register(self)

    def count(self, outcome: str) -> None:
        self.counts[outcome] += 1

    def observe_task(self, report: TaskReport) -> None:
        self._task_latency.labels(report.device).observe(report.counted_s)
        overrun_s = 0.0
        if report.predicted_s is not None:
            overrun_s = max(report.latency_s - report.predicted_s, 0.0)
        added = {
            "predictions": report.predicted_s is not None,
            "predicted_seconds": report.predicted_s or 0.0,
            "overrun_seconds": overrun_s,
            "unsteered": report.steered is False,
            "deadlines": report.on_time is not None,
            "on_time": report.on_time is True,
            "dropped": report.where == "dropped",
            "energy_joules": report.energy_j or 0.0,
        }
        for key, value in added.items():
            self._task_sums[key].labels(report.device).inc(value)

    def forget_tasks(self, device: str) -> None:
        for family in (self._task_latency, *self._task_sums.values()):
            family.remove(device)

    def count_dropped_peer(self, cause: str) -> None:
        self.dropped_peers[cause] += 1

    def set(self, name: str, meaning: str, value: float) -> None:
        """Set a gauge. It has no series until then, where a zero would mislead."""
        self._values[name] = (meaning, value)

    def _counter(self, name: str, meaning: str, outcomes: tuple[str, ...]) -> Counter:
        counter = Counter(f"irsd_{name}", meaning, ["outcome"], registry=self.registry)
        for outcome in outcomes:
            counter.labels(outcome)
        return counter

    def _histogram(self, name: str, meaning: str, buckets: list[float], *labels: str) -> Histogram:
        return Histogram(f"irsd_{name}", meaning, labels, buckets=buckets, registry=self.registry)

    def collect(self) -> Iterator[Metric]:
        """Read the rest at scrape time, which costs the loop nothing."""
        yield _counters("estimates", "Estimates, by outcome", "outcome", dict(self.counts))
        yield _counters("dropped_peers", "Peers cut off, by cause", "cause", self.dropped_peers)
        yield GaugeMetricFamily(
            "irsd_idle", "1 while a radio that should speak is silent", float(self._intent.silent)
        )
        present = self._intent.mode
        modes = {mode: float(mode == present) for mode in MODES}
        yield _gauges("mode", "1 for what the daemon is doing", "mode", modes)
        yield GaugeMetricFamily(
            "irsd_last_estimate_age_seconds",
            "Time since the last valid estimate or reading, or since the start",
            self._hearing.quiet_s,
        )
        for name, (meaning, value) in dict(self._values).items():
            yield GaugeMetricFamily(f"irsd_{name}", meaning, value)
        yield from self._collect_panels()
        missing = {name: float(is_gone) for name, is_gone in self.roll().items()}
        yield _gauges("missing", "1 while the radio hears only others", "device", missing)
        tracking = self.tracking() or {"state": None, "losses": 0, "probes": 0}
        states = {state: float(state == tracking["state"]) for state in TRACKING_STATES}
        yield _gauges("tracking_state", "1 for what the tracker is doing", "state", states)
        for key, meaning in (("losses", "Times that a device was lost"), ("probes", "Its probes")):
            yield CounterMetricFamily(
                f"irsd_tracking_{key}", f"The tracker: {meaning}", tracking[key]
            )
        decision = self._standing.current
        yield GaugeMetricFamily(
            "irsd_decision_is_current",
            "1 while the last decision describes the surface, and its gauges have series",
            float(decision is not None),
        )
        if decision is not None:
            yield from _collect_decision(decision)

    def _collect_panels(self) -> Iterator[Metric]:
        up = {panel.name: float(panel.state is State.UP) for panel in self._panels}
        yield _gauges("panel_up", "1 while the board answers", "panel", up)
        outages = {panel.name: panel.outages for panel in self._panels}
        yield _counters("panel_outages", "Times that the board was lost", "panel", outages)
        for event, meaning in PANEL_EVENTS.items():
            counts = {panel.name: panel.link.events[event] for panel in self._panels}
            yield _counters(f"panel_{event}", meaning, "panel", counts)


def _collect_decision(decision: Json) -> Iterator[Metric]:
    schemes = {"applied": decision["latency_s"], "no_irs": decision["no_irs_latency_s"]}
    yield _gauges("latency_seconds", "Predicted weighted mean latency", "scheme", schemes)
    for name, meaning, key in (
        ("device_latency_seconds", "Predicted latency under the applied pattern", "latency_s"),
        ("device_no_irs_latency_seconds", "Predicted latency with no surface", "no_irs_latency_s"),
        ("device_power_dbm", "Power under the applied pattern: measured if sounded", "power_dbm"),
        ("device_no_irs_power_dbm", "Predicted power with no surface", "no_irs_power_dbm"),
    ):
        yield _gauges(name, meaning, "device", {d["id"]: d[key] for d in decision["devices"]})
    shares = {d["id"]: d["offload_bits"] / (d["task_bits"] or 1) for d in decision["devices"]}
    yield _gauges("device_offload_ratio", "Share of the task that is offloaded", "device", shares)


def _gauges(name: str, meaning: str, label: str, values: dict[str, float]) -> Metric:
    family = GaugeMetricFamily(f"irsd_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _counters(name: str, meaning: str, label: str, values: dict[str, int]) -> Metric:
    family = CounterMetricFamily(f"irsd_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
