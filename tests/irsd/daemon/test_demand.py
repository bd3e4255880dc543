"""Demand on a channel that came as an estimate, through a real daemon and board."""

import json
import signal
from dataclasses import replace

import numpy as np
import pytest

import irsd
from tests.support import reference
from tests.support.machine import irsd_cli, wait_until
from tests.support.rig import panel

LINK = (
    '[cell]\naccess = "scheduled"\nefficiency = 0.6\nmax_bits_per_hz = 5.55\nround_trip_s = 0.02\n'
)
DEVICES = '[[devices]]\nid = "a"\n[[devices]]\nid = "b"\nlocal_hz = 2e8\n[[devices]]\nid = "c"\n'
BEST_BEAM = "[solver]\nkeep_snr_db = false\n"
ONLY_B = [{"id": "b", "task_bits": 2e6}]


@pytest.fixture
def bench(rig):
    bench = rig(LINK + BEST_BEAM + DEVICES + panel() + '[recording]\npath = "run.irsd"\n')
    bench.channel = bench.draw(3, 1)[0]
    return bench


def column(decision, key):
    return [device[key] for device in decision["devices"]]


def check(bench, decision, channel):
    """It describes what the board has latched, and returns how far b is under its best."""
    assert decision["states"] == bench.latched()
    cell, codebook = bench.config.defaults.cell, bench.config.codebook
    devices = [
        replace(device, task_bits=bits)
        for device, bits in zip(
            bench.config.defaults.devices, column(decision, "task_bits"), strict=True
        )
    ]
    h = reference.combined(channel, codebook.reflection(np.array(decision["states"])))
    rates = reference.link_rates_bps(h, devices, cell)
    assert column(decision, "rate_bps") == pytest.approx(rates)
    splits = (devices, rates, column(decision, "offload_bits"), column(decision, "edge_hz"))
    latencies = [reference.split_latency_s(*split, cell) for split in zip(*splits, strict=True)]
    assert decision["latency_s"] == pytest.approx(np.mean([s for s in latencies if s] or [0]))
    alone = irsd.Channel(channel.h_d[:, 1:2], channel.cascade[:, 1:2])
    best = irsd.solve(alone, [irsd.Device()], cell, codebook)
    return best.power_dbm[0] - column(decision, "power_dbm")[1]


def test_a_demand_moves_the_surface_holds_over_estimates_and_is_withdrawn(bench):
    client, channel = bench.client, bench.channel
    common = client.send(channel)
    assert check(bench, common, channel) > 1
    published = bench.listen("decision")
    decision = client.demand(ONLY_B)
    assert check(bench, decision, channel) < 1e-6
    assert column(decision, "task_bits") == [0, 2e6, 0]
    assert (published(), decision["cause"], "sender" in decision) == (decision, "demand", False)
    assert client.status()["demand"] == ONLY_B
    assert "demand     b" in irsd_cli("status", "-c", bench.path).stdout

    later = bench.draw(3, 1)[0]
    assert check(bench, aimed := client.send(later), later) < 1e-6
    for decision, on in ((client.demand([]), later), (client.send(channel), channel)):
        check(bench, decision, on)
        assert (decision["states"], decision["latency_s"]) == (aimed["states"], 0)
    assert client.demand(None)["latency_s"] == pytest.approx(common["latency_s"], rel=2e-3)
    assert client.status()["demand"] is None

    replayed = irsd_cli("solve", bench.path.parent / "run.irsd", "--bits", 1, "--json").stdout
    first, second = map(json.loads, replayed.splitlines()[:2])
    assert first["latency_s"] == pytest.approx(common["latency_s"], rel=2e-3)
    assert column(second, "task_bits") == [0, 2e6, 0]


def test_under_a_hold_only_the_split_changes_until_it_ends(bench):
    bench.client.send(bench.channel)
    bench.client.set([0] * 256)
    decision = bench.client.demand(ONLY_B)
    assert check(bench, decision, bench.channel) > 3
    assert (decision["states"], decision["held"]) == ([0] * 256, True)
    status = bench.client.resume()
    assert status["decision_is_current"]
    assert check(bench, status["decision"] | {"states": status["states"]}, bench.channel) < 1e-6


def test_a_demand_leaves_the_safe_pattern_on(rig):
    safe = f'[estimates]\nidle_after_s = 0.2\nsafe_pattern = "0x{"0" * 64}"\n'
    bench = rig(LINK + DEVICES + safe + panel())
    bench.client.send(bench.draw(3, 1)[0])
    bench.await_latched([0] * 256)
    assert bench.client.demand(ONLY_B)["states"] == bench.latched() == [0] * 256


def test_a_bad_demand_is_refused_and_changes_nothing(bench):
    client = bench.client
    with pytest.raises(irsd.Refused, match="no channel"):
        client.demand(ONLY_B)
    assert all(column(client.send(bench.channel), "task_bits"))
    states = client.demand(ONLY_B)["states"]
    for listed, cause in (
        ([{"id": "a"}, {"id": "d\x1b"}], r"no device has the id 'd\\x1b'. The ids are 'a', 'b'"),
        ([{"task_bits": 1}], "each have an id"),
        ([{"id": ["a"]}], "no device has the id"),
        ([{"id": "a"}, {"id": "a"}], "twice"),
        ([{"id": "a", "task_bit": 1}], "nearest known one is 'task_bits'"),
        ([{"id": "a", "task_bits": -1}], "'a': task_bits = -1 is negative"),
        ([{"id": name, "weight": 0} for name in "abc"], "every weight is 0"),
        ([{"id": "a"}] * 65, "past the limit"),
        ({"id": "a"}, "must be a list"),
    ):
        with pytest.raises(ValueError, match=cause):
            client.demand(listed)
    assert (client.status()["demand"], bench.latched()) == (ONLY_B, states)


def test_a_reload_of_tasks_or_the_link_decides_again_with_no_estimate(bench):
    before, published = bench.client.send(bench.channel), bench.listen("decision")

    def reloaded(old, new):
        bench.path.write_text(bench.path.read_text().replace(old, new))
        bench.daemon.process.send_signal(signal.SIGHUP)
        return published()

    decision = reloaded("local_hz = 2e8", "local_hz = 2e8\nweight = 1e6")
    assert decision["cause"] == "reload"
    assert column(decision, "power_dbm")[1] > column(before, "power_dbm")[1] + 1
    slower = reloaded("efficiency = 0.6", "efficiency = 0.3")
    assert column(slower, "rate_bps")[1] == pytest.approx(column(decision, "rate_bps")[1] / 2)
    bench.path.write_text(bench.path.read_text().replace('[[devices]]\nid = "c"\n', ""))
    bench.daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "is dropped: the config lists 2" in bench.daemon.log())
    with pytest.raises(irsd.Refused, match="no channel"):
        bench.client.demand(ONLY_B)


def test_an_estimate_that_the_demand_leaves_no_weight_is_refused(rig):
    bench = rig()
    bench.client.hold()
    bench.client.send(bench.draw(2)[0])
    assert "cause" not in bench.client.resume()["decision"]
    bench.client.hold()
    bench.client.demand([{"id": "ue1", "weight": 0}])
    with pytest.raises(irsd.Refused, match="every weight is 0"):
        bench.client.send(bench.draw(1)[0])
    assert bench.client.status()["held"]
