"""Sounding rounds through the daemon and the emulated board, against perfect knowledge."""

from collections.abc import Iterator, Sequence

import numpy as np

from irsd import Cell, Client, Device, solve
from irsd.cli.output.progress import with_progress
from irsd.config import load_config
from irsd.wire.header import Json
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import OPEN_SOURCE_RIS, DaemonProcess, temporary_config
from sim_hardware.studies.bench import links
from sim_hardware.studies.bench.solvers import Draw
from sim_hardware.world.fading import Replay
from sim_hardware.world.radio import Radio
from sim_hardware.world.scenario import Scenario

# A round's readings in the modes that read complex values, and with power alone.
COMPLEX_READINGS = {"coherent": 320, "unsynchronized": 640}
POWER_READINGS = 1024


def sounding_targets(rounds: int, seed: int) -> Iterator[Json]:
    """Yield a row for each complex mode, and one for power alone with each direct path."""
    scenario = Scenario.sized(3, 5, links.ELEMENTS)
    for mode, readings in COMPLEX_READINGS.items():
        draws = [scenario.draw(seed, 4, draw) for draw in range(rounds)]
        yield _sound(mode, mode, readings, draws)
    for name, direct in links.DIRECT_PATHS.items():
        channels = [links.rayleigh_link(direct, seed, 5, draw) for draw in range(rounds)]
        single_links = [(channel, [Device()]) for channel in channels]
        yield _sound(f"power, {name}", "power", POWER_READINGS, single_links)


def _sound(name: str, mode: str, readings: int, draws: Sequence[Draw]) -> Json:
    """Run a round on each draw, and return their row.

    With power alone, a round's result is its loss in dB. Otherwise it is the share that it keeps
    of the latency that perfect knowledge would save.
    """
    body = f'{OPEN_SOURCE_RIS}[sounding]\nmode = "{mode}"\nreadings = {readings}\n'
    results = []
    fits_s = []
    with (
        temporary_config(body) as path,
        EmulatedSurface(load_config(path)) as surface,
        DaemonProcess(path) as daemon,
        daemon.client() as client,
    ):
        for index, (channel, devices) in enumerate(with_progress(draws, name, len(draws))):
            radio = Radio(Replay([channel]), surface, devices, seed=index)
            decision = client.answer_probes(radio.read, devices)
            measured = radio.measure(decision)
            fits_s.append(_last_fit_s(client))
            if mode == "power":
                results.append(links.loss_db(channel, surface.states()))
            else:
                perfect_s = solve(channel, devices, Cell(), links.ONE_BIT).latency_s
                no_irs_s = measured.no_irs_latency_s
                results.append((no_irs_s - measured.latency_s) / (no_irs_s - perfect_s))
        line_s = readings * daemon.config.panels[0].board().push_s()
    return {
        "case": name,
        "readings": readings,
        "rounds": len(draws),
        "measure": "dB lost" if mode == "power" else "gain kept",
        "mean": np.mean(results),
        "worst": max(results) if mode == "power" else min(results),
        "slowest_fit_s": max(fits_s),
        "line_s": line_s,
    }


def _last_fit_s(client: Client) -> float:
    sounding = client.status()["sounding"]
    assert sounding is not None and sounding["last"] is not None
    fit = sounding["last"]["fit"]
    assert fit is not None
    return fit["seconds"]
