"""The demo's first scene: three devices offload real tasks over the emulated uplink."""

import contextlib
import time
from collections.abc import Callable
from concurrent.futures import wait
from pathlib import Path

import numpy as np

from irsd.cli.commands.write import Shipped, shipped_text
from irsd.cli.comparing import Comparison, baselines
from irsd.cli.output.live import LiveView
from irsd.daemon.background import in_background
from irsd.files.trials import Trial, TrialLog
from sim_hardware import offloading
from sim_hardware.bench import EmulatedBench

SHOW_EVERY_S = 0.1
ITEMS, TASKS = 30, 15  # which keep the scene to about half a minute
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

        def watch(is_over: Callable[[], object]) -> None:
            while not is_over():
                if view is not None:
                    view.show(client.status())
                time.sleep(SHOW_EVERY_S)

        def sound() -> None:
            with type(client).from_config(path) as own:
                own.sound(wait=True)
                own.resume()

        sounding = in_background(sound)
        stack.enter_context(offloading.edge_server(path, folder=path.parent))
        watch(lambda: wait([sounding], 0).done)
        sounding.result()
        for name, address in zip(client.status()["devices"], bench.uplink_addresses, strict=True):
            flags = ("--device", name, "--tasks", 0, "--items", ITEMS)
            log = path.with_name(f"{name}.log")
            stack.enter_context(
                offloading.program("offload", address, *flags, folder=Path(), log=log)
            )
        until = time.monotonic() + seconds
        watch(lambda: time.monotonic() > until)
        if view is not None:
            view.close()
        generator = np.random.default_rng(seed)
        trials = stack.enter_context(contextlib.closing(TrialLog(path.with_name("tasks.csv"))))
        against = baselines(client, ["random", "zeros"], None, generator)
        Comparison(client, trials, show).run(against, tasks, generator)
        return trials.trials
