"""The paper's figures about the algorithm: convergence, initialization and quantization."""

import numpy as np

from irsd import Cell, Codebook, Device, solve
from sim_hardware.studies.figures import Figure
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.scenario import Scenario

PANELS = {"one device": 1, "two devices": 2}
SOLVERS = ("bcd", "fast")
ITERATIONS = 10
STARTS = 100
REALISATIONS = 20
CODEBOOKS = {"continuous": None, "2 bits": 2, "1 bit": 1}


def convergence(draws: int, seed: int, pool: Workers) -> Figure:
    figure = Figure("convergence", "Convergence", "iteration")
    curves = [(p, s, n) for p in PANELS for s in SOLVERS for n in (10, 20, 40)]
    jobs = [(PANELS[p], s, n, seed, draw) for p, s, n in curves for draw in range(draws)]
    traces = np.reshape(pool.map(figure.name, _trace_ms, jobs), (len(curves), draws, -1))
    for (panel, solver, elements), own in zip(curves, traces, strict=True):
        figure.add(solver, range(ITERATIONS + 1), own.mean(axis=0), f"N = {elements}", panel)
    return figure


def initialization(draws: int, seed: int, pool: Workers) -> Figure:
    figure = Figure("initialization", f"The best and worst of {STARTS} starts", "realisation")
    count = min(draws, REALISATIONS)
    jobs = [(devices, seed, draw) for devices in PANELS.values() for draw in range(count)]
    results = np.reshape(pool.map(figure.name, _from_starts_ms, jobs), (len(PANELS), count, 2, -1))
    for panel, own in zip(PANELS, results, strict=True):
        for index, solver in enumerate(SOLVERS):
            figure.add(solver, range(1, count + 1), own[:, index].min(axis=1), "min", panel)
            figure.add(solver, range(1, count + 1), own[:, index].max(axis=1), "max", panel)
    return figure


def quantization(draws: int, seed: int, pool: Workers) -> Figure:
    figure = Figure("quantization", "Quantized phases", "realisation")
    count = min(draws, REALISATIONS)
    curves = [(p, s, name) for p in PANELS for s in SOLVERS for name in CODEBOOKS]
    jobs = [(PANELS[p], s, CODEBOOKS[c], seed, draw) for p, s, c in curves for draw in range(count)]
    results = np.reshape(pool.map(figure.name, _quantized_ms, jobs), (len(curves), count))
    for (panel, solver, codebook), own in zip(curves, results, strict=True):
        figure.add(solver, range(1, count + 1), own, codebook, panel)
    return figure


def _trace_ms(count: int, solver: str, elements: int, seed: int, draw: int) -> list[float]:
    channel, _ = Scenario(count, elements=elements).draw(seed, draw)
    trace = solve(channel, [Device()] * count, Cell(), None, solver, seed=draw).trace
    return [1e3 * trace[min(step, len(trace) - 1)] for step in range(ITERATIONS + 1)]


def _from_starts_ms(count: int, seed: int, draw: int) -> list[list[float]]:
    channel, devices = Scenario(count).draw(seed, draw)
    turns = np.random.default_rng([seed, draw, 1]).random((STARTS, channel.elements))
    return [
        [
            1e3 * solve(channel, devices, Cell(), None, solver, start=start).latency_s
            for start in np.exp(2j * np.pi * turns)
        ]
        for solver in SOLVERS
    ]


def _quantized_ms(count: int, solver: str, bits: int | None, seed: int, draw: int) -> float:
    codebook = None if bits is None else Codebook.uniform(bits)
    return 1e3 * solve(*Scenario(count).draw(seed, draw), Cell(), codebook, solver).latency_s
