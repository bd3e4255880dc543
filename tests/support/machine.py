"""What tests need from outside the project, and how they wait and run programs."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support import warm

ROOT = Path(__file__).parents[2]
PATIENCE_S = 60


def lacks(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def program(name):
    return shutil.which(name) or lacks(name)


def outside_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the outside data {name} is not beside this checkout")
    return path


def wait_until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result


def run(*command, status=0, **options):
    if warm.suits(command := list(map(str, command)), options):
        done = warm.run(command, **options)
    else:
        done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def irsd_cli(*arguments, **options):
    return run(sys.executable, "-m", "irsd", *arguments, **options)


def sim_cli(*arguments, **options):
    return run(sys.executable, "-m", "sim_hardware", *arguments, **options)


class Background(subprocess.Popen):
    """A process that ends with its `with` block."""

    def __init__(self, *command, **options):
        super().__init__(list(map(str, command)), text=True, **options)

    def __exit__(self, *details):
        self.terminate()
        super().__exit__(*details)
