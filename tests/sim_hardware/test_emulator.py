import json
import subprocess
import sys
import time

import numpy as np
import pytest
import serial
from scipy.special import j0

from irsd_drivers.open_source_ris import GEOMETRY
from sim_hardware.boards.board import EmulatedBoard
from sim_hardware.boards.firmware import OpenSourceRisFirmware
from sim_hardware.daemon_process import DaemonProcess, own_loopback, write_config
from sim_hardware.world.fading import Fading
from sim_hardware.world.scenario import Scenario
from tests.support.machine import background, sim_cli
from tests.support.rig import panel

PUSH = b"!0x8" + b"0" * 63 + b"\n"


@pytest.mark.parametrize(
    ("sent", "reply"),
    [
        (PUSH.upper(), b"#OK\n"),
        (PUSH + b"?pattern\n", b"#OK\n#0X8" + b"0" * 63 + b"\n"),
        (b"?Vext\n?SerialNo\n", b"#09.14 V\n#SerNo:  12\n"),
        (PUSH.replace(b"\n", b"\r\n"), b""),
        (PUSH[:-2] + b"\n", b""),
        (PUSH[:9] + PUSH, b""),
        (PUSH[:9] + b"\n" + PUSH, b"#OK\n"),
    ],
)
def test_the_real_boards_quirks(sent, reply):
    firmware = OpenSourceRisFirmware(GEOMETRY)
    assert firmware.feed(sent) == reply
    assert firmware.words[0] == (b"#OK" in reply)


def test_the_line_is_paced_and_a_reset_blanks_the_board(tmp_path):
    link = str(tmp_path / "board.tty")
    board = EmulatedBoard(OpenSourceRisFirmware(GEOMETRY), link, baud=9600)
    with board, serial.Serial(link, timeout=60) as port:
        began = time.monotonic()
        port.write(PUSH)
        assert port.readline() == b"#OK\n"
        assert time.monotonic() - began >= 72 * 10 / 9600
        port.write(b"!Reset\n")
        assert port.read_until(b"#READY!\n").startswith(b"\nOpen Source RIS\nFirmware version: 1.1")
        assert not any(board.words)


@pytest.mark.parametrize("rician_k", [0, 4])
def test_fading_has_the_papers_path_loss_and_clarkes_correlation(rician_k):
    world = Fading(Scenario(1, 64, 400), 0, coherence_s=1.0, rician_k=rician_k)
    now, later = (world.at(time_s).arrays["G"] for time_s in (0, 0.7))
    power = np.mean(np.abs(now) ** 2)
    assert 10 * np.log10(power) == pytest.approx(-30 - 22 * np.log10(300), abs=0.1)
    expected = (rician_k + j0(2 * np.pi * 0.423 * 0.7)) / (rician_k + 1)
    assert np.mean(now.conj() * later).real / power == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("flags", [["--seconds", 0.5], ["--sounding", "coherent"]], ids=str)
def test_the_demo_shows_a_gain(flags):
    summary = json.loads(sim_cli("demo", *flags, "--json").stdout)
    assert summary["decisions"] >= 1
    assert summary["latency_s"] < summary["no_irs_latency_s"]


@pytest.mark.parametrize("more", ["", '[sounding]\nmode = "power"\ngroup = [5, 2]'])
def test_run_is_the_boards_and_the_radio_of_another_process(tmp_path, more):
    path = write_config(tmp_path, panel("irsp") + more, host=own_loopback())
    flags = ["--error-db", -20, "--rician-k", 3, "--fault", "add", "--devices", 1, "--antennas", 1]
    command = (sys.executable, "-m", "sim_hardware", "run", path, *flags)
    with background(*command, stdout=subprocess.PIPE) as emulator, DaemonProcess(path):
        assert any("achieved" in line for line in emulator.stdout)
    assert not (tmp_path / "panel.tty").is_symlink()


def test_a_second_emulator_leaves_the_firsts_board(tmp_path):
    path = write_config(tmp_path, panel(), host=own_loopback())
    with EmulatedBoard(OpenSourceRisFirmware(GEOMETRY), str(tmp_path / "panel.tty")):
        assert "another emulator" in sim_cli("run", path, status=2).stderr


def test_the_emulator_replaces_no_file_and_no_real_port(tmp_path):
    (tmp_path / "panel.tty").write_text("mine")
    for port, cause in (("panel.tty", "exists"), ("/dev/ttyUSB99", "cannot stand in")):
        path = write_config(tmp_path, panel(port=port), host=own_loopback())
        assert cause in sim_cli("run", path, status=2).stderr
    assert (tmp_path / "panel.tty").read_text() == "mine"
