import csv
import json
import sys

import numpy as np
import pytest
from scipy.io import loadmat

from irsd.files.channels.results import save_results
from sim_hardware.world.scenario import Scenario
from tests.support.machine import irsd_cli, outside_data, run


def mean_ms(done, key="latency_s"):
    return 1e3 * np.mean([json.loads(line)[key] for line in done.stdout.splitlines()])


@pytest.fixture
def channel_file(tmp_path):
    np.savez(tmp_path / "channel.npz", **Scenario.sized(2, 3, 8).draw(0)[0].arrays)
    return tmp_path / "channel.npz"


def test_the_factory_file_with_the_papers_algorithm():
    done = irsd_cli("solve", outside_data("factory.mat"), "--bits", 1, "--solver", "bcd", "--json")
    assert mean_ms(done, "no_irs_latency_s") == pytest.approx(344.83, abs=0.005)
    assert mean_ms(done) < 300


def test_the_octave_file_needs_its_names_and_gives_its_figures():
    path = outside_data("octave-single-device.mat")
    assert "channel_UE_EN [5, 1, 20]" in irsd_cli("solve", path, status=2).stderr
    names = ["h_d=channel_UE_EN", "h_r=channel_UE_HRRIS", "G=channel_HRRIS_EN"]
    flags = [f"--array={name}" for name in names]
    done = irsd_cli("solve", path, *flags, "--noise-dbm", -80, "--bits", 1, "--json")
    assert mean_ms(done, "no_irs_latency_s") == pytest.approx(180.78, abs=0.005)
    assert mean_ms(done) == pytest.approx(102.0, rel=0.003)


@pytest.mark.parametrize("suffix", ["mat", "npz", "csv"])
def test_results_are_saved(channel_file, suffix):
    out = channel_file.with_name(f"out.{suffix}")
    decision = json.loads(
        irsd_cli("solve", channel_file, "--bits", 2, "--out", out, "--json").stdout
    )
    if suffix == "csv":
        row = next(csv.DictReader(out.read_text().splitlines()))
        saved = {"latency_s": float(row["mean_latency_s"]), "states": row["states"].split()}
    else:
        saved = loadmat(out) if suffix == "mat" else np.load(out)
    assert np.ravel(saved["latency_s"]) == decision["latency_s"]
    assert np.ravel(saved["states"]).astype(int).tolist() == decision["states"]


def test_a_device_id_is_no_formula_in_csv(channel_file):
    decision = json.loads(irsd_cli("solve", channel_file, "--json").stdout)
    decision["devices"][0]["id"] = "=1+1"
    save_results(out := channel_file.with_name("out.csv"), [decision])
    assert next(csv.DictReader(out.read_text().splitlines()))["device"] == "'=1+1"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "absent.mat"], "absent.mat"),
        (["solve", "."], "directory"),
        (["solve", "channel.npz", "--bits", "9"], "bits"),
        (["solve", "channel.npz", "--solver", "quick"], "quick"),
        (["solve", "channel.npz", "--noise-dbm", "nan"], "noise_dbm"),
        (["solve", "channel.npz", "--out", "channel.npz"], "overwrite"),
        (["solve", "channel.npz", "--out", "a.xls"], ".csv"),
        (["solve", "channel.npz", "--array", "G"], "ROLE=NAME"),
        (["run", "absent.toml"], "absent.toml"),
        (["check", "channel.npz"], "channel.npz"),
        (["fit", "channel.npz"], "channel.npz"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(channel_file, arguments, cause):
    done = irsd_cli(*arguments, status=2, cwd=channel_file.parent)
    (line,) = done.stderr.splitlines()
    assert cause in line
    assert done.stdout == ""


def test_the_measured_log_is_predicted_and_its_blind_column_named(tmp_path):
    path = outside_data("measured-power.csv")
    report = json.loads(irsd_cli("fit", path, "--json", "--out", tmp_path / "fit.mat").stdout)
    assert report["held_out_error_db"] < 0.6
    assert report["unresolved_elements"] == []
    assert "N=16" in irsd_cli("solve", tmp_path / "fit.mat").stderr
    header, *rows = path.read_text().splitlines()
    early = [row for row in rows if int(row.split(",")[0]) < 1000]
    (tmp_path / "early.csv").write_text("\n".join([header, *early]))
    assert "cannot resolve element 9" in irsd_cli("fit", tmp_path / "early.csv").stdout


def test_the_library_and_the_help_load_nothing_heavy():
    for script, unwanted in (
        ("from irsd import *", {"irsd_drivers", "numba", "matplotlib", "scipy"}),
        ("import irsd.cli", {"numpy", "zmq", "pydantic"}),
    ):
        loaded = run(sys.executable, "-c", f"{script}; import sys; print(*sys.modules)").stdout
        assert not unwanted & set(loaded.split())
