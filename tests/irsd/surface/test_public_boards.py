"""The four public boards, from the configs that irsd writes out, and the rest of `text`."""

import contextlib
import json
import re
import socket
import threading
import zlib

import numpy as np
import pytest

from irsd.config import load_config
from irsd.surface.surface import Surface
from irsd.surface.wiring import SurfaceWiring
from irsd_drivers import BoardError, Geometry, Line, NoAnswer
from irsd_drivers.text import TextBoard
from irsd_drivers.text_codec import Dialect, Template
from sim_hardware.boards.public import true_places
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import free_addresses, own_loopback
from tests.support.machine import ROOT, irsd_cli, wait_until
from tests.support.rig import panel

BOARDS = ["openris", "metasurface-control", "low-cost-ris", "near-field-ris"]


class Bench:
    def __init__(self, emulated, surface):
        self.emulated, self.surface, [self.board] = emulated, surface, emulated.boards
        self._generator = np.random.default_rng(0)

    def push(self):
        """Once it is confirmed, a pattern must be the one that is latched."""
        self.states = self._generator.integers(2, size=self.emulated.config.elements)
        self.surface.converge(self.states)
        wait_until(lambda: self.surface.snapshot().confirmed)
        assert self.is_latched()

    def is_latched(self):
        return (self.emulated.states() == self.states).all()


@pytest.fixture(params=BOARDS)
def bench(request, tmp_path):
    text, [address] = (
        (ROOT / f"configs/boards/{request.param}.toml").read_text(),
        free_addresses(1, own_loopback()),
    )
    text = re.sub('port = ".*"', f'port = "socket://{address}"', text).replace("timeout_s = 2", "")
    (tmp_path / "c.toml").write_text(text.replace("bits = 1", "bits = 1\ntimeout_s = 0.3"))
    config = load_config(tmp_path / "c.toml")
    with EmulatedSurface(config) as emulated:
        emulated.boards[0].resets_on_connecting = (
            "ttyACM" in (ROOT / f"configs/boards/{request.param}.toml").read_text()
        )
        surface = Surface(config)
        surface.start()
        try:
            yield Bench(emulated, surface)
        finally:
            surface.stop()


def test_it_latches_and_comes_back_from_each_fault_that_it_can_show(bench):
    bench.push()
    bench.push()
    bench.board.garble("lose", toward_board=True)
    bench.push()
    bench.board.garble("lose", toward_board=False)
    bench.push()
    bench.board.delay_ack(0.4)
    bench.push()
    bench.push()
    bench.board.unplug()
    bench.board.reset()
    wait_until(lambda: not any(bench.surface.snapshot().up))
    bench.board.plug()
    wait_until(lambda: bench.surface.snapshot().confirmed)
    assert bench.is_latched()


@pytest.mark.parametrize("name", BOARDS)
def test_its_config_is_written_out_and_valid(tmp_path, name):
    (tmp_path / "c.toml").write_text(irsd_cli("write", name).stdout)
    assert load_config(tmp_path / "c.toml").panels[0].driver == "text"


def test_each_field_is_what_the_manual_says():
    def render(text, separator=""):
        return Template("command", text, separator, Geometry(1, 5, 2)).render(
            bytes([3, 0, 1, 2, 3])
        )

    assert render("+{dec}@{hex}") == b"+795@31b"
    assert render("{bin}", " ") == b"11 00 01 10 11"
    assert render("{0xAA}{bytes}") == b"\xaa\xc6\xc0"
    assert render('{"n":{length},"crc":"{crc32}"}') == b'{"n":2,"crc":"%08x"}' % zlib.crc32(
        b"\xc6\xc0"
    )


@contextlib.contextmanager
def scripted(dialect, greeting, reply):
    """A board on TCP that is none of the emulator's."""
    with socket.create_server((own_loopback(), 0)) as server:

        def serve():
            with server.accept()[0] as peer, contextlib.suppress(OSError):
                peer.sendall(greeting)
                while peer.recv(9999):
                    peer.sendall(reply)

        threading.Thread(target=serve, daemon=True).start()
        line = Line(
            "socket://{}:{}".format(*server.getsockname()), timeout_s=0.5, dtr=False, rts=False
        )
        with contextlib.closing(line):
            line.open()
            yield TextBoard(line, Geometry(2, 4, 1), dialect)


def test_a_greeting_is_no_acknowledgement_and_the_error_shows_both_sides():
    with (
        scripted(Dialect("P{hex}\n", "OK"), b"OK\n", b"what?\n") as board,
        pytest.raises(NoAnswer) as caught,
    ):
        board.write(bytes(8))
    assert re.search(r"said 'what\?' to 'P00\\n', where 'OK' is expected", str(caught.value))
    assert "baud" not in str(caught.value)


def test_a_long_acknowledgement_among_long_telemetry():
    chatter = b"t" * 5000 + b"\nack " + b"x" * 3000 + b"\n"
    with scripted(Dialect("{bin}\n", ack_prefix="ack"), b"", chatter) as board:
        board.write(bytes(8))
        assert board.line.in_step
    with (
        scripted(Dialect("{bin}\n", ack_prefix="nak"), b"", chatter) as board,
        pytest.raises(BoardError),
    ):
        board.write(bytes(8))


def test_a_board_that_says_nothing_is_taken_on_trust(rig):
    bench = rig(
        panel(
            "text",
            keys='rows = 2\ncols = 4\nbits = 1\ncommand = "{hex}\\n"\nack = ""\nlatch_s = 0.01\n',
        )
    )
    decision = bench.step()
    assert decision["confirmed"]
    bench.await_latched(decision["states"])
    assert "on trust" in irsd_cli("status", "-c", bench.path).stdout
    assert "on trust" in irsd_cli("check", bench.path).stdout


@pytest.mark.parametrize("name", BOARDS)
def test_an_aimed_beam_is_the_best_on_the_boards_true_wiring(tmp_path, name):
    text = (ROOT / f"configs/boards/{name}.toml").read_text()
    if "\n[cell]" not in text:
        text += "pitch_m = [0.005, 0.005]\n[cell]\ncarrier_hz = 28e9\n"
    (tmp_path / "c.toml").write_text(text)
    config = load_config(tmp_path / "c.toml")
    aim = ("aim", "-c", tmp_path / "c.toml", "--from", "-20,10", "--to", "45,-25")
    states = np.array(json.loads(irsd_cli(*aim, "--dry-run", "--json").stdout)["states"])
    emulated, words = EmulatedSurface(config), SurfaceWiring(config).to_boards(states)
    for section, sent, wiring in zip(config.panels, words, emulated.wiring.panels, strict=True):
        assert (true_places(section) == wiring.places).all()
        assert name == "openris" or not np.frombuffer(sent, np.uint8)[wiring.places == 0].any()
    assert (emulated.wiring.from_boards(words) == states).all()


def test_the_emulator_keeps_a_boards_wiring_whatever_the_config_says(tmp_path):
    text = (ROOT / "configs/boards/metasurface-control.toml").read_text().partition("tiles =")[0]
    (tmp_path / "c.toml").write_text(text)
    wiring = EmulatedSurface(load_config(tmp_path / "c.toml")).wiring.panels[0]
    assert wiring.order[[0, 1, 16, 17, 95]].tolist() == [1, 0, 12, 13, 92]


DIALECTS = {
    "a decimal number, echoed raw": 'command = "+{dec}@"\nack = "{bytes}"',
    "echoed in a line": 'command = "S{dec}\\n"\nack = "OK {HEX}"',
    "twice in a frame": 'command = "{0x02}{bytes}{bytes}"\nack = "{0x06}"',
    "in two frames": 'steps = [{command = "A{hex}\\n", ack = "a{hex}"}, '
    '{command = "B{bin}\\n", ack = "b"}]',
}


@pytest.mark.parametrize("name", DIALECTS)
def test_numbers_echoes_and_copies(tmp_path, name):
    wire = "map = [0, 3, 2, 1, " + ", ".join(map(str, range(4, 31))) + ", 0]"
    keys = f"rows = 5\ncols = 6\nbits = 1\n{wire}\n{DIALECTS[name]}"
    (tmp_path / "c.toml").write_text(panel("text", keys=keys, timeout_s=0.3))
    config = load_config(tmp_path / "c.toml")
    with EmulatedSurface(config) as emulated:
        (surface := Surface(config)).start()
        try:
            bench = Bench(emulated, surface)
            for noise in ("lose", "lose", "add"):
                bench.push()
                assert bench.board.words[0] == bench.board.words[-1] == 0
                bench.board.garble(noise, toward_board=False)
        finally:
            surface.stop()


def test_an_echo_may_hold_line_ends_and_must_be_the_pattern():
    dialect, words = Dialect("+{dec}@", "{bytes}"), bytes([0, 0, 0, 0, 1, 0, 1, 0])
    with scripted(dialect, b"", b"\n") as board:
        board.write(words)
        with pytest.raises(NoAnswer):
            board.write(words[::-1])
    with scripted(Dialect("{hex}\n", "OK {hex}"), b"", b"OK 0A\r\n") as board:
        board.write(words)
        with pytest.raises(NoAnswer, match=r"said 'OK 0A'.*'OK 50' is expected"):
            board.write(words[::-1])
    huge = Template("command", "{dec}", "", Geometry(128, 128, 4))
    assert huge.parse(huge.render(b"\17" * 128**2).decode()) == b"\17" * 128**2


def test_the_unos_shorter_frame_is_not_taken_for_the_leonardos(tmp_path):
    text = (ROOT / "configs/boards/metasurface-control.toml").read_text()
    text = re.sub('port = ".*"', 'port = "panel.tty"', text)
    (tmp_path / "c.toml").write_text(text)
    (tmp_path / "uno.toml").write_text(text.replace('"{0x01}{0x01}{bytes}"', '"{bytes}"'))
    with EmulatedSurface(load_config(tmp_path / "uno.toml")):
        (surface := Surface(load_config(tmp_path / "c.toml"))).start()
        try:
            surface.converge(np.arange(96) % 2)
            wait_until(lambda: "a shorter one" in (surface.panels[0].error or ""))
            assert not surface.snapshot().confirmed
        finally:
            surface.stop()
