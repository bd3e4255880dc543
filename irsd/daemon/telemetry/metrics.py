"""The daemon's Prometheus metrics. docs/reference/metrics.md says what each one means.

Counters and histograms are fed by the loop. All else is read when Prometheus asks, on the metrics
server's thread, which costs the loop nothing.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from irsd.surface.panel import State
from irsd.wire.messages import DecisionSummary, Mode, RoundOutcome, TaskReport

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

ESTIMATE_OUTCOMES = ("solved", "superseded", "stale", "rejected")
READING_OUTCOMES = ("used", "plain", "ignored", "rejected")
SOLVER_OUTCOMES = ("converged", "iteration-limit", "deadline", "error")
STAGES = ("decode", "solve", "push", "total")
TRACKING_STATES = ("still", "moving", "searching", "paused")

# Fine between 5 and 10 ms, where the push to a board of 256 elements falls.
STAGE_BUCKETS_MS = (0.05, 0.1, 0.2, 0.5, 1, 2, 3.5, 5, 6, 6.5, 7, 8, 10, 15, 25, 50, 100, 250, 1000)
ITERATION_BUCKETS: list[float] = [1, 2, 3, 5, 8, 12, 20, 30, 50, 100, 200]
# From 5 ms to a minute in steps of a quarter, so that a quantile is good to about a tenth.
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


class _Gauge(NamedTuple):
    meaning: str
    value: float


class Metrics(Collector):
    """All metrics, in one `registry`."""

    def __init__(self, daemon: "Daemon") -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._daemon = daemon
        self.registry = CollectorRegistry()
        # The status shows these two as well.
        self.estimates = dict.fromkeys(ESTIMATE_OUTCOMES, 0)
        self.dropped_peers = {"handshake": 0, "oversize": 0}
        self._gauges: dict[str, _Gauge] = {}

        buckets_s = [milliseconds / 1000 for milliseconds in STAGE_BUCKETS_MS]
        stages = self._histogram("stage_seconds", "Time in each stage", buckets_s, "stage")
        self.stages = {stage: stages.labels(stage) for stage in STAGES}
        self.iterations = self._histogram(
            "solver_iterations", "Iterations of a solve", ITERATION_BUCKETS
        )
        self._task_latency = self._histogram(
            "task_latency_seconds", "Measured latency of tasks", TASK_BUCKETS_S, "device"
        )
        self._task_sums = {
            name: Counter(f"irsd_task_{name}", meaning, ["device"], registry=self.registry)
            for name, meaning in TASK_SUMS.items()
        }
        self.solver_runs = self._counter("solver_runs", "Solves, by their end", SOLVER_OUTCOMES)
        self.readings = self._counter("readings", "Readings, by outcome", READING_OUTCOMES)
        self.rounds = self._counter(
            "sounding_rounds", "Sounding rounds, by their end", get_args(RoundOutcome)
        )
        self.faults = Counter(
            "irsd_faults", "Faults of irsd itself, while it probed", registry=self.registry
        )
        self.commands = self._counter("commands", "Control commands", ("answered", "refused"))
        self.reloads = self._counter("reloads", "Reloads of the config", ("applied", "refused"))
        ProcessCollector(registry=self.registry)
        self.registry.register(self)

    def count_estimate(self, outcome: str, count: int = 1) -> None:
        self.estimates[outcome] += count

    def count_dropped_peer(self, cause: str) -> None:
        self.dropped_peers[cause] += 1

    def set_gauge(self, name: str, meaning: str, value: float) -> None:
        """Set a gauge. It has no series until then, where a zero would mislead."""
        self._gauges[name] = _Gauge(meaning, value)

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
        for name, value in added.items():
            self._task_sums[name].labels(report.device).inc(value)

    def forget_tasks(self, device: str) -> None:
        for family in (self._task_latency, *self._task_sums.values()):
            family.remove(device)

    def collect(self) -> Iterator[Metric]:
        """Yield the metrics that are read from their owners."""
        yield from self._collect_loop()
        for name, gauge in dict(self._gauges).items():
            yield GaugeMetricFamily(f"irsd_{name}", gauge.meaning, gauge.value)
        yield from self._collect_panels()
        yield from self._collect_sounding()
        decision = self._daemon.validity.current
        yield GaugeMetricFamily(
            "irsd_decision_is_current",
            "1 while the last decision describes the surface, and its gauges have series",
            float(decision is not None),
        )
        if decision is not None:
            yield from _collect_decision(decision)

    def _counter(self, name: str, meaning: str, outcomes: tuple[str, ...]) -> Counter:
        counter = Counter(f"irsd_{name}", meaning, ["outcome"], registry=self.registry)
        for outcome in outcomes:
            counter.labels(outcome)  # so that each series starts at 0
        return counter

    def _histogram(self, name: str, meaning: str, buckets: list[float], *labels: str) -> Histogram:
        return Histogram(f"irsd_{name}", meaning, labels, buckets=buckets, registry=self.registry)

    def _collect_loop(self) -> Iterator[Metric]:
        intent = self._daemon.intent
        yield _counters("estimates", "Estimates, by outcome", "outcome", dict(self.estimates))
        yield _counters("dropped_peers", "Peers cut off, by cause", "cause", self.dropped_peers)
        yield GaugeMetricFamily(
            "irsd_idle", "1 while a radio that should speak is silent", float(intent.silent)
        )
        is_edge_up = self._daemon.offloading.is_server_up
        if is_edge_up is not None:
            yield GaugeMetricFamily("irsd_edge_up", "1 while the edge server is there", is_edge_up)
        present_mode = intent.mode
        modes = {mode: float(mode == present_mode) for mode in get_args(Mode)}
        yield _gauges("mode", "1 for what the daemon is doing", "mode", modes)
        yield GaugeMetricFamily(
            "irsd_last_estimate_age_seconds",
            "Time since the last valid estimate or reading, or since the start",
            self._daemon.watchdog.quiet_s,
        )

    def _collect_panels(self) -> Iterator[Metric]:
        panels = self._daemon.surface.panels
        are_up = {panel.name: float(panel.state is State.UP) for panel in panels}
        yield _gauges("panel_up", "1 while the board answers", "panel", are_up)
        outages = {panel.name: panel.outages for panel in panels}
        yield _counters("panel_outages", "Times that the board was lost", "panel", outages)
        for event, meaning in PANEL_EVENTS.items():
            counts = {panel.name: panel.link.events[event] for panel in panels}
            yield _counters(f"panel_{event}", meaning, "panel", counts)

    def _collect_sounding(self) -> Iterator[Metric]:
        sounder = self._daemon.sounder
        roll = {} if sounder is None else sounder.roll.is_missing
        missing = {device_id: float(is_missing) for device_id, is_missing in roll.items()}
        yield _gauges("missing", "1 while the radio hears only others", "device", missing)

        tracking = None if sounder is None else sounder.tracking_status()
        present_state = None if tracking is None else tracking["state"]
        states = {state: float(state == present_state) for state in TRACKING_STATES}
        yield _gauges("tracking_state", "1 for what the tracker is doing", "state", states)
        yield CounterMetricFamily(
            "irsd_tracking_losses",
            "The tracker: Times that a device was lost",
            0 if tracking is None else tracking["losses"],
        )
        yield CounterMetricFamily(
            "irsd_tracking_probes",
            "The tracker: Its probes",
            0 if tracking is None else tracking["probes"],
        )


def _collect_decision(decision: DecisionSummary) -> Iterator[Metric]:
    schemes = {"applied": decision["latency_s"], "no_irs": decision["no_irs_latency_s"]}
    yield _gauges("latency_seconds", "Predicted weighted mean latency", "scheme", schemes)
    devices = decision["devices"]
    yield _gauges(
        "device_latency_seconds",
        "Predicted latency under the applied pattern",
        "device",
        {device["id"]: device["latency_s"] for device in devices},
    )
    yield _gauges(
        "device_no_irs_latency_seconds",
        "Predicted latency with no surface",
        "device",
        {device["id"]: device["no_irs_latency_s"] for device in devices},
    )
    yield _gauges(
        "device_power_dbm",
        "Power under the applied pattern: measured if sounded",
        "device",
        {device["id"]: device["power_dbm"] for device in devices},
    )
    yield _gauges(
        "device_no_irs_power_dbm",
        "Predicted power with no surface",
        "device",
        {device["id"]: device["no_irs_power_dbm"] for device in devices},
    )
    yield _gauges(
        "device_offload_ratio",
        "Share of the task that is offloaded",
        "device",
        {device["id"]: device["offload_bits"] / (device["task_bits"] or 1) for device in devices},
    )


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float | None]) -> Metric:
    """Return a gauge with a series for each value that is known."""
    family = GaugeMetricFamily(f"irsd_{name}", meaning, labels=[label])
    for label_value, value in values.items():
        if value is not None:
            family.add_metric([label_value], value)
    return family


def _counters(name: str, meaning: str, label: str, values: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"irsd_{name}", meaning, labels=[label])
    for label_value, value in values.items():
        family.add_metric([label_value], value)
    return family
