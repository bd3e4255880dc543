"""The tracker on a simulated clock, against the room's truth."""

from types import SimpleNamespace

import numpy as np
import pytest

from irsd import Cell, Device
from irsd.model.latency import received_dbm
from irsd.sounding.meter.model import Meter
from irsd.sounding.probing import Answer, Probe, Work
from sim_hardware.studies.bench.stand import Stand, draw_room
from sim_hardware.studies.bench.tracking import absence, two_walkers, walking_start
from sim_hardware.world.benches import BENCHES
from sim_hardware.world.room import Furnishing

SCENES = {
    "power": {},
    "coherent": {"mode": "coherent", "antennas": 2},
    "unsynchronized": {"mode": "unsynchronized", "subcarriers": 8, "antennas": 2},
}


def begin(seed, devices=1, mode="power", **furnishing):
    room = draw_room((12, seed), devices=devices, distance_m=3, furnishing=Furnishing(**furnishing))
    stand = Stand(room.at, seed, mode=mode, devices=[Device()] * devices)
    stand.sound(64 * devices)
    return room, stand


def walk(room, stand, speed):
    """Toward the middle of the room."""
    room.walk(0, stand.now_s, -speed * np.sign(room.routes[0](0)[0]))


def beam_errors_db(stand):
    """Return how far the reported channel is from the truth, under the reported pattern."""
    return [
        received_dbm(channel.combined(stand.codebook.reflection(states)), stand.cell)
        - stand.gains_db(states, seen.time_s)
        for channel, states, seen, _ in stand.reports
    ]


@pytest.fixture(scope="module")
def still():
    """Six seconds of tracking on a device that stands, while its direct path turns slowly."""
    _, stand = begin(0, direct=4, direct_turn_rad_per_s=0.5)
    rounds_pattern = stand.served
    began_s = stand.now_s
    loss_db = stand.track(6)
    return SimpleNamespace(
        stand=stand, rounds_pattern=rounds_pattern, loss_db=loss_db, seconds=stand.now_s - began_s
    )


def test_the_direct_path_of_a_still_device_is_followed(still):
    assert still.loss_db < 1.5
    assert still.stand.loss_db(still.rounds_pattern) > 3


def test_a_still_device_is_probed_less(still):
    assert still.stand.tracker.probes < 0.7 * still.seconds / still.stand.reading_s


def test_a_device_that_never_moves_keeps_the_rounds_pattern():
    _, stand = begin(5)
    held, stand.shown = stand.served, []
    stand.run_tracker(10)
    assert {states.tobytes() for _, _, states in stand.shown} == {held.tobytes()}
    assert 80 < len(stand.reports) < 120


@pytest.mark.parametrize(
    ("speed", "rate", "bench", "limit_db"),
    [
        (1, 110, "ideal", 1.8),
        (2, 110, "ideal", 2.4),
        (1, 25, "ideal", 2.4),
        (1, 110, "late", 1.9),
    ],
)
def test_a_walker_is_followed_more_closely_than_a_conical_scan_could(speed, rate, bench, limit_db):
    """Each limit is under that scan's loss in the benchmark."""
    losses_db = []
    for seed in range(3):
        room = draw_room((0, 7, seed), distance_m=3.0)
        stand = Stand(room.at, seed, reading_s=1 / rate, bench=BENCHES[bench])
        stand.sound(64 if bench == "ideal" else 192)
        began = stand.now_s
        room.roam(0, began, speed, (0, 7, seed))
        stand.run_tracker(3)
        stand.shown = stand.shown[::3]  # the truth takes longer than the tracker
        losses_db.append(stand.mean_loss_db(began))
    assert np.median(losses_db) < limit_db


def test_two_walkers_are_followed_in_their_turns():
    assert np.median([two_walkers((12, seed), turns=3) for seed in range(3)]) < 2.8


@pytest.mark.parametrize("readings", [64, 1088])
def test_a_round_on_a_walker_ends_with_it_followed(readings):
    failed, losses = np.transpose([walking_start((33, n), readings, seconds=1) for n in range(5)])
    assert not failed.any()
    assert np.median(losses) < 2


def test_a_round_that_is_asked_for_keeps_the_track_of_a_walker():
    room, stand = begin(0)
    stand.tracks = True
    walk(room, stand, 1.0)
    stand.run_tracker(1.5)
    began = stand.now_s
    stand.sound(64)
    assert (stand.failure, stand.tracker.losses, stand.tracker.state) == (None, 0, "moving")
    assert stand.mean_loss_db(began) < 3


def test_with_no_tracker_a_round_on_a_walker_says_that_it_moves():
    failures = []
    for seed in range(6):
        room = draw_room((33, seed), distance_m=3.0)
        room.walk(0, 0, 1.0)
        stand = Stand(room.at, seed)
        stand.sound(64)
        if stand.failure:
            failures.append(str(stand.failure))
    assert failures
    assert all("device moves" in reason for reason in failures)


def test_a_still_device_behind_a_noisy_meter_is_not_taken_for_a_walker():
    for seed in (22, 24):
        stand = Stand(draw_room((500, 7, seed)).at, seed, bench=BENCHES["noisy"], tracks=True)
        stand.sound(192)
        assert stand.outcome is not None


def test_another_transmit_power_in_the_config_is_no_fade():
    """The radio reads what it read before."""
    room, stand = begin(0)
    walk(room, stand, 0.5)
    stand.run_tracker(1)
    stand.cell = Cell(noise_dbm=stand.cell.noise_dbm, tx_power_dbm=stand.cell.tx_power_dbm + 20)
    assert stand.track(1) < 2
    assert stand.tracker.losses == 0


@pytest.mark.parametrize("speed", [0, 1])
@pytest.mark.parametrize("scene", SCENES)
def test_the_reported_channel_is_the_true_one(scene, speed):
    room, stand = begin(6, direct=2, **SCENES[scene])
    walk(room, stand, speed)
    stand.run_tracker(3)
    assert len(stand.reports) > 20
    assert all(abs(error_db) < 3 for error_db in stand.no_irs_errors_db())
    assert np.median(np.abs(beam_errors_db(stand))) < 1.5 + speed / 2


def test_a_jump_is_noticed_and_mended():
    room, stand = begin(1)
    room.jump(0, stand.now_s)
    stand.run_tracker(2)
    assert stand.tracker.losses == 1
    assert stand.track(0.5) < 3
    stand.run_tracker(5)
    assert stand.track(1) < 1


@pytest.mark.parametrize(
    ("away_s", "moves", "rate"), [(1, False, 110), (8, True, 110), (60, False, 25)]
)
def test_an_absent_device_is_not_found_in_the_noise_but_on_its_return(away_s, moves, rate):
    decisions, back_s = absence((12, 2), away_s, moves, rate)
    assert decisions == 0
    assert back_s < 2


def test_a_device_that_is_followed_on_a_reflection_is_searched_for_again():
    """Its old place keeps a path that is too strong to count as lost. It would cost 7 dB."""
    losses_db = []
    for seed in range(5):
        room, stand = begin(seed)
        old = room.at(0)
        room.jump(0, 0)
        new = room.at(0)
        both = new.like(h_d=new.h_d, cascade=new.cascade + old.cascade * 0.42)
        stand.world = lambda _, both=both: both
        stand.run_tracker(3)
        losses_db.append(stand.loss_db(stand.served))
    assert np.median(losses_db) < 2.5


@pytest.mark.parametrize("scene", [{"devices": 2}, SCENES["unsynchronized"]])
def test_several_devices_and_csi_are_followed_too(scene):
    room, stand = begin(3, **scene)
    held, before_db = stand.served, stand.gains_db(stand.served)
    walk(room, stand, 0.5)
    stand.run_tracker(2)
    found_db = np.median([stand.gains_db(states, at) for at, _, states in stand.shown[-40:]], 0)
    assert (found_db > before_db - 5).all()
    assert found_db[0] > stand.gains_db(held)[0] + 3


def nulled(served):
    devices = [Device()] * served + [Device(suppress=True)]
    room = draw_room((12, 4), devices=len(devices))
    stand = Stand(room.at, devices=devices, objective="power")
    stand.sound(128)
    stand.shown.clear()
    return room, stand


@pytest.mark.parametrize("served", [0, 1])
def test_a_measured_null_is_left_alone(served):
    _, stand = nulled(served)
    held = stand.served
    stand.run_tracker(3)
    assert {states.tobytes() for _, _, states in stand.shown} == {held.tobytes()}
    assert len(stand.reports) > 20


def test_a_measured_null_returns_after_a_passer_by():
    room, stand = nulled(1)
    held, here, began = stand.served, room.at(0), stand.now_s
    faded = here.like(h_d=here.h_d * 0.55, cascade=here.cascade * 0.55)
    stand.world = lambda time_s: faded if 0.3 < time_s - began < 0.8 else here
    stand.run_tracker(5)
    assert len({states.tobytes() for _, _, states in stand.shown}) > 1
    # It is the old pattern again, unless the new one is truly better for both devices.
    (served_db, null_db), before_db = stand.gains_db(stand.served), stand.gains_db(held)
    assert served_db >= before_db[0]
    assert null_db <= before_db[1]


def test_a_null_is_not_guarded_once_the_served_device_has_moved_under_a_hold():
    room, stand = nulled(1)
    stand.run_tracker(0.5)
    before_db = stand.gains_db(stand.served)
    room.jump(0, stand.now_s)
    stand.now_s += 30
    stand.run_tracker(5)
    served_db, suppressed_db = stand.gains_db(stand.served)
    assert served_db > before_db[0] - 5
    assert suppressed_db < served_db - 10


def test_a_fit_that_the_round_rejected_is_not_steered_by():
    room, stand = begin(8)
    held, here = stand.served, room.at(0)
    room.jump(0, 0)
    there, back_at = room.at(0), stand.now_s + 60.5 * stand.reading_s
    stand.world = lambda time_s: there if time_s < back_at else here
    stand.sound(64)
    assert not stand.outcome.improved
    assert stand.served.tolist() == held.tolist()
    assert stand.track(3) < stand.loss_db(held) + 0.5
    assert np.median(np.abs(beam_errors_db(stand))) < 1.5


def test_a_retracted_reading_leaves_no_trace():
    _, stand = begin(0)
    told, before = [], stand.tracker.now.tracks
    running = stand.tracker.run(stand.served, told.append, Meter())
    seen = stand.measure(next(running))
    seen.values = seen.values - 40
    running.send(Answer(seen))
    assert stand.tracker.now.tracks != before
    running.send(Answer(None, retracts=1))
    assert stand.tracker.now.tracks is before
    assert told[-1] is None


def test_work_that_outlives_its_probing_changes_nothing():
    _, stand = begin(0)
    stand.is_away = True
    running = stand.tracker.run(stand.served, lambda _: None, Meter())
    request = next(running)
    while isinstance(request, Probe):
        request = running.send(Answer(stand.measure(request)))
    assert isinstance(request, Work)
    running.close()
    before = stand.tracker.now
    search = before.tracks[0].phase.search
    assert request.run().tracks[0].phase.search is not search
    assert stand.tracker.now is before
    assert before.tracks[0].phase.search is search


def test_a_reset_under_the_first_readings_leaves_a_tracker_that_works():
    stand = Stand(draw_room((12, 0), distance_m=3).at)
    running = stand.tracker.run(stand.served, lambda _: None, Meter())
    running.send(Answer(stand.measure(next(running))))
    assert isinstance(running.send(Answer(None, retracts=1)), Probe)
    stand.run_tracker(2)
    assert stand.track(0.5) < 3
