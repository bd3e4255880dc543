"""The device's split and the server's schedule, on a clock that the test advances."""

from collections import deque

import numpy as np
import pytest

from irsd.offload.protocol import unpack
from irsd.offload.schedule import UNLIMITED, Together, Turns, Want
from irsd.offload.speeds import Pace, Speeds
from irsd.offload.split import Split

STEP_S, TRIP_S, SIZE = 0.001, 0.02, 16_000


def play(speeds, count=60, item_s=0.032, rate=1.9e6, edge_s=0.002, breaks_at=np.inf):
    """Return the latency of a task over a link of that many bytes a second, which may freeze."""
    items, due, free_at = [bytes([n]) * SIZE for n in range(count)], [], {"link": 0.0, "edge": 0.0}
    speeds.flow.echoed(TRIP_S)
    speeds.flow.reconnected()
    split, local, now, received = Split(1, items, speeds, None, 0.0), None, 0.0, 0
    split.allow(1, UNLIMITED)
    while not split.is_done:
        for frame in split.outgoing(now):
            header, payload = unpack(frame)
            if header["type"] == "ask":
                due.append((now + TRIP_S, "leave", header["size"]))
                continue
            received += len(frame)
            free_at["link"] = max(free_at["link"], now) + len(frame) / rate
            due.append((free_at["link"] + TRIP_S, "got", received))
            if header["start"] + len(payload) == SIZE:
                free_at["edge"] = max(free_at["edge"], free_at["link"]) + edge_s
                due.append((free_at["edge"] + TRIP_S, "result", header["index"]))
        due = deque(sorted(own for own in due if own[0] < breaks_at))
        while due and due[0][0] <= now:
            match due.popleft()[1:]:
                case "got", total:
                    speeds.flow.acknowledged(total, now)
                    split.acknowledged(now)
                case "result", index:
                    split.done_there(index, items[index], edge_s, now)
                case "leave", size if size:
                    split.allow(1, UNLIMITED)
        if local is not None and now >= local[1] - 1e-9:
            local = split.done_here(local[0], items[local[0]], item_s)
        if local is None and not split.is_done and (own := split.next_local(now, True)) is not None:
            local = (own, now + item_s)
        now += STEP_S
    assert [split.results[n] for n in range(count)] == items
    return now


def fluid_s(count=60, item_s=0.032, rate=1.9e6, edge_s=0.002):
    remote_s = max(SIZE / rate, edge_s)
    return min((count + TRIP_S / remote_s) / (1 / item_s + 1 / remote_s), count * item_s)


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"rate": 1e5},
        {"rate": 1e3},
        {"rate": 2e7},
        {"edge_s": 0.05},
        {"item_s": 0.002},
        {"item_s": 0.3},
        {"count": 250},
    ],
)
@pytest.mark.parametrize("earlier_rate", [None, 5e4, 5e6])
def test_a_task_ends_near_the_fluid_ideal_whatever_the_link_was_before(case, earlier_rate):
    speeds = Speeds()
    if earlier_rate:
        play(speeds, **case | {"rate": earlier_rate})
    allowed_s = 1.08 * fluid_s(**case) + 4 * TRIP_S * (fluid_s(**case) < 0.2)
    assert play(speeds, **case) < allowed_s + TRIP_S


@pytest.mark.parametrize("count", [1, 2, 5, 60])
def test_a_link_that_freezes_at_any_time_costs_under_a_tenth(count):
    for breaks_at in np.linspace(0, fluid_s(count) + 0.03, 12):
        play(speeds := Speeds())
        assert play(speeds, count, breaks_at=breaks_at) < 1.1 * count * 0.032


def test_one_large_item_is_left_to_a_much_faster_server():
    play(speeds := Speeds(), item_s=1.0)
    assert play(speeds, 1, 1.0) < 0.04


@pytest.mark.parametrize("fixed_s", [0.0, 0.01])
def test_a_pace_learns_how_time_grows_with_size(fixed_s):
    pace = Pace()
    for size in np.random.default_rng(0).integers(1000, 9000, 100):
        pace.add(size, fixed_s + 1e-6 * size)
    assert pace.seconds(10, 200_000) == pytest.approx(10 * fixed_s + 0.2, rel=0.1)


def want(size, now=0.0, local_s=2.0, **keys):
    return Want(size, local_s, 2e6, TRIP_S, now, now, **keys)


def order(schedule, now=0.0):
    served = []
    while leaves := list(schedule.step(now)):
        assert schedule.served == [leaves[0].key]
        served += schedule.served
        schedule.ask(leaves[0].key, None)
    return "".join(served)


def test_the_shortest_for_its_weight_goes_first_and_alike_ones_keep_their_order():
    turns = Turns()
    for key, own in {"a": want(3e6), "b": want(1e6), "c": want(4e6, weight=2)}.items():
        turns.ask(key, own)
    assert order(turns) == "bca"
    for key, size in {"a": 0.97e6, "c": 0.99e6}.items():
        turns.ask(key, want(size))
        assert not list(turns.step(0.001))  # it waits a moment for the third
    turns.ask("b", want(1e6))
    assert order(turns, 0.002) == "bca"


def test_a_long_turn_gives_way_to_a_short_task_once_its_bytes_are_in():
    turns = Turns()
    turns.ask("long", want(2e7, local_s=40))
    [granted] = turns.step(0)
    turns.heard("long", 1.0, 2e6)
    turns.ask("short", want(1e6, 1.0))
    assert list(turns.step(1.0)) == [granted._replace(size=0)]
    assert (list(turns.step(1.01)), turns.served) == ([], ["long"])
    turns.ask("long", want(1.7e7, 1.03, 34))
    assert order(turns, 1.03) == "shortlong"


def test_a_stream_of_short_tasks_starves_no_long_one():
    turns, served = Turns(), []
    turns.ask("long", want(2e7, local_s=1000))
    for now in range(1, 9):
        turns.ask("short", want(1e6, now))
        served += [leave.key for leave in turns.step(now) if leave.size]
        turns.ask("short", None)
    assert served.index("long") == 5


def test_a_sender_that_falls_silent_loses_its_turn_until_it_is_heard():
    turns = Turns()
    turns.ask("a", want(1e6))
    turns.ask("b", want(2e6))
    list(turns.step(0))
    assert not list(turns.step(0.16))
    assert [(leave.key, bool(leave.size)) for leave in turns.step(0.18)] == [("a", 0), ("b", 1)]
    turns.ask("b", None)
    assert order(turns, 0.3) == ""
    turns.heard("a", 0.3)
    assert order(turns, 0.3) == "a"


def test_for_fairness_the_slowest_goes_first_and_all_end_together():
    turns, local_s, ends, now = Turns(), {"a": 2.0, "b": 4.0, "c": 3.0}, {}, 0.0
    turns.is_fair = True
    for key, own_s in local_s.items():
        turns.ask(key, want(1e6, local_s=own_s))
    for key in "bca":
        [leave] = turns.step(now)
        assert leave.key == key
        size = min(leave.size, (1 - now / local_s[key]) / (1 / 1e6 + 1 / 2e6 / local_s[key]))
        now += size / 2e6 + TRIP_S
        ends[key] = (1 - size / 1e6) * local_s[key]
        turns.ask(key, None)
    assert max(ends.values()) < 1.05 * min(ends.values())


def test_together_follows_the_decision_and_corrects_it_by_the_link():
    together = Together()
    for key in "ab":
        together.ask(key, Want(1e6, 2.0, None, TRIP_S, 0, 0))
    assert (list(together.step(0.01)), together.served) == ([], ["a", "b"])
    together.decided({"a": (0.2, 125e3)})
    assert [leave.size for leave in together.step(0.02)] == [pytest.approx(0.2e6)]
    assert [leave.size for leave in together.step(0.11)] == [UNLIMITED]  # none came for b
    together.ask("a", want(1e6, 0.12))  # its link is 16 times as fast as was said
    together.decided({"a": (0.2, 125e3)})
    assert [leave.size for leave in together.step(0.13)] == [pytest.approx(0.8e6)]
