"""The paper's figures of mean latency against one parameter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from irsd import Cell, solve
from irsd.model.values import Floats
from sim_hardware.studies.figures import Figure
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.scenario import Scenario

SCHEMES = {
    "With IRS (bcd)": "bcd",
    "With IRS (fast)": "fast",
    "RandPhase": "random-phase",
    "Without IRS": "no-irs",
}
ONE = Scenario(devices=1)
TWO = Scenario(devices=2, distances_m=(260.0, 280.0))
CELL = Cell()
ELEMENTS = ("elements N", range(10, 101, 10))
EDGE = ("edge capacity (Gcycle/s)", (2, 5, 10, 20, 30, 40, 50, 60, 80, 100))
DISTANCES = (*range(100, 200, 20), *range(200, 301, 10))


@dataclass(frozen=True)
class Sweep:
    name: str
    title: str
    x_label: str
    values: Sequence[float]
    setting: Callable[[float], tuple[Scenario, Cell]]
    per_device: bool = False


SWEEPS = (
    Sweep("one-elements", "One device", *ELEMENTS, lambda n: (replace(ONE, elements=int(n)), CELL)),
    Sweep("one-edge", "One device", *EDGE, lambda f: (ONE, Cell(edge_hz=f * 1e9))),
    Sweep(
        "one-distance",
        "One device",
        "distance d (m)",
        DISTANCES,
        lambda d: (replace(ONE, distances_m=(d,)), CELL),
    ),
    Sweep(
        "two-elements",
        "Two devices, at 260 and 280 m",
        *ELEMENTS,
        lambda n: (replace(TWO, elements=int(n)), CELL),
        per_device=True,
    ),
    Sweep(
        "two-edge",
        "Two devices, at 260 and 280 m",
        *EDGE,
        lambda f: (TWO, Cell(edge_hz=f * 1e9)),
        per_device=True,
    ),
    Sweep(
        "two-distance",
        "Two devices, the second at 280 m",
        "distance d1 (m)",
        DISTANCES,
        lambda d: (replace(TWO, distances_m=(d, 280.0)), CELL),
        per_device=True,
    ),
    Sweep(
        "two-exponent",
        "Two devices, at 220 and 280 m",
        "path-loss exponent of the surface's links",
        [tenths / 10 for tenths in range(20, 31)],
        lambda a: (replace(TWO, distances_m=(220.0, 280.0), surface_exponent=a), CELL),
        per_device=True,
    ),
    Sweep(
        "devices",
        "Devices within 10 m of (280, 10) m",
        "devices K",
        range(1, 6),
        lambda k: (Scenario(devices=int(k), spread_m=10.0), CELL),
    ),
    Sweep(
        "interference",
        "Three devices",
        "inter-cell interference over noise (dB)",
        range(-10, 31, 5),
        lambda db: (
            Scenario(devices=3, spread_m=10.0),
            Cell(noise_dbm=CELL.noise_dbm + 10 * math.log10(1 + 10 ** (db / 10))),
        ),
    ),
)


def sweep_figure(sweep: Sweep, draws: int, seed: int, pool: Workers) -> Figure:
    """Every point and scheme gets the same seeds, so that differences are not noise."""
    jobs = [(*sweep.setting(value), seed, draw) for value in sweep.values for draw in range(draws)]
    results = pool.map(sweep.name, _device_latencies_ms, jobs)
    means = [np.mean(results[at : at + draws], axis=0) for at in range(0, len(jobs), draws)]
    figure = Figure(sweep.name, sweep.title, sweep.x_label)
    for index, scheme in enumerate(SCHEMES):
        if sweep.per_device:
            for device in range(2):
                own = [mean[index, device] for mean in means]
                figure.add(scheme, sweep.values, own, f"device {device + 1}")
        else:
            figure.add(scheme, sweep.values, [mean[index].mean() for mean in means])
    return figure


def _device_latencies_ms(scenario: Scenario, cell: Cell, seed: int, draw: int) -> Floats:
    channel, devices = scenario.draw(seed, draw)
    decisions = [solve(channel, devices, cell, None, name, seed=draw) for name in SCHEMES.values()]
    return 1e3 * np.array([decision.device_latency_s for decision in decisions])
