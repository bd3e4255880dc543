"""The demo's scenes in which three devices offload real work over the emulated uplink."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsd import Client
from irsd.background import in_background
from irsd.cli.commands.write import Shipped, shipped_text
from irsd.cli.output.live import LiveView
from irsd.cli.output.status import sounding
from irsd.cli.output.tasks import of_device
from irsd.experiments.baselines import baselines
from irsd.experiments.comparing import Comparison
from irsd.files.trials import Trial, TrialLog
from irsd.wire.messages import Status
from sim_hardware import offloading
from sim_hardware.bench import EmulatedBench

SHOW_EVERY_S = 0.1  # between two updates of the live view
# `fast` would compile on a first run, and take a core from what is being timed.
SOLVER = '[solver]\nname = "greedy"\n'


class Work(NamedTuple):
    """The options of each device's `irsd offload`, and the baselines."""

    options: str
    baselines: tuple[str, ...]
    tasks: int  # under each condition


BATCHES = Work("--items 30 --every-s 1.3", ("random", "zeros"), 15)
# The link carries these frames under a steered surface, and a camera alone is too slow for them.
CAMERAS = Work(
    "--frames random --item-bytes 40000 --fps 7 --deadline-s 0.2 --slowdown 100", ("random",), 15
)


def run_offloading(
    seconds: float,
    seed: int,
    view: LiveView | None,
    show: Callable[[str], None],
    work: Work = BATCHES,
) -> list[Trial]:
    """Find the devices, watch their tasks for so long, and then compare with fixed patterns."""
    with contextlib.ExitStack() as stack:
        bench = stack.enter_context(
            EmulatedBench(shipped_text(Shipped.OFFLOAD) + SOLVER, seed=seed)
        )
        path = bench.config_path
        client = bench.client

        sounding_round = in_background(lambda: _sound_and_steer(path))
        stack.enter_context(offloading.edge_server(path, folder=path.parent))
        _watch(client, view, sounding_round.done)
        sounding_round.result()

        start_devices(bench, work, stack)
        until = time.monotonic() + seconds
        _watch(
            client, view, lambda: time.monotonic() > until, "the devices start their first tasks"
        )
        if view is not None:
            view.close()
        generator = np.random.default_rng(seed)
        trials = stack.enter_context(contextlib.closing(TrialLog(path.with_name("tasks.csv"))))
        against = baselines(client, work.baselines, None, generator)
        Comparison(client, trials, show).run(against, work.tasks, generator)
        return trials.trials


def _sound_and_steer(config_path: Path) -> None:
    with Client.from_config(config_path) as client:
        client.sound(wait=True)
        client.resume()


def start_devices(bench: EmulatedBench, work: Work, stack: contextlib.ExitStack) -> None:
    """Run `irsd offload` for each device, until the stack closes."""
    names = bench.client.status()["devices"]
    assert names is not None  # the shipped config lists them
    for name, address in zip(names, bench.uplink_addresses, strict=True):
        flags = ("--device", name, "--tasks", 0, *work.options.split())
        log = bench.config_path.with_name(f"{name}.log")
        stack.enter_context(offloading.program("offload", address, *flags, folder=Path(), log=log))


def _watch(
    client: Client, view: LiveView | None, is_over: Callable[[], bool], before_tasks: str = ""
) -> None:
    """Show the daemon's status until `is_over`."""
    while not is_over():
        if view is not None:
            status = client.status()
            view.show(status, more_plainly=_one_line(status, before_tasks))
        time.sleep(SHOW_EVERY_S)


def _one_line(status: Status, before_tasks: str) -> str:
    """Describe each device's tasks. While there are none, give `before_tasks` or the round."""
    if status["tasks"]:
        lines = [of_device(name, tasks) for name, tasks in status["tasks"].items()]
        return " | ".join(line.partition("; ")[0] for line in lines)
    assert status["sounding"] is not None
    return before_tasks or sounding(status["sounding"]).split(";")[0]
