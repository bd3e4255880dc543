"""Makes the messages that the daemon sends. `messages.py` has their types. No I/O."""

from collections.abc import Mapping, Sequence
from typing import Final

import numpy as np
from pydantic_core import to_json

from irsd.model.cell import Device
from irsd.model.latency import Allocation
from irsd.model.values import Bools, Ints
from irsd.wire.header import VERSION
from irsd.wire.inbound import Estimate
from irsd.wire.messages import ComplexArray, DeviceDecision, PatternFigures, SolverReport

# The types of messages, which are also the topics that they are published under.
DECISION: Final = "decision"
REJECT: Final = "reject"
PROBE: Final = "probe"
SUPERSEDED: Final = "superseded"
MEASURED: Final = "measured"
TASK: Final = "task"
WITHDRAWN: Final = "withdrawn"
# These two are only replies.
TASKS: Final = "tasks"  # to many reports in one command
WAITING: Final = "waiting"  # to a demand, while a round or a sweep has the surface

# A client subscribes to this prefix and a token of its own, and asks whether that has arrived.
# It sorts after every topic, because libzmq sends early subscriptions in sorted order.
MARK = "~mark/"
OPERATOR_HOLDS = "the operator put the surface on hold"
MAX_REPEATS = 10_000  # readings of one measurement


def encode_message(message: Mapping[str, object]) -> bytes:
    """Return the frame for a message that has its `type`."""
    return to_json({"v": VERSION, **message})


def pattern_figures(
    estimate: Estimate,
    states: Ints,
    allocation: Allocation,
    no_irs: Allocation,
    direct_is_known: Bools,
    power_is_measured: bool,
) -> PatternFigures:
    """Return the part of a decision that follows from its pattern.

    A device's `no_irs` figures are given only if its direct path [K] is known.
    """
    devices = device_decisions(estimate.devices, allocation, no_irs)
    no_irs_latency_s: float | None = no_irs.latency_s
    for place in np.flatnonzero(~direct_is_known):
        device = devices[place]
        device["no_irs_offload_bits"] = None
        device["no_irs_latency_s"] = None
        device["no_irs_power_dbm"] = None
        if device["task_bits"]:
            no_irs_latency_s = None
    figures: PatternFigures = {
        "seq": estimate.seq,
        "states": states.tolist(),
        "latency_s": allocation.latency_s,
        "no_irs_latency_s": no_irs_latency_s,
        "devices": devices,
        "power_is_measured": power_is_measured,
    }
    if estimate.wants_detector:
        figures["detector"] = detector_of(allocation)
    return figures


def solver_report(name: str, iterations: int = 0, stop_reason: str = "converged") -> SolverReport:
    return {
        "name": name,
        "iterations": iterations,
        "converged": stop_reason == "converged",
        "stop_reason": stop_reason,
    }


def detector_of(allocation: Allocation) -> ComplexArray:
    return {"re": allocation.detector.real.tolist(), "im": allocation.detector.imag.tolist()}


def device_decisions(
    devices: Sequence[Device], allocation: Allocation, no_irs: Allocation
) -> list[DeviceDecision]:
    """Return what a pattern gives each device, beside what it would get with no surface."""
    offload_bits = allocation.offload_bits.tolist()
    edge_hz = allocation.edge_hz.tolist()
    rate_bps = allocation.rate_bps.tolist()
    latency_s = allocation.device_latency_s.tolist()
    power_dbm = allocation.power_dbm.tolist()
    no_irs_offload_bits = no_irs.offload_bits.tolist()
    no_irs_latency_s = no_irs.device_latency_s.tolist()
    no_irs_power_dbm = no_irs.power_dbm.tolist()
    return [
        {
            "id": device.id or "",
            "task_bits": device.task_bits,
            "offload_bits": offload_bits[place],
            "edge_hz": edge_hz[place],
            "rate_bps": rate_bps[place],
            "latency_s": latency_s[place],
            "no_irs_offload_bits": no_irs_offload_bits[place],
            "no_irs_latency_s": no_irs_latency_s[place],
            "power_dbm": power_dbm[place],
            "no_irs_power_dbm": no_irs_power_dbm[place],
        }
        for place, device in enumerate(devices)
    ]
