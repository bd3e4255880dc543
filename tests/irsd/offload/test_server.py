"""An Offloader and `irsd edge`: connections, keys, policies and limits. There is no daemon."""

import random
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from irsd.config.loading import load_edge_side
from irsd.offload import limits, messages, values
from irsd.offload.messages import Chunk, Failed, Hello, Ping, Refused, Request, Welcome, pack
from sim_hardware.daemon_process import free_addresses
from sim_hardware.studies.bench.offload.faults import resident_bytes
from sim_hardware.studies.bench.offload.model import Taking
from sim_hardware.world.link import Slot
from sim_hardware.world.uplink import Uplink
from tests.support.edge_functions import backwards
from tests.support.edge_site import FUNCTIONS, NO_DAEMON
from tests.support.machine import irsd_cli, run, wait_until

ITEMS = [random.Random(n).randbytes(n * 500) for n in range(30)]
RIGHT = list(map(backwards, ITEMS))
SLOW = Taking(0.01, backwards)


def until(edge, condition):
    def is_met():
        assert edge.map(SLOW, ITEMS) == RIGHT
        return condition(edge.last)

    wait_until(is_met)


def offloads(last):
    return last["offloaded"] > 0


def says(words):
    return lambda last: words in (last["trouble"] or "")


@pytest.mark.parametrize("policy", ["auto", "turns", "together"])
def test_a_device_may_come_first_and_offloads_with_no_daemon(site, policy):
    edge = site.device()
    assert edge.map(SLOW, iter(ITEMS)) == RIGHT
    assert (edge.last["predicted_s"], edge.last["offloaded"]) == (None, 0)
    assert "not reached" in edge.last["trouble"]
    site.serve("backwards", "--policy", policy)
    until(edge, lambda last: offloads(last) and says(NO_DAEMON)(last))
    assert edge.last["steered"] is False
    assert edge.last["predicted_s"] > 0


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_share_fixes_how_many_items_the_server_gets(site, share):
    site.serve()
    edge = site.device()
    until(edge, offloads)
    assert edge.map(backwards, ITEMS, share=share) == RIGHT
    assert edge.last["offloaded"] == 30 * share
    assert edge.last["task_bits"] == 8 * sum(map(len, ITEMS))


def test_no_items_and_the_largest_item_are_taken(site):
    site.serve()
    edge = site.device()
    assert edge.map(SLOW, []) == []
    until(edge, offloads)
    largest = random.randbytes(limits.MAX_ITEM_BYTES)
    assert edge.map(backwards, [bytearray(largest)], share=1) == [largest[::-1]]
    assert edge.last["offloaded"] == 1


def test_a_single_item_is_offloaded_from_the_third_task_on(site):
    site.serve()
    edge = site.device()
    for _ in range(3):
        assert edge.map(Taking(1.0, backwards), ITEMS[9:10]) == RIGHT[9:10]
    assert edge.last["offloaded"] == 1


def test_an_exception_here_is_the_callers_and_the_next_task_is_whole(site):
    site.serve()
    edge = site.device()
    for error in (ZeroDivisionError, StopIteration):

        def failing(item, error=error):
            raise error

        with pytest.raises(error):
            edge.map(failing, ITEMS, share=0.5)
        until(edge, offloads)
    assert sys.getswitchinterval() == pytest.approx(0.005)


def test_a_large_result_arrives_over_a_slow_downlink(site):
    site.serve("large")
    listen = free_addresses(1, site.host)
    link = SimpleNamespace(carry=lambda seconds, *_: Slot({0: 9e6 * seconds}, {0: 5e6 * seconds}))
    uplink = Uplink(listen, site.address.removeprefix("tcp://"), link, 0.028)
    edge = site.device(address=site.enter_context(uplink).addresses[0])
    assert edge.map(None, [b"x2000000"], remote=f"{FUNCTIONS}:large") == [b"x" * 2_000_000]
    assert edge.last["latency_s"] > 8 * 2e6 / 5e6
    assert "not reached" not in edge.last["trouble"]


POLICY = """
def choose(waiting, now):
    with open("chosen", "a") as file:
        for r in waiting:
            times = now - r.began, r.deadline - r.began
            print(r.device, r.size, *times, r.rate_bps, r.weight, file=file)
    return max(waiting, key=lambda request: request.device)
"""


def test_a_users_policy_is_given_each_request(site):
    (site.folder / "mine.py").write_text(POLICY)
    site.serve("backwards", "--policy", "mine:choose")
    frames = site.device("b").stream(
        None, [bytes(1000)], deadline_s=50, remote=f"{FUNCTIONS}:backwards"
    )
    assert [result.where for result in frames] == ["edge"]
    device, *figures = (site.folder / "chosen").read_text().split()
    size, elapsed_s, deadline_s, rate_bps, weight = map(float, figures)
    assert (device, size, weight) == ("b", pytest.approx(1000, abs=5), 1)
    assert 0 <= elapsed_s < deadline_s == pytest.approx(50)
    assert rate_bps > 0


@pytest.mark.parametrize(("body", "mistake"), [("1 / 0", "raised"), ("waiting[0].device", "'a'")])
def test_a_policy_that_fails_is_logged_and_stops_nobody(site, body, mistake):
    (site.folder / "mine.py").write_text(f"def choose(waiting, now): return {body}\n")
    site.serve("backwards", "--policy", "mine:choose")
    until(site.device(), offloads)
    assert any(
        "the policy mine:choose" in line and mistake in line for line in site.log().split("\n")
    )


@pytest.mark.parametrize("policy", ["auto", "turns", "together"])
def test_many_devices_at_once_get_their_own_results(site, policy):
    site.serve("backwards", "--policy", policy)

    def work(name):
        edge = site.device(name)
        items = [name.encode() + item for item in ITEMS]
        right = list(map(backwards, items))
        assert edge.map(None, items, remote=f"{FUNCTIONS}:backwards") == right
        assert [result.value for result in edge.stream(SLOW, items)] == right
        return edge.map(SLOW, items) == right

    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(work, "abcdef"))


@pytest.fixture
def keys(site):
    """Starts a server that lets in `known` and `second`. Gives a device's keys by their names."""
    for name in ("server", "known", "second", "other"):
        irsd_cli("keygen", site.folder / name)
    site.configure(
        'secret_key = "server.key_secret"\nallowed_clients = ["known.key", "second.key"]\n'
    )
    site.serve()
    return lambda secret, server="server": {
        "secret_key": site.folder / f"{secret}.key_secret",
        "server_key": site.folder / f"{server}.key",
    }


def test_beyond_loopback_it_needs_keys(site):
    refused = irsd_cli("edge", site.path, "--listen", "tcp://0.0.0.0:5580", status=2)
    assert "not a loopback address" in refused.stderr
    site.configure("allow_insecure = true\n")
    assert load_edge_side(site.path, {"listen": "tcp://*:5580"}).edge.listen == "tcp://*:5580"


@pytest.mark.parametrize(
    ("names", "on_device", "on_server"),
    [
        (None, "this device has none", "has no CURVE key"),
        (("other",), "not among its allowed_clients", "not among allowed_clients"),
        (("known", "other"), "server_key is not its key", "the wrong server key"),
    ],
)
def test_a_wrong_or_missing_key_is_named_on_both_sides(site, keys, names, on_device, on_server):
    edge = site.device(**keys(*names) if names else {})
    until(edge, says(on_device))
    assert not offloads(edge.last)
    wait_until(lambda: on_server in site.log())


def test_a_key_that_the_server_does_not_expect_is_named_on_both_sides(site):
    irsd_cli("keygen", site.folder / "k")
    site.serve()
    edge = site.device(server_key=site.folder / "k.key", secret_key=site.folder / "k.key_secret")
    until(edge, says("the server has no secret_key"))
    wait_until(lambda: "it uses a key" in site.log())


def test_an_id_that_is_connected_under_another_key_cannot_be_taken(site, keys):
    owner = site.device("a", **keys("known"))
    until(owner, offloads)
    other = site.device("a", **keys("second"))
    until(other, says("the id 'a' is connected under another key"))
    assert "under another key" in site.log()
    until(site.device("a", **keys("known")), offloads)


def test_a_task_past_a_limit_is_refused_at_once(site):
    edge = site.device()
    for items, cause in (
        ([b"", bytes(2**24 + 1000)], "item 1 has .* past the limit of 16 MiB"),
        ([bytes(2**24 + 1)], "past the limit of 16 MiB"),
        ([bytes(2**24)] * 65, "1024 MiB"),
        (iter(bytes, None), "100000 items"),
        ([{1}], "type set cannot be sent"),
    ):
        with pytest.raises(ValueError, match=cause):
            edge.map(pytest.fail, items)
    edge.close()
    with pytest.raises(ValueError, match="closed"):
        edge.map(backwards, ITEMS)


def hello(name):
    return Hello(name, name, 0)


def chunks(number, payload):
    for start in range(0, len(payload), limits.MAX_CHUNK_BYTES):
        piece = payload[start : start + limits.MAX_CHUNK_BYTES]
        yield pack(Chunk(number, 0, start, len(payload), 0), piece)


@pytest.mark.filterwarnings("ignore:Pydantic serializer warnings")
def test_bad_messages_are_refused_and_the_server_goes_on(site):
    site.serve()
    exchange = site.stranger()
    exchange(messages.Unknown, Ping(0))
    exchange(Welcome, hello("x"))
    for frame, cause in (
        (b"\x80\x04pickle", "no message of irsd's"),
        (b'{"v": 1, "type": "hello", "device": "a", "session": "s", "now": 0}\n', "versions"),
        (b"[" * 9999 + b"\n", "Invalid JSON"),
        (b'{"v": 2, "type": "run"}\n', "'run'"),
        (pack(Request(1, 1, 0, None, 0, None, True, None, 0)), "size"),
        (pack(Request(1, 1, 1, -1, 0, None, True, None, 0)), "local_s"),
        (pack(Chunk(0, 0, 0, 2**25, 0)), "size"),
        (pack(Chunk(0, 1, 0, 9, 0)), "no function number 1"),
        (pack(Chunk(0, 0, 0, 9, 0), bytes(10)), "out of place"),
        (pack(hello("")), "id must be text"),
    ):
        assert cause in exchange(Refused, frame).reason
    assert exchange(Failed, *chunks(1, b"\xc1")).item == 1
    until(site.device(), offloads)


def test_items_that_wait_have_a_limit(site):
    site.configure("item_timeout_s = 600\n")
    site.serve("napping")
    exchange = site.stranger()
    exchange(Welcome, hello("x"))
    payload = values.encode("600".ljust(2**24 - 5))
    refusal = exchange(
        Failed, *(frame for number in range(20) for frame in chunks(number, payload))
    )
    assert refusal.item == 2 + 16  # the workers have two
    assert "limit of 256 MiB" in refusal.reason


def test_results_that_a_frozen_device_does_not_take_cannot_fill_the_server(site):
    server = site.serve("large")
    before = resident_bytes(server.pid)
    frozen = site.stranger()
    frozen(Welcome, hello("x"))
    item = values.encode(b"x%d" % 2**23)
    frozen(None, *(frame for number in range(100) for frame in chunks(number, item)))
    healthy = site.device()
    for _ in range(20):  # the two share the workers, so as many of its items could have run
        assert healthy.map(None, [b"y%d" % 2**23], remote=f"{FUNCTIONS}:large") == [b"y" * 2**23]
        frozen(None, Ping(0))
    assert resident_bytes(server.pid) - before < 150 * 2**20  # of the 800 that it asked for


def test_devices_have_a_limit(site):
    site.serve()
    strangers = [site.stranger() for _ in range(limits.MAX_DEVICES)]
    for number, exchange in enumerate(strangers):
        exchange(Welcome, hello(str(number)))
    assert "64 devices are connected" in site.stranger()(Refused, hello("y")).reason


def test_a_device_says_how_many_of_its_reports_were_lost(site, caplog):
    edge = site.device()
    assert len(list(edge.stream(backwards, [b""] * 1200))) == 1200
    wait_until(lambda: "over 1000 reports of tasks wait" in caplog.text)
    edge.close()
    assert "reports of tasks were lost: 1200" in caplog.text


def test_the_server_says_how_many_reports_the_daemon_never_got(site):
    server = site.serve()
    exchange = site.stranger()
    exchange(Welcome, hello("x"))
    tasks = [messages.TaskReport("x", 0.1)] * 100
    for first in range(0, 10_100, 100):
        exchange(messages.Noted, messages.Reports(0, first, tasks))
    assert "over 10000 reports of tasks wait for the daemon" in site.log()
    server.terminate()
    server.wait()
    assert "10100 reports of tasks never reached the daemon" in site.log()


def test_a_second_thread_is_refused_while_a_task_runs(site):
    edge = site.device()
    with ThreadPoolExecutor(1) as pool:

        def from_another_thread(item):
            return repr(pool.submit(edge.map, backwards, ITEMS).exception())

        assert "in use" in edge.map(from_another_thread, [0])[0]


INTERRUPTED = """
import contextlib, faulthandler, random, signal, sys, time
import irsd
from tests.support.edge_functions import backwards
sys.unraisablehook = lambda _: None  # Python drops an interrupt that meets a thread's clean-up
faulthandler.dump_traceback_later(120, exit=True)
signal.signal(signal.SIGALRM, signal.default_int_handler)
draw, items = random.Random(0), [b"ab"] * 5
with irsd.Offloader(sys.argv[1], "a") as edge:
    for count in range(3000):
        with contextlib.suppress(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, draw.uniform(1e-5, 1e-3))
            if count % 3:
                edge.map(backwards, items, share=count % 2)
            else:
                list(edge.stream(backwards, items))
            time.sleep(1)  # for an interrupt that is still to come
    print(edge.map(backwards, items) == [b"ba"] * 5)
"""


def test_ctrl_c_at_any_moment_leaves_an_offloader_that_works_and_closes(site):
    site.serve()
    done = run(sys.executable, "-c", INTERRUPTED, site.address)
    assert done.stdout == "True\n"
    assert "irsd itself failed" not in done.stderr
