"""What a recording recorded, as tables over time."""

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
from irsd.wire.messages import OPTIONAL_TASK_KEYS, TaskReport
from irsd_drivers import packing

FORMAT_VERSION = 1
ALIVE_EVERY_S, DEAD_S = 2.0, 6.0  # between a daemon's signs of life, and with no record at all
# Key in a decision's device, and its column.
_DEVICE_COLUMNS = {
    "power_dbm": "power_dbm",
    "no_irs_power_dbm": "no_irs_power_dbm",
    "latency_s": "device_latency_s",
    "no_irs_latency_s": "device_no_irs_latency_s",
    "rate_bps": "rate_bps",
    "offload_bits": "offload_bits",
    "edge_hz": "edge_hz",
}


def read_history(path: Path) -> Iterator[tuple[str, Json]]:
    """Yield each "decision", "reading", "task", "event" and "mode" as a row.

    What a device has is a list. Where the daemon was dead, the mode is "stopped".
    """
    mode: str | None = None
    recorded_at, has_signs_of_life = math.nan, False
    for frames in read_records(path):
        message, before = json.loads(frames[0]), recorded_at
        recorded_at, kind = message.get("recorded_at", recorded_at), message["type"]
        # With no signs of life, only a tracker's silence shows a death, and a new mode the restart.
        is_telling = has_signs_of_life or (mode, kind) == ("tracking", "mode")
        is_silent = is_telling and recorded_at > before + DEAD_S
        if mode not in (None, "stopped") and (is_silent or message.get("event") == "start"):
            cause = f"nothing was recorded for {recorded_at - before:.1f} s"
            yield "event", {"time_s": before, "event": "gap", "cause": cause}
            yield "mode", _mode({"mode": (mode := "stopped")}, before)
        has_signs_of_life |= kind in ("alive", "event")
        if kind == "mode" or (kind == "alive" and mode in (None, "stopped")):
            mode = message["mode"]
            yield "mode", _mode(message, recorded_at)
        elif kind == "event":
            yield (
                kind,
                {"time_s": recorded_at, "event": message["event"], "cause": message["cause"]},
            )
        elif kind == "decision":
            yield kind, _decision(message, recorded_at)
        elif kind == "reading":
            yield kind, _reading(message, frames[1:], mode)
        elif kind == "task":
            yield kind, _task(message)


def clock_span(path: Path, first: str | None, last: str | None) -> tuple[float, float]:
    """Return the Unix times of `--from` and `--to`. A bare time is on the recording's first day."""
    times = (row["time_s"] for _, row in read_history(path))
    day = datetime.fromtimestamp(next(filter(math.isfinite, times), 0)).astimezone().date()

    def moment(flag: str, text: str) -> float:
        whole = f"{day} {text}" if re.match(r"\d\d?:", text) else text
        try:
            return datetime.fromisoformat(re.sub(r" (\d:)", r" 0\1", whole)).timestamp()
        except (ValueError, OverflowError):
            raise BadInput(
                f"{flag} {quoted(text)} is no time, such as 14:05, 14:05:30 or 2026-03-01T14:05"
            ) from None

    span = (
        moment("--from", first) if first else -math.inf,
        moment("--to", last) if last else math.inf,
    )
    if span[0] >= span[1]:
        raise BadInput("--to must be after --from. Past midnight, give it with its date")
    return span


def clock(time_s: float) -> str:
    """In this machine's time zone."""
    return f"{datetime.fromtimestamp(time_s).astimezone():%Y-%m-%d %H:%M:%S}"


def _mode(message: Json, recorded_at: float) -> Json:
    is_current = message.get("decision_is_current", message["mode"] in ("steering", "tracking"))
    row = {"time_s": recorded_at, "mode": message["mode"], "decision_is_current": is_current}
    return row | {"tracker": message.get("tracker")}


def _decision(message: Json, recorded_at: float) -> Json:
    """Version 1 has no powers."""
    own = "sounding" if "round" in message else "steering"
    own = "held" if message.get("held") else "tracking" if "tracking" in message else own
    devices, measured = message["devices"], message.get("tracking") or {}
    measured_dbm = message.get("measured_dbm", {}).get("after") or measured.get("measured_dbm")
    return {
        "time_s": recorded_at,
        "seq": message["seq"],
        "mode": own,
        "confirmed": int(message["confirmed"]),
        "latency_s": message["latency_s"],
        "no_irs_latency_s": message["no_irs_latency_s"],
        "device": [device["id"] for device in devices],
        "measured_dbm": measured_dbm or [math.nan] * len(devices),
        **{name: [d.get(key, math.nan) for d in devices] for key, name in _DEVICE_COLUMNS.items()},
        "states": np.array(message["states"], np.uint8),
    }


def _task(message: Json) -> Json:
    """Its time is that of its end. What was not reported is NaN, or an empty `where`."""
    report = TaskReport.from_json(message)
    row = {"time_s": message["time"], "device": [report.device], "latency_s": report.counted_s}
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
        row["H"] = view_arrays(decode_specs(message["arrays"], message.get("subcarriers")), frames)[
            "H"
        ]
        own = [d["tx_power_dbm"] for d in devices]
        sent_dbm = [message["tx_power_dbm"] if dbm is None else dbm for dbm in own]
        row["power_dbm"] = (received_dbm(row["H"], Cell(tx_power_dbm=0)) + sent_dbm).tolist()
    return row


def export(path: Path, kind: str, out: Path, span_s: tuple[float, float] | None = None) -> int:
    """Write the rows of that kind, and return how many there were. The span is in Unix times."""
    rows = (row for own, row in read_history(path) if own == kind)
    if span_s is not None:
        rows = (row for row in rows if span_s[0] <= row["time_s"] <= span_s[1])
    if (first := next(rows, None)) is None:
        if span_s is not None and (times := [row["time_s"] for _, row in read_history(path)]):
            whole = f"{clock(min(times))} to {clock(max(times))}"
            raise BadInput(f"{path} holds no {kind}s in that span. It runs from {whole}")
        hints = {"decision": " Try --readings", "reading": " A recording of version 1 has none"}
        raise BadInput(f"{path} holds no {kind}s.{hints.get(kind, '')}")
    everything = itertools.chain([first], rows)
    if out.suffix.lower() == ".csv":
        return _write_csv(out, everything)
    listed = list(everything)
    arrays = {key: _column([row.get(key, math.nan) for row in listed]) for key in first}
    save_arrays(out, {"irsd_export_format": FORMAT_VERSION, **arrays})
    return len(listed)


def _column(values: list[Any]) -> Any:
    if isinstance(values[0], list) and isinstance(values[0][0], str):
        most = max(map(len, values))
        return np.array([[*map(printable, ids), *[""] * (most - len(ids))] for ids in values]).T
    return stack(values)


def _write_csv(out: Path, rows: Iterator[Json]) -> int:
    """One line for each device. States have spaces, or a spreadsheet would round them."""
    count = 0
    with replacing(out) as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
        writer = csv.writer(text)
        for count, row in enumerate(rows, 1):
            row.pop("H", None)
            if "states" in row:
                row["states"] = " ".join(map(str, row["states"].tolist()))
            row = {"time_utc": datetime.fromtimestamp(row["time_s"], UTC).isoformat(), **row}
            if count == 1:
                writer.writerow(row)
            for index in range(len(row.get("device", [""]))):
                cells = (
                    value[index] if isinstance(value, list) else value for value in row.values()
                )
                writer.writerow(
                    as_cell(c) if isinstance(c, str) else "" if c != c else c for c in cells
                )
    return count
