"""A device's own install, which `make test-device` makes afresh before it runs this."""

import json

from sim_hardware import offloading
from sim_hardware.daemon_process import free_addresses, own_loopback
from tests.support.machine import ROOT, run
from tests.support.rig import panel

VENV = ROOT / ".venv/device"
OFFLOAD = """
import sys, zlib, irsd
with irsd.Offloader(sys.argv[1], "ue1") as edge:
    assert edge.map(zlib.crc32, [b"a", b"b"], share=1) == [zlib.crc32(b"a"), zlib.crc32(b"b")]
    print(edge.last["offloaded"])
"""


def test_it_takes_under_100_mb():
    assert sum(path.stat().st_size for path in VENV.glob("lib/**/*") if path.is_file()) < 100e6


def test_the_library_and_the_command_offload(tmp_path, rig):
    address = f"tcp://{free_addresses(1, own_loopback())[0]}"
    bench = rig(f'{panel()}[edge]\nlisten = "{address}"\nworkers = 1\nfunction = "zlib:crc32"\n')
    with offloading.edge_server(bench.path, folder=tmp_path):
        assert run(VENV / "bin/python", "-c", OFFLOAD, address, cwd=tmp_path).stdout == "2\n"
        task = (
            "--device",
            "ue1",
            "--function",
            "zlib:crc32",
            "--tasks",
            1,
            "--items",
            2,
            "--share",
            1,
            "--json",
        )
        printed = run(VENV / "bin/irsd", "offload", address, *task, cwd=tmp_path).stdout
        assert json.loads(printed.splitlines()[0])["offloaded"] == 2


def test_it_has_a_version_and_no_command_that_it_cannot_run():
    assert run(VENV / "bin/irsd", "--version").stdout.startswith("irsd-device 0.")
    assert "No such command" in run(VENV / "bin/irsd", "status", status=2).stderr
