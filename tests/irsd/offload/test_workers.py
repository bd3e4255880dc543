"""The server's workers: real processes that warm up, hang, stop and die."""

import os
import resource
import signal

import pytest

from irsd.offload.edge.patience import Patience
from irsd.system import usable_cores
from tests.support.edge_functions import hangs_on_bad
from tests.support.edge_site import FUNCTIONS, is_running
from tests.support.machine import PATIENCE_S, irsd_cli, wait_until

ITEMS = [b"item %d" % number for number in range(12)]
RIGHT = [item[::-1] for item in ITEMS]


def on_server(edge, function, items):
    return edge.map(None, items, remote=f"{FUNCTIONS}:{function}")


def test_the_servers_own_process_never_imports_the_module(site):
    noting = "import os, pathlib\npathlib.Path(f'pid-{os.getpid()}').touch()\nwork = len\n"
    (site.folder / "my_code.py").write_text(noting)
    server = site.serve("my_code:work")
    assert len(site.pids()) == 2
    assert server.pid not in site.pids()


def test_workers_share_the_cores_and_the_gpu(site, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("MKL_NUM_THREADS", "7")
    site.serve("environment")
    names = ["OMP_NUM_THREADS", "ORT_INTRA_OP_NUM_THREADS", "MKL_NUM_THREADS"]
    threads = str(max(usable_cores() // 2, 1))
    found = on_server(site.device(), "environment", [*names, "XLA_PYTHON_CLIENT_PREALLOCATE"])
    assert found == [threads, threads, "7", "false"]


def test_a_worker_whose_second_call_is_slow_is_not_replaced(site):
    site.serve("warming_up")
    edge = site.device()
    assert on_server(edge, "warming_up", ITEMS) == RIGHT
    assert "failed" not in site.log()
    assert len(site.pids()) == 2


def test_heavy_items_are_offloaded_in_the_first_task_and_after_light_ones(site):
    site.serve("napping")
    edge = site.device()
    for items in (["2.5"] * 2, ["0"] * 300, ["2.5"] * 4):
        assert on_server(edge, "napping", items) == items
    assert "failed" not in site.log()


def test_another_worker_stands_in_for_one_that_hangs(site):
    site.configure(workers=1)
    site.serve("hangs_on_bad")
    assert on_server(site.device(), "hangs_on_bad", ITEMS) == RIGHT
    for name in "bcd":  # more than may stand in at once
        options = {"remote": f"{FUNCTIONS}:hangs_on_bad", "deadline_s": 0.3}
        [dropped] = site.device(name).stream(None, [b"bad"], **options)
        assert dropped.where == "dropped"
    assert on_server(site.device("e"), "hangs_on_bad", ITEMS) == RIGHT
    wait_until(lambda: sum(map(is_running, site.pids())) <= 2)


def test_a_worker_that_hangs_is_killed_at_the_users_time_out(site):
    site.configure("item_timeout_s = 1\n", workers=1)
    site.serve("hangs_on_bad")
    edge = site.device()
    options = {"remote": f"{FUNCTIONS}:hangs_on_bad", "share": 1}
    assert edge.map(hangs_on_bad, [b"bad"], **options) == [b"dab"]
    assert "it took over 1 s" in edge.last["trouble"]
    wait_until(lambda: not any(map(is_running, site.pids())))


def test_patience_follows_what_items_have_taken():
    patience = Patience(None)
    assert patience.limits(1, 0).kill_s == 600
    for calls_before, seconds in enumerate([0.01, 30, 0.01, 0.01]):
        patience.ended(calls_before, seconds)
    assert patience.limits(1, 0).overdue_s == 120  # another worker may warm up as slowly
    assert patience.limits(9, 0)[:2] == (0.5, 10)
    assert patience.limits(9, local_s=20)[:2] == (40, 160)
    patience.was_killed()
    assert patience.limits(9, 0)[:2] == (0.5, 20)


def test_a_stopped_worker_is_replaced_also_under_large_items(site):
    site.configure(workers=1)
    site.serve("noting_pid")
    edge = site.device()
    on_server(edge, "noting_pid", ITEMS[:1])
    [stopped] = site.pids()
    os.kill(stopped, signal.SIGSTOP)
    assert on_server(edge, "noting_pid", [bytes(2**23)] * 2) == [bytes(2**23)] * 2
    wait_until(lambda: not is_running(stopped))


@pytest.mark.parametrize("ending", ["the worker is killed", "SIGTERM", "SIGKILL"])
def test_a_workers_children_end_with_it(site, ending):
    server = site.serve("with_child")
    [(worker, child)] = on_server(site.device(), "with_child", [0])
    if ending == "the worker is killed":
        os.kill(worker, signal.SIGKILL)
    else:
        server.send_signal(getattr(signal, ending))
    wait_until(lambda: not is_running(worker) and not is_running(child))


def test_devices_are_told_why_no_worker_can_start_again(site):
    source = (
        "import os, pathlib\npathlib.Path('weights').read_text()\nwork = lambda _: os.getpid()\n"
    )
    (site.folder / "my_code.py").write_text(source)
    (site.folder / "weights").touch()
    site.configure(workers=1)
    site.serve("my_code:work")
    edge = site.device()
    [worker] = edge.map(None, [0], remote="my_code:work")
    (site.folder / "weights").unlink()
    os.kill(worker, signal.SIGKILL)

    def task():
        return edge.map(abs, [0], remote="my_code:work", share=1)

    wait_until(lambda: task() and "no worker can start" in edge.last["trouble"])
    (site.folder / "weights").touch()
    wait_until(lambda: task() != [0])


@pytest.mark.parametrize("executor", ["pool", "dask"])
def test_an_executor_stands_in_for_the_workers(site, executor):
    server = site.serve("noting_pid", "--executor", f"{FUNCTIONS}:{executor}")
    edge = site.device()
    assert on_server(edge, "noting_pid", ITEMS) == RIGHT
    assert server.pid not in site.pids()
    os.kill(site.pids().pop(), signal.SIGKILL)
    assert on_server(edge, "noting_pid", ITEMS) == RIGHT
    server.terminate()
    assert server.wait(PATIENCE_S) == 0
    wait_until(lambda: not any(map(is_running, site.pids())))


def test_a_dask_client_that_has_closed_is_made_anew(site):
    site.serve("backwards", "--executor", f"{FUNCTIONS}:dask_that_closes")
    edge = site.device()
    assert on_server(edge, "backwards", ITEMS) == RIGHT
    (site.folder / "close").touch()
    wait_until(lambda: not (site.folder / "close").exists())
    assert on_server(edge, "backwards", ITEMS) == RIGHT
    assert "the executor is broken" in site.log()


def test_a_local_file_goes_before_the_standard_library(site):
    (site.folder / "test.py").write_text("def work(item): return item + 1\n")
    site.serve("test:work")
    assert site.device().map(None, [1], remote="test:work") == [2]


def test_a_module_may_parse_its_arguments_as_it_loads(site):
    source = "import argparse\nargparse.ArgumentParser().parse_args()\nwork = abs\n"
    (site.folder / "my_code.py").write_text(source)
    site.serve("my_code:work")
    assert site.device().map(None, [-1], remote="my_code:work") == [1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--function", "nowhere:f"), "No module named 'nowhere'"),
        (("--function", "mine.py:f"), "Leave .py out"),
        (("--function", "mine"), "not MODULE:NAME"),
        (("--function", "mine:limit"), "is no function"),
        (("--function", "script:f"), "the module 'script' exits as it is imported"),
        (("--function", "crash:f"), "a worker died as it loaded crash:f"),
        (("--executor", "mine:f"), "must return a concurrent.futures.Executor"),
        (("--policy", "fifo"), "'turns' or 'together'"),
        (("--policy", "mine:choose"), "has no attribute 'choose'"),
        (("--workers", 0), "workers = 0"),
    ],
)
def test_a_server_that_cannot_work_says_why(site, flags, cause):
    (site.folder / "mine.py").write_text("limit = 3\ndef f(item=None): return item\n")
    (site.folder / "crash.py").write_text("import os\nos._exit(3)\n")
    script = "import argparse\np = argparse.ArgumentParser()\np.add_argument('x')\np.parse_args()\n"
    (site.folder / "script.py").write_text(script)
    assert cause in irsd_cli("edge", site.path, *flags, status=2, cwd=site.folder).stderr


def test_the_server_goes_on_when_no_new_worker_can_be_made(site):
    server = site.serve("noting_pid")
    edge = site.device()
    on_server(edge, "noting_pid", ITEMS)
    limits = resource.prlimit(server.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(server.pid, resource.RLIMIT_NOFILE, (8, limits[1]))
    os.kill(min(site.pids()), signal.SIGKILL)
    wait_until(lambda: "no new process could be made" in site.log())
    resource.prlimit(server.pid, resource.RLIMIT_NOFILE, limits)
    assert on_server(edge, "noting_pid", ITEMS) == RIGHT
