"""`irsd-sim paper`: every figure, and each number that the paper states beside ours."""

import csv
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsd.model.values import Floats
from sim_hardware.studies.figures import Figure
from sim_hardware.studies.paper import properties
from sim_hardware.studies.paper.coherence import coherence
from sim_hardware.studies.paper.sweeps import (
    RANDOM_PHASES,
    SWEEPS,
    WITH_IRS,
    WITHOUT_IRS,
    sweep_figure,
)
from sim_hardware.studies.parallel import Workers, workers
from sim_hardware.world.scenario import SURFACE_M

VISIBLE_GAIN = 0.01  # the least share of the latency that would show in a plot


class Claim(NamedTuple):
    """A quantity, as the paper states it and as it comes out here."""

    quantity: str
    paper: str
    irsd: str


def reproduce(folder: Path, draws: int, seed: int) -> list[Claim]:
    """Save every figure and claims.csv in the folder, and return the claims."""
    figures = {}
    with workers() as pool:
        for figure in _every_figure(draws, seed, pool):
            figure.save(folder)
            figures[figure.name] = figure
    claims = [*_about_the_algorithm(figures), *_about_one_device(figures), *_about_many(figures)]
    with (folder / "claims.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([Claim._fields, *claims])
    return claims


def _every_figure(draws: int, seed: int, pool: Workers) -> Iterator[Figure]:
    yield properties.convergence(draws, seed, pool)
    yield properties.initialization(draws, seed, pool)
    yield properties.quantization(draws, seed, pool)
    yield coherence(draws, seed, pool)
    for sweep in SWEEPS:
        yield sweep_figure(sweep, draws, seed, pool)


def _latencies_ms(figure: Figure, scheme: str, variant: str = "", panel: str = "") -> Floats:
    return np.array(list(figure.curve(scheme, variant, panel).values()))


def _span(shares: Floats) -> str:
    return f"{shares.min():.1%} to {shares.max():.1%}"


def _about_the_algorithm(figures: Mapping[str, Figure]) -> Iterator[Claim]:
    traces = [np.array(curve.y) for curve in figures["convergence"].curves if curve.scheme == "bcd"]
    needed = max(int(np.argmax(trace <= 1.001 * trace[-1])) for trace in traces)
    yield Claim("Iterations to within 0.1% of the end", "at most 5", f"at most {needed}")

    for panel, stated in (("one device", "almost none"), ("two devices", "2% to 17%")):
        best = _latencies_ms(figures["initialization"], "bcd", "min", panel)
        worst = _latencies_ms(figures["initialization"], "bcd", "max", panel)
        yield Claim(f"Worst over best of 100 starts, {panel}", stated, _span(worst / best - 1))

    ratios = []
    for panel in properties.PANELS:
        two_bits = _latencies_ms(figures["quantization"], "bcd", "2 bits", panel)
        continuous = _latencies_ms(figures["quantization"], "bcd", "continuous", panel)
        ratios.append(two_bits / continuous)
    yield Claim("Loss at 2 bits", "1% to 5%", _span(np.array(ratios) - 1))


def _about_one_device(figures: Mapping[str, Figure]) -> Iterator[Claim]:
    by_size = figures["one-elements"]
    for elements, stated in ((10, "11 ms"), (100, "46 ms")):
        gain_ms = by_size.curve(RANDOM_PHASES)[elements] - by_size.curve(WITH_IRS)[elements]
        yield Claim(f"Gain over RandPhase, N = {elements}", stated, f"{gain_ms:.1f} ms")

    by_edge = figures["one-edge"].curve(WITH_IRS)
    early_ms = by_edge[2] - by_edge[30]
    late_ms = by_edge[30] - by_edge[100]
    gains = f"{early_ms:.1f} ms from 2 to 30, {late_ms:.1f} ms on to 100"
    yield Claim("Gain from edge capacity (Gcycle/s)", "levels off at 30", gains)

    by_distance = figures["one-distance"]
    with_irs = by_distance.curve(WITH_IRS)
    slowest_m = max(with_irs, key=lambda distance_m: with_irs[distance_m])
    yield Claim("Distance of the highest latency", "260 m", f"{slowest_m:g} m")

    for scheme, stated in ((RANDOM_PHASES, "20 m"), (WITH_IRS, "100 m")):
        reach_m = _reach_m(by_distance, scheme)
        yield Claim(f"Reach of a 1% gain from the surface, {scheme}", stated, f"{reach_m:g} m")


def _reach_m(by_distance: Figure, scheme: str) -> float:
    """Return how far from the surface a device can be, and still gain visibly by the scheme."""
    without_irs = by_distance.curve(WITHOUT_IRS)
    reaches_m = [
        SURFACE_M[0] - distance_m
        for distance_m, latency_ms in by_distance.curve(scheme).items()
        if latency_ms < (1 - VISIBLE_GAIN) * without_irs[distance_m]
    ]
    return float(max(reaches_m, default=0))


def _about_many(figures: Mapping[str, Figure]) -> Iterator[Claim]:
    by_size = figures["two-elements"]
    quicker_in_paper = {WITH_IRS: "device 2", RANDOM_PHASES: "device 1", WITHOUT_IRS: "device 1"}
    for scheme, stated in quicker_in_paper.items():
        first_ms = by_size.curve(scheme, "device 1")[40]
        second_ms = by_size.curve(scheme, "device 2")[40]
        quicker = "device 2" if second_ms < first_ms else "device 1"
        yield Claim(f"Quicker device at N = 40, {scheme}", stated, quicker)

    crossings = ", ".join(f"{at_m:.0f} m" for at_m in _crossings_m(figures["two-distance"]))
    yield Claim("d1 at which both devices are as quick", "220 m, 280 m", crossings or "none")

    for scheme, stated in ((WITHOUT_IRS, "177 ms"), (WITH_IRS, "139 ms")):
        latency_ms = figures["devices"].curve(scheme)[5]
        yield Claim(f"Five devices, {scheme}", stated, f"{latency_ms:.1f} ms")


def _crossings_m(by_distance: Figure) -> Iterator[float]:
    """Yield the distances at which the two devices' curves cross, by linear interpolation."""
    distances_m = list(by_distance.curve(WITH_IRS, "device 1"))
    first_ms = _latencies_ms(by_distance, WITH_IRS, "device 1")
    second_ms = _latencies_ms(by_distance, WITH_IRS, "device 2")
    gap = first_ms - second_ms
    for left in np.flatnonzero(gap[:-1] * gap[1:] < 0):
        step_m = distances_m[left + 1] - distances_m[left]
        yield distances_m[left] + step_m * gap[left] / (gap[left] - gap[left + 1])
