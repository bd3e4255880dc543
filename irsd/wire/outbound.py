"""What the daemon publishes, with no I/O."""

from collections.abc import Sequence

from irsd.model.cell import Device
from irsd.model.latency import Allocation
from irsd.model.values import Ints
from irsd.wire.header import Json

DECISION = "decision"
REJECT = "reject"
PROBE = "probe"
SUPERSEDED = "superseded"
MEASURED = "measured"
TASK = "task"
TASKS = "tasks"  # many reports in one command
WITHDRAWN = "withdrawn"
WAITING = "waiting"  # the reply to a demand while a round or a sweep has the surface
# A client subscribes to this prefix and a token of its own, and asks whether that has arrived.
# It sorts after every topic, because libzmq sends early subscriptions in sorted order.
MARK = "~mark/"
OPERATOR_HOLDS = "the operator put the surface on hold"  # which a client must not overrule
MAX_REPEATS = 10_000


def decision_body(
    seq: int,
    states: Ints | None,
    allocation: Allocation,
    devices: Sequence[Device],
    no_irs: Allocation,
    with_detector: bool = True,
) -> Json:
    """Return the part of a decision that follows from its pattern."""
    columns = {
        "id": [device.id for device in devices],
        "task_bits": [device.task_bits for device in devices],
        "offload_bits": allocation.offload_bits.tolist(),
        "edge_hz": allocation.edge_hz.tolist(),
        "rate_bps": allocation.rate_bps.tolist(),
        "latency_s": allocation.device_latency_s.tolist(),
        "no_irs_offload_bits": no_irs.offload_bits.tolist(),
        "no_irs_latency_s": no_irs.device_latency_s.tolist(),
        "power_dbm": allocation.power_dbm.tolist(),
        "no_irs_power_dbm": no_irs.power_dbm.tolist(),
    }
    detector = allocation.detector
    body = {
        "seq": seq,
        "states": None if states is None else states.tolist(),
        "latency_s": allocation.latency_s,
        "no_irs_latency_s": no_irs.latency_s,
        "devices": [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ],
    }
    if with_detector:
        body["detector"] = {"re": detector.real.tolist(), "im": detector.imag.tolist()}
    return body


def solver_body(name: str, iterations: int = 0, stop_reason: str = "converged") -> Json:
    return {
        "name": name,
        "iterations": iterations,
        "converged": stop_reason == "converged",
        "stop_reason": stop_reason,
    }
