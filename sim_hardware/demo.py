"""`irsd-sim demo`: emulator and daemon together, with a live view."""

import math
import statistics
import time
from collections.abc import Callable
from concurrent.futures import wait
from pathlib import Path

import numpy as np

from irsd import Client, Refused
from irsd.background import in_background
from irsd.cli.output.live import LiveView
from irsd.config import load_config
from irsd.wire.header import Json
from irsd.wire.messages import Status
from sim_hardware import walk_view
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import (
    OPEN_SOURCE_RIS,
    DaemonProcess,
    temporary_config,
)
from sim_hardware.walk import Moment, Scene
from sim_hardware.world.benches import Bench
from sim_hardware.world.fading import Fading
from sim_hardware.world.radio import Measurement, Radio
from sim_hardware.world.scenario import Scenario

COHERENCE_S = 2.0  # of the fading channel
ESTIMATE_EVERY_S = 0.02
SHOW_EVERY_S = 0.1  # between two updates of the live view


def run_demo(
    seconds: float, solver: str, sounding: str | None, seed: int, show: Callable[[Status], None]
) -> Json:
    """Steer a fading channel for that long, or run one sounding round on a still one."""
    body = f'{OPEN_SOURCE_RIS}[solver]\nname = "{solver}"\n'
    if sounding is not None:
        body += f'[sounding]\nmode = "{sounding}"\n'
    if sounding is None:
        scenario = Scenario.sized(devices=5, antennas=5, elements=256)
    elif sounding == "power":
        scenario = Scenario.sized(devices=1, antennas=1, elements=256)
    else:
        scenario = Scenario.sized(devices=3, antennas=5, elements=256)
    world = Fading(scenario, seed, COHERENCE_S if sounding is None else math.inf)

    with (
        temporary_config(body) as path,
        EmulatedSurface(load_config(path)) as surface,
        DaemonProcess(path) as daemon,
        daemon.client() as client,
    ):
        radio = Radio(world, surface, scenario.draw_devices(np.random.default_rng(seed)), seed)
        if sounding is None:
            measurements = _steer(radio, client, seconds, show)
        else:
            measurements = [_sound(radio, daemon, client, show)]
        show(client.status())
    return {
        "decisions": len(measurements),
        "latency_s": statistics.fmean(m.latency_s for m in measurements),
        "no_irs_latency_s": statistics.fmean(m.no_irs_latency_s for m in measurements),
        "loop_s": statistics.median(m.decision["timing_s"]["total"] for m in measurements),
    }


def _steer(
    radio: Radio, client: Client, seconds: float, show: Callable[[Status], None]
) -> list[Measurement]:
    measurements: list[Measurement] = []
    deadline = time.monotonic() + seconds
    show_at = 0.0
    while not measurements or time.monotonic() < deadline:
        next_at = time.monotonic() + ESTIMATE_EVERY_S
        measurements.append(radio.exchange(client))
        if time.monotonic() >= show_at:
            show_at = time.monotonic() + SHOW_EVERY_S
            show(client.status())
        time.sleep(max(next_at - time.monotonic(), 0))
    return measurements


def _sound(
    radio: Radio, daemon: DaemonProcess, watcher: Client, show: Callable[[Status], None]
) -> Measurement:
    def answer() -> Measurement:
        with daemon.client() as client:
            return radio.measure(client.answer_probes(radio.read, radio.devices))

    answering = in_background(answer)
    while not wait([answering], SHOW_EVERY_S).done:
        show(watcher.status())
    try:
        return answering.result()
    except Refused as refusal:
        raise OSError(str(refusal)) from refusal


def run_walk(
    seconds: float,
    solver: str,
    seed: int,
    view: LiveView | None,
    picture: Path | None,
    bench: Bench,
) -> Json:
    """Find a device that stands for a moment, and follow it at 1 m/s."""
    with Scene(seed, solver, bench=bench) as scene:

        def look() -> Moment:
            moment = scene.moment(scene.radio.now_s(), scene.surface.states())
            if view is not None:
                more = walk_view.render(moment, scene.beam_db(moment))
                view.show(scene.client.status(), more, walk_view.plainly(moment))
            time.sleep(SHOW_EVERY_S * 0.73)  # out of step with the tracker's own ten a second
            return moment

        scene.await_round(look)
        moments = [look() for _ in range(round(min(seconds, 10)) + 1)]
        scene.room.walk(0, scene.radio.now_s(), 1.0)
        while moments[-1].time_s < moments[0].time_s + seconds:
            moments.append(look())
    if picture is not None:
        walk_view.draw(picture, scene, moments)
    return {
        f"{key}_dbm": statistics.fmean(getattr(moment, key) for moment in moments)
        for key in walk_view.SCHEMES
    }
