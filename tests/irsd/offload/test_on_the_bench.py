"""Offloading with a daemon, a board and the emulated uplink."""

import csv
import json
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from irsd import Cell, Offloader
from irsd.config import load_config
from irsd.files.recordings.history import read_history
from irsd.offload.camera import paced
from sim_hardware import EmulatedBench, offloading
from sim_hardware.daemon_process import OPEN_SOURCE_RIS
from sim_hardware.studies.bench.offload.model import Taking, checksum, fallible, name_of
from sim_hardware.studies.bench.offload.testbed import FAULTS, FallibleEdge
from sim_hardware.world.link import table_bps
from tests.support.machine import PATIENCE_S, ROOT, irsd_cli, sim_cli, wait_until

FUNCTION = f'function = "{name_of(fallible)}"\n'
ITEMS = [bytes([n]) * 10_000 for n in range(30)]


def config(edge=FUNCTION):
    text = (ROOT / "configs/offload.toml").read_text()
    return (
        text.replace("workers = 2\n", f"workers = 2\n{edge}") + '[recording]\npath = "run.irsd"\n'
    )


def steer(bench):
    bench.client.sound(wait=True)
    bench.client.resume()


def task(edge, item_s=0.02, **options):
    assert edge.map(Taking(item_s, fallible), ITEMS, **options) == list(map(checksum, ITEMS))
    return edge.last


def reported(bench, device):
    return bench.client.status()["tasks"].get(device, {"count": 0})


def exported(bench, device, count):
    """Tasks are recorded in batches, so it waits until there are so many."""
    recording, out = (bench.config_path.with_name(name) for name in ("run.irsd", "t.csv"))
    wait_until(lambda: sum(kind == "task" for kind, _ in read_history(recording)) >= count)
    irsd_cli("export", recording, "--tasks", "--out", out)
    irsd_cli("export", recording, "--tasks", "--out", out.with_suffix(".mat"))
    return [row for row in csv.DictReader(out.open()) if row["device"] == device]


@pytest.mark.parametrize("policy", ["turns", "together"])
def test_the_surface_serves_who_sends(policy):
    with EmulatedBench(config(f'{FUNCTION}policy = "{policy}"\n')) as bench:
        steer(bench)
        edges = [bench.offloader(k) for k in range(3)]
        with ThreadPoolExecutor(3) as pool:
            wait_until(lambda: all(last["steered"] for last in list(pool.map(task, edges))))
        wait_until(lambda: bench.client.status()["demand"] == [])

        patterns = {
            tuple(device["task_bits"] > 0 for device in decision["devices"]): decision["states"]
            for decision in bench.client.decisions(0.3)
        }
        alone = [served for served in patterns if sum(served) == 1]
        assert len(alone) == 3 if policy == "turns" else (True, True, True) in patterns
        for served in alone:
            loss_db = bench.best_power_dbm() - bench.power_dbm_under(np.array(patterns[served]))
            assert loss_db[served.index(True)] < 1


def test_every_task_reaches_the_status_the_metrics_and_the_recording():
    with EmulatedBench(config()) as bench:
        steer(bench)
        edge = bench.offloader(1)
        tasks = [task(edge)]
        while not (tasks[-1]["steered"] and tasks[-1]["trouble"] is None):
            tasks.append(task(edge))
        latencies_s = [last["latency_s"] for last in tasks]
        wait_until(lambda: reported(bench, "camera2")["count"] == len(tasks))

        status = reported(bench, "camera2")
        assert (status["last_s"], status["p95_s"]) == (latencies_s[-1], max(latencies_s))
        assert (status["predicted_s"], status["steered"]) == (tasks[-1]["predicted_s"], True)
        total_s = bench._daemon.metric("irsd_task_latency_seconds_sum", device="camera2")
        assert total_s == pytest.approx(sum(latencies_s))
        for command in (["status"], ["watch", "--seconds", 0]):
            assert "camera2: " in irsd_cli(*command, "-c", bench.config_path).stdout
        rows = exported(bench, "camera2", len(tasks))
        assert [float(row["latency_s"]) for row in rows] == latencies_s
        picture = bench.config_path.with_name("t.svg")
        irsd_cli("plot", bench.config_path.with_name("run.irsd"), "--out", picture)
        assert "camera2: tasks, measured" in picture.read_text()


def test_every_frame_is_reported_with_its_deadline_and_where_it_ran():
    with EmulatedBench(config()) as bench:
        steer(bench)
        edge = bench.offloader(watts={"compute": 2.0, "send": 1.1, "idle": 0.8})
        results = []
        for deadline_s, share in ((PATIENCE_S, 1), (PATIENCE_S, 0), (0.001, 1)):
            model = Taking(0.01, fallible)
            results += edge.stream(model, ITEMS[:10], deadline_s=deadline_s, share=share)
        assert [result.where for result in results] == ["edge"] * 10 + ["device"] * 10 + [
            "dropped"
        ] * 10
        wait_until(lambda: reported(bench, "camera1")["count"] == 30)

        status = reported(bench, "camera1")
        assert (status["on_time"], status["dropped"]) == (pytest.approx(2 / 3), 10)
        assert "66% on time" in irsd_cli("status", "-c", bench.config_path).stdout
        sums = {
            name: bench._daemon.metric(f"irsd_task_{name}_total", device="camera1")
            for name in ("deadlines", "on_time", "dropped", "energy_joules")
        }
        assert list(sums.values()) == pytest.approx([30, 20, 10, sum(r.energy_j for r in results)])
        for row, result in zip(exported(bench, "camera1", 30), results, strict=True):
            assert (row["where"], row["on_time"]) == (result.where, str(int(result.on_time)))
            assert float(row["deadline_s"]) == (PATIENCE_S if result.on_time else 0.001)
            assert (float(row["send_s"]), float(row["energy_j"])) == (
                result.send_s,
                result.energy_j,
            )


def test_three_cameras_are_served_by_one_pattern_that_stays():
    with EmulatedBench(config()) as bench, ThreadPoolExecutor(3) as pool:
        steer(bench)
        edges = [bench.offloader(k) for k in range(3)]

        def film(edge):
            frames = paced(ITEMS, 7)
            return list(edge.stream(None, frames, deadline_s=PATIENCE_S, remote=name_of(fallible)))

        before = bench.client.status()["panels"][0]["pushes"]
        for results in pool.map(film, edges):
            assert [result.value for result in results] == list(map(checksum, ITEMS))
            assert results[-1].trouble is None
        status = bench.client.status()
        assert len(status["demand"]) == 3
        assert status["panels"][0]["pushes"] - before <= 10  # of 90 frames
        assert all(edge.last["steered"] for edge in edges)
        wait_until(lambda: bench.client.status()["demand"] == [])


def test_the_server_follows_a_reload_of_the_weights():
    with EmulatedBench(config()) as bench:
        steer(bench)
        folder = bench.config_path.parent
        (folder / "mine.py").write_text(
            "def choose(waiting, now):\n"
            "    open('weight', 'w').write(str(waiting[0].weight))\n"
            "    return waiting[0]\n"
        )
        with offloading.edge_server(bench.config_path, "--policy", "mine:choose", folder=folder):
            edge = bench.offloader()
            text = bench.config_path.read_text()
            bench.config_path.write_text(text.replace('"camera1"', '"camera1", weight = 5.0'))
            bench._daemon.process.send_signal(signal.SIGHUP)
            wait_until(lambda: task(edge, 0, share=1) and (folder / "weight").read_text() == "5.0")


@pytest.mark.parametrize("fault", FAULTS)
def test_no_fault_loses_a_result_or_a_report_and_offloading_resumes(fault):
    with EmulatedBench() as bench, FallibleEdge(bench) as server:
        steer(bench)
        edge = bench.offloader()
        count = 0

        def next_task():
            nonlocal count
            count += 1
            return task(edge, 0.01)

        wait_until(lambda: next_task()["steered"])
        wait_until(lambda: reported(bench, "ue1")["count"] == count)
        server.break_by(fault)
        wait_until(lambda: not next_task()["offloaded"])
        assert edge.last["trouble"] is not None
        server.repair()
        wait_until(lambda: next_task()["steered"] and edge.last["trouble"] is None)
        wait_until(lambda: reported(bench, "ue1")["count"] == count)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_mid_stream_leaves_every_frame_its_result(fault):
    with EmulatedBench() as bench, FallibleEdge(bench) as server:
        steer(bench)
        frames = (number.to_bytes(8) for number in range(10**6))
        results = bench.offloader().stream(Taking(0.05, fallible), frames)
        seen = []

        def read_until(where, in_a_row):
            while [result.where for result in seen[-in_a_row:]] != [where] * in_a_row:
                seen.append(next(results))

        read_until("edge", 5)
        server.break_by(fault)
        read_until("device", 20)
        assert seen[-1].trouble is not None
        server.repair()
        read_until("edge", 5)
        assert [result.value for result in seen] == [
            checksum(n.to_bytes(8)) for n in range(len(seen))
        ]


def test_a_lost_board_is_named_and_offloading_goes_on():
    with EmulatedBench() as bench, FallibleEdge(bench):
        steer(bench)
        edge = bench.offloader()
        bench.fault("unplug", 60)
        wait_until(lambda: "board has not confirmed" in str(task(edge, 0.01)["trouble"]))
        wait_until(lambda: task(edge, 0.01)["offloaded"] and not edge.last["steered"])


def test_a_device_that_the_daemon_does_not_know_is_told_so():
    with EmulatedBench() as bench, FallibleEdge(bench):
        steer(bench)
        with Offloader(bench.uplink_addresses[0], "camera9") as edge:
            wait_until(
                lambda: "has no device 'camera9', only ['ue1']" in str(task(edge)["trouble"])
            )


def test_a_report_that_a_frozen_link_holds_back_keeps_its_age():
    with EmulatedBench() as bench:
        edge = bench.offloader()
        wait_until(lambda: "the server runs" in task(edge, 0)["trouble"])
        wait_until(lambda: bench.client.status()["tasks"])
        bench.freeze_uplink(5.5)  # the server forgets the connection meanwhile
        last = task(edge, 0)
        ended = time.monotonic()

        def age_s():
            status = reported(bench, "ue1")
            return status["last_s"] == last["latency_s"] and status["age_s"]

        assert wait_until(age_s) == pytest.approx(time.monotonic() - ended, abs=1)


def test_the_uplink_is_no_faster_than_its_table_allows_under_what_is_latched():
    with EmulatedBench(config()) as bench:
        steer(bench)
        edge = bench.offloader(1)
        rates = []
        for listed in ("camera2", "camera1"):
            bench.client.set(bench.client.demand([{"id": listed}])["states"])
            rates.append(table_bps(bench.true_power_dbm()[1] + 92, Cell(bandwidth_hz=3.2e6)))
            wait_until(lambda: task(edge, share=1)["offloaded"] == len(ITEMS))
            assert edge.last["latency_s"] > edge.last["task_bits"] / rates[-1] + 0.02
            assert "the pattern is held" in edge.last["trouble"]
            bench.client.resume()
        assert rates[0] > 2 * rates[1] > 0


def test_the_demo_measures_three_devices_and_draws_them(tmp_path):
    flags = ("--scene", "offload", "--seconds", 0, "--picture", tmp_path / "p.png", "--json")
    found = json.loads(sim_cli("demo", *flags).stdout)
    assert list(found) == ["steered", "random", "zeros"]
    assert all(condition["tasks"] >= 15 for condition in found.values())
    assert (tmp_path / "p.png").stat().st_size


def test_a_bandwidth_in_the_wrong_unit_does_not_stop_offloading():
    with (
        EmulatedBench(f"[cell]\nbandwidth_hz = 20\n{OPEN_SOURCE_RIS}") as bench,
        FallibleEdge(bench),
    ):
        steer(bench)
        with Offloader(load_config(bench.config_path).edge.listen) as edge:
            for _ in range(3):
                wait_until(lambda: task(edge)["offloaded"] > 20 and edge.last["steered"])
