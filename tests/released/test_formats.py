"""Files as each release stored them. They must open in every later one, so never change them."""

import contextlib
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from irsd import Cell, Device
from irsd.config import load_config
from irsd.experiments.curves import read_curves
from irsd.files.channels.sources import Source
from irsd.files.patterns import read_stored
from irsd.files.power_logs.sweep_log import SweepLog
from irsd.files.recordings.history import read_history
from irsd.files.recordings.recording import RecordWriter, read_records
from irsd.files.trials import read_trials
from irsd_drivers import Geometry

HERE = Path(__file__).parent
CASCADE = [[[1e-7j, 2e-7, -3e-7, 4e-7j]]]


def test_config_1():
    config = load_config(HERE / "config-1.toml")
    stored = tomllib.loads((HERE / "config-1.toml").read_text())
    for section in ("cell", "tasks", "solver", "sockets", "metrics", "estimates", "raw"):
        assert {key: getattr(getattr(config, section), key) for key in stored[section]} == stored[
            section
        ]
    assert list(config.panels[0].wiring().to_wire(config.safe_states)) == [1, 2, 3, 0]
    assert (config.dead, config.sounding_plan.readings) == ({1: 1}, 30)


@pytest.mark.parametrize("name", ["channel-1.npz", "channel-1.mat", "recording-1.irsd"])
def test_channel_1_and_recording_1(name):
    (estimate,) = Source(HERE / name).estimates(Cell(), Device())
    assert (estimate.channel.h_d.item(), estimate.channel.cascade.tolist()) == (1e-6, CASCADE)
    if "recording" in name:
        assert (estimate.seq, estimate.cell) == (7, Cell(noise_dbm=-110))
        assert estimate.devices == [Device(id="camera", task_bits=1000)]


@pytest.mark.parametrize("name", ["channel-2.npz", "channel-2.mat", "recording-2.irsd"])
def test_channel_2_and_recording_2(name):
    (estimate,) = Source(HERE / name).estimates(Cell(), Device())
    assert estimate.channel.h_d.tolist() == [[[1e-6]], [[2e-6]]]
    assert estimate.channel.cascade.tolist() == [CASCADE] * 2
    if "recording" in name:
        assert estimate.devices == [Device(id="camera", tx_power_dbm=3)]
        rows = list(read_history(HERE / name))
        assert [kind for kind, _ in rows] == ["mode", "decision", "reading", "mode"]
        assert (rows[2][1]["power_dbm"], len(rows[2][1]["states"])) == ([-61.0], 4)


def test_recording_3_has_events_and_batches():
    (_, event), *rows = read_history(HERE / "recording-3.irsd")
    assert (event["event"], event["cause"]) == ("start", "under a hold")
    assert [kind for kind, _ in rows] == ["mode", "decision", "reading", "mode"]
    assert rows[2][1]["power_dbm"] == [-61.0]


def test_a_daemon_may_append_to_a_recording_of_version_1(tmp_path):
    (path := tmp_path / "r").write_bytes((HERE / "recording-1.irsd").read_bytes())
    before = list(read_records(path))
    with contextlib.closing(RecordWriter(path, 10**6)) as writer:
        writer.append([b"{}"])
    assert list(read_records(path)) == [*before, [b"{}"]]
    assert path.read_bytes().startswith(b"irsd-recording 3\n")


def test_wideband_results_keep_the_layout_of_results_2(tmp_path):
    command = ["solve", HERE / "channel-2.npz", "--bits", "1", "--solver", "bcd"]
    out = tmp_path / "results.npz"
    subprocess.run([sys.executable, "-m", "irsd", *command, "--out", out], check=True)
    with np.load(HERE / "results-2.npz") as released, np.load(out) as written:
        assert written["irsd_results_format"] == released["irsd_results_format"] == 2
        for name, array in released.items():
            assert (written[name].shape, written[name].dtype) == (array.shape, array.dtype)


def test_patterns_1():
    stored = read_stored(HERE / "patterns-1.txt", [Geometry(2, 8, 1)], False)
    assert stored.names == ["left, 30°", ""]
    assert stored.states[1].tolist() == [0] * 8 + [1] * 8


def test_a_campaign_of_version_1_with_its_settings_and_traces(tmp_path):
    for path in HERE.glob("campaign-1.*"):
        shutil.copy(path, tmp_path)
    log = tmp_path / "campaign-1.csv"
    assert read_curves(log, "angle_deg", []).points == {"door": [(0, -60), (30, -80)]}
    band = read_curves(log, "frequency_hz", ["angle_deg=30"])
    assert band.points == {"door": [(5.45e9, -80), (5.55e9, -80)]}
    plan = {"patterns": "0123456789abcdef", "columns": ["angle_deg"], "tags": {}}
    with SweepLog(log, ["angle_deg"], 1) as resumed:
        assert resumed.done({"plan": plan, "varied": {"angle_deg": ["0", "30"]}}, False, []) == {
            (0, 1, 1),
            (30, 1, 1),
        }


def test_compare_2():
    trials, skipped = read_trials(HERE / "compare-2.csv")
    assert (len(trials), skipped) == (4, 0)
    assert [trial.is_dropped for trial in trials] == [
        trial.condition == "local" for trial in trials
    ]
    assert all(trial.on_time != trial.is_dropped and trial.energy_j > 0 for trial in trials)
    assert {(trial.deadline_s, trial.labels) for trial in trials} == {(0.25, (("cameras", "3"),))}


def test_compare_1_also_as_a_spreadsheet_saves_it(tmp_path):
    trials, skipped = read_trials(HERE / "compare-1.csv")
    assert (len(trials), trials[0][:3], skipped) == (12, (1, "zeros", 1.772090615999332), 0)
    text = (HERE / "compare-1.csv").read_text().replace(",", ";").replace(".", ",")
    (path := tmp_path / "c.csv").write_text(text + "1798175199,1;2;zeros;camera1;1,", "utf-8-sig")
    assert read_trials(path) == (trials, 1)
