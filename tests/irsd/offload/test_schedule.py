"""Who may send, and whom the surface serves, on a clock that the test advances."""

import math

import numpy as np
import pytest

from irsd.offload.edge.auto import replay_in_turns, replay_together
from irsd.offload.edge.demand import Demands
from irsd.offload.edge.request import LinkRequest
from irsd.offload.edge.schedule import Schedule

ROUND_TRIP_S = 0.02
RATE = 2e6  # bytes a second


def ask(schedule, device, size, now=0.0, local_s=2.0, weight=1.0, deadline_s=math.inf, items=60):
    request = LinkRequest(
        device, size, now, now + deadline_s, 8 * RATE, weight, items, local_s, ROUND_TRIP_S, now
    )
    request.heard_at = now
    schedule.add(request, is_first=True)
    return request


def step(schedule, now, is_fair=False):
    return schedule.step(3, is_fair, now)


def served(schedule):
    return [request.device for request in schedule.served]


def order(schedule, now=0.0):
    devices = []
    while turns := step(schedule, now):
        assert schedule.served == [turns[0].request]
        devices += served(schedule)
        schedule.remove(turns[0].request)
    return "".join(devices)


def test_the_shortest_for_its_weight_goes_first_and_alike_ones_keep_their_order():
    turns = Schedule("turns")
    for device, size, weight in (("a", 3e6, 1), ("b", 1e6, 1), ("c", 4e6, 2)):
        ask(turns, device, size, weight=weight)
    assert order(turns) == "bca"
    for device, size in (("a", 0.97e6), ("c", 0.99e6)):
        ask(turns, device, size)
        assert not step(turns, 0.001)  # it waits a moment for the third
    ask(turns, "b", 1e6)
    assert order(turns, 0.002) == "bca"


def test_a_users_policy_gives_the_order():
    schedule = Schedule(lambda waiting, now: min(waiting, key=lambda request: request.deadline))
    for device, deadline_s in (("a", math.inf), ("b", 2.0), ("c", 1.0)):
        ask(schedule, device, 1e6, deadline_s=deadline_s)
    assert order(schedule) == "cba"


def test_a_long_turn_gives_way_to_a_short_task_once_its_bytes_are_in():
    turns = Schedule("turns")
    long = ask(turns, "long", 2e7, local_s=40)
    step(turns, 0)
    turns.chunk_arrived(long, 2e6, 1.0)
    ask(turns, "short", 1e6, 1.0)
    assert step(turns, 1.0) == [(long, 0)]
    assert (step(turns, 1.01), served(turns)) == ([], ["long"])
    turns.remove(long)
    ask(turns, "long", 1.7e7, 1.03, 34)
    assert order(turns, 1.03) == "shortlong"


def test_a_stream_of_short_tasks_starves_no_long_one():
    turns = Schedule("turns")
    granted = []
    ask(turns, "long", 2e7, local_s=1000)
    for now in range(1, 9):
        short = ask(turns, "short", 1e6, now)
        granted += [turn.request.device for turn in step(turns, now) if turn.size]
        turns.remove(short)
    assert granted.index("long") == 5


def test_a_sender_that_falls_silent_loses_its_turn():
    turns = Schedule("turns")
    first = ask(turns, "a", 1e6)
    second = ask(turns, "b", 2e6)
    step(turns, 0)
    assert not step(turns, 0.16)
    assert step(turns, 0.18) == [(first, 0), (second, 2e6)]
    turns.remove(second)
    assert order(turns, 0.3) == ""
    turns.chunk_arrived(first, 1, 0.3)
    assert order(turns, 0.3) == "a"


def test_for_fairness_the_slowest_goes_first_and_all_end_together():
    turns = Schedule("turns")
    local_s = {"a": 2.0, "b": 4.0, "c": 3.0}
    for device, seconds in local_s.items():
        ask(turns, device, 1e6, local_s=seconds)
    ends = []
    now = 0.0
    for device in "bca":
        [turn] = step(turns, now, is_fair=True)
        assert turn.request.device == device
        worth = (1 - now / local_s[device]) / (1 / 1e6 + 1 / RATE / local_s[device])
        size = min(turn.size, worth)
        now += size / RATE + ROUND_TRIP_S
        ends.append((1 - size / 1e6) * local_s[device])
        turns.remove(turn.request)
    assert max(ends) < 1.05 * min(ends)


def test_together_a_device_of_weight_0_gets_only_an_idle_link():
    together = Schedule("together")
    counted = ask(together, "a", 1e6)
    uncounted = ask(together, "b", 1e6, weight=0)
    assert (step(together, 0), served(together)) == ([], ["a"])
    assert together.may_send_at_once(1) and not together.may_send_at_once(0)
    together.remove(counted)
    assert step(together, 0.1) == [(uncounted, 1e6)]


def test_frames_make_a_new_demand_only_when_a_camera_comes_or_goes():
    schedule = Schedule("auto")
    demands = Demands(workers=2)
    made = []
    for tick in range(1200):
        now = tick / 210
        camera = {0: "a", 10: "b", 20: "c"}.get(tick % 30)
        if camera in ("a", "b") or (camera == "c" and now < 2):
            frame = ask(schedule, camera, 25_000, now, None, deadline_s=0.2, items=1)
            schedule.remove(frame)
        step(schedule, now)
        if (demand := demands.update(schedule.served, 5e10, now)) is not None:
            made.append("".join(entry["id"] for entry in demand))
    assert made == ["a", "ab", "abc", "ab"]


@pytest.mark.parametrize(
    ("devices", "size", "apart_s", "deadline_s", "is_open"),
    [
        (1, 1e6, 0, math.inf, True),
        (3, 1e6, 0, math.inf, False),
        (3, 25_000, 0, math.inf, True),
        (3, 25_000, 0.05, math.inf, True),
        (16, 80_000, 0, math.inf, False),
        (16, 60_000, 0, 5.0, True),  # all are on time anyway
    ],
)
def test_auto_takes_turns_only_where_they_pay(devices, size, apart_s, deadline_s, is_open):
    auto = Schedule("auto")
    for task in range(3):
        for device in range(devices):
            now = 10 * task + apart_s * device
            auto.remove(ask(auto, str(device), int(size), now, None, deadline_s=deadline_s))
    auto.step(devices, False, now)
    assert auto.is_open is is_open


@pytest.mark.parametrize(
    ("items", "deadline_s", "is_open"), [(4, 0.2, True), (1, math.inf, True), (4, math.inf, False)]
)
def test_small_sends_get_no_turns_though_the_common_rate_was_low(items, deadline_s, is_open):
    auto = Schedule("auto")
    for device in "abc":
        auto._auto.rates.add(device, True, int(RATE), 1.0, 0.0)
        auto._auto.rates.add(device, False, int(RATE / 10), 1.0, 0.0)
        auto.remove(
            ask(auto, device, 25_000 * items, 0.0, None, deadline_s=deadline_s, items=items)
        )
    step(auto, 0.0)
    assert auto.is_open is is_open


def test_the_replay_of_a_shared_link_agrees_with_a_simulation_in_slots():
    generator = np.random.default_rng(0)
    requests = [
        LinkRequest("a", int(size), at, math.inf, 1, 1, 10, 0.8, asked_at=at)
        for size, at in zip(generator.uniform(1e4, 4e5, 8), np.linspace(0, 0.7, 8), strict=True)
    ]
    left = np.array([request.size for request in requests], float)
    local_rates = 0.9 * left / 0.8
    ends = np.zeros(8)
    for now in np.arange(0, 2, 1e-4):
        is_sending = (left > 0) & (np.linspace(0, 0.7, 8) <= now)
        left -= is_sending * 1e-4 * (RATE / max(is_sending.sum(), 1) + local_rates)
        ends[is_sending] = now
    assert replay_together(requests, [RATE] * 8) == pytest.approx(ends, abs=1e-3)


def test_in_the_replay_each_turn_costs_a_round_trip():
    requests = [LinkRequest(name, 200_000, 0, math.inf, 1, 1, round_trip_s=0.02) for name in "ab"]
    first, second = replay_in_turns(requests, [RATE, RATE / 2])
    assert (first, second - first) == (pytest.approx(0.12, abs=0.01), pytest.approx(0.22))


@pytest.mark.parametrize(("turn_rate", "is_open"), [(RATE, False), (RATE / 2, True)])
def test_auto_tries_both_ways_and_keeps_to_the_one_whose_rates_pay(turn_rate, is_open):
    """A base station that raises the rate slowly gives a turn less than all get together."""
    auto = Schedule("auto")
    ways = []
    for task in range(6):
        now = 5.0 * task
        left = [ask(auto, device, 1_000_000, now, None) for device in "abc"]
        step(auto, now)
        ways.append(auto.is_open)
        while left:
            now += 0.01
            step(auto, now)
            senders = list(left) if auto.is_open else auto.served
            for request in senders:
                rate = 0.95 * RATE / len(senders) if auto.is_open else turn_rate
                auto.chunk_arrived(request, round(0.01 * rate), now)
                if request.arrived >= request.size:
                    auto.remove(request)
                    left.remove(request)
    assert ways == [False, True, *[is_open] * 4]
