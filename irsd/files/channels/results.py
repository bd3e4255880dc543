"""Saves the decisions of `irsd solve` as .mat, .npz or CSV."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from irsd.files.common.saving import as_cell, replacing, save_arrays, stack
from irsd.wire.header import Json

NARROWBAND_VERSION = 1
WIDEBAND_VERSION = 2  # in which the detector has a leading axis of subcarriers
# What is saved of each device. A CSV has the powers last.
DEVICE_COLUMNS = ("offload_bits", "edge_hz", "rate_bps", "latency_s")
POWER_COLUMNS = ("power_dbm", "no_irs_power_dbm")


def save_results(path: Path, decisions: Sequence[Json]) -> None:
    """Save the decisions of an offline solve.

    Unlike the daemon's, each has a `reflection`, and for continuous phases None as its `states`.
    """
    if path.suffix.lower() == ".csv":
        with replacing(path) as file:
            file.write(_as_csv(decisions).encode())
    else:
        save_arrays(path, _as_arrays(decisions))


def _as_csv(decisions: Sequence[Json]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    shared_columns = ["mean_latency_s", "no_irs_latency_s", "states"]
    writer.writerow(["seq", "device", *DEVICE_COLUMNS, *shared_columns, *POWER_COLUMNS])
    for decision in decisions:
        # With spaces, or a spreadsheet would round the states as one long number.
        states = " ".join(map(str, decision["states"] or ()))
        shared = [decision["latency_s"], decision["no_irs_latency_s"], states]
        for device in decision["devices"]:
            figures = [device[column] for column in DEVICE_COLUMNS]
            powers = [device[column] for column in POWER_COLUMNS]
            writer.writerow([decision["seq"], as_cell(device["id"]), *figures, *shared, *powers])
    return text.getvalue()


def _as_arrays(decisions: Sequence[Json]) -> dict[str, Any]:
    """Return the arrays to save, with the realisations on the last axis."""
    arrays: dict[str, Any] = {}
    for key in ("seq", "latency_s", "no_irs_latency_s", "states"):
        if decisions[0][key] is not None:
            arrays[key] = stack([decision[key] for decision in decisions])
    for key in ("reflection", "detector"):
        parts = [decision[key] for decision in decisions]
        arrays[key] = stack([np.array(part["re"]) + 1j * np.array(part["im"]) for part in parts])
    wideband = arrays["detector"].ndim == 4
    arrays["irsd_results_format"] = WIDEBAND_VERSION if wideband else NARROWBAND_VERSION
    for column in (*DEVICE_COLUMNS, *POWER_COLUMNS):
        key = "device_latency_s" if column == "latency_s" else column
        arrays[key] = stack([_of_each_device(decision, column) for decision in decisions])
    return arrays


def _of_each_device(decision: Json, key: str) -> list[float]:
    return [device[key] for device in decision["devices"]]
