"""The server's results are used only if its function is the very same, or the user has named it."""

import functools
import logging
import os
import signal
import sys

import numpy as np
import pytest

from sim_hardware.studies.bench.offload.model import Taking
from tests.support import edge_functions
from tests.support.edge_functions import backwards, changeable, described, forwards
from tests.support.edge_site import FUNCTIONS, NO_DAEMON
from tests.support.machine import run, wait_until

ITEMS = [b"item %d" % number for number in range(30)]
RIGHT = [item[::-1] for item in ITEMS]
SOURCE = """import os, pathlib
TAG = b"first"
def work(item, tag=None):
    if pathlib.Path("edge.log").exists():
        pathlib.Path(f"pid-{os.getpid()}").touch()
    return item + (tag or TAG)
"""


def slow(function):
    return Taking(0.01, function)


def until(edge, function, right, condition, **options):
    """Run tasks, whose results must all be right, until one's `last` meets the condition."""

    def is_met():
        assert edge.map(function, ITEMS, **options) == right
        return condition(edge.last)

    wait_until(is_met)


def offloads(last):
    return last["offloaded"] > 0


def says(words):
    return lambda last: words in (last["trouble"] or "")


def test_another_function_stays_local_and_one_warning_shows_the_way_out(site, caplog):
    site.serve("forwards")
    edge = site.device()
    with caplog.at_level(logging.WARNING):
        for _ in range(3):
            until(edge, slow(backwards), RIGHT, says(f"the server runs {FUNCTIONS}:forwards"))
    assert not offloads(edge.last)
    assert caplog.text.count(f'remote="{FUNCTIONS}:forwards"') == 1


def test_with_remote_the_servers_results_are_taken(site):
    site.serve("forwards")
    edge = site.device()
    assert edge.map(backwards, ITEMS, remote=f"{FUNCTIONS}:forwards", share=1) == ITEMS
    assert edge.map(None, ITEMS, remote=f"{FUNCTIONS}:forwards") == ITEMS


def test_a_remote_that_the_server_lacks_is_named(site):
    site.serve()
    edge = site.device()
    until(edge, slow(backwards), RIGHT, says("has no function my:large"), remote="my:large")
    with pytest.raises(ValueError, match="has no function my:large"):
        edge.map(None, ITEMS, remote="my:large")


def test_each_of_several_functions_serves_its_own_tasks(site):
    site.configure(f'function = ["{FUNCTIONS}:forwards", "{FUNCTIONS}:backwards"]\n')
    site.serve(None)
    edge = site.device()
    for function, right in ((backwards, RIGHT), (forwards, ITEMS)):
        assert edge.map(function, ITEMS, share=1) == right
        assert edge.last["offloaded"] == len(ITEMS)


@pytest.mark.parametrize("kind", ["partial", "lambda", "wrapper", "method"])
def test_a_function_with_something_bound_to_it_stays_local(site, kind):
    work = site.module(SOURCE).work

    @functools.wraps(work)
    def wrapper(item):
        return work(item, b"bound")

    class Model:
        def work(self, item):
            return work(item, b"bound")

    bound = {
        "partial": functools.partial(work, tag=b"bound"),
        "lambda": lambda item: work(item, b"bound"),
        "wrapper": wrapper,
        "method": Model().work,
    }[kind]
    site.serve("my_code:work")
    right = [item + b"bound" for item in ITEMS]
    until(site.device(), slow(bound), right, says("bound to it"), share=0.5)


def test_a_module_that_was_edited_after_the_server_started_stays_local(site):
    site.module(SOURCE)
    site.serve("my_code:work")
    edited = site.module(SOURCE.replace("first", "second"))
    right = [item + b"second" for item in ITEMS]
    until(site.device(), slow(edited.work), right, says("another source"))


def test_a_function_that_was_edited_after_the_device_imported_it_stays_local(site):
    old = site.module(SOURCE).work
    # The two agree on the first item.
    (site.folder / "my_code.py").write_text(SOURCE.replace("item + (", "item[:6] + ("))
    site.serve("my_code:work")
    right = [item + b"first" for item in ITEMS]
    until(site.device(), slow(old), right, says("before its file was last edited"))


def test_a_copy_that_went_through_windows_is_the_same_source(site):
    site.module(SOURCE)
    site.serve("my_code:work")
    copy = site.module("\ufeff" + SOURCE.replace("\n", "\r\n") + "\r\n", folder=site.folder / "pi")
    until(site.device(), slow(copy.work), [item + b"first" for item in ITEMS], offloads)


def test_a_function_of_the_script_that_runs_is_the_same_too(site):
    main = """
if __name__ == "__main__":
    import sys, irsd
    with irsd.Offloader(sys.argv[1]) as edge:
        print(edge.map(work, [b"a", b"b"], share=1), edge.last["offloaded"])
"""
    site.module(SOURCE + main)
    site.serve("my_code:work")
    done = run(sys.executable, site.folder / "my_code.py", site.address)
    assert done.stdout == "[b'afirst', b'bfirst'] 2\n"


@pytest.mark.parametrize("share", [None, 1])
def test_no_result_is_used_if_the_first_item_disagrees(site, share):
    (site.folder / "changed").touch()
    site.serve("changeable")
    edge = site.device()
    until(edge, slow(changeable), RIGHT, says("gave another result"), share=share)
    assert not offloads(edge.last)


@pytest.mark.parametrize("item_s", [0.01, 0.2], ids=["both compute", "the device only waits"])
def test_a_later_result_that_differs_ends_the_use_of_the_server(site, item_s):
    site.serve("changeable")
    edge = site.device()
    model = Taking(item_s, changeable)
    for _ in range(3):
        until(edge, model, RIGHT, offloads)
    (site.folder / "changed").touch()

    def has_noticed():
        results = edge.map(model, ITEMS)
        return says("gave another result")(edge.last) and results

    wait_until(has_noticed)
    assert edge.map(changeable, ITEMS, share=1) == RIGHT
    assert not offloads(edge.last)


def test_a_stream_stops_using_a_server_whose_results_differ(site):
    site.serve("changeable")
    results = site.device().stream(slow(changeable), iter(lambda: b"ab", None))
    next(result for result in results if result.where == "edge")
    (site.folder / "changed").touch()
    next(result for result in results if "gave another result" in (result.trouble or ""))
    later = [next(results) for _ in range(40)][20:]  # after those that were on their way
    assert {(result.where, result.value) for result in later} == {("device", b"ba")}


def test_a_restarted_worker_runs_the_source_that_the_server_started_with(site):
    (site.folder / "helper.py").write_text('TAG = b"first"\n')
    (site.folder / "my_code.py").write_text(
        SOURCE.replace('TAG = b"first"', "from helper import TAG")
    )
    site.configure(workers=1)
    site.serve("my_code:work")
    edge = site.device()
    assert edge.map(None, [b"a"], remote="my_code:work") == [b"afirst"]
    (site.folder / "helper.py").write_text('TAG = b"edited"\n')
    (site.folder / "my_code.py").write_text(SOURCE.replace("first", "second"))
    [first_worker] = site.pids()
    os.kill(first_worker, signal.SIGKILL)
    assert edge.map(None, [b"a"], remote="my_code:work") == [b"afirst"]
    assert len(site.pids()) == 2


def test_a_server_that_comes_back_with_other_results_is_checked_again(site):
    server = site.serve("changeable")
    edge = site.device()
    until(edge, slow(changeable), RIGHT, offloads)
    server.terminate()
    server.wait()
    (site.folder / "changed").touch()
    site.serve("changeable")
    until(edge, slow(changeable), RIGHT, says("gave another result"), share=1)


def test_the_device_works_from_the_front_as_pythons_map_does(site):
    seen = []
    edge = site.device()
    edge.map(seen.append, range(5000), share=0)
    assert seen == list(range(5000))
    assert edge.last["trouble"] is None


def test_each_side_gets_the_type_that_the_other_sent(site):
    site.serve("described")
    edge = site.device()
    items = [np.eye(2, dtype=np.uint8), {"box": (1, 2.5), 3: [None, b"x"]}, "é", np.float32(0.5)]
    results = edge.map(described, items, share=1)
    assert edge.last["offloaded"] == len(items)
    assert repr(results) == repr([described(item) for item in items])


def test_a_buffer_that_its_camera_writes_again_gives_each_frames_own_result(site):
    site.serve("described")

    def camera():
        frame = np.zeros(3)
        for number in range(20):
            frame[:] = number
            yield frame

    edge = site.device()
    assert [frame[0] for frame, _ in edge.map(slow(described), camera())] == list(range(20))
    assert [each.value[0][0] for each in edge.stream(slow(described), camera())] == list(range(20))


def test_a_result_that_cannot_be_sent_is_the_devices(site):
    site.serve("unsendable")
    right = [{item} for item in ITEMS]
    until(site.device(), slow(edge_functions.unsendable), right, says("type set cannot be sent"))


def test_trouble_is_only_that_of_the_surface_if_the_device_is_simply_quicker(site):
    site.serve()
    edge = site.device()
    until(edge, backwards, RIGHT, says(NO_DAEMON))
    assert edge.last["steered"] is False
