"""The `irsd-sim` program. Each command imports what it needs when it runs."""

import contextlib
import math
import signal
import sys
import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.files import ArrayOption
from irsd.cli.program import (
    ConfigArgument,
    ConfigOption,
    JsonOption,
    SeedOption,
    make_app,
    note,
    one_config,
    run_app,
    say,
    say_json,
)
from irsd.errors import BadInput
from sim_hardware.studies import cli as studies

app = make_app("Emulated boards, channel and radio for irsd, and the studies that run on them.")


class Mode(StrEnum):
    COHERENT = "coherent"
    UNSYNCHRONIZED = "unsynchronized"
    POWER = "power"


@app.command()
def demo(
    seconds: Annotated[float, typer.Option(min=0, help="How long to steer.")] = 10.0,
    solver: Annotated[str | None, typer.Option(help="fast (the default) or bcd.")] = None,
    sounding: Annotated[Mode | None, typer.Option(help="Show one sounding round instead.")] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Run the daemon against an emulated Open Source RIS, and watch it."""
    from irsd.cli import reports
    from irsd.cli.view import LiveView
    from irsd.solvers.solve import DEFAULT_SOLVER
    from sim_hardware.demo import run_demo

    note("Starting the daemon, an emulated Open Source RIS and an emulated radio.")
    with LiveView() as view:
        show = (lambda _: None) if as_json else view.show
        mode = None if sounding is None else sounding.value
        summary = run_demo(seconds, solver or DEFAULT_SOLVER, mode, seed, show)
    if as_json:
        say_json(summary)
    else:
        say(
            f"\nDecisions: {summary['decisions']}, in a median of "
            f"{reports.milliseconds(summary['loop_s'])} each.\n"
            "Measured on the emulated channel:\n  "
            f"{reports.latencies(summary['latency_s'], summary['no_irs_latency_s'])}."
        )


@app.command()
def run(
    file: ConfigArgument = None,
    config: ConfigOption = None,
    devices: Annotated[int, typer.Option(min=1, max=64)] = 3,
    antennas: Annotated[int, typer.Option(min=1, max=256)] = 5,
    coherence_s: Annotated[
        float | None, typer.Option(help="Coherence time. Default: 2, or inf for sounding.")
    ] = None,
    rician_k: Annotated[float, typer.Option(help="Line of sight over scatter; 0 is Rayleigh.")] = 0,
    error_db: Annotated[
        float | None, typer.Option(min=-300, max=100, help="Estimation error, as in -20.")
    ] = None,
    pilots: Annotated[int, typer.Option(min=1, help="Pilot symbols a probe.")] = 16,
    channel: Annotated[Path | None, typer.Option(help="Take the channel from this file.")] = None,
    array: ArrayOption = None,
    rate_hz: Annotated[float, typer.Option(min=0.001, help="Estimates a second.")] = 20.0,
    fault: Annotated[
        list[str] | None, typer.Option(help="A fault to inject again and again, or all.")
    ] = None,
    fault_every_s: Annotated[float, typer.Option(min=0.01)] = 3.0,
    radio: Annotated[bool, typer.Option(help="Without it, only the boards are served.")] = True,
    seconds: Annotated[float, typer.Option(min=0, help="Stop after this long.")] = math.inf,
    seed: SeedOption = 0,
) -> None:
    """Serve the emulated boards and radio for a daemon in another terminal."""
    from irsd.config import load_config
    from irsd.model.values import printable
    from irsd.wire.inbound import default_devices
    from sim_hardware.boards.surface import EmulatedSurface
    from sim_hardware.mischief import injecting
    from sim_hardware.serve import serve_radio
    from sim_hardware.world.fading import Fading, Replay, World
    from sim_hardware.world.radio import Radio
    from sim_hardware.world.scenario import Scenario

    loaded = load_config(one_config(file, config))
    sockets = loaded.sockets
    if radio and (loaded.raw or sockets.estimates_connect or sockets.estimates_type != "pull"):
        raise BadInput("the emulated radio needs a bound PULL socket, and no [raw]: use --no-radio")
    if coherence_s is None:
        coherence_s = 2.0 if loaded.sounding is None else math.inf
    scenario = Scenario.sized(devices, antennas, loaded.elements)
    world: World = (
        Replay.of_file(channel, array or [])
        if channel
        else Fading(scenario, seed, coherence_s, rician_k)
    )
    first = world.at(0)
    if first.elements != loaded.elements:
        raise BadInput(f"{channel} has N={first.elements}, but the panels have {loaded.elements}")
    with (
        contextlib.suppress(KeyboardInterrupt),
        EmulatedSurface(loaded, seed) as surface,
        injecting(surface, fault or [], seed, fault_every_s, say),
    ):
        for name, panel in zip(loaded.panel_names, loaded.panels, strict=True):
            say(printable(f"{name}: an emulated {panel.driver} board is at {panel.port}"))
        if radio:
            tasks = default_devices(first.devices, loaded.defaults.device)
            emulated = Radio(world, surface, tasks, seed, error_db, pilots)
            serve_radio(emulated, loaded, rate_hz, seconds, say)
        else:
            time.sleep(min(seconds, 1e9))


for study in (studies.paper, studies.bench, studies.soak):
    app.command()(study)


def main() -> None:
    # So that links and child processes are cleaned up.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    run_app(app, "irsd-sim")
