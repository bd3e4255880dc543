import json

import pytest
from rich.console import Console

from irsd import Device
from irsd.cli.output.live import render
from irsd.config import load_config
from irsd_drivers import Geometry
from sim_hardware.boards.board import EmulatedBoard
from sim_hardware.boards.firmware import IrspFirmware
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import free_addresses, own_loopback, write_config
from tests.support.machine import irsd_cli
from tests.support.rig import DRIVERS, panel

LEFT_HALF = ([1] * 8 + [0] * 8) * 16


def operate(bench, *arguments, **options):
    return irsd_cli(*arguments, "-c", bench.path, **options)


def test_hold_set_and_resume(rig):
    bench = rig()
    states = bench.step()["states"]
    operate(bench, "hold")
    assert bench.step()["states"] == states
    operate(bench, "set", "0x" + "FF00" * 16)
    assert bench.step()["states"] == bench.latched() == LEFT_HALF
    assert json.loads(operate(bench, "status", "--json").stdout)["mode"] == "held"
    operate(bench, "set", "0x" + "F" * 64)
    operate(bench, "resume")
    assert bench.step()["states"] == bench.latched() != [1] * 256


def test_only_a_pattern_that_is_beyond_doubt_is_set(rig, tmp_path):
    bench = rig()
    operate(bench, "set", "0x" + "FF00" * 16)
    (tmp_path / "kept.txt").write_text(f"!0x{'0' * 64} [1]\r\n!0x{'f' * 64} [2]\r\n", "utf-8-sig")
    assert "--pick" in operate(bench, "set", tmp_path / "kept.txt", status=2).stderr
    assert "64" in operate(bench, "set", "0xFF", status=2).stderr
    assert bench.latched() == LEFT_HALF
    operate(bench, "set", tmp_path / "kept.txt", "--pick", 2)
    assert bench.latched() == [1] * 256


def test_a_pattern_set_during_an_outage_arrives_with_the_board(rig):
    bench = rig(plugged=False)
    assert "is down" in irsd_cli("set", "FF00" * 16, "-c", bench.path, status=1).stderr
    bench.board.plug()
    bench.await_latched(LEFT_HALF)


def test_the_view_shows_ids_as_text_and_is_plain_in_a_pipe(rig):
    bench = rig(panel("irsp"))
    bench.client.send(bench.draw(1)[0], [Device(id="[red]\x1b[2J")])
    console = Console(width=100, record=True)
    console.print(render(bench.client.status(), coloured=True))
    assert "[red]\\x1b[2J" in console.export_text()
    piped = irsd_cli("watch", "--seconds", 0, "-c", bench.path).stdout
    assert "ms with the IRS" in piped
    assert "\x1b" not in piped


@pytest.mark.parametrize("command", ["status", "watch", "hold", "resume", "sound", "set 0xFF"])
def test_with_no_daemon_each_command_says_so(tmp_path, command):
    path = write_config(tmp_path, panel(), host=own_loopback())
    assert "no daemon answers" in irsd_cli(*command.split(), "-c", path, status=1).stderr


def test_a_probe_tests_each_board_and_leaves_its_pattern(tmp_path):
    body = "".join(panel(driver, port=f"{driver}.tty") for driver in DRIVERS)
    path = write_config(tmp_path, body + '[sounding]\nmode = "power"\nreadings = 900')
    with EmulatedSurface(load_config(path)) as surface:
        surface.boards[0].firmware.words = bytes(LEFT_HALF)
        printed = irsd_cli("check", path, "--probe").stdout
        assert list(surface.boards[0].words) == LEFT_HALF
    assert printed.count("write and read-back work; round trip") == 3
    assert "A round takes" in printed
    assert "group = [1, 2]" in printed


def test_a_probe_explains_each_failure(rig, tmp_path):
    rig()
    ports = ("panel.tty", "absent.tty", "silent.tty", "other.tty")
    (path := tmp_path / "probed.toml").write_text(
        "".join(panel("irsp", port=port, timeout_s=0.5) for port in ports)
    )
    silent, other = (
        EmulatedBoard(IrspFirmware(Geometry(4, 4, 1)), str(tmp_path / port)) for port in ports[2:]
    )
    silent.silent = True
    with silent, other:
        lines = irsd_cli("check", path, "--probe", status=1).stderr.splitlines()
    for line, cause in zip(lines, ("busy", "does not exist", "silent", "4 × 4"), strict=True):
        assert cause in line


def test_a_probe_does_not_take_a_network_board_from_the_daemon(rig):
    bench = rig(panel(port="socket://" + free_addresses(1, own_loopback())[0]))
    assert "busy" in irsd_cli("check", bench.path, "--probe", status=1).stderr
    assert bench.client.status()["panels"][0]["outages"] == 0


def test_a_key_is_never_overwritten(tmp_path):
    irsd_cli("keygen", tmp_path / "radio")
    secret = (tmp_path / "radio.key_secret").read_bytes()
    irsd_cli("keygen", tmp_path / "radio", status=2)
    assert (tmp_path / "radio.key_secret").read_bytes() == secret
