"""Rounds through the daemon and an emulated board."""

import itertools
import json
import signal
import time

import numpy as np
import pytest
import zmq

from irsd import Cell, Channel, Refused, solve
from irsd.wire.encoding import encode_reading
from sim_hardware.world.fading import Replay
from sim_hardware.world.radio import Radio
from tests.support.machine import irsd_cli, wait_until
from tests.support.rig import panel

SMALL = "rows = 4\ncols = 4\nbits = 1\n"


def sounding(mode, more="", panels=None):
    return (panels or panel("irsp", keys=SMALL)) + f'[sounding]\nmode = "{mode}"\n{more}\n'


class Scene:
    """A channel in which the surface matters, and a radio on it."""

    def __init__(self, bench, devices=1, antennas=1):
        drawn, self.devices = bench.draw(devices, antennas)
        self.bench, self.channel = bench, Channel(drawn.h_d, 10 * drawn.cascade)
        self.radio = Radio(Replay([self.channel]), bench.surface, self.devices, pilots=256)

    def round(self, measure=None):
        return self.bench.client.answer_probes(measure or self.radio.read, self.devices)

    def with_event(self, probe, event):
        counter = itertools.count(1)

        def measure(states):
            if next(counter) == probe:
                event()
            return self.radio.read(states)

        return measure

    def gain_kept(self, **limits):
        config = self.bench.config
        best = solve(
            self.channel, self.devices, Cell(), config.codebook, fixed=config.dead, **limits
        )
        measured = self.radio.measure({})
        bare_s = measured.no_irs_latency_s
        return (bare_s - measured.latency_s) / (bare_s - best.latency_s)

    def last(self):
        return wait_until(lambda: self.bench.client.status()["sounding"]["last"])


@pytest.mark.parametrize(
    ("mode", "sizes"), [("coherent", (2, 3)), ("unsynchronized", (2, 3)), ("power", (1, 1))]
)
def test_a_round_finds_a_good_pattern_on_mixed_panels(rig, tmp_path, mode, sizes):
    panels = panel("irsp", "dead = [2]\ndead_state = 1\nphases_deg = [0, 150]", keys=SMALL)
    panels += panel("irsp", port="2.tty", keys="rows = 2\ncols = 4\nbits = 2\n")
    bench = rig(sounding(mode, 'save = "fitted.npz"', panels))
    scene, probes = Scene(bench, *sizes), []

    def measure(states):
        assert states.tolist() == bench.latched()
        probes.append(states)
        return scene.radio.read(states)

    decision = scene.round(measure)
    assert (decision["states"], decision["confirmed"]) == (bench.latched(), True)
    assert scene.gain_kept() > 0.93
    assert len(probes) <= bench.config.sounding_plan.readings
    assert np.max(probes, axis=0).tolist()[:16] == [1] * 16
    assert {states[1] for states in probes} == {1}
    assert scene.last()["fit"]["explained"] == bench.daemon.metric("irsd_sounding_explained_ratio")
    assert bench.daemon.metric("irsd_sounding_unresolved_elements") == 0
    assert "round 1: applied" in irsd_cli("status", "-c", bench.path).stdout
    again = irsd_cli("solve", tmp_path / "fitted.npz", "-c", bench.path, "--json")
    assert len(json.loads(again.stdout)["states"]) == 24


def test_groups_move_as_one(rig):
    bench = rig(sounding("coherent", "group = [2, 2]"))
    scene = Scene(bench)
    blocks = np.reshape(scene.round()["states"], (2, 2, 2, 2))
    assert (blocks.std(axis=(1, 3)) == 0).all()
    assert scene.gain_kept(groups=bench.config.sounding_plan.groups) > 0.95


def test_a_fit_that_explains_nothing_leaves_the_pattern(rig):
    bench, noise = rig(sounding("power")), np.random.default_rng(0)
    bench.client.set(before := [0, 1] * 8)
    bench.client.resume()
    with pytest.raises(Refused, match="explains nothing"):
        Scene(bench).round(lambda _: noise.normal(-60, 1, 1))
    assert bench.latched() == before


def test_a_new_pattern_that_measures_worse_is_not_kept(rig):
    bench = rig(sounding("coherent"))
    scene, counter, plan = Scene(bench), itertools.count(1), bench.config.sounding_plan

    def measure(states):
        is_new_pattern = next(counter) > plan.readings - 2 * plan.checks and states.any()
        return scene.radio.read(states) * (0.001 if is_new_pattern else 1)

    assert scene.round(measure)["states"] == bench.latched() == [0] * 16
    assert scene.last()["outcome"] == "kept"


def test_late_repeated_missing_and_misshapen_readings(rig):
    bench = rig(sounding("coherent", "readings = 48\ntimeout_s = 0.5"))
    scene, sender = Scene(bench, 2, 3), bench.socket(zmq.PUSH, "estimates")
    receive, seen = bench.listen("decision", "probe"), set()
    while (message := receive())["type"] == "probe":
        if (number := message["probe"]) in seen or number == 7:
            continue
        seen.add(number)
        good = scene.radio.read(None)
        readings = [(number - 1, 9 * good), (number, good), (number, -good)]
        if number > 2:
            readings = [(number, good[:1]), (number, [-60.0]), *readings]
        for probe, values in readings:
            sender.send_multipart(encode_reading(probe, values, scene.devices))
    assert scene.gain_kept() > 0.95
    assert bench.daemon.metric("irsd_readings_total", outcome="used") <= 47


@pytest.mark.parametrize("driver", ["irsp", "text"])
def test_a_reset_in_mid_round_spoils_no_reading(rig, driver):
    bench = rig(sounding("coherent", panels=panel(driver, timeout_s=0.15)))
    scene = Scene(bench)
    scene.round(scene.with_event(9, bench.board.reset))
    assert scene.last()["fit"]["explained"] > 0.97
    assert scene.gain_kept() > 0.97


def test_a_plain_reading_on_its_way_is_not_taken_for_a_probes(rig):
    bench = rig(sounding("coherent"))
    scene = Scene(bench)
    scene.round(scene.with_event(1, lambda: bench.client.send_reading([[1e-3 + 0j]])))
    assert scene.last()["fit"]["explained"] > 0.97


def test_one_lost_comparison_does_not_lose_the_round(rig):
    bench = rig(sounding("coherent", "timeout_s = 0.5"))
    scene, counter, last = Scene(bench), itertools.count(1), bench.config.sounding_plan.readings
    scene.round(
        lambda states: [[np.nan + 0j]] if next(counter) == last else scene.radio.read(states)
    )
    assert scene.last()["outcome"] == "applied"


@pytest.mark.parametrize(("event", "reason"), [("unplug", "is down"), ("hold", "on hold")])
def test_a_round_that_cannot_finish_restores_the_pattern(rig, event, reason):
    bench = rig(sounding("coherent", "timeout_s = 30"))
    bench.client.set(before := [0, 1] * 8)
    bench.client.resume()
    scene = Scene(bench)
    with pytest.raises(Refused, match=reason):
        scene.round(
            scene.with_event(5, bench.client.hold if event == "hold" else bench.board.unplug)
        )
    bench.board.plug()
    bench.await_latched(before)


def test_a_radio_of_the_wrong_kind_is_told_why(rig):
    bench = rig(sounding("power", "timeout_s = 0.3"))
    with pytest.raises(Refused, match="needs power_dbm"):
        bench.client.answer_probes(lambda _: [[1e-6j]])


def test_a_silent_radio_and_a_stop_end_the_round_too(rig):
    bench = rig(sounding("power", "timeout_s = 0.3"))
    assert "5 probes in a row" in irsd_cli("sound", "--wait", "-c", bench.path, status=1).stdout
    assert bench.latched() == [0] * 16
    bench.client.sound()
    wait_until(lambda: any(bench.latched()))
    bench.daemon.process.send_signal(signal.SIGTERM)
    assert bench.daemon.process.wait() == 0
    assert bench.latched() == [0] * 16


def test_in_mid_round_estimates_are_refused_and_the_rest_lives(rig):
    bench = rig(sounding("coherent", "timeout_s = 30"))
    scene = Scene(bench)

    def interrupt():
        with bench.daemon.client() as other, pytest.raises(Refused, match="sounding round"):
            other.send(scene.channel)
        assert bench.client.status()["sounding"]["state"] == "probing"
        assert bench.daemon.metric("irsd_mode", mode="sounding") == 1

    scene.round(scene.with_event(5, interrupt))
    assert bench.step()["confirmed"]


@pytest.mark.parametrize("radio_restarts", [False, True])
def test_drift_starts_a_new_round(rig, radio_restarts):
    bench = rig(sounding("coherent", "drift_db = 3"))
    scene = Scene(bench)
    ends = bench.client.follow_rounds(lambda s: scene.radio.read(s), reading_every_s=0.01)
    assert next(ends)["round"] == 1
    scene = Scene(bench)
    if radio_restarts:
        ends.close()
        ends = bench.client.follow_rounds(scene.radio.read, reading_every_s=0.01)
    assert next(ends)["round"] == 2
    ends.close()
    assert scene.gain_kept() > 0.95


def test_readings_from_before_the_surface_settled_are_no_drift(rig):
    bench = rig(sounding("power", "drift_db = 3\nsettle_s = 0.5\ngroup = [4, 4]\nreadings = 12"))
    bench.client.answer_probes(lambda states: [-60.0 + 10 * states[0]])
    for _ in range(5):
        bench.client.send_reading([-90.0])
    wait_until(lambda: bench.daemon.metric("irsd_readings_total", outcome="plain") == 5)
    assert bench.client.status()["sounding"]["drift_db"] is None


def test_rounds_repeat_at_their_interval(rig):
    bench = rig(sounding("coherent", "interval_s = 0.1"))
    ends = bench.client.follow_rounds(Scene(bench).radio.read)
    assert [next(ends)["round"] for _ in range(3)] == [1, 2, 3]
    ends.close()


def test_a_stream_with_no_probe_numbers(rig):
    raw = '[raw]\narrays = [{ name = "H", shape = [2, 1] }]'
    bench = rig(sounding("coherent", f"settle_s = 0.03\n{raw}"))
    scene, sender = Scene(bench, 1, 2), bench.socket(zmq.PUSH, "estimates")

    def stream():
        for _ in range(10):
            sender.send(scene.radio.read(None).astype("<c8").tobytes())
            time.sleep(0.003)  # the radio's own pace
        return bench.client.status()["sounding"]["last"]

    assert wait_until(stream)["outcome"] == "applied"
    assert scene.gain_kept() > 0.9
