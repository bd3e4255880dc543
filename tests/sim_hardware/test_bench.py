"""The emulator as a user's own tests meet it."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from sim_hardware import EmulatedBench
from tests.support.machine import background, run, wait_until
from tests.support.rig import panel

USERS_TESTS = """
import sys, pytest

def test_first_nothing_is_imported():
    assert not {"numpy", "irsd", "sim_hardware.bench"} & set(sys.modules)

@pytest.mark.irsd_bench(bench="noisy", seed=2)
def test_mine(irsd_bench):
    irsd_bench.client.sound(wait=True)
    assert irsd_bench.true_power_dbm()[0] > irsd_bench.best_power_dbm()[0] - 4
"""


def test_an_install_gives_the_fixture_and_it_costs_other_tests_nothing(tmp_path):
    (tmp_path / "test_own.py").write_text(USERS_TESTS)
    assert "2 passed" in run(sys.executable, "-m", "pytest", "-W", "error", cwd=tmp_path).stdout


def write_labs_config(folder):
    """Write a config with two devices, and two boards at ports that the bench must not open."""
    (folder / "states.txt").write_text("f [GHz],a,b\n5,0,170\n6,0,170\n")
    path = folder / "lab.toml"
    path.write_text(
        '[cell]\ncarrier_hz = 5.5e9\n[recording]\npath = "run.irsd"\n[[devices]]\n[[devices]]\n'
        + panel(port="/dev/ttyUSB0", more='calibration = "states.txt"')
        + panel("irsp", port="socket://pi.invalid:7000", keys="rows = 2\ncols = 4\nbits = 2\n")
    )
    return path


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with EmulatedBench(write_labs_config(tmp_path_factory.mktemp("lab"))) as bench:
        yield bench


def test_moving_a_device_changes_only_its_power(lab):
    before = lab.true_power_dbm()
    lab.move(1, 0, 2, device=1)
    assert (lab.true_power_dbm() == before).tolist() == [True, False]


def test_readings_agree_with_the_true_power(lab):
    assert lab.client.measure(repeats=8) == pytest.approx(lab.true_power_dbm(), abs=0.7)


def test_the_best_beam_beats_a_blank_surface(lab):
    assert (lab.best_power_dbm() > lab.true_power_dbm()).all()


def test_an_unknown_fault_is_refused_with_the_known_ones(lab):
    with pytest.raises(ValueError, match="choose from unplug"):
        lab.fault("fire")


def test_a_power_cut_blanks_the_board_until_the_daemon_restores_it():
    with EmulatedBench(seed=1) as bench:
        bench.client.set([1] * 256)
        bench.fault("power-cut", seconds=0.2)
        assert not bench.states.any()
        wait_until(lambda: bench.states.all())


def test_two_run_side_by_side_and_leave_nothing(tmp_path):
    with EmulatedBench(write_labs_config(tmp_path)) as labs, EmulatedBench(seed=1) as usual:
        usual.client.set([1] * 256)
        assert (labs.states.tolist(), usual.states.sum()) == ([0] * 264, 256)
        labs.fault("unplug", seconds=600)  # which must not keep the bench from ending
    assert [labs._daemon.process.poll(), usual._daemon.process.poll()] == [0, 0]
    assert not labs.config_path.parent.exists()
    assert sorted(file.name for file in tmp_path.iterdir()) == ["lab.toml", "states.txt"]


KILLED = """
import time, sim_hardware
with sim_hardware.EmulatedBench() as bench:
    print(bench._daemon.process.pid, flush=True)
    time.sleep(600)
"""


def test_its_daemon_does_not_outlive_a_test_that_is_killed(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with background(sys.executable, "-c", KILLED, stdout=subprocess.PIPE) as test:
        status = Path(f"/proc/{int(test.stdout.readline())}/status")
        test.send_signal(signal.SIGKILL)

    def has_ended():
        try:
            return "zombie" in status.read_text()
        except OSError:
            return True

    wait_until(has_ended)
