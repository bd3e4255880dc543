"""An Offloader and `irsd edge`, over real sockets and with real workers. There is no daemon."""

import contextlib
import os
import random
import signal
import sys
from pathlib import Path

import pytest
import zmq

import irsd
from irsd.config.loading import load_edge_side
from irsd.offload import protocol, workload
from irsd.offload.protocol import pack, unpack
from sim_hardware.daemon_process import free_addresses, own_loopback, write_config
from sim_hardware.offloading import edge_server
from tests.support.edge_functions import backwards, napping, slowly
from tests.support.machine import PATIENCE_S, irsd_cli, run, wait_until

FUNCTIONS = "tests.support.edge_functions"
ITEMS = [random.Random(n).randbytes(n * 500) for n in range(30)]
RIGHT = list(map(backwards, ITEMS))


class Site(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.host = folder, own_loopback()
        self.address = f"tcp://{free_addresses(1, self.host)[0]}"
        self.configure()

    def configure(self, more=""):
        body = f'[cell]\naccess = "scheduled"\n[edge]\nlisten = "{self.address}"\nworkers = 2\n'
        self.path = write_config(self.folder, body + more, host=self.host)

    def serve(self, function="backwards", *flags):
        named = ("--function", f"{FUNCTIONS}:{function}") if function else ()
        return self.enter_context(edge_server(self.path, *named, *flags, folder=self.folder))

    def device(self, name="a", **keys):
        return self.enter_context(irsd.Offloader(self.address, name, **keys))

    def stranger(self):
        """Return a function that sends frames, and returns the next reply of some type."""
        context = zmq.Context()
        self.callback(context.destroy, linger=0)
        (socket := context.socket(zmq.DEALER)).rcvtimeo = 1000 * PATIENCE_S
        socket.connect(self.address)

        def exchange(kind, *frames):
            for frame in frames:
                socket.send(frame)
            while (reply := unpack(socket.recv())[0])["type"] != kind:
                pass
            return reply

        return exchange


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as made:
        yield made


def until(edge, condition, what=""):
    def holds():
        assert edge.map(slowly, ITEMS) == RIGHT
        return condition(edge.last)

    wait_until(holds, what)


def offloads(last):
    return last["offloaded"] > 0


@pytest.mark.parametrize("policy", ["turns", "together"])
def test_a_device_may_come_first_and_offloads_with_no_daemon(site, policy):
    edge = site.device()
    assert edge.map(slowly, iter(ITEMS)) == RIGHT
    assert (edge.last["predicted_s"], edge.last["offloaded"]) == (None, 0)
    assert "not reached" in edge.last["trouble"]
    site.serve("backwards", "--policy", policy)
    until(edge, lambda last: offloads(last) and "no daemon answers" in last["trouble"])
    assert edge.last["steered"] is False
    assert edge.last["predicted_s"] > 0
    assert edge.map(slowly, []) == []
    for share in (0, 0.5, 1):
        assert edge.map(backwards, ITEMS, share=share) == RIGHT
        assert edge.last["offloaded"] == 30 * share
    largest = [random.randbytes(protocol.MAX_ITEM_BYTES)]
    assert edge.map(backwards, largest, share=1) == [largest[0][::-1]]
    assert edge.last["offloaded"] == 1


def test_a_device_loads_neither_numba_nor_scipy(site):
    site.serve(None)
    code = (
        "import sys; from irsd.cli import main\n"
        "try: main()\n"
        "finally: print(sorted({'numba', 'scipy'} & set(sys.modules)))"
    )
    flags = ("--device", "a", "--tasks", 3, "--items", 20)
    done = run(sys.executable, "-c", code, "offload", site.address, *flags)
    assert "15 times slower" in done.stderr
    *_, third, mean, loaded = done.stdout.splitlines()
    assert "predicted" in third and " 0 of 20" not in third
    assert mean.endswith("steered for 0 of them.")
    assert loaded == "[]"


def test_the_two_sides_functions_are_checked_as_far_as_they_can_be(site):
    edge = site.device()
    for function, trouble in ((None, "only one side runs"), ("as_text", "must return bytes")):
        server = site.serve(function)
        until(edge, lambda last, trouble=trouble: trouble in last["trouble"], trouble)
        assert not offloads(edge.last)
        server.terminate()
        assert server.wait() == 0
    assert irsd_cli("offload", site.address, "--device", "a", "--tasks", 1, "--items", 1, status=1)


def test_an_exception_here_is_the_callers_and_the_next_task_is_whole(site):
    site.serve()
    edge = site.device()
    for function, error in ((lambda _: 1 / 0, ZeroDivisionError), (len, ValueError)):
        with pytest.raises(error):
            edge.map(function, ITEMS, share=0.5)
        until(edge, offloads)
    assert sys.getswitchinterval() == pytest.approx(0.005)


def test_workers_end_with_a_server_that_is_killed(site):
    server, edge = site.serve("noting_pid"), site.device()
    until(edge, offloads)
    workers = [int(path.name[4:]) for path in site.folder.glob("pid-*")]
    os.kill(workers[0], signal.SIGKILL)
    until(edge, lambda _: len(list(site.folder.glob("pid-*"))) > 2, "a new worker")
    server.kill()

    def is_running(number):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            return "zombie" not in Path(f"/proc/{number}/status").read_text()

    wait_until(lambda: not any(is_running(own.name[4:]) for own in site.folder.glob("pid-*")))


@pytest.mark.parametrize("executor", ["pool", "dask"])
def test_an_executor_stands_in_for_the_workers(site, executor):
    server = site.serve("noting_pid", "--executor", f"{FUNCTIONS}:{executor}")
    edge = site.device()

    def offloads_all():
        assert edge.map(backwards, ITEMS, share=1) == RIGHT
        return edge.last["offloaded"] == len(ITEMS)

    wait_until(offloads_all)
    workers = {int(path.name[4:]) for path in site.folder.glob("pid-*")}
    assert server.pid not in workers
    os.kill(workers.pop(), signal.SIGKILL)
    wait_until(offloads_all)
    server.terminate()
    assert server.wait(PATIENCE_S) == 0


def test_beyond_loopback_it_needs_keys_and_lets_in_only_those(site):
    refused = irsd_cli("edge", site.path, "--listen", "tcp://0.0.0.0:5580", status=2)
    assert "not a loopback address" in refused.stderr
    site.configure("allow_insecure = true\n")
    assert load_edge_side(site.path, {"listen": "tcp://*:5580"}).edge.listen == "tcp://*:5580"
    for name in ("server", "known", "other"):
        irsd_cli("keygen", site.folder / name)
    site.configure('secret_key = "server.key_secret"\nallowed_clients = ["known.key"]\n')
    site.serve()
    keys = {"server_key": site.folder / "server.key"}
    outsiders = [site.device(), site.device(secret_key=site.folder / "other.key_secret", **keys)]
    until(site.device(secret_key=site.folder / "known.key_secret", **keys), offloads)
    for edge in outsiders:
        assert edge.map(slowly, ITEMS) == RIGHT
        assert "not reached" in edge.last["trouble"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--function", "nowhere:f"), "No module named 'nowhere'"),
        (("--function", "mine.py:f"), "Leave .py out"),
        (("--function", "mine"), "not MODULE:NAME"),
        (("--function", "mine:limit"), "is no function"),
        (("--executor", "mine:f"), "must return a concurrent.futures.Executor"),
        (("--policy", "fifo"), "'turns' or 'together'"),
        (("--workers", 0), "workers = 0"),
    ],
)
def test_a_server_that_cannot_work_says_why(site, flags, cause):
    (site.folder / "mine.py").write_text("limit = 3\ndef f(item=None): return item\n")
    assert cause in irsd_cli("edge", site.path, *flags, status=2, cwd=site.folder).stderr


def test_a_task_past_a_limit_is_refused_at_once(site):
    edge = site.device()
    for items, cause in (
        ([bytes(2**24 + 1)], "past the limit of 16 MiB"),
        ([bytes(2**24)] * 65, "1024 MiB"),
        ([b""] * 100_001, "100000 items"),
        (["text"], "must be bytes"),
    ):
        with pytest.raises(ValueError, match=cause):
            edge.map(pytest.fail, items)
    edge.close()
    with pytest.raises(ValueError, match="closed"):
        edge.map(backwards, ITEMS)


def hello(name):
    return pack("hello", now=0, device=name, session=name)


def ask(**keys):
    return pack("ask", **{"task": 1, "size": 1, "round_trip_s": 0, "elapsed_s": 0} | keys)


def chunk(payload, **keys):
    return pack("chunk", payload, **{"task": 1, "index": 0, "start": 0, "size": 9} | keys)


def test_bad_messages_are_refused_and_the_server_goes_on(site):
    site.serve()
    exchange = site.stranger()
    exchange("who", ask())
    exchange("leave", hello("x"), ask())
    for frame, cause in (
        (b"\x80\x04pickle", "no message of irsd's"),
        (b'{"v": 2}\n', "unknown version"),
        (b"[" * 99 + b"\n", "nested"),
        (pack("run", code="1"), "unknown type"),
        (ask(size=2**31), "size"),
        (ask(task=[1]), "task"),
        (ask(local_s=-1), "local_s"),
        (chunk(b"", size=2**24 + 1), "size"),
        (chunk(bytes(10)), "longer than its size"),
        (pack("done", task=1), "ended"),
    ):
        assert cause in exchange("refused", frame)["reason"]
    until(site.device(), offloads)


def test_devices_and_queued_bytes_have_limits(site):
    site.configure("item_timeout_s = 600\n")
    (site.folder / "stuck.py").write_text("import time\ndef f(item): time.sleep(600)\n")
    site.serve(None, "--function", "stuck:f")
    first, part = site.stranger(), bytes(2**20)
    first("leave", hello("x"), ask())
    frames = (
        chunk(part, index=index, start=start, size=2**24)
        for index in range(20)
        for start in range(0, 2**24, 2**20)
    )
    refusal = first("failed", *frames)
    assert (refusal["index"], "limit of 256 MiB" in refusal["reason"]) == (18, True)

    strangers = [first, *(site.stranger() for _ in range(protocol.MAX_DEVICES - 1))]
    for number, exchange in enumerate(strangers):
        exchange("welcome", hello(str(number)))
    assert "64 devices are connected" in site.stranger()("refused", hello("y"))["reason"]


def test_the_built_in_workload_is_known_through_a_slowed_copy():
    slow = workload.slowed(workload.digest, 2)
    assert workload.is_built_in(slow) and not workload.is_built_in(backwards)
    assert slow(b"a") == workload.digest(b"a") != workload.digest(b"b")


def test_an_item_that_is_as_heavy_on_its_device_is_not_taken_to_hang(site):
    site.serve("napping")
    edge = site.device()
    wait_until(lambda: edge.map(napping, [b"0"], share=1) and offloads(edge.last))
    for share in (0, 1):
        assert edge.map(napping, [b"2.1"], share=share) == [b"2.1"]
    assert offloads(edge.last)


INTERRUPTED = """
import contextlib, faulthandler, random, signal, sys, time
import irsd
faulthandler.dump_traceback_later(60, exit=True)
signal.signal(signal.SIGALRM, signal.default_int_handler)
draw, items = random.Random(0), [b"ab"] * 5
with irsd.Offloader(sys.argv[1], "a") as edge:
    for count in range(3000):
        with contextlib.suppress(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, draw.uniform(1e-5, 5e-4))
            edge.map(lambda item: item[::-1], items, share=count % 2)
            time.sleep(1)  # for an interrupt that is still to come
    print(edge.map(lambda item: item[::-1], items) == [b"ba"] * 5)
"""


def test_ctrl_c_at_any_moment_of_a_task_leaves_an_offloader_that_works_and_closes(site):
    site.serve()
    assert run(sys.executable, "-c", INTERRUPTED, site.address).stdout == "True\n"
