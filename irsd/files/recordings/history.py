"""Turns a recording into rows over time, and exports those as CSV, .mat or .npz."""

import csv
import io
import itertools
import json
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.saving import as_cell, replacing, save_arrays, stack
from irsd.files.recordings.recording import read_records
from irsd.model.cell import Cell
from irsd.model.latency import received_dbm
from irsd.model.values import printable, quoted
from irsd.wire.arrays import decode_specs, view_arrays
from irsd.wire.header import Json
from irsd.wire.messages import OPTIONAL_TASK_KEYS, DecisionMessage, TaskMessage, TaskReport
from irsd_drivers import packing

FORMAT_VERSION = 1  # of an export in .mat or .npz
ALIVE_EVERY_S = 2.0  # between the signs of life that a daemon records
DEAD_S = 6.0  # with no record for this long, the daemon counts as dead


def read_history(path: Path) -> Iterator[tuple[str, Json]]:
    """Yield each "decision", "reading", "task", "event" and "mode" as a row.

    What a device has is a list. Where the daemon was dead, the mode is "stopped".
    """
    mode: str | None = None
    recorded_at = math.nan
    has_signs_of_life = False  # recordings before version 3 have none
    for frames in read_records(path):
        message = json.loads(frames[0])
        kind = message["type"]
        previous_at = recorded_at
        recorded_at = message.get("recorded_at", previous_at)  # a decision has its estimate's

        # With no signs of life, only a tracker's silence shows a death, and a new mode the restart.
        silence_means_death = has_signs_of_life or (mode == "tracking" and kind == "mode")
        was_dead = silence_means_death and recorded_at > previous_at + DEAD_S
        if mode not in (None, "stopped") and (was_dead or message.get("event") == "start"):
            mode = "stopped"
            cause = f"nothing was recorded for {recorded_at - previous_at:.1f} s"
            yield "event", {"time_s": previous_at, "event": "gap", "cause": cause}
            yield "mode", _mode({"mode": mode}, previous_at)
        if kind in ("alive", "event"):
            has_signs_of_life = True

        if kind == "mode" or (kind == "alive" and mode in (None, "stopped")):
            mode = message["mode"]
            yield "mode", _mode(message, recorded_at)
        elif kind == "event":
            row = {"time_s": recorded_at, "event": message["event"], "cause": message["cause"]}
            yield kind, row
        elif kind == "decision":
            yield kind, _decision(message, recorded_at)
        elif kind == "reading":
            yield kind, _reading(message, frames[1:], mode)
        elif kind == "task":
            yield kind, _task(message)


def clock_span(path: Path, first: str | None, last: str | None) -> tuple[float, float]:
    """Return the Unix times of `--from` and `--to`. A bare time is on the recording's first day."""
    times = (row["time_s"] for _, row in read_history(path))
    first_time_s = next(filter(math.isfinite, times), 0)
    day = datetime.fromtimestamp(first_time_s).astimezone().date()

    def moment(flag: str, text: str) -> float:
        whole = f"{day} {text}" if re.match(r"\d\d?:", text) else text
        whole = re.sub(r" (\d:)", r" 0\1", whole)  # ISO 8601 has two digits for the hour
        try:
            return datetime.fromisoformat(whole).timestamp()
        except (ValueError, OverflowError):
            raise BadInput(
                f"{flag} {quoted(text)} is no time, such as 14:05, 14:05:30 or 2026-03-01T14:05"
            ) from None

    start_s = moment("--from", first) if first else -math.inf
    end_s = moment("--to", last) if last else math.inf
    if start_s >= end_s:
        raise BadInput("--to must be after --from. Past midnight, give it with its date")
    return start_s, end_s


def clock(time_s: float) -> str:
    """Return a Unix time as a date and a time in the local time zone."""
    return f"{datetime.fromtimestamp(time_s).astimezone():%Y-%m-%d %H:%M:%S}"


def _mode(message: Json, recorded_at: float) -> Json:
    is_current = message.get("decision_is_current", message["mode"] in ("steering", "tracking"))
    row = {"time_s": recorded_at, "mode": message["mode"], "decision_is_current": is_current}
    return row | {"tracker": message.get("tracker")}


def _decision(message: DecisionMessage, recorded_at: float) -> Json:
    """Return a decision's row. What is null, or is lacking in an older recording, is NaN."""
    devices = message["devices"]

    def of_each_device(key: str) -> list[object]:
        return [_or_nan(device.get(key)) for device in devices]

    return {
        "time_s": recorded_at,
        "seq": message["seq"],
        "mode": _mode_of(message),
        "confirmed": int(message["confirmed"]),
        "latency_s": message["latency_s"],
        "no_irs_latency_s": _or_nan(message["no_irs_latency_s"]),
        "device": [device["id"] for device in devices],
        "measured_dbm": _measured_dbm(message) or [math.nan] * len(devices),
        "power_dbm": of_each_device("power_dbm"),
        "no_irs_power_dbm": of_each_device("no_irs_power_dbm"),
        "device_latency_s": of_each_device("latency_s"),
        "device_no_irs_latency_s": of_each_device("no_irs_latency_s"),
        "rate_bps": of_each_device("rate_bps"),
        "offload_bits": of_each_device("offload_bits"),
        "edge_hz": of_each_device("edge_hz"),
        "states": np.array(message["states"], np.uint8),
    }


def _or_nan(value: object) -> object:
    return math.nan if value is None else value


def _mode_of(decision: DecisionMessage) -> str:
    if decision.get("held"):  # older recordings lack the key
        return "held"
    if "tracking" in decision:
        return "tracking"
    if "round" in decision:
        return "sounding"
    return "steering"


def _measured_dbm(decision: DecisionMessage) -> list[float] | None:
    """Return what a round or the tracker read under the decision's pattern."""
    if "measured_dbm" in decision and decision["measured_dbm"].get("after"):
        return decision["measured_dbm"]["after"]
    tracking = decision.get("tracking")
    return tracking.get("measured_dbm") if tracking else None


def _task(message: TaskMessage) -> Json:
    """Return a task's row, at the time of its end. What is unknown is NaN, or an empty `where`."""
    report = TaskReport.from_json(message)
    row: Json = {
        "time_s": message["time"],
        "device": [report.device],
        "latency_s": report.counted_s,
    }
    for key in (*OPTIONAL_TASK_KEYS, "on_time"):
        value = getattr(report, key)
        if key == "where":
            row[key] = [value or ""]
        elif value is None:
            row[key] = math.nan
        else:
            row[key] = int(value) if isinstance(value, bool) else value
    return row


def _reading(message: Json, frames: list[bytes], mode: str | None) -> Json:
    """Return a reading's row. If it has a channel `H`, its powers are computed from that."""
    devices = message["devices"]
    row = {
        "time_s": message["recorded_at"],
        "probe": message.get("probe", math.nan),
        "mode": mode or "",
        "device": [device["id"] for device in devices],
        "power_dbm": message.get("power_dbm"),
        "states": np.frombuffer(packing.from_digits(message["states"]), np.uint8),
    }
    if frames:
        specs = decode_specs(message["arrays"], message.get("subcarriers"))
        row["H"] = view_arrays(specs, frames)["H"]
        sent_dbm = [
            message["tx_power_dbm"] if device["tx_power_dbm"] is None else device["tx_power_dbm"]
            for device in devices
        ]
        gain_db = received_dbm(row["H"], Cell(tx_power_dbm=0))
        row["power_dbm"] = (gain_db + sent_dbm).tolist()
    return row


def export(path: Path, kind: str, out: Path, span_s: tuple[float, float] | None = None) -> int:
    """Write the rows of that kind, and return how many there were. The span is in Unix times."""
    rows = (row for row_kind, row in read_history(path) if row_kind == kind)
    if span_s is not None:
        start_s, end_s = span_s
        rows = (row for row in rows if start_s <= row["time_s"] <= end_s)
    first = next(rows, None)
    if first is None:
        raise _nothing_to_export(path, kind, has_span=span_s is not None)
    if out.suffix.lower() == ".csv":
        return _write_csv(out, itertools.chain([first], rows))
    return _write_arrays(out, [first, *rows])


def _nothing_to_export(path: Path, kind: str, has_span: bool) -> BadInput:
    if has_span:
        times = [row["time_s"] for _, row in read_history(path)]
        if times:
            whole = f"{clock(min(times))} to {clock(max(times))}"
            return BadInput(f"{path} holds no {kind}s in that span. It runs from {whole}")
    hints = {"decision": " Try --readings", "reading": " A recording of version 1 has none"}
    return BadInput(f"{path} holds no {kind}s.{hints.get(kind, '')}")


def _write_arrays(out: Path, rows: list[Json]) -> int:
    """Write an array for each key of the first row, with time on its last axis."""
    arrays: dict[str, Any] = {"irsd_export_format": FORMAT_VERSION}
    for key in rows[0]:
        values = [row.get(key, math.nan) for row in rows]
        has_text_for_each_device = isinstance(values[0], list) and isinstance(values[0][0], str)
        arrays[key] = _stack_texts(values) if has_text_for_each_device else stack(values)
    save_arrays(out, arrays)
    return len(rows)


def _stack_texts(lists: list[Any]) -> Any:
    """Return texts [devices, time]. Empty ones fill the gaps where a row has fewer devices."""
    most = max(map(len, lists))
    padded = []
    for texts in lists:
        padding = [""] * (most - len(texts))
        padded.append([*map(printable, texts), *padding])
    return np.array(padded).T


def _write_csv(out: Path, rows: Iterator[Json]) -> int:
    """Write a line for each device of each row, and return the number of rows."""
    count = 0
    with replacing(out) as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
        writer = csv.writer(text)
        for count, row in enumerate(rows, 1):
            row.pop("H", None)
            if "states" in row:  # with spaces, or a spreadsheet would round them as one number
                row["states"] = " ".join(map(str, row["states"].tolist()))
            row = {"time_utc": datetime.fromtimestamp(row["time_s"], UTC).isoformat(), **row}
            if count == 1:
                writer.writerow(row.keys())
            lines = len(row["device"]) if "device" in row else 1
            for device in range(lines):
                writer.writerow(_csv_cell(value, device) for value in row.values())
    return count


def _csv_cell(value: object, device: int) -> object:
    if isinstance(value, list):
        value = value[device]
    if isinstance(value, str):
        return as_cell(value)
    if isinstance(value, float) and math.isnan(value):
        return ""
    return value
