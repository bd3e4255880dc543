"""`irsd compare`: its statistics against a known truth, and the command with a lab's own tasks."""

import csv
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy import stats

import irsd
from irsd.experiments.trials import Block, Blocks, results
from irsd.files.trials import Trial, read_trials
from sim_hardware import EmulatedBench
from tests.support.machine import background, irsd_cli, wait_until
from tests.support.radios import repeating

DEVICES = np.array([0.6, 1.0, 1.4])


def drawn(generator, cycles, factors):
    """A drift is shared by a cycle, and a pattern's luck by a block. Both lean to the long side."""
    trials = []
    for cycle in range(cycles):
        drift = generator.lognormal(-0.005, 0.1)
        for name, (factor, luck) in factors.items():
            level = factor * drift * generator.lognormal(-(luck**2) / 2, luck)
            noise = generator.lognormal(-0.005, 0.1, 3)
            trials += [Trial(cycle, name, latency_s) for latency_s in level * DEVICES * noise]
    return trials


@pytest.mark.parametrize("cycles", [5, 10, 30])
def test_intervals_cover_the_truth_and_equal_conditions_show_no_saving(cycles):
    generator, covered = np.random.default_rng(cycles), []
    factors = {"steered": (1, 0.05), "random": (2, 0.35), "same": (1, 0.05)}
    for _ in range(1000):
        steered, random, same = results(drawn(generator, cycles, factors))
        truths = [(steered.mean_s, 1), (random.mean_s, 2), (random.saving, 0.5), (same.saving, 0)]
        covered.append([found.low < truth < found.high for found, truth in truths])
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.02)


def test_with_one_task_a_block_the_interval_is_students():
    values = np.array([1.01, 0.99, 1.02, 0.97, 1.0])
    [found] = results([Trial(n, "steered", value) for n, value in enumerate(values)])
    assert found.mean_s[1:] == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval(), 1e-3
    )


def test_only_a_devices_first_task_that_ran_wholly_in_a_block_counts():
    blocks = Blocks()
    blocks.all += [first := Block(1, "a", 10, 12), second := Block(1, "b", 12.1)]
    tasks = [("x", 9.9, 11), ("x", 11, 11.5), ("x", 11.5, 11.9), ("y", 11.9, 12.2), ("x", 12.2, 13)]
    assert [blocks.place(*task) for task in tasks] == [None, first, None, None, second]
    assert not blocks.is_complete
    assert blocks.place("z", 10.5, 11) is first  # its report was held up


def test_waiting_for_a_device_that_a_baseline_blocks_makes_no_later_wait_longer():
    blocks, now = Blocks(), 0.0
    blocks.place("x", -1.5, -0.5)
    for _ in range(5):
        blocks.place("x", now, now + 1)
        now += 1 + blocks.patience_s
    assert blocks.patience_s == 4.5


@pytest.fixture
def lab():
    """An application whose tasks take as long as the weakest power during them makes them."""
    with EmulatedBench() as bench, irsd.Client.from_config(bench.config_path) as client:
        bench.client.sound(wait=True)
        bench.patterns, bench.best = set(), bench.states

        def work():
            began, before = time.monotonic(), bench.states
            time.sleep(0.03)
            if not np.array_equal(before, bench.states):
                return client.report_task("=app", time.monotonic() - began, task_bits=1)
            bench.patterns.add(before.tobytes())
            kind = 2 if np.array_equal(before, bench.best) else 3 if before.any() else 4
            return client.report_task("=app", time.monotonic() - began, task_bits=kind)

        with repeating(work):
            yield bench


def test_a_labs_own_tasks_are_sorted_by_the_pattern_that_they_ran_under(lab, tmp_path):
    out, saved = tmp_path / "c.csv", tmp_path / "beams.txt"
    irsd_cli("save", saved, "--name", "found", "-c", lab.config_path)
    flags = ("-c", lab.config_path, "--out", out, "--tasks", 8, "--patterns", saved)
    done = irsd_cli("compare", *flags, "--against", "random, zeros,found,steered", "--json")
    found, rows = json.loads(done.stdout), list(csv.DictReader(out.open()))
    kinds = {"steered": 2, "steered again": 2, "found": 2, "random": 3, "zeros": 4}
    assert {(row["condition"], float(row["task_bits"])) for row in rows} == set(kinds.items())
    assert {row["device"] for row in rows} == {"'=app"}
    assert len(lab.patterns) >= 2 + 8
    assert len({tuple(r["condition"] for r in rows if r["cycle"] == str(n)) for n in range(9)}) > 5
    for name, result in found.items():
        latencies_s = [float(row["latency_s"]) for row in rows if row["condition"] == name]
        assert (result["tasks"], result["mean_s"]) == (
            len(latencies_s),
            pytest.approx(np.mean(latencies_s)),
        )
        assert result["tasks"] >= 8
    assert lab.client.status()["held"] and np.array_equal(lab.states, lab.best)
    assert "cycle 1" in done.stderr or "waiting for tasks" in done.stderr

    irsd_cli("plot", out, "--out", tmp_path / "c.svg")
    assert 'width="252pt"' in (picture := (tmp_path / "c.svg").read_text())
    assert "steering saves" in picture


def test_a_comparison_never_overwrites_a_log(tmp_path):
    out = tmp_path / "c.csv"
    out.write_text("time_s,cycle,condition\n")
    assert "never overwritten" in irsd_cli("compare", "--out", out, status=2).stderr


def test_an_unknown_baseline_is_refused(rig, tmp_path):
    flags = ("-c", rig().path, "--out", tmp_path / "d.csv")
    assert "'ones' is not" in irsd_cli("compare", *flags, "--against", "ones", status=2).stderr


def test_an_interrupted_comparison_keeps_its_rows_and_gives_the_surface_back(lab, tmp_path):
    lab.client.resume()
    out = tmp_path / "c.csv"
    command = (sys.executable, "-m", "irsd", "compare", "-c", lab.config_path, "--out", out)
    with background(*command, "--tasks", 10_000, stdout=subprocess.PIPE) as comparing:
        wait_until(lambda: out.exists() and out.read_text().count("\n") > 9)
        comparing.send_signal(signal.SIGTERM)
        assert "95% intervals" in comparing.stdout.read()
        assert comparing.wait() == 130
    assert not lab.client.status()["held"]
    assert len(read_trials(out)[0]) >= 9


def test_a_report_is_checked(rig):
    bench = rig()
    for arguments, cause in (
        (("a", -1), "latency_s"),
        (("a", float("nan")), "latency_s"),
        (("", 1), "id must be text"),
        ((None, 1), "needs its device"),
    ):
        with pytest.raises(ValueError, match=cause):
            bench.client.report_task(*arguments)
    with pytest.raises(irsd.Refused, match="steered must be true or false"):
        bench.client._command("task", device="a", latency_s=1, steered="yes")


def test_only_so_many_devices_and_tasks_are_remembered(rig):
    bench = rig()
    for number in range(65):
        bench.client.report_task(number, np.float32(0.5))
    for latency_s in range(1, 201):
        bench.client.report_task("64", latency_s)
    tasks = bench.client.status()["tasks"]
    assert len(tasks) == 64
    assert [tasks["64"][key] for key in ("count", "median_s", "p95_s")] == [201, 150.5, 195]
    assert bench.daemon.metric("irsd_task_latency_seconds_count", device="0") is None
