"""The live view of a daemon's status: a picture on a terminal, and plain lines in a pipe."""

import math
import time
from typing import Self

import numpy as np
from rich.columns import Columns
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from irsd.cli.output.reports import UNKNOWN, level, milliseconds
from irsd.cli.output.status import (
    MAX_DEVICES,
    current_decision,
    edge_server,
    estimate_counts,
    figures,
    solver,
    sounding,
)
from irsd.cli.output.tasks import ms
from irsd.cli.program import say
from irsd.model.values import Ints, printable
from irsd.wire.messages import DecisionSummary, Status, served_ids

# In a pipe, a line is printed at most this often.
PLAIN_EVERY_S = 1.0
# The most elements along a side of a picture. A larger panel is shown by every nth element.
MAX_SIDE = 32
# The table shows so many characters of a device's id.
MAX_ID_LENGTH = 16
# A character shows two elements: by whether the upper and the lower one are in a high state.
_BLOCKS = {(False, False): " ", (True, False): "▀", (False, True): "▄", (True, True): "█"}


class LiveView:
    """Shows one status after another, each in place of the last."""

    def __init__(self) -> None:
        console = Console()
        self._live = Live(console=console, auto_refresh=False) if console.is_terminal else None
        self._coloured = console.color_system is not None and not console.no_color
        self._next_line_at = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Leave the last picture standing, and give the terminal back."""
        if self._live is not None:
            self._live.stop()

    def show(self, status: Status, more: RenderableType = "", more_plainly: str = "") -> None:
        """Show a status with `more` under it. In a pipe, `more_plainly` replaces the status."""
        if self._live is not None:
            self._live.start()
            self._live.update(Group(render(status, self._coloured), more), refresh=True)
        elif time.monotonic() >= self._next_line_at:
            self._next_line_at = time.monotonic() + PLAIN_EVERY_S
            say(printable(more_plainly or plain_line(status)))


def plain_line(status: Status) -> str:
    """Return a status as one line, for a pipe."""
    parts: list[str] = [status["mode"]]
    if status["sounding"]:
        parts.append(sounding(status["sounding"]))
    parts += [f"{panel['name']} is down" for panel in status["panels"] if not panel["up"]]
    if status["edge"] is None and edge_server(status):
        parts.append("the edge server is down")
    parts += [row.text for row in figures(status)]
    decision = current_decision(status)
    if decision is not None:
        parts.append(f"loop {milliseconds(decision['timing_s']['total'])}")
    return " | ".join(parts)


def render(status: Status, coloured: bool) -> RenderableType:
    """Return a status for a terminal: the panels beside a table of devices, and lines below."""
    top_row = _panel_pictures(status, coloured)
    lines = [f"{status['mode']} with {solver(status)}; estimates: {estimate_counts(status)}"]
    if status["sounding"]:
        lines.append(sounding(status["sounding"]))
    if edge := edge_server(status):
        lines.append(f"edge server: {edge}")
    in_the_table = "tasks" if status["tasks"] else "power"
    lines += [f"{row.label}: {row.text}" for row in figures(status) if row.label != in_the_table]

    decision = current_decision(status)
    if status["decision"] is None:
        lines.append("no decision yet")
    if status["tasks"]:
        top_row.append(_task_table(status))
    elif decision is not None:
        top_row.append(_device_table(decision))
    if decision is not None and "round" not in decision:
        lines.append(_loop_times(decision["timing_s"]))
    return Group(Columns(top_row), *(Text(printable(line)) for line in lines))


def _loop_times(timing_s: dict[str, float]) -> str:
    return (
        f"loop {milliseconds(timing_s['total'])}: "
        f"solve {milliseconds(timing_s['solve'])}, push {milliseconds(timing_s['push'])}"
    )


def _panel_pictures(status: Status, coloured: bool) -> list[RenderableType]:
    pictures: list[RenderableType] = []
    remaining = np.array(status["states"])
    for panel in status["panels"]:
        states, remaining = np.split(remaining, [panel["rows"] * panel["cols"]])
        picture = _picture(states.reshape(panel["rows"], -1), 2 ** panel["bits"], coloured)
        name = printable(panel["name"])
        title = Text(name if panel["up"] else f"{name} DOWN")
        colour = "green" if panel["up"] else "red"
        pictures.append(Panel(picture, title=title, border_style=colour, expand=False))
    return pictures


def _picture(grid: Ints, state_count: int, coloured: bool) -> Text:
    """Draw states [rows, cols], with two rows of elements in each line of characters."""
    step = math.ceil(max(grid.shape) / MAX_SIDE)
    grid = grid[::step, ::step]
    lines = []
    for top in range(0, len(grid), 2):
        bottom = min(top + 1, len(grid) - 1)
        line = Text()
        for upper, lower in zip(grid[top], grid[bottom], strict=True):
            if coloured and state_count > 2:
                line.append("▀", f"{_shade(upper, state_count)} on {_shade(lower, state_count)}")
            else:
                line.append(_BLOCKS[2 * upper >= state_count, 2 * lower >= state_count], "cyan")
        lines.append(line)
    return Text("\n").join(lines)


def _shade(state: int, state_count: int) -> str:
    """Return a colour from dark blue for the first state to cyan for the last."""
    share = state / (state_count - 1)
    return f"rgb({20 + round(60 * share)},{30 + round(200 * share)},{50 + round(205 * share)})"


def _task_table(status: Status) -> Table:
    """Return each device's measured latency against its deadline, and whether it is served."""
    table = Table("device", box=None, padding=(0, 0, 0, 1), caption="all measured")
    for heading in ("median", "deadline", "on time", "a second"):
        table.add_column(heading, justify="right")
    table.add_column("")
    served = served_ids(current_decision(status))
    for device, tasks in list(status["tasks"].items())[:MAX_DEVICES]:
        note = "served" if device in served else ""
        if not tasks["rate_hz"]:
            note = f"{tasks['age_s']:.0f} s ago"
        table.add_row(
            Text(printable(device)[:MAX_ID_LENGTH]),
            ms(tasks["median_s"]),
            ms(tasks["deadline_s"]),
            "–" if tasks["on_time"] is None else f"{math.floor(100 * tasks['on_time'])}%",
            f"{tasks['rate_hz']:.1f}",
            note,
        )
    if len(status["tasks"]) > MAX_DEVICES:
        table.add_row(f"+{len(status['tasks']) - MAX_DEVICES} more")
    return table


def _device_table(decision: DecisionSummary) -> Table:
    """Return each device's latency, offloaded share and power, with the surface and without."""
    caption = "all predicted"
    if decision["power_is_measured"]:
        caption = "dBm with is measured; the rest is predicted"
    table = Table("device", box=None, padding=(0, 0, 0, 1), caption=caption)
    for quantity in ("ms", "offload", "dBm"):
        table.add_column(f"{quantity}\nwith", justify="right")
        table.add_column("\nwithout", justify="right")

    devices = decision["devices"]
    for device in devices[:MAX_DEVICES]:
        task_bits = device["task_bits"] or 1
        no_irs_s = device["no_irs_latency_s"]
        no_irs_bits = device["no_irs_offload_bits"]
        table.add_row(
            Text(printable(device["id"])[:MAX_ID_LENGTH]),
            f"{device['latency_s'] * 1e3:.1f}",
            UNKNOWN if no_irs_s is None else f"{no_irs_s * 1e3:.1f}",
            f"{device['offload_bits'] / task_bits:.0%}",
            UNKNOWN if no_irs_bits is None else f"{no_irs_bits / task_bits:.0%}",
            level(device["power_dbm"]),
            level(device["no_irs_power_dbm"]),
        )
    if len(devices) > MAX_DEVICES:
        table.add_row(f"+{len(devices) - MAX_DEVICES} more")
    return table
