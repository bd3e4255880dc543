"""Rounds and tracking with a flawed meter or room, beside peers that are told the meter's lag.

A bench is a set of such flaws. sim_hardware/world/benches.py has the named ones, and draws others.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from irsd.sounding.calibration.survey import survey
from irsd.sounding.plan import Mode
from irsd.sounding.probing import drive
from irsd.wire.header import Json
from sim_hardware.studies.bench import tracking
from sim_hardware.studies.bench.columns import means_of
from sim_hardware.studies.bench.sounding_peers import PEERS
from sim_hardware.studies.bench.stand import Stand, draw_room
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.benches import BENCHES, Bench, draw_bench

# A bench, and the readings of a round on it.
ROUNDS = (
    ("ideal", 64),
    ("late", 192),
    ("behind", 192),
    ("averaging", 192),
    ("floor", 128),
    ("bare-room", 128),
    ("direct-10", 128),
    ("direct-30", 512),
    ("office", 256),
)
# A bench, the device's speed in m/s, and the readings a second.
TRACKS = (
    ("noisy", 0.0, 110),
    ("behind", 0.0, 110),
    ("office", 0.0, 110),
    ("late", 1.0, 110),
    ("bare-room", 1.0, 110),
    ("ideal", 0.3, 10),
)
FAIR_PEERS = ("refined sweep", "conditional means")
# A peer is tried with so many readings of each pattern, and its best mean counts.
PEER_HOLDS = (1, 2, 4)
DRAWN_READINGS = 192  # in a round on a drawn bench
NEXT_ROUND_AFTER_S = 5.0


class Ended(NamedTuple):
    """How one round ended."""

    loss_db: float
    worse_db: float  # how much weaker its pattern is than the one that was on before it
    readings: int
    failed: bool


class _NamedBench(NamedTuple):
    first: Ended
    second: Ended
    peers_db: list[list[float]]  # the loss of each peer, with each hold


class _DrawnBench(NamedTuple):
    rounds: dict[str, Ended]
    tolerance_db: float  # by which a round may leave the pattern worse, given the meter's noise


def sounded(stand: Stand, readings: int) -> Ended:
    """Run a round on the stand, and judge it."""
    before = stand.served
    stand.outcome = None
    loss_db = stand.loss_db(stand.sound(readings))
    assert stand.round is not None
    worse_db = loss_db - stand.loss_db(before)
    return Ended(loss_db, worse_db, stand.round.probes, failed=stand.outcome is None)


def stand_on(bench: Bench, seed: Sequence[int], mode: Mode = "power") -> Stand:
    """Return a stand with the bench's flaws, in a drawn room."""
    return Stand(draw_room(seed, furnishing=bench.room).at, seed[-1], mode=mode, bench=bench)


def rounds(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield the losses in dB of a first round, of the next, and of the peers, for each bench."""
    for name, readings in ROUNDS:
        jobs = [(name, readings, (seed, 20, draw)) for draw in range(count)]
        rooms = pool.map(name, _on_a_named_bench, jobs)
        first_db = [room.first.loss_db for room in rooms]
        peers_db = np.mean([room.peers_db for room in rooms], axis=0).min(axis=1)
        yield {
            "bench": name,
            "readings": readings,
            "draws": count,
            "irsd": np.mean(first_db),
            "worst": max(first_db),
            "failed": sum(room.first.failed for room in rooms),
            "next round": np.mean([room.second.loss_db for room in rooms]),
            "its readings": float(np.median([room.second.readings for room in rooms])),
            **dict(zip(FAIR_PEERS, peers_db, strict=True)),
        }


def _on_a_named_bench(name: str, readings: int, seed: Sequence[int]) -> _NamedBench:
    stand = stand_on(BENCHES[name], seed)
    first = sounded(stand, readings)
    stand.now_s += NEXT_ROUND_AFTER_S
    second = sounded(stand, readings)

    def peer_loss_db(peer: str, hold: int) -> float:
        return stand.loss_db(PEERS[peer](stand.reader(hold), (16, 16), readings // hold))

    peers_db = [[peer_loss_db(peer, hold) for hold in PEER_HOLDS] for peer in FAIR_PEERS]
    return _NamedBench(first, second, peers_db)


def drawn(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield a row for each of three rounds on `count` drawn benches.

    The second round has a good pattern to lose. The third starts anew, after a calibration.
    """
    jobs = [((seed, 21, draw),) for draw in range(count)]
    benches = pool.map("drawn benches", _on_a_drawn_bench, jobs)
    tolerances_db = np.array([bench.tolerance_db for bench in benches])
    for name in benches[0].rounds:
        ends = [bench.rounds[name] for bench in benches]
        losses_db = [ended.loss_db for ended in ends]
        worse_db = np.array([ended.worse_db for ended in ends])
        yield {
            "round": name,
            "benches": count,
            "mean": np.mean(losses_db),
            "median": np.median(losses_db),
            "failed": sum(ended.failed for ended in ends),
            "left worse": int((worse_db > tolerances_db).sum()),
            "by at most": worse_db.max(),
        }


def _on_a_drawn_bench(seed: Sequence[int]) -> _DrawnBench:
    bench = draw_bench(seed)
    stand = stand_on(bench, seed)
    first = sounded(stand, DRAWN_READINGS)
    second = sounded(stand, DRAWN_READINGS)

    anew = stand_on(bench, seed)
    calibration = drive(survey(anew.plan(64), anew.codebook, 0, lambda _: None), anew.measure)
    if calibration.response.moves:
        anew.meter = calibration.meter
    calibrated = sounded(anew, DRAWN_READINGS)

    ends = {"the first": first, "the second": second, "a first, calibrated": calibrated}
    return _DrawnBench(ends, tolerance_db=max(bench.meter.noise_db, 1))


def tracks(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield the mean losses in dB of the tracker, a conical scan and a fixed pattern."""
    for name, speed, rate in TRACKS:
        jobs = [((seed, 22, draw), speed, rate, name) for draw in range(count)]
        walks = pool.map(f"{name}, {speed:g} m/s", tracking.losses_db, jobs)
        means = means_of(walks, ("irsd", "conical scan", "held"))
        yield {"bench": name, "m/s": speed, "readings a second": rate, "draws": count} | means
