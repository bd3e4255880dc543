"""The demo's first scene: three devices offload real tasks over the emulated uplink."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from irsd.background import in_background
from irsd.cli.commands.write import Shipped, shipped_text
from irsd.cli.output.live import LiveView
from irsd.cli.output.status import sounding
from irsd.cli.output.tasks import of_device
from irsd.experiments.comparing import Comparison, baselines
from irsd.files.trials import Trial, TrialLog
from sim_hardware import offloading
from sim_hardware.bench import EmulatedBench

SHOW_EVERY_S = 0.1
ITEMS, TASKS, EVERY_S = 30, 15, 1.3  # which keep the scene to about half a minute
# `fast` would compile on a first run, and take a core from what is being timed.
SOLVER = '[solver]\nname = "greedy"\n'


def run_offloading(
    seconds: float,
    seed: int,
    view: LiveView | None,
    show: Callable[[str], None],
    tasks: int = TASKS,
) -> list[Trial]:
    """Find the devices, watch their tasks for so long, and then compare with fixed patterns."""
    with contextlib.ExitStack() as stack:
        bench = stack.enter_context(
            EmulatedBench(shipped_text(Shipped.OFFLOAD) + SOLVER, seed=seed)
        )
        path, client = bench.config_path, bench.client

        def watch(is_over: Callable[[], object], before_tasks: str = "") -> None:
            while not is_over():
                if view is not None:
                    done = (status := client.status())["tasks"].items()
                    plainly = " | ".join(of_device(*own).partition("; ")[0] for own in done)
                    waiting = before_tasks or sounding(status["sounding"]).split(";")[0]
                    view.show(status, more_plainly=plainly or waiting)
                time.sleep(SHOW_EVERY_S)

        def sound() -> None:
            with type(client).from_config(path) as own:
                own.sound(wait=True)
                own.resume()

        found = in_background(sound)
        stack.enter_context(offloading.edge_server(path, folder=path.parent))
        watch(lambda: found.done())
        found.result()
        for name, address in zip(client.status()["devices"], bench.uplink_addresses, strict=True):
            flags = ("--device", name, "--tasks", 0, "--items", ITEMS, "--every-s", EVERY_S)
            log = path.with_name(f"{name}.log")
            stack.enter_context(
                offloading.program("offload", address, *flags, folder=Path(), log=log)
            )
        until = time.monotonic() + seconds
        watch(lambda: time.monotonic() > until, "the devices start their first tasks")
        if view is not None:
            view.close()
        generator = np.random.default_rng(seed)
        trials = stack.enter_context(contextlib.closing(TrialLog(path.with_name("tasks.csv"))))
        against = baselines(client, ["random", "zeros"], None, generator)
        Comparison(client, trials, show).run(against, tasks, generator)
        return trials.trials
