"""A port's link may come or go between any two looks at it, as udev's does."""

import contextlib
import os

import pytest

from irsd.config import load_config
from irsd.errors import BadInput
from irsd.surface.surface import Surface
from irsd_drivers import PortError
from sim_hardware.boards.surface import EmulatedSurface
from tests.support.rig import panel

TWO_TILES = "".join(
    panel("text", keys=f'rows = 4\ncols = 8\nbits = 1\ncommand = "{tile} {{hex}}\\n"\nack = "OK"\n')
    for tile in "AB"
)
pytestmark = [
    pytest.mark.parametrize("looks", [1, 2, 3]),
    pytest.mark.parametrize("was_in", [0, 1]),
]


@pytest.fixture
def replugging(tmp_path, monkeypatch, looks, was_in):
    """Within it, the port's link comes or goes just after that many looks at it."""
    master, slave = os.openpty()
    link, lstat, seen = tmp_path / "panel.tty", os.lstat, []
    (tmp_path / "panel.tty.emulated").symlink_to(os.ttyname(slave))
    if was_in:
        link.symlink_to(os.ttyname(slave))

    def look(path, **options):
        try:
            return lstat(path, **options)
        finally:
            seen.append(os.fspath(path))
            if seen[-1] == str(link) and seen.count(str(link)) == looks:
                link.unlink() if was_in else link.symlink_to(os.ttyname(slave))

    @contextlib.contextmanager
    def replugging():
        with monkeypatch.context() as patch:
            patch.setattr(os, "lstat", look)
            yield
        assert str(link) in seen

    yield replugging
    os.close(master)
    os.close(slave)


def loaded(folder, body):
    (folder / "c.toml").write_text(body)
    return load_config(folder / "c.toml")


def test_panels_on_one_port_share_its_line(tmp_path, replugging):
    config = loaded(tmp_path, TWO_TILES)
    with replugging():
        first, second = Surface(config).panels
    assert first.link.board.line is second.link.board.line


def test_panels_on_one_port_are_one_emulated_board(tmp_path, replugging):
    config = loaded(tmp_path, TWO_TILES)
    with replugging():
        assert len(EmulatedSurface(config).boards) == 1


def test_twins_on_one_port_are_refused(tmp_path, replugging):
    with replugging(), pytest.raises(BadInput, match="two panels have the port"):
        loaded(tmp_path, panel() * 2)


def test_a_line_opens_once_its_port_is_there_and_not_before(tmp_path, replugging, was_in):
    line, opened = loaded(tmp_path, panel()).panels[0].line(), []
    with replugging():
        for _ in range(4):
            with contextlib.suppress(PortError), contextlib.closing(line):
                line.open()
                line.has_moved()
                opened.append(True)
                continue
            opened.append(False)
    assert opened == sorted(opened, reverse=was_in)
    assert opened[-1] == (not was_in)


def test_a_port_is_called_emulated_only_while_it_is_there(tmp_path, replugging, was_in):
    [config] = loaded(tmp_path, panel()).panels
    with replugging():
        said = [config.is_emulated for _ in range(4)]
    assert said == sorted(said, reverse=was_in)
    assert said[-1] == (not was_in)
