"""Tracking: in real time through the daemon, and beside its peers on a simulated clock."""

import time
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from irsd import Device
from irsd.cli.output.progress import with_progress
from irsd.model.values import Floats, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.meter.model import Meter
from irsd.sounding.probing import Observation, Probe, drive
from irsd.wire.header import Json
from sim_hardware.studies.bench.sounding_peers import PEERS, ConicalScan
from sim_hardware.studies.bench.stand import Stand, draw_room
from sim_hardware.studies.parallel import Workers
from sim_hardware.walk import Scene
from sim_hardware.world.benches import BENCHES

SECONDS = 5.0
PACES = ((0.0, 110), (1.0, 110), (2.0, 110), (1.0, 25))  # metres, and readings, a second
# The best of a few for a peer that searches and rests in turn.
PEER_READINGS, PEER_REST_S = 32, 0.4
SLOW_SCAN = ConicalScan(squint_rad=0.3, gain=0.126)  # tuned for 25 readings a second
BACK_DB, BACK_FOR_S, SAMPLE_S = 3.0, 0.2, 0.007
NOTICED_READINGS = 33
UNFOUND_DB, FIRST_S = 10.0, 3.0
START_READINGS = (64, 1088)  # the second is the default for 256 elements
STACK_RATE, STACK_SPEEDS, STACK_SECONDS = 5, (0.0, 0.03, 0.1, 0.3, 1.0), 30.0
ABSENCES_S = (1.0, 8.0, 60.0)


def against_peers(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    for speed, rate in PACES:
        jobs = [((seed, 7, n), speed, rate) for n in range(count)]
        rows = pool.map(f"{speed:g} m/s, {rate} a second", losses_db, jobs)
        means = {key: np.mean([row[key] for row in rows]) for key in rows[0]}
        yield {"m/s": speed, "readings a second": rate, "draws": count} | means


def at_a_stacks_pace(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    for speed in STACK_SPEEDS:
        jobs = [((seed, 7, n), speed, STACK_RATE, "ideal", STACK_SECONDS) for n in range(count)]
        rows = pool.map(f"{speed:g} m/s, {STACK_RATE} a second", losses_db, jobs)
        means = {key: np.mean([row[key] for row in rows]) for key in ("irsd", "held")}
        yield {"m/s": speed, "draws": count} | means


def losses_db(
    seed: Sequence[int], speed: float, rate: float, name: str = "ideal", seconds: float = SECONDS
) -> dict[str, float]:
    """All start from irsd's round. Every method's probes count."""
    room = draw_room(seed, distance_m=3.0, furnishing=BENCHES[name].room)
    stand = Stand(room.at, seed[-1], reading_s=1 / rate, bench=BENCHES[name])
    held, began = stand.sound(64 if name == "ideal" else 192), stand.now_s
    room.roam(0, began, speed, seed)
    found = {"irsd": stand.track(seconds)}
    found["no-IRS error"] = float(np.median(np.abs(stand.no_irs_errors_db() or [np.nan])))
    found["conical scan"] = scan_loss_db(
        stand, began, SLOW_SCAN if rate < 50 else ConicalScan(), seconds
    )
    stand.rewind(began)
    while stand.now_s < began + seconds:
        states = PEERS["refined sweep"](stand.read, (16, 16), PEER_READINGS)
        for _ in range(round(PEER_REST_S * rate)):
            stand.read(states)
    found["refined sweep"] = stand.mean_loss_db(began)
    times = began + np.linspace(0, seconds, 100)
    return found | {"held": float(np.mean([stand.loss_db(held, time_s) for time_s in times]))}


def scan_loss_db(stand: Stand, began: float, scan: ConicalScan, seconds: float) -> float:
    assert stand.round is not None and stand.round.fit is not None
    fit, aperture = stand.round.fit.devices[0], Aperture(stand.plan(64), stand.codebook)
    cascade = aperture.best_target(fit.direct[0], fit.cascade[:, 0], 16)
    wave = aperture.wave(aperture.strongest_wave(cascade, [fit.curvature]))
    stand.rewind(began)
    scan(
        stand.reader(1 + stand.bench.meter.late_readings),
        (16, 16),
        cascade,
        wave,
        lambda: stand.now_s < began + seconds,
    )
    return stand.mean_loss_db(began)


def walking_starts(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    for readings in START_READINGS:
        jobs = [((seed, 34, n), readings) for n in range(count)]
        failed, losses = np.transpose(pool.map("a walker from the start", walking_start, jobs))
        yield {
            "readings": readings,
            "draws": count,
            "failed rounds": int(failed.sum()),
            "mean": losses.mean(),
            "median": np.median(losses),
            f"over {UNFOUND_DB:g} dB": int((losses > UNFOUND_DB).sum()),
        }


def walking_start(
    seed: Sequence[int], readings: int = 64, seconds: float = SECONDS
) -> tuple[bool, float]:
    """Return whether a first round on a walker fails, and the loss after `FIRST_S`."""
    room = draw_room(seed, distance_m=3.0)
    stand = Stand(room.at, seed[-1], tracks=True)
    room.roam(0, 0, 1.0, seed)
    stand.sound(readings)
    stand.run_tracker(FIRST_S + seconds - stand.now_s)
    return stand.failure is not None, stand.mean_loss_db(FIRST_S)


def walkers_in_turn(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    losses = pool.map("two walkers", two_walkers, [((seed, 36, n),) for n in range(count)])
    yield {
        "draws": count,
        "mean": np.mean(losses),
        "median": np.median(losses),
        "worst": max(losses),
    }


def processor_time(count: int, seed: int) -> Iterator[Json]:
    times_ms = [1e3 * _reading_s((seed, 37, n)) for n in range(count)]
    yield {"measure": "processor time of a reading (ms)"} | summary(times_ms)


def _reading_s(seed: Sequence[int]) -> float:
    """Readings of a walker are played to a second tracker, so that no emulation is timed."""
    room, answers = draw_room(seed, distance_m=3.0), deque[Observation]()
    first, second = stands = [Stand(room.at, seed[-1]) for _ in range(2)]
    runs = [own.tracker.run(own.sound(64), lambda _: None, Meter(), SECONDS) for own in stands]
    room.roam(0, first.now_s, 1.0, seed)

    def record(probe: Probe) -> Observation:
        answers.append(first.measure(probe))
        return answers[-1]

    drive(runs[0], record)
    began = time.process_time()
    drive(runs[1], lambda _: answers.popleft())
    return (time.process_time() - began) / second.tracker.probes


def two_walkers(seed: Sequence[int], speed: float = 1.0, turns: int = 6) -> float:
    """Return the mean loss of whichever has work. Each turn is a second, as a demand makes it."""
    room, idle = draw_room(seed, devices=2, distance_m=3.0), Device(task_bits=0)
    stand, losses = Stand(room.at, seed[-1], devices=[Device()] * 2), []
    stand.sound(256)
    for device in (0, 1):
        room.roam(device, stand.now_s, speed, seed)
    for turn in range(turns):
        stand.demand([idle, Device()] if turn % 2 else [Device(), idle])
        losses.append(stand.track(1.0, device=turn % 2))
    return float(np.mean(losses))


def absences(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    for away_s in ABSENCES_S:
        for moves in (False, True):
            jobs = [((seed, 10, n), away_s, moves) for n in range(count)]
            decisions, back_s = np.transpose(pool.map(f"{away_s:g} s away", absence, jobs))
            yield {
                "seconds away": away_s,
                "returns": "2 m aside" if moves else "to its place",
                "draws": count,
                "decisions while away": int(decisions.sum()),
                "back_s": back_s.mean(),
                "worst_s": back_s.max(),
            }


def absence(
    seed: Sequence[int], away_s: float, moves: bool, rate: float = 110
) -> tuple[int, float]:
    """Return the decisions once the loss could be seen, and the time to be back after it."""
    room = draw_room(seed, distance_m=3.0)
    stand, noticed_s = Stand(room.at, seed[-1], reading_s=1 / rate), NOTICED_READINGS / rate
    stand.sound(64)
    stand.run_tracker(0.5)
    stand.is_away = True
    stand.run_tracker(noticed_s)
    before = len(stand.reports)
    stand.run_tracker(away_s - noticed_s)
    decisions, began, stand.is_away = len(stand.reports) - before, stand.now_s, False
    if moves:
        room.jump(0, began)
    stand.run_tracker(SECONDS)
    times, _, losses = stand.losses_db(began)
    return decisions, _back_s(times - began, losses)


def in_real_time(count: int, seed: int) -> Iterator[Json]:
    runs = [
        _live(seed * 1000 + 500 + n) for n in with_progress(range(count), "tracking live", count)
    ]
    yield from by_measure(runs)


def by_measure(runs: Sequence[dict[str, float]]) -> Iterator[Json]:
    for measure in runs[0]:
        yield {"measure": measure} | summary([run[measure] for run in runs])


def summary(values: Sequence[float]) -> Json:
    return {"runs": len(values), "mean": np.mean(values), "worst": max(values)}


def _live(seed: int) -> dict[str, float]:
    with Scene(seed) as scene:
        scene.await_round()
        times = [moment for moment, _ in scene.surface.boards[0].history]
        found = {"a round of 64 (s)": time.monotonic() - times[1]}
        found["still (dB)"] = float(watch(scene, 2.0)[1].mean())
        scene.blocked = True
        time.sleep(1.0)
        scene.blocked = False
        found["back after a blockage (s)"] = _back_s(*watch(scene, 2.0))
        scene.room.jump(0, scene.radio.now_s())
        found["back after a jump of 2 m (s)"] = _back_s(*watch(scene, 3.0))
        scene.room.roam(0, scene.radio.now_s(), 1.0, (seed,))
        found["at 1 m/s (dB)"] = float(watch(scene, SECONDS)[1].mean())
    return found


def watch(scene: Scene, seconds: float, resumes: bool = True) -> tuple[Floats, Floats]:
    """Return times, and the losses then. They are worked out afterwards, so as not to slow it."""
    began, samples = scene.radio.now_s(), list[tuple[float, Ints]]()
    while (now := scene.radio.now_s()) < began + seconds:
        samples.append((now, scene.surface.states()))
        time.sleep(SAMPLE_S)
    scene.client.hold()
    moments = [scene.moment(*sample) for sample in samples]
    if resumes:
        scene.client.resume()
        time.sleep(0.3)
    losses = [moment.best - moment.tracked for moment in moments]
    return np.array([time_s - began for time_s, _ in samples]), np.array(losses)


def _back_s(times: Floats, losses: Floats) -> float:
    good = (t for t in times if losses[(times >= t) & (times < t + BACK_FOR_S)].mean() < BACK_DB)
    return float(next(good, times[-1]))
