"""A figure that the paper lacks: the latency if the channel goes on fading during a solve."""

import time

import numpy as np

from irsd import Cell, Codebook, solve
from irsd.model.cell import Tasks
from irsd.model.latency import allocate
from irsd.model.values import Floats
from sim_hardware.studies.figures import Figure
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.fading import Fading
from sim_hardware.world.radio import achieved_latency_s
from sim_hardware.world.scenario import Scenario

SCENARIO = Scenario.sized(5, 5, 256)
PUSH_S = 0.00625  # the time of one pattern on the board's serial line
COHERENCE_MS = (5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)  # the points of each curve
SOLVERS = ("bcd", "fast", "no-irs")


def coherence(draws: int, seed: int, pool: Workers) -> Figure:
    """Return each solver's mean latency against the coherence time, with its median delay."""
    figure = Figure(
        "coherence",
        "Latency achieved on a fading channel (K = M = 5, N = 256, 1 bit)",
        "coherence time (ms)",
        log_x=True,
    )
    results = np.array(pool.map(figure.name, _aged_ms, [(seed, draw) for draw in range(draws)]))
    for index, solver in enumerate(SOLVERS):
        delay_ms = np.median(results[:, index, 0])
        achieved_ms = results[:, index, 1:].mean(axis=0)
        label = "no IRS" if solver == "no-irs" else f"{solver}: {delay_ms:.1f} ms late"
        figure.add(label, COHERENCE_MS, achieved_ms)
    return figure


def _aged_ms(seed: int, draw: int) -> Floats:
    """Return a row for each solver: its delay, and then its latency at each coherence time.

    Pattern, offloading and edge shares are as old as the delay. The detector is fresh,
    since a receiver has pilots in each packet.
    """
    world = Fading(SCENARIO, seed * 1_000_003 + draw, coherence_s=1.0)
    estimate = world.at(0)
    devices = SCENARIO.draw_devices(np.random.default_rng([seed, draw]))
    tasks = Tasks.of(devices, len(devices))
    cell = Cell()
    rows_s = []
    for solver in SOLVERS:
        began = time.perf_counter()
        decision = solve(estimate, devices, cell, Codebook.uniform(1), solver)
        delay_s = time.perf_counter() - began
        if solver != "no-irs":
            delay_s += PUSH_S
        row_s = [delay_s]
        for coherence_ms in COHERENCE_MS:
            # The world's coherence time is 1 s, so its clock counts coherence times.
            aged = world.at(1e3 * delay_s / coherence_ms)
            combined = aged.combined(decision.reflection)
            detector = allocate(combined, tasks, cell).detector
            latency_s = achieved_latency_s(
                combined, detector, decision.offload_bits, decision.edge_hz, tasks, cell
            )
            row_s.append(latency_s)
        rows_s.append(row_s)
    rows_ms: Floats = 1e3 * np.array(rows_s)
    return rows_ms
