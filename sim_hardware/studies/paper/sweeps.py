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

# The legend's names for the paper's three schemes.
WITH_IRS = "With IRS (bcd)"
RANDOM_PHASES = "RandPhase"
WITHOUT_IRS = "Without IRS"
# Each curve's name, and its solver.
SCHEMES = {
    WITH_IRS: "bcd",
    "With IRS (fast)": "fast",
    RANDOM_PHASES: "random-phase",
    WITHOUT_IRS: "no-irs",
}

ONE_DEVICE = Scenario(devices=1)
TWO_DEVICES = Scenario(devices=2, distances_m=(260.0, 280.0))
CELL = Cell()

# The points of the axes that several figures share.
ELEMENTS = range(10, 101, 10)
EDGE_GHZ = (2, 5, 10, 20, 30, 40, 50, 60, 80, 100)
DISTANCES_M = (*range(100, 200, 20), *range(200, 301, 10))


@dataclass(frozen=True)
class Sweep:
    """One figure. `setting` gives the scenario and the cell for each of its axis's `values`."""

    name: str
    title: str
    x_label: str
    values: Sequence[float]
    setting: Callable[[float], tuple[Scenario, Cell]]
    per_device: bool = False  # whether each of two devices has curves of its own


def _with_interference(over_noise_db: float) -> Cell:
    """Return a cell whose noise includes so much interference."""
    return Cell(noise_dbm=CELL.noise_dbm + 10 * math.log10(1 + 10 ** (over_noise_db / 10)))


SWEEPS = (
    Sweep(
        "one-elements",
        "One device",
        "elements N",
        ELEMENTS,
        lambda elements: (replace(ONE_DEVICE, elements=int(elements)), CELL),
    ),
    Sweep(
        "one-edge",
        "One device",
        "edge capacity (Gcycle/s)",
        EDGE_GHZ,
        lambda edge_ghz: (ONE_DEVICE, Cell(edge_hz=edge_ghz * 1e9)),
    ),
    Sweep(
        "one-distance",
        "One device",
        "distance d (m)",
        DISTANCES_M,
        lambda distance_m: (replace(ONE_DEVICE, distances_m=(distance_m,)), CELL),
    ),
    Sweep(
        "two-elements",
        "Two devices, at 260 and 280 m",
        "elements N",
        ELEMENTS,
        lambda elements: (replace(TWO_DEVICES, elements=int(elements)), CELL),
        per_device=True,
    ),
    Sweep(
        "two-edge",
        "Two devices, at 260 and 280 m",
        "edge capacity (Gcycle/s)",
        EDGE_GHZ,
        lambda edge_ghz: (TWO_DEVICES, Cell(edge_hz=edge_ghz * 1e9)),
        per_device=True,
    ),
    Sweep(
        "two-distance",
        "Two devices, the second at 280 m",
        "distance d1 (m)",
        DISTANCES_M,
        lambda distance_m: (replace(TWO_DEVICES, distances_m=(distance_m, 280.0)), CELL),
        per_device=True,
    ),
    Sweep(
        "two-exponent",
        "Two devices, at 220 and 280 m",
        "path-loss exponent of the surface's links",
        [tenths / 10 for tenths in range(20, 31)],
        lambda exponent: (
            replace(TWO_DEVICES, distances_m=(220.0, 280.0), surface_exponent=exponent),
            CELL,
        ),
        per_device=True,
    ),
    Sweep(
        "devices",
        "Devices within 10 m of (280, 10) m",
        "devices K",
        range(1, 6),
        lambda devices: (Scenario(devices=int(devices), spread_m=10.0), CELL),
    ),
    Sweep(
        "interference",
        "Three devices",
        "inter-cell interference over noise (dB)",
        range(-10, 31, 5),
        lambda level_db: (Scenario(devices=3, spread_m=10.0), _with_interference(level_db)),
    ),
)


def sweep_figure(sweep: Sweep, draws: int, seed: int, pool: Workers) -> Figure:
    """Return the sweep's figure, with the mean of so many channels at each point.

    Every point and scheme gets the same seeds, so that differences are not noise.
    """
    jobs = [(*sweep.setting(value), seed, draw) for value in sweep.values for draw in range(draws)]
    results = pool.map(sweep.name, _device_latencies_ms, jobs)
    # The mean latency [scheme, device] at each point.
    points = [np.mean(results[at : at + draws], axis=0) for at in range(0, len(jobs), draws)]
    figure = Figure(sweep.name, sweep.title, sweep.x_label)
    for index, scheme in enumerate(SCHEMES):
        if sweep.per_device:
            for device in range(2):
                latencies_ms = [point[index, device] for point in points]
                figure.add(scheme, sweep.values, latencies_ms, f"device {device + 1}")
        else:
            figure.add(scheme, sweep.values, [point[index].mean() for point in points])
    return figure


def _device_latencies_ms(scenario: Scenario, cell: Cell, seed: int, draw: int) -> Floats:
    """Return the latency [scheme, device] on one channel."""
    channel, devices = scenario.draw(seed, draw)
    decisions = [solve(channel, devices, cell, None, name, seed=draw) for name in SCHEMES.values()]
    return 1e3 * np.array([decision.device_latency_s for decision in decisions])
