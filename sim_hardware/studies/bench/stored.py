"""Solves, rounds and tracking for a board that can show only its stored beams."""

import time
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from irsd import Cell, Codebook, solve
from irsd.model.stored import StoredPatterns
from irsd.model.values import Ints
from irsd.sounding.stored.likeness import likeness_of
from irsd.wire.header import Json
from sim_hardware.studies.bench.links import ONE_BIT
from sim_hardware.studies.bench.sounding_peers import COARSE_SHARES, coarse_then_fine
from sim_hardware.studies.bench.stand import BOARD, Stand, draw_room
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.codebooks import beam_grid
from sim_hardware.world.scenario import Scenario

# The stored beams down and across, and a round's readings.
ROUNDS = (((32, 48), 64), ((32, 48), 128), ((16, 16), 64))
# How many random patterns are stored for a timed solve, and the bits of an element.
SOLVES = ((2000, 1), (2000, 2), (10_000, 1))
WALK_S = 5.0  # for which the tracker follows, after the round


class _Losses(NamedTuple):
    """The losses in one room, in dB."""

    irsd: float
    peer: list[float]  # with each of the `COARSE_SHARES`
    tracked: float  # during the walk
    held: float  # during the walk, had the round's beam stayed on


@cache
def beams(slopes: tuple[int, int]) -> StoredPatterns:
    """Return a grid of beams for the emulated board, with so many slopes down and across."""
    return beam_grid(BOARD, ONE_BIT, slopes)


def loss_db(stand: Stand, states: Ints, time_s: float | None = None) -> float:
    """Return how far a pattern's power is under the best stored beam's, now or at `time_s`."""
    assert stand.stored is not None
    channel = stand.world(stand.now_s if time_s is None else time_s)
    fields = channel.h_d[0, 0] + stand.stored_reflections @ channel.cascade[0, 0]
    return float(20 * np.log10(np.abs(fields).max()) - stand.gains_db(states, time_s)[0])


def solves(count: int, seed: int) -> Iterator[Json]:
    """Yield the median time to pick the best stored pattern, with a column for each objective."""
    draws = [Scenario.sized(5, 5, 256).draw(seed, draw) for draw in range(count + 1)]
    for patterns, bits in SOLVES:
        stored = StoredPatterns(np.random.default_rng(seed).integers(2**bits, size=(patterns, 256)))
        row: Json = {"patterns": patterns, "bits": bits}
        for objective in ("latency", "rate", "power"):
            times_s = []
            for channel, devices in draws:
                time.sleep(0.02)  # as between estimates
                began = time.perf_counter()
                codebook = Codebook.uniform(bits)
                solve(channel, devices, Cell(), codebook, objective=objective, patterns=stored)
                times_s.append(time.perf_counter() - began)
            row[f"{objective}_s"] = float(np.median(times_s[1:]))  # the first warms up
        yield row


def rounds(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield the losses in dB after a round, and while the device then walks."""
    for slopes, readings in ROUNDS:
        jobs = [(slopes, readings, (seed, 30, draw)) for draw in range(count)]
        rooms = pool.map("stored beams", _losses_in_a_room, jobs)
        irsd_db = [room.irsd for room in rooms]
        peer_db_by_share = zip(*(room.peer for room in rooms), strict=True)
        yield {
            "beams": len(beams(slopes)),
            "readings": readings,
            "draws": count,
            "irsd": np.mean(irsd_db),
            "worst": max(irsd_db),
            "coarse then fine": min(np.mean(losses_db) for losses_db in peer_db_by_share),
            "tracked at 1 m/s": np.mean([room.tracked for room in rooms]),
            "held": np.mean([room.held for room in rooms]),
        }


def _losses_in_a_room(slopes: tuple[int, int], readings: int, seed: Sequence[int]) -> _Losses:
    room = draw_room(seed, distance_m=3.0)
    stored = beams(slopes)
    stand = Stand(room.at, seed[-1], stored=stored)
    likeness = likeness_of(stored, ONE_BIT, (BOARD,))

    def read(beam: int) -> float:
        return stand.read(stored.pattern(beam))

    peer_beams = [
        coarse_then_fine(read, likeness, readings, share, seed[-1]) for share in COARSE_SHARES
    ]
    found = stand.sound(readings)
    irsd_db = loss_db(stand, found)
    peer_db = [loss_db(stand, stored.pattern(beam)) for beam in peer_beams]

    began = stand.now_s
    room.walk(0, began, 1.0)
    stand.run_tracker(WALK_S)
    samples = stand.shown_since(began)[::3]
    durations_s = [shown.duration_s for shown in samples]
    tracked_db = [loss_db(stand, shown.states, shown.time_s) for shown in samples]
    held_db = [loss_db(stand, found, shown.time_s) for shown in samples]
    return _Losses(
        irsd_db,
        peer_db,
        tracked=float(np.average(tracked_db, weights=durations_s)),
        held=float(np.average(held_db, weights=durations_s)),
    )
