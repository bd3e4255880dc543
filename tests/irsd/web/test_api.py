"""The HTTP API, against an emulated bench. One server answers all of it."""

import contextlib
import http.client
import json
import signal
import socket
import time
from types import SimpleNamespace

import numpy as np
import pytest

from irsd import beam_db
from irsd.web.app import COMMAND_S
from sim_hardware import EmulatedBench
from sim_hardware.daemon_process import free_addresses, own_loopback
from sim_hardware.walk import bearing_of
from tests.support.machine import irsd_cli, wait_until
from tests.support.web import ask, events, serving

STRIPES = "0x" + "F0" * 32
pytestmark = pytest.mark.xdist_group("api")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    (saved := tmp_path_factory.mktemp("web") / "beams.txt").write_text(f"{STRIPES}  # stripes\n")
    with EmulatedBench() as bench, serving(bench.config_path, "--patterns", saved) as address:
        yield SimpleNamespace(
            bench=bench, address=address, saved=saved, ask=lambda *a, **k: ask(address, *a, **k)
        )


def test_each_form_of_a_pattern_is_latched_when_it_is_answered(site):
    states = np.random.default_rng(0).integers(2, size=256)
    stripes = [1, 1, 1, 1, 0, 0, 0, 0] * 32
    for body, latched in (
        ({"states": states.tolist()}, states),
        ({"hex": STRIPES}, stripes),
        ({"states": (1.0 - states).reshape(16, 16).tolist()}, 1 - states),
        ({"pick": "stripes"}, stripes),
    ):
        code, status = site.ask("PUT", "/api/pattern", body)
        assert (code, status["confirmed"], status["held"]) == (200, True, True)
        assert site.bench.states.tolist() == list(latched)


def test_the_saved_patterns_are_listed(site):
    assert site.ask("GET", "/api/patterns")[1] == {"names": ["stripes"]}


def test_aiming_latches_the_pattern_that_the_command_line_gives(site):
    bench = site.bench
    printed = irsd_cli(
        "aim", "-c", bench.config_path, "--from", "-20,0", "--to", "30,10", "--json", "--dry-run"
    )
    assert site.ask("POST", "/api/aim", {"from": "-20,0", "to": [30, 10]})[0] == 200
    assert bench.states.tolist() == json.loads(printed.stdout)["states"]


def test_the_beam_is_that_of_the_pattern_that_is_on(site):
    bench = site.bench
    site.ask("POST", "/api/aim", {"from": "-20,0", "to": [30, 10]})
    digits = "".join(map(str, bench.states))

    def beam_if_current():
        beam = site.ask("GET", "/api/beam?from=-20,0")[1]
        return beam if beam["digits"] == digits else None

    beam = wait_until(beam_if_current)
    at = beam["elevation_deg"].index(10), beam["azimuth_deg"].index(30)
    expected_db = float(beam_db(bench.states, bench.config_path, (-20, 0), 30, 10))
    assert np.array(beam["gain_db"])[at] == round(expected_db, 1)


@pytest.mark.parametrize("place", [(1.5, 0.3, 2.5), (-0.8, -0.5, 3.0)])
def test_a_devices_direction_is_where_it_stands(site, place):
    site.bench.move(*place)
    site.bench.client.sound(wait=True, fresh=True)
    lit_from = ",".join(map(str, bearing_of(site.bench.access_point)))
    truth_deg = pytest.approx(bearing_of(np.array(place))[:2], abs=3)
    path = f"/api/directions?from={lit_from}"
    wait_until(lambda: site.ask("GET", path)[1]["devices"]["ue1"] == truth_deg, patience_s=10)


def test_under_a_hold_a_round_runs_only_if_it_is_waited_for(site):
    site.bench.client.hold()
    assert site.ask("POST", "/api/sound")[0] == 409
    decision = site.ask("POST", "/api/sound", {"wait": True})[1]
    assert decision["states"] == site.bench.states.tolist()


def test_the_present_pattern_or_another_is_measured(site):
    site.bench.client.hold()
    site.bench.client.sound(wait=True)
    present = site.ask("POST", "/api/measure")[1]
    other = site.ask("POST", "/api/measure", {"hex": STRIPES})[1]
    assert present["power_dbm"] == pytest.approx(site.bench.true_power_dbm(), abs=1.5)
    assert other["power_dbm"][0] < present["power_dbm"][0] - 5


def test_resume_and_hold_answer_with_the_status(site):
    assert site.ask("POST", "/api/resume")[1]["held"] is False
    assert site.ask("POST", "/api/hold")[1]["held"] is True


def test_openapi_lists_the_routes(site):
    paths = site.ask("GET", "/openapi.json")[1]["paths"]
    assert {
        f"/api/{name}"
        for name in ["status", "events", "pattern", "hold", "resume", "sound", "aim", "measure"]
    } < set(paths)


@pytest.mark.parametrize(
    ("path", "body", "headers", "code", "cause"),
    [
        ("pattern", {"states": [0] * 255}, {}, 409, "256"),
        ("pattern", {"states": [2] * 256}, {}, 409, "states"),
        ("pattern", {"states": [0.5] * 256}, {}, 409, "states"),
        ("pattern", b'{"states": [NaN]}', {}, 409, "states"),
        ("pattern", {"states": ["0"] * 256}, {}, 422, "states"),
        ("pattern", {"states": [[0], [0, 1]]}, {}, 400, "differ in length"),
        ("pattern", {"hex": "0xFF"}, {}, 400, "64 digits"),
        ("pattern", {"hex": "SAVED"}, {}, 400, "no hex word"),
        ("pattern", {"hex": STRIPES, "pick": 1}, {}, 400, "only one"),
        ("pattern", {"pick": 9}, {}, 400, "9"),
        ("pattern", {}, {}, 400, "give one"),
        ("pattern", {"state": []}, {}, 422, "state"),
        ("pattern", b"{", {}, 422, "JSON"),
        ("pattern", b"[" * 10**5, {}, 400, "body"),
        ("pattern", b"\xff\xfe\x00", {}, 400, "body"),
        ("pattern", b" " * (2**20 + 1), {}, 413, "limit"),
        ("pattern", {"hex": STRIPES}, {"Content_Type": "text/plain"}, 415, "JSON"),
        ("aim", {"from": [0, 0], "to": [120, 0]}, {}, 400, "angles run"),
        ("aim", {"to": [0, 0]}, {}, 422, "from"),
        ("measure", {"repeats": 0}, {}, 422, "repeats"),
        ("resume", None, {"Origin": "http://other.example"}, 403, "another site"),
        ("resume", None, {"Origin": "null"}, 403, "another site"),
        ("resume", None, {"Sec_Fetch_Site": "same-site"}, 403, "another site"),
        ("resume", None, {"Host": "other.example"}, 403, "loopback"),
        ("nothing", None, {}, 404, "Not Found"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_a_refusal_has_its_cause_and_changes_nothing(site, path, body, headers, code, cause):
    before = site.bench.client.set(np.ones(256))
    body = {"hex": str(site.saved)} if body == {"hex": "SAVED"} else body
    found, reply = site.ask("PUT" if path == "pattern" else "POST", f"/api/{path}", body, **headers)
    assert (found, cause in reply["reason"]) == (code, True), reply
    after = site.bench.client.status()
    assert (after["states"], after["mode"]) == (before["states"], "held")


def test_events_flow_past_a_listener_that_has_stalled(site):
    host, port = site.address.split(":")
    with socket.socket() as stalled, events(site.address) as stream:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        stalled.connect((host, int(port)))
        stalled.sendall(f"GET /api/events HTTP/1.1\r\nHost: {site.address}\r\n\r\n".encode())
        next(event for event in stream if event["type"] == "status")
        decision = site.bench.client.sound(wait=True)
        assert next(e for e in stream if e["type"] == "decision")["states"] == decision["states"]
        [dbm] = site.bench.client.measure(STRIPES)
        assert next(e for e in stream if e["type"] == "reading")["power_dbm"] == [dbm]
        now = time.time()  # the decision's pattern is back by then
        statuses = (e for e in stream if e["type"] == "status" and e["time"] > now)
        next(status for status in statuses if status["decision_is_current"])
        site.bench.client.set(STRIPES)
        assert next(event for event in stream if event["type"] == "withdrawn")


def test_a_pattern_that_no_board_confirms_is_no_success(site):
    site.bench.fault("unplug", seconds=2)
    wait_until(lambda: not site.bench.client.status()["panels"][0]["up"])
    code, reply = site.ask("PUT", "/api/pattern", {"states": [0, 1] * 128})
    assert (code, reply["confirmed"]) == (504, False)
    wait_until(lambda: site.bench.client.status()["confirmed"])


def test_a_token_is_needed_beyond_loopback():
    assert "--token-file" in irsd_cli("web", "--listen", "0.0.0.0:9480", status=2).stderr


def test_a_token_is_needed_for_every_route(tmp_path):
    (token := tmp_path / "token").write_text("a token that is long enough\n")
    [nowhere] = free_addresses(1, own_loopback())
    (config := tmp_path / "c.toml").write_text(
        f'[sockets]\ncontrol = "tcp://{nowhere}"\ndecisions = "tcp://{nowhere[:-1]}"\n'
    )
    with serving(config, "--token-file", token) as address:
        for path in ("/api/status", "/api/events", "/openapi.json"):
            for headers in ({}, {"Authorization": "Bearer wrong"}):
                assert ask(address, "GET", path, **headers)[0] == 401
        code, reply = ask(
            address, "GET", "/api/status", Authorization="Bearer a token that is long enough"
        )
        assert (code, "no daemon answers" in reply["reason"]) == (503, True)


def test_a_demand_is_answered_with_its_decision(site):
    site.bench.client.sound(wait=True)
    work = [{"id": "ue1", "task_bits": 1234}]
    for body, bits in (({"devices": work}, 1234), ([], 0), (work, 1234), ({"devices": None}, 3e5)):
        code, decision = site.ask("PUT", "/api/demand", body)
        assert (code, decision["devices"][0]["task_bits"]) == (200, bits)


def test_a_demand_with_an_unknown_device_or_key_is_refused(site):
    work = [{"id": "ue1", "task_bits": 1234}]
    code, refusal = site.ask("PUT", "/api/demand", {"devices": [{"id": "x"}]})
    assert (code, "no device has the id 'x'" in refusal["reason"]) == (409, True)
    assert site.ask("PUT", "/api/demand", {"device": work})[0] == 422


def test_a_task_is_reported_and_reaches_listeners(site):
    with events(site.address) as stream:
        next(stream)
        report = {"device": "matlab", "latency_s": 2, "predicted_s": 1.5}
        assert site.ask("POST", "/api/tasks", report)[0] == 200
        assert report.items() <= next(event for event in stream if event["type"] == "task").items()
    assert site.ask("GET", "/api/status")[1]["tasks"]["matlab"]["count"] == 1


def test_a_task_with_a_negative_latency_is_refused(site):
    report = {"device": "matlab", "latency_s": -1, "predicted_s": 1.5}
    assert site.ask("POST", "/api/tasks", report)[0] == 400


def test_a_measurement_ends_with_its_client(site):
    host, port = site.address.split(":")
    body = json.dumps({"repeats": 1000, "hex": STRIPES})
    head = f"POST /api/measure HTTP/1.1\r\nHost: {host}\r\nContent-Type: application/json\r\n"
    with socket.create_connection((host, int(port))) as connection:
        site.bench.fault("unplug", seconds=0.5)  # so that it cannot be over at once
        connection.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
        wait_until(lambda: site.bench.client.status()["mode"] == "sweeping")
        before = site.bench._daemon.metric("irsd_readings_total", outcome="used") or 0
    wait_until(lambda: site.bench.client.status()["mode"] != "sweeping")
    assert (site.bench._daemon.metric("irsd_readings_total", outcome="used") or 0) < before + 900


def test_of_many_listeners_at_once_only_the_limit_get_in(site):
    host, port = site.address.split(":")
    with contextlib.ExitStack() as stack:
        each = [
            stack.enter_context(socket.create_connection((host, int(port)))) for _ in range(120)
        ]
        for connection in each:
            connection.sendall(f"GET /api/events HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
        assert 60 <= [connection.recv(12)[-3:] for connection in each].count(b"200") <= 64


def test_a_refusal_names_the_requests_keys(site):
    site.bench.client.hold()
    assert '"under_hold": true' in site.ask("POST", "/api/sound")[1]["reason"]
    assert "--" not in site.ask("PUT", "/api/pattern", {"pick": 7})[1]["reason"]


def test_no_beam_is_aimed_by_another_carrier_than_the_daemons(site):
    path, aim = site.bench.config_path, {"from": [0, 0], "to": [20, 0]}
    text = path.read_text()
    path.write_text(text.replace("5500000000", "5000000000"))
    try:
        assert "another carrier" in site.ask("POST", "/api/aim", aim)[1]["reason"]
    finally:
        path.write_text(text)
    assert site.ask("POST", "/api/aim", aim)[0] == 200


@pytest.mark.parametrize("target", ["gone", "x" * 300], ids=["gone", "stat fails"])
def test_a_config_that_cannot_be_looked_at_costs_only_the_beam(site, target):
    path, aim = site.bench.config_path, {"from": [0, 0], "to": [20, 0]}
    kept = path.rename(path.with_suffix(".kept"))
    path.symlink_to(target)
    try:
        code, refusal = site.ask("POST", "/api/aim", aim)
        assert (code, f"cannot read {path}" in refusal["reason"]) == (400, True)
    finally:
        kept.replace(path)
    assert site.ask("POST", "/api/aim", aim)[0] == 200


def test_a_named_proxy_is_let_in(site, tmp_path):
    (token := tmp_path / "token").write_text("0123456789abcdef")
    key = {"Authorization": f"Bearer {token.read_text()}"}
    with serving(site.bench.config_path, "--token-file", token, "--host", "lab.example") as address:
        for host, origin, code in (
            ("lab.example", "https://lab.example", 200),
            (address, "https://lab.example", 200),
            ("other.example", "https://other.example", 403),
            ("lab.example", "https://other.example", 403),
        ):
            assert ask(address, "GET", "/api/status", Host=host, Origin=origin, **key)[0] == code


def test_sigterm_does_not_wait_for_a_round(site):
    with serving(site.bench.config_path) as address:
        site.bench._daemon.process.send_signal(signal.SIGSTOP)  # so that the request never ends
        waiting = http.client.HTTPConnection(address)
        waiting.request(
            "POST", "/api/sound", b'{"wait": true}', {"Content-Type": "application/json"}
        )
        assert ask(address, "GET", "/api/nothing")[0] == 404
        began = time.monotonic()
    site.bench._daemon.process.send_signal(signal.SIGCONT)
    waiting.close()
    assert time.monotonic() - began < COMMAND_S
