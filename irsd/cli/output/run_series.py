"""Sorts the history of a recorded run into time series, for `run_plot.py` to draw.

A series is either *dots*, each of which was measured or reported at one moment, or *steps*: a
decision's prediction, which stands until the next. A NaN among the steps breaks their line.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from irsd.cli.output.reports import NO_PATH_DBM
from irsd.errors import BadInput
from irsd.model.values import Floats
from irsd.wire.header import Json

# The powers of only so many devices are kept: the first that appear.
MAX_DEVICES = 6
# A run counts as at least this long, so that its time axis has a length.
LEAST_LENGTH_S = 1e-3

# The series of dots, for each device.
PROBE_DBM = "probe_dbm"
SERVING_DBM = "serving_dbm"
TASK_MS = "task_ms"
PREDICTED_TASK_MS = "predicted_task_ms"
DOTS = (PROBE_DBM, SERVING_DBM, TASK_MS, PREDICTED_TASK_MS)
# The series of steps, for each device.
PREDICTED_DBM = "predicted_dbm"
NO_IRS_DBM = "no_irs_dbm"
# The series of steps for all devices together, which have this in place of a device's id.
LATENCY_MS = "latency_ms"
NO_IRS_LATENCY_MS = "no_irs_latency_ms"
ALL_DEVICES = ""


class ModeChange(NamedTuple):
    """The daemon entered a mode, or its tracker a state, at a Unix time."""

    time_s: float
    mode: str


class Run:
    """A recorded run. Its history is rows, each with its kind, as `read_history` yields them."""

    def __init__(self, history: Iterable[tuple[str, Json]]) -> None:
        self.devices: list[str] = []
        self.events: list[Json] = []
        # By series and device: a Unix time, its value, the next time, and so on.
        self._samples: defaultdict[tuple[str, str], array[float]] = defaultdict(lambda: array("d"))

        recorded_modes: list[ModeChange] = []  # from rows that say so
        implied_modes: list[ModeChange] = []  # from the mode of each decision and reading
        last_row_s = 0.0
        last_task_s = 0.0
        for kind, row in history:
            if kind == "event":
                self.events.append(row)
            elif kind == "task":
                last_task_s = max(last_task_s, row["time_s"])
                self._add_task(row)
            elif kind == "mode":
                last_row_s = row["time_s"]
                mode = f"{row['mode']}: {row['tracker']}" if row["tracker"] else row["mode"]
                recorded_modes.append(ModeChange(last_row_s, mode))
                if not row["decision_is_current"]:
                    self._break_all_steps(last_row_s)
            else:
                last_row_s = row["time_s"]
                if kind == "decision":
                    self._add_decision(row)
                else:
                    self._add_reading(row)
                if not implied_modes or implied_modes[-1].mode != row["mode"]:
                    implied_modes.append(ModeChange(last_row_s, row["mode"]))
        if not implied_modes:
            raise BadInput("the recording holds no decisions and no readings")

        if recorded_modes:
            first_s = recorded_modes[0].time_s
            implied_modes = [change for change in implied_modes if change.time_s < first_s]
        self.modes = implied_modes + recorded_modes
        self.began = self.modes[0].time_s
        self.length_s = max(last_row_s - self.began, last_task_s - self.began, LEAST_LENGTH_S)

    def series(self, name: str, device: str, span_s: tuple[float, float]) -> tuple[Floats, Floats]:
        """Return a series' times and values within a span. Times count from the run's start."""
        samples = np.reshape(self._samples[name, device], (-1, 2))
        by_time = np.argsort(samples[:, 0], kind="stable")  # a task's report may come late
        times_s = samples[by_time, 0] - self.began
        values = samples[by_time, 1]
        first = int(np.searchsorted(times_s, span_s[0]))
        end = int(np.searchsorted(times_s, span_s[1], "right"))
        if name in DOTS:
            return times_s[first:end], values[first:end]

        # The step before the span reaches into it, and the last one lasts to its end.
        first = max(first - 1, 0)
        times_s = times_s[first:end]
        values = values[first:end]
        if not len(values):
            return times_s, values
        return np.append(times_s, span_s[1]), np.append(values, values[-1])

    def _add_task(self, row: Json) -> None:
        [device] = row["device"]
        self._admit(device)
        self._samples[TASK_MS, device].extend((row["time_s"], 1e3 * row["latency_s"]))
        self._samples[PREDICTED_TASK_MS, device].extend((row["time_s"], 1e3 * row["predicted_s"]))

    def _add_reading(self, row: Json) -> None:
        for index, device in enumerate(row["device"]):
            if self._admit(device):
                self._add_power(PROBE_DBM, device, row["time_s"], row["power_dbm"][index])

    def _add_decision(self, row: Json) -> None:
        time_s = row["time_s"]
        self._samples[LATENCY_MS, ALL_DEVICES].extend((time_s, 1e3 * row["latency_s"]))
        no_irs_ms = 1e3 * row["no_irs_latency_s"]
        self._samples[NO_IRS_LATENCY_MS, ALL_DEVICES].extend((time_s, no_irs_ms))
        for index, device in enumerate(row["device"]):
            if not self._admit(device):
                continue
            measured_dbm = row["measured_dbm"][index]
            # Where a power was measured, the decision's own is no prediction.
            predicted_dbm = row["power_dbm"][index] if math.isnan(measured_dbm) else math.nan
            self._add_power(SERVING_DBM, device, time_s, measured_dbm)
            self._add_power(PREDICTED_DBM, device, time_s, predicted_dbm)
            self._add_power(NO_IRS_DBM, device, time_s, row["no_irs_power_dbm"][index])

    def _admit(self, device: str) -> bool:
        """Add a new device if there is room. Return whether it is one of those that are drawn."""
        if device not in self.devices and len(self.devices) < MAX_DEVICES:
            self.devices.append(device)
        return device in self.devices

    def _add_power(self, name: str, device: str, time_s: float, power_dbm: float) -> None:
        samples = self._samples[name, device]
        if power_dbm > NO_PATH_DBM:  # which a NaN is not
            samples.extend((time_s, power_dbm))
        elif name not in DOTS:
            _break_steps(samples, time_s)

    def _break_all_steps(self, time_s: float) -> None:
        """End the last decision's lines, since it no longer describes the surface."""
        for (name, _), samples in self._samples.items():
            if name not in DOTS:
                _break_steps(samples, time_s)


def _break_steps(samples: "array[float]", time_s: float) -> None:
    """Carry the last step on to this time, and end the line there."""
    if samples and not math.isnan(samples[-1]):
        samples.extend((time_s, samples[-1], time_s, math.nan))
