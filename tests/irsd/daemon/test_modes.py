"""What lies between the modes, through a real daemon."""

import json
import os

import numpy as np
import pytest
import zmq

import irsd
from irsd.solvers import cache
from irsd.wire.encoding import encode_estimate
from tests.support.machine import irsd_cli, wait_until
from tests.support.rig import panel

SAFE = [1] * 8 + [0] * 32
SMALL = panel("irsp", keys="rows = 5\ncols = 8\nbits = 1\n")
IDLING = '[estimates]\nidle_after_s = 0.5\nsafe_pattern = "0xFF00000000"\n'
SOUNDING = '[sounding]\nmode = "power"\ntimeout_s = 60\n'


def sounded(bench):
    channel = bench.draw(1, 1)[0]

    def measure(_):
        return 20 * np.log10(np.abs(channel.combined(bench.surface.reflection())[0]))

    return bench.client.answer_probes(measure)["states"], measure


def test_the_sounded_pattern_returns_after_a_hold_and_after_silence(rig):
    bench = rig(SMALL + IDLING + SOUNDING)
    states, measure = sounded(bench)
    bench.client.set(np.ones(40, bool))
    assert bench.latched() == [1] * 40
    assert bench.client.resume()["states"] == states == bench.latched()

    bench.client.send_reading(measure(None))
    bench.await_latched(SAFE)
    wait_until(lambda: bench.client.send_reading([-60.0]) or bench.latched() == states)


def test_a_hold_outranks_a_safe_pattern_that_fell_due_in_an_outage(rig):
    bench = rig(SMALL + IDLING)
    bench.step()
    bench.board.unplug()
    wait_until(lambda: bench.client.status()["idle"])
    assert not bench.client.set("0x00000000FF")["confirmed"]
    assert "is down" in irsd_cli("set", "0x00000000FF", "-c", bench.path, status=1).stderr
    bench.board.plug()
    wait_until(lambda: bench.client.status()["confirmed"])
    assert bench.latched() == SAFE[::-1]
    assert bench.client.resume()["states"] == SAFE


def test_an_estimate_refused_in_mid_round_is_not_heard(rig):
    bench = rig(SMALL + SOUNDING)
    bench.client.sound()
    with pytest.raises(irsd.Refused, match="sounding round"):
        bench.client.send(*bench.draw())
    status = bench.client.hold()
    assert status["last_estimate_age_s"] is None
    assert bench.daemon.metric("irsd_idle") == 0


def test_set_fails_for_a_pattern_that_is_never_confirmed(rig):
    bench = rig(panel("text", "read_back_every_push = true"))
    for _ in range(10_000):
        bench.board.latch_wrongly()
    assert "held, but" in irsd_cli("set", "0x12345678", "-c", bench.path, status=1).stderr


def test_every_estimate_is_answered_even_if_superseded(rig):
    bench = rig()
    receive, push = bench.listen("decision", "superseded"), bench.socket(zmq.PUSH, "estimates")
    channel, devices = bench.draw()
    for seq in range(40):
        push.send_multipart(encode_estimate(seq, channel, devices, sender="me"))
    answers = [receive() for _ in range(40)]
    assert sorted(answer["seq"] for answer in answers) == list(range(40))
    assert {(a["type"], a["sender"]) for a in answers} == {("decision", "me"), ("superseded", "me")}


@pytest.mark.parametrize(("cell", "stand_in"), [("", "bcd"), ('access = "scheduled"', "greedy")])
def test_a_cold_daemon_steers_with_a_stand_in_and_then_changes_over(
    rig, tmp_path, monkeypatch, cell, stand_in
):
    warm = cache.find_folder()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    cold = cache.find_folder()
    # Holding the lock stands for a compile that takes long; the copy, for its result.
    with cache.building(cold):
        bench = rig(f"[cell]\n{cell}\n" + panel(), environment=os.environ)
        decision = bench.client.send(*bench.draw())
        assert (decision["confirmed"], decision["solver"]["name"]) == (True, stand_in)
        assert f"{stand_in} while fast compiles" in irsd_cli("status", "-c", bench.path).stdout
        (cold / "code").symlink_to(warm / "code")
    wait_until(lambda: bench.client.send(*bench.draw())["solver"]["name"] == "fast")


def test_dropped_peers_are_counted_with_their_cause(rig):
    bench = rig()
    wrong = bench.socket(zmq.REQ, "estimates")
    wait_until(lambda: bench.daemon.metric("irsd_dropped_peers_total", cause="handshake"))
    wrong.close(linger=0)

    peer = bench.socket(zmq.REQ, "control")
    peer.send(bytes(2**21))
    assert "past the limit" in peer.recv_json()["reason"]
    assert bench.daemon.metric("irsd_dropped_peers_total", cause="oversize") == 1
    assert bench.client.status()["dropped_peers"]["oversize"]
    for cause in ("wrong socket type (this takes PUSH)", "past the limit"):
        wait_until(lambda cause=cause: cause in bench.daemon.log(), cause)


def test_a_client_from_a_config_takes_dicts_words_and_floats(rig):
    bench = rig(SMALL + "[tasks]\ntask_bits = 1234\n")
    with irsd.Client.from_config(bench.path, timeout_s=60) as client:
        listed = client.send(bench.draw()[0], [{"id": "a"}, {"task_bits": np.int64(5)}])["devices"]
        assert [(d["id"], d["task_bits"]) for d in listed] == [("a", 1234), ("ue2", 5)]
        for pattern in ("0xFF00000000", ["0xff00000000"], np.array(SAFE, float)):
            assert client.set(pattern)["states"] == SAFE
        with pytest.raises(irsd.Refused, match="whole states"):
            client.set([0.5] * 40)
    assert json.loads(irsd_cli("status", "--json", "-c", bench.path).stdout)["held"]
