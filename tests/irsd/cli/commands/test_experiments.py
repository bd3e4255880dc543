"""A lab's whole way: a radio by config, a sweep, a fit, an export and a plot."""

import contextlib
import csv
import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import loadmat

from irsd import Device
from irsd.wire.keys import write_pair
from sim_hardware.daemon_process import free_addresses, own_loopback
from sim_hardware.instruments.serving import instruments
from sim_hardware.world.choice import Choice
from sim_hardware.world.radio import Radio
from tests.support.machine import ROOT, background, irsd_cli, wait_until
from tests.support.rig import panel

KEYS = 'secret_key = "daemon.key_secret"\nallowed_clients = ["radio.key"]\n'


@contextlib.contextmanager
def lab(rig, tmp_path, mode="power", reply="dbm"):
    for name in ("daemon", "radio"):
        write_pair(tmp_path / name)
    resource = "TCPIP::{}::{}::SOCKET".format(*free_addresses(1, own_loopback())[0].split(":"))
    query = "CALC:MARK1:Y?" if reply == "dbm" else "CALC1:DATA? SDATA"
    bench = rig(
        panel("irsp", keys="rows = 4\ncols = 4\nbits = 1\n")
        + f'[sounding]\nmode = "{mode}"\ntimeout_s = 20\n'
        '[recording]\npath = "run.irsd"\n[[devices]]\nid = "=1+1"\n'
        f'[[radios]]\nkind = "scpi"\nresource = "{resource}"\n'
        f'query = "{query}"\nreply = "{reply}"\n',
        sockets=KEYS,
    )
    radio = Radio(
        Choice(bench.config, 1, 1, 9 if reply == "trace" else None, 0).room(),
        bench.surface,
        [Device()],
    )
    command = (
        sys.executable,
        "-m",
        "irsd",
        "radio",
        bench.path,
        "--key",
        tmp_path / "radio.key_secret",
    )
    # The radio starts first, and must pick its instrument up.
    with background(*command, stderr=subprocess.PIPE) as process:
        assert "waiting: radio 1 (scpi" in process.stderr.readline()
        with instruments(bench.config, radio):
            bench.last = wait_until(lambda: bench.client.status()["sounding"]["last"])
            yield bench


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def test_a_sweep_is_fitted_exported_and_drawn(rig, tmp_path):
    log = tmp_path / "log.csv"
    with lab(rig, tmp_path) as bench:
        served = bench.latched()
        checked = irsd_cli("check", "--probe", bench.path, status=1)  # the board's port is taken
        assert "OK: -" in checked.stdout
        irsd_cli("sweep", "--random", 70, "--repeats", 2, "--out", log, "-c", bench.path)
        assert (bench.latched(), len(rows_of(log))) == (served, 140)
        report = json.loads(irsd_cli("fit", log, "-c", bench.path, "--json").stdout)
        assert report["power_dbm"] == pytest.approx(bench.last["measured_dbm"]["after"], abs=1)

    recording = tmp_path / "run.irsd"
    irsd_cli("export", recording, "--out", tmp_path / "decisions.csv")
    [row] = rows_of(tmp_path / "decisions.csv")
    assert (row["device"], row["states"].split()) == ("'=1+1", list(map(str, served)))
    assert [float(row["measured_dbm"])] == bench.last["measured_dbm"]["after"]
    irsd_cli("export", recording, "--readings", "--out", tmp_path / "readings.npz")
    readings = np.load(tmp_path / "readings.npz")
    swept = readings["power_dbm"][0, readings["mode"] == "sweeping"][:140]
    assert swept == pytest.approx([float(row["power_dbm"]) for row in rows_of(log)])
    assert (np.diff(readings["time_s"]) > 0).all()
    irsd_cli("plot", recording, "--out", tmp_path / "run.svg")
    assert "sweeping" in (tmp_path / "run.svg").read_text()


def test_a_sweep_never_overwrites_a_log(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("time_s,number,repeat,hex,power_dbm\n1.000,1,1,0x00FF,-60.000\n")
    assert "never overwrites" in irsd_cli("sweep", "--random", 1, "--out", log, status=2).stderr


def test_a_sweep_that_is_interrupted_or_killed_keeps_its_rows_and_frees_the_surface(rig, tmp_path):
    patterns = tmp_path / "patterns.txt"
    patterns.write_text("0x00FF\n0xF0F0\n")
    with lab(rig, tmp_path) as bench:
        served = bench.latched()
        sweep = (sys.executable, "-m", "irsd", "sweep", patterns, "-c", bench.path)
        for ending, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
            log = tmp_path / f"{ending}.csv"
            flags = ("--repeats", 10**6, "--out", log)
            with background(
                *sweep, *flags, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
            ) as process:
                wait_until(lambda log=log: len(rows_of(log)) > 2)
                process.send_signal(ending)
                assert process.wait() == status
            wait_until(lambda: bench.client.status()["mode"] == "steering")
            assert bench.latched() == served
            assert [row["hex"] for row in rows_of(log)[:3]] == ["0x00FF", "0xF0F0", "0x00FF"]


def test_a_vnas_trace_is_a_coherent_wideband_reading(rig, tmp_path):
    with lab(rig, tmp_path, "coherent", "trace") as bench:
        assert bench.last["fit"]["explained"] > 0.95
    irsd_cli("export", tmp_path / "run.irsd", "--readings", "--out", tmp_path / "r.mat")
    assert loadmat(tmp_path / "r.mat")["H"].shape == (9, 1, 1, bench.last["probes"])


def test_a_recording_of_version_1_is_exported_and_drawn(tmp_path):
    old = ROOT / "tests/released/recording-1.irsd"
    irsd_cli("export", old, "--out", tmp_path / "old.csv")
    [row] = rows_of(tmp_path / "old.csv")
    assert (row["seq"], row["device"], row["power_dbm"]) == ("7", "camera", "")
    irsd_cli("plot", old, "--out", tmp_path / "old.png")
    assert (
        "has none"
        in irsd_cli("export", old, "--readings", "--out", tmp_path / "r.csv", status=2).stderr
    )
