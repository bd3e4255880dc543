"""The command `irsd compare`, with a lab's own tasks and with those of `irsd edge`."""

import csv
import json
import signal
import subprocess
import sys
import time
from collections import defaultdict

import numpy as np
import pytest

import irsd
from irsd.cli.commands.write import Shipped, shipped_text
from irsd.files.trials import read_trials
from irsd.offload.workload import BUILT_IN, Slowed, digest, drawn_items
from sim_hardware import EmulatedBench
from tests.support.machine import background, irsd_cli, wait_until
from tests.support.radios import repeating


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
    flags = ("-c", lab.config_path, "--out", out, "--tasks", 8, "--patterns", saved, "--seed", 1)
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


def compared(bench, out, *flags):
    done = irsd_cli("compare", "-c", bench.config_path, "--out", out, "--json", *flags)
    return json.loads(done.stdout), done.stderr


def test_a_quick_device_that_is_silent_under_the_baseline_shows_no_saving(tmp_path):
    with EmulatedBench() as bench, irsd.Client.from_config(bench.config_path) as client:
        bench.client.sound(wait=True)

        def work():
            was_steered = bench.states.any()
            time.sleep(0.05)
            client.report_task("slow", 0.05)
            if was_steered and bench.states.any():
                client.report_task("quick", 0.01)

        with repeating(work):
            found, warnings = compared(bench, tmp_path / "c.csv", "--against=zeros", "--tasks=1")
    assert found["zeros"]["saving"] == pytest.approx(0)
    assert "'quick' has no task under 'zeros' in 5 of 5 cycles" in warnings
    assert "'zeros' cut 'quick' off in 5 of 5 blocks" in warnings


def test_the_time_that_a_device_needs_to_get_over_a_baseline_counts_against_no_block(tmp_path):
    with EmulatedBench() as bench, irsd.Client.from_config(bench.config_path) as client:
        bench.client.sound(wait=True)
        hurt_until = 0

        def work():
            nonlocal hurt_until
            if not bench.states.any():
                hurt_until = time.monotonic() + 0.8
            latency_s = 0.1 if time.monotonic() < hurt_until else 0.02
            time.sleep(latency_s)
            client.report_task("phone", latency_s)

        with repeating(work):
            # With this seed the steered surface comes first, so its usual latency is known.
            flags = ("--against=zeros", "--tasks=1", "--seed=0", "--deadline-s=0.05")
            found, _ = compared(bench, tmp_path / "c.csv", *flags)
    assert found["zeros"]["saving"] == pytest.approx(0.8)
    assert (found["steered"]["on_time"], found["zeros"]["on_time"]) == (1, 0)


def test_a_round_during_a_block_spoils_it(lab, tmp_path):
    out = tmp_path / "c.csv"
    command = (sys.executable, "-m", "irsd", "compare", "-c", lab.config_path, "--out", out)
    flags = ("--against=steered", "--tasks=10000")
    with background(*command, *flags, stderr=subprocess.PIPE) as comparing:
        wait_until(out.exists)
        for _ in range(3):  # one might fall just between two blocks
            lab.client.sound(wait=True)
            rows = out.read_text().count("\n")
            wait_until(lambda rows=rows: out.read_text().count("\n") > rows)
        comparing.terminate()
        assert "left out: a sounding round had the surface" in comparing.stderr.read()


def test_the_baselines_local_and_edge_fix_the_share_and_the_settings_say_what_ran(tmp_path):
    out = tmp_path / "c.csv"
    with EmulatedBench(shipped_text(Shipped.OFFLOAD) + '[solver]\nname = "greedy"\n') as bench:
        bench.client.sound(wait=True)
        bench.client.resume()
        offloader, items = bench.offloader(), drawn_items(6, 4000, seed=0)
        with repeating(lambda: (offloader.map(Slowed(digest, 5), items), time.sleep(0.1))):
            flags = ("--against=local,edge,common", "--tasks=1", "--seed=7", "--label=room=a,b")
            compared(bench, out, *flags)
        assert bench.client.status()["imposed_share"] is None
        config = bench.config_path.read_text()

    shares = defaultdict(list)
    for row in csv.DictReader(out.open()):
        shares[row["condition"]].append(float(row["offload_bits"]) / float(row["task_bits"]))
        assert row["room"] == "a,b"
    assert (np.median(shares["local"]), np.median(shares["edge"])) == (0, 1)
    assert len(shares["common"]) >= 5
    settings = json.loads(out.with_suffix(".settings.json").read_text())
    assert settings["edge"] == {"policy": "auto", "functions": [BUILT_IN], "workers": 2}
    assert (settings["seed"], settings["config"]) == (7, config)
    assert "--against=local,edge,common" in settings["command"]


def test_local_is_refused_where_no_edge_server_runs(lab, tmp_path):
    flags = ("-c", lab.config_path, "--out", tmp_path / "c.csv", "--against", "local")
    assert "`irsd edge`, and none runs" in irsd_cli("compare", *flags, status=1).stderr


@pytest.mark.parametrize("label", ["devices", "=3", "two words=3", "Device=3"])
def test_a_bad_label_is_refused(label, tmp_path):
    done = irsd_cli("compare", "--out", tmp_path / "c.csv", f"--label={label}", status=2)
    assert "--label" in done.stderr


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
