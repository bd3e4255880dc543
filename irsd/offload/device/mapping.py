"""Runs one call of `Offloader.map` on the caller's thread, and reports it as one task."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from irsd.offload.device.batch import Batch, predict_s
from irsd.offload.device.checks import Checks
from irsd.offload.device.engine import Call, Engine
from irsd.offload.device.planner import Planner
from irsd.offload.device.result import Outcome, Watts
from irsd.offload.device.speeds import Outlook
from irsd.system import clock
from irsd.wire.messages import TaskReport


def run_batch(
    engine: Engine,
    batch: Batch,
    checks: Checks,
    function: Callable[[Any], Any] | None,
    device: str,
    watts: Watts | None,
) -> tuple[list[Any], Outcome]:
    """Return the batch's results and how it went, or raise what the user's function has raised."""
    call = Call(batch, checks, function)
    planner = engine.planner
    try:
        with engine.lock:
            batch.plan_check(checks.item_to_check(batch.count))
            earlier_air_s = planner.air_s
            engine.begin(call)
            predicted_s = None
            if batch.share is None:
                idle = _idle_outlook(planner, batch.began)
                predicted_s = predict_s(batch.speeds, idle, batch.count, batch.size)

        while True:
            engine.compute(call)
            with engine.lock:
                if batch.error is not None:
                    raise batch.error
                if not batch.is_over:
                    continue  # a check has just failed, so the server's items are done again
                now = clock()
                air_s = planner.air_s - earlier_air_s
                report = _report(batch, device, predicted_s, watts, air_s, now)
                trouble = _trouble(planner, batch, now)
                planner.reports.add(report, now)
                engine.warn(trouble, now)
                _learn_delay(batch, _idle_outlook(planner, now))
                planner.end(batch)
                break
    finally:
        engine.end(call)

    local_s = batch.speeds.device_s(batch.count, batch.size)
    outcome = Outcome(report, batch.count, len(batch.offloaded), local_s, trouble)
    return batch.results, outcome


def _report(
    batch: Batch,
    device: str,
    predicted_s: float | None,
    watts: Watts | None,
    air_s: float,
    now: float,
) -> TaskReport:
    latency_s = now - batch.began
    return TaskReport(
        device,
        latency_s,
        predicted_s=predicted_s,
        task_bits=8 * batch.content_size,
        offload_bits=8 * batch.offloaded_content_size,
        steered=any(item.was_steered for item in batch.offloaded.values()),
        energy_j=None if watts is None else watts.energy_j(latency_s, batch.device_s, air_s),
    )


def _trouble(planner: Planner, batch: Batch, now: float) -> str | None:
    if batch.share == 0:
        return None  # it wanted neither the server nor the surface
    return planner.obstacle(now) or planner.job_trouble or planner.steering_trouble


def _idle_outlook(planner: Planner, now: float) -> Outlook:
    """Return the outlook on a link that is free, and as quick as it usually is."""
    rate = planner.sender.flow.burst_rates.usual or planner.sender.flow.rate
    outlook = planner.outlook(now)
    return replace(outlook, rate=rate, link_busy_s=0.0, outstanding=0, outstanding_size=0)


def _learn_delay(batch: Batch, idle: Outlook) -> None:
    if batch.offloaded and batch.share is None and idle.is_known:
        took_s = batch.last_edge_result_at - batch.began
        size = sum(len(item.payload) for item in batch.offloaded.values())
        batch.speeds.delays_s.add(took_s - idle.finish_s(len(batch.offloaded), size))
