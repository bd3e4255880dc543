"""The `irsd-sim` program. Each command imports what it needs when it runs."""

import contextlib
import functools
import math
import time
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.commands.web import LISTEN
from irsd.cli.options import (
    ArrayOption,
    ConfigArgument,
    ConfigOption,
    JsonOption,
    SeedOption,
    one_config,
)
from irsd.cli.program import (
    make_app,
    note,
    say,
    say_json,
)
from irsd.errors import BadInput
from sim_hardware.studies import cli as studies
from sim_hardware.up import up

BenchOption = Annotated[
    str | None,
    typer.Option(
        help="The name of a set of flaws for the emulated meter, room and board. For example, "
        "`office` is a Wi-Fi card in an office, `late` has readings that lag, and "
        "`drawn` is a random mix that --seed picks."
    ),
]

app = make_app("Emulated boards, channel and radio for irsd, and the studies that run on them.")


class Mode(StrEnum):
    COHERENT = "coherent"
    UNSYNCHRONIZED = "unsynchronized"
    POWER = "power"


class RateAdaptation(StrEnum):
    SRSRAN = "srsran"
    OAI = "oai"


class Scene(StrEnum):
    ESTIMATES = "estimates"
    WALK = "walk"
    OFFLOAD = "offload"
    CAMERAS = "cameras"


@app.command()
def demo(
    seconds: Annotated[float, typer.Option(min=0, help="How many seconds to steer.")] = 10.0,
    solver: Annotated[
        str | None, typer.Option(help="The solver: fast (the default) or bcd.")
    ] = None,
    sounding: Annotated[
        Mode | None,
        typer.Option(
            help="Show one sounding round in this mode, in place of steering from estimates."
        ),
    ] = None,
    scene: Annotated[
        Scene,
        typer.Option(
            help="What to show. `estimates` steers from channel estimates. `walk` follows a "
            "walking device from power readings. `offload` times real tasks. `cameras` "
            "counts the frames that meet their deadline."
        ),
    ] = Scene.ESTIMATES,
    bench: BenchOption = None,
    picture: Annotated[Path | None, typer.Option(help="Draw the scene in this .png file.")] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Run the daemon against an emulated Open Source RIS, and watch it."""
    if scene in (Scene.OFFLOAD, Scene.CAMERAS):
        if solver or sounding or bench:
            raise BadInput(f"the scene {scene} takes no --solver, --sounding or --bench")
        _offloading_demo(scene is Scene.CAMERAS, seconds, seed, picture, as_json)
    elif scene is Scene.WALK or picture is not None or bench is not None:
        if sounding:
            raise BadInput("the scene walk, --picture and --bench take no --sounding")
        _walking_demo(seconds, solver, bench, seed, picture, as_json)
    else:
        _steering_demo(seconds, solver, sounding, seed, as_json)


def _walking_demo(
    seconds: float,
    solver: str | None,
    bench_name: str | None,
    seed: int,
    picture: Path | None,
    as_json: bool,
) -> None:
    from irsd.cli.output.live import LiveView
    from irsd.solvers.solve import DEFAULT_SOLVER
    from sim_hardware.demo import run_walk
    from sim_hardware.world.benches import find_bench

    bench = find_bench(bench_name or "ideal", seed)
    note("A device walks through an emulated room. The daemon is given only its power.")
    with LiveView() as view:
        shown_in = None if as_json else view
        means = run_walk(seconds, solver or DEFAULT_SOLVER, seed, shown_in, picture, bench)
    if as_json:
        say_json(means)
    else:
        say(
            "\nMean power: {tracked_dbm:.1f} dBm, against {best_dbm:.1f} at best, "
            "and {held_dbm:.1f} with the first pattern held.".format(**means)
        )


def _steering_demo(
    seconds: float, solver: str | None, sounding: Mode | None, seed: int, as_json: bool
) -> None:
    from irsd.cli.output import reports
    from irsd.cli.output.live import LiveView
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
            "What the paper's formula predicts for them, on the emulated channel:\n  "
            f"{reports.latencies(summary['latency_s'], summary['no_irs_latency_s'])}."
        )


def _offloading_demo(
    has_cameras: bool, seconds: float, seed: int, picture: Path | None, as_json: bool
) -> None:
    from irsd.cli.output import comparison, comparison_plots
    from irsd.cli.output.live import LiveView
    from irsd.cli.output.plots import for_paper, new_figure
    from irsd.cli.output.progress import Progress
    from irsd.experiments.trials import results
    from sim_hardware.offload_scene import BATCHES, CAMERAS, run_offloading

    if picture is not None:
        new_figure(picture, 1, 1)  # so that a bad name is refused before the measuring
    who = "cameras offload 7 frames a second" if has_cameras else "devices offload real tasks"
    note(
        f"Three {who} to an edge server. The surface, the room and the uplink "
        "are emulated,\nand so is the devices' slowness. First a round finds them by their powers."
    )
    with LiveView() as view, contextlib.ExitStack() as stack:
        # The progress line opens on first use, which is once the live view has ended.
        progress = functools.cache(lambda: stack.enter_context(Progress()))
        trials = run_offloading(
            seconds,
            seed,
            None if as_json else view,
            lambda text: progress().show(f"comparing: {text}"),
            CAMERAS if has_cameras else BATCHES,
        )
    if picture is not None:
        with for_paper(picture, (4.2, 2.4)) as figure:
            if has_cameras:
                comparison_plots.draw_cdfs(figure, {"": trials})
            else:
                comparison.draw(figure, trials)
    found = results(trials)
    if as_json:
        say_json(comparison.as_json(found))
    else:
        say(f"\n{comparison.table(found)}\n")
        if has_cameras:
            steered, unsteered = (result.on_time.value for result in found if result.on_time)
            say(
                f"Frames on time: {steered:.0%} with the surface steered, and {unsteered:.0%} "
                "with nobody steering it.\n"
            )


@app.command()
def page(
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to serve the page.")
    ] = LISTEN,
    browser: Annotated[bool, typer.Option(help="Open the page in the browser.")] = True,
    bench: BenchOption = None,
    seconds: Annotated[float, typer.Option(min=0, help="Stop after this many seconds.")] = math.inf,
    seed: SeedOption = 0,
) -> None:
    """Show irsd's live page for three emulated cameras, one of them walking, until Ctrl-C."""
    import webbrowser

    from irsd.background import in_background
    from sim_hardware.page_scene import run_page
    from sim_hardware.world.benches import find_bench

    def show(url: str) -> None:
        say(f"The page is at {url}. Ctrl-C ends it.")
        if browser:
            in_background(lambda: webbrowser.open(url))

    with contextlib.suppress(KeyboardInterrupt):
        run_page(seconds, listen, seed, find_bench(bench or "ideal", seed), show)


@app.command()
def run(
    file: ConfigArgument = None,
    config: ConfigOption = None,
    devices: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=64,
            help="How many devices to emulate. Default: as many as the config lists. If it lists "
            "none, the default is 1 in a room, and 3 on a fading channel.",
        ),
    ] = None,
    antennas: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=256,
            help="How many antennas the access point has. Default: 1 in a room, and 5 on a fading "
            "channel.",
        ),
    ] = None,
    room: Annotated[
        bool, typer.Option("--room", help="Emulate a room, in place of a fading channel.")
    ] = False,
    speed: Annotated[
        float, typer.Option(min=0, max=30, help="How fast devices walk in the room, in m/s.")
    ] = 0,
    direct: Annotated[
        float | None,
        typer.Option(
            min=0,
            max=1e6,
            help="The amplitude of the room's direct path, as a multiple of the RMS amplitude "
            "that the surface reflects under a random pattern. Default: 1.",
        ),
    ] = None,
    bench: BenchOption = None,
    subcarriers: Annotated[
        int | None,
        typer.Option(
            min=1, max=4096, help="Make the channel wideband, with this many subcarriers."
        ),
    ] = None,
    taps: Annotated[
        int, typer.Option(min=1, max=64, help="How many delay taps a wideband fading channel has.")
    ] = 4,
    coherence_s: Annotated[
        float | None,
        typer.Option(
            help="The fading channel's coherence time, in seconds. Default: 2, or inf (no fading "
            "over time) if the config sets up sounding."
        ),
    ] = None,
    rician_k: Annotated[
        float,
        typer.Option(
            help="The Rician K-factor of the links to and from the surface: line-of-sight power "
            "over scattered power. 0 gives Rayleigh fading."
        ),
    ] = 0,
    error_db: Annotated[
        float | None,
        typer.Option(
            min=-300,
            max=100,
            help="The power of the channel estimation error, in dB relative to the channel, as in "
            "-20. Default: no error.",
        ),
    ] = None,
    pilots: Annotated[
        int, typer.Option(min=1, help="How many pilot symbols the radio receives under each probe.")
    ] = 16,
    channel: Annotated[Path | None, typer.Option(help="Take the channel from this file.")] = None,
    array: ArrayOption = None,
    table: Annotated[
        Path | None,
        typer.Option(
            help="Replay measurements from this file, in place of a channel. The file is a table "
            "of powers, with a row for each stored beam and a column for each scene."
        ),
    ] = None,
    column: Annotated[
        int, typer.Option(min=1, help="Which column of --table to replay, counted from 1.")
    ] = 1,
    step_s: Annotated[
        float,
        typer.Option(
            min=0.001,
            help="Step back and forth through the columns of --table, and stay this many seconds "
            "on each.",
        ),
    ] = math.inf,
    power_control: Annotated[
        float,
        typer.Option(
            min=0,
            max=1,
            help="Emulate uplink power control: a phone lowers its transmit power by this many dB "
            "for each dB that its path gains.",
        ),
    ] = 0.0,
    uplink: Annotated[
        bool,
        typer.Option(
            "--uplink",
            help="Emulate an uplink for each device, which carries the device's bytes to the "
            "config's edge server.",
        ),
    ] = False,
    outage_s: Annotated[
        float,
        typer.Option(
            min=0,
            help="With --uplink: the length of each outage, in seconds. Between outages, the "
            "uplink works for --fault-every-s.",
        ),
    ] = 0.0,
    rate_adaptation: Annotated[
        RateAdaptation,
        typer.Option(
            help="With --uplink: the stack whose rate adaptation is emulated. With `oai`, the "
            "rate takes about a second to follow the SNR."
        ),
    ] = RateAdaptation.SRSRAN,
    trace: Annotated[
        Path | None,
        typer.Option(
            help="With --uplink: take the uplink's top rate from this trace, in Mahimahi's format."
        ),
    ] = None,
    iq: Annotated[
        bool,
        typer.Option("--iq", help="Relay IQ samples between a real base station and its phones."),
    ] = False,
    iq_port: Annotated[
        int,
        typer.Option(
            min=1,
            max=65_000,
            help="With --iq: the base station's tx_port. Its rx_port and the phones' ports are at "
            "fixed offsets from this port.",
        ),
    ] = 2000,
    iq_rate_hz: Annotated[
        float,
        typer.Option(
            min=1e3, max=1e9, help="With --iq: the stack's base_srate, in samples per second."
        ),
    ] = 5.76e6,
    iq_downlink_db: Annotated[
        float,
        typer.Option(
            min=-60,
            max=60,
            help="With --iq: by how many dB the downlink's SNR is above the uplink's.",
        ),
    ] = 10.0,
    rate_hz: Annotated[
        float,
        typer.Option(min=0.001, help="How many channel estimates the radio sends per second."),
    ] = 20.0,
    fault: Annotated[
        list[str] | None,
        typer.Option(
            help="A fault to inject again and again, such as `unplug` or `reset`. `all` injects "
            "every kind."
        ),
    ] = None,
    fault_every_s: Annotated[
        float, typer.Option(min=0.01, help="The time between faults, in seconds.")
    ] = 3.0,
    radio: Annotated[
        bool, typer.Option(help="With --no-radio, only boards and instruments are emulated.")
    ] = True,
    seconds: Annotated[float, typer.Option(min=0, help="Stop after this many seconds.")] = math.inf,
    seed: Annotated[
        int | None,
        typer.Option(min=0, help="The seed of all random choices. Default: the config's, or 0."),
    ] = None,
) -> None:
    """Serve the emulated boards and radio for a daemon in another terminal."""
    from irsd.config import load_config
    from irsd.model.values import printable
    from irsd.wire.devices import configured_devices
    from sim_hardware.boards.surface import EmulatedSurface
    from sim_hardware.instruments.serving import played
    from sim_hardware.mischief import injecting
    from sim_hardware.serve import READY, serve_instruments, serve_radio, serving_iq, serving_uplink
    from sim_hardware.settings import emulator_section
    from sim_hardware.turntable import turntable
    from sim_hardware.world.benches import find_bench
    from sim_hardware.world.choice import TRACE_POINTS, Choice, has_traces
    from sim_hardware.world.mahimahi import DeliveryTrace
    from sim_hardware.world.radio import Radio
    from sim_hardware.world.room import Room
    from sim_hardware.world.table import Table, TableRadio

    loaded = load_config(one_config(file, config))
    section = emulator_section(loaded)
    seed = section.seed if seed is None else seed
    bench = bench or section.bench
    is_the_radio = radio and not loaded.radios
    sockets = loaded.sockets
    binds_pull = sockets.estimates_type == "pull" and not sockets.estimates_connect
    if is_the_radio and (loaded.raw or not binds_pull):
        raise BadInput("the emulated radio needs a bound PULL socket, and no [raw]: use --no-radio")
    replayed = None if table is None else Table.of_file(table, loaded.stored)
    if replayed is not None and (channel or room or speed or column > replayed.scenes):
        raise BadInput(f"--table takes --column 1 to {replayed.scenes}, and no room or channel")
    if (uplink and table) or (outage_s and not uplink):
        raise BadInput("--outage-s needs --uplink, and that needs a channel, not a --table")
    if not uplink and (trace or rate_adaptation is not RateAdaptation.SRSRAN):
        raise BadInput("--trace and --rate-adaptation need --uplink")
    if iq and (uplink or table or subcarriers):
        raise BadInput("--iq takes no --uplink, --table or --subcarriers: the stack is the link")
    deliveries = None if trace is None else DeliveryTrace.of_file(trace)
    if coherence_s is None:
        coherence_s = 2.0 if loaded.sounding is None else math.inf
    chosen_bench = find_bench(bench or "ideal", seed)
    furnishing = chosen_bench.room
    if direct is not None:
        furnishing = replace(furnishing, direct=direct)
    if bench is not None or speed > 0 or section.places or section.speeds:
        room = True
    sounds_an_uplink = uplink and loaded.sounding is not None
    has_instruments = any(map(played, loaded.radios))
    if channel is None and (sounds_an_uplink or has_instruments or iq):
        room = True
    if loaded.radios and devices not in (None, len(loaded.radios)):
        raise BadInput(f"--devices must be {len(loaded.radios)}: each of [[radios]] is one device")
    devices = len(loaded.radios) or devices or len(loaded.devices) or (1 if room else 3)
    if has_traces(loaded):
        subcarriers = subcarriers or TRACE_POINTS
    choice = Choice(loaded, devices, antennas or (1 if room else 5), subcarriers, seed)
    if channel is not None:
        world = choice.of_file(channel, array or [])
    elif room:
        world = choice.room(speed, furnishing)
    else:
        world = choice.fading(coherence_s, rician_k, taps)
    with (
        contextlib.suppress(KeyboardInterrupt),
        EmulatedSurface(loaded, seed, coupling=room, bench=chosen_bench) as surface,
        injecting(surface, fault or [], seed, fault_every_s, say),
        contextlib.ExitStack() as stack,
    ):
        for name, panel in zip(loaded.panel_names, loaded.panels, strict=True):
            say(printable(f"{name}: an emulated {panel.driver} board is at {panel.port}"))
        if isinstance(world, Room):
            stack.enter_context(turntable(world, one_config(file, config)))
        tasks = configured_devices(world.at(0).devices, loaded.defaults)
        emulated = Radio(world, surface, tasks, seed, error_db, pilots)
        if replayed is not None:
            emulated = TableRadio(replayed, surface, replayed.to_and_fro(column - 1, step_s), seed)
        if uplink:
            stack.enter_context(
                serving_uplink(
                    emulated, loaded, fault_every_s, outage_s, rate_adaptation, deliveries, say
                )
            )
        if iq:
            stack.enter_context(
                serving_iq(emulated, iq_port, iq_rate_hz, iq_downlink_db, seed, say)
            )
        if is_the_radio:
            serve_radio(emulated, loaded, rate_hz, seconds, say)
        elif iq:  # the stack makes its own reports
            say(READY)
            time.sleep(min(seconds, 1e9))  # sleep refuses infinity
        else:
            serve_instruments(emulated, loaded, seed, power_control, seconds, say, warns=radio)


@app.command()
def turn(
    deg: Annotated[
        float,
        typer.Option(
            min=-89, max=89, help="The azimuth at which to put the first device, in degrees."
        ),
    ],
    file: ConfigArgument = None,
    config: ConfigOption = None,
) -> None:
    """Turn the turntable in the room of `irsd-sim run`."""
    from sim_hardware import turntable

    turntable.turn(one_config(file, config), deg)


for command in (up, studies.paper, studies.bench, studies.soak, studies.chamber):
    app.command()(command)
