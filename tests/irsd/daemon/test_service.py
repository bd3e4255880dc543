"""systemd's protocol, reloads, recordings and plug-ins."""

import json
import os
import signal
import socket
import subprocess
import sys

import pytest

from irsd_drivers.open_source_ris import GEOMETRY
from sim_hardware.boards.board import EmulatedBoard
from sim_hardware.boards.firmware import OpenSourceRisFirmware
from sim_hardware.daemon_process import own_loopback, write_config
from tests.support.machine import PATIENCE_S, background, irsd_cli, wait_until
from tests.support.rig import panel

RECORDING = '[recording]\npath = "run.irsd"\n'


def test_systemd_hears_of_readiness_the_watchdog_and_the_stop(tmp_path):
    path = write_config(tmp_path, panel(), host=own_loopback())
    name = f"irsd-test-{os.getpid()}"
    environment = os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "400000"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{name}")
        manager.settimeout(PATIENCE_S)

        def hear(wanted):
            while wanted not in (message := manager.recv(4096).decode()):
                assert wanted != "READY=1" or "WATCHDOG" not in message
            return message

        with background(sys.executable, "-m", "irsd", "run", path, env=environment) as daemon:
            hear("READY=1")
            irsd_cli("status", "-c", path)
            assert "0 of 1 panels up" in hear("WATCHDOG=1")
            hear("WATCHDOG=1")
            daemon.send_signal(signal.SIGHUP)
            hear("RELOADING=1")
            daemon.terminate()
            hear("STOPPING=1")


def test_logs_suit_the_journal(rig, tmp_path):
    (log := tmp_path / "irsd.log").touch()
    stream = f"{log.stat().st_dev}:{log.stat().st_ino}"
    bench = rig(panel(more='name = "a\\nb"'), environment=os.environ | {"JOURNAL_STREAM": stream})
    wait_until(lambda: "<6>a\\nb is up" in bench.daemon.log())
    assert all(line.startswith("<") for line in bench.daemon.log().splitlines())


def test_sighup_takes_what_can_change_and_keeps_the_old_on_a_mistake(rig):
    bench = rig()
    original, (channel, _) = bench.path.read_text(), bench.draw()

    def reload(text, logged):
        bench.path.write_text(text)
        bench.daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: logged in bench.daemon.log())
        return bench.client.send(channel)

    changes = '[tasks]\ntask_bits = 1000\n[cell]\nedge_hz = 1e9\n[solver]\nname = "bcd"\n'
    moved = original.replace("panel.tty", "other.tty")
    for decision in (
        reload(changes + moved, "changes to [panels] need a restart"),
        reload("[cel]\n" + original, "the old config stays"),
    ):
        assert (decision["solver"]["name"], decision["confirmed"]) == ("bcd", True)
        assert decision["devices"][0]["task_bits"] == 1000
        assert sum(device["edge_hz"] for device in decision["devices"]) == pytest.approx(1e9)


def test_a_recording_outlives_a_kill_and_plays_again(rig, tmp_path):
    bench = rig("[cell]\nbandwidth_hz = 2e6\n" + panel() + RECORDING)
    live = [bench.client.send(*bench.draw(k), noise_dbm=-110)["latency_s"] for k in (1, 2, 3)]
    bench.client.status()
    bench.daemon.process.kill()
    bench.daemon.process.wait()
    (tmp_path / "run.irsd").rename(kept := tmp_path / "kept.irsd")
    bench.daemon.start()
    bench.await_up()
    for command in (["solve", "--bits", "1"], ["send", "-c", bench.path]):
        lines = irsd_cli(*command, kept, "--json").stdout.splitlines()
        assert [json.loads(line)["latency_s"] for line in lines] == pytest.approx(live, rel=1e-3)


@pytest.mark.parametrize("limit", ["cap", "disk"])
def test_a_recording_that_cannot_grow_stops_alone(rig, tmp_path, limit):
    if limit == "cap":
        bench = rig(panel() + RECORDING + "max_bytes = 60_000")
    else:  # a limit on file size fails a write half-way, as a full disk does
        bench = rig(
            panel() + RECORDING, program=("prlimit", "--fsize=60000", sys.executable, "-m", "irsd")
        )
    assert all(bench.step()["confirmed"] for _ in range(6))
    assert not bench.client.status()["recording"]["active"]
    assert bench.daemon.log().count("has stopped") == 1
    assert len(irsd_cli("solve", tmp_path / "run.irsd", "--json").stdout.splitlines()) == 2


def test_a_damaged_recording_is_left_alone_and_the_daemon_runs(rig, tmp_path):
    (tmp_path / "run.irsd").write_bytes(damaged := b"irsd-recording 1\n" + b"x" * 99)
    bench = rig(panel() + RECORDING)
    assert bench.step()["confirmed"]
    assert "damaged" in bench.client.status()["recording"]["reason"]
    assert (tmp_path / "run.irsd").read_bytes() == damaged


def test_a_plug_in_driver_is_found_by_its_entry_point(tmp_path):
    (tmp_path / "lab_board.py").write_text(
        "import dataclasses\n"
        "from irsd_drivers.open_source_ris import OpenSourceRis\n"
        "class Board(OpenSourceRis):\n"
        "    options_type = dataclasses.make_dataclass('Options', [('room', int)])\n"
        "    def hello(self):\n"
        "        return super().hello() and 'the board of our lab'\n"
    )
    (info := tmp_path / "lab_board-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: lab-board\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[irsd.drivers]\nlab = lab_board:Board\n")
    (tmp_path / "irsd.toml").write_text(panel("lab", keys="room = 3\n"))
    with EmulatedBoard(OpenSourceRisFirmware(GEOMETRY), str(tmp_path / "panel.tty")):
        done = irsd_cli("check", "irsd.toml", "--probe", cwd=tmp_path)
    assert "the board of our lab" in done.stdout


def test_a_probe_needs_no_radio_for_the_devices_of_a_config(tmp_path):
    devices = '[[devices]]\nid = "left"\n[[devices]]\nid = "right"\n'
    (tmp_path / "irsd.toml").write_text(panel("open-source-ris") + devices)
    with EmulatedBoard(OpenSourceRisFirmware(GEOMETRY), str(tmp_path / "panel.tty")):
        done = irsd_cli("check", "irsd.toml", "--probe", cwd=tmp_path)
    assert "devices: left, right; their uplink is simultaneous, 1 MHz" in done.stdout


def test_the_emulator_names_a_radio_that_it_cannot_play(tmp_path):
    radio = '[sounding]\nmode = "power"\n[[radios]]\nkind = "command"\nrun = ["iw"]\n'
    path = write_config(tmp_path, panel() + radio, host=own_loopback())
    command = [sys.executable, "-m", "sim_hardware", "run", path, "--seconds", "0.1"]
    assert "radio 1 (command) is not emulated" in subprocess.check_output(command, text=True)
