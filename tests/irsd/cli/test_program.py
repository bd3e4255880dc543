"""What all commands share."""

import os
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from irsd.cli.app import PANELS, app
from irsd.cli.program import make_app
from tests.support.machine import irsd_cli
from tests.support.rig import panel


def test_only_a_command_that_reads_a_config_takes_one():
    without = set()
    for name, command in typer.main.get_command(app).commands.items():
        if not any("-c" in parameter.opts for parameter in command.params):
            without.add(name)
    assert without == {"export", "keygen", "offload", "plot", "ports", "write"}


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "irsd", "write", "dashboard"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize(("error", "status"), [("ValueError", 1), ("BadInput", 2)])
def test_only_a_users_mistake_exits_as_one(error, status):
    script = (
        "from irsd.cli.program import *\n"
        f"def fail(**_): raise {error}('oops')\n"
        "run_app(fail, 'irsd')"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == status


def test_check_prints_names_as_text(tmp_path):
    (tmp_path / "c.toml").write_text(panel(more='name = "a\\nb"'))
    assert "a\\nb: open-source-ris" in irsd_cli("check", "-c", tmp_path / "c.toml").stdout


def test_check_warns_of_curve_on_a_raw_stream(tmp_path):
    irsd_cli("keygen", tmp_path / "k")
    (tmp_path / "c.toml").write_text(
        panel() + '[sockets]\nsecret_key = "k.key_secret"\nallowed_clients = ["k.key"]\n[raw]\n'
        'arrays = [{name = "h_d", shape = [1, 1]}, {name = "cascade", shape = [1, 1, 256]}]\n'
    )
    assert "shut out" in irsd_cli("check", "-c", tmp_path / "c.toml").stdout


def test_help_is_plain_text_under_headings():
    said = CliRunner().invoke(make_app("It reads [edge] and [[radios]]."), ["--help"]).stdout
    assert "It reads [edge] and [[radios]]." in said
    assert "bool" not in said
    assert all(f"\n{heading}:\n" in irsd_cli("--help").stdout for heading in PANELS)
