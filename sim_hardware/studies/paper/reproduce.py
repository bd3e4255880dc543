"""`irsd-sim paper`: every figure, and each number that the paper states beside ours."""

import csv
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from irsd.model.values import Floats
from sim_hardware.studies.figures import Figure
from sim_hardware.studies.paper import properties
from sim_hardware.studies.paper.coherence import coherence
from sim_hardware.studies.paper.sweeps import SCHEMES, SWEEPS, sweep_figure
from sim_hardware.studies.parallel import workers

WITH, _, RANDOM, WITHOUT = SCHEMES
VISIBLE = 0.01  # a gain that would show in a plot

Claim = tuple[str, str, str]


def reproduce(folder: Path, draws: int, seed: int) -> list[Claim]:
    figures = {}
    with workers() as pool:
        studies = (
            properties.convergence,
            properties.initialization,
            properties.quantization,
            coherence,
        )
        for study in (*studies, *SWEEPS):
            made = (
                study(draws, seed, pool)
                if callable(study)
                else sweep_figure(study, draws, seed, pool)
            )
            made.save(folder)
            figures[made.name] = made
    claims = [*_about_the_algorithm(figures), *_about_one_device(figures), *_about_many(figures)]
    with (folder / "claims.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("quantity", "paper", "irsd"), *claims])
    return claims


def _values(figure: Figure, scheme: str, variant: str = "", panel: str = "") -> Floats:
    return np.array(list(figure.curve(scheme, variant, panel).values()))


def _span(shares: Floats) -> str:
    return f"{shares.min():.1%} to {shares.max():.1%}"


def _about_the_algorithm(figures: Mapping[str, Figure]) -> Iterator[Claim]:
    traces = [np.array(c.y) for c in figures["convergence"].curves if c.scheme == "bcd"]
    needed = max(int(np.argmax(trace <= 1.001 * trace[-1])) for trace in traces)
    yield "Iterations to within 0.1% of the end", "at most 5", f"at most {needed}"
    for panel, stated in (("one device", "almost none"), ("two devices", "2% to 17%")):
        low, high = (_values(figures["initialization"], "bcd", v, panel) for v in ("min", "max"))
        yield f"Worst over best of 100 starts, {panel}", stated, _span(high / low - 1)
    losses = [
        _values(figures["quantization"], "bcd", "2 bits", panel)
        / _values(figures["quantization"], "bcd", "continuous", panel)
        for panel in properties.PANELS
    ]
    yield "Loss at 2 bits", "1% to 5%", _span(np.array(losses) - 1)


def _about_one_device(figures: Mapping[str, Figure]) -> Iterator[Claim]:
    by_size = figures["one-elements"]
    for elements, stated in ((10, "11 ms"), (100, "46 ms")):
        gain = by_size.curve(RANDOM)[elements] - by_size.curve(WITH)[elements]
        yield f"Gain over RandPhase, N = {elements}", stated, f"{gain:.1f} ms"
    edge = figures["one-edge"].curve(WITH)
    falls = f"{edge[2] - edge[30]:.1f} ms from 2 to 30, {edge[30] - edge[100]:.1f} ms on to 100"
    yield "Gain from edge capacity (Gcycle/s)", "levels off at 30", falls
    by_place = figures["one-distance"]
    best, bare = by_place.curve(WITH), by_place.curve(WITHOUT)
    yield "Distance of the highest latency", "260 m", f"{max(best, key=best.__getitem__):g} m"
    for scheme, stated in ((RANDOM, "20 m"), (WITH, "100 m")):
        own = by_place.curve(scheme)
        reach = max((300 - d for d in own if own[d] < (1 - VISIBLE) * bare[d]), default=0)
        yield f"Reach of a 1% gain from the surface, {scheme}", stated, f"{reach:g} m"


def _about_many(figures: Mapping[str, Figure]) -> Iterator[Claim]:
    for scheme, stated in ((WITH, "device 2"), (RANDOM, "device 1"), (WITHOUT, "device 1")):
        own = {d: figures["two-elements"].curve(scheme, d)[40] for d in ("device 1", "device 2")}
        yield f"Quicker device at N = 40, {scheme}", stated, min(own, key=own.__getitem__)
    by_place = figures["two-distance"]
    places = np.array(list(by_place.curve(WITH, "device 1")))
    gap = _values(by_place, WITH, "device 1") - _values(by_place, WITH, "device 2")
    crossings = [
        f"{places[i] + (places[i + 1] - places[i]) * gap[i] / (gap[i] - gap[i + 1]):.0f} m"
        for i in np.flatnonzero(gap[:-1] * gap[1:] < 0)
    ]
    yield "d1 at which both devices are as quick", "220 m, 280 m", ", ".join(crossings) or "none"
    for scheme, stated in ((WITHOUT, "177 ms"), (WITH, "139 ms")):
        yield f"Five devices, {scheme}", stated, f"{figures['devices'].curve(scheme)[5]:.1f} ms"
