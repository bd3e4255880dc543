"""`Offloader.stream`, against a real server. What depends on time is in test_plans.py."""

import gc
import itertools
import threading
import time

import numpy as np
import pytest

from sim_hardware.studies.bench.offload.model import Taking
from tests.support.edge_functions import backwards, fails_on_bad
from tests.support.edge_site import FUNCTIONS
from tests.support.machine import PATIENCE_S, wait_until

REMOTE = f"{FUNCTIONS}:backwards"
FRAMES = [b"frame %d" % number for number in range(40)]
RIGHT = [frame[::-1] for frame in FRAMES]
WATTS = {"compute": 2.0, "send": 1.1, "idle": 0.8}


def test_with_no_server_every_frame_is_the_devices(site):
    results = list(site.device().stream(backwards, FRAMES))
    assert [result.value for result in results] == RIGHT
    assert [result.index for result in results] == list(range(len(FRAMES)))
    assert {(result.where, result.on_time) for result in results} == {("device", True)}
    assert "not reached" in results[-1].trouble


def test_a_slow_device_leaves_most_frames_to_the_server(site):
    site.serve()
    frames = FRAMES * 5
    results = list(site.device().stream(Taking(0.3, backwards), frames))
    assert [result.value for result in results] == RIGHT * 5
    assert sum(result.where == "edge" for result in results) > 0.9 * len(frames)


def test_a_local_item_that_never_ends_holds_up_no_result(site):
    site.serve()
    may_end = threading.Event()
    site.callback(may_end.set)
    edge = site.device()
    results = edge.stream(lambda _: may_end.wait(PATIENCE_S), FRAMES, remote=REMOTE)
    assert [(result.where, result.value) for result in results] == [("edge", r) for r in RIGHT]
    may_end.set()


def test_a_frame_that_can_be_on_time_nowhere_is_dropped(site):
    results = list(site.device().stream(Taking(0.2, backwards), FRAMES, deadline_s=0.05))
    assert len(results) == len(FRAMES)
    assert {(each.where, each.value, each.on_time) for each in results} == {
        ("dropped", None, False)
    }


def test_with_no_deadline_the_camera_is_read_only_while_there_is_room(site):
    read = itertools.count(1)
    results = site.device().stream(backwards, (b"%d" % next(read) for _ in itertools.count()))
    for _ in range(100):
        next(results)
    results.close()
    assert 100 <= next(read) <= 100 + 18


def test_with_a_deadline_the_camera_is_read_while_the_caller_is_busy(site):
    read = []
    frames = (read.append(frame) or frame for frame in FRAMES)
    results = site.device().stream(backwards, frames, deadline_s=PATIENCE_S)
    next(results)
    wait_until(lambda: read == FRAMES)


@pytest.mark.parametrize("share", [0, 0.25, 1])
def test_a_share_fixes_how_many_frames_the_server_gets(site, share):
    site.serve()
    results = list(site.device().stream(backwards, FRAMES, share=share, remote=REMOTE))
    assert [result.value for result in results] == RIGHT
    assert sum(result.where == "edge" for result in results) == share * len(FRAMES)


@pytest.mark.parametrize("share", [0, 1])
def test_the_parts_add_up_to_the_latency_and_give_the_energy(site, share):
    site.serve("napping")
    edge = site.device(watts=WATTS)
    local = Taking(0.03, str)
    for result in edge.stream(local, ["0.02"] * 6, remote=f"{FUNCTIONS}:napping", share=share):
        parts = (result.wait_s, result.send_s, result.edge_s, result.device_s)
        assert sum(parts) == pytest.approx(result.latency_s)
        assert result.edge_s >= 0.02 if share else result.device_s >= 0.03
        assert (result.device_s if share else result.send_s + result.edge_s) == 0
        energy_j = 2 * result.device_s + 1.1 * result.send_s + 0.8 * (result.wait_s + result.edge_s)
        assert result.energy_j == pytest.approx(energy_j) == edge.last["energy_j"]


def test_a_task_that_stays_local_costs_the_power_of_computing(site):
    edge = site.device(watts={"compute": 2.0, "send": 100, "idle": 2.0})
    edge.map(Taking(0.01, backwards), FRAMES[:5], share=0)
    assert edge.last["energy_j"] == pytest.approx(2 * edge.last["latency_s"])


def test_an_exception_of_the_function_comes_in_its_frames_place(site):
    results = site.device().stream(fails_on_bad, [b"ab", b"bad", b"cd"])
    assert next(results).value == b"ba"
    with pytest.raises(KeyError, match="a bad item"):
        next(results)


@pytest.mark.parametrize(("bad", "error"), [(lambda: 1 / 0, ZeroDivisionError), (set, ValueError)])
def test_an_error_of_the_camera_comes_after_its_earlier_frames(site, bad, error):
    results = site.device().stream(backwards, (make() for make in (b"ab".lower, bad)))
    assert next(results).value == b"ba"
    with pytest.raises(error):
        next(results)


def test_with_no_function_a_frame_that_keeps_failing_is_never_lost_in_silence(site):
    site.serve("fails_on_bad")
    edge = site.device()
    options = {"remote": f"{FUNCTIONS}:fails_on_bad"}
    with pytest.raises(OSError, match="item 1 failed at the server: KeyError"):
        list(edge.stream(None, [b"ab", b"bad"], **options))
    bad, good = edge.stream(None, [b"bad", b"ab"], deadline_s=PATIENCE_S, **options)
    assert (bad.where, good.value) == ("dropped", b"ba")
    assert "a bad item" in bad.trouble


def test_with_no_function_frames_wait_for_a_server_that_comes_later(site, caplog):
    results = site.device().stream(None, FRAMES, remote=REMOTE)

    def serve_after_the_warning():
        wait_until(lambda: "not reached" in caplog.text)
        site.serve()

    starter = threading.Thread(target=serve_after_the_warning)
    starter.start()
    assert [result.value for result in results] == RIGHT
    starter.join()


def test_an_offloader_is_free_again_after_a_stream_that_was_left(site):
    edge = site.device()
    results = edge.stream(backwards, itertools.repeat(b"ab"))
    next(results)
    with pytest.raises(ValueError, match="a stream that is open"):
        edge.map(backwards, FRAMES)
    results.close()
    assert edge.map(backwards, FRAMES) == RIGHT


def test_closing_the_offloader_ends_a_stream_whose_camera_is_stuck(site):
    may_go_on = threading.Event()
    site.callback(may_go_on.set)
    edge = site.device()
    results = edge.stream(backwards, itertools.chain([b"ab"], iter(may_go_on.wait, True)))
    next(results)
    threading.Thread(target=edge.close).start()
    with pytest.raises(ValueError, match="was closed"):
        next(results)


def test_the_function_never_runs_twice_at_once(site):
    running = threading.Lock()

    def function(item):
        assert running.acquire(blocking=False)
        time.sleep(0.05)
        running.release()
        return item

    edge = site.device()
    list(edge.stream(function, FRAMES[:2], deadline_s=0.01))  # which ends while it still runs
    assert edge.map(function, FRAMES[:2]) == FRAMES[:2]


@pytest.mark.parametrize(
    ("function", "options", "cause"),
    [
        (None, {}, "give a function"),
        (None, {"remote": REMOTE, "share": 0.5}, "share must be 1"),
        ("backwards", {}, "must be callable"),
        (backwards, {"remote": "backwards"}, "not MODULE:NAME"),
        (backwards, {"remote": backwards}, "remote must be text"),
        (backwards, {"deadline_s": 0}, "deadline_s"),
        (backwards, {"share": 2}, "share"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_frame(site, function, options, cause):
    with pytest.raises(ValueError, match=cause):
        site.device().stream(function, FRAMES, **options)


@pytest.mark.parametrize("watts", [{"compute": 2}, WATTS | {"send": -1}, WATTS | {"gpu": 1}, 2])
def test_watts_need_their_three_powers(site, watts):
    with pytest.raises(ValueError, match="watts"):
        site.device(watts=watts)


@pytest.mark.parametrize("wrap", [lambda out: out, lambda out: {"scores": (out,)}])
def test_a_function_may_write_each_result_into_the_same_array(site, wrap):
    out = np.zeros(1, int)

    def work(item):
        out[0] = item
        return wrap(out)

    edge = site.device()
    right = [wrap(np.array([number])) for number in range(6)]
    assert [result.value for result in list(edge.stream(work, range(6)))] == right
    assert edge.map(work, range(6)) == right


def test_a_result_that_is_a_view_with_gaps_comes_as_bytes(site):
    results = site.device().stream(lambda item: memoryview(item)[::2], [b"abcd"])
    assert [result.value for result in results] == [b"ac"]


def test_the_camera_is_free_once_its_stream_is_left(site):
    def camera():
        while True:
            yield b"ab"
            time.sleep(0.1)

    edge = site.device()
    frames = camera()
    for _ in range(2):
        for result in edge.stream(backwards, frames, deadline_s=PATIENCE_S):
            assert result.value == b"ba"
            break
    frames.close()


def test_a_forgotten_stream_may_be_collected_on_a_thread_that_holds_the_lock(site):
    edge = site.device()
    cycle = [edge.stream(backwards, itertools.repeat(b"ab"))]
    cycle.append(cycle)
    next(cycle[0])

    def collect():
        with edge._engine.lock:
            cycle.clear()
            gc.collect()

    collector = threading.Thread(target=collect, daemon=True)
    collector.start()
    collector.join(PATIENCE_S)
    assert not collector.is_alive()
    assert edge.map(backwards, [b"ab"]) == [b"ba"]


def test_results_that_wait_for_the_caller_are_computed_again_after_a_failed_check(site):
    source = (
        "import multiprocessing\n"
        "def work(item):\n"
        "    return -item if multiprocessing.parent_process() else item\n"
    )
    work = site.module(source).work
    site.serve("my_code:work")
    edge = site.device()
    wait_until(lambda: edge.map(work, [0, 0], share=0.5) and edge.last["offloaded"])

    def camera():
        for number in itertools.count():
            yield number
            time.sleep(0.02)

    results = edge.stream(Taking(0.1, work), camera(), deadline_s=PATIENCE_S)
    assert next(results).value == 0
    wait_until(lambda: edge._engine.planner.obstacle(0))
    assert [next(results).value for _ in range(5)] == [1, 2, 3, 4, 5]
    results.close()
