"""Puts together what `irsd status` and systemd are told. It reads each fact from its owner.

Nothing here changes the daemon, or publishes anything.
"""

import functools
import time
from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np

from irsd.model.cell import Cell
from irsd.model.codebook import AS_FOUND
from irsd.surface.surface import Snapshot
from irsd.wire.messages import EDGE_SERVER, LinkStatus, PanelStatus, Status

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon


def status_of(daemon: "Daemon") -> Status:
    """Return the reply to the command `status`."""
    now = time.monotonic()
    config = daemon.config
    steering = daemon.steering
    validity = daemon.validity
    sounder = daemon.sounder
    snapshot = daemon.surface.snapshot()
    spoke_at = daemon.watchdog.spoke_at
    channel_state = steering.channel_state
    has_decision = validity.last is not None
    why_invalid = validity.why_invalid(snapshot) if has_decision else None
    roll = {} if sounder is None else sounder.roll.is_missing
    return {
        "type": "status",
        "version": _irsd_version(),
        "mode": daemon.intent.mode,
        "held": daemon.intent.held,
        "holds": daemon.control.holds,
        "faults": [{"part": part, "reason": reason} for part, reason in faults(daemon).items()],
        "idle": daemon.intent.silent,
        "uptime_s": now - daemon.started_at,
        "estimates": daemon.metrics.estimates,
        "dropped_peers": daemon.metrics.dropped_peers,
        "last_estimate_age_s": None if spoke_at is None else now - spoke_at,
        "confirmed": snapshot.confirmed,
        "states": snapshot.states.tolist(),
        "serving": _serving_unless_on(daemon, snapshot),
        "panels": _panels(daemon, snapshot),
        "stored": steering.stored_label(snapshot),
        "stored_patterns": None if config.stored is None else len(config.stored),
        "geometry_id": config.geometry_id,
        "decision": validity.last,
        "decision_is_current": has_decision and why_invalid is None,
        "decision_age_s": now - validity.decided_at if has_decision else None,
        "withdrawn": why_invalid,
        "measured": validity.measured(snapshot),
        "solver": steering.solver_name,
        "configured_solver": config.solver.wanted,
        "objective": config.solver.objective,
        "link": _link(config.defaults.cell),
        "warnings": config.warnings_about_link(len(roll)),
        "recording": None if daemon.recorder is None else daemon.recorder.status(),
        "sounding": None if sounder is None else sounder.status(),
        "devices": None if channel_state is None else channel_state.device_ids(config.defaults),
        "weights": {device.id or "": device.weight for device in config.defaults.devices},
        "missing": [device_id for device_id, is_missing in roll.items() if is_missing],
        "demand": steering.demand.report(),
        "tasks": daemon.tasks.report(),
        "edge": daemon.offloading.server,
        "imposed_share": daemon.offloading.share,
    }


def faults(daemon: "Daemon") -> dict[str, str]:
    """Return what is wrong, by the part that has failed."""
    found = {
        panel.name: f"it is down: {panel.error or 'connecting'}"
        for panel in daemon.surface.panels
        if not panel.held().up
    }
    radio_fault = None if daemon.sounder is None else daemon.sounder.radio_fault
    if radio_fault is not None:
        found["the radio"] = radio_fault
    elif daemon.intent.silent:
        found["the radio"] = "it is silent"
    if daemon.offloading.is_server_up is False:
        found[EDGE_SERVER] = "it has stopped, or cannot reach the daemon"
    return found


def status_line(daemon: "Daemon") -> str:
    """Return the line that `systemctl status` shows."""
    are_up = daemon.surface.snapshot().up
    line = f"{daemon.intent.mode}, {sum(are_up)} of {len(are_up)} panels up"
    if daemon.offloading.is_server_up is False:
        line += ", the edge server has stopped"
    medians_s = [tasks["median_s"] for tasks in daemon.tasks.report().values() if tasks["rate_hz"]]
    decision = daemon.validity.current
    if medians_s:
        line += f", measured {max(medians_s) * 1e3:.0f} ms for the slowest device"
    elif decision is not None:
        line += f", predicted {decision['latency_s'] * 1e3:.1f} ms"
        if decision["no_irs_latency_s"] is not None:
            line += f" ({decision['no_irs_latency_s'] * 1e3:.1f} ms with no IRS)"
    return line


@functools.cache
def _irsd_version() -> str:
    return version("irsd")


def _serving_unless_on(daemon: "Daemon", snapshot: Snapshot) -> list[int] | None:
    """Return the pattern that is wanted, if another one is on: a probe, or a lost board's last."""
    wanted = daemon.intent.serving
    serving = daemon.surface.wiring.possible(np.where(wanted == AS_FOUND, snapshot.states, wanted))
    if np.array_equal(serving, snapshot.states):
        return None
    states: list[int] = serving.tolist()
    return states


def _panels(daemon: "Daemon", snapshot: Snapshot) -> list[PanelStatus]:
    statuses: list[PanelStatus] = []
    for panel, held in zip(daemon.surface.panels, snapshot.panels, strict=True):
        config = panel.config
        events = panel.link.events
        statuses.append(
            {
                "name": panel.name,
                "driver": config.driver,
                "port": config.port,
                "rows": config.shape.rows,
                "cols": config.shape.cols,
                "bits": config.shape.bits,
                "pitch_m": config.placement.pitch_m,
                "centre_m": config.placement.centre_m,
                "dead": config.dead,
                "emulated": config.is_emulated,
                "up": held.up,
                "confirmed": held.confirmed,
                "stores_beams": panel.link.board.stores_beams,
                "on_trust": panel.link.board.on_trust,
                "error": panel.error,
                "outages": panel.outages,
                "pushes": events["pushes"],
                "retries": events["retries"],
                "resets": events["resets"],
                "repairs": events["repairs"],
            }
        )
    return statuses


def _link(cell: Cell) -> LinkStatus:
    return {
        "bandwidth_hz": cell.bandwidth_hz,
        "tx_power_dbm": cell.tx_power_dbm,
        "noise_dbm": cell.noise_dbm,
        "edge_hz": cell.edge_hz,
        "access": cell.access,
        "efficiency": cell.efficiency,
        "max_bits_per_hz": cell.max_bits_per_hz,
        "round_trip_s": cell.round_trip_s,
    }
