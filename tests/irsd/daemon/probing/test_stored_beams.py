"""Stored patterns through the daemon, on boards that take only a beam's number or name."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

from irsd import Codebook, Refused, solve
from irsd.config import load_config
from irsd.errors import BadInput
from irsd.files.patterns import as_words
from irsd.model.layout import Placement
from irsd_drivers import Geometry
from sim_hardware.daemon_process import DaemonProcess, own_loopback, write_config
from sim_hardware.world.codebooks import beam_grid
from sim_hardware.world.table import Table, TableRadio
from tests.support.machine import background, irsd_cli, wait_until
from tests.support.rig import panel

SHAPE, PITCH = Geometry(4, 8, 2), (0.027, 0.027)
BEAMS = beam_grid(Placement(4, 8, PITCH), Codebook.uniform(2), (4, 16), 0)
CASCADE = np.exp(1j * (0.4 * np.arange(4)[:, None] + 1.3 * np.arange(8))).ravel()
POWER_DBM = 10 * np.log10(abs(1j**BEAMS.states @ CASCADE) ** 2 + 30) - 90
BEST = int(POWER_DBM.argmax())
BY_INDEX = (
    'command = "B {index}\\n"\nfirst_index = 1\nread_command = "B?\\n"\nread_reply = "B={index}"\n'
)
BY_NAME = 'command = "GO {name}\\n"\n'


def config(folder, keys, more="", names_only=False):
    pairs = zip(BEAMS.states, BEAMS.names, strict=True)
    lines = [name if names_only else f"{as_words(row, [SHAPE])} {name}" for row, name in pairs]
    (folder / "beams.txt").write_text("\n".join(lines))
    keys = f'rows = 4\ncols = 8\nbits = 2\npitch_m = {list(PITCH)}\nack = "OK"\n{keys}'
    solver = f'[solver]\npatterns = "beams.txt"\n{more}'
    return "[cell]\ncarrier_hz = 5.5e9\n" + panel("text", keys=keys) + solver


def overheard(bench):
    firmware, heard = bench.board.firmware, bytearray()
    feed = firmware.feed
    firmware.feed = lambda data: heard.extend(data) or feed(data)
    return heard


def test_estimates_set_and_aim_take_stored_beams(rig, tmp_path):
    bench = rig(config(tmp_path, BY_INDEX))
    heard, (channel, devices), c = overheard(bench), bench.draw(), ("-c", bench.path)
    decision = bench.client.send(channel, devices)
    best = solve(
        channel, devices, bench.config.defaults.cell, Codebook.uniform(2), patterns=BEAMS.states
    )
    assert decision["states"] == best.states.tolist() == bench.latched()
    assert decision["solver"]["name"] == bench.client.status()["solver"] == "stored"
    assert f"B {decision['stored']['number']}\n".encode() in heard

    irsd_cli("set", tmp_path / "beams.txt", "--pick", "r1c5", *c)
    assert (bench.latched(), b"B 22\n" in heard) == (BEAMS.states[21].tolist(), True)
    refusal = irsd_cli("set", "0x0123456789ABCDEF", *c, status=2).stderr
    assert "takes only its 64 stored beams" in refusal
    irsd_cli(*refusal.split("`")[1].split()[1:], *c)
    with pytest.raises(Refused, match="stored beams"):
        bench.client.set([1] * 31 + [2])

    aimed = json.loads(irsd_cli("aim", "--from", "0,0", "--to", "30,0", "--json", *c).stdout)
    assert (
        aimed["states"] == bench.latched() == BEAMS.states[aimed["stored"]["number"] - 1].tolist()
    )
    assert aimed["gain_db"] > -1.5
    bench.board.reset()
    bench.await_latched(aimed["states"])

    (tmp_path / "beams.txt").write_text("0x0123456789ABCDEF")
    bench.daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "stored patterns need a restart" in bench.daemon.log())
    bench.client.resume()
    assert BEAMS.place(np.array(bench.step()["states"])) is not None


def test_a_round_among_names_alone(rig, tmp_path):
    bench = rig(config(tmp_path, BY_NAME, '[sounding]\nmode = "power"\n', names_only=True))
    heard, c = overheard(bench), ("-c", bench.path)
    radio = TableRadio(Table(bench.config.stored, POWER_DBM[:, None]), bench.surface, lambda _: 0)
    decision = bench.client.answer_probes(radio.read)
    assert decision["stored"] == {
        "number": BEST + 1,
        "name": BEAMS.names[BEST],
        "has_states": False,
    }
    assert decision["measured_dbm"] == {"after": [pytest.approx(POWER_DBM[BEST], abs=0.01)]}
    sent = bytes(heard).decode().split()[1::2]
    assert (set(sent), sent[-1]) == (set(BEAMS.names), BEAMS.names[BEST])
    assert f"stored number {BEST + 1}: {BEAMS.names[BEST]}" in irsd_cli("status", *c).stdout
    irsd_cli("set", tmp_path / "beams.txt", "--pick", "r0c2", *c)
    assert heard.endswith(b"GO r0c2\n")
    assert "not known" in irsd_cli("save", tmp_path / "mine.txt", *c, status=1).stderr
    assert "only the beams' names" in irsd_cli("aim", "--from=0,0", "--to=9,0", *c, status=2).stderr
    with pytest.raises(Refused, match="only the beams' names"):
        bench.step()


def test_the_emulator_replays_a_table_and_the_tracker_steps_with_it(tmp_path):
    body = config(tmp_path, BY_INDEX, '[sounding]\nmode = "power"\nreadings = 48\ntrack = true\n')
    path = write_config(tmp_path, body, host=own_loopback())
    moved_dbm = np.roll(POWER_DBM, 2)
    np.savez(tmp_path / "table.npz", states=BEAMS.states, power_dbm=np.c_[POWER_DBM, moved_dbm])
    replay = ("run", path, "--table", tmp_path / "table.npz", "--step-s", 3)
    with (
        background(sys.executable, "-m", "sim_hardware", *replay, stdout=subprocess.DEVNULL),
        DaemonProcess(path) as daemon,
        daemon.client() as client,
    ):
        wanted = {BEST + 1, int(moved_dbm.argmax()) + 1}
        for decision in client.decisions(60):
            wanted.discard(decision["stored"]["number"])
            if not wanted:
                break
        assert not wanted


def test_a_board_on_a_beam_that_is_not_listed_comes_up_unconfirmed(rig, tmp_path):
    bench = rig(config(tmp_path, BY_INDEX))
    bench.daemon.stop()
    firmware = bench.board.firmware
    feed, firmware.feed = firmware.feed, lambda data: b"B=999\r\n" if b"?" in data else b""
    bench.daemon.start()
    bench.await_up()
    assert (bench.client.status()["confirmed"], bench.client.status()["stored"]) == (False, None)
    firmware.feed = feed
    assert bench.step()["confirmed"]
    bench.daemon.stop()
    assert "write and read-back work" in irsd_cli("check", bench.path, "--probe").stdout


@pytest.mark.parametrize(
    ("keys", "beams", "cause"),
    [
        (BY_INDEX, None, "needs patterns = FILE"),
        (BY_NAME, "0x0000000000000000\n", "printable name"),
        (BY_NAME, "0x0000000000000000 a\n0x0000000000000001 a\n", "name of its own"),
        (BY_NAME, "left\n0x00000000000000\n", "digits"),
        ('command = "{hex}\\n"\n', "left\nright\n", "names alone"),
        (BY_INDEX, "".join(f"0x{n:016x}\n" for n in range(10_001)), "limit of 10000"),
    ],
    ids=range(6),
)
def test_a_config_that_cannot_work_is_refused(tmp_path, keys, beams, cause):
    body = config(tmp_path, keys)
    (tmp_path / "beams.txt").write_text(beams or "")
    with pytest.raises(BadInput, match=cause):
        load_config(write_config(tmp_path, body if beams else body.partition("[solver]")[0]))


def test_save_hex_export_and_a_start_on_hold(rig, tmp_path):
    bench = rig(panel("text") + '[recording]\npath = "run.irsd"\n')
    c, mine, decided = ("-c", bench.path), tmp_path / "mine.txt", []
    for name in ("left", "-30"):
        decided.append(bench.step()["states"])
        irsd_cli("save", mine, f"--name={name}", *c)
    assert irsd_cli("hold", "--hex", *c).stdout.strip() == as_words(
        np.array(decided[1]), [Geometry(4, 8, 1)]
    )
    irsd_cli("set", mine, "--pick", "left", *c)
    assert bench.latched() == decided[0]
    irsd_cli("export", tmp_path / "run.irsd", "--out", tmp_path / "run.csv")
    irsd_cli("set", tmp_path / "run.csv", "--pick", "last", *c)
    assert bench.latched() == decided[1]

    bench.daemon.stop()
    bench.daemon._command.append("--hold")
    bench.daemon.start()
    bench.await_up()
    assert (bench.step()["held"], bench.latched()) == (True, decided[1])
