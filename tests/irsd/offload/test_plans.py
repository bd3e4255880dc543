"""Which item a device puts where, and what that costs in time, on a clock of the test's own."""

import math
import statistics

import numpy as np
import pytest

from irsd.offload.device.batch import Batch, predict_s
from irsd.offload.device.job import Speeds
from irsd.offload.device.speeds import Pace
from irsd.offload.edge.peer import Peer, Session
from tests.support.played_link import ROUND_TRIP_S, Played


def fluid_s(played, count, size=16_000):
    """The least latency, if items could be cut anywhere."""
    remote_s = max(size / played.rate, played.edge_s)
    shared_s = (count + ROUND_TRIP_S / remote_s) / (1 / played.item_s + 1 / remote_s)
    return min(shared_s, count * played.item_s)


def server_alone_s(played, count, size):
    return ROUND_TRIP_S + count * size / played.rate + played.edge_s


@pytest.mark.parametrize(
    ("speeds", "count"),
    [
        ({}, 60),
        ({}, 250),
        ({"rate": 1e5}, 60),
        ({"rate": 1e3}, 60),
        ({"rate": 5e6}, 250),
        ({"edge_s": 0.05}, 60),
        ({"item_s": 0.002}, 250),
        ({"item_s": 0.3}, 60),
    ],
)
@pytest.mark.parametrize("earlier_rate", [None, 5e4, 5e6])
def test_a_batch_ends_near_the_fluid_ideal_whatever_the_link_was_before(
    speeds, count, earlier_rate
):
    played = Played(**speeds)
    if earlier_rate:
        rate, played.rate = played.rate, earlier_rate
        played.task(count)
        played.rate = rate
        played.now += 1
    first_check_s = 0 if earlier_rate else played.item_s
    assert played.task(count) < 1.1 * fluid_s(played, count) + ROUND_TRIP_S + first_check_s


@pytest.mark.parametrize("count", [1, 2, 3, 4])
@pytest.mark.parametrize(("item_s", "size"), [(0.3, 30_000), (0.04, 30_000), (0.1, 200_000)])
def test_few_items_take_no_longer_than_the_quicker_side_from_the_third_task(count, item_s, size):
    played = Played(item_s, edge_s=0.02)
    latencies_s = [played.task(count, size) for _ in range(20)][2:]
    assert max(latencies_s) < 1.07 * min(count * item_s, server_alone_s(played, count, size))


def test_a_first_call_that_warms_up_does_not_keep_the_work_from_the_device():
    played = Played(item_s=2.5)
    played.task(1)
    played.item_s = 0.01
    assert max(played.task(1) for _ in range(5)) < 0.012


@pytest.mark.parametrize("fault", ["freeze", "hang"])
@pytest.mark.parametrize(("count", "item_s"), [(1, 0.3), (4, 0.3), (5, 0.032), (60, 0.032)])
def test_a_fault_at_any_time_costs_the_first_task_little_and_later_ones_nothing(
    fault, count, item_s
):
    for into_task in np.linspace(0, 0.9, 6):
        played = Played(item_s)
        healthy_s = [played.task(count) for _ in range(4)][-1]
        begins_at = played.now + into_task * healthy_s
        if fault == "freeze":
            played.frozen = (begins_at, math.inf)
        else:
            played.hangs_from = begins_at
        latencies_s = [played.task(count) for _ in range(4)]
        slowest, *others = sorted(latencies_s, reverse=True)
        assert slowest < count * item_s + (2 * healthy_s if count < 60 else 0.1 * count * item_s)
        assert max(others) < 1.05 * count * item_s


@pytest.mark.parametrize(("count", "item_s"), [(20, 0.032), (60, 0.032), (20, 1.0)])
def test_a_server_that_turns_wrong_is_found_out_before_the_task_returns(count, item_s):
    played = Played(item_s)
    for _ in range(3):
        played.task(count)
    played.is_wrong = True
    assert played.task(count) > 0.99 * count * item_s  # which has checked every result


def test_tiny_items_are_computed_once_each_and_never_wait_for_the_server():
    played = Played(item_s=2e-6)
    assert played.task(5000, size=1) < 0.02
    assert played.computed == 5000


@pytest.mark.parametrize(("item_s", "side"), [(0.266, "edge"), (0.1, "edge"), (0.03, "device")])
def test_frames_go_to_the_side_that_answers_sooner(item_s, side):
    played = Played(item_s)
    results = played.stream()[2:]
    assert {where for where, _ in results} == {side}
    quicker_s = min(item_s, server_alone_s(played, 1, 25_000))
    assert statistics.median(latency_s for _, latency_s in results) < 1.07 * quicker_s


def test_checks_take_a_twentieth_of_the_devices_time():
    played = Played(0.266)
    played.stream(count=420)
    assert 0.03 < played.computed * 0.266 / 60 < 0.07


def test_both_sides_together_keep_up_where_neither_could_alone():
    results = Played(0.1).stream(count=300, fps=50)[20:]  # the link carries 44, and the device 10
    assert all(where != "dropped" for where, _ in results)
    assert max(latency_s for _, latency_s in results) < 0.2


def test_an_overloaded_link_drops_what_it_must_and_keeps_the_rest_on_time():
    results = Played(0.266).stream(count=600, fps=90)[60:]
    answered_s = [latency_s for where, latency_s in results if where != "dropped"]
    assert len(answered_s) > 0.9 * 6 * 44
    assert max(answered_s) < 0.202


def test_the_devices_model_keeps_every_frame_on_time_through_a_freeze():
    for begins_at in np.linspace(3.5, 3.65, 6):
        results = Played(0.12, frozen=(begins_at, 5.0)).stream()
        assert all(where != "dropped" and latency_s <= 0.2 for where, latency_s in results)
        assert {where for where, _ in results[6 * 7 :]} == {"edge"}


def test_frames_are_on_time_again_soon_after_a_freeze_that_dropped_them():
    results = Played(0.266, frozen=(3.0, 4.9)).stream()
    assert {where for where, _ in results[22:33]} == {"dropped"}
    assert {where for where, _ in results[round(5.4 * 7) :]} == {"edge"}


def test_frames_return_to_a_link_that_was_too_slow_for_them():
    played = Played(0.266, rate=1e5)
    assert {where for where, _ in played.stream()} == {"dropped"}
    played.rate = 1.125e6
    assert {where for where, _ in played.stream()[7:]} == {"edge"}


@pytest.mark.parametrize("fixed_s", [0.0, 0.01])
def test_a_pace_learns_how_time_grows_with_size(fixed_s):
    pace = Pace()
    for size in np.random.default_rng(0).integers(1000, 9000, 100):
        pace.add(size, fixed_s + 1e-6 * size)
    assert pace.seconds(10, 200_000) == pytest.approx(10 * fixed_s + 0.2, rel=0.1)


def test_a_device_that_slept_is_dated_by_its_new_connection():
    session = Session()
    Peer(b"1", "a", "", session, 100.0).our_time(0.0, 100.0)
    woken = Peer(b"2", "a", "", session, 160.0)  # its clock has stood still for a minute
    assert woken.our_time(0.5, 160.0) == 160.0
    assert woken.our_time(1.5, 164.0) == pytest.approx(161.0, abs=0.01)  # this one was held up


def test_a_server_that_is_wrong_only_at_the_back_of_the_list_is_caught():
    # `task` asserts that every result is right.
    Played(wrong_from=30).task(60)


def test_the_device_works_on_while_the_servers_second_call_is_slow():
    played = Played(item_s=0.2, edge_s=0.01, edge_first_s=(0.01, 2.5))
    assert played.task(8, size=100) <= 1.01 * 8 * played.item_s


def test_small_items_that_are_as_slow_as_the_large_ones_before_them_are_offloaded():
    played = Played(item_s=0.05)
    played.task(20, size=5000)
    assert played.task(20, size=1) <= 0.2


def test_frames_of_the_servers_share_fall_back_to_the_device_while_the_link_is_frozen():
    frames = Played(item_s=0.05, frozen=(1.0, 2.5)).stream(40, fps=10, deadline_s=0.3, share=1)
    places = [where for where, _ in frames]
    assert "dropped" not in places
    assert set(places[:9] + places[-10:]) == {"edge"}


def test_a_device_whose_first_calls_are_slow_is_soon_trusted_with_frames():
    played = Played(item_s=0.005, device_first_s=(0.5, 0.5), frozen=(0, math.inf))
    places = [where for where, _ in played.stream(40, fps=10)]
    assert set(places[14:]) == {"device"}


def test_an_item_that_the_device_is_computing_is_not_opened_again_by_a_discard():
    played = Played()
    batch = Batch([b"\x01"], Speeds(), has_function=True, share=None, began=0.0)
    item = batch.next_for_edge()
    run = batch.next_for_device(played.outlook(), 0.0)
    batch.edge_answered(item, "old", 0.0)
    batch.discard_edge_results()
    batch.device_answered(run, ["new"])
    assert (batch.results, batch.is_over, batch.has_unassigned) == (["new"], True, False)


def test_a_delay_that_was_learnt_under_a_slow_outlook_cannot_predict_no_time():
    played = Played()
    for _ in range(3):
        played.task(30)
    speeds = played._checks.speeds
    honest_s = predict_s(speeds, played.outlook(), 30, 30 * 16_000)
    for _ in range(3):
        speeds.delays_s.add(-10.0)
    assert predict_s(speeds, played.outlook(), 30, 30 * 16_000) >= honest_s / 2
