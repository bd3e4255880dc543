"""An install on a system for which Numba has no wheel, and the list of a device's libraries."""

import os
import tomllib

import numpy as np
import pytest
from packaging.requirements import Requirement

from tests.support.machine import ROOT, irsd_cli
from tests.support.rig import panel

PROJECT, DEVICE = (
    tomllib.loads((ROOT / name).read_text("utf-8"))["project"]
    for name in ("pyproject.toml", "device/pyproject.toml")
)


@pytest.mark.parametrize(
    ("platform", "machine", "release", "has_numba", "has_h5py"),
    [
        ("linux", "x86_64", "6.1.0-28-amd64", True, True),
        ("linux", "aarch64", "6.6.31+rpt-rpi-2712", True, True),
        ("win32", "AMD64", "10", True, True),
        ("darwin", "arm64", "23.5.0", True, True),
        ("darwin", "x86_64", "23.5.0", False, True),
        ("linux", "armv7l", "6.6.31+rpt-rpi-v7", False, False),
        ("linux", "armv6l", "6.6.31+rpt-rpi-v6", False, False),
        ("linux", "aarch64", "6.6.31+rpt-rpi-v8", False, False),  # its system may be of 32 bits
    ],
)
def test_a_library_is_asked_for_only_where_it_has_a_wheel(
    platform, machine, release, has_numba, has_h5py
):
    system = {"sys_platform": platform, "platform_machine": machine, "platform_release": release}
    system["python_version"] = "3.11"
    wanted = {
        requirement.name
        for requirement in map(Requirement, PROJECT["dependencies"])
        if requirement.marker is None or requirement.marker.evaluate(system)
    }
    assert ("numba" in wanted, "h5py" in wanted) == (has_numba, has_h5py)


@pytest.fixture
def no_numba(tmp_path):
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text("import sys\nsys.modules['numba'] = None\n")
    return os.environ | {"PYTHONPATH": str(site)}


def test_with_no_numba_the_daemon_steers_with_another_solver(rig, no_numba):
    bench = rig(panel() + '[solver]\nname = "fast"\n', environment=no_numba)
    assert bench.step()["solver"]["name"] == "bcd"
    assert "needs Numba" in bench.daemon.log()
    assert "compiling" not in bench.daemon.log()


def test_with_no_numba_a_file_is_solved_all_the_same(tmp_path, no_numba):
    cascade = 1e-6 * np.array([[[1, -1] * 4]])
    np.savez(path := tmp_path / "h.npz", h_d=np.full((1, 1), 1e-5), cascade=cascade)
    done = irsd_cli("solve", path, "--bits", 1, "--out", tmp_path / "out.npz", env=no_numba)
    assert "so bcd solves instead" in done.stderr
    assert np.load(tmp_path / "out.npz")["states"].ravel().tolist() == [0, 1] * 4


def test_a_device_has_the_same_versions_as_the_daemon():
    assert DEVICE["version"] == PROJECT["version"]
    assert set(DEVICE["dependencies"]) < set(PROJECT["dependencies"])
