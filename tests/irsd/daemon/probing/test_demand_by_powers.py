"""Demand where the daemon knows its devices by powers alone, against the emulator's truth."""

import signal
import threading

import numpy as np
import pytest

from irsd import beams
from irsd.config import load_config
from irsd.files.patterns import as_words
from irsd.model.layout import Bearing
from sim_hardware import EmulatedBench
from sim_hardware.bench_config import BOARD
from tests.support.machine import irsd_cli, wait_until

SCHEDULED = BOARD.replace("[cell]", '[cell]\naccess = "scheduled"')
DEVICES = "".join(f'[[devices]]\nid = "{name}"\n' for name in "abc")
PLACES = [(-1.6, -0.2, 3.0), (0.2, 0.1, 3.5), (1.7, -0.3, 2.6)]


def config(more="", cell=""):
    board = SCHEDULED.replace("[cell]", f"[cell]\n{cell}")
    return f'{board}{DEVICES}[sounding]\nmode = "power"\nreadings = 400\n{more}'


def sounded(bench):
    for device, place in enumerate(PLACES):
        bench.move(*place, device)
    decision = bench.client.sound(wait=True)
    bench.client.resume()
    return decision


def demand(bench, device):
    return bench.client.demand([{"id": "abc"[device], "task_bits": 1e6}])


def loss_db(bench):
    return bench.best_power_dbm() - bench.true_power_dbm()


def rounds(bench):
    return bench.client.status()["sounding"]["round"]


def test_each_device_in_turn_gets_its_own_beam_with_no_new_round():
    with EmulatedBench(config("drift_db = 2\n")) as bench:
        common = sounded(bench)
        assert loss_db(bench).mean() > 3
        for device in (0, 1, 2, 0):
            decision = demand(bench, device)
            assert decision["states"] == bench.states.tolist()
            assert not decision["power_is_measured"]
            assert loss_db(bench)[device] < 1
            for _ in range(5):
                bench.client.send_reading(bench.true_power_dbm())
            wait_until(lambda: bench.client.status()["sounding"]["drift_db"] is not None)
        back = bench.client.demand(None)
        assert (back["states"], back["latency_s"]) == (common["states"], common["latency_s"])
        assert rounds(bench) == 1

        bench.client.demand([{"id": "b"}])
        bench.client.sound(fresh=True)
        assert demand(bench, 2)["states"] == bench.states.tolist()  # it has waited for the round
        assert bench.client.status()["sounding"]["last"]["round"] == 2
        assert loss_db(bench)[2] < 1
        later = bench.client.sound(wait=True)
        assert [device["task_bits"] for device in later["devices"]] == [0, 0, 1e6]
        assert loss_db(bench)[2] < 1


def test_the_tracker_keeps_to_whoever_has_work_after_a_demand_or_a_reload():
    with EmulatedBench(config("track = true\n")) as bench:
        sounded(bench)

        def losses_db(device):
            found = []
            for decision in bench.client.decisions(30):
                if "tracking" in decision and decision["devices"][device]["task_bits"] >= 1e6:
                    found.append(loss_db(bench)[device])
                    if len(found) == 10:
                        return found
            pytest.fail("the tracker has stopped")

        for device in (0, 1, 2, 0):
            demand(bench, device)
            assert np.mean(losses_db(device)) < 1.5
        bench.client.demand(None)
        text = bench.config_path.read_text().replace('"b"', '"b", "task_bits" = 1e9')
        bench.config_path.write_text(text)
        bench._daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: bench.client.status()["decision"]["devices"][1]["task_bits"] == 1e9)
        assert np.mean(losses_db(1)) < 1.5
        assert rounds(bench) == 1


def reload_within_a_reading(bench, device, is_due):
    """Give that device a large task, between a probe and its reading. Return an event for that."""
    read, done = bench._radio.read, threading.Event()
    text = bench.config_path.read_text().replace(', "task_bits" = 1e9', "")
    name = f'"{"abc"[device]}"'
    bench.config_path.write_text(text.replace(name, f'{name}, "task_bits" = 1e9'))

    def reloads():
        return bench._daemon.metric("irsd_reloads_total", outcome="applied")

    def read_late(states):
        values = read(states)
        if is_due():
            bench._radio.read, before = read, reloads()
            bench._daemon.process.send_signal(signal.SIGHUP)
            wait_until(lambda: reloads() != before)
            done.set()
        return values

    bench._radio.read = read_late
    return done


def test_a_reload_turns_the_surface_whichever_of_the_trackers_readings_it_meets():
    with EmulatedBench(config("track = true\ntimeout_s = 30\n")) as bench:
        sounded(bench)
        for earlier in range(8):
            device, is_due = earlier % 3, iter([False] * earlier + [True]).__next__
            wait_until(reload_within_a_reading(bench, device, is_due).is_set)
            wait_until(lambda place=device: loss_db(bench)[place] < 1.5, "the surface to turn")
        assert rounds(bench) == 1


def test_a_reload_turns_the_surface_though_a_round_has_chosen_its_pattern():
    with EmulatedBench(config("timeout_s = 30\n")) as bench, bench._daemon.client() as asking:
        done = reload_within_a_reading(
            bench, 1, lambda: asking.status()["sounding"]["state"] == "comparing"
        )
        sounded(bench)
        assert done.is_set()
        wait_until(lambda: loss_db(bench)[1] < 1, "the surface to turn")
        assert rounds(bench) == 1


@pytest.mark.parametrize("track", ["false", "true"])
def test_among_stored_patterns_each_gets_the_best_that_was_read(tmp_path, track):
    (tmp_path / "c.toml").write_text(BOARD)
    geometry = load_config(tmp_path / "c.toml")
    stored = [
        beams.aim(geometry, Bearing(0, 0), Bearing(azimuth, elevation)).states
        for azimuth in range(0, 80, 4)
        for elevation in (-16, -8, 0, 8, 16)
    ]
    shapes = [panel.shape for panel in geometry.panels]
    (tmp_path / "beams.txt").write_text("\n".join(as_words(states, shapes) for states in stored))
    text = config(f'track = {track}\n[solver]\npatterns = "{tmp_path}/beams.txt"\n')
    with EmulatedBench(text.replace("400", "80")) as bench:
        sounded(bench)
        for device in (0, 1, 2, 0):
            decision = demand(bench, device)
            true_dbm = bench._power_dbm(np.array(decision["states"]))[device]
            assert true_dbm > bench.best_power_dbm()[device] - 1
            assert decision["devices"][device]["power_dbm"] == pytest.approx(true_dbm, abs=1.5)
        assert rounds(bench) == 1


def test_a_round_at_the_cap_still_takes_the_stronger_pattern():
    text = config(cell="max_bits_per_hz = 0.2").replace(DEVICES, "").replace("400", "96")
    with EmulatedBench(text) as bench:
        assert bench.client.sound(wait=True)["devices"][0]["rate_bps"] == pytest.approx(0.2e6)
        assert loss_db(bench)[0] < 1


def test_check_and_status_warn_of_powers_on_a_simultaneous_link():
    for text, is_warned in (
        (config(), False),
        (config().replace('access = "scheduled"', ""), False),
        (config().replace("scheduled", "simultaneous"), True),
    ):
        with EmulatedBench(text) as bench:
            for command in ("check", "status"):
                said = irsd_cli(command, "-c", bench.config_path).stdout
                assert ("3 devices are known by powers alone" in said) == is_warned


def test_a_new_task_keeps_a_measured_null():
    devices = '[[devices]]\nid = "a"\n[[devices]]\nid = "b"\nsuppress = true\n'
    with EmulatedBench(
        config('[solver]\nobjective = "power"\n').replace(DEVICES, devices)
    ) as bench:
        states = bench.client.sound(wait=True)["states"]
        bench.client.resume()
        assert demand(bench, 0)["states"] == states


def test_a_demand_revives_no_power_that_later_readings_have_refuted():
    with EmulatedBench(config().replace(DEVICES, "").replace("400", "64")) as bench:
        bench.client.sound(wait=True)
        bench.client.resume()
        bench.move(-1.9, 1.0, 1.0)

        def is_refuted():
            bench.client.send_reading(bench.true_power_dbm())
            return not bench.client.status()["decision_is_current"]

        wait_until(is_refuted)
        [device] = bench.client.demand([{"id": "ue1"}])["devices"]
        assert device["power_dbm"] == pytest.approx(bench.true_power_dbm()[0])
