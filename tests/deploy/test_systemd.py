import re
import shutil

import pytest

from tests.support.machine import ROOT, program, run

UNIT = ROOT / "systemd/irsd.service"


@pytest.mark.parametrize("name", ["irsd.service", "irsd@lab.service"])
def test_the_unit_verifies_alone_and_as_a_template(tmp_path, name):
    shutil.copy(UNIT, tmp_path / name.replace("lab", ""))
    done = run(program("systemd-analyze"), "verify", "--recursive-errors=no", tmp_path / name)
    assert name not in done.stderr


@pytest.mark.parametrize("name", ["irsd-radio.service", "irsd-web.service", "irsd-edge.service"])
def test_a_clients_unit_verifies(name):
    unit = UNIT.with_name(name)
    assert (
        unit.name
        not in run(program("systemd-analyze"), "verify", "--recursive-errors=no", unit).stderr
    )


def test_the_edge_servers_unit_is_as_closed_as_the_pages():
    reports = [
        run(program("systemd-analyze"), "security", "--offline=true", UNIT.with_name(name)).stdout
        for name in ("irsd-edge.service", "irsd-web.service")
    ]
    edge, web = (float(re.search(r"exposure level.*: ([\d.]+)", report)[1]) for report in reports)
    assert edge <= web <= 2.0


def test_the_unit_is_hardened_but_can_reach_ports_and_compile():
    report = run(program("systemd-analyze"), "security", "--offline=true", UNIT).stdout
    assert float(re.search(r"Overall exposure level.*: ([\d.]+)", report)[1]) <= 2.0
    lines = set(UNIT.read_text().splitlines())
    assert {"SupplementaryGroups=dialout", "DeviceAllow=char-ttyUSB rw"} < lines
    assert {"RestartPreventExitStatus=2", "Environment=NUMBA_CACHE_DIR=%C/%N"} < lines
    assert not {"PrivateDevices=yes", "MemoryDenyWriteExecute=yes"} & lines
    assert not any(re.match("SystemCallFilter=~.*@resources", line) for line in lines)
