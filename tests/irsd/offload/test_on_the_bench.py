"""Offloading with a daemon, a board and the emulated uplink."""

import csv
import json
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from irsd import Offloader
from irsd.config import load_config
from sim_hardware import EmulatedBench
from sim_hardware.daemon_process import OPEN_SOURCE_RIS
from sim_hardware.studies.bench.offloading_faults import FAULTS, FallibleEdge, checksum, taking
from sim_hardware.world.uplink import table_bps
from tests.support.machine import ROOT, irsd_cli, sim_cli, wait_until

CONFIG = (ROOT / "configs/offload.toml").read_text() + '[recording]\npath = "run.irsd"\n'
FUNCTION = 'function = "sim_hardware.studies.bench.offloading_faults:fallible"\n'
ITEMS = [bytes([n]) * 8000 for n in range(30)]


def steered(bench):
    bench.client.sound(wait=True)
    bench.client.resume()


def task(edge, item_s=0.02, **options):
    assert edge.map(partial(taking, item_s), ITEMS, **options) == list(map(checksum, ITEMS))
    return edge.last


@pytest.mark.parametrize("policy", ["turns", "together"])
def test_the_surface_serves_who_sends_and_every_task_is_reported(policy):
    text = CONFIG.replace("workers = 2\n", f'workers = 2\n{FUNCTION}policy = "{policy}"\n')
    with EmulatedBench(text) as bench, ThreadPoolExecutor(3) as pool:
        steered(bench)
        client, edges = bench.client, [bench.offloader(k) for k in range(3)]
        done, best_dbm = [[] for _ in edges], bench.best_power_dbm()

        def all_at_once():
            for own, last in zip(done, pool.map(task, edges), strict=True):
                own.append(last)
            return all(own[-1]["steered"] and own[-1]["offloaded"] for own in done)

        wait_until(all_at_once)
        wait_until(lambda: client.status()["demand"] == [])
        listed = {
            tuple(own["task_bits"] > 0 for own in decision["devices"]): decision["states"]
            for decision in client.decisions(0.3)
        }
        alone = [own for own in listed if sum(own) == 1]
        assert len(alone) == 3 if policy == "turns" else (True, True, True) in listed
        for own in alone:
            assert (bench._power_dbm(np.array(listed[own])) > best_dbm - 1)[list(own)]

        def counts():
            return [own["count"] for own in client.status()["tasks"].values()]

        wait_until(lambda: counts() == [len(done[0])] * 3)
        own, latencies_s = client.status()["tasks"]["camera2"], [t["latency_s"] for t in done[1]]
        assert (own["last_s"], own["p95_s"]) == (latencies_s[-1], max(latencies_s))
        assert (own["predicted_s"], own["steered"]) == (done[1][-1]["predicted_s"], True)
        total_s = bench._daemon.metric("irsd_task_latency_seconds_sum", device="camera2")
        assert total_s == pytest.approx(sum(latencies_s))
        for command in (["status"], ["watch", "--seconds", 0]):
            assert "camera2: " in irsd_cli(*command, "-c", bench.config_path).stdout
        recording, out = (bench.config_path.with_name(name) for name in ("run.irsd", "t.csv"))
        irsd_cli("export", recording, "--tasks", "--out", out)
        rows = [row for row in csv.DictReader(out.open()) if row["device"] == "camera2"]
        assert [float(row["latency_s"]) for row in rows] == latencies_s
        irsd_cli("export", recording, "--tasks", "--out", out.with_suffix(".mat"))
        irsd_cli("plot", recording, "--out", out.with_suffix(".svg"))
        assert "camera2: tasks, measured" in out.with_suffix(".svg").read_text()


def test_no_fault_loses_a_result_or_a_report_and_offloading_resumes():
    with EmulatedBench(CONFIG) as bench, FallibleEdge(bench) as server:
        steered(bench)
        edge, count = bench.offloader(), 0

        def has(condition):
            nonlocal count
            count += 1
            return condition(task(edge, 0.01))

        for fault in FAULTS:
            wait_until(lambda: has(lambda last: last["offloaded"] and last["steered"]), fault)
            wait_until(
                lambda: bench.client.status()["tasks"].get("camera1", {}).get("count") == count
            )
            server.break_by(fault)
            wait_until(lambda: has(lambda last: not last["offloaded"]), fault)
            server.repair()
        bench.fault("unplug", 60)
        wait_until(lambda: has(lambda last: "board has not confirmed" in str(last["trouble"])))
        wait_until(lambda: has(lambda last: last["offloaded"] and not last["steered"]))


def test_a_report_that_a_frozen_link_holds_back_keeps_its_age():
    with EmulatedBench() as bench:
        edge = bench.offloader()
        wait_until(lambda: "built-in" in task(edge, 0)["trouble"])
        wait_until(lambda: bench.client.status()["tasks"])
        bench.freeze_uplink(5.5)  # the server forgets the connection meanwhile
        last, ended = task(edge, 0), time.monotonic()

        def age_s():
            own = bench.client.status()["tasks"]["ue1"]
            return own["last_s"] == last["latency_s"] and own["age_s"]

        assert wait_until(age_s) == pytest.approx(time.monotonic() - ended, abs=1)


def test_the_uplink_is_no_faster_than_its_table_allows_under_what_is_latched():
    assert table_bps(np.array([-20, -16.7, 0.2, 10, 40]), 14e6) == pytest.approx(
        [0, 0.18e6, 7.2e6, 22.92e6, 66.6e6]
    )
    with EmulatedBench(CONFIG.replace("workers = 2\n", f"workers = 2\n{FUNCTION}")) as bench:
        steered(bench)
        edge, rates = bench.offloader(1), []
        for listed in ("camera2", "camera1"):
            bench.client.set(bench.client.demand([{"id": listed}])["states"])
            rates.append(table_bps(bench.true_power_dbm() + 92, 3.2e6)[1])
            wait_until(lambda: task(edge, share=1)["offloaded"] == len(ITEMS))
            assert edge.last["latency_s"] > edge.last["task_bits"] / rates[-1] + 0.02
            assert "the pattern is held" in edge.last["trouble"]
            bench.client.resume()
        assert rates[0] > 2 * rates[1] > 0


def test_the_demo_measures_three_devices_and_draws_them(tmp_path):
    flags = ("--scene", "offload", "--seconds", 0, "--picture", tmp_path / "p.png", "--json")
    found = json.loads(sim_cli("demo", *flags).stdout)
    assert list(found) == ["steered", "random", "zeros"]
    assert all(own["tasks"] >= 15 for own in found.values())
    assert (tmp_path / "p.png").stat().st_size


def test_a_bandwidth_in_the_wrong_unit_does_not_stop_offloading():
    with (
        EmulatedBench(f"[cell]\nbandwidth_hz = 20\n{OPEN_SOURCE_RIS}") as bench,
        FallibleEdge(bench),
    ):
        steered(bench)
        with Offloader(load_config(bench.config_path).edge.listen) as edge:
            for _ in range(3):
                wait_until(lambda: task(edge)["offloaded"] > 20 and edge.last["steered"])
