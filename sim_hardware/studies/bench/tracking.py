"""The tracker beside other ways to follow a device, on a simulated clock.

Speeds are in m/s, and rates in readings a second. Each device starts 3 m from the surface.
"""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from irsd import Device
from irsd.model.values import Floats
from irsd.sounding.aperture import Aperture
from irsd.sounding.meter.model import Meter
from irsd.sounding.probing import Observation, Probe, drive
from irsd.wire.header import Json
from sim_hardware.studies.bench.columns import mean_and_worst, means_of
from sim_hardware.studies.bench.sounding_peers import PEERS, ConicalScan
from sim_hardware.studies.bench.stand import Stand, draw_room
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.benches import BENCHES

WALK_S = 5.0  # for which a device is followed
PACES = ((0.0, 110), (1.0, 110), (2.0, 110), (1.0, 25))  # a speed and a rate

# The refined sweep searches and rests in turn. These two are the best of a few for it.
PEER_READINGS = 32
PEER_REST_S = 0.4
SLOW_SCAN = ConicalScan(squint_rad=0.3, gain=0.126)  # tuned for 25 readings a second

# The pace of a cellular stack's reports, the speeds that are tried at it, and for how long.
STACK_RATE = 5
STACK_SPEEDS = (0.0, 0.03, 0.1, 0.3, 1.0)
STACK_WALK_S = 30.0

# The readings of a first round on a walker. The second is the default for 256 elements.
START_READINGS = (64, 1088)
# The loss of such a start counts from this time on.
START_S = 3.0
# With a larger loss, the walker was never found.
UNFOUND_DB = 10.0

ABSENCES_S = (1.0, 8.0, 60.0)  # for which a device leaves
# After so many readings, the tracker can have seen that the device is gone.
NOTICED_READINGS = 33
# The beam is back once the mean loss stays under BACK_DB for BACK_FOR_S.
BACK_DB = 3.0
BACK_FOR_S = 0.2


class WalkingStart(NamedTuple):
    """How a first round went on a device that was walking already."""

    round_failed: bool
    loss_db: float  # from `START_S` on


class Absence(NamedTuple):
    """How the tracker took a device's absence."""

    decisions: int  # that it made after it could have noticed
    back_s: float  # from the device's return until the beam was back


def against_peers(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield each method's mean loss in dB over `count` walks, for each pace."""
    for speed, rate in PACES:
        jobs = [((seed, 7, draw), speed, rate) for draw in range(count)]
        walks = pool.map(f"{speed:g} m/s, {rate} a second", losses_db, jobs)
        means = means_of(walks, keys=walks[0])
        yield {"m/s": speed, "readings a second": rate, "draws": count} | means


def at_a_stacks_pace(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield the mean loss in dB at each speed, if readings are as rare as a cellular stack's."""
    for speed in STACK_SPEEDS:
        jobs = [
            ((seed, 7, draw), speed, STACK_RATE, "ideal", STACK_WALK_S) for draw in range(count)
        ]
        walks = pool.map(f"{speed:g} m/s, {STACK_RATE} a second", losses_db, jobs)
        yield {"m/s": speed, "draws": count} | means_of(walks, ("irsd", "held"))


def losses_db(
    seed: Sequence[int], speed: float, rate: float, bench: str = "ideal", seconds: float = WALK_S
) -> dict[str, float]:
    """Return each method's mean loss on the same walk.

    All start from irsd's round. Every method's probes count.
    """
    room = draw_room(seed, distance_m=3.0, furnishing=BENCHES[bench].room)
    stand = Stand(room.at, seed[-1], reading_s=1 / rate, bench=BENCHES[bench])
    first_pattern = stand.sound(64 if bench == "ideal" else 192)
    began = stand.now_s
    room.roam(0, began, speed, seed)

    irsd_db = stand.track(seconds)
    scan_db = _scan_loss_db(stand, began, SLOW_SCAN if rate < 50 else ConicalScan(), seconds)
    sweep_db = _sweep_loss_db(stand, began, rate, seconds)
    times_s = began + np.linspace(0, seconds, 100)
    held_db = float(np.mean([stand.loss_db(first_pattern, time_s) for time_s in times_s]))
    return {
        "irsd": irsd_db,
        "conical scan": scan_db,
        "refined sweep": sweep_db,
        "held": held_db,
    }


def _scan_loss_db(stand: Stand, began: float, scan: ConicalScan, seconds: float) -> float:
    """Replay the walk with a conical scan, which starts from the fit of irsd's round."""
    assert stand.round is not None and stand.round.fit is not None
    fit = stand.round.fit.devices[0]
    aperture = Aperture(stand.plan(64), stand.codebook)
    cascade = aperture.best_target(fit.direct[0], fit.cascade[:, 0], 16)
    wave = aperture.wave(aperture.strongest_wave(cascade, [fit.curvature]))
    stand.rewind(began)
    read = stand.reader(hold=1 + stand.bench.meter.late_readings)
    scan(read, (16, 16), cascade, wave, lambda: stand.now_s < began + seconds)
    return stand.mean_loss_db(began)


def _sweep_loss_db(stand: Stand, began: float, rate: float, seconds: float) -> float:
    """Replay the walk with a refined sweep, which rests on each beam that it finds."""
    stand.rewind(began)
    while stand.now_s < began + seconds:
        states = PEERS["refined sweep"](stand.read, (16, 16), PEER_READINGS)
        for _ in range(round(PEER_REST_S * rate)):
            stand.read(states)
    return stand.mean_loss_db(began)


def walking_starts(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield how well a device is found that walks during the first round, for each round's size."""
    for readings in START_READINGS:
        jobs = [((seed, 34, draw), readings) for draw in range(count)]
        failed, losses = np.transpose(pool.map("a walker from the start", walking_start, jobs))
        yield {
            "readings": readings,
            "draws": count,
            "failed rounds": int(failed.sum()),
            "mean": losses.mean(),
            "median": np.median(losses),
            f"over {UNFOUND_DB:g} dB": int((losses > UNFOUND_DB).sum()),
        }


def walking_start(seed: Sequence[int], readings: int = 64, seconds: float = WALK_S) -> WalkingStart:
    """Run a first round on a walker, and then the tracker until `seconds` after `START_S`."""
    room = draw_room(seed, distance_m=3.0)
    stand = Stand(room.at, seed[-1], tracks=True)
    room.roam(0, 0, 1.0, seed)
    stand.sound(readings)
    stand.run_tracker(START_S + seconds - stand.now_s)
    return WalkingStart(stand.failure is not None, stand.mean_loss_db(START_S))


def walkers_in_turn(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield the loss in dB of two walkers that have work in turn, over `count` rooms."""
    losses = pool.map("two walkers", two_walkers, [((seed, 36, draw),) for draw in range(count)])
    yield {
        "draws": count,
        "mean": np.mean(losses),
        "median": np.median(losses),
        "worst": max(losses),
    }


def two_walkers(seed: Sequence[int], speed: float = 1.0, turns: int = 6) -> float:
    """Return the mean loss of whichever walker has work. A demand begins each turn of a second."""
    room = draw_room(seed, devices=2, distance_m=3.0)
    stand = Stand(room.at, seed[-1], devices=[Device()] * 2)
    stand.sound(256)
    for device in (0, 1):
        room.roam(device, stand.now_s, speed, seed)
    losses = []
    for turn in range(turns):
        busy = turn % 2
        devices = [Device(task_bits=0)] * 2
        devices[busy] = Device()
        stand.demand(devices)
        losses.append(stand.track(1.0, device=busy))
    return float(np.mean(losses))


def processor_time(count: int, seed: int) -> Iterator[Json]:
    """Yield the processor time that the tracker takes for a reading."""
    times_ms = [1e3 * _processor_s_per_reading((seed, 37, draw)) for draw in range(count)]
    yield {"measure": "processor time of a reading (ms)"} | mean_and_worst(times_ms)


def _processor_s_per_reading(seed: Sequence[int]) -> float:
    """Record a walker's readings, and play them to a second tracker, so no emulation is timed."""
    room = draw_room(seed, distance_m=3.0)
    recorded = Stand(room.at, seed[-1])
    timed = Stand(room.at, seed[-1])
    recorded_run = recorded.tracker.run(recorded.sound(64), lambda _: None, Meter(), WALK_S)
    timed_run = timed.tracker.run(timed.sound(64), lambda _: None, Meter(), WALK_S)
    room.roam(0, recorded.now_s, 1.0, seed)
    readings: deque[Observation] = deque()

    def record(probe: Probe) -> Observation:
        readings.append(recorded.measure(probe))
        return readings[-1]

    drive(recorded_run, record)
    began = time.process_time()
    drive(timed_run, lambda _: readings.popleft())
    return (time.process_time() - began) / timed.tracker.probes


def absences(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield how soon a device is found again, by its time away and its place of return."""
    for away_s in ABSENCES_S:
        for moves in (False, True):
            jobs = [((seed, 10, draw), away_s, moves) for draw in range(count)]
            decisions, back_s = np.transpose(pool.map(f"{away_s:g} s away", absence, jobs))
            yield {
                "seconds away": away_s,
                "returns": "2 m aside" if moves else "to its place",
                "draws": count,
                "decisions while away": int(decisions.sum()),
                "back_s": back_s.mean(),
                "worst_s": back_s.max(),
            }


def absence(seed: Sequence[int], away_s: float, moves: bool, rate: float = 110) -> Absence:
    """Track a device that leaves for `away_s`. If it `moves`, it returns 2 m aside."""
    room = draw_room(seed, distance_m=3.0)
    stand = Stand(room.at, seed[-1], reading_s=1 / rate)
    stand.sound(64)
    stand.run_tracker(0.5)

    stand.is_away = True
    noticed_s = NOTICED_READINGS / rate
    stand.run_tracker(noticed_s)
    reports_before = len(stand.reports)
    stand.run_tracker(away_s - noticed_s)
    decisions = len(stand.reports) - reports_before

    stand.is_away = False
    returned_s = stand.now_s
    if moves:
        room.jump(0, returned_s)
    stand.run_tracker(WALK_S)
    times_s, _, losses = stand.losses_db(returned_s)
    return Absence(decisions, time_until_back_s(times_s - returned_s, losses))


def time_until_back_s(times_s: Floats, losses: Floats) -> float:
    """Return the first time from which the loss in dB stays low, or else the last time."""
    for time_s in times_s:
        window = (times_s >= time_s) & (times_s < time_s + BACK_FOR_S)
        if losses[window].mean() < BACK_DB:
            return float(time_s)
    return float(times_s[-1])
