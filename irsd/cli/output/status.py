"""A daemon's status, as plain text."""

from irsd.cli.output.reports import dbm, duration, fit_quality, latencies, powers
from irsd.cli.output.tasks import FRESH_S, of_device
from irsd.model.values import printable
from irsd.wire.header import Json

MAX_DEVICES = 12


def last_round(last: Json) -> str:
    parts = [
        f"round {last['round']}: {last['outcome']}, after {last['probes']} probes",
        last["reason"],
        (seen := last["measured_dbm"])
        and f"measured {dbm(seen['after'])}"
        + (f", from {dbm(seen['before'])}" if "before" in seen else ""),
        (worse := (seen or {}).get("rejected")) and f"the new pattern measured {dbm(worse)}",
        last["fit"] and fit_quality(last["fit"]),
    ]
    return "; ".join(filter(None, parts))


def round_progress(state: Json) -> str:
    left_s = state["seconds_left"]
    text = "round {round}: {state}, {probes} of {expected_readings} probes".format(**state)
    return text + (f", up to {duration(max(left_s, 1))} left" if left_s else "")


def meter(own: Json) -> str:
    stale, floor_dbm = own["settle_readings"], own["floor_dbm"]
    parts = [
        f"noise {own['noise_db']:.1f} dB",
        f"settles in {stale} reading{'s' * (stale > 1)}, {duration(own['settle_s'])}"
        if stale
        else "no lag was found",
        floor_dbm is not None and f"floor {floor_dbm:.1f} dBm",
    ]
    return "; ".join(part for part in parts if part)


def sounding(state: Json) -> str:
    if state["state"] in ("probing", "fitting", "comparing"):
        return round_progress(state)
    if (tracker := state["tracking"]) and state["last"]:
        return "tracker: {state}; {probes} probes, lost {losses}×".format(**tracker)
    text = last_round(state["last"]) if state["last"] else state["state"]
    return text + ("" if state["drift_db"] is None else f"; drift {state['drift_db']:.1f} dB")


def panel_state(panel: Json) -> str:
    if not panel["up"]:
        return f"DOWN: {panel['error'] or 'connecting'}"
    return ("up, on trust: it acknowledges nothing; " if panel["on_trust"] else "up, ") + ", ".join(
        f"{panel[key]} {key}" for key in ("pushes", "retries", "resets", "repairs", "outages")
    )


def unconfirmed(panels: list[Json]) -> str:
    causes = [
        f"{panel['name']} " + ("has not confirmed it" if panel["up"] else "is down")
        for panel in panels
        if not panel["confirmed"]
    ]
    return printable(f"The pattern is held, but {', '.join(causes)}. The daemon keeps trying.")


def solver(state: Json) -> str:
    serving, wanted = state["solver"], state["configured_solver"]
    return str(serving) if serving == wanted else f"{serving} while {wanted} compiles"


def figures(state: Json) -> list[tuple[str, str]]:
    """Return what is known of the link now, by label. A decision of the past gives no figure."""
    last, seen, rows = state["decision"], state["measured"], []
    if state["decision_is_current"]:
        doubt = "" if last["confirmed"] else ", unconfirmed"
        times = latencies(last["latency_s"], last["no_irs_latency_s"])
        if any(device["task_bits"] for device in last["devices"]):
            rows.append(("latency", f"predicted {times}{doubt}"))
        rows.append(("power", powers(last) + _age(state["decision_age_s"])))
    elif last:
        why = f", and {state['withdrawn']}" if state.get("withdrawn") else ""
        rows.append(
            ("decision", f"none holds now; the last was {state['decision_age_s']:.1f} s ago{why}")
        )
    if seen and not (state["decision_is_current"] and seen["age_s"] >= state["decision_age_s"]):
        rows.append(("reading", f"{dbm(seen['power_dbm'])} measured{_age(seen['age_s'])}"))
    tasks = sorted(state.get("tasks", {}).items(), key=lambda own: own[1]["age_s"])[:MAX_DEVICES]
    return rows + [("tasks", of_device(*own)) for own in sorted(tasks)]


def _age(seconds: float) -> str:
    return f", {seconds:.0f} s ago" * (seconds >= FRESH_S)


def summary(state: Json) -> str:
    age_s = state["last_estimate_age_s"]
    counts = ", ".join(f"{count} {outcome}" for outcome, count in state["estimates"].items())
    rows = [
        ("daemon", f"{state['mode']}, solver {solver(state)}, up {state['uptime_s']:.0f} s"),
        ("estimates", counts + ("" if age_s is None else f"; the last {age_s:.1f} s ago")),
        *((panel["name"], panel_state(panel)) for panel in state["panels"]),
    ]
    radio = [own["reason"] for own in state.get("faults", ()) if own["part"] == "the radio"]
    rows += [("radio", reason) for reason in radio if state["sounding"]]
    if state["idle"]:
        rows.insert(1, ("", f"no {'readings' if state['sounding'] else 'estimates'} are coming"))
    if dropped := sum(state["dropped_peers"].values()):
        rows.append(("peers", f"{dropped} dropped; the log says why"))
    if own := state.get("stored"):
        rows.append(
            ("pattern", f"stored number {own['number']}" + f": {own['name']}" * bool(own["name"]))
        )
    if (demand := state.get("demand")) is not None:
        rows.append(("demand", ", ".join(own["id"] for own in demand) or "nobody has work"))
    if missing := state.get("missing"):
        rows.append(("missing", f"{', '.join(missing)}: the radio hears only the others"))
    rows += figures(state) + [("warning", text) for text in state.get("warnings", ())]
    if recording := state["recording"]:
        stopped = "" if recording["active"] else f", STOPPED: {recording['reason']}"
        rows.append(("recording", recording["path"] + stopped))
    if state["sounding"]:
        rows.append(("sounding", sounding(state["sounding"])))
        rows += [("meter", meter(own)) for own in [state["sounding"]["meter"]] if own]
    return "\n".join(printable(f"{label:<10} {text}") for label, text in rows)
