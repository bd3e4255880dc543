"""Studies of channels with many subcarriers, and of the objectives "rate" and "power"."""

import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from irsd import Cell, Channel, Codebook, Device, solve
from irsd.model.cell import Tasks
from irsd.model.objectives import costs_of
from irsd.wire.header import Json
from sim_hardware.studies.bench import solvers
from sim_hardware.studies.bench.links import ONE_BIT
from sim_hardware.studies.bench.stand import Stand, draw_room
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.fading import Fading, Taps
from sim_hardware.world.room import Furnishing
from sim_hardware.world.scenario import Scenario

SCENARIO = Scenario.sized(3, 4, 256)
TAPS = 4  # the delays of a wideband channel
SUBCARRIERS = (32, 128, 1024)  # on which the growth of time and memory is measured
REPEATS = 5  # of a timing, of which the median counts
CSI_SNR_DB = 20.0  # of a packet under a random pattern


class Null(NamedTuple):
    """How well one device is served while another is suppressed."""

    served_loss_db: float  # under its best pattern
    depth_db: float  # of the other, under its mean power with random patterns


def tapped(subcarriers: int, seed: int, scenario: Scenario = SCENARIO) -> Channel:
    """Draw a wideband channel, whose taps fade independently."""
    taps = [Fading(scenario, TAPS * seed + tap) for tap in range(TAPS)]
    return Taps(taps, subcarriers).at(0)


def taps_case(count: int, seed: int) -> solvers.Case:
    """Return `count` channels with 32 subcarriers, to compare the solvers on."""
    draws = [(tapped(32, 1000 * seed + 500 + draw), [Device()] * 3) for draw in range(count)]
    return solvers.Case("4 taps, F = 32", draws, 1, Cell())


def growth(seed: int, max_subcarriers: int) -> Iterator[Json]:
    """Yield a solve's memory, latency and time for the same paths on ever more subcarriers."""
    contenders = solvers.contenders()
    for subcarriers in SUBCARRIERS:
        if subcarriers > max_subcarriers:
            break
        channel = tapped(subcarriers, seed)
        devices = [Device()] * 3
        case = solvers.Case("", [(channel, devices)], 1, Cell())
        row: Json = {"subcarriers": subcarriers}
        for name in ("fast", "scipy"):
            solver = contenders[name]
            row[f"{name}_peak_bytes"] = solvers.peak_bytes(solver, case, ONE_BIT)
            times_s = []
            for _ in range(REPEATS):
                began = time.perf_counter()
                row[f"{name}_latency_s"] = solver(channel, devices, case.cell, ONE_BIT)
                times_s.append(time.perf_counter() - began)
            row[f"{name}_s"] = float(np.median(times_s))
        yield row


def objectives(
    count: int, seed: int, file_links: Sequence[Channel], pool: Workers
) -> Iterator[Json]:
    """Yield rows on sounding by CSI, on nulls, and on the gap to the true optimum."""
    wide = Furnishing(antennas=2, subcarriers=32)
    rooms = [draw_room((seed, 8, draw), furnishing=wide).at(0) for draw in range(count)]
    yield _csi_row("room", rooms, pool)
    if file_links:
        yield _csi_row("file", file_links[:count], pool)

    nulls = pool.map("nulls", null_db, [((seed, 9, draw),) for draw in range(count)])
    losses_db = [null.served_loss_db for null in nulls]
    depths_db = [null.depth_db for null in nulls]
    yield _row("a null: the served under its best (dB)", losses_db, worst=max(losses_db))
    yield _row("a null: the other under random (dB)", depths_db, worst=min(depths_db))

    for objective, suppress in (("rate", False), ("power", False), ("power", True)):
        jobs = [(objective, suppress, 1000 * seed + draw) for draw in range(count)]
        gaps = pool.map(f"enumerating {objective}", gap_to_exhaustive, jobs)
        percents = [100 * gap for gap in gaps]
        name = f"{objective} with a null" if suppress else objective
        yield _row(f"{name}: gap to exhaustive (%)", percents, worst=max(percents))


def _row(measure: str, values: Sequence[float], worst: float) -> Json:
    return {"measure": measure, "draws": len(values), "mean": np.mean(values), "worst": worst}


def _csi_row(name: str, links: Sequence[Channel], pool: Workers) -> Json:
    jobs = [(link, draw) for draw, link in enumerate(links)]
    kept = pool.map(f"CSI, {name}", _csi_gain_kept, jobs)
    return _row(f"128 unsynchronized packets, {name}: gain kept", kept, worst=min(kept))


def _csi_gain_kept(link: Channel, seed: int) -> float:
    """Return the share that a round reaches of the best pattern's rise in power over no surface."""
    random_gain = (
        np.mean(np.abs(link.h_d) ** 2) + np.mean(np.abs(link.cascade) ** 2) * link.elements
    )
    cell = replace(Cell(), noise_dbm=10 * np.log10(random_gain) - CSI_SNR_DB)
    stand = Stand(
        lambda _: link, seed, coupling=False, mode="unsynchronized", cell=cell, objective="power"
    )
    best = solve(link, [Device()], cell, ONE_BIT, objective="power")
    assert best.states is not None
    found_mw = 10 ** (stand.gains_db(stand.sound(128))[0] / 10)
    best_mw = 10 ** (stand.gains_db(best.states)[0] / 10)
    no_irs_mw = 10 ** (best.no_irs_power_dbm[0] / 10)
    return float((found_mw - no_irs_mw) / (best_mw - no_irs_mw))


def null_db(seed: Sequence[int]) -> Null:
    channel = draw_room(seed, devices=2).at(0)
    devices = [Device(), Device(suppress=True)]
    stand = Stand(lambda _: channel, seed[-1], cell=Cell(), devices=devices, objective="power")
    found = stand.sound(256)
    random_patterns = np.random.default_rng(0).integers(2, size=(200, channel.elements))
    random_mw = np.mean([10 ** (stand.gains_db(states)[1] / 10) for states in random_patterns])
    depth_db = 10 * np.log10(random_mw) - stand.gains_db(found)[1]
    return Null(stand.loss_db(found), float(depth_db))


def gap_to_exhaustive(objective: str, suppress: bool, seed: int) -> float:
    """Return the solver's relative shortfall from the best of all patterns of 12 elements.

    It is measured in the sum that the objective maximizes, on 4 subcarriers.
    """
    drawn = tapped(4, seed, Scenario.sized(3, 2, 12))
    channel = drawn.like(h_d=drawn.h_d, cascade=solvers.SMALL_SURFACE_GAIN * drawn.cascade)
    devices = [Device(), Device(weight=2), Device(suppress=suppress)]
    found = solve(channel, devices, Cell(), Codebook.uniform(1), objective=objective).reflection
    reflections = np.array([found, *itertools.product((1, -1), repeat=12)])
    combined = channel.h_d + np.moveaxis(channel.cascade @ reflections.T, -1, 0)
    costs = costs_of(objective, combined, Tasks.of(devices, 3), Cell())
    sums = 1 / costs if objective == "rate" else -np.log(costs)
    return float((sums.max() - sums[0]) / abs(sums.max()))
