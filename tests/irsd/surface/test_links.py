"""Ports and boards as they really behave: bridges, slow boots, and banners after half a line."""

import os
import termios

import pytest

from irsd.config import load_config
from irsd.surface.surface import Surface
from irsd_drivers import Line
from irsd_drivers.text_codec import Sighting
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import free_addresses, own_loopback
from tests.support.machine import wait_until
from tests.support.rig import panel


@pytest.mark.parametrize("scheme", ["socket", "rfc2217", "RFC2217"])
def test_a_board_that_resets_on_connecting_comes_up(tmp_path, scheme):
    [address] = free_addresses(1, own_loopback())
    (tmp_path / "c.toml").write_text(panel(port=f"{scheme}://{address}", timeout_s=0.15))
    config = load_config(tmp_path / "c.toml")
    with EmulatedSurface(config) as emulated:
        [board], surface = emulated.boards, Surface(config)
        board.boot_s, board.resets_on_connecting = 1.2, True
        surface.start()
        try:
            surface.converge(surface.snapshot().states + 1)
            wait_until(lambda: surface.snapshot().confirmed)
        finally:
            surface.stop()
        assert emulated.states().all()


@pytest.mark.parametrize("cut", range(12))
def test_a_banner_is_seen_after_half_a_line_however_it_is_cut(cut):
    sighting, stream = Sighting(b"#READY!"), b"#0X12#READY!\n"
    assert sighting.feed(stream[:cut]) + sighting.feed(stream[cut:]) == 1


def test_closing_a_port_does_not_drop_dtr():
    master, slave = os.openpty()
    settings = termios.tcgetattr(slave)
    settings[2] |= termios.HUPCL
    termios.tcsetattr(slave, termios.TCSANOW, settings)
    line = Line(os.ttyname(slave))
    line.open()
    line.close()
    assert not termios.tcgetattr(slave)[2] & termios.HUPCL
    os.close(master)
    os.close(slave)


def test_each_reset_counts_once(rig):
    bench = rig(panel(timeout_s=0.15))
    states = bench.step()["states"]
    for count in (1, 2):
        bench.board.reset()
        bench.await_latched(states)
        wait_until(lambda: bench.client.status()["confirmed"])
        assert bench.client.status()["panels"][0]["resets"] == count


def test_a_pattern_that_is_aimed_at_and_never_settled_does_not_block_its_line(tmp_path):
    (tmp_path / "c.toml").write_text(panel())
    config = load_config(tmp_path / "c.toml")
    with EmulatedSurface(config) as emulated:
        surface = Surface(config)
        surface.start()
        try:
            wait_until(lambda: surface.snapshot().confirmed)
            zeros = surface.snapshot().states
            for states in (zeros + 1, zeros) * 2:
                surface.aim(states)
                wait_until(lambda: surface.snapshot().confirmed)
                assert emulated.states().tolist() == states.tolist()
        finally:
            surface.stop()
