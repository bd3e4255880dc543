"""Each refusal has a code, and a refused request changes nothing."""

import contextlib

import numpy as np
import pytest
import zmq

import irsd
from irsd.config import load_config
from irsd.daemon.daemon import Daemon
from irsd.daemon.telemetry.status import status_of
from irsd.wire.encoding import encode_estimate
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import own_loopback, write_config
from tests.support.machine import wait_until
from tests.support.rig import panel

SOUNDING = '[sounding]\nmode = "power"\ntimeout_s = 60\n'


def code_of(call, *arguments):
    with pytest.raises(irsd.Refused) as refused:
        call(*arguments)
    return refused.value.code


def test_a_wrong_command_is_bad_input(rig):
    assert code_of(rig().client.sound) == "bad_input"


@pytest.mark.parametrize("devices", [None, [{"id": "ue1", "task_bits": 1000}]])
def test_a_demand_with_no_channel_is_refused_and_not_kept(rig, devices):
    client = rig().client
    assert code_of(client.demand, devices) == "no_channel"
    assert client.status()["demand"] is None


def test_an_estimate_in_a_round_is_refused_as_busy(rig):
    bench = rig(panel() + SOUNDING)
    bench.listen("probe")
    wait_until(lambda: bench.client.status()["mode"] == "sounding")
    assert code_of(bench.client.send, *bench.draw()) == "busy"


def test_a_hold_ends_a_round_with_the_code_held(rig):
    bench = rig(panel() + SOUNDING)
    published = bench.listen("reject", "probe")
    assert published()["type"] == "probe"
    bench.client.hold()
    while (message := published())["type"] == "probe":
        pass
    assert message["code"] == "held"


def test_reading_the_status_publishes_nothing(tmp_path):
    path = write_config(tmp_path, panel() + '[solver]\nname = "bcd"\n', host=own_loopback())
    config = load_config(path)
    with (
        EmulatedSurface(config),
        contextlib.closing(Daemon(path)) as daemon,
        zmq.Context() as context,
        context.socket(zmq.PUSH) as radio,
    ):
        daemon.surface.await_first_contact()
        radio.connect(config.sockets.estimates)
        ones = np.ones((1, config.elements))
        radio.send_multipart(encode_estimate(1, irsd.Channel(ones[:, :1], ones[None])))
        daemon.steering.serve(wait_until(daemon.inbox.drain))

        published = []
        daemon.sockets.publish = published.append
        daemon.surface.converge(1 - daemon.surface.snapshot().states)
        assert not status_of(daemon)["decision_is_current"]
        assert published == []
        daemon.validity.review()
        assert [message["type"] for message in published] == ["withdrawn"]
