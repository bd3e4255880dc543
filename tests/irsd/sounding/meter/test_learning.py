"""Rounds, sweeps and the tracker on the worse benches, against the emulator's truth."""

import itertools

import numpy as np
import pytest

from irsd import Device
from irsd.model.latency import received_dbm
from irsd.sounding.meter.model import Meter
from irsd.sounding.probing import Observation, drive
from irsd.sounding.sweep import measure
from sim_hardware.studies.bench.flawed_benches import sounded, stand_on
from sim_hardware.studies.bench.stand import QUIET, Stand, draw_room
from sim_hardware.world.benches import BENCHES, Bench, draw_bench
from sim_hardware.world.meter import Flaws
from sim_hardware.world.room import Furnishing
from sim_hardware.world.truth import random_dbm

ROUNDS = {
    "ideal": (64, 1),
    "late": (192, 0.8),
    "behind": (192, 0.8),
    "averaging": (192, 1.5),
    "noisy": (192, 2.5),
    "direct-10": (128, 1.5),
    "direct-30": (512, 0.6),
    "office": (256, 2.2),
}


def test_rounds_on_the_worse_benches_end_near_the_best():
    """About 1 round in 30 ends on a wrong wave. Which one depends on the processor's rounding."""
    misses = []
    for (name, (readings, limit_db)), seed in itertools.product(ROUNDS.items(), range(2)):
        stand = stand_on(BENCHES[name], (30, seed))
        ended = sounded(stand, readings)
        assert ended.readings - stand.round.log.extra_readings <= readings
        assert name != "ideal" or ended.readings <= readings
        if ended.failed or ended.loss_db > limit_db:
            misses.append(name)
        else:
            true_dbm = stand.gains_db(stand.served)
            assert stand.outcome.winner.power_dbm == pytest.approx(true_dbm, abs=2)
    assert len(set(misses)) == len(misses) <= 2


def test_a_floor_is_fitted_and_any_that_is_reported_is_the_true_one():
    errors_db = []
    for seed in range(2, 6):
        stand = stand_on(BENCHES["floor"], (30, seed))
        assert sounded(stand, 128).loss_db < 1.5
        if (floor_dbm := stand.round.meter.floor_dbm) is not None:
            errors_db.append(floor_dbm - random_dbm(stand.world(0), stand.cell)[0] - 10)
    assert len(errors_db) >= 2
    assert np.abs(errors_db).max() < 1.5


@pytest.mark.parametrize(
    ("mode", "devices"), [("coherent", 1), ("unsynchronized", 1), ("power", 2)]
)
def test_a_meter_is_learnt_in_each_mode_and_with_two_devices(mode, devices):
    room, found_db = draw_room((30, 2), devices=devices), []
    for name in ("ideal", "late", "behind", "averaging"):
        stand = Stand(room.at, mode=mode, devices=[Device()] * devices, bench=BENCHES[name])
        found_db.append(stand.gains_db(stand.sound(192)).mean())
    assert min(found_db[1:]) > found_db[0] - 1.2


@pytest.mark.parametrize("flaws", [Flaws(late_readings=3), Flaws(late_s=0.4), Flaws(keeps=0.85)])
def test_a_late_meter_cannot_make_a_round_give_up_a_good_pattern(flaws):
    """With 32 readings it learns little, so its fit is mostly wrong."""
    for seed in range(3):
        good = stand_on(BENCHES["ideal"], (30, seed)).sound(64)
        stand = stand_on(Bench(flaws), (30, seed))
        stand.served = good
        assert sounded(stand, 32).worse_db < 1


def test_a_saturated_meter_cannot_make_a_round_give_up_a_good_pattern():
    bench = draw_bench(seed := (0, 21, 89))  # the board's mirror is a good beam there
    assert bench.meter.ceiling_db < 16
    assert sounded(stand_on(bench, seed), 192).worse_db < 1


@pytest.mark.parametrize(("name", "readings"), [("averaging", 192), ("direct-10", 128)])
def test_a_later_round_is_short_on_a_noisy_bench_too(name, readings):
    stand = stand_on(BENCHES[name], (900, 20, 0))
    first, later = sounded(stand, readings), sounded(stand, readings)
    assert (later.readings <= 40, later.loss_db < first.loss_db + 0.3) == (True, True)


def test_a_calibrated_meter_is_taken_from_the_first_reading():
    stand = stand_on(Bench(Flaws(noise_db=1, late_readings=4, late_s=1.0)), (30, 0))
    stand.meter = Meter(4, 1.2, noise_db=1)
    ended = sounded(stand, 96)
    assert (ended.loss_db < 1.5, ended.readings <= 96) == (True, True)


def test_the_meter_is_learnt_once_and_again_after_a_failed_round():
    stand = stand_on(BENCHES["late"], (30, 0))
    has_learnt = []
    for is_away in (False, False, True, False, False):
        stand.is_away = is_away
        stand.sound(96, fresh=True)
        assert (stand.failure is not None, stand.meter.delay_readings) == (is_away, 1)
        has_learnt.append(stand.round.learnt is not None)
    assert has_learnt == [True, False, False, True, False]


def test_a_strong_direct_path_fails_hardly_a_round():
    """Without the beam that cancels the direct path as the rival, a fifth of them fail."""
    stands = [stand_on(BENCHES["direct-10"], (32, seed)) for seed in range(16)]
    assert sum(sounded(stand, 128).failed for stand in stands) <= 1


def test_a_bare_room_is_found_from_128_readings():
    stands = [stand_on(BENCHES["bare-room"], (32, seed)) for seed in range(30)]
    assert np.mean([sounded(stand, 128).loss_db for stand in stands]) < 1.3


@pytest.mark.parametrize("speed", [0.05, 0.2, 1.0])
@pytest.mark.parametrize("tracks", [False, True])
def test_a_walker_is_taken_neither_for_a_lag_nor_for_noise(speed, tracks):
    for seed in range(3):
        room = draw_room((33, seed), distance_m=3)
        room.roam(0, 0, speed, (33, seed))
        stand = Stand(room.at, seed, tracks=tracks)
        stand.sound(128)
        meter = stand.meter or Meter()
        assert not meter.is_flawed
        assert meter.noise_db < 1 or stand.outcome is not None
        assert not tracks or "track = true" not in str(stand.failure)


def test_a_power_with_no_surface_is_stated_only_where_it_is_right():
    errors_db = []
    for seed, direct in enumerate(np.geomspace(0.1, 10, 24)):
        stand = stand_on(Bench(room=Furnishing(direct=direct)), (34, seed))
        stand.sound(96)
        if stand.outcome is not None and stand.outcome.direct_is_known[0]:
            stated_dbm = received_dbm(stand.outcome.channel.h_d, stand.cell)
            errors_db.append(stated_dbm - received_dbm(stand.world(0).h_d, stand.cell))
    assert len(errors_db) >= 5
    assert np.abs(errors_db).max() < 3


def test_a_device_that_sets_off_loses_its_power_with_no_surface():
    room = draw_room((34, 1), distance_m=3, furnishing=Furnishing(direct=4))
    stand = Stand(room.at)
    stand.sound(128)
    stand.run_tracker(1)
    assert all(report.direct_is_known[0] for report in stand.reports)
    room.roam(0, stand.now_s, 1.0, (34, 1))
    stand.run_tracker(3)
    assert not stand.reports[-1].direct_is_known[0]
    assert np.abs(stand.no_irs_errors_db()).max() < 3


@pytest.mark.parametrize("name", ["ideal", "late"])
def test_a_later_round_is_short_unless_the_device_has_moved(name):
    room = draw_room((30, 3), distance_m=3)
    stand = Stand(room.at, bench=BENCHES[name])
    stand.sound(128)
    again = sounded(stand, 128)
    assert (again.readings <= 24, again.loss_db < 1) == (True, True)
    stand.sound(128, fresh=True)
    assert stand.round.log.asked > 48
    room.jump(0, stand.now_s)
    moved = sounded(stand, 128)
    assert (moved.readings > 48, moved.loss_db < 1) == (True, True)


@pytest.mark.parametrize("name", ["noisy", "behind", "office"])
def test_tracking_a_still_device_is_hardly_worse_than_holding(name):
    room = draw_room((30, 0), distance_m=3, furnishing=BENCHES[name].room)
    stand = Stand(room.at, bench=BENCHES[name])
    held, began = stand.sound(192), stand.now_s
    stand.run_tracker(20)
    shown = [each for each in stand.shown if each[0] > began][::7]
    lost_db = [stand.gains_db(held, at) - stand.gains_db(states, at) for at, _, states in shown]
    assert np.average(np.ravel(lost_db), weights=[span_s for _, span_s, _ in shown]) < 0.5


@pytest.mark.parametrize(
    ("flaws", "meter"),
    [
        (Flaws(late_readings=2), Meter(delay_readings=2)),
        (Flaws(late_s=0.03), Meter(delay_s=0.04)),
        (Flaws(keeps=0.75), Meter(memory=0.75)),
        (Flaws(keeps=0.75, averages_watts=True), Meter(memory=0.75, scale="watts")),
    ],
)
def test_a_sweep_waits_out_the_meter(flaws, meter):
    stand = stand_on(Bench(flaws), (30, 0))
    patterns = np.random.default_rng(0).integers(2, size=(12, 256))
    rows = [drive(measure(states, meter, 1), stand.measure) for states in patterns]
    true_dbm = [stand.gains_db(states)[0] for states in patterns]
    assert [seen.power_dbm[0] for [seen] in rows] == pytest.approx(true_dbm, abs=1.5)


@pytest.mark.parametrize("scale", ["db", "watts"])
def test_an_average_is_undone_exactly(scale):
    before_dbm, true_dbm = -60.0, -63.0
    read_dbm = 0.6 * before_dbm + 0.4 * true_dbm
    if scale == "watts":
        read_dbm = 10 * np.log10(0.6 * 10 ** (before_dbm / 10) + 0.4 * 10 ** (true_dbm / 10))
    seen, before = (
        Observation(np.array([dbm]), [Device()], QUIET) for dbm in (read_dbm, before_dbm)
    )
    assert Meter(memory=0.6, scale=scale).undone(seen, before).power_dbm == pytest.approx(
        [true_dbm]
    )


def test_the_error_of_undone_readings_is_that_of_a_simulation():
    noise = np.random.default_rng(0).standard_normal((20_000, 5))
    undone = (noise[:, 1:] - 0.75 * noise[:, :-1]) / 0.25
    meter = Meter(memory=0.75, noise_db=1)
    assert meter.error_db() == pytest.approx(undone[:, 0].std(), rel=0.02)
    assert meter.error_db(4) == pytest.approx(undone.mean(axis=1).std(), rel=0.02)
