"""Rounds and tracking among stored beams, with no daemon."""

from dataclasses import replace

import numpy as np
import pytest

from irsd import Codebook, Device
from irsd.model.cell import Tasks
from irsd.model.layout import Placement
from irsd.model.objectives import cost_of
from irsd.model.stored import StoredPatterns
from irsd.sounding.calibration.survey import survey
from irsd.sounding.plan import stored_plan
from irsd.sounding.probing import Observation, drive
from irsd.sounding.stored.round import StoredRound
from sim_hardware.studies.bench.replay import clear_scenes
from sim_hardware.studies.bench.stand import QUIET, Stand, draw_room
from sim_hardware.studies.bench.stored import beams, loss_db
from sim_hardware.world.benches import BENCHES
from sim_hardware.world.room import Furnishing
from sim_hardware.world.table import Table
from tests.support.machine import outside_data
from tests.support.sounding import Clock

GRID, FAN = beams((24, 32)), beams((2, 24))
NAMES = StoredPatterns(FAN.states, FAN.names, has_states=False)


def begin(seed, stored=GRID, bench="ideal", devices=1, antennas=1, **options):
    furnishing = replace(BENCHES[bench].room, antennas=antennas)
    room = draw_room((7, seed), devices=devices, distance_m=3.0, furnishing=furnishing)
    listed = options.pop("listed", [Device()] * devices)
    return room, Stand(
        room.at, seed, stored=stored, bench=BENCHES[bench], devices=listed, **options
    )


def only_stored_were_shown(stand):
    return all(stand.stored.place(states) is not None for _, _, states in stand.shown)


@pytest.mark.parametrize(
    ("stored", "bench", "readings"),
    [
        (GRID, "ideal", 96),
        (GRID, "late", 128),
        (GRID, "behind", 128),
        (NAMES, "ideal", 86),
        (NAMES, "late", 86),
    ],
)
def test_a_round_finds_the_best_beam(stored, bench, readings):
    losses_db = []
    for seed in range(4):
        _, stand = begin(seed, stored, bench)
        losses_db.append(loss_db(stand, stand.sound(readings)))
        extra = stand.round.log.extra_readings if bench != "ideal" else 0
        assert len(stand.shown) - extra <= readings
        assert only_stored_were_shown(stand)
        assert stand.outcome.winner.power_dbm == pytest.approx(
            stand.gains_db(stand.served), abs=1.2
        )
    assert np.mean(losses_db) < 0.6


def test_a_round_among_stored_beams_states_no_direct_path():
    for seed in range(3):
        room = draw_room((7, seed), distance_m=3.0, furnishing=Furnishing(direct=6))
        stand = Stand(room.at, seed, stored=GRID)
        stand.sound(256)
        assert stand.failure is None
        assert not stand.outcome.direct_is_known.any()


def test_a_second_round_is_short_unless_the_device_has_moved():
    room, stand = begin(1)
    first = stand.sound(96)
    assert loss_db(stand, stand.sound(96)) <= loss_db(stand, first) + 0.3
    assert stand.round.log.asked <= 24
    room.jump(0, stand.now_s)
    assert loss_db(stand, stand.sound(160)) < 1.5
    assert stand.round.log.asked > 24


@pytest.mark.parametrize(
    ("mode", "objective", "antennas"),
    [
        ("power", "latency", 1),
        ("power", "power", 1),
        ("coherent", "rate", 2),
        ("unsynchronized", "latency", 2),
    ],
)
def test_two_devices_get_one_of_the_best_for_their_objective(mode, objective, antennas):
    listed = [Device(), Device(suppress=True)]
    _, stand = begin(
        2, FAN, devices=2, antennas=antennas, listed=listed, mode=mode, objective=objective
    )
    combined = stand.world(0).combined

    def cost(states, by_db):
        h = combined(stand.reflection(states))
        h = h * 10 ** (by_db * np.array([1, -1 if objective == "power" else 1]) / 20)
        return cost_of(
            objective, np.diag(h[0]) if mode == "power" else h, Tasks.of(listed, 2), QUIET
        )

    assert cost(stand.sound(96), 1.0) <= min(cost(states, 0.0) for states in FAN.states)


def test_a_round_that_hears_nothing_fails():
    _, stand = begin(0)
    stand.sound(64)
    served, stand.is_away, stand.outcome = stand.served, True, None
    stand._combined = lambda _: np.full((1, 1), 1e-6 + 0j)
    assert stand.sound(64) is served
    assert stand.outcome is None


@pytest.mark.parametrize(("speed", "limit_db"), [(0, 0.5), (0.5, 5)])
def test_the_tracker_follows_a_walker(speed, limit_db):
    room, stand = begin(3)
    stand.sound(128)
    began = stand.now_s
    room.walk(0, began, speed)
    stand.run_tracker(4)
    while_walking = [entry for entry in stand.shown if entry[0] > began]
    times, spans, shown = zip(*while_walking[::2], strict=True)
    losses_db = [loss_db(stand, states, at) for states, at in zip(shown, times, strict=True)]
    assert np.average(losses_db, weights=spans) < limit_db
    assert only_stored_were_shown(stand)
    errors_db = [r.seen.power_dbm - stand.gains_db(r.states, r.seen.time_s) for r in stand.reports]
    assert len(errors_db) > 25
    assert np.abs(errors_db).max() < 1.6


@pytest.mark.parametrize("stored", [GRID, NAMES])
def test_an_absent_device_stays_lost_and_is_found_again(stored):
    room, stand = begin(4, stored)
    stand.sound(128)
    stand.is_away = True
    stand.run_tracker(6)
    assert (stand.reports, stand.tracker.state, stand.tracker.losses) == ([], "searching", 1)
    stand.is_away = False
    room.jump(0, stand.now_s)
    stand.run_tracker(4)
    assert stand.tracker.state != "searching"
    assert loss_db(stand, stand.served) < 3


def test_a_calibration_stays_among_them():
    _, stand = begin(0, FAN, "late")
    found = drive(survey(stand.plan(64), stand.codebook, 0, lambda _: None), stand.measure)
    assert (found.response.moves, found.meter.delay_readings) == (True, 1)
    assert only_stored_were_shown(stand)


def test_on_measured_beams():
    table = Table.of_file(outside_data("nec-beams.npz"))
    plan, losses_db = stored_plan("power", 64, [Placement(10, 10)], table.stored), []
    codebook = Codebook(np.exp(2j * np.pi * np.arange(7) / 7))
    clock = Clock()
    for scene in clear_scenes(table)[1::4]:

        def measure(probe, scene=scene):
            power_dbm = np.array([table.read(probe.states, scene)])
            return Observation(power_dbm, [Device()], QUIET, *clock.after(probe))

        outcome = drive(StoredRound(plan, codebook, plan.resting, None, scene).run(), measure)
        losses_db.append(table.loss_db(outcome.winner.states, scene))
    assert np.mean(losses_db) < 0.2
