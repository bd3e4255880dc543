import contextlib
import json
import socket

import numpy as np
import pytest
import zmq
import zmq.auth

from irsd import Client
from irsd.wire.encoding import encode_estimate
from tests.support.machine import irsd_cli, wait_until
from tests.support.rig import panel

CURVE = 'secret_key = "daemon.key_secret"\nallowed_clients = ["radio.key"]'
HANDSHAKE_ENDS = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_DISCONNECTED
)


@pytest.mark.parametrize("key", ["stranger", None], ids=["unlisted key", "plain client"])
def test_curve_lets_a_listed_key_in_and_no_other_client(rig, tmp_path, key):
    for name in ("daemon", "radio", "stranger"):
        irsd_cli("keygen", tmp_path / name)
    assert (tmp_path / "radio.key_secret").stat().st_mode & 0o077 == 0
    bench = rig(sockets=CURVE)
    outsiders = {}
    for name, kind in (("estimates", zmq.PUSH), ("decisions", zmq.SUB), ("control", zmq.REQ)):
        made = outsiders[name] = bench.enter_context(bench.context.socket(kind))
        made.linger = 0
        if key:
            made.curve_serverkey = zmq.auth.load_certificate(tmp_path / "daemon.key")[0]
            pair = zmq.auth.load_certificate(tmp_path / f"{key}.key_secret")
            made.curve_publickey, made.curve_secretkey = pair
        with made.get_monitor_socket(HANDSHAKE_ENDS) as monitor:
            made.connect(getattr(bench.config.sockets, name))
            if kind == zmq.SUB:
                made.subscribe(b"")
            else:
                hold = [b'{"v": 1, "type": "hold"}']
                frames = hold if kind == zmq.REQ else encode_estimate(1, bench.draw()[0])
                with contextlib.suppress(zmq.Again):  # it has been turned away already
                    made.send_multipart(frames, zmq.NOBLOCK)
            assert monitor.poll(60_000)
            made.disable_monitor()

    with Client.of_sockets(bench.config.sockets, tmp_path / "radio.key_secret", 60) as radio:
        assert radio.send(*bench.draw())["confirmed"]
        status = radio.status()
    assert (sum(status["estimates"].values()), status["held"]) == (1, False)
    assert not outsiders["decisions"].poll(0)
    assert not outsiders["control"].poll(0)


@pytest.mark.parametrize("topic", ["", "cell-a"])
def test_the_estimates_socket_can_subscribe_and_connect(rig, topic):
    bench = rig(
        sockets=f'estimates_type = "sub"\nestimates_connect = true\nestimates_topic = "{topic}"'
    )
    radio = bench.enter_context(bench.context.socket(zmq.XPUB))
    radio.linger, radio.rcvtimeo = 0, 60_000
    radio.bind(bench.config.sockets.estimates)
    assert radio.recv() == b"\1" + topic.encode()
    radio.send_multipart([topic.encode()] * bool(topic) + encode_estimate(9, bench.draw()[0]))
    assert wait_until(lambda: bench.client.status()["decision"])["seq"] == 9


def test_bad_commands_are_refused_and_the_socket_goes_on(rig):
    bench = rig()
    control = bench.socket(zmq.REQ, "control")
    for frames in (
        [b""],
        [b"[]", b"more"],
        [b'{"v": 1, "type": "halt"}'],
        [b'{"v": 1, "type": "set", "states": [1]}'],
        [b'{"v": 1, "type": "set", "states": {"a": 1}}'],
        [b'{"v": 1, "type": "sound"}'],
    ):
        control.send_multipart(frames)
        assert json.loads(control.recv())["type"] == "reject"
    assert not bench.client.status()["held"]


RAW = '[raw]\narrays = [{ name = "h_d", shape = [1, 1] }, { name = "cascade", shape = [1, 1, 40] }]'
RECORD = np.array([1e-6] + [1e-8] * 40, "<c8").tobytes()


def test_a_raw_stream_keeps_its_step_when_another_peer_leaves(rig):
    bench = rig(panel("irsp") + RAW)
    receive, radio = bench.listen("decision"), bench.socket(zmq.PUSH, "estimates")
    radio.send(RECORD + RECORD[:80])
    first = receive()
    host, port = bench.config.sockets.estimates.removeprefix("tcp://").split(":")
    with socket.create_connection((host, int(port))) as visitor:
        visitor.shutdown(socket.SHUT_WR)
        while visitor.recv(99):
            pass
    for _ in range(2):  # passes of the loop, in which it learns of that
        bench.client.status()
    radio.send(RECORD[80:])
    assert receive()["no_irs_latency_s"] == first["no_irs_latency_s"]


def test_of_a_long_raw_message_the_last_estimate_is_served_and_all_are_counted(rig):
    bench = rig(panel("irsp") + RAW)
    receive = bench.listen("decision")
    bench.socket(zmq.PUSH, "estimates").send(RECORD * 10_000)
    assert receive()["seq"] == 10_000
    assert bench.count("superseded") == 9_999
