"""Wideband channels, objectives and the config's devices, through the daemon."""

import json

import numpy as np
import pytest
import zmq
from scipy.io import loadmat

from irsd import Cell, Device, Refused, solve
from irsd.files.channels import read_channels
from sim_hardware.studies.bench.wideband import tapped
from sim_hardware.world.choice import Choice
from sim_hardware.world.radio import Radio
from sim_hardware.world.scenario import Scenario
from tests.support.machine import irsd_cli
from tests.support.rig import panel

CHANNEL = tapped(12, 0, Scenario.sized(2, 3, 40))
LISTED = '[[devices]]\nid = "near"\ntx_power_dbm = 10\n[[devices]]\nsuppress = true\n'
DEVICES = [Device(id="near", tx_power_dbm=10), Device(suppress=True)]


def test_an_estimate_is_answered_recorded_and_solved_anew(rig, tmp_path):
    bench = rig(panel("irsp") + LISTED + '[solver]\nobjective = "power"\n[recording]\npath = "r"\n')
    decision = bench.client.send(CHANNEL)
    fixed = dict(enumerate(bench.latched()))
    true = solve(CHANNEL, DEVICES, Cell(), bench.config.codebook, fixed=fixed)
    assert decision["latency_s"] == pytest.approx(true.latency_s, rel=1e-6)
    assert [d["power_dbm"] for d in decision["devices"]] == pytest.approx(true.power_dbm)
    assert (
        true.power_dbm[0] - true.no_irs_power_dbm[0]
        > 0
        > true.power_dbm[1] - true.no_irs_power_dbm[1]
    )
    assert np.shape(decision["detector"]["re"]) == (12, 3, 2)
    assert bench.daemon.metric("irsd_device_power_dbm", device="near") == pytest.approx(
        true.power_dbm[0]
    )

    for _ in range(2):
        assert "detector" not in bench.client.send(CHANNEL, [{"supress": True}, {}], detector=False)
    assert bench.daemon.log().count("'supress'; the nearest known one is 'suppress'") == 1
    with pytest.raises(Refused, match=r"lists 2 \[\[devices"):
        bench.client.send(bench.draw(3)[0])

    again = irsd_cli(
        "solve", tmp_path / "r", "--bits", 2, "--objective", "rate", "--out", tmp_path / "o.mat"
    )
    assert "anew" in again.stderr
    assert loadmat(tmp_path / "o.mat")["detector"].shape == (12, 3, 2, 3)


def test_a_raw_stream_may_be_wideband(rig):
    arrays = '{ name = "h_d", shape = [12, 3, 2] }, { name = "cascade", shape = [12, 3, 2, 40] }'
    bench = rig(panel("irsp") + f"[raw]\narrays = [{arrays}]\n")
    receive = bench.listen("decision", "reject")
    samples = np.concatenate([CHANNEL.h_d.ravel(), CHANNEL.cascade.ravel()]).astype("<c8")
    bench.socket(zmq.PUSH, "estimates").send(samples.tobytes())
    best = solve(CHANNEL, [Device()] * 2, Cell(), bench.config.codebook)
    assert receive()["latency_s"] == pytest.approx(best.latency_s, rel=5e-3)


@pytest.mark.parametrize("readings", [48, 200])
def test_a_round_from_unsynchronized_csi(rig, tmp_path, readings):
    keys = "rows = 4\ncols = 8\nbits = 1\n" if readings == 48 else "rows = 4\ncols = 4\nbits = 1\n"
    bench = rig(
        panel("irsp", keys=keys)
        + f'[sounding]\nmode = "unsynchronized"\nreadings = {readings}\nsave = "c.mat"\n'
    )
    room = Choice(bench.config, 1, 2, 16, 0).room()
    decision = bench.client.answer_probes(Radio(room, bench.surface, [Device()], pilots=4096).read)
    best = solve(room.at(0), [Device()], Cell(), bench.config.codebook)
    assert decision["measured_dbm"]["after"][0] > best.power_dbm[0] - 1
    assert next(iter(read_channels(tmp_path / "c.mat"))).cascade.shape[:3] == (16, 2, 1)
    said = json.loads(irsd_cli("solve", tmp_path / "c.mat", "--bits", 1, "--json").stdout)
    assert said["source"]["arrays"]["cascade"]["axes"] == "FMN"
