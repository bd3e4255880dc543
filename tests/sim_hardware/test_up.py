"""`irsd up` and `irsd-sim up`, `first_port`, and `[emulator]`."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import irsd
from irsd.config import load_config
from irsd.errors import BadInput
from sim_hardware.world.choice import Choice
from tests.support.edge_site import is_running
from tests.support.machine import background, sim_cli, wait_until

BENCH = """
[[panels]]
driver = "open-source-ris"
port = "panel.tty"
[solver]
name = "greedy"
[[devices]]
id = "door"
[[devices]]
id = "desk"
"""


def config(folder, first_port, more=""):
    """Each test has ports of its own, below those that the system hands out."""
    folder.mkdir(exist_ok=True)
    (folder / "irsd.toml").write_text(f"first_port = {first_port}\n{BENCH}{more}")
    return folder / "irsd.toml"


@contextlib.contextmanager
def up(path, *flags, program="sim_hardware"):
    log = path.with_name(f"{program}.log")
    command = (sys.executable, "-m", program, "up", path, *flags)
    with log.open("w") as out, background(*command, stdout=out, stderr=out) as process:
        yield process, log.read_text
    assert "Traceback" not in log.read_text()


def parts_of(process):
    """Return the ids of its children, in the order of their start."""
    if not (path := Path(f"/proc/{process.pid}/task/{process.pid}/children")).exists():
        pytest.skip("this system does not list a process's children")
    return list(map(int, path.read_text().split()))


def test_two_benches_run_side_by_side_and_ctrl_c_ends_every_part(tmp_path):
    paths = [config(tmp_path / "a", 21000, "[edge]\nworkers = 1"), config(tmp_path / "b", 21100)]
    with up(paths[0]) as (first, first_log), up(paths[1], "--web") as (second, second_log):
        for log in (first_log, second_log):
            wait_until(lambda log=log: "up       | found door, desk" in log())
        wait_until(lambda: "web      | " in second_log() and ":21104" in second_log())
        assert "emulator | desk: an emulated uplink is at tcp://127.0.0.1:21012" in first_log()
        with irsd.Client.from_config(paths[0]) as client:
            wait_until(lambda: client.status()["edge"])

        parts = parts_of(first) + parts_of(second)
        assert len(parts) == 6
        first.send_signal(signal.SIGINT)
        assert first.wait() == 130
        second.kill()  # its parts still end
        wait_until(lambda: not any(map(is_running, parts)))


def test_a_part_that_dies_is_named(tmp_path):
    with up(config(tmp_path, 21200)) as (process, log):
        wait_until(lambda: "| found" in log())
        emulator, daemon = parts_of(process)
        os.kill(daemon, signal.SIGKILL)
        assert process.wait() == 1
        assert "the part 'daemon' was killed by signal 9" in log().splitlines()[-1]
        assert not is_running(emulator)


def test_irsd_up_runs_commands_on_boards_that_are_there_and_ends_as_one_fails(tmp_path):
    path = config(tmp_path, 21300)
    emulator = (sys.executable, "-m", "sim_hardware", "run", path)
    commands = [f"irsd status -c '{path}'", "irsd nonsense", "irsd ports"]
    flags = [f"--run={command}" for command in commands]
    with (
        background(*emulator, stdout=subprocess.DEVNULL),
        up(path, *flags, program="irsd") as (process, log),
    ):
        assert process.wait() == 2
        assert "\npanel1 " in log()
        assert "running irsd ports" not in log()


@pytest.mark.parametrize("stage", ["loads", "starts the emulator", "starts the daemon"])
def test_ctrl_c_during_the_start_prints_no_traceback(stage, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "sim_hardware", "up"]
    with subprocess.Popen(
        [*command, config(tmp_path, 21400 + 10 * len(stage))], stderr=subprocess.PIPE, text=True
    ) as process:
        word = {"loads": "typer", "starts the emulator": "irsd.config.whole"}.get(stage, "ready: ")
        assert any(word in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
        assert process.wait() in (130, -signal.SIGINT)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--run", "irsd status && irsd hold"], "runs no shell"),
        (["--run", "echo 'open"], "No closing quotation"),
        (["--devices", "2"], "give that too"),
    ],
)
def test_bad_flags_are_refused_before_anything_starts(flags, cause, tmp_path):
    done = sim_cli("up", config(tmp_path, 21700), *flags, status=2)
    assert cause in done.stderr
    assert "emulator |" not in done.stderr


@pytest.mark.parametrize("first_port", ['"6000"', "0", "65500", "6000.0", "true"])
def test_a_bad_first_port_is_refused(first_port, tmp_path):
    with pytest.raises(BadInput, match="first_port"):
        load_config(config(tmp_path, first_port))


def test_an_address_that_is_given_wins_over_first_port(tmp_path):
    loaded = load_config(config(tmp_path, 6000, '[sockets]\ncontrol = "tcp://127.0.0.1:7000"'))
    assert loaded.sockets.control == "tcp://127.0.0.1:7000"
    assert loaded.sockets.decisions == "tcp://127.0.0.1:6001"


def room_of(tmp_path, keys):
    loaded = load_config(config(tmp_path, 6000, f"[emulator]\n{keys}"))
    return Choice(loaded, 2, antennas=1, subcarriers=None, seed=0).room()


def test_the_config_places_each_device_and_lets_any_walk(tmp_path):
    room = room_of(tmp_path, "places = {door = [1, 2, 3], desk = [0, 0, 4]}\nspeeds = {desk = 0.5}")
    assert np.array([route(2.0) for route in room.routes]).tolist() == [[1, 2, 3], [1, 0, 4]]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("places = {dor = [1, 2, 3]}", "no device has the id 'dor'"),
        ("places = {door = [1, 2]}", "places door"),
        ("places = {door = [1, 2, 0]}", "in front of the surface"),
        ("speeds = {desk = -1}", "speeds desk"),
        ("sead = 1", "sead"),
    ],
)
def test_a_mistake_in_the_emulators_section_is_named(keys, cause, tmp_path):
    with pytest.raises(BadInput, match=cause):
        room_of(tmp_path, keys)
