"""The live view of a daemon's status: a picture on a terminal, plain lines in a pipe."""

import time
from typing import Self

import numpy as np
from rich.columns import Columns
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from irsd.cli.output import reports
from irsd.cli.output.status import MAX_DEVICES, figures, solver, sounding
from irsd.cli.program import say
from irsd.model.values import Ints, printable
from irsd.wire.header import Json

PLAIN_EVERY_S = 1.0
MAX_SIDE = 32  # a larger panel is shown by every nth element
# The upper and the lower element of a character: whether each is in a high state.
_BLOCKS = {(False, False): " ", (True, False): "▀", (False, True): "▄", (True, True): "█"}


class LiveView:
    def __init__(self) -> None:
        console = Console()
        self._live = Live(console=console, auto_refresh=False) if console.is_terminal else None
        self._coloured = console.color_system is not None and not console.no_color
        self._plain_at = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._live is not None:
            self._live.stop()

    def show(self, status: Json, more: RenderableType = "", more_plainly: str = "") -> None:
        if self._live is not None:
            self._live.start()
            self._live.update(Group(render(status, self._coloured), more), refresh=True)
        elif time.monotonic() >= self._plain_at:
            self._plain_at = time.monotonic() + PLAIN_EVERY_S
            say(printable(more_plainly or plain_line(status)))


def plain_line(status: Json) -> str:
    parts = [status["mode"]]
    if status["sounding"]:
        parts.append(sounding(status["sounding"]))
    parts += [f"{panel['name']} is down" for panel in status["panels"] if not panel["up"]]
    parts += [text for _, text in figures(status)]
    if status["decision_is_current"]:
        parts.append(f"loop {reports.milliseconds(status['decision']['timing_s']['total'])}")
    return " | ".join(parts)


def render(status: Json, coloured: bool) -> RenderableType:
    states, pictures = np.array(status["states"]), []
    for panel in status["panels"]:
        own, states = np.split(states, [panel["rows"] * panel["cols"]])
        picture = _picture(own.reshape(panel["rows"], -1), 2 ** panel["bits"], coloured)
        title = Text(printable(panel["name"]) + ("" if panel["up"] else " DOWN"))
        colour = "green" if panel["up"] else "red"
        pictures.append(Panel(picture, title=title, border_style=colour, expand=False))
    counts = ", ".join(f"{count} {outcome}" for outcome, count in status["estimates"].items())
    lines = [f"{status['mode']} with {solver(status)}; estimates: {counts}"]
    if status["sounding"]:
        lines.append(sounding(status["sounding"]))
    decision = status["decision"] if status["decision_is_current"] else None
    # The table has the decision's powers.
    lines += [f"{label}: {text}" for label, text in figures(status) if label != "power"]
    if status["decision"] is None:
        lines.append("no decision yet")
    elif decision and "round" not in decision:
        timing = {stage: reports.milliseconds(s) for stage, s in decision["timing_s"].items()}
        lines.append("loop {total}: solve {solve}, push {push}".format(**timing))
    tables = [_devices(decision)] if decision else []
    return Group(Columns([*pictures, *tables]), *(Text(printable(line)) for line in lines))


def _picture(grid: Ints, states: int, coloured: bool) -> Text:
    """Draw two rows of elements in each row of characters."""
    step = -(-max(grid.shape) // MAX_SIDE)
    grid = grid[::step, ::step]
    rows = []
    for top in range(0, len(grid), 2):
        row = Text()
        for upper, lower in zip(grid[top], grid[min(top + 1, len(grid) - 1)], strict=True):
            if coloured and states > 2:
                row.append("▀", f"{_shade(upper, states)} on {_shade(lower, states)}")
            else:
                row.append(_BLOCKS[2 * upper >= states, 2 * lower >= states], "cyan")
        rows.append(row)
    return Text("\n").join(rows)


def _shade(state: int, states: int) -> str:
    level = state / (states - 1)
    return f"rgb({20 + round(60 * level)},{30 + round(200 * level)},{50 + round(205 * level)})"


def _devices(decision: Json) -> Table:
    devices = decision["devices"]
    caption = (
        "dBm with is measured; the rest is predicted"
        if decision["power_is_measured"]
        else "all predicted"
    )
    table = Table("device", box=None, padding=(0, 0, 0, 1), caption=caption)
    for title in ("ms\nwith", "\nwithout", "offload\nwith", "\nwithout", "dBm\nwith", "\nwithout"):
        table.add_column(title, justify="right")
    for device in devices[:MAX_DEVICES]:
        table.add_row(
            Text(printable(device["id"])[:16]),
            *(f"{device[key] * 1e3:.1f}" for key in ("latency_s", "no_irs_latency_s")),
            *(
                f"{device[key] / (device['task_bits'] or 1):.0%}"
                for key in ("offload_bits", "no_irs_offload_bits")
            ),
            *(reports.dbm([device[key]])[:-4] for key in reports.POWER_KEYS),
        )
    if len(devices) > MAX_DEVICES:
        table.add_row(f"+{len(devices) - MAX_DEVICES} more")
    return table
