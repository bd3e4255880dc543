"""The paper's figures about the algorithm: convergence, initialization and quantization."""

import itertools

import numpy as np

from irsd import Cell, Codebook, Device, solve
from sim_hardware.studies.figures import Figure
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.scenario import Scenario

PANELS = {"one device": 1, "two devices": 2}  # each panel's title, and its number of devices
SOLVERS = ("bcd", "fast")
ITERATIONS = 10  # that the figure of convergence shows
ELEMENTS = (10, 20, 40)  # in that figure
STARTS = 100  # random patterns that each solver starts from
REALISATIONS = 20  # the most channels that a figure shows one by one
CODEBOOKS = {"continuous": None, "2 bits": 2, "1 bit": 1}  # each one's name, and its bits


def convergence(draws: int, seed: int, pool: Workers) -> Figure:
    """Return the mean latency after each iteration."""
    figure = Figure("convergence", "Convergence", "iteration")
    curves = list(itertools.product(PANELS, SOLVERS, ELEMENTS))
    jobs = [
        (PANELS[panel], solver, elements, seed, draw)
        for panel, solver, elements in curves
        for draw in range(draws)
    ]
    results = np.reshape(pool.map(figure.name, _trace_ms, jobs), (len(curves), draws, -1))
    for (panel, solver, elements), traces_ms in zip(curves, results, strict=True):
        figure.add(solver, range(ITERATIONS + 1), traces_ms.mean(axis=0), f"N = {elements}", panel)
    return figure


def initialization(draws: int, seed: int, pool: Workers) -> Figure:
    """Return the lowest and the highest latency of many random starts, for each channel."""
    figure = Figure("initialization", f"The best and worst of {STARTS} starts", "realisation")
    count = min(draws, REALISATIONS)
    jobs = [(devices, seed, draw) for devices in PANELS.values() for draw in range(count)]
    shape = (len(PANELS), count, len(SOLVERS), STARTS)
    results = np.reshape(pool.map(figure.name, _from_starts_ms, jobs), shape)
    for panel, latencies_ms in zip(PANELS, results, strict=True):
        for index, solver in enumerate(SOLVERS):
            by_start_ms = latencies_ms[:, index]
            figure.add(solver, range(1, count + 1), by_start_ms.min(axis=1), "min", panel)
            figure.add(solver, range(1, count + 1), by_start_ms.max(axis=1), "max", panel)
    return figure


def quantization(draws: int, seed: int, pool: Workers) -> Figure:
    """Return the latency with each codebook, for each channel."""
    figure = Figure("quantization", "Quantized phases", "realisation")
    count = min(draws, REALISATIONS)
    curves = list(itertools.product(PANELS, SOLVERS, CODEBOOKS))
    jobs = [
        (PANELS[panel], solver, CODEBOOKS[codebook], seed, draw)
        for panel, solver, codebook in curves
        for draw in range(count)
    ]
    results = np.reshape(pool.map(figure.name, _quantized_ms, jobs), (len(curves), count))
    for (panel, solver, codebook), latencies_ms in zip(curves, results, strict=True):
        figure.add(solver, range(1, count + 1), latencies_ms, codebook, panel)
    return figure


def _trace_ms(device_count: int, solver: str, elements: int, seed: int, draw: int) -> list[float]:
    """Return the latency after each iteration. A solve that ends early keeps its last one."""
    channel, _ = Scenario(device_count, elements=elements).draw(seed, draw)
    trace_s = solve(channel, [Device()] * device_count, Cell(), None, solver, seed=draw).trace
    return [1e3 * trace_s[min(step, len(trace_s) - 1)] for step in range(ITERATIONS + 1)]


def _from_starts_ms(device_count: int, seed: int, draw: int) -> list[list[float]]:
    """Return the latency [solver, start] on one channel."""
    channel, devices = Scenario(device_count).draw(seed, draw)
    turns = np.random.default_rng([seed, draw, 1]).random((STARTS, channel.elements))
    latencies_ms = []
    for solver in SOLVERS:
        starts = np.exp(2j * np.pi * turns)
        decisions = [solve(channel, devices, Cell(), None, solver, start=start) for start in starts]
        latencies_ms.append([1e3 * decision.latency_s for decision in decisions])
    return latencies_ms


def _quantized_ms(device_count: int, solver: str, bits: int | None, seed: int, draw: int) -> float:
    channel, devices = Scenario(device_count).draw(seed, draw)
    codebook = None if bits is None else Codebook.uniform(bits)
    return 1e3 * solve(channel, devices, Cell(), codebook, solver).latency_s
