"""A daemon's status, as plain text."""

from typing import NamedTuple

from irsd.cli.output.reports import dbm, duration, fit_quality, latencies, plural, powers
from irsd.cli.output.tasks import FRESH_S, of_device
from irsd.model.values import printable
from irsd.wire.messages import (
    EDGE_SERVER,
    DecisionSummary,
    MeterReport,
    PanelStatus,
    RoundReport,
    SoundingStatus,
    Status,
)

# The most devices that are listed.
AT_WORK_S = 60.0  # a device counts as at work for so long after a task
MAX_DEVICES = 12


class Row(NamedTuple):
    """One line of `irsd status`."""

    label: str
    text: str


def summary(status: Status) -> str:
    """Return all that `irsd status` prints."""
    rows = _daemon_rows(status) + _serving_rows(status) + figures(status)
    rows += [Row("warning", text) for text in status["warnings"]]

    recording = status["recording"]
    if recording:
        stopped = "" if recording["active"] else f", STOPPED: {recording['reason']}"
        rows.append(Row("recording", recording["path"] + stopped))
    if status["sounding"]:
        rows.append(Row("sounding", sounding(status["sounding"])))
        if status["sounding"]["meter"]:
            rows.append(Row("meter", _meter(status["sounding"]["meter"])))
    return "\n".join(printable(f"{row.label:<10} {row.text}") for row in rows)


def _daemon_rows(status: Status) -> list[Row]:
    """Return the rows on the daemon itself, its boards and its peers."""
    uptime = f"up {status['uptime_s']:.0f} s"
    rows = [Row("daemon", f"{status['mode']}, solver {solver(status)}, {uptime}")]
    if status["idle"]:
        awaited = "readings" if status["sounding"] else "estimates"
        rows.append(Row("", f"no {awaited} are coming"))

    estimates = estimate_counts(status)
    if status["last_estimate_age_s"] is not None:
        estimates += f"; the last {status['last_estimate_age_s']:.1f} s ago"
    rows.append(Row("estimates", estimates))
    rows += [Row(panel["name"], _panel(panel)) for panel in status["panels"]]

    for fault in status["faults"]:
        if fault["part"] == "the radio" and status["sounding"]:
            rows.append(Row("radio", fault["reason"]))
    if edge := edge_server(status):
        rows.append(Row("edge", edge))
    dropped_peers = sum(status["dropped_peers"].values())
    if dropped_peers:
        rows.append(Row("peers", f"{dropped_peers} dropped; the log says why"))
    return rows


def _serving_rows(status: Status) -> list[Row]:
    """Return the rows on which stored pattern is on, and whom the surface serves."""
    rows = []
    stored = status["stored"]
    if stored:
        name = f": {stored['name']}" if stored["name"] else ""
        rows.append(Row("pattern", f"stored number {stored['number']}{name}"))
    if status["demand"] is not None:
        ids = ", ".join(device["id"] for device in status["demand"])
        rows.append(Row("demand", ids or "nobody has work"))
    if status["missing"]:
        ids = ", ".join(status["missing"])
        rows.append(Row("missing", f"{ids}: the radio hears only the others"))
    return rows


def current_decision(status: Status) -> DecisionSummary | None:
    """Return the last decision, if it still describes the surface."""
    return status["decision"] if status["decision_is_current"] else None


def figures(status: Status) -> list[Row]:
    """Return the rows on what the link gives now: first what was measured, and then predictions.

    A decision of the past gives no figure.
    """
    tasks = status["tasks"]
    most_recent = sorted(tasks, key=lambda device: tasks[device]["age_s"])[:MAX_DEVICES]
    rows = [Row("tasks", of_device(device, tasks[device])) for device in sorted(most_recent)]

    decision = current_decision(status)
    decision_age_s = status["decision_age_s"] or 0.0
    reading = status["measured"]
    if reading and (decision is None or reading["age_s"] < decision_age_s):
        rows.append(Row("reading", f"{dbm(reading['power_dbm'])} measured{_age(reading['age_s'])}"))

    if decision is not None:
        power = powers(decision["devices"], decision["power_is_measured"])
        rows.append(Row("power", power + _age(decision_age_s)))
        # The model's latency is of the config's task, which would mislead beside real ones.
        is_at_work = any(each["rate_hz"] or each["age_s"] < AT_WORK_S for each in tasks.values())
        if not is_at_work and any(device["task_bits"] for device in decision["devices"]):
            text = f"predicted {latencies(decision['latency_s'], decision['no_irs_latency_s'])}"
            rows.append(Row("latency", text if decision["confirmed"] else f"{text}, unconfirmed"))
    elif status["decision"] is not None:
        text = f"none holds now; the last was {decision_age_s:.1f} s ago"
        if status["withdrawn"]:
            text += f", and {status['withdrawn']}"
        rows.append(Row("decision", text))
    return rows


def edge_server(status: Status) -> str | None:
    """Describe the edge server, if the daemon has ever had one."""
    server = status["edge"]
    if server is not None:
        workers = f"{server['workers']} {plural(server['workers'], 'worker')}"
        return f"up, policy {server['policy']}, {workers}"
    reasons = [fault["reason"] for fault in status["faults"] if fault["part"] == EDGE_SERVER]
    return f"DOWN: {reasons[0]}" if reasons else None


def _age(seconds: float) -> str:
    return f", {seconds:.0f} s ago" if seconds >= FRESH_S else ""


def solver(status: Status) -> str:
    """Name the solver that serves, and the configured one if that is still compiling."""
    if status["solver"] == status["configured_solver"]:
        return status["solver"]
    return f"{status['solver']} while {status['configured_solver']} compiles"


def estimate_counts(status: Status) -> str:
    """Say how many estimates have had each outcome."""
    return ", ".join(f"{count} {outcome}" for outcome, count in status["estimates"].items())


def _panel(panel: PanelStatus) -> str:
    if not panel["up"]:
        return f"DOWN: {panel['error'] or 'connecting'}"
    counts = (
        f"{panel['pushes']} pushes, {panel['retries']} retries, {panel['resets']} resets, "
        f"{panel['repairs']} repairs, {panel['outages']} outages"
    )
    if panel["on_trust"]:
        return f"up, on trust: it acknowledges nothing; {counts}"
    return f"up, {counts}"


def unconfirmed(panels: list[PanelStatus]) -> str:
    """Say which panels have not confirmed the pattern that was just set."""
    causes = []
    for panel in panels:
        if not panel["confirmed"]:
            cause = "has not confirmed it" if panel["up"] else "is down"
            causes.append(f"{panel['name']} {cause}")
    return printable(f"The pattern is held, but {', '.join(causes)}. The daemon keeps trying.")


def sounding(state: SoundingStatus) -> str:
    """Describe the round that is under way, or else the tracker, or else the last round."""
    if state["state"] in ("probing", "fitting", "comparing"):
        return round_progress(state)
    tracker = state["tracking"]
    if tracker and state["last"]:
        return f"tracker: {tracker['state']}; {tracker['probes']} probes, lost {tracker['losses']}×"
    text = last_round(state["last"]) if state["last"] else state["state"]
    if state["drift_db"] is not None:
        text += f"; drift {state['drift_db']:.1f} dB"
    return text


def round_progress(state: SoundingStatus) -> str:
    """Say how far the round that is under way has come."""
    if state["is_learning_meter"]:
        return (
            f"round {state['round']}: learning a meter that is late, averages or shows little, "
            f"{state['probes']} probes so far"
        )
    probes = f"{state['probes']} of {state['expected_readings']} probes"
    text = f"round {state['round']}: {state['state']}, {probes}"
    if state["seconds_left"]:
        text += f", up to {duration(max(state['seconds_left'], 1))} left"
    return text


def last_round(report: RoundReport) -> str:
    """Say how a round ended, what it measured, and how good its fit was."""
    outcome = "answered by the tracker" if report["by_tracker"] else report["outcome"]
    parts = [f"round {report['round']}: {outcome}, after {report['probes']} probes"]
    if report["meter_readings"]:
        parts.append(f"the meter needed {report['meter_readings']} of them, beyond `readings`")
    if report["reason"]:
        parts.append(report["reason"])
    measured = report["measured_dbm"]
    if measured:
        before = f", from {dbm(measured['before'])}" if "before" in measured else ""
        parts.append(f"measured {dbm(measured['after'])}{before}")
        if measured.get("rejected"):
            parts.append(f"the new pattern measured {dbm(measured['rejected'])}")
    if report["fit"]:
        parts.append(fit_quality(report["fit"]))
    return "; ".join(parts)


def _meter(meter: MeterReport) -> str:
    parts = [f"noise {meter['noise_db']:.1f} dB"]
    stale = meter["settle_readings"]
    if stale:
        assert meter["settle_s"] is not None  # the two are found together
        readings = f"{stale} {plural(stale, 'reading')}"
        parts.append(f"settles in {readings}, {duration(meter['settle_s'])}")
    else:
        parts.append("no lag was found")
    if meter["floor_dbm"] is not None:
        parts.append(f"floor {meter['floor_dbm']:.1f} dBm")
    return "; ".join(parts)
